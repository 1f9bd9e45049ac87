"""What a benchmark problem is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, and what is known about it. Solvers see the space and the constraints, and no more.

    Attributes:
        function: the exact objective. With constraints it returns a dict of "value" and each constraint's margin.
        space: as for `lipray.minimize`: a list of (low, high) pairs, or a dict of parameters.
        optimum: the least value, and `argmin` one point that has it.
        lipschitz: an upper bound on the slope in the space, in its own units.
        constraints: the names of the outputs that must be at most 0.
        distort: turns an exact value into the one that a solver sees, given a random generator.
        noise: the standard deviation of what `distort` adds, if that is all it does.
        directions: orthonormal rows that span the hidden subspace.
        optimum_is_global: the optimum holds outside the box too, so the function may be moved.
        lipschitz_is_global: likewise for the slope.
    """

    function: Callable[[Any], Any]
    space: Sequence[tuple[float, float]] | Mapping[str, Any]
    _: KW_ONLY
    optimum: float | None = None
    argmin: Any = None
    lipschitz: float | None = None
    constraints: tuple[str, ...] = ()
    distort: Callable[[float, np.random.Generator], float] | None = None
    noise: float | None = 0.0
    directions: Array | None = None
    optimum_is_global: bool = True
    lipschitz_is_global: bool = False

    @property
    def dimension(self) -> int:
        return len(self.space)

    @property
    def bounds(self) -> Array:
        """The box, one row (low, high) for each axis."""
        if isinstance(self.space, Mapping):
            raise ValueError("This needs a problem on a box, not one with named parameters.")
        return np.array(self.space, float)

    def random_points(self, count: int, seed: int) -> Array:
        low, high = self.bounds.T
        return np.random.default_rng(seed).uniform(low, high, (count, self.dimension))

    def exact(self, x: Any) -> tuple[float, Array]:
        """The value at `x`, and the margins of the constraints."""
        output = self.function(x)
        if isinstance(output, Mapping):
            return float(output["value"]), np.array([output[name] for name in self.constraints], float)
        if self.constraints:
            raise TypeError(f"A problem with constraints returns a dict of 'value' and {self.constraints}.")
        return float(output), np.empty(0)

    def objective(self, seed: int = 0) -> Callable[[Any], Any]:
        """The function as a solver sees it, with its noise and rounding, ready for `lipray.minimize`."""
        rng = np.random.default_rng([seed, 1])

        def observed(x: Any) -> Any:
            value, margins = self.exact(x)
            value = self.distort(value, rng) if self.distort else value
            return {"value": value, **dict(zip(self.constraints, margins, strict=True))} if self.constraints else value

        return observed
