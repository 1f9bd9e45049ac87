"""The state of a study, as its log adds up to it. A run and a reader apply the same events."""

import copy
from dataclasses import dataclass, field, replace
from typing import Any

from lipray.errors import FromNewerRelease, StoreError
from lipray.results.costs import Charges
from lipray.results.curve import StopRule, rewind
from lipray.results.measurement import Measurement
from lipray.results.result import Result
from lipray.results.status import Status
from lipray.results.stops import Ending, StopReason
from lipray.results.trial import Trial, quantities, with_measurement
from lipray.space.rules import Rules
from lipray.space.space import Space
from lipray.study import events
from lipray.study.events import Event
from lipray.study.folders import temporary_folder
from lipray.study.settings import Settings
from lipray.study.store import Store


@dataclass
class Script:
    """The last phase: how it began, the first id that it could give, and the events that a replay repeats."""

    start: events.PhaseStarted
    first_id: int
    steps: list[Event] = field(default_factory=list)


class Ledger:
    """Trials by id.

    Attributes:
        spent: the trials that count against the budget, the pending ones too.
        cost_spent: by the finished ones.
        stop_rules: those of the trials that can be pruned.
        script: None where the last phase cannot be replayed.
        met_stop: a stop that was met. It holds in later phases too, until the problem or its results change.
        inputs: digests of the code and the data that the results rest on.
        outdated: for each trial that is set aside, the event that did so.
        last_edit: the event that `trust_old_trials` would take back.
        folders: where new trials have their folders.
        residual_count: the length of a fit's residuals, once one trial has given them.
    """

    settings: Settings

    def __init__(self, store: Store | None) -> None:
        self.trials: list[Trial] = []
        self.pending: dict[int, None] = {}
        self.spent = 0
        self.cost_spent = 0.0
        self.charges = Charges(None)
        self.stop_rules: dict[int, StopRule] = {}
        self.phases = 0
        self.script: Script | None = None
        self.findings: dict[str, Any] = {}
        self.ending: Ending | None = None
        self.met_stop: Ending | None = None
        self.inputs: dict[str, str] = {}
        self.outdated: dict[int, events.SetAside] = {}
        self.last_edit: events.SetAside | None = None
        self.residual_count: int | None = None
        self.is_new = True
        self._as_returned: dict[int, Trial] = {}  # trials that are outdated or break a constraint, as they were before
        self._asked_points: dict[int, Any] = {}  # of the trials that were run elsewhere
        self._former_values: dict[int, dict[str, Any]] = {}  # a changed condition may wake them again
        self._home = store.path.parent if store else None
        self.folders = temporary_folder()
        if store:
            self._read(store)

    def _read(self, store: Store) -> None:
        try:
            for event in store.events():
                self.apply(event)
        except StoreError:
            raise
        except FromNewerRelease as unknown:
            raise StoreError(
                f"{store.path} holds {unknown}, which this lipray does not know. The file is intact. Upgrade lipray."
            ) from None
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise StoreError(f"The log in {store.path} is damaged ({error!r}). Restore the file from a copy.") from None

    def copy(self) -> "Ledger":
        """One that later events leave as it is."""
        other = copy.copy(self)
        vars(other).update({name: part.copy() for name, part in vars(self).items() if isinstance(part, list | dict)})
        other.charges = copy.deepcopy(self.charges)
        other.script = self.script and replace(self.script, steps=self.script.steps[:])
        for trial in (self.trials[trial_id] for trial_id in self.pending):
            other.trials[trial.id] = replace(trial, curve=trial.curve[:])
        return other

    def checked(self, measurement: Measurement) -> Measurement:
        """A fit's residuals are compared one by one, so their number cannot change."""
        measurement = self.settings.scored(measurement)
        expected = self.residual_count
        if measurement.residuals is None or expected in (None, len(measurement.residuals)):
            return measurement
        cause = (
            f"It gave {len(measurement.residuals):,} residuals, and earlier trials gave {expected:,}. "
            "Return one for each data point, in the same order, every time."
        )
        return Measurement(Status.FAILED, metrics=measurement.metrics, error=cause)

    def result(self) -> Result:
        return Result(self.settings, self.trials, self.findings, self.ending.to_json() if self.ending else None)

    def as_returned(self, trial_id: int) -> Trial:
        """A trial before the constraints were applied to it, or it was set aside."""
        return self._as_returned.get(trial_id) or self.trials[trial_id]

    def asked_point(self, trial_id: int) -> Any:
        """Where a trial was asked, also if it was told at another point."""
        return self._asked_points.get(trial_id, self.trials[trial_id].x)

    @property
    def trials_left(self) -> float:
        """Infinite without a budget of trials, and 0 once that of cost is spent."""
        if self.settings.cost_budget and self.cost_spent >= self.settings.cost_budget and self._stops_by_seconds:
            return 0
        return float("inf") if self.settings.budget is None else self.settings.budget - self.spent

    @property
    def _stops_by_seconds(self) -> bool:
        """An ordered phase plans for no seconds, so the budget is kept here."""
        return self.settings.ordered and self.settings.cost is None

    def apply(self, event: Event) -> None:
        if isinstance(event, events.OptionsChanged):
            event = event.after(self.settings)
        if not isinstance(event, events.FindingsNoted | events.InputsSeen | events.Checked):
            self.ending = None
        if self.met_stop and self._reopens(event, self.met_stop.reason):
            self.met_stop = None
        match event:
            case events.Asked():
                self._ask(event)
            case events.Told():
                self._tell(event)
            case events.Reported(trial_id, step, value):
                curve = self.trials[trial_id].curve
                rewind(curve, step)
                curve.append((step, value))
            case events.PriorAdded(trial_id, measurement, x, seed):
                self.trials.append(Trial(trial_id, self.settings.space.from_list(x), seed=seed, prior=True))
                self._measure(trial_id, measurement)
                self._add_step(event)
            case events.Cancelled(trial_id):
                self._measure(trial_id, Measurement(Status.CANCELLED))
                self.spent -= 1
                self._add_step(event)
            case events.Retried(trial_id):
                self._forget_result()
                self._measure(
                    trial_id,
                    Measurement(Status.PENDING),
                    worker=None,
                    finished=None,
                    seconds=None,
                    _folders=self.folders,
                )
                self.pending[trial_id] = None
            case events.Waited():
                self._add_step(event)
            case events.PhaseStarted():
                self.script = Script(event, len(self.trials))
                self.phases += 1
            case events.SettingsChanged(settings):
                self._change_settings(settings)
            case events.FindingsNoted():
                self.findings = event.body()
            case events.InputsSeen(digests):
                self.inputs = digests
            case events.Stopped(ending):
                self.ending = ending
                self.met_stop = ending if ending.reason.is_met else self.met_stop
            case events.SetAside(trial_ids):
                self.outdated |= dict.fromkeys(trial_ids, event)
                self.last_edit = event if event.inputs else self.last_edit
                self._judge_again(trial_ids)
            case events.Trusted(trial_ids):
                for trial_id in trial_ids:
                    del self.outdated[trial_id]
                self.last_edit = None
                self._judge_again(trial_ids)

    def _reopens(self, event: Event, met: StopReason) -> bool:
        match event:
            case events.SettingsChanged(settings):
                return not settings.stops_like(self.settings)
            case events.Told(trial_id):  # a new phase finds the other stops again by itself, with their new figures
                return trial_id not in self.pending or met is not StopReason.CONVERGED
            case events.Trusted(trial_ids):
                return bool(trial_ids)
        return isinstance(event, events.Asked | events.PriorAdded | events.Retried | events.SetAside)

    def _judge_again(self, trial_ids: list[int]) -> None:
        if not trial_ids:
            return
        for trial_id in trial_ids:
            self._put(self.as_returned(trial_id))
        self.script = None
        self.findings = {}
        fitted = (trial for trial in self.trials if trial.residuals is not None and trial.id not in self.outdated)
        self.residual_count = next((len(trial.residuals) for trial in fitted), None)  # type: ignore[arg-type]

    def _ask(self, event: events.Asked) -> None:
        x = self.settings.space.from_list(event.x)
        self.trials.append(Trial(event.trial, x, seed=event.seed, started=event.started, _folders=self.folders))
        self.pending[event.trial] = None
        self.spent += 1
        if event.rule:
            self.stop_rules[event.trial] = event.rule
        self._add_step(event)

    def _tell(self, event: events.Told) -> None:
        old = self.trials[event.trial]
        if old.status is not Status.PENDING:
            self._forget_result()
        details: dict[str, Any] = {"worker": event.worker, "finished": event.finished}
        if event.started is not None:
            details["started"] = event.started
        if event.seconds is not None or old.status is Status.PENDING:  # a correction takes no time
            details["seconds"] = _seconds(event, details.get("started", old.started))
        if event.x is not None:
            self._asked_points.setdefault(event.trial, old.x)
            details["x"] = self.settings.space.from_list(event.x)
            self.script = None
        self._measure(event.trial, event.measurement, **details)
        self._add_step(event)

    def _forget_result(self) -> None:
        """The method has heard a result that no longer stands."""
        self.script = None
        self.findings = {name: part for name, part in self.findings.items() if name != "recommended"}
        # It may have been a typo that refuted the known points. If not, the next phase refutes them again.
        refuted = [trial_id for trial_id, event in self.outdated.items() if not event.inputs]
        self.outdated = {trial_id: event for trial_id, event in self.outdated.items() if event.inputs}
        self._judge_again(refuted)

    def _measure(self, trial_id: int, measurement: Measurement, **details: Any) -> None:
        self.pending.pop(trial_id, None)
        self.outdated.pop(trial_id, None)
        if measurement.residuals is not None:
            self.residual_count = len(measurement.residuals)
        self._put(self._charged(with_measurement(self.trials[trial_id], measurement, **details)))

    def _charged(self, trial: Trial) -> Trial:
        cost = self.charges.charge(trial) if trial.status.means.finished and not trial.prior else None
        self.cost_spent += (cost or 0.0) - (trial.cost or 0.0)
        return replace(trial, cost=cost)

    def _put(self, trial: Trial) -> None:
        if aside := self.outdated.get(trial.id):
            judged = replace(trial, status=Status.OUTDATED, error=aside.cause)
        else:
            judged = _judged(trial, self.settings.rules)
        self.trials[trial.id] = judged
        if judged is trial:
            self._as_returned.pop(trial.id, None)
        else:
            self._as_returned[trial.id] = trial

    def _add_step(self, event: Event) -> None:
        if self.script:
            unheard = getattr(event, "unheard", None) or 0  # the method had those results only after this step
            self.script.steps.insert(len(self.script.steps) - unheard, event)

    def _change_settings(self, settings: Settings) -> None:
        old = settings if self.is_new else self.settings
        self.settings = settings
        self.is_new = False
        if self._home and settings.folder:
            self.folders = self._home / settings.folder
            for trial_id in self.pending:  # a copy of a store must not run them in the original's folders
                self.trials[trial_id] = replace(self.trials[trial_id], _folders=self.folders)
        if not settings.steers_like(old):
            self.script = None
        if settings.cost != old.cost or not self.trials:
            self.charges = Charges(settings.cost)
            for trial in self.trials:
                self._put(self._charged(self.as_returned(trial.id)))
        is_reshaped = _shape(settings.space) != _shape(old.space)
        if is_reshaped:  # these have an entry for each parameter of the former space
            self.findings = {name: part for name, part in self.findings.items() if name not in ("regions", "subspace")}
        if is_reshaped or settings.constraints != old.constraints:
            for trial in self.trials:
                self._put(self._reshaped(trial.id) if is_reshaped else self.as_returned(trial.id))

    def _reshaped(self, trial_id: int) -> Trial:
        """A trial with the defaults of new parameters, and without the values that have become inactive."""
        known = self._former_values[trial_id] = self.all_values(trial_id)
        return replace(self.as_returned(trial_id), x=self.settings.space.completed(known))

    def all_values(self, trial_id: int) -> dict[str, Any]:
        """A trial's named values, with those that it was run with and that are inactive now."""
        return self._former_values.get(trial_id, {}) | self.trials[trial_id].x


def _seconds(told: events.Told, started: float | None) -> float | None:
    if told.seconds is not None or told.finished is None or started is None:
        return told.seconds
    return max(told.finished - started, 0.0)


def _shape(space: Space) -> list[Any]:
    """What decides which names a point has."""
    return [] if space.is_box else [(name, p.when, p.default) for name, p in space.parameters.items()]


def _judged(trial: Trial, rules: Rules) -> Trial:
    """The trial, no longer "ok" if it breaks a constraint."""
    if trial.status is not Status.OK:
        return trial
    if barred := rules.barred_by(trial.x):
        return replace(trial, status=Status.INFEASIBLE, error=f"It breaks {barred.text!r}.")
    if not rules.on_metrics:
        return trial
    value, metrics = quantities(trial)
    if absent := rules.absent_metric(metrics):
        return replace(trial, status=Status.FAILED, error=absent)
    if broken := rules.breaches(trial.x, value, metrics):
        return replace(trial, status=Status.INFEASIBLE, error=f"It breaks {' and '.join(broken)}.")
    return trial
