"""What a trial cost: its seconds, or the metric that `cost` names."""

from collections.abc import Iterable, Sequence
from statistics import fmean

from lipray.errors import is_number, suggestion
from lipray.results.measurement import Measurement
from lipray.results.plain import short_repr
from lipray.results.trial import Trial, quantities
from lipray.words import duration, number


def stated_cost(trial: Trial | Measurement, metric: str) -> float | None:
    cost = quantities(trial)[1].get(metric)
    return float(cost) if is_number(cost) and cost >= 0 else None  # type: ignore[arg-type, operator]


def cost_objection(trial: Trial | Measurement, metric: str | None) -> str | None:
    """Why a result says nothing of its cost, if it should."""
    if metric is None or stated_cost(trial, metric) is not None:
        return None
    metrics = quantities(trial)[1]
    if metric not in metrics:
        hint = suggestion(metric, metrics) if metrics else f'Return a dict such as {{"value": 0.1, "{metric}": 2.5}}.'
        return f"cost names the metric {metric!r}, which the result lacks. {hint}"
    return f"The cost {metric!r} must be a finite number of at least 0, not {short_repr(metrics[metric])}."


def total_cost(trials: Iterable[Trial]) -> float:
    return sum(trial.cost or 0.0 for trial in trials)


def usual_cost(trials: Sequence[Trial]) -> float:
    """The mean of the later half, since a search under a limit starts cheap."""
    costs = [trial.cost for trial in trials if trial.cost is not None]
    return fmean(costs[len(costs) // 2 :]) if costs else 0.0


def cost_text(cost: float, metric: str | None) -> str:
    return f"{number(float(cost), 3)} {metric}" if metric else f"{duration(cost)} of work"


class Charges:
    """Gives each finished trial its cost in turn. One that ended without the metric pays as those before it did:
    for each report if it made any, or else for each second on a worker, or else their mean.

    Args:
        by_seconds: whether measured seconds may be used, which do not repeat from run to run.
    """

    def __init__(self, metric: str | None, *, by_seconds: bool = True) -> None:
        self._metric = metric
        self._by_seconds = by_seconds
        self._totals = [[0.0, 0.0] for _ in range(3)]  # for each measure of a trial's size: cost, and size

    @property
    def has_rates(self) -> bool:
        """Whether any trial has stated its cost."""
        return self._metric is None or self._totals[-1][1] > 0

    def charge(self, trial: Trial) -> float | None:
        if self._metric is None:
            return trial.seconds
        sizes = (len(trial.curve), trial.seconds if self._by_seconds and trial.worker else 0, 1)
        measures = [(size, total) for size, total in zip(sizes, self._totals, strict=True) if size]
        if (cost := stated_cost(trial, self._metric)) is None:
            return next((size * total[0] / total[1] for size, total in measures if total[1]), None)
        for size, total in measures:
            total[0] += cost
            total[1] += size
        return cost
