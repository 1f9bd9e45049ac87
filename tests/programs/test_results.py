"""Several patterns and result files, and their columns and keys."""

import json

import pytest

from lipray import LiprayWarning

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")


@pytest.mark.parametrize("order", [1, -1])
def test_every_pattern_is_read_in_any_order(shell, call, order):
    program = shell("echo loss 2; echo mass 30", pattern=[r"loss (\S+)", r"mass (?P<mass>\S+)"][::order])
    found = call(program)
    assert (found.value, found.metrics) == (2, {"mass": 30})
    assert program.identity["pattern"] == r"loss (\S+)"


@pytest.mark.parametrize("name", ["", "?P<{}>"])
def test_two_patterns_that_could_give_the_value_are_refused_in_a_new_study(shell, call, name):
    patterns = [f"{word} ({name.format(word)}.)" for word in ("loss", "mass")]
    with pytest.raises(ValueError, match="could each give the value"):
        shell("echo loss 2; echo mass 3", pattern=patterns)
    with pytest.warns(LiprayWarning, match="could each give the value"):
        program = shell("echo loss 2; echo mass 3", pattern=patterns, has_results=True)
    assert call(program).value == 3


def test_a_pattern_that_gives_nothing_is_named(shell, call):
    with pytest.warns(LiprayWarning, match=r"The pattern 'loss \(.\)' is not read"):
        program = shell("echo loss 2; echo mass 3", pattern=["loss (.)", "mass (?P<value>.)"])
    assert call(program).value == 3
    with pytest.warns(LiprayWarning, match="'size.*matches nothing"):
        assert call(shell("echo loss 2", pattern=["size (?P<size>.)", "loss (.)"])).value == 2


@pytest.mark.parametrize("order", [1, -1])
def test_every_result_file_is_read_in_any_order(shell, call, order):
    script = """echo '{"value": 2}' > a.json; echo '{"mass": 30}' > b.json; echo loss 2 > a; echo mass 30 > b"""
    patterns = [r"loss (\S+)", r"mass (?P<mass>\S+)"]
    for files, pattern in [(["a.json", "b.json"], None), (["a", "b"], patterns), (["a", "b.json"], patterns[:1])]:
        found = call(shell(script, result=files[::order], pattern=pattern))
        assert (found.value, found.metrics) == (2, {"mass": 30})


def test_of_two_files_with_a_value_the_last_counts_only_in_a_study_that_began_so(shell, call):
    with pytest.raises(ValueError, match="a and b could each give the value"):
        shell("echo 1 > a; echo 2 > b", result=["a", "b"])
    found = call(shell("echo loss 1 > a; echo loss 2 > b", result=["a", "b"], pattern=["loss (.)"]))
    assert found.status == "failed" and "a and b could each give the value" in found.error
    with pytest.warns(LiprayWarning, match="a and b could each give the value"):
        program = shell("echo 1 > a; echo 2 > b", result=["a", "b"], has_results=True)
    found = call(program)
    assert (found.value, found.metrics) == (2, {"a": 1})


FILES = {
    "forces.csv": "Run 7\nTime (s);drag;lift;state\n1;0,5;3;slow\n2;0,25;;slow\n3;0,75;;fast\n",
    "summary.json": json.dumps({"totals": {"mass": 4, "a.b": 5}, "steps": [{"r": 9}, {"r": 1}, {}]}, indent=1),
    "log.jsonl": '{"loss": 3}\n{"eval_loss": 2}\n{"eval_loss": 6}\n{"loss": 1}\n',
    "quoted.json": '{"drag": ["1.5", "2.5"], "lot": "007"}',
    "broken.json": '{\n"value": 1,\n}',
    "bad.csv": "drag,max(drag)\n1,8\n*****,9\n",
}


@pytest.fixture
def read(root, shell, call):
    (root / "case").mkdir()
    for name, text in FILES.items():
        (root / "case" / name).write_text(text)
    return lambda *fields, **options: call(shell("cp {root}/case/* .; echo 42", read=fields, **options))


def test_columns_and_keys_of_several_files(read):
    expected = {
        "forces.csv:lift": 3,
        "forces.csv:min(drag)": 0.25,
        "forces.csv:mean(Time)": 2,
        "forces.csv:state": "fast",
        "summary.json:totals.mass": 4,
        "summary.json:totals.a.b": 5,
        "summary.json:steps[0].r": 9,
        "summary.json:sum(steps.r)": 10,
        "log.jsonl:eval_loss": 6,
        "bad.csv:max(drag)": 9,
        "quoted.json:sum(drag)": 4,
        "quoted.json:lot": "007",
    }
    found = read("value=forces.csv:Drag", *(f"{place}={place}" for place in expected))
    assert (found.value, found.metrics) == (0.75, expected)
    assert read("mass=summary.json:totals.mass").value == 42
    assert read("value=forces.csv:drag", take="best").value == 0.25
    assert list(read("residuals=forces.csv:drag", residuals=True).residuals) == [0.5, 0.25, 0.75]


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("gone.csv:drag", "wrote no gone.csv"),
        ("forces.csv:drug", "no column 'drug'. Did you mean 'drag'?"),
        ("summary.json:totals.mas", "no key 'totals.mas'. Did you mean 'totals.mass'?"),
        ("summary.json:totals", "not a number"),
        ("broken.json:value", "is not valid JSON"),
        ("bad.csv:drag", "*****"),
        ("bad.csv:min(drag)", "'*****' among them"),
    ],
)
def test_a_missing_or_bad_entry_fails_the_trial_with_its_cause(read, place, cause):
    found = read(f"value={place}")
    assert found.status == "failed" and cause in found.error and "Traceback" not in found.error


def test_a_result_that_is_broken_json_is_named_as_such(read):
    assert "broken.json is not valid JSON" in read(result="broken.json").error


def test_a_program_may_give_its_own_residuals(shell, call):
    assert call(shell("echo '[3, 4]'", residuals=True)).value == 25
    found = call(shell("""printf '{"residuals": [3,\\n4], "t": 1}' > r""", result="r", residuals=True))
    assert (found.value, found.metrics) == (25, {"t": 1})
    assert "no JSON array" in call(shell("echo 3; echo 4", residuals=True)).error
    assert "Residual 1 was nan" in call(shell("echo '[3, NaN]'", residuals=True)).error
