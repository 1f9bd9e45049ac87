"""The part for a function that is a sum of one term for each axis: global searches along the axes."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lipray.methods.auto.axis_term import AxisTerm
from lipray.methods.auto.part import Arms, Part, SearchContext
from lipray.methods.auto.screening import adds_up
from lipray.methods.protocol import Outcome, Proposal
from lipray.space.parameters import Array

# Tuned on BBOB's separable functions. The first four are evaluations for each axis.
_MOST_PLACES = 150
_POLISH = 8  # kept for the end
_FIRST_TEST = 3
_MOST_BARRED = 6  # while a constraint bars the combination of the best places
_TEST_GROWTH = 3
_MOST_BAD_PLACES = 2  # on one axis; more suggest a constraint or a failing region, which is no sum of terms


@dataclass(frozen=True)
class _Probe:
    """A point as it was asked for. It moves `axis` away from a base whose value less that axis's term is `rest`."""

    places: Array
    axis: int | None = None
    rest: float = 0.0


class AxisSearch(Part):
    """Moves one axis at a time, for as long as moves of many axes at once show that the effects add up."""

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        self._terms: dict[int, AxisTerm] = {}
        self._base = np.empty(0)
        self._value = math.nan
        self._largest = 0.0
        self._bad_places = np.zeros(self._domain.dim, int)
        self._barred = 0
        self._moves = 0
        self._next_test = 0
        self._combining = False

    def ask(self, pending: Array) -> Proposal | None:
        context = self._context
        if context.separable is None:
            return None
        if (self._domain.switches & context.free).any():  # one has come to life, and the axes differ by branch
            self._end()
            return None
        if not self._terms:
            self._open(context.separable)
        for axis in np.flatnonzero(~context.idle).tolist():
            if axis not in self._terms:  # it has come to life
                self._terms[axis] = AxisTerm(float(self._base[axis]), partial(self._snap, axis))
        ending = context.remaining <= _POLISH * max(len(self._terms), len(pending) + 1)
        probe = self._combination(pending) or self._move(ending)
        if (probe is None and not self._combining) or self._barred > _MOST_BARRED * len(self._terms):
            self._end()
        return Proposal(probe.places, probe) if probe and self.exclusive else None

    def tell(self, outcome: Outcome, row: int) -> None:
        if not self.exclusive:
            return
        probe: _Probe = outcome.tag
        value = float(self._history.values[row])
        if probe.axis is None:
            self._combining = False
            if not adds_up(self._value, self._changes(probe.places), value, self._largest):
                self._end()
        else:
            term = self._terms[probe.axis]
            place = float(probe.places[probe.axis])
            term.running.discard(place)
            if math.isnan(value):
                self._add_bad_place(probe.axis, place)
                return
            term.add(place, value - probe.rest, 4 * math.ulp(value))
        if self._changes(probe.places).sum() < 0:
            self._base = probe.places
            self._value = value
            if not outcome.feasible:
                self._end()

    def _end(self) -> None:
        self.exclusive = False
        self._context.separable = None

    def _add_bad_place(self, axis: int, place: float) -> None:
        self._terms[axis].add(place, np.nextafter(max(self._terms[axis].terms), np.inf), 0.0)
        self._bad_places[axis] += 1
        if self._bad_places[axis] >= _MOST_BAD_PLACES:
            self._end()

    def _open(self, opening: Arms) -> None:
        self.exclusive = True
        self._base = opening.base
        self._value, *arms, at_corner = opening.values.tolist()
        self._largest = abs(opening.values).max()
        for axis in np.flatnonzero(~self._context.idle).tolist():
            self._terms[axis] = AxisTerm(float(opening.base[axis]), partial(self._snap, axis))
            if opening.corner[axis] != opening.base[axis]:
                self._terms[axis].add(float(opening.corner[axis]), arms[axis] - self._value, 0.0)
        self._next_test = _FIRST_TEST * len(self._terms)
        if at_corner < self._value:
            self._base = opening.corner
            self._value = at_corner

    def _snap(self, axis: int, places: Array) -> Array:
        if not self._domain.levels[axis]:
            return places
        points = np.tile(self._base, (len(places), 1))
        points[:, axis] = places
        return self._domain.snap(points)[:, axis]

    def _changes(self, places: Array) -> Array:
        """What each axis adds to the base's value."""
        changes = np.zeros(len(places))
        for axis in np.flatnonzero(places != self._base).tolist():
            changes[axis] = self._terms[axis].term(places[axis]) - self._terms[axis].term(self._base[axis])
        return changes

    def _combination(self, pending: Array) -> _Probe | None:
        """Every axis at its best place, or now and then at a middling one, as a test."""
        if self._combining and len(pending):
            return None
        is_test = self._moves >= self._next_test
        places = self._base.copy()
        for axis, term in self._terms.items():
            places[axis] = term.places[np.argsort(term.terms)[len(term.terms) // 3]] if is_test else term.best
        if is_test:
            self._next_test *= _TEST_GROWTH
        if not self._domain.allowed(places):
            self._barred += 1
            return None
        self._combining = (places != self._base).any() and self._history.is_new(places, pending)
        return _Probe(places) if self._combining else None

    def _move(self, ending: bool) -> _Probe | None:
        """Toward the vertex that promises most if that is worth it, and otherwise along the least known axis."""
        terms = self._terms
        gains = {axis: term.gain for axis, term in terms.items() if term.gain > 0 and (term.urgent or ending)}
        for axis in sorted(gains, key=lambda axis: -gains[axis]):
            if terms[axis].is_free(terms[axis].vertex):
                return self._probe(axis, terms[axis].vertex)
        counts = {axis: len(term.places) + len(term.running) for axis, term in terms.items()}
        for axis in sorted(counts, key=lambda axis: counts[axis]):
            if counts[axis] < _MOST_PLACES and (place := terms[axis].easiest()) is not None:
                return self._probe(axis, place)
        return None

    def _probe(self, axis: int, place: float) -> _Probe | None:
        term = self._terms[axis]
        places = self._base.copy()
        places[axis] = place
        if not self._domain.allowed(places):
            self._add_bad_place(axis, place)
            return self._move(ending=False) if self.exclusive else None
        self._moves += 1
        term.running.add(float(places[axis]))
        return _Probe(places, axis, self._value - term.term(self._base[axis]))
