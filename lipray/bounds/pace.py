"""Features of how a run got to its best value: how lately it gained, and how often it came back there."""

import numpy as np

from lipray.bounds.course import Trail
from lipray.space.parameters import Array

# The weights in `constants` were calibrated with these. They are in the unit of the features.
_LARGEST_STEP = 3.0
_SETTLED = 1e-5
_SAME_OPTIMUM = 1e-3  # of the lower quartile


def pace_features(trail: Trail, heights: Array, lower_quartile: float, dim: float) -> dict[str, float]:
    """`heights` are the trail's values above the best. A small constant in each keeps one alone from closing the gap."""
    count = len(trail)
    standing = np.minimum.accumulate(np.where(trail.is_result, np.minimum(heights, _LARGEST_STEP), _LARGEST_STEP))
    gains = -np.diff(standing)
    ages = np.arange(2, count + 1) / count
    at_the_best = np.flatnonzero(heights[trail.known :] < _SAME_OPTIMUM * lower_quartile)
    return {
        "recent gain": gains @ ages**2 + 1e-6,
        "latest gain": gains @ ages**8 + 1e-6,
        "recent gain3": gains @ ages**4 + 1e-3,
        "latest gain3": gains @ ages**8 + 1e-3,
        "records": 1 + np.count_nonzero(gains[count // 2 :]),
        "stall": count / (1 + np.argmax(standing <= _SETTLED)),
        "stall3": count / (1 + np.argmax(standing <= 1e-3)),
        "latest values": np.quantile(np.minimum(heights[-(count // 5) :], 10), 0.25) + 1e-6,
        "arrivals": 1 + np.count_nonzero(np.diff(at_the_best) > dim + 2),
        "trials": count / dim,
    }
