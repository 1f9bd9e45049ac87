"""What takes a real `lipray` process: signals, dying workers, and what gets imported."""

import json
import os
import shlex
import signal
from pathlib import Path

import psutil
import pytest

import lipray
from processes import Script, wait_until

LIPRAY = "import sys; from lipray.cli import main; sys.exit(main())"


@pytest.fixture
def script(tmp_path):
    return Script(tmp_path, LIPRAY, "start.py")


def test_a_killed_run_ends_with_the_trials_of_one_never_killed(script):
    """Trials 9 and 10 hang until the kill. In the second life, trial 12 also kills its worker once."""
    Path("sim").write_text(
        """
        case $LIPRAY_TRIAL_ID in
          9|10) if [ -e hang ]; then touch hanging$LIPRAY_TRIAL_ID; sleep 1000; fi;;
          12) if rm crash; then kill -9 $PPID; sleep 1000; fi;;
        esac
        echo $LIPRAY_TRIAL_ID >> $3.calls
        awk "BEGIN { print ($1 - 1)^2 + $2 }"
        """
    )

    def command(store):
        options = f"--budget 16 --seed 3 --ordered --workers 2 --store {store} --json"
        return shlex.split(f"run --param x=-5:5 --param n=1:8:int {options} -- sh sim {{x}} {{n}} {store}")

    whole = json.loads(script.run(*command("whole.db"))[0])
    Path("hang").touch()
    killed = script.start(*command("killed.db"))
    wait_until(lambda: Path("hanging9").exists() and Path("hanging10").exists())
    killed.kill()
    killed.communicate()
    assert script.leftovers() == []
    finished = [str(trial.id) for trial in lipray.load("killed.db").trials if trial.status == "ok"]
    assert len(finished) >= 8

    Path("hang").rename("crash")
    resumed = json.loads(script.run(*command("killed.db"))[0])
    assert not Path("crash").exists()
    trials = [[(t["id"], t["x"], t["value"], t["seed"], t["status"]) for t in r["trials"]] for r in (whole, resumed)]
    assert trials[0] == trials[1] and len(trials[0]) == 16
    calls = Path("killed.db.calls").read_text().split()
    assert all(calls.count(trial_id) == 1 for trial_id in finished)


def test_programs_and_local_modules_on_actors(cli, shared_ray):
    Path("deck.in").write_text("{c}")
    Path("sim").write_text(
        "case $(cat deck) in hang) sleep 1000 & echo $! > child; wait;; bad) echo 1 > out; echo why >&2; exit 3;; "
        "*) echo 2 > out;; esac"
    )
    files = "--template deck.in:deck --copy sim --result out"
    result = cli(
        f"run --param c=hang,bad,good --budget 3 --workers 1 --timeout 3 --store s.db {files} --json -- sh sim"
    ).json
    hang, bad, good = (next(t for t in result["trials"] if t["x"]["c"] == c) for c in ("hang", "bad", "good"))
    assert (hang["status"], bad["status"], good["value"]) == ("timeout", "failed", 2)
    assert "status 3" in bad["error"] and bad["error"].endswith("why")
    child = int(Path(hang["folder"], "child").read_text())
    wait_until(lambda: all(p.pid != child or p.info["status"] == "zombie" for p in psutil.process_iter(["status"])))

    Path("away").mkdir()
    Path("away/helper.py").write_text("def read():\n    return float(open('data').read())")
    Path("away/mine.py").write_text("import helper\ndef f(x):\n    print('noise')\n    return helper.read()")
    Path("away/data").write_text("7")
    Path("away/study.toml").write_text('objective = "mine:f"\nbudget = 2\nworkers = 1\nparams.x = "0:1"')
    assert cli("run away/study.toml --json").json["fun"] == 7


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_ends_the_program_with_its_children_and_keeps_the_results(script, number):
    program = "if [ $LIPRAY_TRIAL_ID = 2 ]; then sleep 1000 & sleep 0.2; touch hanging; wait; fi; echo {x}"
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job's children would ignore it
    process = script.start(
        *shlex.split("run --param x=0:1 --budget 9 --method random --store run.db -- sh -c"), program
    )
    signal.signal(signal.SIGINT, usual)
    wait_until(Path("hanging").exists)
    os.kill(process.pid, number)
    out, err = process.communicate()
    assert script.leftovers() == []
    assert [trial.status for trial in lipray.load("run.db").trials if trial.status != "pending"] == ["ok", "ok"]
    if number != signal.SIGKILL:
        assert process.returncode == 130 and "Best point" in out and "lipray resume run.db" in err


def test_nothing_that_is_printed_at_exit_reaches_the_json(script):
    Path("loud.py").write_text(
        "import atexit, ctypes\natexit.register(print, 'bye')\n"
        "def f(x):\n    ctypes.CDLL(None).puts(b'buffered')\n    return x['x']\n"
    )
    out, err = script.run(*shlex.split("run loud:f --param x=0:1 --budget 2 --method random --json"))
    assert json.loads(out)["nfev"] == 2 and "bye" in err and "buffered" in err


def test_the_quick_commands_load_neither_ray_nor_torch(tmp_path):
    source = """
        import sys
        from lipray.cli import main

        def check(line, *absent):
            assert main(line.split()) == 0
            assert not sys.modules.keys() & {"ray", "torch", "matplotlib", *absent}, line

        check("--help", "numpy", "rich")
        check("run --help", "numpy")
        check("init lab.db --param x=0:1 --param c=a,b --budget 30")
        for trial in range(12):
            check("ask lab.db")
            check(f"tell lab.db {trial} {trial % 5}")
        for form in ("", "--json", "--csv"):
            check(f"show lab.db {form}")
    """
    Script(tmp_path, source).run()
