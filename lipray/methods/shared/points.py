"""The one test for "the same point"."""

import numpy as np

from lipray.space.parameters import Array

# A point comes back from the user's units with errors of some hundred units in its last place.
RESOLUTION = 2.0**-44
_FEW_ROWS = 32  # more are sifted by one axis first


def point_key(point: Array, resolution: float = RESOLUTION) -> int:
    """Equal for points of the cube that round to the same multiples of `resolution`."""
    return hash(_rounded(point, resolution).tobytes())


def is_among(point: Array, rows: Array) -> bool:
    """Whether one of the rows is the same point."""
    if len(rows) > _FEW_ROWS:
        axis = abs(point - 0.5).argmax()  # an inactive axis, which many rows share, rests near the middle
        rows = rows[abs(rows[:, axis] - point[axis]) <= RESOLUTION]
    return len(rows) > 0 and bool((_rounded(rows, RESOLUTION) == _rounded(point, RESOLUTION)).all(axis=1).any())


def _rounded(points: Array, resolution: float) -> np.ndarray:
    return np.rint(points / resolution).astype(np.int64)
