"""Points at values that a branch has not tried, whatever the models say of them."""

import numpy as np

from lipray.space.domain import Domain
from lipray.space.parameters import Array

_PLACES = 12  # for each axis to choose from, besides its two ends
_TIE_BREAK = 1e-3
_MOVED_SHARE = 0.4


def probe(domain: Domain, start: Array, tried: Array, rng: np.random.Generator) -> Array:
    """`start`, with some of its parameters moved to the value that is furthest from all in `tried`."""
    places = np.vstack([np.zeros(domain.dim), np.ones(domain.dim), rng.random((_PLACES, domain.dim))])
    places = domain.snap(np.where(domain.switches, start, places))
    room = abs(places[:, None] - tried).min(1, initial=1.0) + _TIE_BREAK * rng.random(places.shape)
    furthest = places[room.argmax(0), np.arange(domain.dim)]
    chances = rng.random(domain.dim) + np.where(domain.active(start) & ~domain.switches, 0, 2)
    is_moved = (chances < _MOVED_SHARE) | (chances == chances.min())
    return domain.repair(np.where(is_moved, furthest, start), start)
