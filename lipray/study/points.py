"""The points that a phase has seen, and new ones for when the method has none."""

from hashlib import blake2b

import numpy as np

from lipray.space.domain import Domain
from lipray.space.parameters import Array
from lipray.space.slices import Slice
from lipray.space.space import Space

_LARGEST_GRID = 2_000_000
_MOST_TRIED = 100_000


class SeenPoints:
    """The first trial at each point of the cube."""

    def __init__(self, space: Space, domain: Domain, rng: np.random.Generator) -> None:
        self._space = space
        self._domain = domain
        self._rng = rng
        self._trials: dict[bytes, int] = {}
        self._unseen_grid: list[Array] | None = None
        self._drawn: list[Array] = []

    def __len__(self) -> int:
        return len(self._trials)

    def add(self, point: Array, trial_id: int) -> None:
        self._trials.setdefault(_key(point), trial_id)

    def remove(self, point: Array, trial_id: int) -> None:
        """Make the point of a cancelled trial new again."""
        if self.trial_at(point) == trial_id:
            del self._trials[_key(point)]
            self._unseen_grid = None

    def trial_at(self, point: Array) -> int | None:
        return self._trials.get(_key(point))

    def is_new(self, point: Array) -> bool:
        return self.trial_at(self._space.encode(self._space.decode(point))) is None

    def all_seen(self) -> bool:
        """Whether a discrete domain is used up. This draws nothing, so it may be asked at any time."""
        size = self._domain.size
        if size > _LARGEST_GRID or (len(self) < size and not (self._domain.constrained and size <= 100_000)):
            return False
        return not self._grid_left()

    def new_point(self) -> Array | None:
        """A random allowed point that has not been seen; None if there is none."""
        for _ in range(256):
            if not self._drawn:
                self._drawn = list(self._domain.sample(16, self._rng))
            if self.is_new(point := self._drawn.pop()):
                return point
        left = self._grid_left() if self._domain.size <= _LARGEST_GRID else []
        return left[-1] if left else None

    def new_point_in(self, part: Slice) -> Array | None:
        domain = part.domain
        if not domain.dim:
            return point if self.is_new(point := part.lifted(np.empty((1, 0)))[0]) else None
        points = self._rng.permutation(domain.grid()) if domain.size <= _MOST_TRIED else domain.sample(256, self._rng)
        return next((point for point in part.lifted(points) if self.is_new(point)), None)

    def _grid_left(self) -> list[Array]:
        """Grid points of which the last, at least, is new."""
        if self._unseen_grid is None:
            self._unseen_grid = list(self._domain.grid())
        while self._unseen_grid and not self.is_new(self._unseen_grid[-1]):
            self._unseen_grid.pop()
        return self._unseen_grid


def _key(point: Array) -> bytes:
    return blake2b((point + 0.0).tobytes(), digest_size=16).digest()  # adding 0.0 turns -0.0 into 0.0
