"""Which parameters are active at a point, by their `when`.

Rows here hold every parameter's number: its value, or its position in a Choice.
"""

from collections.abc import Callable, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipray.errors import suggestion
from lipray.space.expressions import Number, names_in, parse, walk
from lipray.space.formulas import Column, Mask, Measure, check_formula, column_of
from lipray.space.parameters import Array, Choice, Parameter

# To see whether a condition can hold, a wide range is tried at so many places, and at the numbers in the conditions.
_PLACES_TRIED = 65
_MOST_ROWS_TRIED = 20_000
# Each step down a chain of conditions copies the rows, so a long chain gets fewer.
_MOST_NUMBERS_TRIED = 50_000_000
_LEAST_ROWS_TRIED = 500


class Conditions:
    """The conditions of a space, checked. It is false if there are none.

    Attributes:
        order: every parameter's name, after those that its condition names.
        switches: the parameters that some condition names.
        resting: the number that stands in a row for each parameter while it is inactive.
    """

    def __init__(self, parameters: Mapping[str, Parameter]) -> None:
        self._parameters = parameters
        self._index = {name: k for k, name in enumerate(parameters)}
        self._choices: dict[str, Column] = {}
        by_text: dict[str, Measure] = {}
        self._measures: dict[str, Measure] = {}
        for name, parameter in parameters.items():
            if parameter.when is not None:
                if parameter.when not in by_text:
                    by_text[parameter.when] = _read_condition(name, parameter.when, parameters)
                self._measures[name] = by_text[parameter.when]
        self.switches = frozenset(name for measure in by_text.values() for name in measure.names)
        self.order = self._sorted() if self else list(parameters)
        self._rank = {name: k for k, name in enumerate(self.order)}
        self._conditional = [name for name in self.order if name in self._measures]
        self.resting = np.array([p.numbers(np.array([0.5]))[0] for p in parameters.values()] if self else [])
        self._refuse_what_never_holds()

    def __bool__(self) -> bool:
        return bool(self._measures)

    def active(self, rows: Array) -> Mask:
        """For each row and each parameter, whether it is active. The numbers of inactive ones do not matter."""
        active = np.ones(rows.shape, bool)
        verdicts: dict[Measure, Mask] = {}
        for name in self._conditional:
            measure = self._measures[name]
            if measure not in verdicts:
                verdicts[measure] = measure.margins(self.columns(measure.names, rows, active)) <= 0
            active[:, self._index[name]] = verdicts[measure]
        return active

    def columns(
        self, names: Iterable[str], rows: Array, active: Mask | None, index: Mapping[str, int] | None = None
    ) -> dict[str, Column]:
        """The values of these parameters, for a formula. `index` gives their columns, in rows that lack some."""
        columns = {}
        for name in names:
            parameter = self._parameters[name]
            k = (index or self._index)[name]
            mask = active[:, k] if active is not None and name in self._measures else None
            if isinstance(parameter, Choice):
                if name not in self._choices:
                    self._choices[name] = column_of(parameter.options)
                numbers, labels, _ = self._choices[name]
                positions = rows[:, k].astype(int)
                columns[name] = Column(numbers[positions], None if labels is None else labels[positions], mask)
            else:
                columns[name] = Column(rows[:, k], None, mask)
        return columns

    def complete(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
        """The active parameters' values, with defaults filled in, and the names of those that have neither."""
        x: dict[str, Any] = {}
        lacking = []
        verdicts: dict[Measure, bool] = {}
        for name in self.order:
            if measure := self._measures.get(name):
                if measure not in verdicts:
                    verdicts[measure] = bool(measure.margins(columns_at(measure.names, x))[0] <= 0)
                if not verdicts[measure]:
                    continue
            if name in given:
                x[name] = given[name]
            elif self._parameters[name].has_default:
                x[name] = self._parameters[name].default
            else:
                lacking.append(name)
        return {name: x[name] for name in self._parameters if name in x}, lacking

    def combinations(self, names: Iterable[str], numbers: Callable[[str], Array]) -> Array:
        """Rows with every combination of these parameters' `numbers`, of which inactive ones rest.

        `names` must hold the switches of each of them.
        """
        index, combined, _ = self._combined(names, numbers, None)
        rows = np.tile(self.resting, (len(combined), 1))
        rows[:, [self._index[name] for name in index]] = combined
        return rows

    def _combined(
        self, names: Iterable[str], numbers: Callable[[str], Array], most: int | None
    ) -> tuple[dict[str, int], Array, Mask]:
        """The same with only their columns: each name's column, the rows, and where each is active.

        Past `most` rows, it is a fixed random part.
        """
        index = {name: k for k, name in enumerate(sorted(names, key=self._rank.__getitem__))}
        rows = self.resting[None, [self._index[name] for name in index]]
        active = np.ones(rows.shape, bool)
        for name, k in index.items():
            active[:, k] = self._holds(name, rows, active, index)
            options = numbers(name)
            awake = np.flatnonzero(active[:, k])
            asleep = np.flatnonzero(~active[:, k])
            row, option = np.divmod(_some(len(awake) * len(options), most), len(options))
            kept = np.concatenate([asleep[_some(len(asleep), most)], awake[row]])
            rows = rows[kept]
            active = active[kept]
            rows[len(kept) - len(row) :, k] = options[option]
        return index, rows, active

    def _holds(self, name: str, rows: Array, active: Mask, index: Mapping[str, int]) -> Mask:
        if (measure := self._measures.get(name)) is None:
            return np.ones(len(rows), bool)
        return measure.margins(self.columns(measure.names, rows, active, index)) <= 0

    def _sorted(self) -> list[str]:
        graph = {
            name: sorted(self._measures[name].names) if name in self._measures else [] for name in self._parameters
        }
        try:
            return list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            cycle = " -> ".join(map(repr, error.args[1][::-1]))
            raise ValueError(f"The conditions form a cycle: {cycle}. Drop one of those `when`s.") from None

    def _refuse_what_never_holds(self) -> None:
        """It looks at the deepest conditions first, since their rows show the same of those that they rest on."""
        formulas = set(self._measures.values())
        constants = list({n.value for measure in formulas for n in walk(measure.formula) if isinstance(n, Number)})
        can_hold = set[Measure]()
        for name in reversed(self._conditional):
            if self._measures[name] in can_hold:
                continue
            ancestors = self._ancestors(name)
            most = min(_MOST_ROWS_TRIED, max(_MOST_NUMBERS_TRIED // len(ancestors) ** 2, _LEAST_ROWS_TRIED))
            index, rows, active = self._combined(ancestors, lambda n: self._tried(n, constants), most)
            ever_active = dict(zip(index, active.sum(axis=0) > 0, strict=True))
            can_hold |= {self._measures[n] for n in index if ever_active[n] and n in self._measures}
            if self._holds(name, rows, active, index).any():
                can_hold.add(self._measures[name])
                continue
            never = next((n for n in index if not ever_active[n]), name)
            raise ValueError(
                f"Parameter {never!r}: when={self._parameters[never].when!r} can never hold, within the bounds and "
                "the conditions of the parameters that it names. Correct it, or drop the parameter."
            )

    def _ancestors(self, name: str) -> set[str]:
        found = set[str]()
        left = [name]
        while left:
            if measure := self._measures.get(left.pop()):
                left += measure.names - found
                found |= measure.names
        return found

    def _tried(self, name: str, constants: list[float]) -> Array:
        parameter = self._parameters[name]
        if isinstance(parameter, Choice) or 0 < parameter.levels <= _MOST_ROWS_TRIED // _PLACES_TRIED:
            return parameter.level_numbers(np.arange(parameter.levels, dtype=float))
        step = parameter.step or 0.0
        marks = np.unique(np.clip([*constants, parameter.low, parameter.high], parameter.low, parameter.high))
        near = np.concatenate([marks, marks - step, marks + step, (marks[1:] + marks[:-1]) / 2])
        near = np.clip(near, parameter.low, parameter.high)
        places = np.concatenate([np.linspace(0, 1, _PLACES_TRIED), parameter.places(near)])
        return np.unique(parameter.numbers(places))


def columns_at(names: Iterable[str], named: Mapping[str, Any]) -> dict[str, Column]:
    """The values of one point or result, for a formula. A name that it lacks is inactive."""
    return {name: column_of([named.get(name)])._replace(active=np.array([name in named])) for name in names}


def _read_condition(name: str, text: str, parameters: Mapping[str, Parameter]) -> Measure:
    subject = f"Parameter {name!r}, when={text!r}"
    formula = parse(text, subject, parameters)
    for unknown in sorted(names_in(formula) - parameters.keys()):
        is_choice = any(isinstance(p, Choice) and unknown in p.options for p in parameters.values())
        hint = f"A choice needs quotes, as in '{unknown}'." if is_choice else suggestion(unknown, parameters)
        raise ValueError(f"{subject}: there is no parameter {unknown!r}. {hint}")
    check_formula(formula, parameters, subject)
    return Measure(formula, parameters, holds_if_inactive=False)


def _some(count: int, most: int | None) -> NDArray[np.int64]:
    if most is None or count <= most:
        return np.arange(count)
    return np.random.default_rng(0).choice(count, most, replace=False)
