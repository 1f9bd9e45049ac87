"""What a point that was not tried is expected to give, and how far that can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from lipray.errors import warn
from lipray.models.numerics import own_arithmetic
from lipray.models.prediction import FEWEST_POINTS, LEAST_EXPLAINED, Predictor
from lipray.results.observations import Observations
from lipray.results.status import Status
from lipray.space.parameters import Array

if TYPE_CHECKING:
    from lipray.results.summary import Summary

_FEWEST_TO_TRUST = 10
_MOST_PRUNED = 0.5  # as a share of the values; held-out results cannot show how wrong their extrapolation is


@dataclass(frozen=True)
class Prediction:
    """What one more evaluation at a point is expected to give. With several goals, each figure is a dict by goal.

    Attributes:
        mean: the expected value.
        sd: its standard deviation, noise included. Nine results in ten should lie within 1.645 of these.
        explained: the share of the variation in held-out results that the model predicts, from 0 to 1.
        note: why the prediction deserves little trust, or None.
        kind: always "estimated".
    """

    mean: Any
    sd: Any
    explained: Any
    note: str | None = None
    kind: Literal["estimated"] = "estimated"


class Predictions:
    """A model of each goal. Making them takes up to seconds, and a prediction then about a millisecond.

    Attributes:
        notes: a sentence for each goal whose model deserves little trust.

    Raises:
        ValueError: there are too few results for any model.
    """

    def __init__(self, summary: "Summary") -> None:
        seen = Observations(summary)
        self._seen = seen
        self._models: dict[str, Predictor] = {}
        self.notes: dict[str, str] = {}
        with own_arithmetic():
            for goal in seen.signs:
                self._model(goal)

    def _model(self, goal: str) -> None:
        seen = self._seen
        costs = seen.costs(goal)
        known = np.isfinite(costs)
        distinct = len(np.unique(seen.points[known], axis=0))
        if distinct < FEWEST_POINTS:
            raise ValueError(
                f"A prediction takes results at {FEWEST_POINTS} or more different points, and the study has them at "
                f"{distinct}. Run more trials first."
            )
        model = seen.predictor(seen.points[known], costs[known])
        self._models[goal] = model
        pruned = sum(seen.trials[row].status is Status.PRUNED for row in np.flatnonzero(known))
        subject = f"The model of {goal!r}" if seen.settings.goals else "The model"
        if costs[known].min() == costs[known].max():
            self.notes[goal] = f"{subject} has seen only one value, and cannot tell how far others may lie from it."
        elif distinct < _FEWEST_TO_TRUST:
            self.notes[goal] = f"{subject} rests on only {distinct} points, so take it as a rough guess."
        elif model.explained < LEAST_EXPLAINED:
            self.notes[goal] = (
                f"{subject} explains too little, {model.explained:.0%} of the variation in held-out results, so take "
                "it as a rough guess."
            )
        elif pruned > _MOST_PRUNED * known.sum():
            self.notes[goal] = (
                f"{subject} rests on {known.sum()} values, of which {pruned} are extrapolated from pruned trials, so "
                "take it as a rough guess."
            )

    def predict(self, x: Any) -> Prediction:
        """For a user's point. It warns if the prediction has a note."""
        [prediction] = self.at([self.read(x)])
        if prediction.note:
            warn(prediction.note)
        return prediction

    def read(self, x: Any, what: str = "x") -> Any:
        """A user's point in the objective's input type, or an error where the study has nothing to go by."""
        x = self._seen.space.read_inside(x, what)
        if broken := self._seen.settings.space.missed_equality(x):
            raise ValueError(f"{what} breaks {broken.text!r}, so nothing like it was tried. Give a point that obeys.")
        return x

    def at(self, xs: Sequence[Any]) -> list[Prediction]:
        """For points of the study's space, without warnings."""
        seen = self._seen
        points = seen.encode(list(xs))
        with own_arithmetic():
            moments = {goal: model.predict(points) for goal, model in self._models.items()}
        means = {goal: (seen.signs[goal] * mean + 0.0).tolist() for goal, (mean, _) in moments.items()}  # never -0
        return [
            Prediction(
                mean=seen.by_goal({goal: mean[k] for goal, mean in means.items()}),
                sd=seen.by_goal({goal: float(sd[k]) for goal, (_, sd) in moments.items()}),
                explained=seen.by_goal({goal: model.explained for goal, model in self._models.items()}),
                note=" ".join([*self.notes.values(), *self._cautions(x, points[k])]) or None,
            )
            for k, x in enumerate(xs)
        ]

    def _cautions(self, x: Any, point: Array) -> list[str]:
        """What speaks against the prediction at this point in particular."""
        seen = self._seen
        cautions = []
        if broken := seen.settings.rules.barred_by(x):
            cautions.append(f"The point breaks {broken.text!r}, so the search has not been there.")
        offsets = np.where(seen.domain.categorical, seen.points != point, seen.points - point)
        nearest = [seen.trials[row] for row in np.argsort((offsets**2).sum(axis=1), kind="stable")[:2]]
        # One failure may be chance.
        if all(trial.status.means.failure for trial in nearest):
            cautions.append(f"The nearest trials, {nearest[0].id} and {nearest[1].id}, failed, and so may this point.")
        return cautions
