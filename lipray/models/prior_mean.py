"""A prior mean that is a sum of given shapes, with weights that the data decide.

The values are c + s·(Σ b[k]·shape[k] + g), where g is the Gaussian process. The strengths b are never negative, and
each is 0 with some chance. Their posterior is found by weighing fixed draws from their prior, with c and s integrated
out. So a shape that misleads gets no weight, and the process is then what it would be without it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from lipray.space.parameters import Array

_DRAWS = 2048

# Tuned on lipray_bench's practice tasks.
_STRENGTH = 2.0  # the median of the strengths' sum, in deviations of the process
_STRENGTH_DEVIATION = 0.7  # of its logarithm
_CONCENTRATION = 1.0  # of the Dirichlet distribution that shares it out
_CHANCE_OF_ANY = 0.9


class Weights(NamedTuple):
    """The posterior of the shapes' weights s·b, and of the process's `variance` s².

    Attributes:
        trust: for each shape, the chance that its weight is not 0, and `any_trust` that one's is not.
        evidence: the log of the values' likelihood, up to a constant.
    """

    mean: Array
    covariance: Array
    variance: float
    trust: Array
    any_trust: float
    evidence: float


class PriorMean:
    """The shapes, and the draws of their strengths.

    Args:
        shapes: gives a column for each shape at some points, each with a spread of about 1.
        chances: that each has a weight, before any value is seen, if any has.

    Attributes:
        strengths: a row for each draw.
    """

    def __init__(self, shapes: Callable[[Array], Array], chances: Array) -> None:
        self.shapes = shapes
        rng = np.random.default_rng(0)
        size = (_DRAWS, len(chances))
        is_used = (rng.random(size) < chances) & (rng.random((_DRAWS, 1)) < _CHANCE_OF_ANY)
        shares = is_used * rng.gamma(_CONCENTRATION, size=size)
        shares /= np.maximum(shares.sum(1, keepdims=True), 1e-300)
        self.strengths = shares * rng.lognormal(np.log(_STRENGTH), _STRENGTH_DEVIATION, (_DRAWS, 1))

    def weigh(self, whitener: Array, shapes: Array, values: Array) -> Weights:
        """From the values and the shapes at some points, and the `whitener` of the process's covariance there."""
        strengths = self.strengths
        ones = whitener.sum(1)
        columns = whitener @ np.column_stack([values, shapes])
        columns -= np.outer(ones, ones @ columns / (ones @ ones))
        scales, logs = np.ones(_DRAWS), np.zeros(_DRAWS)
        if np.ptp(values) > 0:
            # Laplace's approximation in log(1/s), on values of length 1.
            length = float(np.linalg.norm(columns[:, 0]))
            agreement = strengths @ (columns[:, 0] @ columns[:, 1:]) / length
            size = ((strengths @ (columns[:, 1:].T @ columns[:, 1:])) * strengths).sum(1)
            freedom = len(values) - 1
            inverse = (agreement + np.sqrt(agreement**2 + 4 * freedom)) / 2
            misfit = inverse**2 - 2 * agreement * inverse + size + np.log(inverse**2 + freedom)
            scales = length / inverse
            logs = -freedom * np.log(scales) - misfit / 2
        chances = softmax(logs)
        weights = strengths * scales[:, None]
        mean = chances @ weights
        covariance = (chances * (weights - mean).T) @ (weights - mean)
        is_used = strengths > 0
        trust = chances @ is_used, float(chances @ is_used.any(1))
        return Weights(mean, covariance, float(chances @ scales**2), *trust, float(logsumexp(logs)))
