"""Nothing that a person writes in a sheet is dropped or retyped without a word."""

import csv
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

import lipray

MIXTURE = (
    "init lab.db --param A=10:70 --param B=10:70 --param C=0:20 --maximize --budget 8 --method random "
    "--constraint 'A+B+C <= 100' --constraint 'cost <= 4' --x0 A=50,B=40,C=10"
)
CONDITIONAL = {
    "optimiser": lipray.Choice(["sgd", "adam"]),
    "momentum": lipray.Float(0, 1, when="optimiser == 'sgd'"),
    "decay": lipray.Choice([None, "cosine"], when="optimiser == 'adam'"),
    "dropout": lipray.Float(0, 0.5, default=0.0),
}
SGD = {"optimiser": "sgd", "momentum": 0.9, "dropout": 0.25}
ADAM = {"optimiser": "adam", "decay": None, "dropout": 0.25}


def trials(store="lab.db"):
    return lipray.load(store).trials


@pytest.fixture
def tell(cli):
    def run(text, flags="", code=0):
        Path("sheet.csv").write_text(text, "utf-8")
        return cli(f"tell lab.db sheet.csv {flags}", code=code)

    return run


@pytest.fixture
def prior(cli):
    def run(text, flags="", code=0):
        Path("old.csv").write_text(text, "utf-8")
        return cli(f"init lab.db --budget 5 --method random --prior old.csv {flags}", code=code)

    return run


@pytest.fixture
def mixture(cli):
    cli(MIXTURE)
    cli("ask lab.db -n 2")


@pytest.fixture
def conditional():
    lipray.Study(CONDITIONAL, budget=9, x0=[SGD, ADAM], store="lab.db", method="random").close()


WEIGHED = "id,A,B,C,value,cost\n0,50.2,39.9,10.1,91,3\n"


@pytest.mark.parametrize("first_without_the_flag", [True, False])
def test_amounts_that_break_a_constraint_can_be_kept_as_asked(mixture, tell, first_without_the_flag):
    if first_without_the_flag:
        warning = tell(WEIGHED).err
        assert "line 2" in warning and "'A+B+C <= 100'" in warning and "--as-asked" in warning
        assert trials()[0].status == "infeasible"
    assert not tell(WEIGHED, "--as-asked").err
    result = lipray.load("lab.db")
    assert (result.fun, result.x) == (91, {"A": 50, "B": 40, "C": 10})
    assert result.best_trial.metrics == {"cost": 3, "actual.A": 50.2, "actual.B": 39.9, "actual.C": 10.1}
    assert "1 already known" in tell(WEIGHED).out


def test_as_asked_keeps_a_row_past_a_bound_and_leaves_harmless_edits_as_run(mixture, tell):
    sheet = "id,A,B,C,value,cost\n0,50,9.9,10,91,3\n1,20,20,5,50,3\n"
    assert "--as-asked" in tell(sheet, code=2).err
    tell(sheet, "--as-asked")
    assert [(t.x["B"], t.metrics.get("actual.B")) for t in trials()] == [(40, 9.9), (20, None)]


def test_a_row_that_a_constraint_turns_down_is_named(mixture, tell):
    told = tell("id,A,B,C,value,cost\n0,50,40,10,91,5\n,60,60,0,99,3\n")
    assert "Trial 0 is infeasible. It breaks 'cost <= 4'" in told.out
    assert "line 3: As it was run, trial 2 cannot be the answer" in told.err


@pytest.mark.parametrize(
    ("sheet", "said"),
    [
        ("id,value,cost\n0,61,\n", "cost is blank in row 2"),
        ("id,A,B,C,value,cost\n\n,20,20,5,61,\n", "cost is blank in row 3"),
        ("id,value\n0,61\n", "cost is not given"),
    ],
)
def test_a_metric_that_a_constraint_needs_is_asked_for_by_its_cell(mixture, tell, sheet, said):
    assert said in tell(sheet, code=2).err


@pytest.mark.parametrize(("word", "status"), [("Failed.", "failed"), ("infeasible",) * 2, ("pruned",) * 2])
def test_a_row_without_a_number_keeps_its_notes(mixture, tell, word, status):
    sheet = f"id,A,B,C,value,cost,notes\n0,50,40,10,{word},n/a,gelled\n,20,20,5,{word},,spilt\n"
    tell(sheet)
    assert [(t.status, t.metrics["notes"]) for t in trials()[::2]] == [(status, "gelled"), (status, "spilt")]
    assert "2 already known" in tell(sheet).out
    tell(sheet.replace("notes", "notes,who").replace("gelled", "gelled,Al").replace("spilt", "spilt,Bo"))
    assert [(t.status, t.metrics["who"]) for t in trials()[::2]] == [(status, "Al"), (status, "Bo")]


@pytest.mark.parametrize(
    ("cells", "stored"),
    [
        (["00417", "12345"], ["00417", "12345"]),
        (["1E5", "2B3"], ["1E5", "2B3"]),
        (["12345678901234567891", "7"], ["12345678901234567891", "7"]),
        (["none", "salt"], ["none", "salt"]),
        (["1E5", "0.5"], [1e5, 0.5]),
        (["417", "n/a"], [417, None]),
        (["98%", "7.5%"], [98.0, 7.5]),
    ],
)
def test_a_metric_keeps_the_type_that_its_column_shows(mixture, tell, cells, stored):
    tell("id,value,cost,extra\n0,1,3,{}\n1,2,3,{}\n".format(*cells))
    assert repr([trial.metrics["extra"] for trial in trials()]) == repr(stored)


def test_a_column_that_turns_out_to_hold_codes_contradicts_nothing(mixture, tell):
    tell("id,value,cost,lot\n0,1,3,12345\n1,,,\n")
    assert "1 recorded, 1 already known" in tell("id,value,cost,lot\n0,1,3,12345\n1,2,3,00417\n").out


def test_columns_without_a_name_of_their_own_are_kept(mixture, tell):
    assert "column 5" in tell("id,value,cost,note,note,\n0,1,3,a,b,c\n").err
    assert trials()[0].metrics == {"cost": 3, "note": "a", "note (column 5)": "b", "column 6": "c"}


def test_notes_without_a_value_are_said_to_wait(mixture, tell):
    assert "line 3: the notes and metrics of 1 row" in tell("id,value,cost,note\n0,,,\n1,,,cloudy\n").err


def test_values_in_per_cent(mixture, tell):
    assert "is in per cent" in tell("id,value,cost\n0,61%,3\n1,failed,\n").err
    assert trials()[0].value == 61


@pytest.mark.parametrize("value", ["1.250,5", "1250,5"])
def test_grouped_thousands_beside_decimal_commas(prior, value):
    prior(f"A;rpm;value\n34,0;593;{value}\n67,5;1.791;48,25\n", "--param A=10:70 --param rpm=500:2000:int")
    assert [(t.x["rpm"], t.value) for t in trials()] == [(593, 1250.5), (1791, 48.25)]


def test_a_choice_with_punctuation(prior):
    told = prior("solvent,value\nTHF.,61\n“n‑hexane”,50\nsat.,1\n", "--param solvent=THF,n-hexane,sat.,sat")
    assert [t.x["solvent"] for t in trials()] == ["THF", "n-hexane", "sat."] and "warning" not in told.err


def test_a_mended_prior_names_its_row(prior):
    prior("t,value\n20,1\n50,95\n", "--param t=0:100 --maximize")
    warning = prior("t,value\n20,1\n50,59\n").err
    assert "old.csv, line 3" in warning and "replaces the result of trial 1" in warning
    assert lipray.load("lab.db").fun == 59


def test_a_prior_keeps_labels_and_notes_and_names_the_rows_that_do_not_count(prior):
    sheet = "id,t,value,note\nEXP-1,10,infeasible,boiled\n2,200,5,\n3,90,5,\n"
    warnings = prior(sheet, "--param t=0:100 --constraint 't <= 80'").err
    assert trials()[0].metrics == {"id": "EXP-1", "note": "boiled"} and not trials()[1].metrics
    assert "old.csv, line 3" in warnings and "old.csv, line 4" in warnings


def test_init_says_what_a_change_leaves_out(mixture, tell, cli):
    tell("id,value,cost\n0,61,3\n")
    warnings = cli("init lab.db --constraint 'cost <= 2'").err
    assert "Dropped: 'A+B+C <= 100', 'cost <= 4'" in warnings and "leave out 1 result, such as trial 0" in warnings


def test_init_echoes_the_space(cli):
    assert "'4-dioxane'" in cli("init lab.db --param solvent=THF,1,4-dioxane --budget 3").err


def test_an_inactive_parameter_is_an_empty_cell(conditional, cli, tell):
    sheet = cli("ask lab.db -n 2").out
    assert sheet == "id,optimiser,momentum,decay,dropout,value\n0,sgd,0.9,,0.25,\n1,adam,,None,0.25,\n"
    told = tell(sheet.replace(",\n", ",1\n"))
    assert [t.x for t in trials()] == [SGD, ADAM] and "as run" not in told.out and not told.err


def test_an_edit_may_change_which_parameters_are_active(conditional, cli, tell):
    cli("ask lab.db -n 2")
    assert "this setting is blank: 'decay'" in tell("id,optimiser,momentum,decay,value\n0,adam,0.9,,1\n", code=2).err
    told = tell("id,optimiser,momentum,decay,value\n0,adam,0.9,cosine,1\n1,sgd,0.5,,2\n")
    assert [t.x for t in trials()] == [ADAM | {"decay": "cosine"}, SGD | {"momentum": 0.5}]
    assert "'momentum': it applies only when optimiser == 'sgd'" in told.err


def test_a_default_stands_for_an_absent_column_or_an_empty_cell(conditional, prior):
    prior("optimiser,momentum,value\nsgd,0.5,1\n")
    prior("optimiser,momentum,decay,dropout,value\nadam,n/a,none,,2\n")
    assert [t.x for t in trials()] == [SGD | {"momentum": 0.5, "dropout": 0}, ADAM | {"dropout": 0}]
    assert "line 2: The row needs the parameter 'momentum'" in prior("optimiser,value\nsgd,3\n", code=2).err


def test_pruned_trials_and_curves_are_shown_exported_and_read_again(conditional, cli):
    with lipray.Study.open("lab.db", step_budget=40, prune=False) as study:
        for ending in (0.2, lipray.Pruned(), None):
            trial = study.ask()
            study.report(trial, 0.5, step=1)
            study.report(trial, 0.25, step=2)
            if ending is not None:
                study.tell(trial, ending)
    shown = cli("show lab.db").out
    assert "1 ok, 1 pruned, 1 pending" in shown and "steps   6 of 40" in shown and "2 (at step 2)" in shown
    assert "momentum = 0.9" in shown and "decay = " not in shown
    export = cli("show lab.db --csv").out
    row = list(csv.DictReader(io.StringIO(export)))[1]
    assert (row["status"], row["value"], row["momentum"], row["curve"]) == ("pruned", "", "", "[[1, 0.5], [2, 0.25]]")

    Path("export.csv").write_text(export)
    lipray.Study(CONDITIONAL, budget=1, store="next.db", method="random").close()
    assert "2 rows without a value left out" in cli("init next.db --prior export.csv").err
    assert [(t.x, t.value, t.metrics) for t in trials("next.db")] == [(SGD, 0.2, {})]


def test_names_that_an_export_has_too_come_back_as_they_were(cli):
    space = {"seed": (0, 9), "value": (0, 9)}
    with lipray.Study(space, budget=1, method="random", store="lab.db") as study:
        study.tell(study.ask(), {"value": 1, "curve": "steep", "status": "fine"})
    Path("export.csv").write_text(cli("show lab.db --csv").out)
    cli("init next.db --param seed=0:9 --param value=0:9 --budget 1 --prior export.csv")
    assert [(t.x, t.value, t.metrics) for t in trials("next.db")] == [(t.x, t.value, t.metrics) for t in trials()]


def test_a_study_with_only_a_budget_of_steps(cli):
    assert cli("init lab.db --param x=0:1 --step-budget 50 --method random").out.endswith("0 pending.\n")
    # The first shows how long a trial is. Short ones of three steps may take 40% of the budget beside it.
    assert "6 pending." in cli("ask lab.db -n 20").err
    cli("tell lab.db 0 3")
    assert "7 pending." in cli("ask lab.db -n 2").err


def test_show_says_why_a_noisy_point_is_the_answer(cli):
    with lipray.Study({"x": (0, 1)}, budget=5, noise=1.0, method="random", store="lab.db") as study:
        for x, value in [(0.5, 1.0), (0.5, 2.0), (0.5, 1.5), (0.5, 1.5), (0.9, 0.9)]:
            study.add({"x": x}, value)
    shown = cli("show lab.db").out
    assert "noisy" in shown and "the mean of 4" in shown and "standard error of 0.5" in shown


def test_a_fit_is_shown_but_not_told_by_hand(cli):
    with lipray.Study({"slope": (0, 4)}, budget=20, residuals=True, store="lab.db", seed=0) as study:
        for _ in range(10):
            trial = study.ask()
            study.tell(trial, [trial.x["slope"] * t - y for t, y in [(1, 2.1), (2, 3.9), (3, 6.1)]])
        error = study.result().fit.errors["slope"]
    assert f"{error:.2g}"[:4] in cli("show lab.db").out
    assert "is a fit" in cli("ask lab.db").err
    assert "vector of residuals" in cli("tell lab.db 10 0.5", code=2).err
    cli("tell lab.db 10 failed")


def test_a_store_may_be_named_as_a_url(cli):
    for line in ("init {} --param x=0:1 --budget 3", "init {} --budget 4", "ask {}", "tell {} 0 1", "report {}"):
        cli(line.format("sqlite:///lab.db"))
    cli("init next.db --param x=0:1 --budget 3 --prior sqlite:///lab.db")
    assert trials("next.db")[0].value == 1 and Path("lab.html").exists()


AS_ON_WINDOWS = """
import sys
import without_posix
without_posix.hide()
from lipray.cli import main
for line in sys.argv[1:]:
    assert main(line.split()) == 0
"""


def test_pipes_work_without_posix_names_and_in_a_windows_code_page(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[1]), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    init = "init lab.db --param salt=水,油 --budget 2 --x0 salt=水"
    lines = [init, "ask lab.db", "tell lab.db -", "report lab.db -o -"]
    sheet = "id,salt,value\r\n0,水,61\r\n".encode("utf-16")
    done = subprocess.run([sys.executable, "-c", AS_ON_WINDOWS, *lines], input=sheet, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "0,水,\n" in done.stdout.decode() and "so far is <b>61</b>" in done.stdout.decode()
