"""Reads the table in a file, be that text or a workbook."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from lipray.errors import warn
from lipray.tables.program_tables import program_tables
from lipray.tables.table import Table
from lipray.tables.text import read_bytes, source_name, text_of
from lipray.tables.text_tables import text_table
from lipray.tables.workbooks import ZIP_START, file_and_sheet, holds_a_workbook, lock_file


def read_table(path: str | Path, columns: Iterable[str] = ()) -> Table:
    """Read a table as a person or a spreadsheet saved it. What is ambiguous raises a ValueError that names the cause.

    Args:
        path: text in any dialect, a workbook, or one of its sheets as `book.xlsx#Sheet`.
        columns: names that the header probably has. They help to tell it from a title, and its sheet from others.
    """
    return read_tables(path, columns)[0]


def read_tables(path: str | Path, columns: Iterable[str] = (), marks: Sequence[str] = ()) -> list[Table]:
    """Every sheet of a workbook that has all the columns `marks`; if none has, the one table of `read_table`."""
    columns = list(columns)
    file, title = file_and_sheet(path)
    data = read_bytes(file)
    source = source_name(file)
    if data.startswith(ZIP_START):
        from lipray.tables.workbook_tables import workbook_tables

        if lock_file(file):
            warn(f"{source} is open in a spreadsheet. Only what has been saved is read.")
        return workbook_tables(data, source, title, columns, marks)
    text, code_page = text_of(data, source)
    if title:
        raise ValueError(f"{source} holds text, whatever its name, so it has no sheet {title!r}. Leave that out.")
    table = text_table(text, source, columns)
    table.code_page = code_page
    return [table]


def read_program_tables(path: Path, columns: Sequence[str]) -> list[Table]:
    """The tables in a program's file that have one of the columns, or else the one of `read_table`."""
    if holds_a_workbook(path):
        return [read_table(path, columns)]
    text, code_page = text_of(read_bytes(path), str(path))
    return [replace(table, code_page=code_page) for table in program_tables(text, str(path), columns)]
