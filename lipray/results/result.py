"""What a study found."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from lipray.bounds.gap import Forecast, Gap, Volume
from lipray.models.numerics import own_arithmetic
from lipray.results import display, limits
from lipray.results.findings import Region, Subspace, read_regions, read_subspace
from lipray.results.fit import Fit
from lipray.results.forecast import forecast_of
from lipray.results.plain import plain_data
from lipray.results.related import trust_in_related
from lipray.results.stops import Ending
from lipray.results.summary import Summary
from lipray.results.trial import Trial, detached, plain_point, with_objects_in
from lipray.results.wording import message_of

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

    from lipray.results.prediction import Prediction, Predictions
    from lipray.study.settings import Settings


class Result:
    """The answer of a study, how good it is known to be, and every trial.

    Attributes:
        x: the recommended point, in the objective's input type; None if no trial was good. With several goals
            it is the point of the front that is nearest the ideal.
        fun: the value at `x`; None with several goals. Under noise it is the mean of the repeats after `x` was chosen,
            or of all its results if there are none.
        standard_error: that of `fun`; None without noise.
        front: the feasible trials that no other beats in every goal, from the best in the first goal on. With one
            goal it holds `best_trial` alone.
        nfev: the finished trials that cost budget.
        success: a search has given an answer, and the run was neither interrupted nor stopped by failures.
        stop_reason: "budget", "tolerance", "volume", "target", "converged", "time_limit", "exhausted", "callback",
            "interrupted" or "failures"; None for a study that has not stopped. The list may grow.
        best_trial: the first trial at `x`.
        regions: the trust regions of a method that has them.
        subspace: the directions that a method learned.
    """

    def __init__(
        self, settings: "Settings", trials: list[Trial], findings: dict[str, Any], stop: dict[str, Any] | None
    ) -> None:
        """Made by lipray and by pickles, not by users: the arguments are no part of the interface."""
        trials = [detached(trial) for trial in trials]
        summary = Summary(settings, trials, findings, Ending.from_json(stop) if stop else None)
        shown = {id(trial): with_objects_in(trial, settings.space.objects) for trial in trials}
        self.trials = list(shown.values())
        answer = summary.answer
        reason = summary.stop_reason
        self._summary = summary
        self.nfev = summary.nfev
        self.stop_reason: str | None = reason.value if reason else None
        self.best_trial = summary.best_trial and shown[id(summary.best_trial)]
        self.x: Any = self.best_trial.x.copy() if self.best_trial else None
        front = summary.front.trials if summary.front else [answer.trial] if answer else []
        self.front = [shown[id(trial)] for trial in front]
        self.fun = answer.value if answer else None
        self.standard_error = answer.standard_error if answer else None
        self.success = self.best_trial is not None and not (reason and reason.ends_badly) and not summary.is_unsearched
        self.subspace: Subspace | None = read_subspace(findings, settings)

    @cached_property
    def gap(self) -> Gap | None:
        """How much better than `x` the optimum may be. If it is None, `message` says why."""
        return self._summary.gap

    @cached_property
    def volume(self) -> Volume | None:
        """The share of the space that is not ruled out, in a run that has or learns a constant, or stops on it."""
        return self._summary.volume

    @cached_property
    def regions(self) -> list[Region] | None:
        summary = self._summary
        return read_regions(summary.findings, summary.settings, summary.evidence.kind)

    @property
    def fit(self) -> Fit | None:
        """In a fit, the answer's standard errors, correlations, residuals and outliers."""
        return self._summary.fit

    @cached_property
    def at_bound(self) -> tuple[str, ...]:
        """The parameters that `x` has at an end of their range, which may therefore be too narrow."""
        with own_arithmetic():
            return self.fit.at_bound if self.fit else limits.at_bound(self._summary)

    @cached_property
    def active_constraints(self) -> tuple[str, ...]:
        """The constraints that bind at `x`, as they were written. An equality always does, and is not listed."""
        with own_arithmetic():
            return limits.active_constraints(self._summary)

    @cached_property
    def related(self) -> dict[str, float]:
        """For each related study, by name, the estimated chance that it helps to predict this one's results."""
        with own_arithmetic():
            return trust_in_related(self._summary)

    @cached_property
    def message(self) -> str:
        """Why the study stopped, what is known of the gap, and what to try next."""
        return message_of(self._summary)

    def forecast(self, n: int) -> Forecast | None:
        """What `n` more evaluations would gain: `likely` is the median, and `at_most` holds nine times in ten.

        It is estimated, never proved. It is None while there are too few results.
        """
        return forecast_of(self._summary, n)

    def predict(self, x: Any) -> "Prediction":
        """The `mean` and the `sd` to expect of an evaluation at `x`, by goal if there are several.

        It warns where the model explains too little.
        """
        return self._predictions.predict(x)

    @cached_property
    def _predictions(self) -> "Predictions":
        from lipray.results.prediction import Predictions  # its models are slow to import

        return Predictions(self._summary)

    def importance(self) -> dict[str, Any]:
        """Each parameter's share of what the model explains, by goal if there are several."""
        from lipray.results.importance import importance_of

        return importance_of(self._summary)

    def plot(self, name: str) -> "Figure":
        """A Matplotlib figure: "progress", "parameters", "importance", "curves", "front" or "fit"."""
        from lipray.report.figures import plot

        return plot(self, name)

    def ruled_out(self, x: Any) -> bool:
        """Whether it is proved that the optimum is not at `x`. Without a certificate, nothing is ruled out."""
        summary = self._summary
        space = summary.settings.space
        point = space.encode(space.read_inside(x, "x"))
        with own_arithmetic():
            return summary.answer is not None and bool(summary.evidence.ruled_out(point[None])[0])

    def to_dict(self) -> dict[str, Any]:
        """Every field as data that JSON can hold."""
        return {
            "x": self.best_trial and plain_point(self.best_trial.x),
            **{name: getattr(self, name) for name in ("fun", "standard_error", "nfev", "success", "message")},
            "stop_reason": self.stop_reason,
            "at_bound": list(self.at_bound),
            "active_constraints": list(self.active_constraints),
            "related": dict(self.related),
            **{name: (part := getattr(self, name)) and plain_data(asdict(part)) for name in _PARTS},
            "regions": self.regions and [plain_data(asdict(region)) for region in self.regions],
            "fit": self.fit and self.fit.to_dict(),
            "best_trial": self.best_trial and self.best_trial.to_dict(),
            "front": [trial.to_dict() for trial in self.front],
            "trials": [trial.to_dict() for trial in self.trials],
        }

    def to_dataframe(self) -> "pandas.DataFrame":
        """One row for each trial, with a column for each parameter and metric. It needs pandas.

        "seconds", "cost" and "curve" are the trial's. Where you use such a name yourself, they are "trial.cost" and
        so on. `table.explode("curve")` has a row for each (step, value).
        """
        return display.dataframe(self._summary.trials, self._summary.settings)

    def __repr__(self) -> str:
        x = np.array2string(self.x, separator=", ") if isinstance(self.x, np.ndarray) else self.x
        if self._summary.settings.several_goals:
            values = self.best_trial and self.best_trial.values
            stop = f"nfev={self.nfev}, stop_reason={self.stop_reason!r}"
            return f"Result(x={x}, values={values}, front=[{len(self.front)} trials], {stop})"
        return f"Result(x={x}, fun={self.fun}, nfev={self.nfev}, stop_reason={self.stop_reason!r}, gap={self.gap})"

    def _repr_html_(self) -> str:
        return display.notebook_html(self._summary)

    def __reduce__(self) -> tuple[Any, ...]:
        summary = self._summary
        return Result, (summary.settings, summary.trials, summary.findings, summary.ending and summary.ending.to_json())


_PARTS = ("gap", "volume", "subspace")


def without_objects(result: Result) -> Result:
    """The same with labels in its points, as a store gives it."""
    settings, *rest = result.__reduce__()[1]
    space = settings.space
    return Result(replace(settings, space=space.from_json(space.to_json())), *rest) if space.objects else result


def summary_of(result: Result) -> Summary:
    """For lipray's own outputs. As an attribute of `Result` it would be promised to users."""
    return result._summary  # noqa: SLF001
