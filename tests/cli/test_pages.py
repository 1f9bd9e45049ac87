"""The tutorials and the reference page, run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import lipray
from lipray.cli import options

REPOSITORY = Path(__file__).parents[2]


def blocks(page):
    """Each fenced block's language and text, and the file name that the sentence before it gives, if any."""
    text = (REPOSITORY / "docs" / page).read_text("utf-8")
    for before, language, block in re.findall(r"(.*?)^```(\w+)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        name = re.search(r"Save (?:this|it) as\s`(.+?)`", before)
        yield language, block, name and name[1]


def follow(page, example=None):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, block, name in blocks(page):
        if name:
            assert block == (REPOSITORY / "examples" / example / name).read_text("utf-8")
            Path(name).write_text(block, "utf-8")
        elif language == "console":
            done = subprocess.run(["bash", "-ec", block], env=os.environ | {"PATH": path}, capture_output=True)
            assert done.returncode == 0, (block, done.stderr)


def test_the_circuit_tutorial():
    follow("tutorial-circuit.md", "circuit")
    result = lipray.load("filter.db")
    assert result.nfev == 90 and {trial.status for trial in result.trials} <= {"ok", "infeasible"}
    assert min(trial.value for trial in result.trials[:60] if trial.status == "ok") < 0.1
    assert result.x["c1"] <= result.x["c2"] and result.best_trial.metrics["droop"] <= 0.5
    assert abs(result.x["l1"] / 15.9e-6 - 1) < 0.25
    assert len(Path("trials.csv").read_text().splitlines()) == 91


def test_the_by_hand_tutorial():
    follow("tutorial-by-hand.md", "by_hand")
    result = lipray.load("lab.db")
    assert (result.nfev, result.stop_reason, result.trials[15].status) == (24, "budget", "cancelled")
    assert all(trial.x["temp"] * trial.x["minutes"] <= 6000 for trial in result.trials)
    assert 65 < result.fun <= 92 and result._settings.space.parameters["temp"].high == 100


def test_the_reference_page(cli):
    follow("command-line.md")
    assert lipray.load("run.db").nfev == 40
    (study,) = (block for language, block, _ in blocks("command-line.md") if language == "toml")
    Path("study.toml").write_text(study)
    assert [trial["status"] for trial in cli("run study.toml --json").json["trials"]] == ["ok"] * 20
    page = (REPOSITORY / "docs/command-line.md").read_text("utf-8")
    for name, option in options.ALL.items():
        assert (option.flag or f"--{name.replace('_', '-')}").split("/")[0] in page


def test_every_plain_option_of_minimize_is_a_flag():
    from lipray.api import Options

    assert Options.__annotations__.keys() - options.ALL.keys() == {"callback", "retry_failed"}
