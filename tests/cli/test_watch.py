import os
import pty
import re
import signal
import termios

import pytest

import lipray
import watched
from lipray.cli import watching
from processes import wait_until


@pytest.fixture
def between_polls(monkeypatch):
    """Do each of these steps in turn where a watcher in this process would sleep, and then press Ctrl-C."""
    monkeypatch.setattr(watching.Pace, "is_due", True)

    def script(*steps):
        steps = list(steps)

        def sleep(seconds):
            if not steps:
                raise KeyboardInterrupt
            steps.pop(0)()

        monkeypatch.setattr(watching, "sleep", sleep)

    return script


def test_a_terminal_shows_a_run_from_before_its_start_and_is_restored_when_the_run_is_killed(tmp_path):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    environment = {name: value for name, value in os.environ.items() if name not in ("COLUMNS", "LINES")}
    screen = bytearray()

    def shown(words):
        while words.encode() not in screen:
            screen.extend(os.read(ours, 65536))
        return re.sub(r"\x1b\[[?\d;]*\w", "", screen.decode(errors="ignore").rpartition("\x1b[H")[2])

    options = {"stdin": theirs, "stdout": theirs, "env": environment | {"TERM": "xterm"}}
    with watched.command(tmp_path, "show", "run.db", "--watch", **options) as watcher:
        os.close(theirs)
        shown("Waiting for a study to begin in run.db.")
        with watched.run(tmp_path, 3):
            for words in (
                "3.25 at step 7",
                "98 (trial 2; the lowest is sought)",
                r"trial 1: MemoryError: no room \x1b",
            ):
                shown(words)
        assert "loss    98 (trial 2" in shown("The study has not ended").rpartition("Failures")[2]
        assert "was killed or crashed" in watcher.stderr.read()
        assert watcher.wait() == 1
    os.close(ours)
    assert screen.rfind(b"\x1b[?1049l") > screen.rfind(b"\x1b[?1049h") >= 0  # the usual screen is back
    assert b"\x1b[2J<b>" not in screen


def test_a_pipe_gets_a_plain_view_for_each_change_and_then_the_result(cli, between_polls):
    study = lipray.Study({"kind": lipray.Choice(["温度", "a\nb"]), "n": (0, 1)}, budget=3, store="lab.db", seed=0)
    first, second, third = study.ask_many(3)
    between_polls(
        lambda: study.tell(first, 2.5),
        lambda: None,
        lambda: (study.fail(second, "It broke."), study.report(third, 4.0, step=2)),
        lambda: (study.tell(third, 1.5), study.close()),
    )
    out = cli("show lab.db --watch").out
    views = re.split(r"^\d\d:\d\d:\d\d  lab.db is running.\n", out, flags=re.MULTILINE)[1:]
    assert [re.search(r"(\d) of 3 done", view)[1] for view in views] == ["0", "1", "2"]
    assert views[1].startswith("There is no forecast: ")
    assert "gap     none given: " in views[1]
    assert re.search(r"Best trials:\n  trial  value .*\n  0      2.5 ", views[1])
    assert re.search(r"Running:\n  trial  for +latest report .*\n  2 +0:\d\d:\d\d +4 at step 2 ", views[2])
    assert "Failures:\n  trial 1: It broke." in views[2]
    assert out.endswith(cli("show lab.db").out)
    assert "\x1b" not in out and "a\nb" not in out


def test_a_study_by_hand_is_watched_between_its_commands_until_ctrl_c(cli, between_polls):
    cli("init lab.db --param x=0:1 --budget 9 --goal yield=maximize --goal cost=minimize")

    def one_result():
        with lipray.Study.open("lab.db") as study:
            study.tell(study.ask(), {"yield": 80, "cost": 3})

    between_polls(lambda: None, one_result)
    out = cli("show lab.db --watch", code=130).out
    assert out.count("lab.db is waiting for the next ask or tell.") == 2
    assert re.search(r"The front \(maximize yield, minimize cost\):\n.*\n  0\* +80 +3 ", out)


def test_costly_figures_are_worked_out_the_more_rarely(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(watching, "monotonic", lambda: now[0])
    monkeypatch.setattr(watching, "process_time", lambda: now[0])
    pace = watching.Pace(least_pause=2)
    for work, pause in [(0.125, 2), (5, 45)]:
        assert pace.is_due
        with pace.work():
            now[0] += work
        now[0] += pause - 0.5
        assert not pace.is_due
        now[0] += 0.5


def test_a_page_stops_reloading_when_its_watcher_is_ended(tmp_path):
    page = tmp_path / "later" / "run.html"
    with watched.command(tmp_path, "report", "later/run.db", "--watch") as watcher:
        wait_until(page.exists)
        assert "data-reloads" in page.read_text()
        watcher.send_signal(signal.SIGTERM)
        assert watcher.wait() == 130
    assert "data-reloads" not in page.read_text()
    assert "not being kept up to date" in page.read_text()
    assert os.listdir(page.parent) == ["run.html"]


def test_the_page_of_a_crashed_run_says_so_and_a_finished_one_is_as_usual(cli, tmp_path, between_polls):
    with pytest.raises(ZeroDivisionError):
        lipray.minimize(sum, [(0, 1)], budget=2, store="run.db", callback=lambda trial: 1 / 0)
    between_polls(lambda: None)
    assert "killed or crashed" in cli("report run.db --watch", code=1).err
    page = (tmp_path / "run.html").read_text()
    assert "killed or crashed" in page and "data-reloads" not in page
    lipray.minimize(sum, [(0, 1)], budget=2, store="run.db")
    assert cli("report run.db --watch").out == "run.html\n"
    assert 'id="notice"' not in (tmp_path / "run.html").read_text()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("show run.db --watch --json", "Choose one of --json and --watch"),
        ("show run.db --watch --csv", "Choose one of --csv and --watch"),
        ("report run.db --watch -o -", "cannot print the page"),
        ("report run.db --watch -o run.db", "would destroy it"),
        ("report run.db --watch -o no/page.html", "does not exist"),
        ("show . --watch", "is a folder"),
    ],
)
def test_what_cannot_be_watched_is_refused(cli, tmp_path, line, said):
    assert said in cli(line, code=2).err
    assert not os.listdir(tmp_path)
