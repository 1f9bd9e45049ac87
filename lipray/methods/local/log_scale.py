"""The logarithms of the parameters that cannot be negative, as a second view of a neighbourhood."""

import numpy as np

from lipray.methods.local.ellipsoid import Ellipsoid
from lipray.methods.shared.history import Rows
from lipray.models.gp_outputs import Chart
from lipray.space.domain import Domain
from lipray.space.parameters import Array, Float, Int

_BELOW_ZERO = 0.2  # of a range that starts at 0, where its logarithm has its pole; 0 itself is often best
_FAR = 1e5  # so far below a range, a pole leaves it linear
_LEAST_LEVELS = 1.5  # that a region reaches along a stepped axis
_SHAPING = 0.7  # from 0 for a ball in the cube to 1 for a ball in the logarithms; tuned on design-practice


class LogScale:
    """About `origin`, along `axes`. Each logarithm is divided by its range, as a parameter is in the cube."""

    def __init__(self, domain: Domain, origin: Array, axes: Rows) -> None:
        self._poles = np.array([_pole(domain.space.axes[axis]) for axis in axes.tolist()])
        self._heights = self._poles + origin[axes]
        stretches = self._heights * np.log1p(1 / self._poles)
        self._shape = np.clip(stretches, 0.02, 1.5) ** _SHAPING
        self._rest = stretches / self._shape
        self._levels = domain.levels[axes]

    def region(self, radius: float) -> Ellipsoid:
        """Short along the parameters that are small, but long enough to reach the next levels."""
        least = np.where(self._levels > 0, _LEAST_LEVELS / np.maximum(self._levels, 1), 0)
        lengths = np.maximum(radius * self._shape, least)
        order = np.argsort(-lengths, kind="stable")
        return Ellipsoid(np.eye(len(order))[:, order], lengths[order])

    def charts(self, region: Ellipsoid) -> list[Chart]:
        """From the region's places to the parameters, and to their logarithms if any has one."""
        frame = region.frame
        identity = np.eye(len(frame))

        def plain(places: Array) -> tuple[Array, Array]:
            return places, identity

        def logarithms(places: Array) -> tuple[Array, Array]:
            # A solver may look beyond the bounds, where the logarithm goes on as a line.
            ratios = 1 + places @ frame.T / self._heights
            inside = np.maximum(ratios, self._poles / self._heights / 2)
            offsets = (np.log(inside) + ratios / inside - 1) * self._heights / self._rest
            return region.places(offsets), region.places(frame.T / (inside[0] * self._rest)).T

        return [plain, logarithms] if (self._poles < _FAR).any() else [plain]


def _pole(parameter: object) -> float:
    """How far below the cube the parameter would be 0."""
    if not isinstance(parameter, Float | Int) or parameter.log or parameter.low < 0:
        return _FAR
    half_step = (parameter.step or 0) / 2
    pole = (parameter.low - half_step) / (parameter.high - parameter.low + 2 * half_step)
    return min(pole, _FAR) if pole > 0 else _BELOW_ZERO
