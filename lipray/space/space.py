"""A user's search space: named parameters or a box, and the way between its points and the unit cube."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import fields, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from lipray.errors import FromNewerRelease, suggestion
from lipray.space.conditions import Conditions
from lipray.space.constraints import Constraint, parse_constraint
from lipray.space.distributions import is_distribution, range_of
from lipray.space.elimination import eliminate
from lipray.space.features import Features
from lipray.space.formulas import Mask
from lipray.space.objects import Objects, is_plain, with_labels
from lipray.space.parameters import LARGEST_EXACT_INT, Array, Choice, Float, Int, Parameter
from lipray.space.system import System

MAX_PARAMETERS = 10_000

SpaceLike = Mapping[str, Any] | Sequence[Parameter | tuple[float, float]] | Any


class Space:
    """Checked parameters. A box names its own `x[0]`, `x[1]`, ...; a fixed parameter has no axis in the cube.

    A point `x` lacks its inactive parameters. In the cube they rest at one place, so that equal points are equal there.

    Attributes:
        features: of each Choice that has them.
        objects: the choices that are objects. Everything else here knows only their labels.
        systems: the linear equalities, solved; see `under`. Their dependent parameters have no axis either.
        axes: the parameter of each axis, with only as much of its range as the equalities leave.
        varied_names: the parameters with an axis, and the dependent ones.
    """

    def __init__(self, given: SpaceLike) -> None:
        self.is_box = not isinstance(given, Mapping)
        named = given if isinstance(given, Mapping) else _name_the_box(given)
        _check_count(len(named))
        if not self.is_box:
            _refuse_two_sizes(named)
            named = {name: _constant(spec) for name, spec in named.items()}
        self.parameters = {name: _parameter(name, spec) for name, spec in named.items()}
        choices = {name: p for name, p in self.parameters.items() if isinstance(p, Choice)}
        self.objects = {name: p.objects for name, p in choices.items() if p.objects}
        self.features: dict[str, Features] = {name: p.features for name, p in choices.items() if p.features is not None}
        self.names = list(self.parameters)
        self._all = list(self.parameters.values())
        if self.is_box and any(isinstance(p, Choice) for p in self._all):
            raise ValueError("A box holds numbers only. To use a Choice, name the parameters in a dict.")
        if self.is_box and any(p.when is not None for p in self._all):
            raise ValueError("A box has every entry at every point. To use when=, name the parameters in a dict.")
        self.conditions = Conditions(self.parameters)
        self._held: dict[str, float] = {}
        self._lay_out([])
        self.is_for_proof = False

    def under(self, constraints: Sequence[str], *, for_proof: bool = False) -> "Space":
        """The same parameters, with a cube of only the points that obey the linear equalities among `constraints`.

        `for_proof` makes it hold no point that misses one by a person's rounding, since that is not where it seems.
        """
        parsed = [part for text in constraints if "==" in str(text) for part in parse_constraint(text, self.parameters)]
        return self._solved(parsed, for_proof=for_proof)

    @property
    def solved_constraints(self) -> list[Constraint]:
        return [constraint for system in self.systems for constraint in system.constraints]

    def with_room_at(self, x: Any) -> "Space":
        """The same, with other dependent parameters if need be: those that are farthest from their bounds at `x`."""
        parsed = self.solved_constraints
        return self._solved(parsed, for_proof=self.is_for_proof, room_at=self.named(x))

    def holding(self, values: Mapping[str, Any]) -> "Space":
        """The same, with a cube in which these parameters have no axis, and the given values."""
        other = copy(self)
        other._hold(values)  # noqa: SLF001  (a second constructor)
        return other

    def _hold(self, values: Mapping[str, Any]) -> None:
        self._held = {name: self.parameters[name].number(value) for name, value in values.items()}
        ranges = self.parameters | {
            name: replace(p, low=value, high=value)
            for name, value in values.items()
            if not isinstance(p := self.parameters[name], Choice)
        }
        equalities = self.solved_constraints
        eliminations = eliminate(equalities, ranges, self.conditions.switches, None)
        self._lay_out([System(elimination, ranges) for elimination in eliminations])

    def _solved(self, constraints: list[Constraint], *, for_proof: bool, room_at: Any = None) -> "Space":
        eliminations = eliminate(constraints, self.parameters, self.conditions.switches, room_at)
        systems = [System(elimination, self.parameters) for elimination in eliminations]
        if not systems and not self.systems:
            return self
        other = copy(self)
        other._lay_out(systems)  # noqa: SLF001  (a second constructor)
        other.is_for_proof = for_proof
        return other

    def _lay_out(self, systems: list[System]) -> None:
        self.systems = systems
        for cached in ("_switches", "resting_point"):
            vars(self).pop(cached, None)
        ranges = self.parameters | {name: p for system in systems for name, p in system.ranges.items()}
        dependent = {name for system in systems for name in system.dependent}
        self.varied_names = [name for name, p in ranges.items() if p.levels != 1 and name not in self._held]
        self._searched = {name: ranges[name] for name in self.varied_names if name not in dependent}
        self.axis_names = list(self._searched)
        self.axes = list(self._searched.values())
        self._columns = np.array([k for k, name in enumerate(self.names) if name in self._searched], int)
        self._fixed = np.array([0.0 if isinstance(p, Choice) else p.low for p in ranges.values()], float)
        self._fixed[[self.names.index(name) for name in self._held]] = list(self._held.values())
        # Plain ranges convert in one array operation, which matters with a thousand of them.
        plain = {k: p for k, p in enumerate(self.axes) if isinstance(p, Float) and not p.log and p.step is None}
        self._plain = np.array(list(plain), int)
        self._low, self._high = np.array([(p.low, p.high) for p in plain.values()], float).reshape(-1, 2).T
        self._others = [(k, p) for k, p in enumerate(self.axes) if k not in plain]

    def numbers(self, points: Array) -> Array:
        """For rows of the cube, every parameter's number: its value, or its position in a Choice."""
        numbers = np.tile(self._fixed, (len(points), 1))
        unit = points[:, self._plain]
        inside = np.minimum(self._low + unit * (self._high - self._low), self._high)
        numbers[:, self._columns[self._plain]] = np.where(unit >= 1, self._high, inside)
        for axis, parameter in self._others:
            numbers[:, self._columns[axis]] = parameter.numbers(points[:, axis])
        for system in self.systems:
            system.fill(numbers)
        return numbers

    def number_ranges(self, lows: Array, highs: Array) -> tuple[Array, Array]:
        """For boxes of the cube, the least and the most of each of `numbers`."""
        least = self.numbers(lows)
        most = self.numbers(highs)
        for system in self.systems:
            low, high = system.reach_between(least, most)
            system.write(least, low - system.tolerances)
            system.write(most, high + system.tolerances)
        return least, most

    def points(self, rows: Array) -> Array:
        """The way back from `numbers`."""
        points = rows[:, self._columns]
        points[:, self._plain] = (points[:, self._plain] - self._low) / (self._high - self._low)
        for axis, parameter in self._others:
            points[:, axis] = parameter.places(points[:, axis])
        # A user's rounding may take a value past the end of a range that the equalities have narrowed.
        return np.clip(points, 0.0, 1.0) if self.systems else points

    def active_axes(self, points: Array) -> Mask:
        """For rows of the cube, whether each axis is active."""
        rows = np.tile(self._fixed if self.systems or self._held else self.conditions.resting, (len(points), 1))
        for axis, column in self._switches:
            rows[:, column] = self.axes[axis].numbers(np.clip(points[:, axis], 0.0, 1.0))
        return self.conditions.active(rows)[:, self._columns]

    @cached_property
    def _switches(self) -> list[tuple[int, int]]:
        switches = self.conditions.switches
        return [(axis, self._columns[axis]) for axis, name in enumerate(self.axis_names) if name in switches]

    @cached_property
    def resting_point(self) -> Array:
        """Where each axis rests while it is inactive."""
        return self.points(self.conditions.resting[None])[0]

    def combinations(self, names: Iterable[str]) -> Array:
        """Rows of `numbers` with every distinct combination of the levels of these parameters."""

        def levels(name: str) -> Array:
            if (parameter := self._searched.get(name)) is None:
                return self._fixed[[self.names.index(name)]]
            return parameter.level_numbers(np.arange(parameter.levels, dtype=float))

        return self.conditions.combinations(names, levels)

    def decode(self, point: Array) -> Any:
        """The objective's input at a point of the cube."""
        rows = self.numbers(point[None])
        if self.is_box:
            return rows[0]
        x = {name: p.value(n) for (name, p), n in zip(self.parameters.items(), rows[0].tolist(), strict=True)}
        if not self.conditions:
            return x
        return {name: x[name] for name, active in zip(x, self.conditions.active(rows)[0], strict=True) if active}

    def numbers_of(self, x: Any) -> Array:
        if self.is_box:
            return x
        resting = self.conditions.resting
        named = enumerate(self.parameters.items())
        return np.array([p.number(x[name]) if name in x else resting[k] for k, (name, p) in named], float)

    def encode(self, x: Any) -> Array:
        """The point of the cube for an input that the space holds."""
        return self.points(self.numbers_of(x)[None])[0]

    def to_list(self, x: Any) -> list[Any]:
        """A value for each parameter, and None for an inactive one."""
        return x.tolist() if self.is_box else [x.get(name) for name in self.names]

    def named(self, x: Any) -> dict[str, Any]:
        """A point's values by name, for a box too."""
        return dict(zip(self.names, x.tolist(), strict=True)) if self.is_box else x

    def from_list(self, values: Sequence[Any]) -> Any:
        if self.is_box:
            return np.array(values, float)
        x = dict(zip(self.names, values, strict=True))
        return self.completed(self._without_blanks(x)) if self.conditions else x

    def completed(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Named values with the defaults filled in, and the inactive ones left out."""
        return self.conditions.complete(given)[0]

    def lacking(self, given: Mapping[str, Any]) -> list[str]:
        """The active parameters for which there is neither a value nor a default."""
        return self.conditions.complete(given)[1]

    def holds(self, x: Any) -> bool:
        named = self.named(x)
        is_inside = all(self.parameters[name].holds(value) for name, value in named.items())
        is_whole = len(named) == len(self.names) or not self.lacking(named)
        return is_inside and is_whole and not self.missed_equality(x, exactly=self.is_for_proof)

    def missed_equality(self, x: Any, *, exactly: bool = False) -> Constraint | None:
        """The first that `x` misses. Without `exactly`, that is by more than a person's rounding."""
        for constraint in self.solved_constraints:
            if constraint.equality and not constraint.equality.is_met(self.named(x), self.parameters, exactly=exactly):
                return constraint
        return None

    def read(self, x: Any, what: str) -> Any:
        """A user's point in the objective's input type. It may lie outside the bounds."""
        given = self._read_box(x, what) if self.is_box else self._read_names(x, what)
        x, lacking = self.conditions.complete({name: self._labelled(name, value) for name, value in given.items()})
        if lacking:
            raise ValueError(
                f"{what} lacks {', '.join(map(repr, lacking))}. Give every active parameter a value, or a default."
            )
        try:
            x = {name: self.parameters[name].read(name, value) for name, value in x.items()}
        except ValueError as error:
            raise ValueError(f"{what}: {error}") from None
        return np.array(list(x.values()), float) if self.is_box else x

    def _labelled(self, name: str, value: Any) -> Any:
        """A choice as conditions compare with it: an object's label, and NumPy's strings and booleans as Python's."""
        parameter = self.parameters[name]
        return parameter.label(value) if isinstance(parameter, Choice) else value

    def read_inside(self, x: Any, what: str, *, on_steps: bool = False) -> Any:
        """The same, refusing a point outside the bounds."""
        x = self.read(x, what)
        for name, value in self.named(x).items():
            if cause := self.parameters[name].objection(value, on_steps=on_steps):
                raise ValueError(f"{what}: parameter {name!r} {cause}")
        return x

    def _read_box(self, x: Any, what: str) -> dict[str, Any]:
        values = np.atleast_1d(np.array(x, dtype=object))
        if isinstance(x, Mapping) or values.shape != (len(self.names),):
            missing = f" ({self.names[len(values)]} is missing)" if len(values) < len(self.names) else ""
            raise ValueError(f"{what} must be a list of {len(self.names)} numbers, not {x!r}{missing}.")
        if getattr(x, "dtype", None) == np.float32:  # as objects, they would have lost their type
            values = np.atleast_1d(x)
        return dict(zip(self.names, values, strict=True))

    def _read_names(self, x: Any, what: str) -> dict[str, Any]:
        if not isinstance(x, Mapping):
            raise ValueError(f"{what} must be a dict with the keys {', '.join(self.names)}, not {x!r}.")
        for name in x:
            if name not in self.parameters:
                raise ValueError(f"{what}: there is no parameter {name!r}. {suggestion(name, self.names)}")
        return dict(with_labels(x))

    def _without_blanks(self, x: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in x.items() if value is not None or self.parameters[name].holds(None)}

    def describe(self, x: Any) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.named(x).items())

    def to_json(self) -> dict[str, Any]:
        return {"box": self.is_box, "parameters": [_to_json(name, p) for name, p in self.parameters.items()]}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], objects: Objects | None = None) -> "Space":
        for key in stored.keys() - {"box", "parameters"}:
            raise FromNewerRelease(f"a space with {key!r}")
        named = {entry["name"]: _from_json(entry, (objects or {}).get(entry["name"])) for entry in stored["parameters"]}
        return cls(list(named.values()) if stored["box"] else named)


def _to_json(name: str, p: Parameter) -> dict[str, Any]:
    stored: dict[str, Any] = {"name": name}
    if isinstance(p, Choice):
        stored |= {"type": "choice", "values": list(p.options), "ordered": bool(p.ordered)}
        if p.features is not None:
            stored["features"] = {"columns": list(p.features.columns), "table": p.features.table}
    else:
        kind = "int" if isinstance(p, Int) else "float"
        stored |= {"type": kind, "low": p.low, "high": p.high, "log": p.log, "step": p.step}
    if p.when is not None:
        stored["when"] = p.when
    if p.has_default:
        stored["default"] = p.default
    return stored


def _from_json(entry: Mapping[str, Any], objects: Mapping[str, Any] | None) -> Parameter:
    kinds: dict[str, Any] = {"float": Float, "int": Int, "choice": Choice}
    if entry["type"] not in kinds:
        raise FromNewerRelease(f"a parameter of the type {entry['type']!r}")
    kind = kinds[entry["type"]]
    given = {key: value for key, value in entry.items() if key not in ("name", "type")}
    for key in given.keys() - {field.name for field in fields(kind)}:
        raise FromNewerRelease(f"a parameter with {key!r}")
    if features := given.get("features"):
        for key in features.keys() - {"columns", "table"}:
            raise FromNewerRelease(f"features with {key!r}")
        given["features"] = Features(tuple(features["columns"]), features["table"])
    if objects:
        given["values"] = {label: objects.get(label, label) for label in given["values"]}
    return kind(**given)


def _name_the_box(given: Any) -> dict[str, Any]:
    if hasattr(given, "lb") and hasattr(given, "ub"):  # scipy.optimize.Bounds
        _check_count(np.size(given.lb))
        given = list(zip(*np.broadcast_arrays(np.atleast_1d(given.lb), given.ub), strict=True))
    if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray):
        raise ValueError(f"The space must be a list of (low, high) pairs or a dict of parameters, not {given!r}.")
    _check_count(len(given))
    return {f"x[{k}]": spec for k, spec in enumerate(given)}


def _check_count(count: int) -> None:
    if not 1 <= count <= MAX_PARAMETERS:
        raise ValueError(f"The space must have from 1 to {MAX_PARAMETERS:,} parameters, not {count:,}.")


def _refuse_two_sizes(named: Mapping[str, Any]) -> None:
    """Grid searches write two choices so, and other tools a range of integers."""
    for name, spec in named.items():
        is_pair = isinstance(spec, list) and len(spec) == 2
        if is_pair and all(isinstance(end, Integral) and not isinstance(end, bool) for end in spec):
            ends = f"{spec[0]}, {spec[1]}"
            raise ValueError(
                f"Parameter {name!r}: [{ends}] can mean three things. Write lipray.Choice([{ends}]) for these two "
                f"values, lipray.Int({ends}) for whole numbers between them, or lipray.Float({ends}) for any."
            )


def _constant(spec: Any) -> Any:
    """A plain value as a parameter of the kind that can be widened later. Anything else stays as it is."""
    value = spec.item() if isinstance(spec, np.generic) else spec
    if not is_plain(value):
        return spec
    if type(value) is int and abs(value) <= LARGEST_EXACT_INT:
        return Int(value, value)
    return Float(value, value) if type(value) is float else Choice([value])


def _parameter(name: Any, spec: Any) -> Parameter:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"A parameter's name must be a string that is not empty, not {name!r}.")
    if isinstance(spec, Parameter):
        return spec.checked(name)
    if is_distribution(spec):
        return range_of(name, spec)
    if isinstance(spec, tuple | list | np.ndarray) and len(spec) == 2 and not any(isinstance(v, str) for v in spec):
        return Float(*spec).checked(name)
    raise ValueError(
        f"Parameter {name!r} must be a (low, high) pair, a lipray.Float, a lipray.Int or a distribution of SciPy's, "
        f"not {spec!r}. Put a list of choices, or a constant that is an object, in a lipray.Choice."
    )
