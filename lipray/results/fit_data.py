"""The options `data`, `on` and `sigma` of Python: checked, and in the form that a store keeps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lipray.models.losses import Loss
from lipray.results.misfit import MAX_RESIDUALS, Misfit, real_array, shape_in_words, squeezed
from lipray.results.plain import short_repr
from lipray.space.parameters import Array

# An array with its labels, as data that JSON can hold: "numbers", with None for NaN, and "names".
Stored = dict[str, list[Any]]


def stored_array(name: str, given: Any) -> Stored:
    """The check of each of the three options. What it has returned passes again."""
    if isinstance(given, dict) and given.keys() == {"numbers", "names"}:
        return given
    try:
        array = squeezed(real_array(given).filled(np.nan))
    except TypeError:
        hint = {
            "data": "For several curves, give a table with a column for each.",
            "on": "Give dates as days or seconds since the start.",
            "sigma": "For a share of the data, write sigma=0.01 * abs(data).",
        }
        raise ValueError(f"{name} must hold real numbers, not {short_repr(given)}. {hint[name]}") from None
    if np.isinf(array).any():
        raise ValueError(f"{_first(name, np.isinf(array))} is infinite. A missing measurement is NaN in the data.")
    if name == "data" and not 1 <= array.size <= MAX_RESIDUALS:
        raise ValueError(f"data must hold from 1 to {MAX_RESIDUALS:,} measurements, not {array.size:,}.")
    labels = getattr(given, "columns", [getattr(given, "name", None)])
    names = [str(label) for label in labels if label is not None]
    return {"numbers": np.where(np.isnan(array), None, array).tolist(), "names": names}  # type: ignore[call-overload]


def numbers_of(stored: Stored) -> Array:
    return np.array(stored["numbers"], float)


def refuse_unlike_labels(options: Mapping[str, Any]) -> None:
    """Arrays are paired by position, where pandas would pair them by label."""
    data = options.get("data")
    for name in ("on", "sigma"):
        for labels in ("index", "columns") if name == "sigma" else ("index",):
            ours, theirs = (getattr(each, labels, None) for each in (data, options.get(name)))
            if ours is None or theirs is None or not hasattr(ours, "equals") or not hasattr(theirs, "equals"):
                continue
            if not ours.equals(theirs) and set(ours) == set(theirs):
                raise ValueError(f"data and {name} have their {labels} in different orders. Sort both alike.")


def misfit_of(data: Stored | None, on: Stored | None, sigma: Stored | None, loss: Loss) -> Misfit:
    """It refuses options that do not go together."""
    deviations = None if sigma is None else numbers_of(sigma)
    if data is None:
        if on or (deviations is not None and deviations.size != 1):
            what = "on" if on else "A sigma for each point"
            raise ValueError(f"{what} describes measured data. Give them as data=, and return the model's values.")
        if deviations is not None and not deviations[0] > 0:
            raise ValueError(f"sigma must be above 0, not {deviations[0]:g}.")
        return Misfit(loss, sigma=None if deviations is None else float(deviations[0]))
    measured = numbers_of(data)
    is_measured = ~np.isnan(measured)
    if not is_measured.any():
        raise ValueError("data holds no number: all are missing.")
    if on and (missing := np.isnan(positions_of(measured, numbers_of(on))[0]) & is_measured).any():
        raise ValueError(f"on is NaN where {_first('data', missing)} is measured. Make that NaN too, to leave it out.")
    columns = tuple(data["names"]) if measured.ndim == 2 else ()
    if deviations is None:
        return Misfit(loss, measured, None, columns)
    each = _sigma_of_each(measured, deviations)
    if (bad := ~(each > 0) & is_measured).any():
        where = "" if deviations.size == 1 else f" for {_first('data', bad)}"
        raise ValueError(f"sigma must be above 0, and is {each[bad][0]:g}{where}.")
    return Misfit(loss, measured, float(deviations[0]) if deviations.size == 1 else each, columns)


def _sigma_of_each(measured: Array, sigma: Array) -> Array:
    if sigma.size == 1 or sigma.shape == measured.shape:
        return np.broadcast_to(sigma, measured.shape)
    if sigma.ndim == 1 and measured.shape.count(len(sigma)) == 1:
        return _spread(sigma, measured.shape, measured.shape.index(len(sigma)))
    is_covariance = sigma.shape == measured.shape * 2
    raise ValueError(
        f"sigma has {shape_in_words(sigma)}, and data has {shape_in_words(measured)}. Give one standard deviation, "
        f"or one for each measurement.{' A covariance matrix is not taken.' if is_covariance else ''}"
    )


def positions_of(measured: Array, on: Array | None) -> tuple[Array, int, bool]:
    """Each measurement's place along its curve, the axis of the curves, and whether the places are those of `on`.

    With several predictors, as `curve_fit` takes them, the places only count the measurements.
    """
    shape = measured.shape
    axis = int(np.argmax(shape))
    if on is not None and on.shape == shape:
        return on, axis, True
    if on is not None and on.ndim == 1 and len(on) in shape:
        return _spread(on, shape, shape.index(len(on))), shape.index(len(on)), True
    if on is not None and shape not in (on.shape[1:], on.shape[:-1]) and on[0].size != measured.size:
        raise ValueError(
            f"on has {shape_in_words(on)}, and data has {shape_in_words(measured)}. Give a place for each measurement."
        )
    return _spread(np.arange(shape[axis], dtype=float), shape, axis), axis, False


def _spread(vector: Array, shape: tuple[int, ...], axis: int) -> Array:
    return np.broadcast_to(vector.reshape([-1 if k == axis else 1 for k in range(len(shape))]), shape)


def _first(name: str, mask: np.ndarray) -> str:
    return f"{name}{np.argwhere(mask)[0].tolist()}" if mask.size > 1 else name
