"""Syne Tune's methods that choose points from related studies alone."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems.parameters import value_at
from lipray_bench.solvers.peers import new_seed
from lipray_bench.solvers.samplers import named_parameters
from lipray_bench.task import Task

# Its zero-shot portfolio ranks so many points for each study, and takes them to be the same ones. Here they are.
CANDIDATES = 10_000

# The points take seconds to choose, and are the same for all tasks that share their related studies.
_suggested: dict[str, list[Any]] = {}


def quantiles(task: Task) -> None:
    """Syne Tune's Thompson sampling from a model of the studies' quantiles."""
    from syne_tune.optimizer.schedulers.transfer_learning.quantile_based import quantile_based_searcher

    _evaluate(task, quantile_based_searcher.QuantileBasedSurrogateSearcher, lambda own: own(**_arguments(task)).suggest)


def zero_shot(task: Task) -> None:
    """Syne Tune's portfolio of the points that rank best across the studies."""
    from syne_tune.optimizer.schedulers.transfer_learning.zero_shot import ZeroShotTransfer

    options = {"metric": "value", "use_surrogates": True}
    _evaluate(task, ZeroShotTransfer, lambda own: own(**options, **_arguments(task)).get_config)


def _evaluate(task: Task, searcher: type, start: Callable[[type], Callable[[], Any]]) -> None:
    """A point that it has suggested before is not paid for again."""
    key = repr([searcher, task.seed, task.budget, task.space, task.related])
    if key not in _suggested:
        suggestions = itertools.islice(iter(start(_on_candidates(searcher, task)), None), 100 * task.budget)
        distinct: dict[Any, Any] = {}
        for x in itertools.takewhile(lambda _: len(distinct) < task.budget, suggestions):
            distinct[tuple(x.values())] = x
        _suggested[key] = list(distinct.values())
    for x in _suggested[key]:
        task.evaluate(x)


def _on_candidates(searcher: type, task: Task) -> type:
    """The searcher, with its random points drawn once, and their inactive parameters as in the studies."""
    parameters = named_parameters(task)
    rows = task.rng.random((CANDIDATES, task.dimension)).T.tolist()
    columns = [[value_at(place, p) for place in row] for row, p in zip(rows, parameters.values(), strict=True)]
    points = (dict(zip(parameters, values, strict=True)) for values in zip(*columns, strict=True))
    candidates = itertools.cycle(map(_filler(task), points))
    return type(searcher.__name__, (searcher,), {"_sample_random_config": lambda *_: next(candidates)})


def _filler(task: Task) -> Callable[[dict[str, Any]], dict[str, Any]]:
    """Syne Tune has no conditions, so each inactive parameter gets its lowest value."""
    lowest = {name: value_at(0, p) for name, p in named_parameters(task).items()}

    def filled(x: dict[str, Any]) -> dict[str, Any]:
        return {name: x[name] if task.is_active(name, x) else rest for name, rest in lowest.items()}

    return filled


def _arguments(task: Task) -> dict[str, Any]:
    import pandas as pd
    from syne_tune import config_space
    from syne_tune.optimizer.schedulers.transfer_learning import transfer_learning_task_evaluation

    def domain(p: Any) -> Any:
        if isinstance(p, lipray.Choice):
            return config_space.choice(list(p.values))
        if isinstance(p, lipray.Int):
            return (config_space.lograndint if p.log else config_space.randint)(p.low, p.high)
        return (config_space.loguniform if p.log else config_space.uniform)(p.low, p.high)

    space = {name: domain(p) for name, p in named_parameters(task).items()}
    study = functools.partial(transfer_learning_task_evaluation.TransferLearningTaskEvaluations, space)
    studies = {
        str(k): study(pd.DataFrame(map(_filler(task), points)), ["value"], np.reshape(values, (-1, 1, 1, 1)))
        for k, (points, values) in enumerate(task.related)
    }
    return {"config_space": space, "transfer_learning_evaluations": studies, "random_seed": new_seed(task)}
