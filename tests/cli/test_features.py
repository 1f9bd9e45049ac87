"""`--features`, and its key in a TOML file."""

import csv
import io
from pathlib import Path

import openpyxl
import pytest

import lipray
from lipray.study.study import read_ledger

TABLE = "ligand,bulk,charge,family\nXPhos,1.5,-2,biaryl\nSPhos,1.25,0.5,biaryl\ndppf,3,1,chelate\n007,2,4,chelate\n"
INIT = "init lab.db --features ligand=ligands.csv --param t=20:80 --budget 12"


def stored():
    return read_ledger("lab.db").settings.space.parameters["ligand"]


def clean():
    names, bulk, charge, family = zip(*list(csv.reader(io.StringIO(TABLE)))[1:], strict=True)
    return lipray.Choice(names, features={"bulk": bulk, "charge": charge, "family": family}).checked("ligand")


@pytest.mark.parametrize(
    "text",
    [
        TABLE,
        TABLE.replace(",", ";").replace(".", ","),
        "\ufeffMy ligands\r\n\r\n" + TABLE.replace("\n", ",\r\n"),
        TABLE.replace("biaryl", "Ｂiaryl.", 1),
        TABLE.removeprefix("ligand"),
        "".join(f"{k or ''},{line}\n" for k, line in enumerate(TABLE.splitlines())),
    ],
)
def test_a_table_gives_the_choices_and_their_features(cli, text):
    Path("ligands.csv").write_bytes(text.encode())
    assert "with the features bulk, charge, family" in cli(INIT).err
    assert stored() == clean()


def test_columns_that_tell_nothing_are_left_out_and_named(cli):
    extras = ["lot,mass", "5,1 g", "5,2 g", "5,3 g", "5,4 g"]
    Path("ligands.csv").write_text("\n".join(map(",".join, zip(TABLE.splitlines(), extras, strict=True))))
    assert "differs in every row: lot, mass." in cli(INIT).err
    assert stored() == clean()


def test_a_second_column_of_names_is_no_key(cli):
    Path("ligands.csv").write_text("ligand,nearest,bulk\na,b,1\nb,c,2\nc,a,3\n")
    cli(INIT)
    assert stored().features.places.ravel() == pytest.approx([0, 0.5, 1], abs=1e-4)


def test_a_workbook_gives_the_same(cli):
    book = openpyxl.Workbook()
    for row in csv.reader(io.StringIO(TABLE)):
        book.active.append([row[0], *(cell if cell.isalpha() else float(cell) for cell in row[1:])])
    book.save("ligands.xlsx")
    cli(INIT.replace(".csv", ".xlsx"))
    assert stored() == clean()


@pytest.mark.parametrize(
    ("text", "more", "cause"),
    [
        (TABLE.replace("1.25", ""), "", "line 3, column 'bulk': the feature is missing"),
        (TABLE.replace("1.25", "#N/A"), "", "line 3, column 'bulk': the feature is missing (#N/A)"),
        (TABLE.replace("1.25", "big"), "", "line 3, column 'bulk': 'big' is not a number"),
        (TABLE.replace("dppf", "XPhos"), "", "line 4: the name 'XPhos' stands twice, also in line 2"),
        (TABLE.replace("dppf", ""), "", "line 4, column 'ligand': the name is missing"),
        (TABLE.replace("charge", "bulk"), "", "two columns named 'bulk'"),
        (TABLE, "--param ligand=XPhos,SPhos,dppf,007,BINAP", "no row for the ligand 'BINAP'"),
        (TABLE, "--param ligand=XPhos,SPhos,dppf", "line 5: '007' is none of the choices"),
        (TABLE, "--param ligand=0:1", "only a choice has features"),
        ("bulk,charge\n1.5,2\n2.5,3\n", "", "Put a column of names before them"),
        ("ligand\nXPhos\nSPhos\n", "", "a column for each feature"),
    ],
)
def test_a_bad_table_is_refused_by_name(cli, text, more, cause):
    Path("ligands.csv").write_text(text)
    assert cause in cli(f"{INIT} {more}", code=2).err
    assert not Path("lab.db").exists()


def test_the_store_needs_no_table_and_its_list_may_shrink_and_grow(cli):
    Path("ligands.csv").write_text(TABLE)
    cli(f"{INIT} --default ligand=dppf")
    Path("ligands.csv").unlink()
    cli("ask lab.db -n 4")
    for trial in range(4):
        cli(f"tell lab.db {trial} {trial + 1}")
    assert cli("predict lab.db ligand=sphos t=30 --json").json["x"]["ligand"] == "SPhos"
    cli("init lab.db --param ligand=dppf,XPhos")
    assert stored().features == clean().features.of_rows([2, 0])
    assert "'BINAP' has no features" in cli("init lab.db --param ligand=dppf,BINAP", code=2).err
    Path("more.csv").write_text(TABLE + "BINAP,5,0,chelate\n")
    cli("init lab.db --features ligand=more.csv")
    assert (stored().options, stored().default) == (("dppf", "XPhos", "SPhos", "007", "BINAP"), "dppf")


def test_a_study_file_names_the_table_from_its_own_folder(cli):
    Path("job").mkdir()
    Path("job/ligands.csv").write_text(TABLE)
    Path("job/lab.py").write_text("def cost(x):\n    return len(x['ligand'])\n")
    Path("job/study.toml").write_text('objective = "lab:cost"\nbudget = 3\n[features]\nligand = "ligands.csv"\n')
    cli("run job/study.toml --store lab.db")
    Path("job/ligands.csv").unlink()
    assert cli("resume lab.db --budget 4 --json").json["x"] == {"ligand": "007"}
    assert stored() == clean()
