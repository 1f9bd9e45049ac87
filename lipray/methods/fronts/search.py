"""Expected improvement of the hypervolume (Emmerich, Giannakoglou and Naujoks, 2006), maximised by mutation."""

import numpy as np

from lipray.methods.auto.part import Context, Part
from lipray.methods.branches.branches import Branches
from lipray.methods.branches.candidates import Design, first_worth_running, mutants
from lipray.methods.branches.schedule import leniency
from lipray.methods.fronts.outlook import Outlook
from lipray.methods.fronts.probes import probe
from lipray.methods.protocol import Proposal
from lipray.space.parameters import Array

# These bound the cost of a proposal.
_MUTANTS = 48  # in each round, and twice as many in the first
_RANDOM_CANDIDATES = 32
_BLENDS = 96
_CARRIED = 24  # candidates that the next proposal starts from
_RECENT = 500  # points that a probe keeps away from

# Chosen on lipray_bench's practice suites with several goals. The last three fade with the leniency.
_REACHES = (0.6, 0.2, 0.06, 0.02)  # of the later rounds of mutation, in length scales
_PARENTS = 12
_BLEND_SHARES = (-0.3, 0.7)
_DOUBT = 1.3  # the factor on the models' deviations
_EXTRA_DOUBT = 1.7
_PROBE_SHARE = 0.3  # of the trials
_BRANCH_SHARE = 0.8


class FrontSearch(Part):
    """After a first design, each point is the one that is expected to add the most to the front.

    Early on the models are too sure of themselves. So some turns go to probes, and some to the branch that has had
    the fewest trials, which then need only improve its own front.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        whole = self._problem.budget + self._problem.known
        self._branches = Branches(self._domain, whole, self._rng)
        self._design = Design(self._history, self._branches, whole)
        self._outlook = Outlook(self._history, self._branches, self._rng)
        self._is_exhausted = np.zeros(len(self._branches), bool)
        self._carried = np.empty((0, self._domain.dim))

    def ask(self, pending: Array, remaining: int) -> Proposal:
        history = self._history
        if not len(history) and not len(pending):
            return Proposal(self._domain.centre)
        is_designed = history.best is not None and len(history) >= self._design.size
        proposal = self._from_models(pending, leniency(self._problem, remaining)) if is_designed else None
        return proposal or Proposal(self._design.point(pending))

    def _from_models(self, pending: Array, lenience: float) -> Proposal | None:
        is_probe = self._rng.random() < _PROBE_SHARE * np.sqrt(lenience)
        branch = None
        if len(self._branches) > 1 and (is_probe or self._rng.random() < _BRANCH_SHARE * lenience):
            branch = self._neglected_branch(pending)
        self._outlook.refit(pending, branch)
        if is_probe:
            point = self._probe(pending)
            if self._history.is_new(point, pending) and self._outlook.may_surprise(point):
                return Proposal(point)
        points = self._candidates(branch, _DOUBT + _EXTRA_DOUBT * lenience)
        proposal = first_worth_running(points, self._history, pending)
        if proposal or branch is None:
            return proposal
        self._is_exhausted[branch] = True
        return self._from_models(pending, lenience)

    def _neglected_branch(self, pending: Array) -> int | None:
        """The one that is furthest behind its share, of those that have new points."""
        progress = np.where(self._is_exhausted, np.inf, self._design.count(pending) / self._branches.shares)
        return None if self._is_exhausted.all() else int(progress.argmin())

    def _probe(self, pending: Array) -> Array:
        start = self._rng.choice(self._outlook.leaders)
        tried = np.vstack([self._history.points[-_RECENT:], pending[-_RECENT:], start])
        labels = self._branches.of(tried)
        return probe(self._domain, start, tried[labels == labels[-1]], self._rng)

    def _candidates(self, branch: int | None, doubt: float) -> Array:
        """Snapped, allowed points, the most promising first."""
        rng = self._rng
        domain = self._domain
        branches = self._branches
        outlook = self._outlook
        lengths = np.minimum(outlook.lengths, 1)

        def losses_at(points: Array) -> Array:
            losses = -outlook.scores(points, doubt)
            return losses if branch is None else np.where(branches.of(points) == branch, losses, np.inf)

        labels = rng.integers(len(branches), size=_RANDOM_CANDIDATES)
        points = np.vstack(
            [
                self._carried,
                branches.draw(labels if branch is None else np.full_like(labels, branch)),
                mutants(domain, rng.choice(outlook.leaders, 2 * _MUTANTS), lengths, rng),
                self._blends(outlook.leaders),
            ]
        )
        losses = losses_at(points)
        for reach in _REACHES:
            ranks = (_PARENTS * rng.random(_MUTANTS) ** 2).astype(int)
            offspring = mutants(domain, points[np.argsort(losses)[ranks]], reach * lengths, rng)
            points = np.vstack([points, offspring])
            losses = np.append(losses, losses_at(offspring))
        points = points[np.argsort(losses)]
        # The very best are near copies of one point, so take from all through the better half.
        self._carried = points[np.geomspace(1, len(points) // 2, _CARRIED).astype(int) + np.arange(_CARRIED)]
        return points[np.sort(losses) < np.inf]

    def _blends(self, leaders: Array) -> Array:
        """Points between two leaders, or a little beyond, since good trade-offs tend to lie along curves."""
        domain = self._domain
        first, second = self._rng.choice(leaders, (2, _BLENDS))
        shares = self._rng.uniform(*_BLEND_SHARES, (_BLENDS, 1))
        is_shared = domain.active(second) & ~domain.categorical & ~domain.switches
        return domain.repair(np.where(is_shared, first + shares * (second - first), first), first[0])
