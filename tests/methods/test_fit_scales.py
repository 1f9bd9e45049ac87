"""Fits whose parameters are tiny beside their ranges, and what "converged" means."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

from fitting import ERRORS, LEAST, SPACE, TIMES, TRUTH, fitted, misfit

pytestmark = pytest.mark.filterwarnings("error:The method .* raised", "error::RuntimeWarning")

VOLTS = np.linspace(0.35, 0.65, 16)


def diode(volts, saturation, ideality):
    return saturation * np.exp(volts / (0.026 * ideality))


CURRENTS = diode(VOLTS, 5e-12, 1.3) * np.random.default_rng(1).normal(1, 0.02, len(VOLTS))


def diode_misfit(x):
    return diode(VOLTS, **x) / CURRENTS - 1


def assert_it_is_the_usual_fit(result):
    assert result.stop_reason == "converged" and result.fit.at_minimum
    assert result.fit.errors == pytest.approx(ERRORS, rel=0.02)


@pytest.mark.parametrize("top", [1e2, 1e4, 1e9])
def test_a_generous_bound_does_not_stop_a_good_start(top):
    start = {"height": 2, "decay": 1, "pitch": 2.7, "level": 0.3}
    result = fitted(space=SPACE | {"decay": (0, top), "pitch": (-top, top)}, x0=start)
    assert_it_is_the_usual_fit(result)
    assert result.nfev < 50


@pytest.mark.parametrize("top", [1e3, 1e7])
def test_a_start_on_the_plateau_of_a_generous_range_is_left(top):
    assert_it_is_the_usual_fit(fitted(space=SPACE | {"decay": (0, top)}))


@pytest.mark.parametrize("level", [0, 1e-3, 1e-8, 1e-14])
def test_a_start_that_is_near_zero_by_chance_is_left(level):
    assert_it_is_the_usual_fit(fitted(x0=TRUTH | {"level": level}))


@pytest.mark.parametrize("offset", [0.4953, 0.5])
def test_an_answer_that_is_near_zero_by_chance_keeps_its_error(offset):
    result = fitted(lambda x: misfit(x) + offset)
    assert_it_is_the_usual_fit(result)
    assert result.nfev < 45


@pytest.mark.parametrize("start", [{"saturation": 1e-11, "ideality": 1.25}, {"saturation": 0, "ideality": 1.5}, []])
def test_a_tiny_value_is_not_on_its_bound(start):
    result = fitted(diode_misfit, {"saturation": (0, 1e-4), "ideality": (1, 2)}, x0=start, budget=400)
    best, covariance = curve_fit(lambda v, pico, n: diode(v, pico * 1e-12, n), VOLTS, CURRENTS, [5, 1.3], CURRENTS)
    assert result.stop_reason == "converged" and not result.fit.at_bound
    assert list(result.x.values()) == pytest.approx(best * [1e-12, 1], rel=1e-3, abs=0)
    assert list(result.fit.errors.values()) == pytest.approx(covariance.diagonal() ** 0.5 * [1e-12, 1], rel=0.02, abs=0)


def test_a_tiny_value_that_is_on_its_bound_is_held_there():
    space = {"saturation": (1e-11, 1e-4), "ideality": (1, 2)}
    result = fitted(diode_misfit, space, x0={"saturation": 3e-11, "ideality": 1.5})
    assert result.stop_reason == "converged" and result.fit.at_bound == ("saturation",)


def test_a_generous_bound_under_noise():
    rng = np.random.default_rng(0)
    start = {"height": 2, "decay": 1, "pitch": 2.7, "level": 0.3}
    result = fitted(lambda x: misfit(x) + rng.normal(0, 0.003, len(TIMES)), SPACE | {"decay": (0, 1e6)}, x0=start)
    assert result.stop_reason == "converged" and result.fit.errors == pytest.approx(ERRORS, rel=0.2)


def test_a_narrow_peak_far_from_zero_is_not_called_converged_on_a_plateau():
    waves = np.linspace(400, 500, 35)
    measured = 1.5 * np.exp(-(((waves - 451.5) / 6) ** 2)) + np.random.default_rng(0).normal(0, 0.01, len(waves))
    space = [(0, 8), (1e-3, 5e4), (0, 6e7)]
    result = fitted(lambda x: x[0] * np.exp(-(((waves - x[2]) / x[1]) ** 2)) - measured, space, 120, x0=[1.4, 7, 450])
    assert result.fit.at_minimum or result.stop_reason == "budget"


def test_an_exact_fit_at_zero_converges():
    result = fitted(lambda x: [x[0] + x[1] ** 2, np.sin(x[1]), x[0] - x[1]], [(-1, 2), (-1, 3)])
    assert result.stop_reason == "converged" and result.fun < 1e-20 and result.nfev < 60


@pytest.mark.parametrize("rules", [[], ["height <= 9", "effort <= 9"]])
def test_a_descent_that_ends_too_soon_begins_again(monkeypatch, rules):
    monkeypatch.setattr("lipray.methods.local.gauss_newton.convergence.Convergence.is_reached", lambda *_, **__: True)
    result = fitted(lambda x: {"residuals": misfit(x), "effort": x["pitch"]}, budget=80, constraints=rules)
    assert result.fit.at_minimum and result.fun < 1.03 * LEAST


def test_a_descent_that_cannot_step_is_not_called_converged(monkeypatch):
    monkeypatch.setattr("lipray.methods.local.gauss_newton.convergence.Convergence.is_reached", lambda *_, **__: True)
    monkeypatch.setattr("lipray.methods.local.gauss_newton.descent._OPENING_LENGTH", 1e-6)
    result = fitted(budget=40)
    assert not result.fit.at_minimum and result.stop_reason == "budget"
