"""What more evaluations would gain, for a study's result."""

from typing import TYPE_CHECKING

from lipray.bounds.gap import Forecast
from lipray.errors import whole_number
from lipray.models.numerics import own_arithmetic
from lipray.results.stops import StopReason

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


def horizon(settings: "Settings", done: int) -> int:
    """How many more trials a display asks about: the rest of the budget, or else as many again."""
    left = (settings.budget or 0) - done
    return left if left > 0 else max(done, 1)


def leading_forecast(summary: "Summary") -> Forecast | None:
    """The forecast that the shell and the report lead with. With several goals there is none."""
    if summary.settings.several_goals:
        return None
    return forecast_of(summary, horizon(summary.settings, summary.nfev or len(summary.good)))
