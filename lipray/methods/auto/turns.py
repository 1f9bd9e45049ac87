"""How the local and the global search share the budget."""

import math
from typing import Literal

from lipray.methods.shared.context import Context

Side = Literal["local", "global"]

# All tuned on lipray_bench's practice tasks. Turns are evaluations.
_OPENING_PER_AXIS = 14
_LONGEST_OPENING = 160
_MOST_OPENING_SHARE = 0.7
_TURNS_PER_MOVE = 1.0
_TURNS_PER_RESTART = 4
_FRONT_BLINDNESS = 3.0  # a descent improves one point of a front, and the global search all of it; likewise an aim
_LOST_BLINDNESS = 0.2  # while nothing is feasible
_FIRST_WIN_RATE = 0.3
_LEAST_WIN_RATE = 0.1
_FORGETTING = 0.2


class Turns:
    """The global search has as many turns as a local model is blind, and more or fewer as each side wins."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._owed = 0.0
        self._win_rates: dict[Side, float] = {"local": _FIRST_WIN_RATE, "global": _FIRST_WIN_RATE}

    @property
    def blindness(self) -> float:
        """From 0 to 1, how much a local model misses: levels and conditions, values that are only estimates, and costs.

        A fit's descents try the levels themselves, and so do those of a design with several limits.
        """
        context = self._context
        if context.problem.n_goals > 1 or context.problem.aimed:
            return _FRONT_BLINDNESS
        free = context.free
        unseen = context.discrete
        if context.history.limits.were_broken > 1:
            domain = context.problem.domain
            unseen = unseen & (domain.categorical | domain.switches | (domain.levels == 0))
        jumps = float(unseen[free].mean()) if free.any() else 0.0
        estimates = len(context.history.pruned) / max(len(context.history), 1)
        costs = min(context.funds.spread, 1.0) ** 2 if context.funds else 0.0
        return 0.0 if context.problem.residuals else math.sqrt(max(jumps, estimates, costs))

    @property
    def opening(self) -> float:
        """How many results the global search wants before any descent, given a long run."""
        axes = int(self._context.free.sum())
        return self.blindness * min(_OPENING_PER_AXIS * (axes + 1), _LONGEST_OPENING)

    @property
    def global_is_due(self) -> bool:
        context = self._context
        is_opening = context.progress < _MOST_OPENING_SHARE and context.done < self.opening
        return self._owed >= 1 or is_opening or self.only_global_has_results

    @property
    def only_global_has_results(self) -> bool:
        """Results at barred points teach the global model alone, so it picks where the others start."""
        history = self._context.history
        return bool(history.barred) and history.best is None

    def global_moved(self) -> None:
        self._owed = max(self._owed - 1, 0.0)

    def local_moved(self, share: float = 1.0, *, noise_share: float = 0.0) -> None:
        """A move counts for a `share` of one, and for `noise_share` more if it was lost in noise."""
        odds = (self._win_rates["global"] + _LEAST_WIN_RATE) / (self._win_rates["local"] + _LEAST_WIN_RATE)
        history = self._context.history
        is_lost = history.best is not None and history.violations[history.best] > 0
        self._owed += odds * (share * _TURNS_PER_MOVE * max(self.blindness, is_lost * _LOST_BLINDNESS) + noise_share)

    def local_ended(self) -> None:
        if not self._context.problem.residuals:
            self._owed += _TURNS_PER_RESTART + self.opening / 3

    def record(self, side: Side, *, won: bool) -> None:
        self._win_rates[side] += _FORGETTING * (float(won) - self._win_rates[side])
