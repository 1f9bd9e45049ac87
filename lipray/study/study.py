"""Ask and tell, for users who run the evaluations themselves."""

import threading
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any, Self, Unpack

import numpy as np

from lipray.errors import Infeasible, Pruned, Waiting, finite_number, positive_number, seconds, whole_number
from lipray.results.costs import cost_objection
from lipray.results.curve import CurveRecorder
from lipray.results.goals import Direction
from lipray.results.measurement import Measurement, read_returned
from lipray.results.reported import reported_value
from lipray.results.result import Result
from lipray.results.status import Status
from lipray.results.trial import Trial, detached, quantities, with_objects_in
from lipray.space.slices import read_fixed, read_names
from lipray.space.space import SpaceLike
from lipray.study.gate import Gate
from lipray.study.keywords import ReopeningKeywords, StudyKeywords, Time, with_keywords
from lipray.study.ledger import Ledger
from lipray.study.options import SEARCH_OPTIONS, SOURCE_OPTIONS, SearchOptions, SourceOptions, refuse_unknown
from lipray.study.priors import Prior, read_prior, warn_of_unused
from lipray.study.store import Store, StorePath


class Study:
    """A search that hands out trials and takes their results.

    With a `store`, each call is committed before it returns. Threads may share a study.
    """

    @with_keywords(SearchOptions, SourceOptions)
    def __init__(
        self,
        space: SpaceLike,
        *,
        direction: Direction | None = None,
        time_limit: Time | None = None,
        **options: Unpack[StudyKeywords],
    ) -> None:
        """`space` is as for `lipray.minimize`, and `direction` is "minimize" (the default) or "maximize".

        With `goals`, each goal has its own direction. `time_limit` counts from now, and the search plans for it.
        """
        refuse_unknown(options, [*SEARCH_OPTIONS, *SOURCE_OPTIONS, "direction", "time_limit"], "Study() has")
        deadline = None if time_limit is None else time.monotonic() + seconds("time_limit", time_limit)
        path = options.get("store")
        store = None if path is None else Store(path, write=True, create=True)
        self._adopt(Gate.begin(store, space, direction, {**options, "time_limit": time_limit}), deadline)

    @classmethod
    def open(cls, path: StorePath, *, wait: float = 0.0, **changes: Unpack[ReopeningKeywords]) -> Self:
        """A stored study with its settings, but for `changes` such as `budget=` or a `space=` with other bounds.

        If another writer has the store, wait for up to `wait` seconds.
        """
        refuse_unknown(
            changes,
            [*SEARCH_OPTIONS, *(name for name in SOURCE_OPTIONS if name != "store"), "space"],
            "Study.open() has",
        )
        store = Store(path, write=True, wait=positive_number("wait", wait, or_zero=True))
        try:
            gate = Gate(store)
            if changes:
                stored = gate.settings
                space = changes.pop("space", stored.space)
                gate.configure(space, None if stored.goals else stored.direction, stored.options(**changes))
        except BaseException:
            store.close()
            raise
        study = cls.__new__(cls)
        study._adopt(gate)  # noqa: SLF001  (a second constructor)
        return study

    def _adopt(self, gate: Gate, deadline: float | None = None) -> None:
        self._gate = gate
        self._deadline = deadline
        self._lock = threading.RLock()
        self._closed = False
        self._recorders: dict[int, CurveRecorder] = {}
        try:
            gate.save()
        except BaseException:
            gate.close()
            raise

    @contextmanager
    def _writing(self) -> Iterator[Gate]:
        with self._lock:
            if self._closed:
                raise ValueError("This study is closed. Open its store again with Study.open(path).")
            try:
                yield self._gate
            finally:
                self._gate.commit()

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked and have no result yet."""
        with self._lock:
            return [self._handed_out(self._gate.ledger.trials[trial_id]) for trial_id in self._gate.ledger.pending]

    def _time_left(self, given: float | None) -> float | None:
        if self._deadline is None and given is not None:
            raise ValueError("time_left needs a study with a time_limit. Give one to Study().")
        if given is not None:
            return finite_number("time_left", given)
        return self._deadline and self._deadline - time.monotonic()

    def ask(self, *, time_left: float | None = None) -> Trial | None:
        """The next trial, or None when the study is over. Raises `Waiting` if a pending result is needed first.

        `time_left` is for a loop with a clock of its own: the seconds that it has left of the `time_limit`.
        """
        with self._writing() as gate:
            trial = gate.ask(self._time_left(time_left))
        return trial and self._handed_out(trial)

    def ask_many(
        self,
        n: int,
        *,
        fixed: Mapping[str, Any] | None = None,
        same: str | Iterable[str] | None = None,
        time_left: float | None = None,
    ) -> list[Trial]:
        """Up to `n` trials that are worth running together; none if the study is over or waiting.

        Args:
            fixed: values that these parameters have in all of the trials, such as an oven's temperature.
            same: parameters that have one value in all of them, which the search picks.
            time_left: as for `ask`.
        """
        n = whole_number("n", n, 1)
        trials = list[Trial]()
        with self._writing() as gate, suppress(Waiting):
            space = gate.settings.space
            held = None if fixed is None else read_fixed(fixed, gate.settings.domain)
            shared = read_names("same", same or (), space)
            if (held or shared) and (method := gate.settings.method["name"]) not in ("auto", "random"):
                raise ValueError(f'fixed and same need the method "auto" or "random", and this study has {method!r}.')
            held = (held or {}) if held or shared else None
            while len(trials) < n and (trial := gate.ask(self._time_left(time_left), held)):
                trials.append(self._handed_out(trial))
                named = space.named(trial.x)
                held = held if held is None else {name: named[name] for name in shared if name in named} | held
        return trials

    def report(
        self, trial: Trial | int, value: Any, *, step: float | None = None, seconds: float | None = None
    ) -> None:
        """Record a pending trial's value so far. If it is not worth finishing, it is recorded as pruned, and this
        raises `lipray.Pruned`. Without `step`, reports count from 0. `seconds` are as for `tell`, so far.
        """
        with self._writing() as gate:
            old = gate.ledger.trials[self._id(trial)]
            if old.status is Status.PRUNED:
                raise Pruned(old.error)
            if old.status is not Status.PENDING:
                raise ValueError(f"Trial {old.id} is {old.status.means.words}, and only a pending one can report.")
            if old.id not in self._recorders:
                self._recorders[old.id] = CurveRecorder(gate.stop_rule(old.id), old.curve)
            recorder = self._recorders[old.id]
            if accepted := recorder.record(reported_value(value, gate.settings.goal_names), step):
                gate.report(old.id, *accepted)
            if recorder.verdict:
                self._finish(trial, Measurement(Status.PRUNED, error=recorder.verdict), None, False, seconds)
        recorder.raise_if_pruned()

    def tell(
        self, trial: Trial | int, value: Any, *, x: Any = None, replace: bool = False, seconds: float | None = None
    ) -> Trial:
        """Record a number, a dict with "value" and metrics, a `lipray.Infeasible` or a `lipray.Pruned`.

        NaN or None fails the trial. A fit is told its residuals, or with `data` the model's values, and a study with
        goals a dict with their names.
        `x` is the point as it was really run. `replace` corrects an earlier result; the same one again is ignored.
        `seconds` say how long it ran, where that is not the time from ask to tell.
        """
        settings = self._gate.settings
        measured = read_returned(value, residuals=settings.misfit, goals=settings.goal_names)
        return self._finish(trial, settings.scored(measured), x, replace, seconds)

    def fail(
        self,
        trial: Trial | int,
        error: str | BaseException | None = None,
        *,
        replace: bool = False,
        seconds: float | None = None,
    ) -> Trial:
        """Record that a trial gave no value. It costs budget, and the search moves away from the place."""
        if error is Infeasible or isinstance(error, Infeasible | Pruned):
            return self.tell(trial, error, replace=replace, seconds=seconds)
        cause = f"{type(error).__name__}: {error}" if isinstance(error, BaseException) else str(error or "It failed.")
        return self._finish(trial, Measurement(Status.FAILED, error=cause), None, replace, seconds)

    def _finish(self, trial: Trial | int, measured: Measurement, x: Any, replace: bool, ran: float | None) -> Trial:
        ran = None if ran is None else positive_number("seconds", ran, or_zero=True)
        with self._writing() as gate:
            old = gate.ledger.as_returned(self._id(trial))
            space = gate.settings.space
            moved = None
            if x is not None and space.to_list(space.read(x, f"Trial {old.id}")) != space.to_list(old.x):
                moved = space.to_list(space.read_inside(x, f"Trial {old.id}"))
            if old.status is Status.CANCELLED:
                raise ValueError(f"Trial {old.id} was cancelled. To record its result all the same, use add(x, value).")
            if measured.status is Status.OK and (absent := gate.settings.rules.absent_metric(quantities(measured)[1])):
                raise ValueError(f"Trial {old.id}: {absent}")
            if measured.status is Status.OK and (objection := cost_objection(measured, gate.settings.cost)):
                raise ValueError(f"Trial {old.id}: {objection}")
            if moved or not _is_told_already(old, measured):
                # A loop that swallowed Pruned, and went on to the end, has paid for its value.
                was_finished_after_all = old.status is Status.PRUNED and measured.status is Status.OK
                if old.status is not Status.PENDING and not replace and not was_finished_after_all:
                    raise ValueError(_already_told(old, measured, moved is not None))
                gate.record(old.id, measured, x=moved, seconds=ran)
            self._recorders.pop(old.id, None)
            return self._handed_out(gate.ledger.trials[old.id])

    def cancel(self, trial: Trial | int) -> None:
        """Give a pending trial back. It costs no budget and teaches nothing."""
        with self._writing() as gate:
            old = gate.ledger.trials[self._id(trial)]
            if old.status.means.finished:
                raise ValueError(f"Trial {old.id} is finished ({old.status}), and only a pending one can be cancelled.")
            if old.status is Status.PENDING:
                gate.cancel(old.id)

    def add(self, x: Any, value: Any) -> Trial:
        """Record a result at a point that was not asked. It costs no budget."""
        return add_prior(self, Prior(x, value, "add"))

    @contextmanager
    def batch(self) -> Iterator[None]:
        """Store all the calls of a `with` block in one commit, or none of them if it raises."""
        with self._writing() as gate, gate.batch():
            try:
                yield
            except BaseException:
                self._recorders.clear()  # they hold reports that the log forgets
                raise

    def result(self) -> Result:
        """The result so far."""
        with self._lock:
            if not self._closed:
                self._gate.conclude()
            return self._gate.result()

    def close(self) -> None:
        """Let another writer have the store. Pending trials stay pending."""
        with self._lock:
            if not self._closed:
                self._closed = True
                try:
                    self._gate.conclude()
                finally:
                    self._gate.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _handed_out(self, trial: Trial) -> Trial:
        return with_objects_in(detached(trial), self._gate.settings.space.objects)

    def _id(self, trial: Any) -> int:
        trials = self._gate.ledger.trials
        trial_id = trial.id if isinstance(trial, Trial) else trial
        if not isinstance(trial_id, Integral) or isinstance(trial_id, bool) or not 0 <= int(trial_id) < len(trials):
            pending = ", ".join(map(str, list(self._gate.ledger.pending)[:20])) or "none"
            raise ValueError(f"There is no trial {trial_id!r} in this study. Pending: {pending}.")
        if isinstance(trial, Trial) and trial.seed != trials[trial.id].seed:
            raise ValueError(f"This trial {trial.id} belongs to another study. Use add(x, value) to record it here.")
        return int(trial_id)


def ledger_of(study: Study) -> Ledger:
    """For lipray's own commands. As an attribute of `Study` it would be promised to users."""
    return study._gate.ledger  # noqa: SLF001


def add_prior(study: Study, prior: Prior) -> Trial:
    """`Study.add`, for the adapters too, whose known points have a seed."""
    with study._writing() as gate:  # noqa: SLF001
        known = read_prior(prior.x, prior.measurement, gate.settings, prior.source)._replace(seed=prior.seed)
        warn_of_unused([known], gate.settings)
        return study._handed_out(gate.add(known))  # noqa: SLF001


def ask_replicate(study: Study, trial: Trial) -> Trial:
    """For `lipray ask --replicates`: another trial at this one's point."""
    with study._writing() as gate:  # noqa: SLF001
        return detached(gate.ask_replicate(trial.id))


def _is_told_already(old: Trial, new: Measurement) -> bool:
    same_residuals = np.array_equal(old.residuals, new.residuals)  # type: ignore[arg-type]
    return same_residuals and (old.status, quantities(old)) == (new.status, quantities(new))


def _already_told(old: Trial, new: Measurement, moved: bool) -> str:
    before, now = ((told.values or told.status) if told.value is None else told.value for told in (old, new))
    if before != now:
        difference = f"the result {before}, not {now}"
    else:
        difference = "this value, at another point" if moved else f"this value, with the metrics {old.metrics}"
    return f"Trial {old.id} already has {difference}. To correct it, use replace=True (--replace)."


def read_ledger(path: StorePath) -> Ledger:
    """A store's settings and trials, without its writer's lock."""
    store = Store(path)
    try:
        return Ledger(store)
    finally:
        store.close()


def load(path: StorePath) -> Result:
    """The result in a store, also while its run is going."""
    return read_ledger(path).result()
