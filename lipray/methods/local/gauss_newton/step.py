"""The place in the unit ball where a model's sum of squares is lowest, within bounds and other limits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lipray.methods.local.limits import Limit
from lipray.methods.shared.moves import norms
from lipray.models.quadratic import ball_minimum
from lipray.models.residuals import Surface
from lipray.space.parameters import Array

_SLACK = 1e-9  # in radii: a limit that is broken by less holds
_ITERATIONS = 8
_BACKTRACKS = (1.0, 0.5, 0.2, 0.05, 0.01, 0.001)
_CORRECTIONS = 3
_SLOW = 0.2  # a smaller gain means large residuals, whose curvature counts (Fletcher and Xu, 1987)
_SETTLED = 1e-3  # an iteration that adds less than this share to the gain is the last


class Planes(NamedTuple):
    """The limits rows·z <= ends."""

    rows: Array
    ends: Array

    def joined(self, other: "Planes") -> "Planes":
        return Planes(np.vstack([self.rows, other.rows]), np.concatenate([self.ends, other.ends]))

    def within_reach(self) -> "Planes":
        """With rows of length 1, and without those that miss the unit ball."""
        lengths = norms(self.rows)
        kept = (self.ends < lengths) & (lengths > 0)
        return Planes(self.rows[kept] / lengths[kept, None], self.ends[kept] / lengths[kept])


def quadratic_minimum(slope: Array, curvature: Array, planes: Planes, held: list[int]) -> Array:
    """The lowest place of a quadratic in the unit ball and behind the planes, by an active-set method.

    `held` lists the planes to start on, and is left as those that the answer lies on. Where the planes leave no
    room in the ball, the answer is on the way toward them.
    """
    rows, ends = planes
    for _ in range(2 * len(rows) + 1):
        z = _minimum_on(slope, curvature, rows[held], ends[held])
        excess = rows @ z - ends
        excess[held] = 0.0
        if excess.max(initial=0.0) > _SLACK:
            held.append(int(excess.argmax()))
            continue
        if not held:
            break
        normals = np.vstack([rows[held], z]) if z @ z > 0.99 else rows[held]
        multipliers = np.linalg.lstsq(normals.T, -slope - curvature @ z)[0][: len(held)]
        if multipliers.min() >= 0:
            break
        del held[int(multipliers.argmin())]
    return z


def _minimum_on(slope: Array, curvature: Array, rows: Array, ends: Array) -> Array:
    if not len(rows):
        return ball_minimum(slope, curvature)
    left, lengths, right = np.linalg.svd(rows)
    rank = int((lengths > _SLACK).sum())
    nearest = (ends @ left[:, :rank] / lengths[:rank]) @ right[:rank]
    distance = math.sqrt(nearest @ nearest)
    if distance >= 1 or rank == len(slope):
        return nearest / max(distance, 1.0)
    free = right[rank:] * math.sqrt(1 - distance**2)
    return nearest + ball_minimum(free @ (slope + curvature @ nearest), free @ curvature @ free.T) @ free


def lowest_place(mean: Surface, planes: Planes, limits: Sequence[Limit]) -> Array:
    """Gauss-Newton steps on the model, with Newton's term where the residuals are large."""
    planes = planes.within_reach()
    z = np.zeros(len(mean.slopes))
    residuals = mean.level
    merit = (_breach(z, planes, limits), residuals @ residuals)
    first = merit[1]
    held: list[int] = []
    large = False
    for _ in range(_ITERATIONS):
        slopes = mean.slopes_at(z)
        curvature = slopes @ slopes.T
        if large:
            curvature += mean.curvature_at(z, residuals)
        local = _linearised(z, planes, limits)
        move = quadratic_minimum(slopes @ residuals - curvature @ z, curvature, local, [] if limits else held) - z
        for share in _BACKTRACKS:
            tried = _corrected(z + share * move, planes, limits)
            tried_residuals = mean.at(tried)
            tried_merit = (_breach(tried, planes, limits), tried_residuals @ tried_residuals)
            if tried_merit < merit:
                break
        else:
            if large:
                break
            large = True
            continue
        gain = merit[1] - tried_merit[1]
        settled = merit[0] == 0 and gain < _SETTLED * min(first - tried_merit[1], tried_merit[1])
        slow = gain < _SLOW * merit[1]
        z = tried
        residuals = tried_residuals
        merit = tried_merit
        if settled and (large or not slow):
            break
        large = slow
    return z


def _linearised(z: Array, planes: Planes, limits: Sequence[Limit]) -> Planes:
    for limit in limits:
        values, slopes = limit(z)
        planes = planes.joined(Planes(slopes, slopes @ z - values).within_reach())
    return planes


def _breach(z: Array, planes: Planes, limits: Sequence[Limit]) -> float:
    """How far z is beyond the limits, in radii."""
    rows, ends = _linearised(z, planes, limits)
    return float(np.maximum(rows @ z - ends - 10 * _SLACK, 0).sum())


def _corrected(z: Array, planes: Planes, limits: Sequence[Limit]) -> Array:
    """A step along a curved limit leaves it, so move back to the nearest place that keeps it."""
    for _ in range(_CORRECTIONS if limits else 0):
        local = _linearised(z, planes, limits)
        if (local.rows @ z - local.ends).max(initial=0.0) <= _SLACK:
            break
        z = quadratic_minimum(-z, np.eye(len(z)), local, [])
    return z
