"""Keeps a method in step with the log: by replaying its last phase, or else by starting a new one."""

import time
import traceback
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from lipray.errors import warn
from lipray.methods.protocol import Method
from lipray.methods.registry import resolve_method, restore_method
from lipray.models.numerics import own_arithmetic
from lipray.results.findings import stored_findings
from lipray.results.known_points import is_known_only
from lipray.results.trial import Trial
from lipray.study import events
from lipray.study.journal import Journal
from lipray.study.ledger import Script
from lipray.study.phase import Phase
from lipray.study.proposer import NoPick, Pick
from lipray.version import __version__
from lipray.words import counted

LONGEST_REPLAY = 3000  # trials; a count, so that a machine's load does not decide what is proposed
_CRASHES_BEFORE_STAND_IN = 3
_SEED_STRIDE = 2654435761  # Knuth's multiplier; it is odd, so every trial of a study gets another seed

T = TypeVar("T")


class _NoReplay(Exception):
    """The stored phase cannot be repeated."""


class Searcher:
    """No phase runs until a point is wanted, so that telling or reading a stored study runs no method.

    Attributes:
        thinking: wraps the method's work. Meanwhile another thread may commit the results of pending trials.
    """

    def __init__(self, journal: Journal, method: Method | None, lag: int | None, *, timed: bool = False) -> None:
        """`timed` says that the asks will come with the time that is left of a new deadline."""
        self._timed = timed
        self._is_deadline_new = timed
        self._journal = journal
        self._method = method
        self._lag = lag
        self._phase: Phase | None = None
        self._script: Script | None = None
        self._steps_done = 0
        self._crashes = 0
        self._notes: list[str] = []
        self._said: set[str] = set()
        self._findings_due = 8
        self._on_replay: Callable[[int, int], None] | None = None
        self.thinking: Callable[[], AbstractContextManager[None]] = nullcontext

    @property
    def live_phase(self) -> Phase | None:
        """The running phase, unless the log has since broken with it."""
        return self._phase if self._script is self._journal.ledger.script else None

    def start(self) -> None:
        """Start a new phase if one is needed, so that a method's refusal comes before anything is stored or spent."""
        if not self._can_replay():
            with own_arithmetic():
                self._start(None)

    def catch_up(self) -> None:
        """Tell a running method of the results that were committed since its last call."""
        if self.live_phase:
            self._guarded(self._record_findings_if_due)

    def is_over(self, on_replay: Callable[[int, int], None] | None = None) -> bool:
        """Whether the committed results meet a stop, or leave no steps. This resumes the method."""
        self._on_replay = on_replay
        try:
            return self._guarded(lambda phase: phase.stop is not None or phase.is_out_of_steps)
        finally:
            self._on_replay = None

    def next_trial(self, time_left: float | None = None, held: dict[str, Any] | None = None) -> int | NoPick:
        """Pick a point, log it, and give its id."""

        def pick_and_log(phase: Phase) -> int | NoPick:
            if phase.is_outgrown:
                self._start(self._stand_in())
                phase = self._current()
            if phase.refuted_prior:
                return NoPick.WAIT
            changes = phase.changes
            with self.thinking():
                pick = phase.pick(time_left, held)
            if isinstance(pick, Pick):
                trial_id = self._log_ask(pick, time_left=time_left, held=held)
                phase.asked(trial_id, pick)
                self._steps_done += 1
                return trial_id
            if pick in (NoPick.WAIT, NoPick.OUT_OF_BUDGET) and phase.changes != changes and not self._lag:
                self._journal.log(events.Waited(time_left, self._unheard, held))
                self._steps_done += 1
            return pick

        return self._guarded(pick_and_log)

    def replicate(self, original: int) -> int:
        """Log another trial at the point of `original`, and give its id."""

        def pick_and_log(phase: Phase) -> int:
            pick = phase.replicate(original)
            trial_id = self._log_ask(pick, replicates=original)
            phase.asked(trial_id, pick)
            self._steps_done += 1
            return trial_id

        return self._guarded(pick_and_log)

    def conclude(self, *, drain: bool) -> Phase | None:
        """Log what a running method has learned. `drain` releases what ordered mode holds back."""
        if not self.live_phase:
            return None

        def conclude(phase: Phase) -> Phase:
            if drain:
                phase.release_finished()
            self._record_findings(phase)
            return phase

        return self._guarded(conclude)

    @property
    def _unheard(self) -> int | None:
        assert self._script
        return len(self._script.steps) - self._steps_done or None

    def _log_ask(self, pick: Pick, **more: Any) -> int:
        ledger = self._journal.ledger
        trial_id = len(ledger.trials)
        seed = (zlib.crc32(b"%d" % ledger.settings.seed) + trial_id * _SEED_STRIDE) % 2**31
        row = ledger.settings.space.to_list(pick.x)
        self._journal.log(events.Asked(trial_id, row, seed, time.time(), pick.plan.rule, unheard=self._unheard, **more))
        return trial_id

    def _set_priors_aside(self, refuted: Trial) -> None:
        """The study's own result at the best known point has contradicted it."""
        trials = self._journal.ledger.trials
        known = [trial.id for trial in trials if is_known_only(trial) and trial.status.means.finished]
        cause = f"The best known point, trial {refuted.id}, gave a much worse result when this study evaluated it."
        self._journal.log(events.SetAside(known, cause))
        self._notes.append(f"{cause} So the study keeps {counted(len(known), 'known point')} as outdated.")

    def _guarded(self, work: Callable[[Phase], T]) -> T:
        """Do `work` on a phase that is up to date. A method that raises is replaced by a fresh one."""
        if self._method is None:
            self._method = restore_method(self._journal.ledger.settings.method)
        while True:
            try:
                with own_arithmetic():
                    done = work(self._current())
                self._say_notes()
                return done
            except Warning:  # the user turned warnings into errors
                self._phase = None
                raise
            except Exception as error:
                self._crashes += 1
                if self._crashes > 2 * _CRASHES_BEFORE_STAND_IN:
                    raise
                self._phase = self._journal.ledger.script = None
                self._say_crash(error)
            except BaseException:
                self._phase = None  # interrupted half way, so its state is unknown
                raise

    def _current(self) -> Phase:
        if not self.live_phase and not (self._can_replay() and self._replay()):
            self._start(self._stand_in())
        assert self._phase and self._script
        self._follow(self._phase, self._script)
        # In ordered mode, a new phase must not hear results in the order of their arrival.
        if not (self._lag and self._journal.ledger.pending) and (refuted := self._phase.refuted_prior):
            self._set_priors_aside(refuted)
            return self._current()
        return self._phase

    def _can_replay(self) -> bool:
        script = self._journal.ledger.script
        if self._is_deadline_new or (script and bool(script.start.timed) != self._timed):
            return False
        # A stand-in's phase is not taken up again, since the user may have mended the method.
        if script is None or script.start.stand_in != self._stand_in():
            return False
        if sum(isinstance(step, events.Asked) for step in script.steps) > LONGEST_REPLAY:
            return False
        return (script.start.release, script.start.lag) == (__version__, self._lag)

    def _stand_in(self) -> str | None:
        if self._crashes < _CRASHES_BEFORE_STAND_IN:
            return None
        auto_failed = self._journal.ledger.settings.method["name"] == "auto"
        return "random" if auto_failed or self._crashes >= 2 * _CRASHES_BEFORE_STAND_IN else "auto"

    def _build(self, script: Script) -> Phase:
        method = resolve_method(script.start.stand_in or self._method)
        return Phase(self._journal.ledger, script, method)

    def _start(self, stand_in: str | None) -> None:
        ledger = self._journal.ledger
        start = events.PhaseStarted(ledger.phases, __version__, self._lag, stand_in, self._timed or None)
        phase = self._build(Script(start, len(ledger.trials)))
        self._journal.log(start)
        self._is_deadline_new = False
        self._phase = phase
        self._script = ledger.script
        self._steps_done = 0

    def _replay(self) -> bool:
        script = self._journal.ledger.script
        assert script
        phase = self._build(script)
        self._steps_done = 0
        try:
            self._follow(phase, script)
        except _NoReplay:
            return False
        self._phase = phase
        self._script = script
        return True

    def _follow(self, phase: Phase, script: Script) -> None:
        """Take the steps that the phase has not taken: only tells, unless this is a replay."""
        with self.thinking():
            phase.begin()
        space = self._journal.ledger.settings.space
        while self._steps_done < len(script.steps):
            step = script.steps[self._steps_done]
            self._steps_done += 1
            if isinstance(step, events.Told | events.PriorAdded | events.Cancelled):
                with self.thinking():
                    phase.finished(step.trial)
                continue
            if isinstance(step, events.Asked) and step.replicates is not None:
                phase.asked(step.trial, phase.replicate(step.replicates))
                continue
            if self._on_replay:
                self._on_replay(self._steps_done, len(script.steps))
            assert isinstance(step, events.Asked | events.Waited)
            pick = phase.pick(step.time_left, step.held, heed_stops=False)
            if isinstance(step, events.Asked):
                if not isinstance(pick, Pick) or (space.to_list(pick.x), pick.plan.rule) != (step.x, step.rule):
                    raise _NoReplay
                phase.asked(step.trial, pick)
            elif isinstance(pick, Pick):
                raise _NoReplay

    def _record_findings_if_due(self, phase: Phase) -> None:
        if (count := len(self._journal.ledger.trials)) >= self._findings_due:
            self._findings_due = count + max(4, count // 8)
            self._record_findings(phase)

    def _record_findings(self, phase: Phase) -> None:
        ledger = self._journal.ledger
        with self.thinking():
            findings = phase.findings()
        stored = stored_findings(findings, ledger.settings)
        if winner := phase.leaderboard.winner:
            first = phase.leaderboard.first_at(winner.point)
            stored |= {"recommended": first.id, "lowest": winner.lowest, "chosen_at": winner.chosen_at}
        elif findings.recommended is not None and (answer := phase.leaderboard.answer(findings.recommended)):
            stored |= {"recommended": answer.trial.id, "lowest": phase.leaderboard.lowest}
        # An earlier phase's winner stands until this one has a trial of its own.
        is_unused = ledger.script and ledger.script.first_id == len(ledger.trials)
        if phase.has_method and stored != ledger.findings and not (is_unused and "chosen_at" in ledger.findings):
            self._journal.log(events.FindingsNoted(**stored))
        self._notes += [*findings.notes, *phase.notes]

    def _say_notes(self) -> None:
        notes = self._notes
        self._notes = []
        for note in notes:
            if note not in self._said:
                self._said.add(note)
                warn(note)

    def _say_crash(self, error: Exception) -> None:
        name = self._journal.ledger.settings.method["name"]
        stand_in = self._stand_in()
        cause = "".join(traceback.format_exception(error, limit=-3))
        going_on = f"with the method {stand_in!r}" if stand_in else "in a new phase"
        self._notes = [
            f"The method {name!r} raised an error. No trial is lost, and the run goes on {going_on}.\n{cause}"
        ]
        self._say_notes()
