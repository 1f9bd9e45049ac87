"""The record of one point."""

from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from lipray.results.measurement import Curve, Measurement
from lipray.results.plain import plain_data
from lipray.results.status import Status
from lipray.space.objects import Objects, PointWithObjects, with_labels
from lipray.space.parameters import Array


@dataclass(frozen=True, slots=True, eq=False)
class Trial:
    """A point and what became of it, at the moment when it was handed to you.

    Attributes:
        x: the objective's input: an array for a box, otherwise a dict.
        value: None unless the objective returned a number. A trial that breaks a constraint keeps its value.
            With several goals it is always None, and with one that is a number to hit it is the distance from that.
        values: each goal's number, in a study with named goals.
        error: why it is not "ok".
        seed: for the objective's own randomness; every trial has another.
        started, finished: Unix times.
        prior: it cost no budget: it came from `prior` or `Study.add`, or from the check of an edited objective.
        curve: the (step, value) pairs that it reported.
        residuals: in a fit, the read-only vector whose squares sum to `value`, unless the loss is robust.
        seconds: how long it ran: on its worker, or else from ask to tell.
        cost: its seconds, or the metric that `cost` names. A trial that ended without that metric is charged as those
            before it were, for each report or second.
    """

    id: int
    x: Any
    status: Status = Status.PENDING
    value: float | None = None
    metrics: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    seed: int | None = None
    worker: str | None = None
    started: float | None = None
    finished: float | None = None
    prior: bool = False
    _folders: Path | None = field(default=None, repr=False)
    # A pickle holds the fields by position, so new ones go last.
    curve: Curve = field(default_factory=list, repr=False)
    residuals: Array | None = field(default=None, repr=False)
    values: dict[str, float] = field(default_factory=dict)
    seconds: float | None = field(default=None, repr=False)
    cost: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.status, Status):
            object.__setattr__(self, "status", Status(self.status))

    @property
    def folder(self) -> Path | None:
        """The place for this trial's files. It exists once the objective has asked for it."""
        return None if self._folders is None else self._folders / str(self.id)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain Python data, but for the residuals, which may be very many."""
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("_folders", "residuals")}
        return plain | {
            "x": plain_point(self.x),
            "status": self.status.value,
            "curve": plain_data(self.curve),
            "folder": self._folders and str(self.folder),
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trial) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.id, self.seed))

    def __reduce__(self) -> tuple[Any, ...]:
        return Trial, tuple(getattr(self, f.name) for f in fields(self))


def plain_point(x: Any) -> Any:
    return x.tolist() if isinstance(x, np.ndarray) else with_labels(x)


def with_objects_in(trial: Trial, objects: Objects) -> Trial:
    """The trial as users get it, with the objects that its labels stand for."""
    return replace(trial, x=PointWithObjects(trial.x, objects)) if objects else trial


def has_result(trial: Trial) -> bool:
    """Whether the objective gave a number for the value, or for every goal."""
    return trial.value is not None or bool(trial.values)


def quantities(trial: Trial | Measurement) -> tuple[float | None, dict[str, Any]]:
    """What a constraint can name: `value`, and the metrics and the goals."""
    values = trial.values or {}
    return values.get("value", trial.value), (trial.metrics or {}) | values


def with_measurement(trial: Trial, measured: Measurement, **details: Any) -> Trial:
    """The trial with this outcome in place of the one that it had."""
    outcome = measured._asdict()
    outcome["metrics"] = measured.metrics or {}
    outcome["values"] = measured.values or {}
    outcome["curve"] = measured.curve or trial.curve
    return replace(trial, **outcome, **details)


def detached(trial: Trial) -> Trial:
    """A copy that a user may change in place without changing the record."""
    metrics = _copied(trial.metrics)
    return replace(trial, x=trial.x.copy(), metrics=metrics, curve=trial.curve.copy(), values=trial.values.copy())


def _copied(data: Any) -> Any:
    """A deep copy of plain data, several times as fast as `copy.deepcopy`."""
    if isinstance(data, dict):
        return {key: _copied(entry) for key, entry in data.items()}
    if isinstance(data, list):
        return [_copied(entry) for entry in data]
    return data
