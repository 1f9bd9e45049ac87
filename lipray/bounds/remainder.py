"""The distribution of what is left to gain, in the unit of the features.

It has two sources: the best point's own basin, and a better basin elsewhere. Each gives something with some chance, and
the larger gain counts. The odds of that chance, and the gain's typical size, are products of powers of the features.
A gain nearby is log-logistic, since it may be of any order of magnitude. One elsewhere has Weibull's short upper tail.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

RESOLUTION = 1e-11  # a smaller gain is not told from none
_LARGEST = 1e3
_LOG_GAINS = np.linspace(math.log(RESOLUTION), math.log(_LARGEST), 400)
_MOST_WIDTHS = 20  # keeps the exponential finite


class Product(NamedTuple):
    """A factor times powers of features."""

    factor: float
    powers: dict[str, float]

    def log(self, logs: Mapping[str, Any]) -> Any:
        return math.log(self.factor) + sum(power * logs[name] for name, power in self.powers.items())


class Source(NamedTuple):
    """`width` is the scale of the gain's logarithm about that of `size`."""

    odds: Product
    size: Product
    width: float

    def chance(self, logs: Mapping[str, Any]) -> Any:
        return expit(self.odds.log(logs))

    def excess(self, logs: Mapping[str, Any], log_gain: Any) -> Any:
        """By how many widths a gain lies above the typical size."""
        return np.minimum((log_gain - self.size.log(logs)) / self.width, _MOST_WIDTHS)


class Remainder(NamedTuple):
    """Its functions take the features' logarithms by name."""

    nearby: Source
    elsewhere: Source

    def chance_above(self, logs: Mapping[str, Any], log_gain: Any) -> Any:
        nearby = self.nearby.chance(logs) * expit(-self.nearby.excess(logs, log_gain))
        elsewhere = self.elsewhere.chance(logs) * np.exp(-np.exp(self.elsewhere.excess(logs, log_gain)))
        return nearby + elsewhere - nearby * elsewhere

    def quantile(self, logs: Mapping[str, float], level: float) -> float:
        """The gain that is not exceeded with this chance; 0 if that is below the resolution."""
        chances = self.chance_above(logs, _LOG_GAINS)
        if chances[0] <= 1 - level:
            return 0.0
        return math.exp(np.interp(level - 1, -chances, _LOG_GAINS))
