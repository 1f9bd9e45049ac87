import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lipray
from lipray import Choice, Float, Int, Study
from lipray.space.space import Space


def asked(space, n=64, **options):
    return [trial.x for trial in Study(space, budget=n, method="random", seed=0, **options).ask_many(n)]


@pytest.mark.parametrize(
    ("parameter", "cause"),
    [
        ((2, 1), "above high"),
        ((0, math.inf), "finite"),
        (Float(0, 1, log=True), "log scale"),
        (Int(1.5, 3), "whole numbers"),
        (Float(0, 1, step=0), "step"),
        (Choice([]), "at least one"),
        (Choice("abc"), "a list"),
        (Choice([1, "1"]), "read the same"),
        (Choice([None, "None"]), "read the same"),
        (Choice([object(), object()]), "Name them"),
        (["a", "b"], "lipray.Choice"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(parameter, cause):
    with pytest.raises(ValueError, match=f"'rate'.*{cause}"):
        Study({"rate": parameter}, budget=5)


def test_both_ends_occur_with_plain_types():
    xs = asked({"n": Int(1, 5), "k": Int(1, 8, log=True), "s": Float(0.1, 0.5, step=0.1), "fixed": (3, 3)})
    assert {x["n"] for x in xs} == {1, 2, 3, 4, 5}
    assert {1, 8} <= {x["k"] for x in xs}
    assert {x["s"] for x in xs} == {0.1, 0.2, 0.3, 0.4, 0.5}
    assert {tuple(map(type, x.values())) for x in xs} == {(int, int, float, float)}
    assert {x["fixed"] for x in xs} == {3.0}


def test_a_space_of_fixed_parameters_is_evaluated_once():
    result = lipray.minimize(lambda x: x["a"], {"a": (2, 2), "b": Choice(["only"])}, budget=5)
    assert (result.nfev, result.stop_reason, result.x) == (1, "exhausted", {"a": 2.0, "b": "only"})


def test_choices_keep_their_types_through_a_store(tmp_path):
    choices = [True, 1, None, "text", 2.5, False, 0]
    lipray.minimize(lambda x: 0, {"c": Choice(choices)}, budget=20, method="random", store=tmp_path / "s.db")
    stored = [trial.x["c"] for trial in lipray.load(tmp_path / "s.db").trials]
    assert sorted(map(repr, stored)) == sorted(map(repr, choices))


finite = st.floats(-1e9, 1e9).map(lambda number: round(number, 4))
ranges = st.one_of(
    st.builds(lambda a, b: Float(min(a, b), max(a, b)), finite, finite),
    st.builds(lambda a, k: Float(a, a * k, log=True), st.floats(1e-12, 1e3), st.floats(1, 1e9)),
    st.builds(
        lambda a, w, s: Float(a, a + w, step=s), finite, st.floats(0, 100), st.sampled_from([0.1, 0.25, 1 / 3, 7])
    ),
    st.builds(lambda a, w, log: Int(a, a + w, log=log), st.integers(1, 10**6), st.integers(0, 10**6), st.booleans()),
)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(ranges, st.floats(0, 1))
def test_every_decoded_point_is_a_valid_start(parameter, place):
    space = Space({"p": parameter})
    x = space.decode(np.full(len(space.axes), place))
    assert space.read_inside(x, "x0", on_steps=True) == x
    assert space.decode(space.encode(x))["p"] == pytest.approx(x["p"], rel=1e-9, abs=1e-6)


@pytest.mark.parametrize(
    ("x0", "cause"),
    [
        ({"rate": 2, "n": 1}, "'rate' must lie"),
        ({"rate": 0.5}, "lacks 'n'"),
        ({"rat": 0.5, "n": 1}, "Did you mean 'rate'"),
        ({"rate": 0.5, "n": 1.5}, "'n' takes whole"),
    ],
)
def test_a_bad_start_is_refused_by_name(x0, cause):
    with pytest.raises(ValueError, match=cause):
        Study({"rate": (0, 1), "n": Int(1, 3)}, budget=5, x0=x0)


def test_starts_come_first_in_any_of_their_forms():
    assert [list(x) for x in asked([(0, 1)] * 2, x0=np.array([[0.1, 0.2], [0.3, 0.4]]))[:2]] == [[0.1, 0.2], [0.3, 0.4]]
    assert list(asked([(0, 1)] * 2, x0=(0.1, 0.2))[0]) == [0.1, 0.2]
    assert list(asked([(0, 1)], x0=0.25)[0]) == list(asked([(0, 1)], x0=[0.25])[0]) == [0.25]


def test_the_engine_takes_a_thousand_parameters_and_refuses_what_is_past_its_limits():
    result = lipray.minimize(np.sum, [(0, 1)] * 1000, budget=10**6, method="random", callback=lambda t: t.id == 20)
    assert (result.nfev, result.x.shape) == (21, (1000,))
    with pytest.raises(ValueError, match="10,000 parameters"):
        Study([(0, 1)] * 10_001, budget=5)
    with pytest.raises(ValueError, match="10,000,000"):
        Study([(0, 1)], budget=10**8)
