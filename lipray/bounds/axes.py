"""What a proof must know about a domain's axes: where the levels are, and which boxes the constraints forbid."""

import numpy as np
from numpy.typing import NDArray

from lipray.space.arithmetic import Interval, around
from lipray.space.domain import Domain
from lipray.space.formulas import column_of, surely_broken
from lipray.space.parameters import Array, Choice


def magnitudes(domain: Domain) -> list[float]:
    """How large each coordinate gets, in the units of a Lipschitz constant."""
    ranges = [axis for axis in domain.space.axes if not isinstance(axis, Choice)]
    return [float(np.abs(np.log10([a.low, a.high])).max() + 1 if a.log else max(-a.low, a.high)) for a in ranges]


def cut(domain: Domain, axis: int, lows: Array, highs: Array) -> tuple[Array, Array]:
    """Two neighbouring levels near the middle of each stretch of a stepped axis: one ends a half, one begins one."""
    stepped = domain.space.axes[axis]
    origin, step = (0, 1) if isinstance(stepped, Choice) else (stepped.low, stepped.step or 1)
    first, middle, last = np.rint((stepped.numbers(np.array([lows, (lows + highs) / 2, highs])) - origin) / step)
    level = np.clip(middle, first, last - 1)
    return stepped.places(stepped.level_numbers(level)), stepped.places(stepped.level_numbers(level + 1))


def forbidden(domain: Domain, lows: Array, highs: Array) -> NDArray[np.bool_]:
    """For each box, whether interval arithmetic proves that all of it breaks a constraint on parameters."""
    least, most = domain.space.number_ranges(lows, highs)
    named = {name for constraint in domain.constraints for name in constraint.names}
    values = {}
    for k, (name, parameter) in enumerate(domain.space.parameters.items()):
        if name in named and isinstance(parameter, Choice):
            values[name] = _range_of_choices(parameter, least[:, k], most[:, k])
        elif name in named:
            values[name] = around(least[:, k], most[:, k])
    broken = np.zeros(len(lows), bool)
    if not domain.conditional:  # a comparison with an inactive parameter holds, whatever its range
        with np.errstate(all="ignore"):
            for constraint in domain.constraints:
                broken |= surely_broken(constraint.formula, values, domain.space.parameters)
        for polytope in domain.polytopes:
            broken |= polytope.misses(least, most)
    return broken


def _range_of_choices(choice: Choice, first: Array, last: Array) -> Interval:
    options = column_of(choice.options).numbers
    positions = np.arange(choice.levels)
    is_held = (first[:, None] <= positions) & (positions <= last[:, None])
    return around(np.where(is_held, options, np.inf).min(axis=1), np.where(is_held, options, -np.inf).max(axis=1))
