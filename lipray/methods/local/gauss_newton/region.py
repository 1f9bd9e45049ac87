"""What a descent learns as it goes: the size and shape of its trust region, and how rough the residuals are."""

import math
from collections.abc import Sequence

import numpy as np

from lipray.methods.local.ellipsoid import Ellipsoid
from lipray.methods.local.gauss_newton.neighbourhood import Neighbourhood, Region
from lipray.methods.shared.context import Context
from lipray.methods.shared.history import Rows
from lipray.methods.shared.moves import norms
from lipray.models.residuals import Roughness
from lipray.space.parameters import Array

# Tuned, as are the other constants of this package, on boxes that the published figures do not use.
_FIRST_RADIUS = 0.4
_FIRST_REACH = 0.5
_LONGEST_REACH = 10.0
_STRETCH_RATE = 0.13
_SCALE_GROWTH = 3.0  # at most, from one model to the next
_ROUNDING_PULL = 0.3  # toward a ball, so that a shape which the data stop asking for fades

# A model's cost grows with the cube of its points.
_POINTS_PER_AXIS = 6
_MOST_POINTS = 100
_NOISY_POINTS_PER_AXIS = 10
_MOST_NOISY_POINTS = 120
_MOST_LAST_POINTS = 400

_CLOSE = 0.02  # in radii: only two points this close can tell noise from curvature
_SURPRISE = 1e3  # the squared error there, in the model's own variances, that means noise
_NO_CHANGE = 1e-6  # of the change over one radius: an expected change that small may as well be none
_NOISE_DISTANCES = 10.0 ** np.arange(-8, -0.9, 0.5)  # the first guesses, in scales
_LARGEST_NOISE_CUT = 0.01
_NOISE_ALLOWANCE = 2.0  # times the larger of two variances, which are few draws


class LearnedRegion:
    """The ellipsoid is also the model's unit of distance, so it grows long where the residuals are nearly linear.

    Attributes:
        is_last: the budget has only a few steps left, so a costly model is worth its time.
        scales: the units of its shape. They grow with the parameters, and never shrink.
    """

    def __init__(self, context: Context, axes: Rows, scales: Array) -> None:
        self._context = context
        self._history = context.history
        self._axes = axes
        self.scales = scales
        self._shape = Ellipsoid.ball(len(axes), _FIRST_RADIUS)
        self._roughness = Roughness(_FIRST_REACH)
        self._steepness = math.inf
        self.is_last = False
        self._stretch = np.zeros((len(axes), len(axes)))

    @property
    def size(self) -> float:
        return self._shape.size

    @property
    def is_rough(self) -> bool:
        """Whether its models allow for noise."""
        return self._roughness.noise_distance > 0

    def about(self, centre: int) -> Neighbourhood:
        region = Region(self._shape, self.scales)
        return Neighbourhood(
            self._history, centre, self._axes, region, self._roughness, self._steepness, self._point_count()
        )

    def _point_count(self) -> int:
        """A few more than a quadratic needs, while that is cheap. Under noise more, and for the last steps many."""
        dim = len(self._axes)
        quadratic = (dim + 1) * (dim + 2) // 2
        count = min(quadratic + dim, _POINTS_PER_AXIS * dim + 4, max(2 * dim + 2, _MOST_POINTS))
        if self.is_last:
            return max(count, _MOST_LAST_POINTS)
        return max(count, min(_NOISY_POINTS_PER_AXIS * (dim + 2), _MOST_NOISY_POINTS)) if self.is_rough else count

    def learn(self, near: Neighbourhood) -> None:
        """The new shape takes effect at the next `resize`."""
        model = near.model
        roughness, self._stretch = model.learn()
        # Left alone, a model would call its own misfit noise, widen its region, and so fit worse still.
        noise = model.unit**2 * model.variance * roughness.noise_distance**4
        if noise > (most := self._most_noise(near.value)):
            roughness = roughness.with_noise_times(max(most / noise, _LARGEST_NOISE_CUT))
        roughness = roughness.in_units_of(1 / self.size)
        self._roughness = roughness._replace(reach=min(max(roughness.reach, self.size), _LONGEST_REACH))
        self._steepness = near.steepness
        if self.scales.min() < 1:
            self.scales = np.clip(near.scales(), self.scales, _SCALE_GROWTH * self.scales)

    def _most_noise(self, value: float) -> float:
        """The variance, summed over the residuals, that the last repeats allow at a point with this sum of squares."""
        history = self._history
        variances = [
            float((np.diff(history.residuals(np.array(rows)), axis=0) ** 2).sum())
            / 2
            * max(value / (history.values[rows[1]] or math.inf), 1)
            for rows in history.repeats[-2:]
            if all(map(history.is_usable, rows))
        ]
        return _NOISE_ALLOWANCE * max(variances) if history.noisy and variances else math.inf

    def resize(self, size: float) -> None:
        """Never to less than where noise hides the curvature: a smaller region would only see less."""
        size = min(max(size, self._roughness.noise_distance), 1.0)
        pull = _ROUNDING_PULL * np.diag(np.log(self._shape.lengths / self.size))
        self._shape = self._shape.scaled(size / self.size).stretched(self._stretch + pull, _STRETCH_RATE)
        self._stretch = np.zeros_like(self._stretch)

    def notices_noise(self, near: Neighbourhood, new_rows: Sequence[int]) -> bool:
        """Begin to allow for noise, if there are signs of it. Smooth residuals are fitted faster without."""
        history = self._history
        if self.is_rough or near.model.design.spare < 2:
            return False
        if not (self._context.is_rough or history.noisy or any(self._is_out_of_line(near, row) for row in new_rows)):
            return False
        self._context.is_rough = True
        reach = max(self._roughness.reach, _FIRST_REACH)
        guesses = [Roughness(reach, distance**4 / 2, distance**4 / 2) for distance in _NOISE_DISTANCES]
        self._roughness = guesses[0]
        model = self.about(near.centre).model
        likeliest = model.likeliest([guess.in_units_of(self.size) for guess in guesses])
        self._roughness = likeliest.in_units_of(1 / self.size)
        self.resize(self.size)
        return True

    def _is_out_of_line(self, near: Neighbourhood, row: int) -> bool:
        """Whether the row differs far too much from a point close by, or not at all though it should."""
        if row not in near.rows:
            return False
        model = near.model
        index = near.rows.tolist().index(row)
        distances = norms(model.design.places - model.design.places[index])
        distances[index] = np.inf
        if distances.min() > _CLOSE:
            return False
        error, surprise = model.surprise(index)
        if self._history.values[near.rows[distances.argmin()]] == self._history.values[row]:
            return error > _NO_CHANGE**2 * float((model.mean.slopes**2).sum())
        return surprise > _SURPRISE
