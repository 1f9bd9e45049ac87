"""Finds the table in a text: its separator, its header and its rows."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain

from lipray.tables.cells import unescaped
from lipray.tables.names import count_known
from lipray.tables.structure import Header, drop_units_and_totals, fill, header_among, is_data
from lipray.tables.table import Row, Table
from lipray.tables.text import clean

SEPARATORS = ",;\t|"
_SPACE_BEFORE_UNIT = re.compile(r"(?<=[^\W\d]) (?=\([^ ()]+\)|\[[^ ]+\])")
_END = "\ufdd0"  # a noncharacter: it is swallowed only by a quote that is never closed


def text_table(text: str, source: str, columns: Sequence[str]) -> Table:
    if not clean(text):
        raise ValueError(f"{source} is empty. It needs a row of column names, and rows below it.")
    header = _find_header(text, columns)
    if header is None or not header.names:
        raise ValueError(f"{source} has no header. Put a row of column names above the numbers.")
    rows = [row for row in rows_of(text, header.separator) if is_data(row, header)]
    if header.separator == " ":
        lines = text.split("\n")
        rows = [row for row in rows if not _is_spaced_remark(lines[row.line - 1], row, header)]
    if _lies_in_one_column(header):
        raise ValueError(
            f"{source}, line {header.row.line}: the spreadsheet that saved this had whole rows in its first column. "
            "Split that column at the commas (Text to Columns), or open the file with a comma as the separator."
        )
    table = Table(source, header.columns, [], header.separator)
    fill(table, rows, partial(_fitted, table))
    drop_units_and_totals(table)
    return table


def _is_spaced_remark(line: str, row: Row, header: Header) -> bool:
    is_header = count_known(row.cells, header.columns) == len(row.cells) > 1
    return line.lstrip().startswith("#") and not is_header


def separator_of(text: str, columns: Sequence[str]) -> str:
    header = _find_header(text, columns)
    return header.separator if header else ","


def rows_of(text: str, separator: str) -> Iterator[Row]:
    """The rows that hold anything."""
    lines: Iterable[str] = io.StringIO(text if text.endswith("\n") else text + "\n")
    if separator == " ":
        lines = (" ".join(line.lstrip().lstrip("#").split()) + "\n" for line in lines)
        lines = (_SPACE_BEFORE_UNIT.sub("", line) for line in lines)
    # Under a wrong separator, a long row is one cell.
    csv.field_size_limit(max(csv.field_size_limit(), len(text) + 2))
    reader = csv.reader(chain(lines, [_END]), delimiter=separator, skipinitialspace=True)
    has_apostrophes = "'" in text
    line = 1
    for cells in reader:
        if cells != [_END] and any(map(clean, cells)):
            yield Row(line, [unescaped(cell) for cell in cells] if has_apostrophes else cells)
        line = reader.line_num + 1


def is_unclosed(row: Row) -> bool:
    return row.cells[-1].endswith(_END)


def _find_header(text: str, expected: Sequence[str]) -> Header | None:
    headers = [header for separator in SEPARATORS if (header := _header_under(separator, text, expected))]
    best = max(headers, key=lambda header: (header.expected, header.names, header.fits), default=None)
    # Titles and names hold spaces too, so spaces separate columns only where nothing else does.
    if best and (len(best.row.cells) == 1 or not best.fits):
        spaced = _header_under(" ", text, expected)
        if spaced and spaced.fits and spaced.names > 1 and spaced.expected >= best.expected:
            return spaced
    return best


def _header_under(separator: str, text: str, expected: Sequence[str]) -> Header | None:
    return header_among(rows_of(text, separator), separator, expected)


def _lies_in_one_column(header: Header) -> bool:
    """What a spreadsheet that expects semicolons makes of a file with commas."""
    names = [cell for cell in header.row.cells if clean(cell)]
    if header.separator == "," and len(names) > 1:
        return names[-1].endswith(";")
    return len(names) == 1 and re.fullmatch(r"[^,]+(,[^\s,][^,]*)+", names[0]) is not None


def _fitted(table: Table, row: Row) -> Row:
    width = len(table.columns)
    if is_unclosed(row):
        raise ValueError(f'{table.where(row)}: a quote (") is opened and never closed.')
    if len(row.cells) == width:
        return row
    if len(row.cells) < width and table.separator == " ":
        raise ValueError(
            f"{table.where(row)} has {len(row.cells)} cells, but the header has {width}, and spaces do not show which "
            "is missing. Write nan for a blank cell, and start a remark with #."
        )
    if any(map(clean, row.cells[width:])):
        raise ValueError(
            f"{table.where(row)} has {len(row.cells)} cells, but the header has {width}. Name every column, and put "
            f"quotes around a cell that holds a {table.separator!r} (a decimal comma, for example)."
        )
    return Row(row.line, (row.cells + [""] * width)[:width])
