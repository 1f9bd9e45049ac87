"""What one model suggests: its step first, and for further workers, other steps and probes."""

from collections.abc import Sequence

import numpy as np

from lipray.methods.local.descent import Move
from lipray.methods.local.gauss_newton.neighbourhood import Neighbourhood, Step
from lipray.methods.protocol import Proposal
from lipray.methods.shared.history import History
from lipray.methods.shared.moves import norms
from lipray.space.parameters import Array

_LONGER = 2.5
_SHORTER = 0.4
_APART = 0.2  # a step is left out if a pending point is within this share of its length

# The lengths that a probe may have, in radii.
_PROBES = (1, 0.3, 0.1, 0.03, 0.01)
_PROBES_UNDER_NOISE = (2, 1, 0.5, 0.25, 0.1)
_PROBES_FOR_NOISE = (0.001, 0.1, 1)  # the longer ones are for stepped axes
_PROBES_AHEAD = (0.3, 0.1, 0.03)  # these are in lengths of the step
_CLOSING = 1e-4  # in scales; about the cube root of a solver's usual precision, for central differences


class Plan:
    """A probe is a point that is chosen for what it tells about the slopes, not for its value.

    Attributes:
        gain: by how much the step should lower the sum of squares.
        hidden_gain: how much more gain the errors in the slopes may hide.
    """

    def __init__(self, history: History, near: Neighbourhood, points_per_fit: int) -> None:
        self._history = history
        self._points_per_fit = points_per_fit
        self._spare_probes: dict[tuple[float, ...], list[Array]] = {}  # by the lengths that they could have
        self.near = near
        self.step = near.step()
        self.gain = near.value - self.step.expected
        self.hidden_gain, self._directions = near.hidden_gain(self.step)
        self._rough = near.model.design.roughness.noise_distance > 0
        self._other_radii = [_LONGER, _SHORTER] if self.step.is_cut_short else [_SHORTER * self.step.length]

    def main_step(self, pending: Array) -> Proposal | None:
        return self._proposed(self.step, pending)

    def other_step(self, pending: Array) -> Proposal | None:
        """One that would be taken if the region were of another size."""
        while self._other_radii:
            radius = self._other_radii.pop(0)
            if radius and (proposal := self._proposed(self.near.step(radius), pending)):
                return proposal
        return None

    def _proposed(self, step: Step, pending: Array) -> Proposal | None:
        near = self.near
        distances = norms(near.comparable_places(pending) - near.places(step.point))
        if not self._history.is_new(step.point, pending) or (distances < _APART * step.length).any():
            return None
        move = Move(near.centre, near.region.size, near.value - step.expected, step.length)
        return Proposal(step.point, move)

    def probe(self, pending: Array) -> Proposal | None:
        return self._probe(_PROBES, self.near.origin, pending)

    def probe_for_noise(self, pending: Array) -> Proposal | None:
        """So close to the centre that noise would stand out."""
        return self._probe(_PROBES_FOR_NOISE, self.near.origin, pending)

    def probe_ahead(self, pending: Array) -> Proposal | None:
        """About the step's end, so that the slopes there are known by the time its value is."""
        return self._probe([share * self.step.length for share in _PROBES_AHEAD], self.step.point, pending)

    def _probe(self, lengths: Sequence[float], about: Array, pending: Array) -> Proposal | None:
        spare = self._spare_probes.setdefault(tuple(lengths), [])
        if not spare:
            lengths = _PROBES_UNDER_NOISE if self._rough else lengths
            spare += self.near.probes(self._directions, lengths, about, pending, self._points_per_fit)
        return Proposal(spare.pop(0)) if spare else None

    def closing_probes(self, *, both_ways: bool) -> list[Array]:
        """Short moves along the Jacobian's singular vectors, so that a steep direction cannot hide a shallow one."""
        near = self.near
        moves = near.principal_directions[1] * (_CLOSING / near.region.size)
        forward = near.points(moves)
        backward = near.points(-moves)
        if both_ways:
            return [*forward, *backward]
        is_blocked = norms(near.places(forward) - moves) > norms(near.places(backward) + moves)
        return list(np.where(is_blocked[:, None], backward, forward))
