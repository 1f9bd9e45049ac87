"""A sheet is not misread, and no file is replaced that holds anything of a person's."""

from pathlib import Path

import pytest

import lipray


@pytest.fixture(autouse=True)
def study(empty_folder, cli):
    cli("init lab.db --param 'T (°C)=0:99:int' --goal 'Yield (%)=maximize' --budget 9 --method random --seed 0")
    cli("ask lab.db -n 5 -o plate.csv")


def tell(cli, text, code=0, encoding="utf-8"):
    Path("told.csv").write_text(text, encoding)
    return cli("tell lab.db told.csv", code=code)


def values():
    return [trial.value for trial in lipray.load("lab.db").trials]


@pytest.mark.parametrize("header", ["id,T (°C),Yield (g)", "id,T (K),Yield (%)", "id,T (K),value"])
def test_a_column_in_another_unit_is_refused(cli, header):
    assert "converts no units" in tell(cli, f"{header}\n0,50,1.2\n", code=2).err
    assert values() == [None] * 5


def test_a_column_in_another_unit_may_stand_beside_the_goal(cli):
    tell(cli, "id,Yield (g),yield [%]\n0,1.2,61\n")
    assert (values()[0], lipray.load("lab.db").trials[0].metrics) == (61, {"Yield (g)": 1.2})


def test_a_parameter_is_not_lost_to_a_wrong_code_page(cli):
    cli("init next.db --param вода=0:9 --budget 2 --method random")
    cli("ask next.db")
    Path("told.csv").write_text("id,вода,value\n0,5,1\n", "cp1251")
    assert "save it as UTF-8" in cli("tell next.db told.csv", code=2).err


def test_results_that_are_no_numbers_stay_pending_by_name(cli):
    said = tell(cli, "id,Yield (%)\n0,<1\n1,61\n2,> 99 %\n3,n.d.\n4,Trace\n")
    assert values() == [None, 61, None, None, None] and "4 without a number, 1 recorded. 4 pending" in said.out
    assert all(f"line {k + 2} leaves trial {k} pending" in said.err for k in (0, 2, 3, 4))
    assert "Tell it first" in cli("ask lab.db -o told.csv", code=2).err
    assert "'<1', which is no number" in cli("tell lab.db 0 '<1'", code=2).err


def test_a_constraint_waits_for_its_number_too(cli):
    cli("init lab.db --constraint 'lead <= 1'")
    assert "'lead' is '<0.1'" in tell(cli, "id,Yield (%),lead\n0,50,<0.1\n1,61,0.5\n").err
    assert values()[:2] == [None, 61]


@pytest.mark.parametrize("command", ["ask", "show"])
@pytest.mark.parametrize("text", ["print(1)\n", "T (°C),Yield (%)\n", "id,Yield (%),note\n0,,vial is in the fridge\n"])
def test_a_file_of_the_users_is_not_replaced(cli, command, text):
    Path("keep.py").write_text(text, "utf-8")
    cli(f"{command} lab.db -o keep.py", code=2)
    assert Path("keep.py").read_text("utf-8") == text and len(values()) == 5


def test_only_an_output_of_the_same_kind_is_replaced(cli):
    cli("show lab.db -o all.csv")
    cli("tell lab.db 0 61 note=fine")
    assert "no earlier export" in cli("show lab.db -o plate.csv", code=2).err
    assert "no earlier sheet" in cli("ask lab.db -o all.csv", code=2).err
    for _ in range(2):
        cli("show lab.db -o all.csv")
        cli("ask lab.db -o plate.csv")
    assert "fine" in Path("all.csv").read_text("utf-8-sig")


@pytest.mark.parametrize("row", ["0,,61,cloudy later", "1,0.5,,"])
def test_a_note_or_a_setting_that_was_not_told_is_not_lost(cli, row):
    tell(cli, "id,Yield (%),note\n0,61,clear\n")
    Path("told.csv").write_text(f"id,T (°C),Yield (%),note\n{row}\n".replace("0,,61", "0,7,61"), "utf-8")
    assert "has a note or a setting that the store lacks" in cli("ask lab.db -o told.csv", code=2).err


def test_an_outdated_trial_of_an_export_is_no_prior(cli):
    tell(cli, "id,Yield (%)\n0,61\n1,70\n")
    Path("all.csv").write_text(cli("show lab.db --csv").out.replace("70.0,ok", "70.0,outdated"), "utf-8")
    cli("init next.db --param 'T (°C)=0:99:int' --goal 'Yield (%)=maximize' --budget 2 --prior all.csv")
    assert [trial.value for trial in lipray.load("next.db").trials] == [61]


def test_per_cents_do_not_join_fractions(cli):
    cli("init next.db --param x=0:1 --maximize --budget 3 --method random")
    cli("ask next.db -n 2")
    cli("tell next.db 0 0.9")
    assert "no earlier result is above 1" in cli("tell next.db 1 61%", code=2).err
