"""The merit function of a descent beside limits on metrics (Nocedal and Wright, 2006, section 18.3)."""

import numpy as np
from numpy.typing import NDArray

from lipray.methods.local.gp_neighbourhood import Neighbourhood
from lipray.methods.shared.history import Rows
from lipray.space.parameters import Array

_PRICES = (2.0, 1e6)
_DECAY = 0.8  # with each fit, since the models that raised the price may have been wrong
_MOST_CENTRES = 3


class Penalty:
    """A row's value plus a price for its worst breach, so that steps may go on from a point that is just outside."""

    def __init__(self) -> None:
        self._price = _PRICES[0]
        self._predicted = 0.0

    def merits(self, local: Neighbourhood, rows: Rows) -> Array:
        assert local.design
        values, breaches = local.design.seen(rows)
        return values + self._price * breaches

    def centre(self, local: Neighbourhood, rows: Rows, eligible: NDArray[np.bool_]) -> None:
        """Plan the step from the best eligible row. The price rises until a step back inside is a gain."""
        self._price = max(_DECAY * self._price, _PRICES[0])
        chosen = None
        for _ in range(_MOST_CENTRES):
            if (best := int(np.where(eligible, self.merits(local, rows), np.inf).argmin())) == chosen:
                break
            local.centre_on(chosen := best)
            fall, relief = local.predicted_gains()
            if relief > 0:
                self._price = max(self._price, min(-2 * fall, _PRICES[1] * relief) / relief)
            self._predicted = fall + self._price * relief

    def ratio(self, local: Neighbourhood, centre: int, row: int) -> float:
        """Of a step's gain to the one that was promised."""
        before, after = self.merits(local, np.array([centre, row])).tolist()
        return (before - after) / max(self._predicted, 1e-100)
