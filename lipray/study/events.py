"""The records of a study's log, and their form in a store. docs/store.md lists them."""

import base64
import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from lipray.errors import FromNewerRelease
from lipray.results.curve import Cutoff, StopRule
from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.results.stops import Ending, StopReason
from lipray.study.redaction import without_command
from lipray.study.settings import Settings

Body = dict[str, Any]


@dataclass(frozen=True)
class Event:
    """A field named `trial` has a column of its own in the store, and the rest is the event's JSON body."""

    kind: ClassVar[str]

    def body(self) -> Body:
        return _filled({name: value for name, value in vars(self).items() if name != "trial"})

    @classmethod
    def read(cls, body: Body) -> Self:
        return cls(**_known(body, [f.name for f in fields(cls)], cls.kind))


@dataclass(frozen=True)
class SettingsChanged(Event):
    """A space with features may take megabytes, so it is left out if it is as in the `former` settings."""

    kind = "settings"
    settings: Settings
    former: Settings | None = None

    def body(self) -> Body:
        body = self.settings.to_json()
        if self.former and self.settings.space.features and self.former.space.to_json() == body["space"]:
            del body["space"]
        return body

    @classmethod
    def read(cls, body: Body) -> Any:
        return cls(Settings.from_json(body)) if "space" in body else OptionsChanged(body)


@dataclass(frozen=True)
class OptionsChanged(Event):
    """Stored settings that lack their space, until a ledger gives them the one that it has."""

    stored: Body

    def after(self, former: Settings) -> SettingsChanged:
        return SettingsChanged(Settings.from_json(self.stored | {"space": former.space.to_json()}))


@dataclass(frozen=True)
class InputsSeen(Event):
    """Digests of the objective's code and data, by name."""

    kind = "inputs"
    digests: dict[str, str]


@dataclass(frozen=True)
class PhaseStarted(Event):
    """`lag` is ordered mode's, and `stand_in` names the method that took over from one that kept raising.

    The asks of a phase that is `timed` have the time that was left.
    """

    kind = "epoch"  # as stores have always named it
    number: int
    release: str
    lag: int | None
    stand_in: str | None
    timed: bool | None = None

    def body(self) -> Body:
        return {"lag": None, "stand_in": None} | super().body()


@dataclass(frozen=True)
class Waited(Event):
    """An ask gave no point but moved the method, which a replay must repeat."""

    kind = "wait"
    time_left: float | None = None
    unheard: int | None = None
    held: dict[str, Any] | None = None


@dataclass(frozen=True)
class Asked(Event):
    """`rule` is there if it can stop the trial, and `replicates` if the user asked for that trial's point again.

    `unheard` counts the results that were logged while the point was picked.
    `held` has the values that `fixed` and `same` demanded; it is empty for the trial that chose those of `same`.
    """

    kind = "ask"
    trial: int
    x: list[Any]
    seed: int
    started: float
    rule: StopRule | None = None
    replicates: int | None = None
    time_left: float | None = None
    unheard: int | None = None
    held: dict[str, Any] | None = None

    def body(self) -> Body:
        return super().body() | ({"rule": self.rule._asdict()} if self.rule else {})

    @classmethod
    def read(cls, body: Body) -> Self:
        if "rule" in body:
            rule = StopRule(**_known(body["rule"], StopRule._fields, "rule"))
            body = body | {"rule": rule._replace(cutoffs=tuple(Cutoff(*entry) for entry in rule.cutoffs))}
        return super().read(body)


@dataclass(frozen=True)
class Reported(Event):
    """It replaces the trial's reports from this step on. JSON has no NaN, so that is stored as no value."""

    kind = "report"
    trial: int
    step: float
    value: float = math.nan

    def body(self) -> Body:
        return {"step": self.step} if math.isnan(self.value) else super().body()


@dataclass(frozen=True)
class _Measured(Event):
    """An event with a measurement, whose fields stand in its body. Its curve is in the `Reported` events."""

    trial: int
    measurement: Measurement

    def body(self) -> Body:
        body = super().body()
        measured = _filled(body.pop("measurement")._asdict() | {"curve": None})
        if "residuals" in measured:
            measured["residuals"] = base64.b64encode(measured["residuals"].astype("<f8").tobytes()).decode()
        return measured | body

    @classmethod
    def read(cls, body: Body) -> Self:
        measured = {name: body.pop(name) for name in Measurement._fields if name in body}
        measured["status"] = _member(Status, measured["status"], "status")
        if "error" in measured:
            measured["error"] = without_command(measured["error"])
        if "residuals" in measured:
            measured["residuals"] = np.frombuffer(base64.b64decode(measured["residuals"]), "<f8")
        return super().read(body | {"measurement": Measurement(**measured)})


@dataclass(frozen=True)
class Told(_Measured):
    """A later one replaces an earlier one. `x` is there if the point was changed, `seconds` if the user gave them."""

    kind = "tell"
    x: list[Any] | None = None
    worker: str | None = None
    started: float | None = None
    finished: float | None = None
    seconds: float | None = None


@dataclass(frozen=True)
class PriorAdded(_Measured):
    kind = "prior"
    x: list[Any]
    seed: int | None = None  # it is there if the study's own objective gave the result, as in a `Checked`


@dataclass(frozen=True)
class Checked(_Measured):
    """The trial's point was evaluated again after an edit of the objective. The trial stays as it is."""

    kind = "check"
    seed: int


@dataclass(frozen=True)
class SetAside(Event):
    """These trials are outdated. `inputs` has the digests that they rest on, if an edit is the cause."""

    kind = "set aside"
    trials: list[int]
    cause: str
    inputs: dict[str, str] | None = None


@dataclass(frozen=True)
class Trusted(Event):
    """These outdated trials hold again."""

    kind = "trust"
    trials: list[int]


@dataclass(frozen=True)
class Cancelled(Event):
    kind = "cancel"
    trial: int


@dataclass(frozen=True)
class Retried(Event):
    """The trial is pending again."""

    kind = "retry"
    trial: int


@dataclass(frozen=True)
class FindingsNoted(Event):
    """What the method has learned: see `results/findings.py`."""

    kind = "findings"
    regions: list[Body] | None = None
    subspace: Body | None = None
    recommended: int | None = None
    lowest: float | None = None
    chosen_at: int | None = None


@dataclass(frozen=True)
class Stopped(Event):
    kind = "stop"
    ending: Ending

    def body(self) -> Body:
        return self.ending.to_json()

    @classmethod
    def read(cls, body: Body) -> Self:
        _known(body, [f.name for f in fields(Ending)], cls.kind)
        _member(StopReason, body["reason"], "stop reason")
        if body.get("detail"):
            body = body | {"detail": without_command(body["detail"])}
        return cls(Ending.from_json(body))


def _subclasses(base: type[Event]) -> list[type[Event]]:
    return [found for child in base.__subclasses__() for found in (child, *_subclasses(child))]


_BY_KIND = {event.kind: event for event in _subclasses(Event) if hasattr(event, "kind")}


def read_event(kind: str, trial: int | None, body: Body) -> Event:
    if kind not in _BY_KIND:
        raise FromNewerRelease(f"the event {kind!r}")
    return _BY_KIND[kind].read(body if trial is None else body | {"trial": trial})


def _filled(body: Body) -> Body:
    return {name: value for name, value in body.items() if value is not None}


def _known(body: Body, names: Any, kind: str) -> Body:
    for name in body:
        if name not in names:
            raise FromNewerRelease(f"the field {name!r} of {kind!r}")
    return body


def _member(members: Any, word: str, what: str) -> Any:
    try:
        return members(word)
    except ValueError:
        raise FromNewerRelease(f"the {what} {word!r}") from None
