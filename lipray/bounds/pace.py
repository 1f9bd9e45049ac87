"""Features of how a run got to its best value: how lately it gained, and how often it came back there."""

import numpy as np

from lipray.bounds.course import Trail
from lipray.space.parameters import Array

# The weights in `constants` were calibrated with these. They are in the unit of the features.
_LARGEST_STEP = 3.0
_SETTLED = 1e-5
_SAME_OPTIMUM = 0.03  # of the lower quartile


def pace_features(trail: Trail, heights: Array, lower_quartile: float, dim: float) -> dict[str, float]:
    """`heights` are the trail's values above the best.

    A restart that finds the same optimum is an arrival: the values come back to the best after more than a few others.
    """
    count = len(trail)
    standing = np.minimum.accumulate(np.where(trail.is_result, np.minimum(heights, _LARGEST_STEP), _LARGEST_STEP))
    gains = -np.diff(standing)
    recency = np.arange(2, count + 1) / count
    absences = np.diff(np.flatnonzero(heights[trail.known :] < _SAME_OPTIMUM * lower_quartile))
    return {
        "trials": count / dim,
        "opening": min(np.median(heights[:10]), 10) + 1e-2,
        "latest values": np.quantile(np.minimum(heights[-(count // 5) :], 10), 0.25) + 1e-6,
        "recent gain": gains @ recency**2 + 1e-6,
        "records": 1 + np.count_nonzero(gains[count // 2 :]),
        "stall": count / (1 + np.argmax(standing <= _SETTLED)),
        "arrivals": 1 + np.count_nonzero(absences > dim + 2),
    }
