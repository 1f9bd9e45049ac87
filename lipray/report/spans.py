"""When the trials ran, and what the study had spent as each of them finished."""

from typing import NamedTuple

import numpy as np

from lipray.results.stops import StopReason
from lipray.results.summary import Summary
from lipray.results.trial import Trial
from lipray.space.parameters import Array
from lipray.words import time_unit

_LEAST_PAUSE = 60.0  # seconds with nothing running


class Spans(NamedTuple):
    """Trials by their start, in seconds from the first, with long pauses cut out at `cuts`."""

    trials: list[Trial]
    starts: Array
    ends: Array
    cuts: Array
    paused: float

    @property
    def length(self) -> float:
        return float(self.ends.max(initial=0.0))


def spans_of(trials: list[Trial]) -> Spans:
    trials = [trial for trial in trials if trial.started is not None and trial.status.means.costs_budget]
    trials.sort(key=lambda trial: trial.started or 0.0)
    if not trials:
        return Spans([], np.empty(0), np.empty(0), np.empty(0), 0.0)
    starts = np.array([trial.started for trial in trials], float)
    ends = np.maximum([trial.finished or 0.0 for trial in trials], starts)
    idle = np.append(0, starts[1:] - np.maximum.accumulate(ends)[:-1])
    idle[idle < max(_LEAST_PAUSE, np.median(ends - starts))] = 0
    shift = starts[0] + np.cumsum(idle)
    starts -= shift
    ends -= shift
    # The store cannot tell a running trial from an abandoned one, so both end with the last thing known.
    ends[[trial.finished is None for trial in trials]] = ends.max()
    return Spans(trials, starts, ends, starts[idle > 0], float(idle.sum()))


class Effort(NamedTuple):
    """An axis of progress. `totals` has what was spent after 0, 1, 2 and more trials, in `unit`."""

    unit: str
    totals: Array

    def after(self, trials: object) -> Array:
        return np.interp(np.asarray(trials, float), np.arange(len(self.totals)), self.totals)

    def in_best_unit(self, longest: float | None = None) -> "Effort":
        """Of one in seconds."""
        unit, seconds = time_unit(self.totals[-1] if longest is None else longest)
        return Effort(self.unit.replace("seconds", unit), self.totals / seconds)


TRIALS = "trials finished"


def by_trials(count: int) -> Effort:
    return Effort(TRIALS, np.arange(count + 1.0))


def by_time(paid: list[Trial], spans: Spans) -> Effort:
    """`paid` is in the order of finishing."""
    ends = {trial.id: end for trial, end in zip(spans.trials, spans.ends.tolist(), strict=True)}
    return Effort("seconds from the start", np.maximum.accumulate([0.0, *(ends.get(trial.id, 0.0) for trial in paid)]))


def by_cost(paid: list[Trial], metric: str | None) -> Effort:
    unit = f"{metric} spent" if metric else "seconds of work"
    return Effort(unit, np.cumsum([0.0, *(trial.cost or 0.0 for trial in paid)]))


def by_its_limit(summary: Summary, paid: list[Trial], spans: Spans) -> Effort:
    """A store does not keep the time limit, but a run without any budget had one."""
    settings = summary.settings
    has_budget = settings.budget or settings.step_budget or settings.cost_budget
    effort = by_trials(summary.nfev)
    if summary.stop_reason is StopReason.TIME_LIMIT or (not has_budget and any(trial.worker for trial in paid)):
        effort = by_time(paid, spans).in_best_unit()
    elif settings.cost_budget:
        effort = by_cost(paid, settings.cost) if settings.cost else by_cost(paid, None).in_best_unit()
    return effort if effort.totals[-1] else by_trials(summary.nfev)
