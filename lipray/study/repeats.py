"""The points that a study evaluates again because of noise. docs/noise.md gives the rules."""

import math
from collections.abc import Container

from lipray.results.answer import Leaderboard
from lipray.results.draws import Winner
from lipray.results.stops import StopReason, is_confirmed, stop_met
from lipray.results.trial import Trial
from lipray.space.parameters import Array
from lipray.study.proposer import NoPick, Proposer

# The test for noise comes after this share of the budget, or this many trials, which leaves time to act on it.
_TEST_SHARE = 0.6
_LATEST_TEST = 100
_FEWEST_TO_TEST = 12  # trials in the budget
# Under noise="auto", every third trial is a replicate until there are six, and one in 25 after that.
_EARLY_REPLICATE_EVERY = 3
_EARLY_REPLICATES = 6
_LATE_REPLICATE_EVERY = 25
_REPEATS_THAT_SHOW_EXACTNESS = 3
# The closing repeats number about the root of the budget, and a share of them picks the winner from the finalists.
_MOST_CLOSING_SHARE = 1 / 6
_FINAL_SHARE = 0.35
_FINALISTS = 3
_STOP_REPEATS = 5


class Repeats:
    """It finds and measures noise, picks the winner from the finalists, measures it, and confirms a stop.

    `left` counts the trials that the budget has room for, and `total` those that it had at first.
    """

    def __init__(self, board: Leaderboard, proposer: Proposer, running: Container[int], next_id: int) -> None:
        self._board = board
        self._settings = board.settings
        self._proposer = proposer
        self._running = running
        self._next_id = next_id
        self._asked: list[int] = []
        self._for_the_winner = 0
        self._replicates = 0
        self._has_tested = False
        self._is_closing = False
        self._held: StopReason | None = None  # a stop that is met, unless by luck

    def asked(self, trial_id: int) -> None:
        self._next_id = trial_id + 1

    @property
    def out(self) -> int:
        """How many of its repeats are running."""
        return sum(trial_id in self._running for trial_id in self._asked)

    def reserve(self, total: float) -> int:
        """How many trials at the end of the budget are not the method's."""
        if not (self._board.has_finals and self._board.noise and total < math.inf):
            return 0
        return round(min(_MOST_CLOSING_SHARE * total, math.sqrt(total)))

    def next(self, left: float, total: float, width: int) -> Trial | NoPick | None:
        """A trial whose point is due again; None if it is the method's turn. `width` trials run at a time."""
        board = self._board
        reserve = self.reserve(total)
        # With many workers, results of the final would come too late to pick the winner.
        final = int(_FINAL_SHARE * reserve) if 2 * width <= reserve and not self._settings.residuals else 0
        self._is_closing = left <= reserve - final
        if board.noise and (self._held or self._is_closing) and board.answer():
            return self._of_the_winner(left)
        if self._held:
            return NoPick.WAIT if self._has_tested else self._test()
        if left <= reserve:
            return self._finalist()
        is_due = total - left >= min(_TEST_SHARE * total, total - 2 * width, _LATEST_TEST)
        if self._settings.step_budget or total == math.inf:
            is_due = len(board.samples_by_goal[0]) >= min(_TEST_SHARE * total, _LATEST_TEST) or left <= total / 3
        # A space that the budget covers is seen first, and a fit's descents test the residuals themselves.
        is_wanted = total >= _FEWEST_TO_TEST and not self._settings.residuals and not self._is_covered(total)
        if is_due and is_wanted and self._may_test:
            return self._test() if self._proposer.sees_noise() else None
        return self._replicate()

    def with_no_new_point(self) -> Trial | None:
        """A space is exhausted only if its values are exact."""
        if self._may_test and len(self._board.samples_by_goal[0]) > 1:
            return self._test()
        return self._finalist() if self._board.has_finals and self._board.noise else None

    def stop(self, left: float) -> StopReason | None:
        """The user's stop that the results meet, once repeats have confirmed it. It is asked after each result."""
        board = self._board
        if board.winner and (self.out or (left > 0 and self._winner_needs_more())):
            return None
        met: StopReason | None = self._held if self._held is not StopReason.TARGET else None
        met = met or stop_met(board, self._proposer.findings)
        self._held = None
        if met is None or board.winner:
            if met and is_confirmed(met, board):
                return met
            board.winner = board.winner if self._is_closing else None
            return None
        if board.noise:
            is_open = not is_confirmed(met, board)
        elif self._has_tested:
            is_open = bool(self.out)
        else:
            is_open = left > 0 and self._may_test and (not is_confirmed(met, board) or self._proposer.sees_noise())
        self._held = met if is_open else None
        return None if is_open else met

    @property
    def _may_test(self) -> bool:
        return not self._has_tested and self._board.untested is not None

    def _is_covered(self, total: float) -> bool:
        return self._settings.domain.size <= total < math.inf

    def _again(self, point: Array) -> Trial:
        self._asked = [*(trial_id for trial_id in self._asked if trial_id in self._running), self._next_id]
        return self._board.draws.at(point)[0]

    def _test(self) -> Trial | None:
        self._has_tested = True
        point = self._board.untested
        return None if point is None else self._again(point)

    def _finalists(self) -> list[Array]:
        """The method's favourite, and those with the best means."""
        board = self._board
        favourite = self._proposer.findings().recommended
        if self._held or favourite is None or board.evidence.samples.row(favourite) is None:
            answer = board.answer(favourite)
            favourite = answer and answer.point
        if favourite is None:
            return []
        others = [point for point in board.leaders(_FINALISTS) if (point != favourite).any()]
        return [favourite, *others] if board.draws.is_sound(favourite) else [*others, favourite]

    def _finalist(self) -> Trial | None:
        """The one with the fewest results. Those that are still out are taken to be spread over the first ones."""
        ranked = sorted(self._finalists()[:_FINALISTS], key=lambda point: len(self._board.draws.at(point)))
        return self._again(ranked[self.out % len(ranked)]) if ranked else None

    def _of_the_winner(self, left: float) -> Trial | NoPick:
        board = self._board
        if not board.winner or (left > 1 and not (board.winner_stands and board.draws.is_sound(board.winner.point))):
            earlier, board.winner = board.winner, None
            point = self._finalists()[0].copy()
            if earlier and (earlier.point == point).all():
                board.winner = earlier
            else:
                board.winner = Winner(point, self._next_id, board.lowest)
                self._for_the_winner = 0
        if self._for_the_winner >= _STOP_REPEATS and not self._is_closing:
            return NoPick.WAIT
        self._for_the_winner += 1
        return self._again(board.winner.point)

    def _winner_needs_more(self) -> bool:
        """The repeats for a target end early where they clearly miss it."""
        if self._is_closing:
            return True
        answer = self._board.answer()
        if self._held is StopReason.TARGET and answer and answer.repeats:
            sign, target = self._settings.sign, self._board.target
            if target is not None and sign * answer.value - (answer.standard_error or 0.0) > target:
                return False
        return self._for_the_winner < _STOP_REPEATS

    def _replicate(self) -> Trial | None:
        """Under `noise="auto"`, the answer again, when that is due."""
        if self._settings.noise != "auto":
            return None
        board = self._board
        samples = board.samples_by_goal[0]
        if samples.repeats >= _REPEATS_THAT_SHOW_EXACTNESS and not any(g.measured_noise for g in board.samples_by_goal):
            return None
        results = len(samples) + samples.repeats
        due = min(results // _EARLY_REPLICATE_EVERY, _EARLY_REPLICATES) + results // _LATE_REPLICATE_EVERY
        if max(self._replicates, samples.repeats) >= due:
            return None
        self._replicates = max(self._replicates, samples.repeats) + 1
        if front := board.front():
            return front.compromise
        answer = board.answer()
        return answer and answer.trial
