"""A program's measured curves, in the form that a store keeps."""

from collections.abc import Sequence
from typing import Any

from lipray.runtime.programs.cases import Case
from lipray.runtime.programs.comparison import CHI2


def stored_curves(cases: Sequence[Case]) -> list[dict[str, Any]]:
    """The data as plain lists, in the order of the residuals."""
    return [
        {
            "name": case.qualified(curve.name),
            "metric": case.qualified(f"{CHI2}{curve.name}"),
            "on": table.on or "row",
            "x": table.x[curve.rows].tolist(),
            "measured": curve.measured.tolist(),
            "sigma": None if curve.sigma is None else curve.sigma.tolist(),
            "log": curve.log,
            "weight": case.weight,
        }
        for case in cases
        for table in (case.comparison.tables if case.comparison else ())
        for curve in table.curves
    ]
