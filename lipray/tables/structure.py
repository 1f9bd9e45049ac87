"""Which of a file's rows is the header, and which are data."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

from lipray.errors import warn
from lipray.tables.cells import as_cell
from lipray.tables.numbers import is_missing, is_number
from lipray.tables.table import Row, Table, bare_name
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


def header_among(all_rows: Iterable[Row], separator: str, expected: set[str]) -> Header | None:
    if not (rows := list(islice(all_rows, _ROWS_SEARCHED))):
        return None
    # The later rows are data, and a header is as wide as they are.
    widths = {len(row.cells) for row in rows[len(rows) // 2 :][-20:]}
    headers = []
    for row, below in zip(rows, [*rows[1:], rows[-1]], strict=True):
        cells = [cell for cell in map(clean, row.cells) if cell]
        names = {cell for cell in cells if not is_number(cell)}
        known = len(expected.intersection(map(bare_name, cells)))
        fits = len(row.cells) in widths
        above_numbers = any(map(is_number, below.cells))
        headers.append(Header(row, separator, known, max(len(names), known), fits, above_numbers))
    return max(headers, key=lambda h: (h.expected, h.fits and h.names > 0, h.names, h.above_numbers))


def drop_units_and_totals(table: Table) -> None:
    if len(table.rows) > 1 and _starts_with_units(table):
        warn(f"{table.where(table.rows.pop(0))} looks like a row of units, and is left out.")
    while len(table.rows) > 2 and _ends_in_summary(table):
        warn(f"{table.where(table.rows.pop())} sums up the other rows, and is left out.")


def _starts_with_units(table: Table) -> bool:
    """Whether the first row has no number, and text in several columns of numbers."""
    first = table.rows[0]
    if any(map(is_number, first.cells)):
        return False
    below = Table(table.source, table.columns, table.rows[1:], table.separator)
    texts = [clean(cell) for column, cell in enumerate(first.cells) if clean(cell) and below.is_numeric(column)]
    return len(texts) > 1 and not all(map(is_missing, texts))


def is_data(row: Row, header: Header) -> bool:
    """Neither a remark, nor the header again."""
    is_remark = row.cells[0].startswith("# ") and not any(map(is_number, row.cells[1:]))
    return row.line > header.row.line and not is_remark and row.cells != header.row.cells


def _ends_in_summary(table: Table) -> bool:
    """Whether the last row is labelled as a total or a mean, and holds one."""
    *rows, last = table.rows
    if not any(_SUMMARY.fullmatch(folded(cell)) for cell in last.cells):
        return False
    checks = []
    for column in range(len(table.columns)):
        if any(_SUMMARY.fullmatch(folded(row.cells[column])) for row in rows[:-1]):
            return False  # "mean" is one of this column's values
        if as_cell(last.cells[column]).is_unsaved:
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
