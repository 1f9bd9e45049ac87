"""Spaces and metrics as users write them either work, or are refused with advice that works."""

import numpy as np
import pytest

import lipray
from lipray import Choice, Float, Int, Study
from lipray.space import room
from lipray.space.space import Space


@pytest.mark.parametrize("sizes", [[32, 64], [64, 32], list(np.array([32, 64]))])
def test_a_list_of_two_integers_is_refused_with_the_three_things_that_it_may_mean(sizes):
    with pytest.raises(ValueError, match=r"'batch'.*Choice\(\[\d\d, \d\d\]\).*Int\(.*Float\("):
        lipray.minimize(pytest.fail, {"batch": sizes}, budget=3)


def test_other_pairs_are_ranges():
    named = Space({"a": (32, 64), "b": [32.0, 64], "c": np.array([32, 64])})
    assert {*named.parameters.values(), *Space([[32, 64]]).parameters.values()} == {Float(32, 64)}


@pytest.mark.parametrize("fixed", [Float(0.1, 0.1), Float(0.1, 0.1, log=True), (0.1, 0.1)])
def test_a_fixed_float_may_be_named_wherever_a_parameter_may(fixed):
    space = {"drop": fixed, "n": Int(1, 3), "decay": Int(0, 1, when="drop > 0 and n == 2")}
    result = lipray.minimize(lambda x: x["n"], space, budget=9, constraints=["n + drop <= 3"], method="random")
    assert sorted(tuple(trial.x.values()) for trial in result.trials) == [(0.1, 1), (0.1, 2, 0), (0.1, 2, 1)]
    with pytest.raises(ValueError, match="can never hold"):
        Space({"drop": fixed, "decay": Float(0, 1, when="drop > 0.1")})


def test_the_advice_on_a_default_of_zero_on_a_log_scale_works(tmp_path):
    def study(name, **added):
        return Study({"a": (0, 1), **added}, budget=3, method="random", store=tmp_path / name)

    with pytest.raises(ValueError, match=r"log scale, which never reaches 0.0. Use 1e-06 .* or drop log"):
        study("refused.db", decay=Float(1e-6, 1, log=True, default=0))
    for name, decay in {"a.db": Float(1e-6, 1, log=True, default=1e-6), "b.db": Float(0, 1, default=0)}.items():
        with study(name) as before:
            before.tell(before.ask(), 1.0)
        with study(name, decay=decay) as after:
            assert after.result().x["decay"] == decay.low


def test_a_constraint_on_an_array_holds_for_each_entry():
    def bars(x):
        return {"value": x.sum(), "stress": 10 / x}

    result = lipray.minimize(bars, [(1, 10)] * 2, budget=20, seed=0, constraints=["stress <= 5"], x0=[1.5, 9])
    assert [trial.status == "ok" for trial in result.trials] == [min(trial.x) >= 2 for trial in result.trials]
    assert "by 1.667" in result.trials[0].error
    assert 4 <= result.fun < 6


@pytest.mark.parametrize(
    ("constraint", "metrics", "status"),
    [
        ("a >= 1", {"a": [[1, 2], [3, 4]]}, "ok"),
        ("a >= 1", {"a": [[1, 2], [0, 4]]}, "infeasible"),
        ("a <= b", {"a": [1, 5], "b": [2, 6]}, "ok"),
        ("a <= b", {"a": [1, 5], "b": [6, 2]}, "infeasible"),
        ("a <= b * x[0]", {"a": [1, 5], "b": 10}, "ok"),
        ("a <= 0 or a >= 5", {"a": [-1, 6]}, "ok"),
        ("a == 'fine'", {"a": ["fine", "cracked"]}, "infeasible"),
        ("a <= 5", {"a": [1, np.nan]}, "infeasible"),
        ("a <= 5", {"a": []}, "infeasible"),
    ],
)
def test_arrays_are_compared_entry_by_entry(constraint, metrics, status):
    study = Study([(0, 1)], budget=1, x0=[0.5], constraints=[constraint], method="random")
    assert study.tell(study.ask(), {"value": 0, **metrics}).status == status


@pytest.mark.parametrize(("a", "cause"), [({"left": 1}, "is a dict"), ([1, 2, 3], r"lengths \[2, 3\]")])
def test_a_metric_that_cannot_obey_stops_the_run_at_once(a, cause):
    with pytest.warns(lipray.LiprayWarning, match=cause):
        result = lipray.minimize(lambda x: {"value": 0, "a": a, "b": [4, 5]}, [(0, 1)], budget=9, constraints="a <= b")
    assert result.nfev == 1


def test_a_mixture_past_the_methods_limit_is_refused_before_any_search_for_room(monkeypatch):
    monkeypatch.setattr(room, "by_drawing", pytest.fail)
    space = {f"p{k}": (0, 1) for k in range(1100)}
    with pytest.raises(ValueError, match="at most 1,000 parameters"):
        Study(space, budget=50, constraints=[" + ".join(space) + " == 1"])


def test_a_long_chain_of_conditions_is_checked_to_its_end():
    space = {f"p{k}": Float(0, 1, when=f"p{k - 1} > 0.5" if k else None) for k in range(900)}
    point = np.where(np.arange(900) == 700, 0.25, 0.75)
    assert list(Space(space).decode(point)) == list(space)[:701]
    with pytest.raises(ValueError, match=r"'p40'.*can never hold"):
        Space(space | {"p40": Choice([0, 1], when="p39 > 0.5 and p2 < 0.5")})
