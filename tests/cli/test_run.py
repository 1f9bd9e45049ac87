"""`run`, `resume` and `show`, in this process."""

import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import lipray
from lipray.cli import workloads

QUICK = "--param x=-5:5 --method random --seed 0 --store run.db"
ECHO = "sh -c 'echo {x} >> calls; echo {x}'"
MODEL = """
import os
print("imported")

def loss(x, shift=0):
    print("noise")
    os.write(1, b"noise from C\\n")
    return {"value": abs(x["x"] - shift), "kinds": [type(value).__name__ for value in x.values()]}

def cone(x):
    return abs(x - 0.3).sum()

class Broken:
    def __init__(self):
        raise ValueError("no weights")
    def __call__(self, x):
        return 0
"""


@pytest.fixture
def model():
    Path("model.py").write_text(MODEL)


def calls():
    return Path("calls").read_text().split()


def test_a_program_is_optimised_and_show_agrees(cli):
    result = cli(
        "run --param x=-5:5 --budget 20 --seed 0 --store run.db --json -- awk 'BEGIN { print ({x} - 1)^2 }'"
    ).json
    assert abs(result["x"]["x"] - 1) < 0.1 and result["stop_reason"] == "budget" and result["success"]
    assert result["gap"]["kind"] == "estimated"
    assert cli("show run.db --json").json == result == lipray.load("run.db").to_dict()
    assert f"{result['gap']['value']:.3g} (estimated)" in cli("show run.db").out
    assert sorted(path.name for path in Path().iterdir()) == ["run.db", "run.trials"]
    assert float(Path(result["best_trial"]["folder"], "stdout.log").read_text()) == result["fun"]


def test_a_certified_gap_says_so(cli, model):
    box = "--param x[0]=0:1 --param x[1]=0:1 --x0 x[1]=0.5,x[0]=1 --store run.db"
    result = cli(
        f"run model:cone {box} --method cgp --lipschitz 1.5 --noise 0 --tolerance 0.2 --budget 200 --json"
    ).json
    assert result["trials"][0]["x"] == [1, 0.5] and result["stop_reason"] == "tolerance"
    assert result["gap"]["kind"] == "certified" and result["fun"] <= result["gap"]["value"] <= 0.2
    assert "(certified)" in cli("show run.db").out


def test_what_an_objective_prints_stays_out_of_the_json(cli, model):
    outcome = cli(f"run model.py:loss {QUICK} --param c=1,true,none,a --args [2] --x0 x=2,c=true --budget 9 --json")
    assert outcome.json["fun"] == 0 and outcome.json["best_trial"]["metrics"] == {"kinds": ["float", "bool"]}
    assert "imported" in outcome.err and "noise from C" in outcome.err


def test_a_program_gets_choices_as_they_were_typed(cli):
    cli("run --param v=3.10,true,007,-1e-5 --budget 9 --store run.db -- sh -c 'echo {v} >> calls; echo 1'")
    assert sorted(calls()) == ["-0.00001", "007", "3.10", "true"]
    assert cli("show run.db --json").json["stop_reason"] == "exhausted"


def test_resume_repeats_nothing_and_keeps_what_is_not_changed(cli):
    cli(f"run {QUICK} --maximize --constraint 'x >= 1' --budget 4 -- {ECHO}")
    assert "is spent" in cli("resume run.db").out and len(calls()) == 4
    result = cli("resume run.db --budget 12 --param x=-50:50 --json").json
    assert len(set(calls())) == len(calls()) == 12 and min(map(float, calls())) >= 1
    assert result["fun"] == max(map(float, calls())) > 5


@pytest.mark.parametrize(
    ("line", "difference"),
    [
        (f"{QUICK} -- echo {{x}}", "command"),
        (f"{QUICK} --pattern (.+) -- {ECHO}", "pattern"),
        (f"{QUICK} --maximize -- {ECHO}", "direction"),
        (f"{QUICK} --param y=0:1 -- {ECHO}", "parameters"),
    ],
)
def test_another_study_is_refused_and_the_store_untouched(cli, line, difference):
    cli(f"run {QUICK} --budget 2 -- {ECHO}")
    before = Path("run.db").read_bytes()
    error = cli(f"run --budget 3 {line}", code=2).err
    assert f"{difference}:" in error and "a new store" in error and Path("run.db").read_bytes() == before


def test_failures_stop_the_run_early_and_can_be_retried(cli):
    outcome = cli(f"run {QUICK} --budget 30 -- sh -c 'cat licence >&2 && echo {{x}}'", code=1)
    assert "licence: No such file" in outcome.err and "lipray resume run.db --retry-failed" in outcome.err
    failed = lipray.load("run.db").trials
    assert len(failed) < 15
    Path("licence").touch()
    result = cli("resume run.db --retry-failed --json").json
    assert [t["status"] for t in result["trials"]] == ["ok"] * 30
    assert [t["x"] for t in result["trials"][: len(failed)]] == [t.x for t in failed]


def test_constraints_on_metrics(cli):
    program = """sh -c 'echo "{\\"value\\": {x}, \\"peak\\": {x}}"'"""
    run = "run --param x=-5:5 --method random --seed 0 --budget 8 --json"
    result = cli(f"{run} --constraint 'peak >= 1' -- {program}").json
    assert result["fun"] >= 1 and "infeasible" in {t["status"] for t in result["trials"]}
    assert "nearest miss" in cli(f"{run} --constraint 'peak >= 9' -- {program}", code=1).json["message"]
    misspelt = cli(f"{run} --constraint 'peek >= 1' -- {program}", code=1)
    assert misspelt.json["nfev"] == 1 and "Did you mean 'peak'" in misspelt.err


def test_a_constraint_that_almost_never_holds(cli):
    names = [f"w{k}" for k in range(10)]
    flags = " ".join(f"--param {name}=0:1" for name in names)
    result = cli(f"run {flags} --constraint '{'+'.join(names)} <= 1' --budget 3 --json -- echo {{w0}}").json
    assert result["nfev"] == 3 and all(sum(t["x"].values()) <= 1 + 1e-12 for t in result["trials"])


@pytest.mark.parametrize("source", ["run.db", "all.csv"])
def test_a_prior_keeps_its_values_and_is_added_once(cli, source):
    Path("odd.py").write_text(
        "def f(x):\n    return {'value': x['value'], 'status': '=1+1', 'n': [x['seed']], 'ok': True}"
    )
    space = "--param value=-5:5 --param seed=1,none,'\"=2\"' --method random --seed 0"
    old = cli(f"run odd:f {space} --budget 6 --store run.db --json").json["trials"]
    Path("all.csv").write_text(table := cli("show run.db --csv").out)
    assert table.startswith("id,param.value,seed,value,status,n,ok,trial.status,") and ",'=1+1," in table
    for _ in range(2):
        new = cli(f"run odd:f {space} --maximize --budget 1 --prior {source} --store new.db --json").json["trials"]
    kept = [(t["x"], t["value"], t["metrics"]) for t in new if t["prior"]]
    assert kept == [(t["x"], t["value"], t["metrics"]) for t in old] and len(new) == 7


def test_a_table_of_old_experiments(cli):
    Path("old.csv").write_bytes("Alte Läufe\nX;Value\n0,5;-9,5\n1;failed\n2;\n3;infeasible\n8;1\n".encode("cp1252"))
    outcome = cli(f"run {QUICK} --budget 1 --prior old.csv --json -- {ECHO}")
    assert [t["status"] for t in outcome.json["trials"]] == ["ok", "failed", "infeasible", "ok", "ok"]
    assert (outcome.json["x"], outcome.json["fun"], outcome.json["nfev"]) == ({"x": 0.5}, -9.5, 1)
    assert "1 row without a value" in outcome.err and "outside the bounds" in outcome.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"--budgte 3 -- {ECHO}", "--budget"),
        (f"-- {ECHO}", "budget is missing"),
        (f"--budget 0 -- {ECHO}", "budget must be"),
        ("--budget 3", "Name one objective"),
        ("--budget 3 echo {x}", "Put -- before a program"),
        (f"--budget 3 --param y -- {ECHO}", "needs a name and an equals sign"),
        (f"--budget 3 --param x=0:1 -- {ECHO}", "given twice"),
        (f"--budget 3 --x0 x=9 -- {ECHO}", "parameter 'x' must lie"),
        (f"--budget 3 --x0 xx=1 -- {ECHO}", "Did you mean 'x'"),
        (f"--budget 3 --workers many -- {ECHO}", "workers must be a number or auto"),
        (f"--budget 3 --constraint 'x >= 6' -- {ECHO}", "x >= 6"),
        (f"--budget 3 --method cgp -- {ECHO}", "cgp-adaptive"),
        (f"--budget 3 --prior gone.csv -- {ECHO}", "gone.csv"),
        ("--budget 3 -- ./gone {x}", "Cannot start the program"),
        ("--budget 3 modle:loss", "Did you mean 'model'"),
        ("--budget 3 model:los", "Did you mean 'loss'"),
        ("--budget 3 model:loss --result out", "only to a program"),
    ],
)
def test_wrong_usage_spends_nothing(cli, model, line, message):
    outcome = cli(f"run {QUICK} {line}", code=2)
    assert message in outcome.err and not outcome.out
    assert not Path("calls").exists() and not Path("run.db").exists()


def test_an_objective_that_cannot_load_shows_its_own_traceback(cli, model):
    Path("typo.py").write_text("import numpy\nnumpy.nothing\n")
    assert 'typo.py", line 2' in cli(f"run typo:f {QUICK} --budget 3", code=2).err
    assert 'raise ValueError("no weights")' in cli(f"run model:Broken {QUICK} --budget 3", code=1).err


def test_what_is_no_store_of_a_run(cli):
    Path("notes.txt").write_text("some notes")
    assert "not a lipray store" in cli("show notes.txt", code=2).err
    assert "no store at" in cli("resume gone.db", code=2).err
    with lipray.Study([(0, 1)], budget=2, store="mine.db"):
        assert "lipray ask" in cli("resume mine.db", code=2).err
        assert "in use" in cli(f"run --param x=0:1 --budget 2 --store mine.db -- {ECHO}", code=2).err
        assert "none yet" in cli("show mine.db").out


@pytest.mark.parametrize(("command", "extra"), [("bench", "bench"), ("quantize", "llm")])
def test_a_workload_names_its_extra_before_it_looks_at_arguments(cli, monkeypatch, command, extra):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert f"lipray[{extra}]" in cli(f"{command} --no-such-flag --help", code=2).err


def test_a_workload_gets_its_arguments_as_they_are(cli, monkeypatch):
    Path("stand_in").mkdir()
    Path("stand_in/cli.py").write_text("def main(argv):\n    print(argv)\n    return 1\n")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setitem(workloads.WORKLOADS, "bench", ("stand_in", "bench", ["numpy"]))
    assert cli("bench --help -- -1", code=1).out == "['--help', '--', '-1']\n"


def test_the_checked_modules_are_those_of_the_extras():
    extras = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    installed = packages_distributions()
    for _, extra, modules in workloads.WORKLOADS.values():
        named = {requirement.split(">")[0] for requirement in extras[extra]}
        assert {installed[module][0].replace("_", "-") for module in modules} <= named


def test_an_edited_input_is_checked_once_in_a_folder_of_its_own_and_named_if_it_matters(cli):
    Path("case").mkdir()
    for name, text in {
        "deck": "1 {x}",
        "case/mesh": "1",
        "sim.sh": "cat deck mesh | cksum | xargs printf %s%s0",
    }.items():
        Path(name).write_text(text)
    cli(f"run {QUICK} --budget 1 --template deck --copy case -- sh {{root}}/sim.sh")
    Path("case/notes").touch()
    assert "warning" not in cli("resume run.db --budget 2").err
    Path("sim.sh").write_text("# a remark\n" + Path("sim.sh").read_text())
    assert "warning" not in cli("resume run.db").err + cli("resume run.db").err
    assert len(list(Path("run.trials").glob("*.check*"))) == 1
    edits = [("deck", "the template deck"), ("case/mesh", "the copied file mesh"), ("sim.sh", "the file sim.sh")]
    for budget, (name, words) in enumerate(edits, 3):
        Path(name).write_text(Path(name).read_text() + "1")
        again = cli(f"resume run.db --budget {budget} --json")
        assert f"a change in {words}, and" in again.err and again.json["trials"][budget - 2]["status"] == "outdated"


def test_a_study_file_that_is_copied_with_its_folder_may_be_edited(cli):
    for budget in (1, 2):
        Path("s.toml").write_text(
            f'command = "echo {{x}}"\ncopy = "."\nbudget = {budget}\nstore = "s.db"\nparams.x = "0:1"'
        )
        assert "warning" not in cli("run s.toml").err


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        (f"run {QUICK} --budget 9 --budget=1 -- echo {{x}}", "--budget 9 is not used, since --budget 1 comes after it"),
        (f"run {QUICK} --budget 1 --maximize --minimize -- echo {{x}}", "--maximize is not used"),
        ("init lab.db --param x=0:1 --budget 2 --seed 1 --seed 2", "--seed 1 is not used"),
        (f"run {QUICK} --budget 1 --seed 0 -- sh -c 'echo {{x}}' --seed 1", None),
    ],
)
def test_a_flag_that_is_given_twice_is_named(cli, line, warning):
    said = cli(line).err
    assert warning in said if warning else "warning" not in said


def test_a_workloads_flag_that_is_given_twice_is_named(cli):
    assert "--seeds 2 is not used" in cli("bench run --seeds 2 --seeds 3", code=2).err


def test_the_space_is_echoed_and_a_number_among_words_is_warned_of(cli):
    run = (
        "run --param n=1:8:int --param size=1,2,none --budget 1 --param {} -- sh -c 'echo 1' {{n}} {{size}} {{solvent}}"
    )
    said = cli(run.format("solvent=THF,1,4-dioxane")).err
    assert "  n        1 to 8; whole numbers\n" in said and "  solvent  one of 'THF', 1, '4-dioxane'\n" in said
    assert said.count("warning") == 1 and "'solvent' has the number 1 among its words" in said
    said = cli(run.format("\"solvent=THF,'1,4-dioxane'\"")).err
    assert "one of 'THF', '1,4-dioxane'" in said and "warning" not in said


@pytest.mark.parametrize("depth", [500, 50_000])
def test_args_that_are_nested_too_deeply_are_refused_in_a_few_words(cli, model, depth):
    said = cli(f"run model:loss {QUICK} --budget 1 --args", "[" * depth + "]" * depth, code=2).err
    assert said.startswith("lipray: args ") and len(said) < 200
