"""`minimize`, `maximize`, `optimize` and `least_squares`: a whole run in one call."""

import sys
from collections.abc import Callable, Mapping
from typing import Any, Unpack

from lipray.errors import warn
from lipray.results.goals import Direction
from lipray.results.result import Result
from lipray.results.stops import StopReason
from lipray.runtime.curve_models import as_objective
from lipray.runtime.options import RUN_OPTIONS, RunOptions
from lipray.runtime.run import run_study
from lipray.space.space import SpaceLike
from lipray.study.keywords import RunKeywords, with_keywords
from lipray.study.options import SEARCH_OPTIONS, SOURCE_OPTIONS, SearchOptions, SourceOptions, refuse_unknown

_with_all_options = with_keywords(SearchOptions, SourceOptions, RunOptions)


@_with_all_options
def minimize(objective: Callable[..., Any], space: SpaceLike, **options: Unpack[RunKeywords]) -> Result:
    """Find the lowest value of `objective` in `space`. Give a `budget`, `time_limit`, `cost_budget` or `step_budget`.

    Args:
        objective: a function of the point, or a class that each worker builds once and then calls. It returns a
            number, or a dict with "value" and further metrics.
        space: a list of (low, high) pairs, for points that are arrays; or a dict of pairs, `Float`, `Int`,
            `Choice`, SciPy's distributions and constants, for points that are dicts.
    """
    return _run(objective, space, "minimize", options)


@_with_all_options
def maximize(objective: Callable[..., Any], space: SpaceLike, **options: Unpack[RunKeywords]) -> Result:
    """Find the highest value of `objective` in `space`. The arguments are those of `minimize`."""
    return _run(objective, space, "maximize", options)


@_with_all_options
def optimize(objective: Callable[..., Any], space: SpaceLike, **options: Unpack[RunKeywords]) -> Result:
    """Optimise named `goals`. With several, `result.front` holds the trials that no other beats in all of them.

    Args:
        objective: as for `minimize`, but it returns a dict with each goal's name, and any further metrics.
        space: as for `minimize`.
    """
    if options.get("goals") is None:
        raise ValueError('goals is missing. Name them, as in goals={"accuracy": "maximize", "latency": "minimize"}.')
    return _run(objective, space, None, options)


@_with_all_options
def least_squares(objective: Callable[..., Any], space: SpaceLike, **options: Unpack[RunKeywords]) -> Result:
    """Find the point of `space` whose residuals have the least sum of squares. `result.fit` has its error bars.

    Args:
        objective: as for `minimize`, but it returns an array, or a dict with "residuals" and further metrics. With
            `data` it returns the model's values instead, in a dict under "fitted". With `on` too, it may be a
            function as for SciPy's `curve_fit`: `model(on, height, decay)`.
        space: as for `minimize`.
    """
    if options.get("residuals") not in (None, True):
        raise ValueError("least_squares always takes residuals. Drop residuals=, or use minimize.")
    objective = as_objective(objective, space, options.get("on"), options.get("args"))
    return _run(objective, space, "minimize", {**options, "residuals": True})


def _run(objective: Any, space: SpaceLike, direction: Direction | None, options: Mapping[str, Any]) -> Result:
    """A script may never look at `success`, so a run that was cut short says so itself."""
    refuse_unknown(options, [*SEARCH_OPTIONS, *SOURCE_OPTIONS, *RUN_OPTIONS])
    result = run_study(objective, space, direction, options)
    if result.stop_reason == StopReason.FAILURES:
        warn(result.message)
    elif result.stop_reason == StopReason.INTERRUPTED:
        reached = result.best_trial.values if result.best_trial and result.fun is None else result.fun
        best = f"Best so far: {reached} at {result.x}." if result.x is not None else "There is no result yet."
        store = options.get("store")
        way_on = f"call again with store={str(store)!r}" if store else "pass this result as prior="
        print(f"Interrupted after {result.nfev} trials. {best} To resume, {way_on}.", file=sys.stderr)
    return result
