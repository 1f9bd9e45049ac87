"""The part for a user who gave a Lipschitz constant: certificate-guided pruning."""

from lipray.methods.auto.part import Part, SearchContext
from lipray.methods.cgp.knowledge import Knowledge
from lipray.methods.cgp.pruning import PruningSearch
from lipray.methods.protocol import Outcome, Proposal
from lipray.space.parameters import Array
from lipray.space.problem import Problem

_FEW_AXES = 6  # above these, a proof is seldom within reach
# The part's shares of the evaluations, tuned on the time to close the gap on cones and bowls.
_SHARE_IN_MANY_AXES = 0.2
_SHARE_WHILE_IMPROVING = 0.5
_SHARE_AFTERWARDS = 0.9
_HEAD_START = 4  # evaluations for each axis that the other parts get first
_PATIENCE = 2  # evaluations for each axis without a new best, after which the value no longer counts as improving


class Proof(Part):
    """Hears of every outcome, since the floor holds whoever picks the points. It closes the gap to a tolerance."""

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return bool(problem.lipschitz)

    def __init__(self, context: SearchContext) -> None:
        super().__init__(context)
        assert self._problem.lipschitz
        self._search = PruningSearch(Knowledge(self._problem, self._problem.lipschitz), self._rng)
        self._turns = 0.0
        context.may_win = self._search.known.is_active

    def ask(self, pending: Array) -> Proposal | None:
        self._turns += self._share()
        if self._turns < 1:
            return None
        self._turns -= 1
        return self._search.ask(pending, self._context.remaining)

    def tell(self, outcome: Outcome, row: int) -> None:
        self.overhear(outcome)

    def overhear(self, outcome: Outcome) -> None:
        self._search.tell(outcome)

    def _share(self) -> float:
        history = self._history
        dim = self._domain.dim
        if not self._problem.tolerance or history.best is None or len(history) < _HEAD_START * dim:
            return 0.0
        if dim > _FEW_AXES:
            return _SHARE_IN_MANY_AXES
        return _SHARE_WHILE_IMPROVING if len(history) - history.best < _PATIENCE * dim else _SHARE_AFTERWARDS
