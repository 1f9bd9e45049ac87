"""Why a study ends. A running search and a reader of its store both decide that here."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, Any, Self

from lipray.bounds.gap import Gap, Volume

if TYPE_CHECKING:
    from lipray.methods.protocol import Findings
    from lipray.results.answer import Leaderboard
    from lipray.study.settings import Settings


class StopReason(StrEnum):
    """Each is the plain string that users compare with, and has the sentence that explains it."""

    BUDGET = "budget", "The budget of {limit} is spent."
    TARGET = "target", "A value at or {side} the target of {target} was reached after {nfev} trials."
    TOLERANCE = "tolerance", "The {kind} gap fell within the tolerance of {tolerance} after {nfev} trials."
    VOLUME = "volume", "The {kind} share of the space that is not ruled out fell to {min_volume} after {nfev} trials."
    CONVERGED = "converged", "The fit converged after {nfev} trials (starts={starts})."
    TIME_LIMIT = "time_limit", "The time limit ended the run after {done} trials."
    EXHAUSTED = "exhausted", "Every allowed point of the space has been evaluated."
    CALLBACK = "callback", "The callback stopped the run after {done} trials."
    INTERRUPTED = "interrupted", "The run was interrupted after {done} trials."
    FAILURES = "failures", "The run was stopped by failures after {done} trials."

    sentence: str

    def __new__(cls, word: str, sentence: str = "") -> Self:
        reason = str.__new__(cls, word)
        reason._value_ = word
        reason.sentence = sentence
        return reason

    @property
    def ends_badly(self) -> bool:
        return self in (StopReason.INTERRUPTED, StopReason.FAILURES)

    @property
    def is_met(self) -> bool:
        """Whether the results met one of the user's stops."""
        return self in (StopReason.TARGET, StopReason.TOLERANCE, StopReason.VOLUME, StopReason.CONVERGED)

    def sentence_in(self, settings: "Settings") -> str:
        """Two options each can cause "target" and "converged"."""
        if self is StopReason.TARGET and settings.target is None:
            return "The best possible value was reached after {nfev} trials."
        if self is not StopReason.CONVERGED or settings.patience is None:
            return self.sentence
        if settings.starts is not None:
            return "The fit converged after {nfev} trials (starts={starts}, patience={patience})."
        outcome = "added nothing to the front" if settings.several_goals else "gained next to nothing"
        return f"The search converged after {{nfev}} trials: {{patience}} in a row {outcome}."

    def __repr__(self) -> str:
        return repr(self.value)


@dataclass(frozen=True)
class Ending:
    """How a run ended. It keeps the figure that met a stop, since a search may prove more than a reader can at once."""

    reason: StopReason
    detail: str | None = None
    gap: Gap | None = None
    volume: Volume | None = None

    def to_json(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Ending":
        gap = Gap(**stored["gap"]) if stored.get("gap") else None
        volume = Volume(**stored["volume"]) if stored.get("volume") else None
        return cls(StopReason(stored["reason"]), stored.get("detail"), gap, volume)


def stop_met(board: "Leaderboard", findings: Callable[[], "Findings | None"]) -> StopReason | None:
    """The user's stop that the results meet. Asking the method for its findings can be slow, so it is done last."""
    settings = board.settings
    evidence = board.evidence
    if not len(evidence.samples):
        return StopReason.CONVERGED if board.has_stalled else None

    def final_answer() -> Any:
        found = findings()
        return board.answer(found.recommended if found else None)

    if (target := board.target) is not None and board.lowest <= target:
        final = final_answer()
        # A single lucky draw is enough for a closer look, and a mean must be clear of its standard error.
        if settings.sign * final.value + (final.standard_error if final.size > 1 else 0.0) <= target:
            return StopReason.TARGET
    if settings.tolerance is not None and not board.unknown_branch:
        plain = board.answer()
        if plain and evidence.gap_within(plain.point, settings.tolerance):
            final = final_answer()
            if final.trial is plain.trial or evidence.gap_within(final.point, settings.tolerance):
                return StopReason.TOLERANCE
    if settings.min_volume is not None and evidence.volume_within(settings.min_volume):
        return StopReason.VOLUME
    if settings.starts is not None and (found := findings()) and found.converged >= settings.starts:
        return StopReason.CONVERGED
    return StopReason.CONVERGED if board.has_stalled else None


def is_confirmed(met: StopReason, board: "Leaderboard") -> bool:
    """Whether luck cannot have met this stop. Under noise that takes repeats of the winner."""
    answer = board.answer()
    if answer is None:
        return True
    if not board.noise:
        return met is not StopReason.TARGET or board.untested is None or answer.trial.prior
    if met is StopReason.TARGET:
        return answer.repeats > 1
    if met is StopReason.TOLERANCE and board.has_finals and answer.repeats:
        return (gap := board.gap(answer)) is not None and gap.value <= (board.settings.tolerance or 0.0)
    return answer.repeats > 0 or not board.has_finals


def decide_stop(halt: StopReason | None, met: StopReason | None, ran_out: StopReason | None) -> StopReason | None:
    """The one reason to give, of why the driver halted, the stop that was met, and what the study ran out of."""
    if halt and halt.ends_badly:
        return halt
    if met:
        return met
    if ran_out and halt is not StopReason.CALLBACK:
        return ran_out
    return halt
