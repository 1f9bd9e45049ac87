"""Points at values that a branch has not tried, whatever the models say of them."""

import numpy as np

from lipray.space.domain import Domain
from lipray.space.parameters import Array

_PLACES = 12  # for each axis to choose from, besides its two ends
_TIE_BREAK = 1e-3
_MOVED_SHARES = (0.2, 1.0)  # of the axes: a few find a pocket beside the start, and all find one anywhere


def probe(domain: Domain, start: Array, tried: Array, rng: np.random.Generator) -> Array:
    """`start`, with some of its parameters moved to the value that is furthest from all in `tried`.

    The ends of a range come first. A model that has seen a parameter do nothing expects the same of it there, and
    yet that is where a rate reaches 0 or a size runs out of room.
    """
    places = np.vstack([np.zeros(domain.dim), np.ones(domain.dim), rng.random((_PLACES, domain.dim))])
    places = domain.snap(np.where(domain.switches, start, places))
    room = abs(places[:, None] - tried).min(1, initial=1.0) + _TIE_BREAK * rng.random(places.shape)
    furthest = places[room.argmax(0), np.arange(domain.dim)]
    chances = np.where(domain.active(start) & ~domain.switches, rng.random(domain.dim), np.inf)
    is_moved = chances <= max(rng.uniform(*_MOVED_SHARES), chances.min())
    return domain.repair(np.where(is_moved, furthest, start), start)
