"""The figures that say how much may be left to gain."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["certified", "estimated"]


@dataclass(frozen=True)
class Gap:
    """How much better than the answer the optimum may be.

    Attributes:
        bound: the optimum is no better than this.
        kind: "certified" if proved from the user's `lipschitz` and `noise`, otherwise "estimated".
    """

    value: float
    bound: float
    kind: Kind


@dataclass(frozen=True)
class Forecast:
    """What `n` more evaluations would gain, as a distance from the best value so far. Neither figure is negative.

    Attributes:
        likely: the median gain.
        at_most: the gain that is not exceeded nine times in ten.
        kind: always "estimated".
    """

    n: int
    likely: float
    at_most: float
    kind: Kind = "estimated"


@dataclass(frozen=True)
class Volume:
    """The share of the space that is not ruled out, give or take `error`."""

    value: float
    error: float
    kind: Kind
