"""The rule that shares the budget among the parts."""

import numpy as np

from lipray.methods.auto.history import History, point_key
from lipray.methods.auto.survey import Survey
from lipray.methods.protocol import Outcome, Proposal
from lipray.models.sobol import SobolPoints
from lipray.parameters import Array
from lipray.problem import Problem


class AutoSearch:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._history = History(problem)
        self._survey = Survey(self._history, rng)
        self._sobol = SobolPoints(problem.domain, rng)

    def ask(self, pending: Array, remaining: int) -> Proposal:
        history = self._history
        if history.best is not None and len(history) >= 8:
            running = {point_key(point) for point in pending}
            for point in self._survey.candidates(pending):
                if history.row(point) is None and point_key(point) not in running:
                    return Proposal(point)
        return Proposal(self._sobol.next())

    def tell(self, outcome: Outcome) -> None:
        self._history.add(outcome)
