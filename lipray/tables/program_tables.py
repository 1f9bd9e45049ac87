"""The tables in what a program wrote, among its remarks. A row that cannot be told cell by cell is never guessed at."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lipray.tables.cells import as_cell, faulty
from lipray.tables.names import count_known, spelling
from lipray.tables.numbers import is_missing, is_number
from lipray.tables.structure import drop_units_and_totals
from lipray.tables.table import Row, Table
from lipray.tables.text_tables import SEPARATORS, is_unclosed, rows_of, separator_of, text_table
from lipray.words import counted

_LIKE_A_NUMBER = re.compile(r"\s*[-+−(]?(\.?[0-9]|\*)")
_ONLY_NUMBERS = re.compile(r"[-+]?\.?[0-9][-+0-9.eE,;|\s]*")
_RULE = re.compile(r"[-=_+|:# ]*[-=_]{3}[-=_+|: ]*")
# Where fixed-width fields touch: before a minus sign, and around an overflow.
_SEAM = re.compile(r"(?<=[0-9])(?=-[0-9]*\.[0-9])|(?<=[0-9])(?=\*)|(?<=\*)(?=[-0-9])")
_PADDED = re.compile(r"\.[0-9]+0([eEdD]|\Z)")
_LINES_UNDER_HEADER = 2  # of units, say


def program_tables(text: str, source: str, columns: Sequence[str]) -> list[Table]:
    """Those that have one of the columns. Tables with the same names, in any order, are one."""
    likeliest = separator_of(text, columns)
    for separator in dict.fromkeys([likeliest, *(each for each in f"{SEPARATORS} " if each in text)]):
        tables = _Walk(text, source, separator, columns).tables()
        if tables := [table for table in tables if count_known(table.columns, columns)]:
            return tables
    return [text_table(text, source, columns)]


def _is_word(cell: str) -> bool:
    return not _LIKE_A_NUMBER.match(cell) and bool(cell.strip()) and not is_missing(cell)


@dataclass
class _Part:
    """A header, and the rows under it. `numeric` are the columns in which the first row has no word."""

    header: Row
    rows: list[Row]
    numeric: list[int]
    ambiguity: str | None = None


class _Walk:
    """Goes through the lines once. One without numbers waits until the next with numbers shows what it was."""

    def __init__(self, text: str, source: str, separator: str, columns: Sequence[str]) -> None:
        self._source = source
        self._separator = separator
        self._is_spaced = separator == " "
        self._columns = columns
        self._lines = text.split("\n")
        self._parts: list[_Part] = []
        self._waiting: list[Row] = []
        self._has_ended = False  # a remark came after the last row
        for row in rows_of(text, separator):
            self._take(row)
        self._settle()

    def _line(self, row: Row) -> str:
        return self._lines[row.line - 1].strip()

    def _is_comment(self, row: Row) -> bool:
        """Unlike a label such as #3."""
        line = self._line(row)
        return line.startswith("#") and not re.match(r"#[0-9]|#N/A", line)

    def _take(self, row: Row) -> None:
        part = self._parts[-1] if self._parts and not self._waiting else None
        if part and len(row.cells) == len(part.header.cells) and _ONLY_NUMBERS.fullmatch(self._line(row)):
            self._keep(part, row)  # most rows by far
            return
        if _RULE.fullmatch(self._line(row)):
            return
        if is_unclosed(row):
            raise ValueError(f'{self._source}, line {row.line}: a quote (") is opened and never closed.')
        if self._is_comment(row) or self._has_only_names(row):
            self._waiting.append(row)
            return
        if self._waiting and (header := self._header_above(row)):
            self._start(header, row)
        self._settle()
        if self._parts:
            self._add(row)

    def _has_only_names(self, row: Row) -> bool:
        if any(map(is_number, row.cells)):
            return False
        # A name may start like a number, as 2theta does.
        return all(_is_word(cell) for cell in row.cells if cell.strip()) or count_known(row.cells, self._columns) > 0

    def _settle(self) -> None:
        for row in self._waiting:
            if self._parts and not self._is_comment(row):
                self._add(row)
        self._waiting = []

    def _cells(self, row: Row, width: int) -> list[str]:
        if self._is_spaced and len(row.cells) < width:
            parted = [part for cell in row.cells for part in _SEAM.split(cell)]
            return parted if len(parted) == width else row.cells
        return row.cells

    def _fits(self, header: Row, row: Row) -> bool:
        width = len(header.cells)
        if self._is_spaced:
            is_prose = any(line.cells[0].endswith(":") or {":", "="} & set(line.cells) for line in (header, row))
            return len(self._cells(row, width)) == width and not is_prose
        is_wanted = width > len(row.cells) > 1 and count_known(header.cells, self._columns)
        return bool(is_wanted) or (len(row.cells) >= width and not "".join(row.cells[width:]).strip())

    def _header_above(self, row: Row) -> Row | None:
        plain = [line for line in self._waiting if not self._is_comment(line)][-1 - _LINES_UNDER_HEADER :]
        near = sorted(plain + [line for line in self._waiting if self._is_comment(line)])
        headers = [line for line in near if self._fits(line, row) and not all(map(is_number, line.cells))]
        known = [*self._columns, *(self._parts[-1].header.cells if self._parts else [])]

        def rank(line: Row) -> tuple[int, bool, int]:
            return count_known(line.cells, known), not self._is_comment(line), line.line

        return max(headers, key=rank, default=None)

    def _start(self, header: Row, first: Row) -> None:
        """A new part, unless the header is only a remark between two rows."""
        if self._parts and not self._is_another_table(header, part := self._parts[-1]):
            is_remark = self._is_comment(header) and not self._is_comment(part.header)
            if not is_remark:
                part.ambiguity = (
                    f"line {header.line}, {self._line(header)!r}, may be a remark or the header of another table. "
                    "Let the program leave it out, or write each table to a file of its own."
                )
            return
        below = [row for row in self._waiting if row.line > header.line and len(row.cells) == len(header.cells)]
        self._waiting = [row for row in self._waiting if row.line < header.line]
        self._settle()
        cells = self._cells(first, len(header.cells))
        numeric = [column for column, cell in enumerate(cells) if cell.strip() and not _is_word(cell)]
        self._parts.append(_Part(header, [row for row in below if not self._is_comment(row)], numeric))
        self._has_ended = False

    def _is_another_table(self, header: Row, part: _Part) -> bool:
        old = part.header.cells
        shared = count_known(header.cells, old)
        is_wanted = count_known([*header.cells, *old], self._columns) > count_known(old, self._columns)
        if len(header.cells) != len(old) or shared >= min(2, len(old)) or is_wanted:
            return True
        signs = [
            not self._lines[header.line - 2].strip() and 0 in part.numeric,
            spelling(header.cells[0]) == spelling(old[0]),
        ]
        # Any sentence has spaces, and few have as many commas as a table.
        return all(signs) if self._is_spaced else any(signs)

    def _is_remark(self, cells: list[str], part: _Part) -> bool:
        words = [column for column, cell in enumerate(cells) if _is_word(cell)]
        if not words:
            return False
        is_labelled = 0 in words and 0 in part.numeric
        if self._has_ended and (is_labelled or 2 * len(words) >= len(cells)) and set(words) & set(part.numeric):
            return True
        if len(cells) != len(part.header.cells):
            return is_labelled or (self._is_spaced and len(words) > max(len(cells) / 2, 1))
        return is_labelled and (cells[0].endswith(":") or len(set(words) & set(part.numeric)) > 1)

    def _add(self, row: Row) -> None:
        part = self._parts[-1]
        width = len(part.header.cells)
        cells = self._cells(row, width)
        if not self._is_spaced and not "".join(cells[width:]).strip():
            cells = cells[:width]
        if self._is_remark(cells, part):
            self._has_ended = True
        else:
            self._keep(part, Row(row.line, cells))

    def _keep(self, part: _Part, row: Row) -> None:
        self._has_ended = False
        part.rows.append(self._unreadable(row, len(part.header.cells), part.ambiguity) if part.ambiguity else row)

    def _unreadable(self, row: Row, width: int, cause: str) -> Row:
        return Row(row.line, [faulty(self._line(row), cause)] * width)

    def tables(self) -> list[Table]:
        tables: dict[tuple[tuple[str, str], ...], Table] = {}
        for part in self._parts:
            table = self._table(part)
            first = tables.setdefault(tuple(sorted(map(spelling, table.columns))), table)
            if first is not table:
                first.rows += first.reordered(table.columns, table.rows)
        return list(tables.values())

    def _table(self, part: _Part) -> Table:
        width = len(part.header.cells)
        table = Table(self._source, [cell.strip() for cell in part.header.cells], [], self._separator)
        for row in part.rows:
            is_cut = len(row.cells) < width and (self._is_spaced or row is part.rows[-1])
            if is_cut or len(row.cells) > width:
                cause = (
                    f"the row has {counted(len(row.cells), 'cell')} and its header has {width}: {self._line(row)!r}."
                )
                row = self._unreadable(row, width, cause)
            table.rows.append(row if len(row.cells) == width else Row(row.line, (row.cells + [""] * width)[:width]))
        drop_units_and_totals(table)
        for position, row in enumerate(table.rows):
            if self._may_be_remark(row, part):
                cause = f"{self._line(row)!r} may be a row or a remark. Let the program start a remark with #."
                table.rows[position] = self._unreadable(row, width, cause)
        ends = [row.cells[-1] for row in table.rows[-6:]]
        if ends and (last := table.rows[-1]).line == len(self._lines) and _breaks_off(ends[-1], ends[:-1]):
            table.rows[-1] = self._unreadable(last, width, f"the file breaks off in the row {self._line(last)!r}.")
        return table

    def _may_be_remark(self, row: Row, part: _Part) -> bool:
        """Such as `Elapsed 42.5` under two columns of numbers."""
        telling = [0] if 0 in part.numeric else part.numeric if self._is_spaced else []
        return any(_is_word(row.cells[column]) for column in telling) and not as_cell(row.cells[0]).fault


def _breaks_off(cell: str, above: Iterable[str]) -> bool:
    """Whether the file's last cell is shorter than the fixed format of those above it."""
    cells = [each.strip() for each in above]
    decimals = {len(each.partition(".")[2]) for each in cells}
    if cells and all(cells) and not cell.strip():
        return True
    is_fixed = len(decimals) == 1 and any(map(_PADDED.search, cells))
    return is_fixed and is_number(cell) and len(cell.strip().partition(".")[2]) < min(decimals)
