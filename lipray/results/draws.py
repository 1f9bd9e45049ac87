"""The results at each point, and what they say of its true value under noise."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import Array

_OWN_SCATTER = 4  # results at a point, from which on their own scatter is trusted: noise may differ from place to place


class Winner(NamedTuple):
    """A point that was chosen for the answer.

    Attributes:
        chosen_at: the first trial that was asked after the choice. From there on, the point's results are free of luck.
        lowest: the lowest value that was known then.
    """

    point: Array
    chosen_at: int
    lowest: float


class Mean(NamedTuple):
    """In the user's sign. `standard_error` is None without noise."""

    value: float
    size: int
    standard_error: float | None


class Draws:
    """The finished trials at each point."""

    def __init__(self) -> None:
        self._at = defaultdict[bytes, list[Trial]](list)

    def add(self, trial: Trial, point: Array) -> None:
        self._at[point.tobytes()].append(trial)

    def at(self, point: Array) -> list[Trial]:
        return self._at.get(point.tobytes(), [])

    def is_sound(self, point: Array) -> bool:
        """Whether at least half of its trials were feasible and did not fail."""
        statuses = [trial.status for trial in self.at(point) if trial.status is not Status.PRUNED]
        return 2 * statuses.count(Status.OK) >= len(statuses)

    def mean(self, point: Array, noise: float, *, is_given: bool, since: int | None = None) -> Mean | None:
        """Of the study's own trials from `since` on, or of all. Leaving out those that break a limit would bias it."""
        trials = [trial for trial in self.at(point) if trial.value is not None]
        counted = [trial.value for trial in trials if since is None or (trial.id >= since and not trial.prior)]
        if not counted:
            return None
        if noise and not is_given and len(trials) >= _OWN_SCATTER:
            noise = float(np.std(np.array([trial.value for trial in trials], float), ddof=1)) or noise
        value = float(np.mean(np.array(counted, float)))
        return Mean(value, len(counted), noise / math.sqrt(len(counted)) or None)
