"""Expected improvement (Jones, Schonlau and Welch, 1998)."""

import numpy as np
from scipy.special import erfcx

from lipray.space.parameters import Array


def log_expected_improvement(gain: Array, deviation: Array) -> Array:
    """Accurate far into the tail (Ament and others, 2023), where the plain formula is 0 for every candidate."""
    certain = 6.0  # from this many deviations on, the improvement is the gain itself
    z = np.clip(gain / deviation, -1e6, 1e6)
    near = np.minimum(z, certain)
    tail = np.log1p(near * np.sqrt(np.pi / 2) * erfcx(-near / np.sqrt(2))) - near**2 / 2 - np.log(2 * np.pi) / 2
    return np.log(deviation) + np.where(z > certain, np.log(np.maximum(z, certain)), tail)


def log_expected_nearness(best: Array, mean: Array, deviation: Array) -> Array:
    """The same for a quantity whose size is to be below `best`. That gain is a triangle: a sum of three ramps."""
    reach = np.maximum(best, 1e-4 * deviation)  # a narrower one would be lost in rounding
    first, second, third = (log_expected_improvement(end - abs(mean), deviation) for end in (reach, 0.0, -reach))
    rest = np.maximum(1 - 2 * np.exp(second - first) + np.exp(third - first), 1e-16)
    return first + np.log(rest) + 2 * np.log(np.maximum(best, 1e-300) / reach)
