"""Fits, cases, `rerun`, `--x0` from a file and `--keep`, from the shell."""

import math
from pathlib import Path

import pytest

import lipray
from lipray.results.fitted import fitted_curves
from lipray.study.study import read_ledger

QUICK = "--param x=-5:5 --method random --seed 0"
DECAY = """
commands = [
    ["sh", "-c", "echo {rate} {case.start} > input"],
    ["awk", "-f", "{root}/decay.awk", "input"],
]
result = "out.txt"
on = "time"
sigma = "1%"
starts = 1
budget = 60
seed = 0
store = "fit.db"

[cases]
low = { start = 1, data = "low.csv", weight = 2 }
high = { start = 10, data = "high.csv", sigma = 0.1 }

[params]
rate = "0.01:5:log"
"""


def test_a_chain_is_fitted_to_the_data_of_two_cases(cli, monkeypatch):
    Path("a").mkdir()
    Path("a/fit.toml").write_text(DECAY)
    Path("a/decay.awk").write_text(
        '{ print "time level" > "out.txt" }\n'
        '{ for (t = 0; t <= 3; t++) printf "%d %.15g\\n", t, $2 * exp(-$1 * t) > "out.txt" }'
    )
    for name, start in (("low", 1), ("high", 10)):
        Path(f"a/{name}.csv").write_text(
            "time,level\n" + "".join(f"{t},{start * math.exp(-0.7 * t)}\n" for t in (1, 3))
        )
    result = cli("run a/fit.toml --json").json
    assert result["stop_reason"] == "converged" and result["x"]["rate"] == pytest.approx(0.7, rel=1e-4)

    ledger = read_ledger("a/fit.db")
    low, high = fitted_curves(ledger.settings.launch, ledger.trials[0])
    assert high.fitted == pytest.approx([10 * math.exp(-ledger.trials[0].x["rate"] * t) for t in (1, 3)])
    assert (low.name, low.fitted) == ("low.level", pytest.approx(high.fitted / 10))
    assert cli("rerun a/fit.db best --json").json["value"] == result["fun"]

    Path("a/low.csv").write_text(Path("a/low.csv").read_text().replace(",", "\t"))
    assert "warning" not in cli("resume a/fit.db").err
    Path("a/low.csv").write_text("time,level\n1,0.4\n3,0.1\n")
    assert "a change in the measured curve low.level" in cli("resume a/fit.db").err
    assert "sigma:" in cli("run a/fit.toml --sigma 2%", code=2).err


def test_chains_and_cases_are_flags_too(cli):
    cases = "--case 'a:load=2,weight=10' --case 'b:load=\"03\"'"
    chain = "--command \"sh -c 'echo {case.load} > load; echo {x}'\" --command 'cat load'"
    assert cli(f"run {QUICK} --budget 1 {cases} {chain} --constraint 'b.value <= 3' --json").json["fun"] == 23


@pytest.mark.parametrize("name", ["sigma", "data", "on", "when", "default", "prune", "starts", "cases", "keep", "read"])
def test_the_name_of_a_newer_option_is_still_a_name_for_parameters_and_metrics(cli, name):
    for spec in ("2", '"2"', "[2, 2]"):
        Path("study.toml").write_text(f'command = "echo {{{name}}}"\nbudget = 1\n[params]\n{name} = {spec}\n')
        assert cli("run study.toml --json").json["x"] == {name: 2}
    outcome = cli(
        f"run {QUICK} --budget 1 --constraint '{name} <= 2' --json -- echo", f'{{"value": {{x}}, "{name}": 1}}'
    )
    assert outcome.json["best_trial"]["metrics"] == {name: 1}


def test_rerun_repeats_a_trial_and_leaves_the_store_alone(cli):
    script = "echo {trial.seed} > seed; cat {root}/shift >&2 && echo {x}"
    Path("shift").touch()
    Path("deck").write_text("{x}")
    best = cli(f"run {QUICK} --budget 3 --store run.db --template deck --json -- sh -c", script).json["best_trial"]
    before = Path("run.db").read_bytes()
    again = cli("rerun run.db best --json").json
    assert (again["id"], again["value"], again["stored_value"]) == (best["id"], best["value"], best["value"])
    assert again["folder"] == f"{best['folder']}.rerun1"
    assert Path(again["folder"], "seed").read_text() == f"{best['seed']}\n"
    Path("kept").mkdir()
    Path("deck").write_text("{x} ")
    assert "a change in the template deck" in cli("rerun run.db 1 -o kept").err and Path("kept/seed").exists()
    assert "no empty folder" in cli("rerun run.db 1 -o kept", code=2).err
    assert "no trial '3'" in cli("rerun run.db 3", code=2).err
    Path("shift").unlink()
    assert "No such file" in cli("rerun run.db 0", code=1).err
    assert Path("run.db").read_bytes() == before


def test_rerun_calls_a_python_objective(cli):
    Path("mine.py").write_text("def f(x, shift):\n    return {'value': x['x'] + shift, 'mass': 4}")
    result = cli(f"run mine:f {QUICK} --args [1] --budget 2 --store run.db --json").json
    shown = cli("rerun run.db best").out
    assert f"value   {result['fun']:.10g} (stored: {result['fun']:.10g})" in shown and "mass = 4" in shown


def test_a_coarse_study_starts_a_fine_one(cli):
    coarse = cli(f"run {QUICK} --param mesh=8 --maximize --budget 9 --store coarse.db --json -- echo {{x}}").json
    ranked = sorted((trial["x"]["x"] for trial in coarse["trials"]), reverse=True)

    def first_points(flags, budget):
        outcome = cli(f"run {flags} --method random --budget {budget} --json -- echo {{x}}")
        return [trial["x"]["x"] for trial in outcome.json["trials"]], outcome.err

    assert first_points("--param x=-5:5 --x0 coarse.db", 1)[0] == ranked[:1]
    assert first_points("--param x=-5:5 --x0 coarse.db:3 --x0 x=1", 4)[0] == [*ranked[:3], 1]
    assert first_points("--param x=-5:5:step=0.5 --x0 coarse.db", 1)[0] == [round(2 * ranked[0]) / 2]
    points, warning = first_points(f"--param x=-5:{ranked[1]} --x0 coarse.db", 1)
    assert points == ranked[1:2] and "passes over 1 point" in warning
    assert "lacks 'y'" in cli("init lab.db --param x=-5:5 --param y=0:1 --budget 2 --x0 coarse.db", code=2).err


def test_the_rows_of_a_table_are_starting_points(cli):
    Path("a").mkdir()
    Path("a/points.csv").write_text("Plan\nnote;X;kind\nfirst;0,5;A\n;-1;b\n")
    Path("a/study.toml").write_text(
        'command = "sh -c \'echo 1\' {x} {kind}"\nbudget = 2\nx0 = "points.csv"\n[params]\nx = "-5:5"\nkind = "a,b"'
    )
    trials = cli("run a/study.toml --json").json["trials"]
    assert [trial["x"] for trial in trials] == [{"x": 0.5, "kind": "a"}, {"x": -1, "kind": "b"}]
    assert "points.csv, line 4" in cli("run a/study.toml --param x=0:1", code=2).err
    assert "no column 'y'" in cli("run a/study.toml --param y=0:1", code=2).err
    assert "is no file" in cli("run a/study.toml --x0 gone.csv", code=2).err


def test_only_the_best_and_the_failed_trials_keep_their_folders(cli):
    def kept():
        return {int(path.name) for path in Path("run.trials").iterdir()}

    def best(count):
        good = [trial for trial in lipray.load("run.db").trials if trial.status == "ok"]
        return {trial.id for trial in sorted(good, key=lambda trial: -trial.value)[:count]}

    script = "case {trial.id} in 2) exit 1;; 3) echo infeasible;; *) echo {x};; esac"
    cli(f"run {QUICK} --maximize --budget 8 --store run.db --keep 3 -- sh -c", script)
    assert kept() == best(3) | {2}
    cli("resume run.db --budget 10")
    assert kept() == best(3) | {2}
    cli("resume run.db --keep best")
    assert kept() == best(1) | {2}
