"""What one evaluation gave, read from whatever the objective returned."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lipray.errors import Infeasible, Pruned, suggestion
from lipray.results.misfit import Misfit
from lipray.results.plain import plain_data, short_repr
from lipray.results.status import Status
from lipray.space.parameters import Array

Curve = list[tuple[float, float]]


class Measurement(NamedTuple):
    """One evaluation's outcome, before any constraint is applied. The objective, the store and the method share it."""

    status: Status
    value: float | None = None
    metrics: dict[str, Any] | None = None
    error: str | None = None
    residuals: Array | None = None
    curve: Curve | None = None
    values: dict[str, float] | None = None


def read_returned(returned: Any, *, residuals: Misfit | None = None, goals: Sequence[str] = ()) -> Measurement:
    """A number or a dict with "value"; in a fit, an array or a dict with "residuals"; or a dict with the `goals`.

    `Infeasible` and `Pruned` give their status. NaN, an infinity and None fail the trial. Anything else is a TypeError.
    """
    if isinstance(returned, Measurement):
        return returned
    for verdict, status in ((Infeasible, Status.INFEASIBLE), (Pruned, Status.PRUNED)):
        if returned is verdict or isinstance(returned, verdict):
            cause = "" if returned is verdict else str(returned)
            return Measurement(status, error=cause or f"It is {status.means.words}.")
    if goals:
        return _from_goals(_by_name(returned, goals), goals)
    key = residuals.key if residuals else "value"
    metrics = None
    if isinstance(returned, Mapping):
        if key not in returned:
            raise TypeError(f'A dict from an objective needs the key "{key}", but its keys are {list(returned)}.')
        metrics = {str(name): plain_data(metric) for name, metric in returned.items() if name != key}
        returned = returned[key]
    if residuals and returned is not None:
        return _from_residuals(residuals, returned, metrics)
    value = None if returned is None else read_number(returned)
    if value is None or not math.isfinite(value):
        return Measurement(Status.FAILED, None, metrics, f"The value was {value}, which is no finite number.")
    return Measurement(Status.OK, value, metrics)


def _by_name(returned: Any, goals: Sequence[str]) -> Mapping[Any, Any]:
    """Values without names are taken in the order of the goals."""
    if hasattr(returned, "keys"):  # a dict, or a row of pandas
        return dict(returned)
    if returned is None or len(goals) == 1:
        return dict.fromkeys(goals, returned)
    if isinstance(returned, tuple) and hasattr(returned, "_asdict"):
        return dict(returned._asdict())
    is_row = isinstance(returned, list | tuple) or len(getattr(returned, "shape", ())) == 1
    if is_row and len(returned) == len(goals):
        return dict(zip(goals, returned, strict=True))
    if isinstance(returned, float) and math.isnan(returned):
        return dict.fromkeys(goals, returned)
    raise TypeError(f"A result must be a dict with the goals {list(goals)}, not {short_repr(returned)}.")


def _from_goals(returned: Mapping[Any, Any], goals: Sequence[str]) -> Measurement:
    metrics = {str(name): plain_data(metric) for name, metric in returned.items() if name not in goals}
    values = {}
    for name in goals:
        if name not in returned:
            hint = suggestion(name, metrics) if metrics else ""
            raise TypeError(f"The result lacks the goal {name!r}: {short_repr(returned)}. {hint}".strip())
        try:
            values[name] = math.nan if returned[name] is None else read_number(returned[name])
        except TypeError:
            raise TypeError(f"The goal {name!r} must be one real number, not {short_repr(returned[name])}.") from None
    finite = {name: value for name, value in values.items() if math.isfinite(value)}
    if bad := next((name for name in goals if name not in finite), None):
        cause = f"The goal {bad!r} was {short_repr(returned[bad])}, which is no finite number."
        return Measurement(Status.FAILED, None, metrics | finite, cause)  # the other goals were paid for
    return Measurement(Status.OK, values[goals[0]] if len(goals) == 1 else None, metrics, values=values)


def _from_residuals(misfit: Misfit, returned: Any, metrics: dict[str, Any] | None) -> Measurement:
    vector = misfit.residuals(returned)
    if not len(vector):
        return Measurement(Status.FAILED, None, metrics, "Every residual was masked.")
    if len(bad := np.flatnonzero(~np.isfinite(vector))):
        cause = f"Residual {bad[0]} was {vector[bad[0]]}: {len(bad):,} of the {len(vector):,} are no finite numbers."
        return Measurement(Status.FAILED, None, metrics, cause)
    value = misfit.value(vector)
    if not math.isfinite(value):
        return Measurement(Status.FAILED, None, metrics, "The residuals' sum of squares is too large for a float.")
    return Measurement(Status.OK, value, metrics, residuals=read_only(vector))


def read_only(vector: Array) -> Array:
    """Residuals are shared, not copied, by the record, the method and the user."""
    vector.flags.writeable = False
    return vector


def read_number(value: Any) -> float:
    """One number, from a scalar of any library or a container of one."""
    kind = type(value).__name__
    shape = getattr(value, "shape", None)
    if isinstance(shape, tuple):
        if np.ma.is_masked(value):
            return math.nan
        kind += f" of shape {tuple(shape)}"
        if math.prod(shape) == 1 and hasattr(value, "item"):
            value = value.item()
    elif isinstance(value, list | tuple) and len(value) == 1:
        return read_number(value[0])
    if not isinstance(value, str | bytes):
        try:
            return float(value)
        except OverflowError:
            return math.inf
        except (TypeError, ValueError, RuntimeError):
            pass
    raise TypeError(
        f'A value must be one real number, or a dict with "value", not {kind}: {short_repr(value)}. '
        "Return further quantities as other entries of that dict."
    )
