"""`best_possible` and `patience`."""

import pytest

import lipray

LINE = [(0.0, 1.0)]


def scripted(values):
    def objective(x):
        value = values[min(lipray.current_trial().id, len(values) - 1)]
        if value is None:
            raise lipray.Infeasible
        return value

    return objective


def test_reaching_the_best_possible_value_stops_the_run(tmp_path):
    options = {"budget": 50, "method": "random", "store": tmp_path / "s.db"}
    result = lipray.maximize(scripted([0.2, 0.9, 1.0]), LINE, best_possible=1, **options)
    assert (result.stop_reason, result.nfev) == ("target", 3)
    assert "best possible value was reached after 3 trials" in result.message
    assert lipray.maximize(scripted([0.2, 0.9, 1.0]), LINE, **options).nfev == 3


def test_a_value_beyond_the_best_possible_is_pointed_out():
    with pytest.warns(lipray.LiprayWarning, match="A trial gave 87, which beats best_possible=1"):
        result = lipray.maximize(scripted([87]), LINE, best_possible=1, budget=9)
    assert "beats best_possible" in result.message


def test_a_perfect_fit_stops():
    result = lipray.least_squares(lambda x: [x["n"] - 3, 0], {"n": lipray.Int(0, 200)}, budget=100, seed=0)
    assert (result.stop_reason, result.x) == ("target", {"n": 3})


def test_a_target_beyond_the_best_possible_is_refused():
    with pytest.raises(ValueError, match="beyond best_possible"):
        lipray.maximize(pytest.fail, LINE, best_possible=1, target=1.5, budget=9)


@pytest.mark.parametrize(
    ("values", "nfev"),
    [
        ([9, 8, 7, 1], 8),
        ([9, 8, 7, 1, 2, 1 - 1e-9, None, 3], 8),
        ([9, 8, 7, 1, 2, 1 - 1e-3, 3], 10),
        ([None] * 5 + [4], 10),
    ],
)
def test_patience_counts_the_evaluations_that_gain_next_to_nothing(values, nfev):
    result = lipray.minimize(scripted(values), LINE, patience=4, budget=50, method="random")
    assert (result.stop_reason, result.nfev) == ("converged", nfev)
    assert "4 in a row gained next to nothing" in result.message


def test_patience_can_change_when_a_run_goes_on(tmp_path):
    objective = scripted([5, 5, 5, 5, 5, 4, 3, 2, 1])
    options = {"budget": 50, "method": "random", "store": tmp_path / "s.db"}
    assert lipray.minimize(objective, LINE, patience=3, **options).nfev == 4
    assert lipray.minimize(objective, LINE, patience=3, **options).nfev == 4
    assert lipray.minimize(objective, LINE, callback=lambda trial: trial.id == 6, **options).nfev == 7
    assert lipray.minimize(objective, LINE, patience=3, **options).nfev == 12


def test_with_several_goals_patience_waits_for_the_front_to_move():
    objective = scripted([(1, 9), (9, 1), (9, 9), (5, 5), (5, 5)])
    result = lipray.optimize(objective, LINE, goals={"p": "min", "q": "min"}, patience=3, budget=50, method="random")
    assert (result.stop_reason, result.nfev) == ("converged", 7)
    assert "added nothing to the front" in result.message


def test_a_fits_known_sum_below_zero_is_pointed_out():
    study = lipray.Study(LINE, residuals=True, budget=5, prior=[([0.5], -1.0)])
    with pytest.warns(lipray.LiprayWarning, match="beats best_possible=0"):
        assert study.ask() is None
        assert "beats best_possible=0" in study.result().message
