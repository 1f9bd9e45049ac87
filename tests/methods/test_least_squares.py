"""The search that "auto" uses for a fit."""

import tracemalloc
from collections import deque

import numpy as np
import pytest
from scipy.optimize import minimize

import lipray
from fitting import BEST, ERRORS, LEAST, MEASURED, SPACE, TIMES, TRUTH, fitted, misfit, sum_at, wave
from lipray import Choice, Float, Int
from lipray.methods.local.gauss_newton.step import Planes, quadratic_minimum

# A search that raises is replaced with a warning, which would hide the fault.
pytestmark = pytest.mark.filterwarnings("error:The method .* raised", "error::RuntimeWarning")


def least_with(room):
    """SciPy's lowest sum of squares where `room(x)` is at least 0."""

    def named(values):
        return dict(zip(SPACE, values, strict=True))

    rule = {"type": "ineq", "fun": lambda values: room(named(values))}
    return minimize(lambda values: sum_at(named(values)), [2, 1.3, 3, 0.5], constraints=rule, tol=1e-13).fun


def rounds_to_fit(objective, space, target, workers, *, in_batches):
    with lipray.Study(space, budget=400, residuals=True, seed=0) as study:
        running = deque()
        now = 0
        while True:
            if not (in_batches and running):
                running.extend((now + 1, study.ask()) for _ in range(workers - len(running)))
            now, trial = running.popleft()
            residuals = objective(trial.x)
            if residuals @ residuals <= target:
                return now
            study.tell(trial, residuals)


@pytest.mark.parametrize("unit", [1, 1e-20, 1e15])
def test_it_converges_and_stops_in_few_runs(unit):
    result = fitted(lambda x: unit * misfit(x))
    assert result.stop_reason == "converged" and result.nfev <= 40
    assert result.fun / unit**2 == pytest.approx(LEAST, rel=1e-7)


def test_it_beats_the_search_on_the_sum():
    on_the_sum = lipray.minimize(sum_at, SPACE, budget=25, seed=0)
    assert fitted(budget=25, starts=None).fun - LEAST < 1e-3 * (on_the_sum.fun - LEAST)


def test_it_follows_a_curved_valley_to_zero():
    result = fitted(lambda x: [100 * (x[1] - x[0] ** 2), 1 - x[0]], [(-3, 4), (-2, 5)], x0=[-1.2, 1])
    assert result.fun < 1e-18 and result.nfev < 150


def test_large_residuals_converge_too():
    times = np.arange(1, 11)
    result = fitted(lambda x: 2 + 2 * times - np.exp(times * x[0]) - np.exp(times * x[1]), [(0, 0.6), (0, 0.7)])
    assert result.fun == pytest.approx(124.362182, rel=1e-6) and result.nfev < 70  # Jennrich and Sampson


def test_restarts_leave_a_local_minimum():
    def objective(x):
        return np.sin(x[0] * TIMES + x[1]) - np.sin(11 * TIMES + 1)

    options = {"space": [(1, 15), (0, 3)], "x0": [3, 1], "budget": 400}
    assert fitted(objective, **options).fun > 10
    assert fitted(objective, starts=None, target=1e-12, **options).stop_reason == "target"


def test_more_starts_take_more_runs():
    one, three = fitted(), fitted(starts=3)
    assert three.stop_reason == "converged" and three.nfev > one.nfev + 2 * len(SPACE)


@pytest.mark.parametrize("in_batches", [False, True])
def test_workers_save_rounds(in_batches):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 7)) / 3
    measured = np.exp(matrix @ rng.uniform(-1, 1, 7))
    problem = (lambda x: np.exp(matrix @ x) - measured, [(-2, 2)] * 7, 1e-8)
    assert rounds_to_fit(*problem, 8, in_batches=in_batches) <= rounds_to_fit(*problem, 1, in_batches=True) / 2.5


def test_it_never_waits_or_repeats_with_many_trials_out():
    with lipray.Study(SPACE, budget=300, residuals=True, seed=0) as study:
        trials = []
        for _ in range(3):
            batch = [study.ask() for _ in range(60)]
            for trial in reversed(batch):
                study.tell(trial, misfit(trial.x))
            trials += batch
    assert len({tuple(trial.x.values()) for trial in trials}) == len(trials)


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_averaged_out(seed):
    rng = np.random.default_rng(seed)
    result = fitted(lambda x: misfit(x) + rng.normal(0, 0.02, len(TIMES)), budget=120, starts=None, seed=seed)
    # The noise moves one sum of squares by a third of the least.
    assert sum_at(result.x) < 1.1 * LEAST


@pytest.mark.parametrize("decimals", [2, 3, 5])
def test_rounded_outputs(decimals):
    result = fitted(lambda x: wave(TIMES, **x).round(decimals) - MEASURED)
    assert result.stop_reason == "converged" and sum_at(result.x) < 1.1 * LEAST
    assert result.fun == min(trial.value for trial in result.trials)
    assert result.fit.errors == pytest.approx(ERRORS, rel=0.15)


@pytest.mark.parametrize("noise", [1e-9, 1e-7, 1e-5])
def test_a_solvers_tolerance_costs_few_runs(noise):
    rng = np.random.default_rng(0)
    result = fitted(lambda x: misfit(x) + rng.normal(0, noise, len(TIMES)))
    assert result.nfev <= 45 and result.fit.errors == pytest.approx(ERRORS, rel=0.03)


def test_a_later_descent_does_not_displace_an_exact_fit():
    """Noise in proportion to the residuals vanishes at the answer, so only later descents see it."""
    rng = np.random.default_rng(0)
    with lipray.Study(SPACE, budget=150, residuals=True, seed=0, x0=BEST) as study:
        while trial := study.ask():
            study.tell(trial, (misfit(trial.x) - misfit(TRUTH)) * rng.normal(1, 0.01, len(TIMES)))
            if trial.id > 30 and trial.id % 5 == 0:
                assert study.result().fun < 1e-8


def test_random_failures():
    rng = np.random.default_rng(0)
    result = fitted(lambda x: misfit(x) * (np.nan if rng.random() < 0.2 else 1))
    assert result.fun == pytest.approx(LEAST, rel=1e-6) and result.nfev < 80


def test_a_failing_start_and_a_failing_region():
    def objective(x):
        if x["height"] + x["pitch"] > 5.3:
            raise lipray.Infeasible
        return misfit(x)

    result = fitted(objective, budget=250, starts=None)
    assert result.fun < 1.2 * least_with(lambda x: 5.3 - x["height"] - x["pitch"])


def test_residuals_that_blow_up():
    result = fitted(lambda x: np.exp(x[0] * 20 * TIMES) * x[1] - 2 * np.exp(-TIMES), [(-1, 4), (0, 9)], x0=[-0.1, 5])
    assert result.fun < 1e-15


@pytest.mark.parametrize("rule", ["height**2 + decay**2 <= 6", "effort <= 6"])
def test_constraints_on_parameters_and_metrics(rule):
    def effort(x):
        return x["height"] ** 2 + x["decay"] ** 2

    result = fitted(lambda x: {"residuals": misfit(x), "effort": effort(x)}, constraints=[rule])
    assert effort(result.x) <= 6 and result.nfev < 80
    assert result.fun == pytest.approx(least_with(lambda x: 6 - effort(x)), rel=1e-4)


def test_an_integer_and_a_choice():
    drifts = {"line": TIMES / 9, "curve": TIMES**2 / 9, "ripple": np.sin(5 * TIMES) / 5, "none": 0}
    result = fitted(
        lambda x: misfit(x) + drifts[x["drift"]], SPACE | {"pitch": Int(1, 6), "drift": Choice(drifts.keys())}
    )
    assert (result.x["pitch"], result.x["drift"], result.stop_reason) == (3, "none", "converged")
    assert result.fun < 1.2 * LEAST


def test_only_integers():
    space = {"height": Int(0, 100), "decay": Int(1, 100, log=True), "pitch": Int(10, 50), "level": Int(-20, 20)}
    result = fitted(lambda x: misfit({name: tenths / 10 for name, tenths in x.items()}), space)
    assert result.x == {name: round(10 * value) for name, value in TRUTH.items()}


def test_only_choices():
    space = {name: Choice([1, 2, 3, 4, 5]) for name in "abc"}
    result = fitted(lambda x: [x["a"] - 1, x["b"] - 5, x["c"] - 2, 1], space, budget=60)
    assert result.x == {"a": 1, "b": 5, "c": 2}


def test_conditions_choose_between_models():
    space = {
        "terms": Int(1, 3),
        "first": (0, 5),
        "second": Float(0, 5, when="terms >= 2"),
        "third": Float(1, 5, when="terms >= 3"),
    }

    def objective(x):
        return (x["first"] - 2) * TIMES + (x.get("second", 0) - 3) * np.sin(TIMES) + x.get("third", 0)

    for terms in (1, 3):
        start = {"terms": terms, "first": 1} | ({"second": 1, "third": 2} if terms == 3 else {})
        assert fitted(objective, space, x0=start).x == pytest.approx({"terms": 2, "first": 2, "second": 3})


def test_idle_parameters_cost_little():
    result = fitted(space=SPACE | {"idle": (0, 1), "count": Int(1, 5), "kind": Choice(["a", "b", "c"])})
    assert result.fun == pytest.approx(LEAST, rel=1e-6) and result.nfev < 70


def test_constant_residuals_spend_the_budget_on_new_points():
    result = fitted(lambda x: np.ones(5), budget=60, starts=None)
    assert len({tuple(trial.x.values()) for trial in result.trials}) == 60


def test_it_starts_from_the_best_point_that_it_is_given():
    far = {"height": 9, "decay": 0.02, "pitch": 1.1, "level": -1.5}
    for options in ({"x0": [far, TRUTH]}, {"prior": [(far, sum_at(far)), (TRUTH, sum_at(TRUTH))]}):
        assert fitted(budget=14, starts=None, **options).fun < 1.001 * LEAST


def test_known_residuals_save_the_first_probes():
    earlier = fitted(budget=8, starts=None)
    known = [(trial.x, trial.residuals) for trial in earlier.trials]
    assert fitted(budget=3, starts=None, prior=known).fun < earlier.fun / 2


def test_cancelled_trials_are_no_failures():
    with lipray.Study(SPACE, budget=100, residuals=True, starts=1, seed=0) as study:
        while trial := study.ask():
            if trial.id % 4 == 0:
                study.cancel(trial)
            else:
                study.tell(trial, misfit(trial.x))
        assert study.result().x == pytest.approx(BEST, rel=1e-4)


def test_a_resumed_fit_asks_the_same_points(tmp_path):
    def objective(x):
        return misfit(x) + np.random.default_rng(lipray.current_trial().seed).normal(0, 0.01, len(TIMES))

    whole = fitted(objective, budget=60, starts=None)
    options = {"budget": 60, "starts": None, "store": tmp_path / "fit.db"}
    fitted(objective, callback=lambda trial: trial.id == 33, **options)
    resumed = fitted(objective, **options)
    assert [trial.x for trial in resumed.trials] == [trial.x for trial in whole.trials]
    assert resumed.x == whole.x


def test_a_hundred_thousand_residuals():
    times = np.linspace(0, 4, 100_000)
    measured = wave(times, **TRUTH) + np.random.default_rng(0).normal(0, 0.02, len(times))
    tracemalloc.start()
    result = fitted(lambda x: wave(times, **x) - measured)
    errors = result.fit.errors
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(abs(result.x[name] - TRUTH[name]) < 4 * errors[name] < 0.002 for name in SPACE)
    assert peak < 10 * result.nfev * measured.nbytes


@pytest.mark.parametrize("seed", range(20))
def test_the_step_is_the_lowest_behind_its_planes(seed):
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(4, 6)) * [[1], [0.3], [0.1], [3]]
    curvature = slopes @ slopes.T
    slope = 3 * rng.normal(size=4)
    planes = Planes(rng.normal(size=(5, 4)), rng.uniform(0, 0.5, 5)).within_reach()

    def value(z):
        return slope @ z + z @ curvature @ z / 2

    rule = {"type": "ineq", "fun": lambda z: np.r_[planes.ends - planes.rows @ z, 1 - z @ z]}
    found = quadratic_minimum(slope, curvature, planes, [])
    assert (rule["fun"](found) > -1e-8).all()
    assert value(found) == pytest.approx(minimize(value, np.zeros(4), constraints=rule).fun, rel=0.02)


def test_a_step_into_another_branch_is_followed():
    space = {"load": (0, 4), "slip": Float(0, 3, when="load > 2")}
    result = fitted(lambda x: [x["load"] - 3, x.get("slip", 0) - 2.5, 1], space, x0={"load": 1}, budget=25, starts=None)
    assert result.x == pytest.approx({"load": 3, "slip": 2.5})


def test_many_workers_do_not_make_it_stop_early():
    with lipray.Study([(-3, 4), (-2, 5)], budget=2000, residuals=True, starts=1, x0=[-1.2, 1], seed=0) as study:
        running = deque(study.ask() for _ in range(8))
        while running:
            trial = running.popleft()
            study.tell(trial, [30 * (trial.x[1] - trial.x[0] ** 2), 1 - trial.x[0], 0.1])
            if following := study.ask():
                running.append(following)
        assert study.result().stop_reason == "converged" and study.result().x == pytest.approx([1, 1], abs=1e-3)
