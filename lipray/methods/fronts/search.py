"""Expected improvement of the hypervolume (Emmerich, Giannakoglou and Naujoks, 2006), maximised by mutation."""

import numpy as np

from lipray.methods.auto.part import Context, Part
from lipray.methods.branches.branches import Branches
from lipray.methods.branches.candidates import Design, mutants
from lipray.methods.branches.schedule import leniency
from lipray.methods.fronts.outlook import Outlook
from lipray.methods.fronts.probes import probe
from lipray.methods.protocol import Proposal
from lipray.space.parameters import Array

# These bound the cost of a proposal.
_MUTANTS = 48  # in each round
_RANDOM_CANDIDATES = 32
_BLENDS = 48
_CARRIED = 16  # candidates that the next proposal starts from

_REACHES = (0.6, 0.2, 0.06, 0.02)  # of the later rounds of mutation
_PARENTS = 6
_DOUBT = 1.0
_EXTRA_DOUBT = 0.0
_FAIRNESS = 0.8
_CENTRE = 1
_PROBES = 0.25
_RECENT = 500
_FIRST = 1.0


class FrontSearch(Part):
    """After a first design, each point is the one that is expected to add the most to the front."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        whole = self._problem.budget + self._problem.known
        self._branches = Branches(self._domain, whole, self._rng)
        self._design = Design(self._history, self._branches, whole)
        self._outlook = Outlook(self._history, self._branches, self._rng)
        self._carried = np.empty((0, self._domain.dim))

    def ask(self, pending: Array, remaining: int) -> Proposal:
        history = self._history
        domain = self._domain
        if _CENTRE and not len(history) and not len(pending):
            return Proposal(domain.centre)
        if history.best is not None and len(history) >= self._design.size:
            lenience = leniency(self._problem, remaining)
            is_probe = self._rng.random() < _PROBES * np.sqrt(lenience)
            branch = None
            if len(self._branches) > 1 and (is_probe or self._rng.random() < _FAIRNESS * lenience):
                branch = int(np.argmin(self._design.count(pending) / self._branches.shares))
            self._outlook.refit(pending, branch)
            if is_probe and history.is_new(point := self._probe(pending), pending) and self._outlook.may_surprise(point):
                return Proposal(point)
            for point in self._candidates(branch, lenience):
                if history.is_new(point, pending):
                    return Proposal(point)
                if history.noisy and domain.levels[domain.active(point)].all():
                    return Proposal(point, replicate=True)
        return Proposal(self._design.point(pending))

    def _probe(self, pending: Array) -> Array:
        start = self._rng.choice(self._outlook.leaders)
        tried = np.vstack([self._history.points[-_RECENT:], pending[-_RECENT:], start])
        labels = self._branches.of(tried)
        return probe(self._domain, start, tried[labels == labels[-1]], self._rng)

    def _candidates(self, branch: int | None, lenience: float) -> Array:
        """Snapped, allowed points, the most promising first."""
        rng = self._rng
        domain = self._domain
        branches = self._branches
        outlook = self._outlook
        lengths = np.minimum(outlook.lengths, 1)

        def scores_at(points: Array) -> Array:
            scores = outlook.scores(points, _DOUBT + _EXTRA_DOUBT * lenience)
            return scores if branch is None else np.where(branches.of(points) == branch, scores, -np.inf)

        labels = rng.integers(len(branches), size=_RANDOM_CANDIDATES)
        points = np.vstack(
            [
                self._carried,
                branches.draw(labels if branch is None else np.full_like(labels, branch)),
                mutants(domain, rng.choice(outlook.leaders, 2 * _MUTANTS), _FIRST * lengths, rng),
                self._blends(outlook.leaders),
            ]
        )
        scores = scores_at(points)
        for reach in _REACHES:
            ranks = (_PARENTS * rng.random(_MUTANTS) ** 2).astype(int)
            offspring = mutants(domain, points[np.argsort(-scores)[ranks]], reach * lengths, rng)
            points = np.vstack([points, offspring])
            scores = np.append(scores, scores_at(offspring))
        points = points[np.argsort(-scores)]
        self._carried = points[np.geomspace(1, len(points) // 2, _CARRIED).astype(int) + np.arange(_CARRIED)]
        return points

    def _blends(self, leaders: Array) -> Array:
        """Points between two leaders, or a little beyond, since good trade-offs tend to lie along curves."""
        rng = self._rng
        domain = self._domain
        first, second = rng.choice(leaders, (2, _BLENDS))
        shares = rng.uniform(-0.3, 0.7, (_BLENDS, 1))
        is_shared = domain.active(second) & ~domain.categorical & ~domain.switches
        return domain.repair(np.where(is_shared, first + shares * (second - first), first), first[0])
