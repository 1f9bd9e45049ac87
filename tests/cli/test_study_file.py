from pathlib import Path

import pytest

from lipray import LiprayWarning
from lipray.cli.study_file import read_study_file

STUDY = """\
# Größe
command = ["sh", "-c", "echo {x}", "{n}", "{unit}", "{fast}"]
budget = 4
seed = 1
method = "random"
time-limit = 600
constraints = ["x <= 0.5"]

[params]
x = [0, 1]
n = { low = 1, high = 8, type = "int" }
unit = "mm,cm"
fast = [true, false]
"""
FORMS = {
    **{code: STUDY.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{repr(end): STUDY.replace("\n", end).encode() for end in ("\r\n", "\r", "  \n\n")},
    "no-break spaces": STUDY.replace("budget = ", "budget\u00a0=\u00a0").encode(),
    "number as text": STUDY.replace("= 4", '= "4"').encode(),
    "other spellings": STUDY.replace("time-limit", "Time_Limit").replace("constraints", "constraint").encode(),
}


def read(content):
    Path("study.toml").write_bytes(content)
    return read_study_file(Path("study.toml"))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(form):
    assert read(FORMS[form]) == read(STUDY.encode())


def test_a_value_in_a_code_page_is_read_with_a_warning():
    with pytest.warns(LiprayWarning, match="µm"):
        assert read(STUDY.replace("mm,", "µm,").encode("cp1252"))["params"]["unit"] == "µm,cm"


def test_the_file_and_the_flags_give_the_same_trials(cli):
    Path("study.toml").write_text(STUDY, "utf-8")
    flags = "--param x=0:1 --param n=1:8:int --param unit=mm,cm --param fast=true,false --constraint 'x <= 0.5'"
    program = "sh -c 'echo {x}' {n} {unit} {fast}"
    by_flags = cli(f"run {flags} --budget 4 --seed 1 --method random --json -- {program}").json
    by_file = cli("run study.toml --json").json
    assert [t["x"] for t in by_file["trials"]] == [t["x"] for t in by_flags["trials"]]
    changed = cli("run study.toml --json --budget 6 --param n=9 --constraint 'x >= 0.4'").json
    assert changed["nfev"] == 6 and all(0.4 <= t["x"]["x"] <= 0.5 and t["x"]["n"] == 9 for t in changed["trials"])


def test_paths_start_at_the_file_and_move_with_its_folder(cli, monkeypatch):
    Path("a/case").mkdir(parents=True)
    Path("a/deck.in").write_text("{x}")
    Path("a/old.csv").write_text("x,value\n0.5,0.5\n")
    Path("a/study.toml").write_text(
        'command = "cp deck out"\ntemplates = {"deck.in" = "deck"}\ncopy = "."\nresult = "out"\nprior = "old.csv"\n'
        'budget = 2\nstore = "runs/s.db"\nmethod = "random"\nparams.x = "0:1"\n'
    )
    cli("run a/study.toml")
    Path("a").rename("b")
    monkeypatch.chdir("b/case")
    result = cli("resume ../runs/s.db --budget 3 --json").json
    assert [t["value"] for t in result["trials"]] == [t["x"]["x"] for t in result["trials"]] and result["nfev"] == 3
    assert not list(Path("../runs/s.trials/3/runs").iterdir())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("budget", "budgte", "no key 'budgte'. Did you mean 'budget'?"),
        ("[params]", "[parameters]", "Did you mean 'params'?"),
        ("seed = 1", 'direction = "maximize"', "Did you mean 'maximize'?"),
        ("seed = 1", 'maximize = "false"', "maximize must be true or false"),
        ("seed = 1", "time_limit = 1", "given twice"),
        ("low =", "lo =", "Parameter 'n' has no key 'lo'. Did you mean"),
        ('"int"', '"integer"', "has no type 'integer'"),
        ('"random"', '"radnom"', "Did you mean 'random'?"),
        ('"random"', '{ name = "cgp-tr", region = 2 }', "Did you mean 'regions'?"),
        ('"random"', "random", "Text needs quotes"),
        ('"random"', "“random”", "curly quote"),
        ("fast =", "workers = 2\nfast =", "workers stands below [params]"),
        ("command = [", 'command = "sim {x} | tail" # [', "no shell runs it"),
        ("seed = 1", 'when = ["n > 2"]', "needs a name and a colon"),
        ("seed = 1", "default = { m = 2 }", "default names 'm', which is no parameter"),
        ("seed = 1", 'commands = ["true"]', "Name one objective"),
        ("seed = 1", 'commands = [{ command = "true", wait = "a" }]', "a table in commands is as in"),
        ("seed = 1", "cases = [{ load = 1 }]", "as in [cases.cold]"),
        ("seed = 1", "cases = { cold = 5 }", "the case cold must be a table"),
        ("seed = 1", "read = { a.b = 'f:c' }", "A name with a dot needs quotes"),
        ("seed = 1", "sigma = true", "sigma must be a number"),
        ("seed = 1", "keep = 0", "keep must be all, best"),
        (STUDY, "", "is empty"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_is_refused_with_its_remedy(cli, old, new, message):
    Path("study.toml").write_text(STUDY.replace(old, new), "utf-8")
    outcome = cli("run study.toml --store s.db", code=2)
    assert message in outcome.err and not outcome.out and not Path("s.db").exists()


def test_a_no_break_space_in_a_command_is_named():
    with pytest.raises(ValueError, match="command has a no-break space"):
        read('command = "sim --x\u00a0{x}"'.encode())
