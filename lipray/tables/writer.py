"""Writes tables that a spreadsheet opens safely and that the reader gives back unchanged."""

import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from lipray.errors import warn
from lipray.tables.cells import as_text, escaped
from lipray.tables.layout import Layout
from lipray.tables.numbers import positional
from lipray.tables.workbooks import file_and_sheet, holds_a_workbook, names_a_workbook, replace_file

_OTHER_WORKBOOKS = (".xls", ".xlsm", ".xlsb", ".ods")


def format_table(columns: Sequence[str], rows: Iterable[Iterable[Any]], *, decimal_comma: bool = False) -> str:
    """A table as CSV. None is a blank cell. With `decimal_comma`, semicolons separate the cells."""
    separator = ";" if decimal_comma else ","
    return "".join(separator.join(_cell(value, decimal_comma) for value in row) + "\n" for row in (columns, *rows))


def write_table(
    path: str | Path,
    columns: Sequence[str],
    rows: Iterable[Iterable[Any]],
    *,
    decimal_comma: bool = False,
    layout: Layout | None = None,
) -> str:
    """Write CSV; or, under a name that ends in .xlsx, add a sheet to that workbook. It gives the place in words."""
    file, title = file_and_sheet(path)
    if names_a_workbook(file):
        from lipray.tables.workbook_writer import write_workbook

        layout = layout or Layout()
        title = write_workbook(file, columns, rows, replace(layout, title=title or layout.title))
        return f"{file}, sheet {title!r}"
    if holds_a_workbook(file):
        raise ValueError(f"{file} is a workbook that lipray cannot add to. Name a file that ends in .xlsx or .csv.")
    if Path(path).suffix.lower() in _OTHER_WORKBOOKS:
        warn(f"{path} is written as CSV. For a workbook, use a name that ends in .xlsx.")
    text = format_table(columns, rows, decimal_comma=decimal_comma)
    # Excel reads a file without a byte-order mark in the local code page.
    replace_file(Path(path), text.encode("utf-8" if text.isascii() else "utf-8-sig", "backslashreplace"))
    return str(path)


def _cell(value: Any, decimal_comma: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, numbers.Integral):
        return str(value)
    if isinstance(value, numbers.Real):
        # Excel keeps only three digits of a number that it reads with an exponent.
        number = float(value)
        text = positional(number) if 1e-15 < abs(number) < 1e16 else repr(number)
        return text.replace(".", ",") if decimal_comma else text
    text = escaped(as_text(value))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;|"\t\r\n]|^\s|\s$', text) else text
