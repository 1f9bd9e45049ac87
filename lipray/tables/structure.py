"""Which of a file's rows is the header, and which are data."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from lipray.errors import warn
from lipray.tables.cells import as_cell
from lipray.tables.names import count_known, spelling
from lipray.tables.numbers import is_inexact, is_missing, is_number
from lipray.tables.table import Row, Table
from lipray.tables.text import clean, folded

_ROWS_SEARCHED = 200
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average|avg)\b.*")


@dataclass(frozen=True)
class Header:
    """A row that may be the header under one separator, with the evidence for it."""

    row: Row
    separator: str
    expected: int
    names: int
    fits: bool
    above_numbers: bool

    @property
    def columns(self) -> list[str]:
        return [str(clean(cell)) for cell in self.row.cells]


def header_among(all_rows: Iterable[Row], separator: str, expected: Sequence[str]) -> Header | None:
    if not (rows := list(islice(all_rows, _ROWS_SEARCHED))):
        return None
    # The later rows are data, and a header is as wide as they are.
    widths = {len(row.cells) for row in rows[len(rows) // 2 :][-20:]}
    headers = []
    for row, below in zip(rows, [*rows[1:], rows[-1]], strict=True):
        cells = [cell for cell in map(clean, row.cells) if cell]
        names = {cell for cell in cells if not is_number(cell)}
        known = count_known(cells, expected)
        fits = len(row.cells) in widths
        above_numbers = any(map(is_number, below.cells))
        headers.append(Header(row, separator, known, max(len(names), known), fits, above_numbers))
    best = max(headers, key=lambda h: (h.expected, h.fits and h.names > 0, h.names, h.above_numbers))
    # An earlier table with much the same columns is no title.
    earlier = (h for h in headers if h.above_numbers and h.expected > 1 and _is_header_like(h.row, best.columns))
    first = next(earlier, best)
    return replace(first, expected=best.expected) if first.row.line < best.row.line else best


def _is_header_like(row: Row, columns: Sequence[str]) -> bool:
    """Whether a row has no number, and two or more of these names."""
    return not any(map(is_number, row.cells)) and count_known(filter(None, map(clean, row.cells)), columns) > 1


def fill(table: Table, rows: Sequence[Row], fitted: Callable[[Row], Row]) -> None:
    """Give a table its rows. Under a second header they are put in order by name, and another table is refused."""
    names = sorted(map(spelling, table.columns))
    order = None
    for position, row in enumerate(rows):
        below = rows[position + 1 : position + 2]
        if row.cells == table.columns or _is_header_like(row, table.columns) or _starts_a_table(table, row, below):
            order = [str(clean(cell)) for cell in row.cells]
            order = order[: len(names)] if not any(order[len(names) :]) else order
            if sorted(map(spelling, order)) != names:
                raise ValueError(
                    f"{table.where(row)} starts a second table, with other columns than the first. "
                    "Give both the same columns, or put each in a file or a sheet of its own."
                )
            continue
        table.rows += table.reordered(order, [fitted(row)]) if order else [fitted(row)]


def _starts_a_table(table: Table, row: Row, below: Sequence[Row]) -> bool:
    """Whether several names stand above numbers, where the rows so far have numbers."""
    if any(map(is_number, row.cells)) or not (table.rows and below and any(map(is_number, below[0].cells))):
        return False
    names = [k for k, cell in enumerate(row.cells) if clean(cell) and not (is_missing(cell) or is_inexact(cell))]
    above = table.rows[-1].cells
    return sum(k >= len(above) or is_number(above[k]) for k in names) > 1 and clean(row.cells[0]) != ""


def drop_units_and_totals(table: Table) -> None:
    if len(table.rows) > 1 and _starts_with_units(table):
        row = table.rows.pop(0)
        table.units = {k: clean(cell).strip("()[]") for k, cell in enumerate(row.cells) if not is_missing(cell)}
        warn(f"{table.where(row)} looks like a row of units, and is left out.")
    while len(table.rows) > 2 and _ends_in_summary(table):
        warn(f"{table.where(table.rows.pop())} sums up the other rows, and is left out.")


def _starts_with_units(table: Table) -> bool:
    """Whether the first row has no number, and text in several columns of numbers."""
    first = table.rows[0]
    if any(map(is_number, first.cells)):
        return False
    below = Table(table.source, table.columns, table.rows[1:], table.separator)
    texts = [clean(cell) for column, cell in enumerate(first.cells) if clean(cell) and below.is_numeric(column)]
    return len(texts) > 1 and not all(is_missing(text) or is_inexact(text) or text == "failed" for text in texts)


def is_data(row: Row, header: Header) -> bool:
    """Under the header, and no remark."""
    is_remark = row.cells[0].startswith("# ") and not any(map(is_number, row.cells[1:]))
    return row.line > header.row.line and (not is_remark or _is_header_like(row, header.columns))


def _ends_in_summary(table: Table) -> bool:
    """Whether the last row is labelled as a total or a mean, and holds one."""
    *rows, last = table.rows
    if not any(_SUMMARY.fullmatch(folded(cell)) for cell in last.cells):
        return False
    checks = []
    for column in range(len(table.columns)):
        if any(_SUMMARY.fullmatch(folded(row.cells[column])) for row in rows[:-1]):
            return False  # "mean" is one of this column's values
        if as_cell(last.cells[column]).fault:
            checks.append(True)
        elif any(as_cell(row.cells[column]).fraction is not None for row in table.rows):
            # A total need not be shown in per cent, as its column is.
            numbers = [number for row in table.rows if (number := as_cell(row.cells[column]).stored) is not None]
            if as_cell(last.cells[column]).stored is not None:
                checks.append(_ends_in_its_sum_or_mean(numbers))
        elif table.readings(last, column):
            numbers = [table.number(row, column) or 0.0 for row in table.rows if table.readings(row, column)]
            checks.append(_ends_in_its_sum_or_mean(numbers))
    return bool(checks) and all(checks)


def _ends_in_its_sum_or_mean(numbers: list[float]) -> bool:
    *others, stated = numbers
    total = math.fsum(others)
    return any(math.isclose(stated, figure, rel_tol=1e-3) for figure in (total, total / max(len(others), 1)))
