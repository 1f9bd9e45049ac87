"""What more evaluations would gain, for a study's result."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from lipray.bounds.gap import Forecast
from lipray.errors import whole_number
from lipray.models.numerics import own_arithmetic
from lipray.results.costs import cost_text, total_cost, usual_cost
from lipray.results.stops import StopReason
from lipray.results.trial import Trial
from lipray.words import duration

if TYPE_CHECKING:
    from lipray.results.summary import Summary
    from lipray.study.settings import Settings


def forecast_of(summary: "Summary", n: int) -> Forecast | None:
    """None while the results support no forecast; `summary.evidence.no_forecast_reason` then says why."""
    n = whole_number("n, the number of further evaluations,", n, 1)
    if summary.settings.several_goals:
        raise ValueError("A forecast is of one value, and this study has several goals. Look at result.front instead.")
    if summary.answer is None:
        return None
    if summary.stop_reason is StopReason.EXHAUSTED:
        return Forecast(n, 0.0, 0.0)
    with own_arithmetic():
        return summary.evidence.forecast(summary.answer.point, n)


def horizon(settings: "Settings", trials: Sequence[Trial], done: int) -> int:
    """How many more trials a display asks about: the rest of the budget, or else as many again."""
    rests = [settings.budget - done] if settings.budget else []
    if settings.cost_budget and (usual := usual_cost(trials)):
        rests.append(int((settings.cost_budget - total_cost(trials)) / usual))
    return left if (left := min(rests, default=0)) > 0 else max(done, 1)


def price_of(summary: "Summary", n: int) -> str | None:
    """What so many more trials would take, in the unit of the run's limit, if that is cost or time."""
    settings = summary.settings
    ends = sorted(trial.finished for trial in summary.trials if trial.finished and trial.worker)
    if summary.stop_reason is StopReason.TIME_LIMIT and len(ends) > 1:
        pauses = np.sort(np.diff(ends[(len(ends) - 1) // 2 :]))
        return duration(n * pauses[: max(len(pauses) - 1, 1)].mean())  # the longest may lie between two runs
    if (settings.cost_budget or summary.stop_reason is StopReason.TIME_LIMIT) and (usual := usual_cost(summary.trials)):
        return cost_text(n * usual, settings.cost)
    return None


def leading_forecast(summary: "Summary") -> Forecast | None:
    """The forecast that the shell and the report lead with. With several goals there is none."""
    if summary.settings.several_goals:
        return None
    return forecast_of(summary, horizon(summary.settings, summary.trials, summary.nfev or len(summary.good)))
