"""The part of a domain in which some parameters have given values, as on one plate or in one oven."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lipray.errors import suggestion
from lipray.space.domain import Domain
from lipray.space.parameters import Array, Choice
from lipray.space.space import Space


class Slice:
    """A conditional parameter has its value wherever it is active.

    Attributes:
        domain: with a cube of its own, in which the held parameters have no axis.
        axes: for each axis of that cube, the whole one's with the same parameter, or -1.
    """

    def __init__(self, whole: Domain, held: Mapping[str, Any]) -> None:
        self.held = dict(held)
        self._whole = whole
        space = whole.space
        solved = space.solved_constraints
        self.domain = Domain(space.holding(held), [*whole.constraints, *solved]) if held else whole
        places = {name: axis for axis, name in enumerate(space.axis_names)}
        self.axes = np.array([places.get(name, -1) for name in self.domain.space.axis_names], np.intp)

    def lifted(self, points: Array) -> Array:
        """Rows of its own cube as rows of the whole one."""
        if not self.held:
            return points
        return self._whole.snap(self._whole.space.points(self.domain.space.numbers(points)))

    def projected(self, points: Array) -> Array:
        """For rows of the whole cube, allowed rows of its own nearby."""
        if not self.held:
            return points
        return self.domain.repair(np.clip(self.domain.space.points(self._whole.space.numbers(points)), 0, 1))

    def moved(self, points: Array) -> Array:
        """Rows of the whole cube, moved into the slice."""
        return self.lifted(self.projected(points))

    def has(self, x: Any) -> bool:
        named = self._whole.space.named(x)
        return all(named.get(name, value) == value for name, value in self.held.items())

    def exact(self, x: Any) -> Any:
        """A decoded point with the very values that are held, which the cube gives only to within rounding."""
        space = self._whole.space
        named = space.named(x)
        return space.from_list([self.held.get(name, named[name]) if name in named else None for name in space.names])


def read_fixed(given: Any, domain: Domain) -> dict[str, Any]:
    """A user's `fixed`, checked against the bounds and the constraints."""
    space = domain.space
    if not isinstance(given, Mapping):
        raise ValueError(f'fixed must be a dict of parameters and values, such as {{"heat": 60}}, not {given!r}.')
    held = {}
    for name in read_names("fixed", list(given), space):
        parameter = space.parameters[name]
        try:
            value = given[name]
            held[name] = parameter.read(name, parameter.label(value) if isinstance(parameter, Choice) else value)
        except ValueError as error:
            raise ValueError(f"fixed: {error}") from None
        if cause := parameter.objection(held[name], on_steps=True):
            raise ValueError(f"fixed: parameter {name!r} {cause}")
    try:
        with np.errstate(all="ignore"):
            Slice(domain, held).domain.require_room()
    except ValueError:
        solved = space.solved_constraints
        texts = ", ".join(dict.fromkeys(repr(each.text) for each in [*solved, *domain.constraints]))
        values = ", ".join(f"{name}={value!r}" for name, value in held.items())
        raise ValueError(f"fixed: no point with {values} obeys {texts}. Hold another value.") from None
    return held


def read_names(option: str, given: Any, space: Space) -> list[str]:
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in space.parameters:
            raise ValueError(f"{option}: there is no parameter {name!r}. {suggestion(name, space.names)}")
    return names
