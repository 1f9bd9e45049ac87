import pytest

import lipray
from lipray import Choice, Study

SPACE = {"a": (0, 1), "b": (0, 1)}


def with_peak(x):
    return {"value": -x["a"], "peak": x["a"] + 1}


def test_ten_weights_that_sum_to_at_most_one_are_found():
    total = " + ".join(f"x[{k}]" for k in range(10))
    result = lipray.maximize(sum, [(0, 1)] * 10, budget=40, constraints=[f"{total} <= 1"], seed=0)
    assert result.nfev == 40
    assert all(trial.status == "ok" and sum(trial.x) <= 1 for trial in result.trials)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": ["a + b >= 3"]}, "No point"),
        ({"constraints": ["a <= 0.5"], "x0": {"a": 0.9, "b": 0, "c": "u"}}, "x0.*breaks"),
        ({"constraints": ["c <= 1"]}, "not all numbers"),
        ({"constraints": [lambda x: x]}, "must be text"),
    ],
)
def test_what_can_never_hold_is_refused_at_once(options, cause):
    with pytest.raises(ValueError, match=cause):
        Study(SPACE | {"c": Choice(["u", "v"])}, budget=5, **options)


def test_a_misspelt_metric_stops_the_run_at_its_first_result_which_is_kept(tmp_path):
    options = {"budget": 20, "store": tmp_path / "s.db", "method": "random"}
    with pytest.warns(lipray.LiprayWarning, match="'paek'.*Did you mean 'peak'"):
        result = lipray.minimize(with_peak, SPACE, constraints=["paek <= 2"], **options)
    assert (result.nfev, result.stop_reason, result.success) == (1, "failures", False)
    mended = lipray.minimize(with_peak, SPACE, constraints=["peak <= 2"], **options)
    assert [trial.status for trial in mended.trials] == ["ok"] * 20


def test_with_no_feasible_point_the_message_names_the_nearest_miss():
    result = lipray.minimize(with_peak, SPACE, budget=30, constraints=["peak <= 0.5"], method="random")
    nearest = min(result.trials, key=lambda trial: trial.metrics["peak"])
    assert (result.success, result.x, result.fun, result.nfev) == (False, None, None, 30)
    assert f"nearest miss is trial {nearest.id} " in result.message


def test_constraints_stay_in_the_store_until_they_are_changed(tmp_path):
    options = {"store": tmp_path / "s.db", "method": "random"}
    lipray.minimize(with_peak, SPACE, budget=10, constraints=["peak <= 1.5"], **options)
    assert lipray.minimize(with_peak, SPACE, budget=20, **options).x["a"] <= 0.5
    assert lipray.minimize(with_peak, SPACE, constraints=[], **options).x["a"] > 0.5


def test_a_metric_that_is_no_number_is_infeasible():
    study = Study(SPACE, budget=3, constraints=["peak <= 1"])
    assert study.tell(study.ask(), {"value": 1, "peak": float("nan")}).status == "infeasible"
    with pytest.raises(ValueError, match="'peak'"):
        study.tell(study.ask(), 1.0)
