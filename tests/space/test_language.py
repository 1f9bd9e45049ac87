"""The language of constraints and conditions."""

import math
import sys

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import lipray
from lipray import Choice, Float, Int, Study
from lipray.space.conditions import columns_at
from lipray.space.constraints import parse_constraint

seeded = settings(derandomize=True, deadline=None, max_examples=200, database=None)


def margin(constraint, values):
    return constraint.margins(columns_at(constraint.names, values))[0]


SPACE = {"kind": Choice(["a", "b", None]), "on": Choice([True, False]), "n": Int(-2, 3), "s": Float(0.5, 2, step=0.5)}


def visited(space, **options):
    result = lipray.minimize(lambda x: 0.0, space, budget=500, method="random", **options)
    assert result.stop_reason == "exhausted"
    return sorted(repr(trial.x) for trial in result.trials)


@pytest.mark.parametrize(
    "text",
    [
        "kind == 'a' or n >= 2",
        'kind != "b" and (n < 0 or s > 1)',
        "kind in ('a', None) and n not in (0, 1,)",
        "on == False or -1 <= n <= 1 and s != 1",
        "on or n in [3]",
        "abs(n) + min(s, 1, n) <= max(n, s)",
        "sqrt(s) * exp(n / 4) > log(s + 2)",
        "n % 2 == 0 and 2 * s == n",
    ],
)
def test_a_formula_allows_the_points_that_python_would(text):
    functions = {"sqrt": math.sqrt, "exp": math.exp, "log": math.log}
    expected = [x for x in visited(SPACE) if eval(text, functions, eval(x))]
    assert visited(SPACE, constraints=[text]) == expected


def test_the_words_of_the_language_stay_valid_names():
    space = {name: Int(0, 1) for name in ("and", "in", "min", "None")}
    allowed = visited(space, constraints=["and + in <= min and min(min, 1) == None"])
    assert len(allowed) == 4


def test_a_metric_may_be_compared_with_text():
    study = Study({"a": (0, 1)}, budget=2, constraints=["state == 'converged' or error <= 0.1"])
    assert study.tell(study.ask(), {"value": 1, "state": "converged", "error": None}).status == "ok"
    assert study.tell(study.ask(), {"value": 1, "state": "stalled", "error": 0.2}).status == "infeasible"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("kind == 'c'", "'kind' has no choice 'c'"),
        ("kind == a", "needs quotes"),
        ("kind == 'a", "quote is not closed"),
        ("n == 'a'", "'n' is a number"),
        ("n + 'a' <= 1", "text can only be compared"),
        ("n = 1", "written with =="),
        ("free * free == 0.5", "continuous parameter 'free'"),
        ("cost == 3", r"abs\(cost - 3\) <= 0.01"),
        ("min(n) <= 1", "two or more"),
        ("(n <= 1) + 1 <= 2", "where a number should"),
        ("n in 1", "list in brackets"),
    ],
)
def test_a_formula_that_cannot_mean_what_was_wanted_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        Study(SPACE | {"free": (0, 1)}, budget=5, constraints=[text])


leaves = st.sampled_from(["a", "b", "peak", "2.0", ".5", "3e0", "1."])
expressions = st.recursive(
    leaves,
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", " - ", "*", "/", "%", " ** "]), inner).map("".join)
        | inner.map("({})".format)
        | inner.map("-{}".format)
    ),
    max_leaves=7,
)


@seeded
@given(expressions, expressions, st.sampled_from(["<=", ">=", "<", ">"]), st.floats(0.1, 3), st.floats(-3, -0.1))
def test_a_constraint_means_what_python_would_compute(left, right, relation, a, b):
    values, left = {"a": a, "b": b, "peak": 1.5}, f"a + {left}"
    try:
        sides = [eval(side, {"__builtins__": {}}, values) for side in (left, right)]
    except (ArithmeticError, TypeError):
        assume(False)
    assume(all(isinstance(side, float) and abs(side) < 1e6 for side in sides))
    (constraint,) = parse_constraint(f"{left} {relation} {right}", {})
    expected = (sides[0] - sides[1]) * (1 if "<" in relation else -1)
    assert math.isclose(margin(constraint, values), expected, rel_tol=1e-6, abs_tol=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        "__import__('os').system('touch made') <= 1",
        "open('made', 'w') <= 1",
        "print(a) <= 1",
        "(lambda: 1)() <= a",
        "[x for x in a] <= 1",
        "a <= 1; import os",
        "(a := 1) <= 2",
        "`open`(a) <= 1",
        "(" * 5000 + "a" + ")" * 5000 + " <= 1",
    ],
    ids=lambda text: text[:20],
)
def test_code_is_no_constraint(text, tmp_path):
    with pytest.raises(ValueError, match="Constraint"):
        parse_constraint(text, {})
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def audited():
    """What Python compiles, imports, opens or starts while the list holds "on"."""
    events = []

    def hook(event, _):
        if events and event.startswith(("compile", "exec", "import", "open", "os.", "subprocess.")):
            events.append(event)

    sys.addaudithook(hook)
    yield events
    events.clear()


fragments = ["a", "9", "**", "<=", "(", ")", ".", "[0]", "`", "'", " ", "-", "__class__", "__import__", "exit", "9e99"]


@seeded
@given(pieces=st.lists(st.sampled_from(fragments), max_size=8), end=st.sampled_from(["", " <= 1"]))
def test_any_text_is_arithmetic_or_a_message_and_runs_nothing(audited, pieces, end):
    audited[:] = ["on"]
    try:
        for constraint in parse_constraint("".join(pieces) + end, {}):
            assert math.isfinite(margin(constraint, dict.fromkeys(constraint.names, 2.0)))
    except ValueError as error:
        assert "Constraint" in str(error)
    finally:
        seen, audited[:] = audited[1:], []
    assert seen == []
