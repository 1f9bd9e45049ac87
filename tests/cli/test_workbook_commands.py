"""Every command that takes or gives a table does so with a workbook."""

import datetime
import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl
import pytest

import lipray
from lipray.study.study import read_ledger
from workbooks import edit, save_results, workbook

SAVED_BY_LIBREOFFICE = Path(__file__).with_name("saved-by-libreoffice.xlsx")
SPACE = "--param temp=20:80:step=0.5 --param dose=0:1 --param 'salt==NaCl,007,1-2' --param dry=true,false"
GOALS = "--goal 'Yield (%)=maximize' --goal cost=minimize"
POINTS = [
    {"temp": 41.5, "dose": 0.1 + 0.2, "salt": "=NaCl", "dry": True},
    {"temp": 20.0, "dose": 2 / 3, "salt": "007", "dry": False},
    {"temp": 80.0, "dose": 1e-7 / 3, "salt": "1-2", "dry": True},
    {"temp": 55.0, "dose": 0.25, "salt": "007", "dry": True},
]


def trials(store="lab.db"):
    return lipray.load(store).trials


@pytest.fixture
def plate(cli):
    """Four known points on a sheet: id, four parameters, the yield in F, the cost in G, and notes in H."""
    starts = " ".join(f"--x0 '{','.join(f'{name}={value}' for name, value in x.items())}'" for x in POINTS)
    cli(f"init lab.db {SPACE} {GOALS} {starts} --budget 9 --method random")
    assert "plate.xlsx, sheet 'Trials 0-3'" in cli("ask lab.db -n 4 -o plate.xlsx").err
    return "plate.xlsx"


def fill_in(plate):
    """With a title, formulas in per cent that are filled down past the work, dates, and a sheet of notes."""
    with edit(plate) as sheet:
        sheet.insert_rows(1, 2)
        sheet["A1"] = "Screen 4"
        sheet.merge_cells("A1:H1")
        sheet["I3"], sheet["J3"] = "mass", "day"
        for line, mass, cost in [(4, 1.234, 1 / 3), (5, 1.5, 1250.5), (6, 0.5, "failed"), (7, None, None)]:
            sheet[f"F{line}"], sheet[f"G{line}"], sheet[f"I{line}"] = f"=I{line}/2", cost, mass
            sheet[f"F{line}"].number_format = "0%"
        sheet["H4"], sheet["J4"] = "trüb, then clear", datetime.date(2026, 5, 12)
        sheet["B5"] = 21.5
        sheet.parent.create_sheet("Protocol", 0)["A1"] = "Stir for 5 minutes."


def check_what_was_filled_in():
    told = trials()[:4]
    assert [trial.x for trial in told] == [POINTS[0], POINTS[1] | {"temp": 21.5}, *POINTS[2:]]
    assert [trial.status for trial in told] == ["ok", "ok", "failed", "pending"]
    assert told[0].values == pytest.approx({"Yield (%)": 61.7, "cost": 1 / 3}, rel=1e-14)
    assert told[0].metrics == {"notes": "trüb, then clear", "mass": 1.234, "day": "2026-05-12"}
    assert (told[1].values, told[2].metrics) == ({"Yield (%)": 75, "cost": 1250.5}, {"Yield (%)": 25, "mass": 0.5})


def test_a_workbook_that_libreoffice_saved(cli, plate):
    shutil.copy(SAVED_BY_LIBREOFFICE, plate)
    assert (
        "row 7 is not stored yet: the formula for 'Yield (%)' reads the empty cell I7"
        in cli(f"tell lab.db {plate}").err
    )
    check_what_was_filled_in()
    cli(f"ask lab.db -o {plate}")
    assert "2 blank, 3 already known" in cli(f"tell lab.db {plate}").out  # the formulas have kept their results


@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
def test_libreoffice_calculates_and_changes_nothing_else(cli, plate, tmp_path):
    fill_in(plate)
    assert "cell F4 ('Yield (%)'): the formula =I4/2 has no saved result" in cli(f"tell lab.db {plate}", code=2).err
    cli(f"ask lab.db -o {plate}")
    cli(f"show lab.db -o {plate}")
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    subprocess.run(["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", "saved", plate], check=True)
    assert "3 recorded, 2 blank" in cli(f"tell lab.db saved/{plate}").out
    check_what_was_filled_in()
    assert "sheet 'All trials'." in cli(f"show lab.db -o saved/{plate}").err  # nobody has typed in it


def test_the_sheet_is_made_for_the_bench(plate):
    sheet = openpyxl.load_workbook(plate).active
    assert [cell.value for cell in sheet[1]] == ["id", "temp", "dose", "salt", "dry", "Yield (%)", "cost", "notes"]
    assert [cell.value for cell in sheet[2]] == [0, *POINTS[0].values(), None, None, None]
    assert (sheet["D2"].data_type, sheet["C3"].number_format, sheet.freeze_panes) == ("s", "0.000000", "B2")
    assert [cell.column_letter for cell in sheet[2] if cell.fill.fill_type] == ["F", "G"]


def test_fifteen_digits_are_the_same_result(cli, plate):
    for digits in (16, 15):
        with edit(plate) as sheet:
            third = float(f"{1 / 3:.{digits}g}")
            sheet["F2"], sheet["G2"], sheet["H2"] = 100 * third, third, third
            sheet["A3"], sheet["C3"], sheet["F3"], sheet["G3"] = None, third, 50, 2
        told = cli(f"tell lab.db {plate}")
    assert "2 already known" in told.out and len(trials()) == 5


def test_an_error_or_a_merged_result_is_named(cli, plate):
    with edit(plate) as sheet:
        sheet["F2"], sheet["G2"], sheet["G3"] = "=1/0", 1, 1
    save_results(plate, F2="#DIV/0!")
    assert "cell F2 ('Yield (%)') shows the error #DIV/0!" in cli(f"tell lab.db {plate}", code=2).err
    with edit(plate) as sheet:
        sheet["F2"] = 61
        sheet.merge_cells("F2:F3")
    assert "cell F3 ('Yield (%)') is merged" in cli(f"tell lab.db {plate}", code=2).err
    assert {trial.status for trial in trials()} == {"pending"}


def test_one_workbook_holds_a_whole_study(cli, plate):
    with edit(plate) as sheet:
        sheet["F2"], sheet["G2"], sheet["H3"] = 61, 2, "vial is in the fridge"
    assert "Tell it first" in cli(f"ask lab.db -o {plate}", code=2).err
    cli(f"tell lab.db {plate}")
    cli(f"show lab.db -o {plate}")
    cli(f"ask lab.db -n 2 -o {plate}")
    with edit(plate) as sheet:
        sheet["F2"], sheet["G2"] = 70, 3
        first = sheet.parent["Trials 0-3"]
        first["F2"], first["F3"], first["G3"] = 62, 50, 1
    assert "2 recorded, 1 corrected, 3 blank" in cli(f"tell lab.db {plate} --replace").out
    assert trials()[1].metrics == {"notes": "vial is in the fridge"}
    cli(f"show lab.db -o {plate}")
    assert openpyxl.load_workbook(plate).sheetnames == ["Trials 4-5", "All trials", "Trials 0-3"]
    cli(f"init next.db {SPACE} {GOALS} --budget 5 --method random --prior {plate}")
    assert sorted(trial.values["Yield (%)"] for trial in trials("next.db")) == [50, 62, 70]


def test_no_trial_is_asked_for_a_workbook_that_is_open(cli, plate):
    Path(f"~${plate}").touch()
    assert "is open in a spreadsheet" in cli(f"ask lab.db -o {plate}", code=2).err
    assert len(trials()) == 4


def test_csv_under_the_name_of_a_workbook(cli, plate):
    Path(plate).write_text("id,Yield (%),cost\n0,61,2\n")
    assert "Tell it first" in cli(f"ask lab.db -o {plate}", code=2).err
    cli(f"tell lab.db {plate}")
    cli(f"ask lab.db -o {plate}")
    assert trials()[0].values["cost"] == 2 and openpyxl.load_workbook(plate).sheetnames == ["Trial 4"]


def test_starting_points_and_a_bound(cli):
    rows = [["x", "loss"], *([k / 20, (k / 20 - 0.3) ** 2] for k in range(21))]
    workbook("old.xlsx", Far=[["x", "loss"], [0.9, 1]], Scan=[["Scan of 12 May"], *rows])
    init = "init lab.db --param x=0:1 --budget 5 --method random --x0 old.xlsx"
    assert "'Far', 'Scan'. Name one" in cli(init, code=2).err
    cli(f"{init}#Scan:2")
    assert list(read_ledger("lab.db").settings.x0) == [[0], [0.05]]
    figures = cli("bound old.xlsx#Scan --target loss --json").json
    assert (figures["rows"], figures["x"]) == (21, {"x": 0.3})


def test_a_program_is_fitted_to_a_workbook_and_writes_one(cli):
    workbook("lab.xlsx", Cold=[["t", "y"], [1, 2], [2, 4]], Hot=[["t", "y"], [1, 3], [2, 6]])
    Path("model.py").write_text(
        "import sys, openpyxl\nbook = openpyxl.Workbook()\n"
        "for row in [('t', 'y'), (0, 0), (4, 4 * float(sys.argv[1]))]:\n    book.active.append(row)\n"
        "book.save('out.xlsx')\n"
    )
    run = (
        "run --param k=0:5 --x0 k=2.5 --budget 1 --method random --json {} -- "
        + sys.executable
        + " {{root}}/model.py {{k}}"
    )
    assert cli(run.format("--result out.xlsx --data lab.xlsx#Hot --on t")).json["fun"] == pytest.approx(1.25)
    assert cli(run.format("--read value=out.xlsx:y")).json["fun"] == 10
    assert "--read value=out.xlsx:COLUMN" in cli(run.format("--result out.xlsx"), code=2).err


def test_a_mixture_as_it_was_weighed(cli):
    parts = "--param A=0:100:step=1 --param B=0:100:step=1 --param C=0:100:step=1 --constraint 'A + B + C == 100'"
    cli(f"init lab.db {parts} --x0 A=50,B=30,C=20 --x0 A=10,B=10,C=80 --budget 4 --method random")
    cli("ask lab.db -n 2 -o plate.xlsx")
    with edit("plate.xlsx") as sheet:
        sheet["B2"], sheet["E2"], sheet["B3"], sheet["E3"] = 50.04, 1, 13, 2
    assert "--as-asked" in cli("tell lab.db plate.xlsx").err
    cli("tell lab.db plate.xlsx --as-asked")
    assert [(t.status, t.x["A"], t.metrics) for t in trials()] == [("ok", 50.04, {}), ("ok", 10, {"actual.A": 13})]
