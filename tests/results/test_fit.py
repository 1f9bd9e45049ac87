"""`result.fit`: standard errors and correlations, and the parameters that get none."""

import json
import math

import numpy as np
import pytest
from scipy.optimize import curve_fit

import lipray
from fitting import COVARIANCE, ERRORS, LEAST, MEASURED, SPACE, TIMES, TRUTH, fitted, misfit, wave
from lipray import Choice, Float, Int
from lipray.models.jacobian import Jacobian
from lipray.results.fit_errors import spread_of
from lipray.results.fit_wording import fit_lines, fit_remarks

pytestmark = pytest.mark.filterwarnings("error:The method .* raised", "error::RuntimeWarning")


def text_of(result):
    return " ".join(" ".join(fit_lines(result.fit)).split())


def test_errors_and_correlations_are_those_of_curve_fit(tmp_path):
    result = fitted(store=tmp_path / "fit.db")
    deviations = np.array(list(ERRORS.values()))
    for fit in (result.fit, lipray.load(tmp_path / "fit.db").fit):
        assert fit.errors == pytest.approx(ERRORS, rel=1e-3)
        assert fit.correlations == pytest.approx(COVARIANCE / np.outer(deviations, deviations), abs=1e-3)
        assert fit.residuals == pytest.approx(misfit(result.x))
        assert (fit.undetermined, fit.at_bound, fit.unmeasured) == ((), (), ())
        assert fit.degrees_of_freedom == 36 and fit.at_minimum
    assert "height 2.494 ± 0.011 decay 1.2734 ± 0.0095" in text_of(result)


def test_a_box_has_an_array_of_errors():
    result = fitted(lambda x: misfit(dict(zip(SPACE, x, strict=True))), [(0, 9), (0.1, 4), (2, 4), (0, 1)])
    assert isinstance(result.fit.errors, np.ndarray)
    assert result.fit.errors == pytest.approx(list(ERRORS.values()), rel=1e-3)


def test_there_is_no_fit_without_residuals():
    assert lipray.minimize(lambda x: x[0], [(0, 1)], budget=3).fit is None


@pytest.mark.parametrize("budget", [25, 45, 70])
def test_a_spent_budget_leaves_the_points_for_the_errors(budget):
    start = {"height": 9, "decay": 0.1, "pitch": 2.5, "level": -1}
    assert fitted(budget=budget, starts=None, x0=start).fit.errors == pytest.approx(ERRORS, rel=0.05)


def test_another_method_gives_errors_from_its_own_trials():
    narrow = {name: (value - 0.1, value + 0.1) for name, value in TRUTH.items()}
    result = fitted(space=narrow, method="random", budget=60, starts=None)
    scatter = math.sqrt(result.fun / fitted().fun)
    assert result.fit.errors == pytest.approx({name: scatter * error for name, error in ERRORS.items()}, rel=0.1)
    assert not result.fit.at_minimum and "only a guide" in text_of(result)


@pytest.mark.parametrize("budget", [1, 3, 6])
def test_too_few_trials_give_no_false_error(budget):
    result = fitted(method="random", budget=budget, starts=None)
    assert all(math.isnan(result.fit.errors[name]) for name in result.fit.unmeasured)
    assert len(result.fit.unmeasured) >= 2 and not result.fit.undetermined
    assert "Too few trials" in text_of(result)


def test_a_noisy_simulator():
    rng = np.random.default_rng(0)
    result = fitted(lambda x: misfit(x) + rng.normal(0, 0.003, len(TIMES)))
    assert result.fit.errors == pytest.approx(ERRORS, rel=0.2)


@pytest.mark.parametrize("exact", [False, True])
def test_a_product_and_an_idle_parameter_are_not_determined(exact):
    def objective(x):
        return misfit(x | {"height": x["height"] * x["gain"]}) - (misfit(TRUTH) if exact else 0)

    result = fitted(objective, SPACE | {"gain": (0.5, 2), "idle": (0, 1)})
    fit = result.fit
    assert fit.undetermined == ("height", "gain", "idle")
    assert [fit.errors[name] for name in fit.undetermined] == [math.inf] * 3
    assert fit.errors["pitch"] == pytest.approx(0 if exact else ERRORS["pitch"], rel=1e-3, abs=1e-8)
    assert np.isnan(fit.correlations[0]).all() and fit.correlations[1, 1] == 1
    assert "The data do not determine height, gain, idle" in text_of(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["fit"]["errors"]["idle"] is None


def test_a_parameter_on_a_bound_is_held_there():
    result = fitted(space=SPACE | {"height": (0, 2)})
    assert result.fit.at_bound == ("height",) and math.isnan(result.fit.errors["height"])
    fixed = fitted(space=SPACE | {"height": (2, 2)}).fit
    assert result.fit.errors == pytest.approx(fixed.errors, rel=1e-3, nan_ok=True)
    assert "height 2 on a bound" in text_of(result)


def test_a_binding_constraint_is_mentioned():
    assert not fitted(constraints=["height + pitch <= 5.3"]).fit.at_minimum


def test_only_steps_that_are_finer_than_the_error_have_one():
    space = SPACE | {"height": Float(0, 10, step=0.001), "pitch": Int(1, 5), "kind": Choice(["a", "b"])}
    errors = fitted(space=space).fit.errors
    assert errors["height"] == pytest.approx(ERRORS["height"], rel=0.1)
    assert math.isnan(errors["pitch"]) and math.isnan(errors["kind"])


def test_an_inactive_parameter_has_no_error():
    space = {"drifts": Choice([True, False]), "drift": Float(1, 2, when="drifts == True"), **SPACE}
    result = fitted(lambda x: misfit(x) + x.get("drift", 0) * TIMES, space)
    assert result.fit.errors.keys() == result.x.keys() and "drift" not in result.x
    assert result.fit.errors["level"] == pytest.approx(ERRORS["level"], rel=1e-3)
    assert result.fit.correlations.shape == (6, 6)


def test_as_many_parameters_as_residuals_leave_no_errors():
    result = fitted(lambda x: [x[0] + x[1] - 1, x[0] - 2 * x[1]], [(-2, 2), (-2, 3)])
    assert list(result.fit.errors) == [math.inf, math.inf] and "no more residuals" in text_of(result)


def test_intervals_hold_the_truth_about_as_often_as_they_say():
    scores = []
    for seed in range(10):
        measured = wave(TIMES, **TRUTH) + np.random.default_rng(seed).normal(0, 0.05, len(TIMES))
        result = fitted(lambda x, measured=measured: wave(TIMES, **x) - measured)
        scores += [(result.x[name] - TRUTH[name]) / result.fit.errors[name] for name in SPACE]
    assert 0.7 < np.std(scores) < 1.4


def test_a_steep_parameter_does_not_make_a_shallow_one_undetermined():
    jacobian = Jacobian(slopes=np.diag([1e5, 1.0]), error_factor=np.diag([1.0, 0.1]), residuals=np.zeros(2))
    spread = spread_of(jacobian, np.ones(2, bool), scatter=0.2)
    assert not spread.undetermined.any() and spread.covariance[1, 1] == pytest.approx(1, rel=0.02)


def fit_with_sigma(sigma, rows=slice(None)):
    return fitted(lambda x: misfit(x)[rows], sigma=sigma, x0=TRUTH).fit


@pytest.mark.parametrize(("sigma", "remark"), [(0.2, "sigma may be too large"), (0.02, ""), (0.002, "is too small")])
def test_errors_are_never_below_what_a_known_sigma_implies(sigma, remark):
    fit = fit_with_sigma(sigma)
    factor = max(sigma / math.sqrt(LEAST / 36), 1)
    assert fit.errors == pytest.approx({name: factor * error for name, error in ERRORS.items()}, rel=1e-3)
    said = " ".join(fit_remarks(fit))
    assert remark in said and ("where about 36 is expected" in said) == bool(remark)


def test_a_known_sigma_gives_errors_with_no_residual_to_spare():
    rows = slice(0, 28, 7)
    fit = fit_with_sigma(0.02, rows)
    _, covariance = curve_fit(wave, TIMES[rows], MEASURED[rows], list(TRUTH.values()), 0.02, absolute_sigma=True)
    assert list(fit.errors.values()) == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-3)
    assert fit.degrees_of_freedom == 0 and "no more residuals" not in " ".join(fit_remarks(fit))
