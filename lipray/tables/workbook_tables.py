"""Finds the tables in a workbook: which sheets hold one, and where."""

from collections.abc import Sequence
from typing import NamedTuple

from openpyxl.utils.cell import get_column_letter

from lipray.errors import suggestion, warn
from lipray.tables.names import count_known
from lipray.tables.numbers import is_number
from lipray.tables.structure import Header, drop_units_and_totals, fill, header_among, is_data
from lipray.tables.table import Row, Table
from lipray.tables.text import folded
from lipray.tables.workbook_rows import Tab, read_tabs


class _WorkbookTable(Table):
    def where(self, row: Row, column: int | None = None) -> str:
        if column is None:
            return f"{self.source}, row {row.line}"
        return f"{self.source}, cell {get_column_letter(column + 1)}{row.line} ({self.columns[column]!r})"


class _Candidate(NamedTuple):
    tab: Tab
    header: Header

    @property
    def has_numbers(self) -> bool:
        return any(is_number(cell) for row in self.tab.rows if is_data(row, self.header) for cell in row.cells if cell)

    def has(self, names: Sequence[str]) -> bool:
        return count_known(self.header.columns, names) == count_known(names, names)


def workbook_tables(
    data: bytes, source: str, title: str | None, columns: Sequence[str], marks: Sequence[str]
) -> list[Table]:
    tabs = read_tabs(data, source)
    has_several = len(tabs) > 1
    if title is not None:
        tabs = [_named(tabs, title, source)]
    headers = [header_among(tab.rows, "", columns) for tab in tabs]
    found = [_Candidate(tab, header) for tab, header in zip(tabs, headers, strict=True) if header and header.names]
    if not found:
        raise ValueError(f"{source} has no table. It needs a row of column names, and rows below it.")
    visible = [candidate for candidate in found if not candidate.tab.is_hidden] or found
    chosen = [candidate for candidate in found if marks and candidate.has(marks) and candidate in visible]
    chosen = chosen or [_likeliest(visible, source)]
    for other in found:
        if other not in chosen and 2 * other.header.expected > max(chosen[0].header.expected, 2) and other.has_numbers:
            cause = "it is hidden" if other.tab.is_hidden else "it lacks some of the columns"
            warn(f"{source}: the sheet {other.tab.title!r} is not read, since {cause}.")
    return [_table(one, f"{source}, sheet {one.tab.title!r}" if has_several else source) for one in chosen]


def _named(tabs: list[Tab], title: str, source: str) -> Tab:
    for tab in tabs:
        if folded(tab.title) == folded(title):
            return tab
    raise ValueError(f"{source} has no sheet {title!r}. {suggestion(title, (tab.title for tab in tabs))}")


def _likeliest(candidates: list[_Candidate], source: str) -> _Candidate:
    """The sheet with the most of the expected columns; of those, the one with numbers."""
    ranks = [(candidate.header.expected, candidate.has_numbers) for candidate in candidates]
    best = [candidate for candidate, rank in zip(candidates, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1:
        titles = [candidate.tab.title for candidate in best]
        raise ValueError(
            f"{source} has several sheets that could be the table: {', '.join(map(repr, titles))}. "
            f"""Name one, as in "{source}#{titles[0]}"."""
        )
    return best[0]


def _table(candidate: _Candidate, source: str) -> Table:
    tab, header = candidate
    rows = [row for row in tab.rows if is_data(row, header)]
    width = 1 + max(column for row in (header.row, *rows) for column, cell in enumerate(row.cells) if cell)
    table = _WorkbookTable(source, header.columns[:width], [], "")
    fill(table, rows, lambda row: Row(row.line, row.cells[:width]))
    _drop_captions(table)
    drop_units_and_totals(table)
    return table


def _drop_captions(table: Table) -> None:
    """Rows such as "Day 2" or "Weighed by Kim": only words, in a first column that otherwise holds numbers."""
    named = [column for column, name in enumerate(table.columns) if name]
    if len(named) < 2:
        return
    first = named[0]
    alone = [row for row in table.rows if not any(row.cells[first + 1 :])]
    captions = {row.line: row for row in alone if row.cells[first] and not is_number(row.cells[first])}
    others = [row for row in table.rows if row.line not in captions]
    if captions and Table(table.source, table.columns, others, "").is_numeric(first):
        table.rows = others
        warn(f"{table.where(captions[min(captions)])} holds only words, and is left out ({len(captions)} in all).")
