"""The tutorials and the reference page, run as they are written."""

import inspect
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import openpyxl
import pytest

import lipray
from lipray.cli import options
from lipray.cli.study_file import read_study_file
from lipray.results.result import summary_of

REPOSITORY = Path(__file__).parents[2]


def blocks(page):
    """Each fenced block's language and text, and the file name that the sentence before it gives, if any."""
    text = (REPOSITORY / "docs" / page).read_text("utf-8")
    for before, language, block in re.findall(r"(.*?)^```(\w+)\n(.*?)^```$", text, re.DOTALL | re.MULTILINE):
        name = re.search(r"Save (?:this|it) as\s`(.+?)`", before)
        yield language, block, name and name[1]


def follow(page, example=None, cli=None):
    """With `cli`, plain `lipray` lines run in this process, which saves a second for each."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, block, name in blocks(page):
        if name:
            assert not example or block == (REPOSITORY / "examples" / example / name).read_text("utf-8")
            Path(name).write_text(block, "utf-8")
        elif language == "console":
            for commands in block.replace("\\\n", " ").splitlines() if cli else [block]:
                if cli and commands.startswith("lipray "):
                    cli(commands.removeprefix("lipray "))
                    continue
                done = subprocess.run(["bash", "-ec", commands], env=os.environ | {"PATH": path}, capture_output=True)
                assert done.returncode == 0, (commands, done.stderr)


def test_the_circuit_tutorial():
    follow("tutorial-circuit.md", "circuit")
    result = lipray.load("filter.db")
    assert result.nfev == 90 and {trial.status for trial in result.trials} <= {"ok", "infeasible"}
    assert min(trial.value for trial in result.trials[:60] if trial.status == "ok") < 0.1
    assert result.x["c1"] <= result.x["c2"] and result.best_trial.metrics["droop"] <= 0.5
    assert abs(result.x["l1"] / 15.9e-6 - 1) < 0.25
    assert len(Path("trials.csv").read_text().splitlines()) == 91

    fit = lipray.load("board.db")
    assert fit.stop_reason == "converged" and fit.fun < 24
    for name, true_value in {"c1": 1.5e-9, "l1": 27e-6, "c2": 3.9e-9, "rw": 3}.items():
        assert abs(fit.x[name] - true_value) < 3 * fit.fit.errors[name] < 0.5 * true_value
    assert Path("best/gain.txt").read_text() == (fit.best_trial.folder / "gain.txt").read_text()


def test_the_by_hand_tutorial(cli):
    follow("tutorial-by-hand.md", "by_hand", cli)
    result = lipray.load("glue.db")
    assert (result.nfev, result.stop_reason) == (32, "budget")
    assert all(trial.x["resin"] + trial.x["hardener"] + trial.x["filler"] == 100 for trial in result.trials)
    assert result.trials[12].x == result.trials[13].x and not any(trial.metrics for trial in result.trials)
    assert 27 < result.front[0].values["Strength (MPa)"] < 34 and result.front[-1].values["Cost"] < 6.5
    assert summary_of(result).settings.space.parameters["temp"].high == 90
    titles = ["All trials", "Trials 26-31", "Trials 20-25", "Trials 12-19", "Trials 0-11"]
    assert openpyxl.load_workbook("glue.xlsx").sheetnames == titles


def test_the_page_on_sheets(cli):
    follow("sheets.md", cli=cli)
    told = lipray.load("lab.db").best_trial
    assert (told.id, told.value, told.x["temp"], told.metrics) == (3, 81.2, 41, {"purity": 0.98})


def test_the_reference_page(cli):
    follow("command-line.md")
    assert lipray.load("run.db").nfev == 40
    (study,) = (block for language, block, _ in blocks("command-line.md") if language == "toml")
    Path("study.toml").write_text(study)
    assert [trial["status"] for trial in cli("run study.toml --json").json["trials"]] == ["ok"] * 20
    assert [trial.x["dropout"] for trial in lipray.load("train.db").trials[:8]] == [0] * 8


def test_the_page_on_programs():
    follow("programs.md")
    result = lipray.load("train.db")
    assert "pruned" in {trial.status for trial in result.trials}
    assert result.fun == max(value for _, value in result.best_trial.curve) > 0.85


def test_the_page_on_simulations():
    follow("simulations.md")
    assert lipray.load("decay.db").x == pytest.approx({"start": 5, "rate": 0.5}, rel=0.02)


@pytest.mark.parametrize("page", ["programs.md", "simulations.md"])
def test_the_fragments_of_toml_are_read(page):
    for fragment in (block for language, block, _ in blocks(page) if language == "toml"):
        Path("study.toml").write_text(fragment)
        given = read_study_file(Path("study.toml"))
        assert given.keys() == tomllib.loads(fragment).keys()


def test_every_plain_option_of_minimize_is_a_flag():
    keywords = inspect.signature(lipray.minimize).parameters.keys() - {"objective", "space"}
    assert keywords - (options.ALL | options.ONCE).keys() == {"callback", "retry_failed"}


def test_the_campaign_tutorial(cli):
    follow("tutorial-campaign.md", "campaign", cli)
    first, second = lipray.load("first.db"), lipray.load("second.db")
    plates = [{trial.x["temp"] for trial in second.trials[start : start + 4]} for start in (0, 4, 8)]
    assert (first.nfev, second.nfev, [len(plate) for plate in plates], plates[2]) == (30, 12, [1, 1, 1], {80})
    assert any(trial.values["yield"] > 85 and abs(trial.values["pH"] - 7.4) < 0.2 for trial in second.front)
    assert max(second.related.values()) > 0.5
