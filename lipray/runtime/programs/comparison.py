"""The residuals between a program's result tables and the measured curves."""

from collections.abc import Sequence
from itertools import chain
from pathlib import Path, PurePath

import numpy as np

from lipray.errors import warn
from lipray.runtime.programs.answers import RESIDUALS, Answer, ProgramError
from lipray.runtime.programs.data import Curve, DataTable, numbers_in
from lipray.runtime.programs.result_files import existing, result_tables
from lipray.space.parameters import Array
from lipray.tables import Table

# The metric that holds one curve's sum of squares starts with this.
CHI2 = "chi2."
# Two positions are one if they agree as far as six printed digits can tell, or to this share of a step.
_PRINTED_PRECISION = 1e-5
_SHARE_OF_STEP = 1e-3


class Comparison:
    """Compares the columns that both tables have. With `all_required`, the result must have every one of the data."""

    def __init__(self, tables: Sequence[DataTable], results: Sequence[PurePath], all_required: bool) -> None:
        self.tables = tables
        self._results = [name for name in results if name.suffix.lower() != ".json"]
        self._required = {curve.name for table in tables for curve in table.curves if all_required}
        if not self._results:
            raise ValueError(f"data is compared with a table, and {results[0]} is JSON. Name a table with --result.")

    def answer(self, folder: Path) -> Answer:
        """The residuals of all curves, in the order of the data, and the sum of squares of each."""
        try:
            with np.errstate(all="ignore"):
                parts = self._residuals(folder)
        except ValueError as error:
            raise ProgramError(str(error)) from None
        self._required |= parts.keys()
        metrics = {f"{CHI2}{name}": float(part @ part) for name, part in parts.items()}
        return metrics | {RESIDUALS: np.concatenate(list(parts.values()))}

    def _residuals(self, folder: Path) -> dict[str, Array]:
        expected = [curve.in_result for data in self.tables for curve in data.curves]
        expected += [data.on_in_result for data in self.tables if data.on_in_result]
        results = [result_tables(existing(folder, name), expected) for name in self._results]
        is_paired = len(results) == len(self.tables)  # then all may have the same columns
        parts: dict[str, Array] = {}
        for position, data in enumerate(self.tables):
            parts |= self._compare(data, results[position] if is_paired else [*chain(*results)])
        return parts

    def _compare(self, data: DataTable, results: Sequence[Table]) -> dict[str, Array]:
        sources: dict[str, tuple[Table, int]] = {}
        for result in results:
            columns = result.find(curve.in_result for curve in data.curves)
            for name in columns.keys() & sources.keys():
                if sources[name][0].source == result.source:
                    raise ValueError(f"Two tables in {result.source} have {name!r}. Write each to a file of its own.")
                raise ValueError(f"{sources[name][0].source} and {result.source} both have {name!r}. Rename one.")
            sources |= {name: (result, column) for name, column in columns.items()}
            _refuse_text_columns(data, result)
        for curve in (curve for curve in data.curves if curve.in_result not in sources):
            for result in results:
                taken = [column for table, column in sources.values() if table is result]
                if sentence := result.near_miss(curve.in_result, taken):
                    raise ValueError(
                        f"{sentence} If they are the same, write --compare '{curve.column}=NAME' with the result's "
                        "full name. If not, name the other columns with --compare."
                    )
        if not sources:
            raise ValueError(
                f"{results[0].source} has none of the columns of {data.source}: it has {_listed(results[0].columns)}, "
                f"and the data have {_listed([curve.in_result for curve in data.curves])}. "
                "Pair them with --compare DATA=RESULT."
            )
        parts = {}
        for curve in data.curves:
            if curve.in_result in sources:
                parts[curve.name] = _curve_residuals(data, curve, *sources[curve.in_result])
            elif curve.name in self._required:
                raise results[0].lacks(curve.in_result)
            else:
                warn(
                    f"The column {curve.column!r} of {data.source} is not fitted, since the result has none of that "
                    "name. --compare names the columns to fit, also as DATA=RESULT."
                )
        return parts


def _refuse_text_columns(data: DataTable, result: Table) -> None:
    for name, column in result.find(data.text_columns).items():
        if result.readings(result.rows[-1], column):
            raise ValueError(
                f"The column {name!r} of {data.source} holds text among its numbers. Write plain numbers, with any "
                "unit in the header, or name the other columns with --compare."
            )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(filter(None, names))


def _curve_residuals(data: DataTable, curve: Curve, result: Table, column: int) -> Array:
    y = numbers_in(result, column)
    wanted = data.x[curve.rows]
    if data.on_in_result is None:
        if len(y) != len(data.x):
            raise ValueError(
                f"{result.source} has {len(y)} rows and {data.source} has {len(data.x)}. "
                "To interpolate between rows, name a column with --on."
            )
        simulated = y[curve.rows]
    else:
        x = _positions(result, data.on_in_result)
        if len(x) == len(data.x) and np.all(np.abs(x[curve.rows] - wanted) <= _slack(wanted, x)):
            simulated = y[curve.rows]  # the same rows: they may go back and forth, as in a loop of hysteresis
        else:
            simulated = _interpolated(x, y, curve, wanted, f"{data.on!r} of {result.source}")
    residuals = curve.residuals(simulated)
    if not np.isfinite(residuals).all():
        bad = int(np.argmin(np.isfinite(residuals)))
        place = f"{result.columns[column]!r} of {result.source}, at {data.on or 'row'} = {wanted[bad]:g},"
        if np.isfinite(simulated[bad]) and curve.log:
            raise ValueError(f"{place} is {simulated[bad]:g}. For :log it needs the sign of the data.")
        raise ValueError(f"{place} is no finite number.")
    return residuals


def _positions(result: Table, on: str) -> Array:
    column = result.find([on]).get(on)
    if column is None:
        raise ValueError(f"{result.lacks(on)} If it is the same under another name, write --on DATA=RESULT in full.")
    x = numbers_in(result, column)
    if not np.isfinite(x).all():
        raise ValueError(f"{result.where(result.rows[int(np.argmin(np.isfinite(x)))], column)} is no finite number.")
    return x


def _slack(wanted: Array, x: Array) -> Array:
    """How far a position may be from a row's and still be that row's, as rounding alone moves it."""
    grid = np.unique(x)
    rounding = _PRINTED_PRECISION * np.abs(wanted)
    if len(grid) == 1:
        return rounding
    step = np.diff(grid)[np.clip(np.searchsorted(grid, wanted) - 1, 0, len(grid) - 2)]
    return np.clip(rounding, _SHARE_OF_STEP * step, step / 4)


def _interpolated(x: Array, y: Array, curve: Curve, wanted: Array, what: str) -> Array:
    steps = np.diff(x)
    is_monotonic = (steps >= 0).all() or (steps <= 0).all()
    order = np.argsort(x, kind="stable")
    x = x[order]
    y = y[order]
    slack = _slack(wanted, x)
    if (wanted < x[0] - slack).any() or (wanted > x[-1] + slack).any():
        raise ValueError(
            f"{what} goes from {x[0]:g} to {x[-1]:g}, which does not cover the data's {wanted.min():g} to "
            f"{wanted.max():g}. Simulate the whole range, or take those rows out of the data."
        )
    if not is_monotonic:
        rows_there = np.searchsorted(x, wanted + slack, "right") - np.searchsorted(x, wanted - slack, "left")
        if (rows_there != 1).any():
            raise ValueError(
                f"{what} goes back and forth, so it cannot be interpolated. Write the same rows as the data have, "
                "or make each sweep a case."
            )
        return y[np.searchsorted(x, wanted - slack, "left")]
    return _between_logarithms(wanted, x, y) if curve.log else np.interp(wanted, x, y)


def _between_logarithms(wanted: Array, x: Array, y: Array) -> Array:
    """Where two neighbouring rows differ in sign, or one is 0, it is linear."""
    simulated = np.interp(wanted, x, y)
    for sign in (1, -1):
        size = np.exp(np.interp(wanted, x, np.log(sign * y)))
        simulated = np.where(size > 0, sign * size, simulated)
    return simulated
