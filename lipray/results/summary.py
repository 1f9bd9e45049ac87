"""All that a study's trials add up to. `Result` shows users a part of it; the shell and the report use the rest."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from lipray.bounds.gap import Gap, Volume
from lipray.models.numerics import own_arithmetic
from lipray.results.answer import Answer, Leaderboard
from lipray.results.draws import Winner
from lipray.results.fit import Fit, fit_of
from lipray.results.known_points import is_known_only
from lipray.results.status import Status
from lipray.results.stops import Ending, StopReason, decide_stop, is_confirmed, stop_met
from lipray.results.trial import Trial
from lipray.space.parameters import Array
from lipray.words import counted

if TYPE_CHECKING:
    from lipray.study.settings import Settings


class _StoredFindings(NamedTuple):
    """What the stops can learn from a store in place of a running method."""

    recommended: Array | None
    converged: int = 0


class Summary:
    """The costly figures are worked out when they are first wanted.

    Attributes:
        good: the trials that can be the answer.
        answer: None with several goals, and while no trial is good.
        front: None with one goal.
        best_trial: the answer's trial, or the front's compromise.
        contradicted_prior: a known point that would lead, but that the study's own results speak against.
        noise: its standard deviation, given or found; 0 without any.
        ending: how the last run ended, if the store says.
    """

    def __init__(
        self, settings: "Settings", trials: list[Trial], findings: dict[str, Any], ending: Ending | None
    ) -> None:
        self.settings = settings
        self.trials = trials
        self.findings = findings
        self.ending = ending
        ran = (trial for trial in trials if trial.status.means.finished or trial.status is Status.OUTDATED)
        self.nfev = sum(not trial.prior for trial in ran)
        usable = [trial for trial in trials if trial.status.means.finished and settings.space.holds(trial.x)]
        with own_arithmetic():
            board = self._ranked(usable)
            clash = board.contradicted_prior
            self.contradicted_prior = clash.trial if clash and (clash.is_refuted or not clash.is_evaluated) else None
            if self.contradicted_prior:
                usable = [trial for trial in usable if not is_known_only(trial)]
                board = self._ranked(usable)
            self.good = [trial for trial in usable if trial.status.means.evidence]
            self.evidence = board.evidence
            self._board = board
            self.noise = board.noise
            favoured = self._favoured()
            self.answer = board.answer(favoured)
            self.front = board.front()
            self.best_trial = self.front.compromise if self.front else self.answer.trial if self.answer else None
            self.stop_reason = ending.reason if ending else self._find_stop(favoured)

    def _ranked(self, trials: list[Trial]) -> Leaderboard:
        board = Leaderboard(self.settings)
        for trial in trials:
            board.add(trial, self.settings.space.encode(trial.x))
        return board

    @property
    def is_unsearched(self) -> bool:
        """Whether all that stands after an edit of the objective is the check that showed the edit to matter."""
        was_edited = any(trial.status is Status.OUTDATED for trial in self.trials)
        return was_edited and bool(self.good) and all(trial.prior and not is_known_only(trial) for trial in self.good)

    def _favoured(self) -> Array | None:
        """The method's favourite, unless a result that it has not seen beats all that it has. A winner is noted."""
        favourite = next((trial for trial in self.good if trial.id == self.findings.get("recommended")), None)
        if favourite is None:
            return None
        point = self.settings.space.encode(favourite.x)
        if "chosen_at" in self.findings and self.noise:
            self._board.winner = Winner(point, self.findings["chosen_at"], self.findings["lowest"])
        return None if self._board.lowest < self.findings["lowest"] else point

    def _find_stop(self, favoured: Array | None) -> StopReason | None:
        findings: Any = _StoredFindings(favoured)
        is_spent = self.settings.budget is not None and self.nfev >= self.settings.budget
        met = stop_met(self._board, lambda: findings)
        if met and not is_confirmed(met, self._board) and (self.noise or not is_spent):
            met = None
        return decide_stop(None, met, StopReason.BUDGET if is_spent else None)

    @cached_property
    def gap(self) -> Gap | None:
        if self.ending and self.ending.gap and not (self._board.unknown_branch or self.contradicted_prior):
            return self.ending.gap
        with own_arithmetic():
            return self._board.gap(self.answer)

    @cached_property
    def volume(self) -> Volume | None:
        settings = self.settings
        if not (settings.lipschitz or settings.min_volume or settings.method["name"].startswith("cgp")):
            return None
        if self.ending and self.ending.volume:
            return self.ending.volume
        with own_arithmetic():
            return self.evidence.volume() if self.answer else None

    @cached_property
    def fit(self) -> Fit | None:
        with own_arithmetic():
            return fit_of(self.trials, self.answer.trial, self.settings) if self.answer else None

    @cached_property
    def contradiction(self) -> str | None:
        """A message, if the data speak against the user's constants."""
        with own_arithmetic():
            return self._board.contradiction()

    @property
    def detail(self) -> str | None:
        """More on why the run ended, such as the objective's traceback."""
        return self.ending.detail if self.ending else None

    @cached_property
    def noise_note(self) -> str | None:
        """Why this point is the answer, where a single value may be luck; otherwise None."""
        if self.answer is None:
            return "The values are noisy, so those on the front are partly luck." if self.front and self.noise else None
        sign = self.settings.sign
        own = self._board.draws.at(self.answer.point)
        ids = {trial.id for trial in own}
        others = (trial.value for trial in self.good if trial.id not in ids and trial.value is not None)
        luckier = sum(sign * value < sign * self.answer.value for value in others)
        return _noise_sentence(self.answer, own, luckier) if luckier or self.noise else None

    @cached_property
    def untried_note(self) -> str | None:
        """With one goal, the reason for giving no gap may have said it."""
        untried = self._board.untried_choices if self.best_trial else None
        is_said = self.answer and untried == self._board.unknown_branch
        return f"{untried}." if untried and not is_said else None


def _noise_sentence(answer: Answer, own: list[Trial], luckier: int) -> str:
    """Why this point is the answer, given its `own` trials and the number of others that scored better."""
    why = "The values are noisy, so the answer is the point that the evidence favours"
    if luckier:
        why += f", though {counted(luckier, 'other trial')} scored better"
    error = f", with a standard error of {answer.standard_error:.2g}" if answer.standard_error else ""
    if answer.repeats:
        how = f"Its value is the mean of {counted(answer.repeats, 'trial')} after it was chosen{error}."
    elif answer.size > 1:
        how = f"Its value is the mean of {answer.size} trials{error}. They chose it, so that may be partly luck."
    else:
        how = f"It was evaluated once{error}, so its value may be partly luck."
    if bad := sum(trial.status is Status.INFEASIBLE or trial.status.means.failure for trial in own):
        how += f" Of its {len(own)} trials, {bad} failed or broke a constraint."
    return f"{why}. {how}"
