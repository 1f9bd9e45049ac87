"""Many points from one scoring of the candidates."""

import numpy as np
from numpy.typing import NDArray

from lipray.space.parameters import Array

_REPULSION = 1.0  # the power of the share of a candidate's variance that the chosen ones leave
_LEAST_SHARE = 1e-12


def diverse(scores: Array, covariance: Array, count: int) -> NDArray[np.intp]:
    """Which candidates to take, in order, given the logs of what they promise and the model's covariance among them.

    A candidate promises less, the more the chosen ones will tell of it. This is the greedy mode of a determinantal
    point process, by a pivoted Cholesky factorisation (Chen, Zhang and Zhou, 2018).
    """
    deviations = np.sqrt(covariance.diagonal())
    correlations = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    scores = np.nan_to_num(scores, nan=-1e300, neginf=-1e300)
    shares = np.ones(len(scores))
    factor = np.zeros((min(count, len(scores)), len(scores)))
    chosen = np.empty(len(factor), np.intp)
    for k in range(len(factor)):
        chosen[k] = best = np.argmax(scores + _REPULSION * np.log(shares))
        scores[best] = -np.inf
        most = np.sqrt(shares)  # which rounding errors could pass
        factor[k] = np.clip((correlations[best] - factor[:k, best] @ factor[:k]) / most[best], -most, most)
        shares = np.maximum(shares - factor[k] ** 2, _LEAST_SHARE)
    return chosen
