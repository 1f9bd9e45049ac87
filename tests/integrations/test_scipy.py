import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult, minimize

import lipray
from lipray.integrations.scipy import lipray_method

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")


def solve(fun, x0=(0, 0), bounds=((-2, 2), (-2, 2)), options=None, **keywords):
    options = {"maxfev": 40, "seed": 0} | (options or {})
    return minimize(fun, x0, bounds=bounds, method=lipray_method, options=options, **keywords)


def recorded(fun, calls):
    return lambda x, *args: calls.append(x.copy()) or fun(x, *args)


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def test_it_starts_at_x0_and_spends_maxfev():
    calls = []
    with pytest.warns(lipray.LiprayWarning, match="x0 lies outside the bounds"):
        result = solve(recorded(bowl, calls), x0=[-1, 9], args=(0.5,), bounds=Bounds(-2, 2))
    assert isinstance(result, OptimizeResult)
    assert calls[0].tolist() == [-1, 2]
    assert (result.nfev, len(calls), result.success, result.status, result.stop_reason) == (40, 40, True, 0, "budget")
    assert result.x == pytest.approx([0.5, 0.5], abs=0.02)
    assert result.fun == bowl(result.x, 0.5)


def test_a_gradient_is_accepted_and_left_unused():
    result = solve(lambda x: (bowl(x), 2 * (x - 1)), x0=[1, 1], jac=True, options={"maxfev": 3})
    assert result.fun == 0


def test_tol_is_a_stop_on_the_gap():
    options = {"maxfev": 500, "method": "cgp", "lipschitz": 1.0, "noise": 0}
    result = solve(lambda x: np.linalg.norm(x - 1), tol=0.2, options=options)
    assert (result.stop_reason, result.gap.kind) == ("tolerance", "certified")
    assert result.fun <= result.gap.value <= 0.2


def test_a_linear_constraint_is_never_broken_even_by_x0():
    calls = []
    constraint = LinearConstraint([[1, 1], [1, -1]], [-3, -1], [1, np.inf])
    with pytest.warns(lipray.LiprayWarning, match="x0 breaks the linear constraint"):
        result = solve(recorded(bowl, calls), x0=[2, 2], constraints=constraint)
    assert all(x.sum() <= 1 + 1e-12 and x[0] - x[1] >= -1 - 1e-12 for x in calls)
    assert result.fun == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize(
    "constraint",
    [
        {"type": "ineq", "fun": lambda x, radius: radius**2 - x @ x, "args": (1,)},
        [NonlinearConstraint(lambda x: [x @ x, x[0]], [-np.inf, -1.5], [1, np.inf])],
    ],
)
def test_the_answer_obeys_a_nonlinear_constraint(constraint):
    result = solve(np.sum, constraints=constraint)
    assert result.x @ result.x <= 1
    assert result.fun == pytest.approx(-math.sqrt(2), abs=0.03)


def test_a_start_on_the_edge_of_a_linear_constraint_is_evaluated():
    calls = []
    solve(recorded(bowl, calls), x0=[0.1, 0.2], constraints=LinearConstraint([1, 1], ub=0.3), options={"maxfev": 1})
    assert calls[0].tolist() == [0.1, 0.2]


def test_the_objective_is_never_called_where_keep_feasible_forbids_it():
    calls = []
    constraint = NonlinearConstraint(lambda x: [x @ x, x[0]], [0, -0.5], [1, 2], keep_feasible=[True, False])
    result = solve(recorded(np.sum, calls), constraints=constraint, options={"maxfev": 80})
    assert max(x @ x for x in calls) <= 1
    assert min(x[0] for x in calls) < -0.5 <= result.x[0]
    assert result.fun < -1.1  # the optimum is -1.37


def test_both_forms_of_callback_see_the_best_point_and_can_stop():
    values, points = [], []

    def callback(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 7:
            raise StopIteration

    stopped = solve(bowl, callback=callback)
    assert (stopped.nfev, stopped.stop_reason, stopped.fun) == (7, "callback", values[-1])
    assert values == sorted(values, reverse=True)
    finished = solve(bowl, callback=points.append, options={"maxfev": 5})
    assert (len(points), points[-1].tolist()) == (5, finished.x.tolist())


def test_a_store_resumes(tmp_path):
    store = tmp_path / "run.db"
    solve(bowl, options={"maxfev": 4, "store": store})
    solve(bowl, options={"maxfev": 6, "store": store})
    assert len(lipray.load(store).trials) == 6


def test_with_no_good_value_there_is_no_success():
    result = solve(lambda x: 1.0, constraints={"type": "ineq", "fun": lambda x: -1}, options={"maxfev": 3})
    assert (result.success, result.status) == (False, 1)
    assert math.isnan(result.fun)


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"bounds": None}, "bounds"),
        ({"bounds": [(0, 1), (0, None)]}, r"x\[1\]"),
        ({"bounds": [(0, 1)] * 3}, "2 entries"),
        ({"options": {"maxiter": 5}}, "maxfev"),
        ({"options": {"sede": 5}}, "sede"),
        ({"constraints": {"type": "eq", "fun": np.sum}}, "equality"),
        ({"constraints": NonlinearConstraint(np.sum, 1, 1)}, "equality"),
        ({"constraints": [np.sum]}, "ineq"),
    ],
)
def test_bad_input_costs_no_evaluation(keywords, named):
    calls = []
    with pytest.raises((ValueError, TypeError), match=named):
        solve(recorded(bowl, calls), **keywords)
    assert not calls
