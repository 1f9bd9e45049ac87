import csv
import io
import threading
from pathlib import Path

import pytest

import lipray
from lipray.cli import by_hand

SPACE = "--param temp=20:80:step=0.5 --param dose=1e-6:1:log --param 'salt==NaCl,007,éther,true,none'"


@pytest.fixture
def rows(cli):
    """Four asked trials, as the rows of their sheet."""
    cli(f"init lab.db {SPACE} --maximize --budget 8 --seed 0 --method random")
    cli("ask lab.db -n 4 -o plate.csv")
    return list(csv.DictReader(io.StringIO(Path("plate.csv").read_text("utf-8-sig"))))


def save(rows, name="plate.csv", encoding="utf-8", **dialect):
    with open(name, "w", newline="", encoding=encoding) as file:
        writer = csv.DictWriter(file, list(rows[0]), **dialect)
        writer.writeheader()
        writer.writerows(rows)


def trials():
    return lipray.load("lab.db").trials


def test_a_half_filled_sheet_is_told_twice(cli, rows):
    assert list(rows[0]) == ["id", "temp", "dose", "salt", "value"] and {row["value"] for row in rows} == {""}
    rows[0]["value"] = "81.2"
    rows[1] |= {"value": "-3", "temp": "41.3"}
    save(rows)
    assert "Trial 1 is recorded as run: temp=41.3" in cli("tell lab.db plate.csv").out
    first, stored = trials(), Path("lab.db").read_bytes()
    assert [t.value for t in first] == [81.2, -3, None, None] and first[1].x["temp"] == 41.3
    assert "2 blank, 2 already known" in cli("tell lab.db plate.csv").out
    assert Path("lab.db").read_bytes() == stored
    rows[2]["value"], rows[3]["value"] = "Failed", "infeasible"
    save(rows)
    for _ in range(2):
        cli("tell lab.db plate.csv")
    assert trials()[:2] == first[:2] and [t.status for t in trials()[2:]] == ["failed", "infeasible"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": "8l.2"}, "'8l.2' is not a number"),
        ({"value": "n/a"}, "write failed or infeasible"),
        ({"temp": "95"}, "widen the bounds"),
        ({"temp": ""}, "this setting is blank"),
        ({"salt": "ether"}, "Did you mean 'éther'"),
        ({"id": "17"}, "no trial 17"),
        ({"id": "-1"}, "no trial -1"),
        ({"id": "B2"}, "no trial's id"),
        ({"id": "0"}, "another result at plate.csv, line 2"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_stored(cli, rows, change, message):
    rows[0]["value"] = "1"
    rows[2] |= {"value": "2"} | change
    save(rows)
    stored = Path("lab.db").read_bytes()
    error = cli("tell lab.db plate.csv --replace", code=2).err
    assert "plate.csv, line 4" in error and message in error and "Nothing was stored" in error
    assert Path("lab.db").read_bytes() == stored


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_what_a_spreadsheet_does_to_a_sheet_is_no_edit(cli, encoding):
    cli(f"init lab.db {SPACE} --budget 30 --seed 0 --method random")
    rows = list(csv.DictReader(io.StringIO(cli("ask lab.db -n 30").out)))
    asked, mangled = trials(), {"007": "7", "True": "TRUE"}
    assert {row["salt"] for row in rows} == {"'=NaCl", "007", "éther", "True", "None"}
    for row in rows:
        row |= {"dose": f"{float(row['dose']):.6G}", "salt": mangled.get(row["salt"], row["salt"]), "value": "1.25"}
    save([{k.title(): v.replace(".", ",") for k, v in row.items()} for row in rows[::-1]], "p", encoding, delimiter=";")
    cli("tell lab.db p")
    assert [(repr(t.x), t.value) for t in trials()] == [(repr(t.x), 1.25) for t in asked]


def test_a_misspelt_column_does_not_hide_an_edit(cli, rows):
    Path("plate.csv").write_text("id,tmep,value\n0,33,1\n")
    assert "'tmep' but no column 'temp'" in cli("tell lab.db plate.csv", code=2).err
    assert "'dos' but no column 'dose'" in cli("tell lab.db 0 1 dos=0.5", code=2).err


def test_a_typo_is_corrected_and_the_rest_of_the_trial_kept(cli, rows):
    cli("tell lab.db 0 812 temp=41 purity=0,98")
    cli("tell lab.db 1 -1e-3")
    assert "--replace" in cli("tell lab.db 0 81.2", code=2).err
    assert "--replace" in cli("tell lab.db 0 81.2 --replcae", code=2).err
    cli("tell lab.db 0 81.2 --replace")
    cli("tell lab.db 0 81.2 note=cloudy")
    best = lipray.load("lab.db").best_trial
    assert (best.value, best.x["temp"], best.metrics) == (81.2, 41, {"purity": 0.98, "note": "cloudy"})
    assert trials()[1].value == -0.001


def test_a_bound_is_widened_with_nothing_lost(cli, rows):
    cli("tell lab.db 0 5")
    before = trials()
    assert "maximize" in cli("init lab.db --param temp=20:900:step=0.5 --budget 12").out
    assert trials() == before
    cli("ask lab.db -n 20")
    assert len(trials()) == 12 and max(t.x["temp"] for t in trials()) > 80
    assert "Did you mean 'temp'" in cli("init lab.db --param tmp=0:1", code=2).err
    assert "direction" in cli("init lab.db --minimize", code=2).err
    assert "direction" in cli(f"init lab.db {SPACE} --budget 8", code=2).err


def test_cancel_gives_the_budget_back_and_is_all_or_nothing(cli, rows):
    cli("cancel lab.db 1 9", code=2)
    assert "6 of 8 left" in cli("cancel lab.db 1 2").out
    assert [line[0] for line in cli("ask lab.db --pending").out.splitlines()] == ["i", "0", "3"]
    assert len(cli("ask lab.db -n 9").out.splitlines()) == 7
    waiting = cli("ask lab.db")
    assert waiting.out == "id,temp,dose,salt,value\n" and "until pending trials are told" in waiting.err


def test_experiments_of_your_own_and_cancelled_ones_are_added_once(cli, rows):
    cli("cancel lab.db 0")
    own = {"id": "", "temp": "30", "dose": "0.5", "salt": "7", "value": "2"}
    save([rows[0] | {"value": "1"}, own, own, own | {"value": "infeasible"}])
    for _ in range(2):
        cli("tell lab.db plate.csv")
    assert [(t.status, t.value, t.prior) for t in trials()[4:]] == [
        ("ok", 1, True),
        *[("ok", 2, True)] * 2,
        ("infeasible", None, True),
    ]
    assert trials()[4].x == trials()[0].x and trials()[5].x["salt"] == "007"


def test_ask_overwrites_no_result_that_the_store_lacks(cli, rows):
    save([rows[0] | {"value": "1"}])
    assert "Tell it first" in cli("ask lab.db -o plate.csv", code=2).err
    cli("ask lab.db -o lab.db", code=2)
    cli("ask lab.db -o no/such/folder.csv", code=2)
    assert len(trials()) == 4
    cli("tell lab.db plate.csv")
    cli("ask lab.db -o plate.csv --decimal-comma")
    assert Path("plate.csv").read_text("utf-8-sig").startswith("id;temp;dose;salt;value\n4;")


def test_a_constrained_metric_has_a_column_and_must_be_told(cli):
    cli("init lab.db --param x=0:1 --budget 2 --constraint 'purity >= 0.9' --method random")
    assert cli("ask lab.db -n 2").out.startswith("id,x,value,purity\n")
    assert "purity" in cli("tell lab.db 0 1", code=2).err
    for _ in range(2):
        cli("tell lab.db 0 1 purity=0.5")
    cli("tell lab.db 1 2 purity=0.95")
    assert [t.status for t in trials()] == ["infeasible", "ok"]
    assert "is spent" in cli("ask lab.db").err


def test_a_study_from_python_and_a_tell_that_waits_its_turn(cli, monkeypatch):
    study = lipray.Study([(0, 1)] * 2, budget=3, store="lab.db", method="random")
    study.ask()
    monkeypatch.setattr(by_hand, "note", lambda text: threading.Timer(0.1, study.close).start())
    cli("tell lab.db 0 4 x[1]=0.25")
    assert (trials()[0].x[1], trials()[0].value) == (0.25, 4)
