"""The global part: expected improvement, in which a branch at first competes only with itself."""

import numpy as np

from lipray.methods.auto.global_gp import log_expected_improvement
from lipray.methods.auto.part import Context, Part
from lipray.methods.branches.branches import Branches, Labels, places_in_branch
from lipray.methods.branches.candidates import MOST_DESIGN_SHARE, Design, first_worth_running, mutants
from lipray.methods.branches.schedule import leniency, share_of_steps
from lipray.methods.branches.surrogate import Surrogate
from lipray.methods.protocol import Outcome, Proposal
from lipray.space.parameters import Array

# These bound the cost of a proposal.
_MUTANTS = 96  # in each round of mutation
_RANDOM_CANDIDATES = 24
_CARRIED = 32  # candidates that the next proposal starts from

# Tuned on lipray_bench's practice tasks from YAHPO Gym.
_FAIRNESS = 1.0  # the power of a branch's trials for each axis by which its expected improvement is divided
_EXTRA_DOUBT = 1.5  # the share by which the model's deviations are widened at first; it is too sure of itself
_NOISY_NUGGET = 1e-3
_PARENTS = 5
_REACHES = (1.0, 0.8)  # of the rounds of mutation


class Contest(Part):
    """Bayesian optimisation with one model of all branches.

    The first values of a branch with many parameters say little of its best. So its candidates are scored by how much
    they may improve on that branch's own best, and only as `leniency` falls by how much on the best of all.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        whole = self._problem.budget + self._problem.known
        self._branches = Branches(self._domain, whole, self._rng)
        self._surrogate = Surrogate(self._history, self._branches, self._rng)
        self._design = Design(self._history, self._branches, whole)
        self._steps_spent = 0
        self._carried = np.empty((0, self._domain.dim))

    def ask(self, pending: Array, remaining: int) -> Proposal:
        history = self._history
        tried = self._design.count(pending)
        steps = self._steps_spent
        is_designed = len(history) >= self._design.size or share_of_steps(self._problem, steps) > MOST_DESIGN_SHARE
        if history.best is not None and is_designed:
            points = self._candidates(pending, tried, leniency(self._problem, remaining, steps))
            if proposal := first_worth_running(points, history, pending):
                return proposal
        return Proposal(self._design.point(pending))

    def tell(self, outcome: Outcome, row: int) -> None:
        self.overhear(outcome)

    def overhear(self, outcome: Outcome) -> None:
        if outcome.evaluated:
            self._steps_spent += len(outcome.curve)

    def sees_noise(self) -> bool:
        return self._surrogate.objective.nugget > _NOISY_NUGGET

    def recommended(self) -> int | None:
        return self._surrogate.recommended()

    def _candidates(self, pending: Array, tried: Array, lenience: float) -> Array:
        """Snapped, allowed points, the most promising first."""
        branches = self._branches
        surrogate = self._surrogate
        surrogate.refit(pending)
        handicaps = _FAIRNESS * lenience * np.log((tried + 1) / branches.sizes)

        def losses_at(points: Array, labels: Labels) -> Array:
            losses = handicaps[labels] - surrogate.feasibility.log_chance(points)
            if surrogate.bests.min() == np.inf:
                return losses
            mean, deviation = surrogate.objective.predict(points)
            gain = surrogate.targets(np.sqrt(lenience))[labels] - mean
            return losses - log_expected_improvement(gain, deviation * (1 + _EXTRA_DOUBT * lenience))

        order = np.lexsort((surrogate.means, self._history.violations[surrogate.rows]))
        parents = self._parents(self._history.points[surrogate.rows[order]], surrogate.labels[order])
        points = np.vstack([self._carried, branches.draw(self._rng.integers(len(branches), size=_RANDOM_CANDIDATES))])
        losses = np.empty(0)
        labels = np.empty(0, np.intp)
        for reach in _REACHES:
            lengths = reach * np.minimum(surrogate.objective.lengths, 1)
            points = np.vstack([points, mutants(self._domain, parents, lengths, self._rng)])
            unscored = points[len(losses) :]
            labels = np.append(labels, branches.of(unscored))
            losses = np.append(losses, losses_at(unscored, labels[len(losses) :]))
            order = np.argsort(losses)
            points, labels, losses = points[order], labels[order], losses[order]
            parents = self._parents(points, labels)
        self._carried = points[np.argsort(places_in_branch(losses, labels), kind="stable")[:_CARRIED]]
        return points

    def _parents(self, ranked: Array, labels: Labels) -> Array:
        """Half from the first few points and half from the first of each branch, the earlier the more often."""
        leaders = np.sort(np.unique(labels, return_index=True)[1])
        draws = self._rng.random((2, _MUTANTS // 2)) ** 2
        overall = (draws[0] * min(_PARENTS, len(ranked))).astype(int)
        return ranked[np.append(overall, leaders[(draws[1] * len(leaders)).astype(int)])]
