"""What holds the answer back: the ends of ranges, and the constraints that bind."""

import numpy as np

from lipray.bounds.gain import OPENING
from lipray.results.status import Status
from lipray.results.summary import Summary
from lipray.results.trial import Trial, has_result, quantities
from lipray.space.conditions import columns_at
from lipray.space.parameters import Array, Choice, Parameter

_NEAR = 0.01  # as a share of a range, or of a constraint's usual margin
_FEWEST_LEVELS = 4  # with fewer, nearly every level is an end
_LEAST_SHARE = 0.01  # of the importance, for a parameter to matter
_CLEARLY = 4  # standard deviations of the noise
_MOST_TRIALS = 500


def place_in_range(parameter: Parameter, value: float) -> float | None:
    """From 0 at the low end to 1 at the high one."""
    if isinstance(parameter, Choice) or parameter.levels == 1:
        return None
    ends = parameter.numbers(np.array([0.0, 1.0]))
    low, here, high = parameter.places(np.array([ends[0], value, ends[1]]))
    return float(np.clip((here - low) / (high - low), 0, 1))


def at_bound(summary: Summary) -> tuple[str, ...]:
    """Those at an end of their range, but for any that has no effect, or is just as good further in."""
    if (best := summary.best_trial) is None:
        return ()
    space = summary.settings.space
    tied = [trial for trial in summary.good if (trial.value, trial.values) == (best.value, best.values)]
    points = [space.named(trial.x) for trial in ([best] if summary.noise else tied)]

    def is_at_an_end(name: str) -> bool:
        parameter = space.parameters[name]
        places = (place_in_range(parameter, x[name]) if name in x else None for x in points)
        is_near = all(place is not None and min(place, 1 - place) <= _NEAR for place in places)
        return is_near and not 1 < parameter.levels < _FEWEST_LEVELS

    names = list(filter(is_at_an_end, space.named(best.x)))
    if not names or summary.settings.domain.dim < 2:
        return tuple(names)
    from lipray.results.importance import estimate  # its models are slow to import
    from lipray.results.observations import Observations

    seen = Observations(summary)
    by_goal = [estimate(seen, goal).shares for goal in seen.signs]
    return tuple(name for name in names if any(not s or s.get(name, _LEAST_SHARE) >= _LEAST_SHARE for s in by_goal))


def active_constraints(summary: Summary) -> tuple[str, ...]:
    """The inequalities that the answer nearly breaks, and those that alone bar a better trial."""
    settings = summary.settings
    rules = settings.rules
    limits = [constraint for constraint in rules.on_parameters if not constraint.equality]
    if (best := summary.best_trial) is None or not (limits or rules.on_metrics):
        return ()

    def margins(trial: Trial) -> Array:
        named = settings.space.named(trial.x)
        on_parameters = [limit.margins(columns_at(limit.names, named))[0] for limit in limits]
        return np.append(on_parameters, rules.margins(trial.x, *quantities(trial)))

    trials = [trial for trial in summary.trials if trial.status.worked and has_result(trial)]
    trials = [trial for trial in trials if settings.space.holds(trial.x)]
    trials = trials[:: 1 + len(trials) // _MOST_TRIALS]
    table = np.array([margins(trial) for trial in [best, *trials]])
    # A late search crowds at the limits, so its first trials give the scale.
    usual = np.median(np.where(np.isfinite(table), abs(table), 0.0)[1 : OPENING + 1], axis=0)
    binds = (abs(table[0]) <= _NEAR * usual) & (usual > 0)
    if answer := summary.answer:
        bar = settings.sign * answer.value - _CLEARLY * summary.noise
        for trial, row in zip(trials, table[1:], strict=True):
            is_better = trial.value is not None and settings.sign * trial.value < bar
            if is_better and trial.status is Status.INFEASIBLE and np.count_nonzero(~(row <= 0)) == 1:
                binds |= row > 0
    texts = {limit.text for limit, is_active in zip([*limits, *rules.on_metrics], binds, strict=True) if is_active}
    return tuple(text for text in dict.fromkeys(settings.constraints) if text in texts)
