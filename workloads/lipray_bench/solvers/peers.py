"""Other optimisers, through their own packages.

Those that take a start begin at the problem's, or else at the centre. When they converge, they restart at
random in the middle 80% of the box.
Those with a step size work on the box scaled to [−5, 5]ᵈ, where their settings are the ones recommended for BBOB.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from unittest import mock

import numpy as np
from scipy import optimize

from lipray_bench.problems.problem import Array
from lipray_bench.task import Task

HALF_WIDTH = 5.0
INNER = 4.0
FIRST_STEP = 2.0
# The defaults of bayesian-optimization's own loop.
GP_UCB_RANDOM_POINTS = 5
GP_UCB_KAPPA = 2.576


def from_standard(task: Task) -> Callable[[Array], Array]:
    """The map from [−5, 5]ᵈ to the task's box."""
    centre = task.bounds.mean(axis=1)
    scale = np.ptp(task.bounds, axis=1) / (2 * HALF_WIDTH)
    return lambda u: centre + scale * u


def starts(task: Task) -> Iterator[Array]:
    """Points of [−5, 5]ᵈ."""
    if task.start is None or isinstance(task.space, Mapping):
        yield np.zeros(task.dimension)
    else:
        yield 2 * HALF_WIDTH * (task.start - task.bounds.mean(axis=1)) / np.ptp(task.bounds, axis=1)
    while not task.over:
        yield task.rng.uniform(-INNER, INNER, task.dimension)


def new_seed(task: Task) -> int:
    return int(task.rng.integers(1, 2**31))


def direct(task: Task) -> None:
    """SciPy's DIRECT, with no stop but the budget."""
    limits = {"maxfun": task.budget, "maxiter": task.budget, "vol_tol": 0, "len_tol": 0}
    optimize.direct(task, optimize.Bounds(*task.bounds.T), **limits)


def dual_annealing(task: Task) -> None:
    """SciPy's dual annealing."""
    optimize.dual_annealing(task, task.bounds, maxiter=task.budget, x0=task.bounds.mean(axis=1), rng=task.rng)


def slsqp(task: Task, inside: float = 0.0, weight: float = 1.0) -> None:
    """SciPy's SLSQP with finite differences, restarted. Its first steps grow with the `weight` of the value."""
    _restarted(task, "SLSQP", {"ftol": 1e-11, "maxiter": task.budget}, inside, weight)


def cobyqa(task: Task, inside: float = 0.0) -> None:
    """SciPy's COBYQA, restarted."""
    options = {"initial_tr_radius": FIRST_STEP, "final_tr_radius": 1e-8, "maxfev": task.budget + 1}
    _restarted(task, "COBYQA", options, inside)


def _restarted(task: Task, method: str, options: dict[str, Any], inside: float, weight: float = 1.0) -> None:
    """These close in on a limit from outside, so they may aim at a margin of -`inside`."""
    to_box = from_standard(task)
    box = [(-HALF_WIDTH, HALF_WIDTH)] * task.dimension

    # SciPy asks for the value and the constraints separately; one evaluation pays for both.
    @functools.lru_cache(maxsize=2 * task.dimension + 2 if task.constraints else 0)
    def outputs(u: tuple[float, ...]) -> tuple[float, Array]:
        return task.evaluate(task.decode(to_box(np.array(u))))

    limits = (
        [optimize.NonlinearConstraint(lambda u: outputs(tuple(u))[1], -np.inf, -inside)] if task.constraints else []
    )
    for start in starts(task):
        optimize.minimize(
            lambda u: weight * outputs(tuple(u))[0],
            start,
            method=method,
            bounds=box,
            constraints=limits,
            options=options,
        )


def cma_es(task: Task) -> None:
    """CMA-ES, restarted with a doubled population."""
    import cma

    _evolve(task, cma.fmin2)


def lq_cma_es(task: Task) -> None:
    """CMA-ES with a quadratic surrogate, restarted with a doubled population."""
    import cma

    _evolve(task, cma.fmin_lq_surr2)


def _evolve(task: Task, fmin: Callable[..., Any]) -> None:
    to_box = from_standard(task)
    points = starts(task)
    silent = {"verbose": -9, "verb_log": 0, "verb_disp": 0, "signals_filename": ""}
    options = {"bounds": [-HALF_WIDTH, HALF_WIDTH], "seed": new_seed(task), **silent}
    fmin(lambda u: task(to_box(u)), lambda: next(points, np.zeros(task.dimension)), FIRST_STEP, options, restarts=20)


def ngopt(task: Task) -> None:
    """Nevergrad's NGOpt."""
    import nevergrad as ng

    to_box = from_standard(task)
    box = ng.p.Array(shape=(task.dimension,), lower=-HALF_WIDTH, upper=HALF_WIDTH)
    box.random_state.seed(new_seed(task))
    optimizer = ng.optimizers.NGOpt(box, budget=task.budget)
    # Nevergrad 1.0.12 calls float() on an array of one element there, which NumPy 2.4 refuses.
    with mock.patch.object(ng.optimization.metamodel, "float", lambda a: np.asarray(a).item(), create=True):
        while not task.over:
            candidate = optimizer.ask()
            optimizer.tell(candidate, task(to_box(candidate.value)))


def pybads(task: Task) -> None:
    """PyBADS, restarted."""
    from pybads import BADS

    to_box = from_standard(task)
    limits = [np.full(task.dimension, end) for end in (-HALF_WIDTH, HALF_WIDTH, -INNER, INNER)]
    for start in starts(task):
        options = {"display": "off", "random_seed": new_seed(task), "max_fun_evals": task.budget + 1}
        BADS(lambda u: task(to_box(u.ravel())), start, *limits, options=options).optimize()


def dlib(task: Task) -> None:
    """dlib's MaxLIPO with a trust region."""
    import dlib

    search = dlib.global_function_search(dlib.function_spec(*task.bounds.T.tolist()))
    search.set_seed(new_seed(task))
    while not task.over:
        request = search.get_next_x()
        request.set(-task(np.array(request.x)))


def gp_ucb(task: Task) -> None:
    """GP-UCB from the package bayesian-optimization."""
    from bayes_opt import BayesianOptimization, UtilityFunction

    to_box = from_standard(task)
    names = [f"x{k:05}" for k in range(task.dimension)]
    box = dict.fromkeys(names, (-HALF_WIDTH, HALF_WIDTH))
    search = BayesianOptimization(None, box, random_state=new_seed(task), verbose=0)
    upper_bound = UtilityFunction("ucb", kappa=GP_UCB_KAPPA, xi=0.0)
    while not task.over:
        u = (
            search.space.params_to_array(search.suggest(upper_bound))
            if task.evaluations >= GP_UCB_RANDOM_POINTS
            else None
        )
        if u is None or u in search.space:  # The package refuses a point twice.
            u = search.space.random_sample()
        search.register(u, -task(to_box(u)))
