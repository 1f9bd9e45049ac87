"""The measured curves that a program's result is fitted to, and their uncertainties."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath

import numpy as np

from lipray.errors import suggestion, warn
from lipray.space.parameters import Array
from lipray.tables import Table, read_table
from lipray.tables.names import unit_of, with_unit_of
from lipray.tables.numbers import NUMBER, parse_number

_LOG = re.compile(r"\s*:\s*log\Z", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(rf"[<>~ ]*{NUMBER}")
_SIGMA_FORMS = "Write a number, a share such as 1%, both as in 1%+0.002, or a column of the data."


@dataclass(frozen=True)
class Curve:
    """One column of a table of measurements.

    Attributes:
        name: the column's name, after its file's where several files have it.
        in_result: the name to look for in the result.
        rows: the positions of the table's rows that have a number in this column.
        sigma: in the units of the data; None if none was given.
        log: logarithms are compared.
    """

    name: str
    column: str
    in_result: str
    rows: np.ndarray
    measured: Array
    sigma: Array | None
    log: bool

    def residuals(self, simulated: Array) -> Array:
        sigma = 1.0 if self.sigma is None else self.sigma
        if self.log:
            return np.log(simulated / self.measured) * np.abs(self.measured) / sigma
        return (simulated - self.measured) / sigma


@dataclass(frozen=True)
class DataTable:
    """`x` is the column `on`, which the result calls `on_in_result`. Without one, rows are compared in order.

    `text_columns` were passed over, since most of their cells are no plain numbers, though some start as one.
    """

    source: str
    on: str | None
    on_in_result: str | None
    x: Array
    curves: list[Curve]
    text_columns: list[str]


def load_data(
    sources: Sequence[str], root: Path, on: str | None, compare: Sequence[str], sigma: Sequence[str]
) -> list[DataTable]:
    renamed = dict(map(_in_data_and_result, compare))
    sigmas = _sigmas_by_column(sigma)
    expected = [*renamed, *filter(None, [on and _in_data_and_result(on)[0], *sigmas])]
    tables = [read_table(root / source, expected) for source in sources]
    for option, names in (("compare", renamed), ("sigma", filter(None, sigmas))):
        for name in names:
            if not any(table.find([name]) for table in tables):
                raise ValueError(f"{option}: {tables[0].lacks(name)}")
    loaders = [_Loader(source, table, tables) for source, table in zip(sources, tables, strict=True)]
    return [loader.load(on, renamed, sigmas) for loader in loaders]


def _in_data_and_result(spec: str) -> tuple[str, str]:
    """`ic` or `ic=i(vc)`."""
    in_data, _, in_result = (part.strip() for part in spec.partition("="))
    return in_data, in_result or in_data


def _sigmas_by_column(specs: Sequence[str]) -> dict[str, str]:
    """The empty name stands for every other column."""
    sigmas: dict[str, str] = {}
    for spec in specs:
        column, _, sigma = (part.strip() for part in spec.rpartition("="))
        if column in sigmas:
            raise ValueError(f"sigma is given twice for {column or 'all columns'}. For one column, write ic=1%.")
        sigmas[column] = sigma
    return sigmas


def _share_and_amount(text: str) -> tuple[float, float] | None:
    """`1%+0.002` as 0.01 and 0.002."""
    share, percent, rest = (part.strip() for part in text.rpartition("%"))
    per_cent = parse_number(share) if percent else 0.0
    amount = parse_number(rest.removeprefix("+")) if rest or not percent else 0.0
    if per_cent is None or amount is None:
        return None
    if min(per_cent, amount) < 0 or not 0 < per_cent + amount < math.inf:
        raise ValueError(f"sigma must be above 0, not {text!r}. {_SIGMA_FORMS}")
    return per_cent / 100, amount


class _Loader:
    def __init__(self, source: str, table: Table, all_tables: Sequence[Table]) -> None:
        self._source = source
        self._table = table
        self._names_elsewhere = {name for other in all_tables if other is not table for name in other.columns}
        if not table.rows:
            raise ValueError(f"{table.source} has a header but no rows, so there is nothing to fit.")

    def load(self, on: str | None, renamed: Mapping[str, str], sigmas: Mapping[str, str]) -> DataTable:
        table = self._table
        on_in_data, on_in_result = _in_data_and_result(on) if on else (None, None)
        on_column = table.column(on_in_data) if on_in_data else None
        in_result, text_columns = self._compared_columns(renamed, {on_column, *self._sigma_columns(sigmas)})
        if not in_result:
            raise ValueError(f"{table.source} has no column of numbers to fit. Its columns are {table.columns}.")
        for names in (renamed, [*filter(None, sigmas)]):  # another table may have them in full
            found = table.find(names)
            table.refuse_near_misses((name for name in names if name not in found), found.values())
        own_sigmas = {column: sigmas[name] for name, column in table.find(filter(None, sigmas)).items()}
        curves = [self._curve(k, in_result[k], own_sigmas.get(k, sigmas.get(""))) for k in sorted(in_result)]
        if on_column is None:
            row_numbers = np.arange(1.0, len(table.rows) + 1)
            return DataTable(self._source, None, None, row_numbers, curves, text_columns)
        x = numbers_in(table, on_column)
        for rows in (curve.rows for curve in curves):
            self._require(np.isfinite(x[rows]), rows, on_column, "a measurement needs a number here")
        on_in_result = on_in_result and with_unit_of(table.heading(on_column), on_in_result)
        return DataTable(self._source, table.columns[on_column], on_in_result, x, curves, text_columns)

    def _sigma_columns(self, sigmas: Mapping[str, str]) -> Iterable[int]:
        specs = [_LOG.sub("", spec) for spec in sigmas.values()]
        return self._table.find(spec for spec in specs if not _share_and_amount(spec)).values()

    def _compared_columns(self, renamed: Mapping[str, str], taken: set[int | None]) -> tuple[dict[int, str], list[str]]:
        """The name that each compared column has in the result, and the names of the columns of text."""
        table = self._table
        if renamed:
            return {column: renamed[name] for name, column in table.find(renamed).items() if column not in taken}, []
        named = {column: name for column, name in enumerate(table.columns) if name and column not in taken}
        numeric = {column: name for column, name in named.items() if table.is_numeric(column)}
        texts = {name: table.texts(column) for column, name in named.items() if column not in numeric}
        return numeric, [name for name, cells in texts.items() if any(map(_STARTS_AS_NUMBER.match, cells))]

    def _curve(self, column: int, in_result: str, spec: str | None) -> Curve:
        name = self._table.columns[column]
        if self._table.columns.count(name) > 1:
            raise ValueError(f"{self._table.source} has two columns named {name!r}. Rename one.")
        numbers = numbers_in(self._table, column)
        rows = np.flatnonzero(np.isfinite(numbers))
        if not len(rows):
            raise ValueError(f"The column {name!r} of {self._table.source} has no number.")
        self._warn_of_stand_ins(column, numbers)
        measured = numbers[rows]
        log = bool(spec and _LOG.search(spec))
        if log:
            self._require(measured != 0, rows, column, "0 has no logarithm. Leave the cell blank, or drop :log")
        sigma = None if spec is None else self._sigma(_LOG.sub("", spec), rows, column, measured)
        full_name = f"{PurePath(self._source).stem}.{name}" if name in self._names_elsewhere else name
        return Curve(full_name, name, with_unit_of(self._table.heading(column), in_result), rows, measured, sigma, log)

    def _warn_of_stand_ins(self, column: int, numbers: Array) -> None:
        """Such as NaN or n/a."""
        without_number = (self._table.rows[position] for position in np.flatnonzero(np.isnan(numbers)))
        if rows := [row for row in without_number if self._table.text(row, column)]:
            warn(f"{self._table.where(rows[0], column)}: this is no number, and is left out ({len(rows)} in all).")

    def _sigma(self, spec: str, rows: np.ndarray, column: int, measured: Array) -> Array:
        if parts := _share_and_amount(spec):
            sigma = parts[0] * np.abs(measured) + parts[1]
            remedy = f"{spec} of 0 is no uncertainty. Add an amount, as in {spec}+0.001, or leave the cell blank"
            self._require(sigma > 0, rows, column, remedy)
            return sigma
        sigma_column = self._table.find([spec]).get(spec)
        if sigma_column is None:
            raise ValueError(
                f"sigma {spec!r} is no number and no column of {self._table.source}. {_SIGMA_FORMS} "
                f"{suggestion(spec, filter(None, self._table.columns))}"
            )
        sigma = numbers_in(self._table, sigma_column)[rows]
        if self._is_in_per_cent(rows, sigma_column) and not self._is_in_per_cent(rows, column):
            sigma = sigma / 100 * np.abs(measured)
        else:
            self._require_one_unit(column, sigma_column)
        self._require(sigma > 0, rows, sigma_column, "an uncertainty must be a number above 0")
        return sigma

    def _require_one_unit(self, *columns: int) -> None:
        headings = [self._table.heading(column) for column in columns]
        # Round brackets right after a name may hold its argument, as in v(out).
        units = {unit_of(heading) for heading in headings if not re.search(r"\S\([^()]*\)\Z", heading)}
        if len(units - {""}) > 1:
            raise ValueError(
                f"{self._table.source}: {headings[0]!r} and its sigma {headings[1]!r} are in different units, and "
                "lipray converts none. Give both the same."
            )

    def _is_in_per_cent(self, rows: np.ndarray, column: int) -> bool:
        first_cell = self._table.text(self._table.rows[rows[0]], column)
        return "%" in first_cell or "%" in self._table.heading(column)

    def _require(self, holds: np.ndarray, rows: np.ndarray, column: int, rule: str) -> None:
        if not holds.all():
            row = self._table.rows[rows[np.argmin(holds)]]
            raise ValueError(f"{self._table.where(row, column)}: {rule}.")


def numbers_in(table: Table, column: int) -> Array:
    """NaN where a cell is blank."""
    return np.array([table.number(row, column) for row in table.rows], dtype=float)
