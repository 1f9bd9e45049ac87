"""A trial's fit to the measured curves, worked out from its residuals: a program's tables, or Python's `data`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lipray.results.fit_data import Stored, numbers_of, positions_of
from lipray.results.misfit import Misfit
from lipray.results.trial import Trial
from lipray.space.parameters import Array

# The key of a study's `launch` under which a program's curves are kept.
CURVES = "curves"


@dataclass(frozen=True)
class FittedCurve:
    """One measured curve, in the order of its table.

    Attributes:
        on: the name of `x`.
        sigma: in the units of the data; None if none was given.
        residuals: as the search saw them, so in units of sigma, and weighted.
        rows: their positions among all the trial's residuals.
        log: logarithms were fitted.
    """

    name: str
    on: str
    x: Array
    measured: Array
    sigma: Array | None
    fitted: Array
    residuals: Array
    rows: np.ndarray
    log: bool = False
    weight: float = 1.0


def launched_curves(launch: Any) -> list[dict[str, Any]]:
    """A program's measured curves, as the store keeps them."""
    return list(launch.get(CURVES, [])) if isinstance(launch, dict) else []


def fitted_curves(launch: Any, trial: Trial) -> list[FittedCurve]:
    """No curves unless a program is fitted to data, and the trial's residuals are as many as its measurements."""
    compared = [curve for curve in launched_curves(launch) if curve["metric"] in trial.metrics]
    lengths = [len(curve["x"]) for curve in compared]
    if not compared or trial.residuals is None or len(trial.residuals) != sum(lengths):
        return []
    residuals = np.asarray(trial.residuals, dtype=float)
    parts = np.split(np.arange(len(residuals)), np.cumsum(lengths)[:-1])
    return [_fitted(curve, residuals[rows], rows) for curve, rows in zip(compared, parts, strict=True)]


def curves_of_data(misfit: Misfit, data: Stored, on: Stored | None, residuals: Array) -> list[FittedCurve]:
    """One curve for data of one dimension, and otherwise one for each line along `on`."""
    measured = misfit.data
    assert measured is not None
    is_measured = ~np.isnan(measured)
    x, axis, is_on = positions_of(measured, numbers_of(on) if on else None)
    on_name = "position" if not (on and is_on) else on["names"][0] if len(on["names"]) == 1 else "on"
    sigma = None if misfit.sigma is None else np.broadcast_to(misfit.sigma, measured.shape)[is_measured]
    rows = np.where(is_measured, np.cumsum(is_measured).reshape(measured.shape) - 1, -1)
    lines = np.moveaxis(rows, axis, -1)
    x, measured = x[is_measured], measured[is_measured]
    curves = []
    for index in np.ndindex(lines.shape[:-1]):
        line = lines[index][lines[index] >= 0]
        if data["names"] and axis == 0:
            name = data["names"][index[0] if index else 0]
        else:
            name = f"data[{', '.join(map(str, [*index[:axis], ':', *index[axis:]]))}]" if index else "data"
        curve = {"name": name, "on": on_name, "x": x[line], "measured": measured[line], "log": False, "weight": 1.0}
        if len(line):
            curves.append(_fitted(curve | {"sigma": None if sigma is None else sigma[line]}, residuals[line], line))
    return curves


def _fitted(curve: dict[str, Any], residuals: Array, rows: np.ndarray) -> FittedCurve:
    measured = np.array(curve["measured"])
    sigma = None if curve["sigma"] is None else np.array(curve["sigma"])
    deviation = residuals / math.sqrt(curve["weight"]) * (1.0 if sigma is None else sigma)
    fitted = measured * np.exp(deviation / np.abs(measured)) if curve["log"] else measured + deviation
    x = np.array(curve["x"])
    return FittedCurve(
        curve["name"], curve["on"], x, measured, sigma, fitted, residuals, rows, curve["log"], curve["weight"]
    )
