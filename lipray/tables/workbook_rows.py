"""The sheets of a workbook as rows of text, as a person sees them.

python-calamine reads the values. It shows neither formulas nor formats, without which 61% would be 0.61, so openpyxl
streams those.
"""

import copy
import io
import re
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from zipfile import BadZipFile

from openpyxl.formula.tokenizer import Token, Tokenizer, TokenizerError
from openpyxl.utils.cell import get_column_letter, range_boundaries
from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, CellError, SheetVisibleEnum

from lipray.tables.cells import Cell, as_cell, faulty, unescaped
from lipray.tables.table import Row
from lipray.tables.text import clean
from lipray.tables.workbooks import asks_to_be_calculated, load_workbook, why_unreadable

Place = tuple[int, int]  # row and column, from 1

_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')  # the parts of a number format that do not change the number
_AREA = re.compile(r"\$?[A-Z]{1,3}\$?[0-9]+(:\$?[A-Z]{1,3}\$?[0-9]+)?")
_MOST_CELLS = 20_000_000  # from A1 to the last filled cell; python-calamine builds them all
_UNSAVED = "has no saved result. Open the workbook in a spreadsheet, let it calculate, and save it."
_LONGEST_CHAIN = 5  # of formulas that are followed to an empty cell


@dataclass(frozen=True)
class Tab:
    """One sheet of a workbook. Its rows hold something, and are all as wide as the widest."""

    title: str
    is_hidden: bool
    rows: list[Row]


class _Looks(NamedTuple):
    formulas: dict[Place, str]
    formats: dict[Place, str]


def read_tabs(data: bytes, name: str) -> list[Tab]:
    book, _ = load_workbook(data, name, read_only=True)
    try:
        with warnings.catch_warnings(action="ignore"):  # of what openpyxl could not save again
            looks = {sheet.title: _looks_of(sheet) for sheet in book.worksheets}
        values = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {title: values.get_sheet_by_name(title, load_merged_cells=True) for title in looks}
    except MemoryError as error:
        raise ValueError(f"{name}: {error}. Delete stray cells far from the table, or save it as CSV.") from None
    except (CalamineError, SyntaxError, ValueError, LookupError, BadZipFile, zlib.error) as error:
        raise ValueError(why_unreadable(data, name, error)) from None
    saved = {title: _values_of(sheet) for title, sheet in sheets.items()}
    # A library such as XlsxWriter saves 0 for every formula, and asks the spreadsheet to work them out.
    results = (saved[title].get(place) for title in looks for place in looks[title].formulas)
    trusted = any(results) or not asks_to_be_calculated(data)
    hidden = {sheet.name for sheet in values.sheets_metadata if sheet.visible != SheetVisibleEnum.Visible}
    return [Tab(title, title in hidden, _rows(sheets[title], saved[title], looks[title], trusted)) for title in looks]


def _looks_of(sheet: Any) -> _Looks:
    looks = _Looks({}, {})
    height = width = 0
    sheet.reset_dimensions()  # the stated ones may be wrong
    for cell in (cell for row in sheet.iter_rows() for cell in row if cell.value is not None):
        place = (cell.row, cell.column)
        height, width = cell.row, max(width, cell.column)
        if cell.data_type == "f":
            looks.formulas[place] = cell.value if isinstance(cell.value, str) else "="
        if cell.number_format != "General":
            looks.formats[place] = cell.number_format
    if height * width > _MOST_CELLS:
        corner = f"{get_column_letter(width)}{height}"
        raise MemoryError(f"the sheet {sheet.title!r} reaches to {corner}, past the limit of {_MOST_CELLS:,} cells")
    return looks


def _values_of(sheet: CalamineSheet) -> dict[Place, Any]:
    rows = sheet.to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)
    places = (((line, column), value) for line, row in enumerate(rows, 1) for column, value in enumerate(row, 1))
    return {place: value for place, value in places if value is not None}


def _rows(sheet: CalamineSheet, saved: dict[Place, Any], looks: _Looks, trusted: bool) -> list[Row]:
    formulas = looks.formulas
    shown = ((place, _shown(value, looks.formats.get(place, ""))) for place, value in saved.items())
    cells: dict[Place, str] = {place: text for place, text in shown if clean(text)}
    for place, formula in formulas.items():
        if place not in saved or not trusted:
            cells[place] = faulty(formula, f"the formula {formula} {_UNSAVED}")
    for place in formulas.keys() & cells.keys():
        if empty := _empty_input(place, formulas, cells, _LONGEST_CHAIN):
            cells[place] = waiting = as_cell(cells[place])
            waiting.empty_input = empty
    _spread_merged(sheet, cells)
    width = max((column for _, column in cells), default=0)
    lines = sorted({line for line, _ in cells})
    return [Row(line, [cells.get((line, column + 1), "") for column in range(width)]) for line in lines]


def _shown(value: Any, number_format: str) -> str:
    match value:
        case CellError():
            return value.value
        case str():
            return unescaped(value)
        case bool():
            return str(value)
        case int() | float():
            return _number_cell(value, number_format)
        case datetime():
            return value.date().isoformat() if value.time() == time() else value.isoformat(" ")
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)


def _number_cell(value: float, number_format: str) -> Cell:
    """With all of its digits, however few the format shows."""
    is_per_cent = "%" in number_format and "%" in _LITERALS.sub("", number_format)
    number = float(Decimal(repr(value)) * 100) if is_per_cent else float(value)
    text = repr(number).removesuffix(".0")
    if re.fullmatch("00+", number_format) and text.isdigit():  # a code, such as the lot 00417
        text = text.zfill(len(number_format))
    cell = Cell(f"{text}%" if is_per_cent else text)
    cell.number = number
    cell.fraction = float(value) if is_per_cent else None
    return cell


def _empty_input(place: Place, formulas: dict[Place, str], cells: dict[Place, str], depth: int) -> str | None:
    """An empty cell of its own row for which a formula waits: one filled down ahead of the work gives 0, or an error.

    A formula that has some of its inputs and gives another number, such as a mean, does not wait.
    """
    if place not in cells:
        return f"{get_column_letter(place[1])}{place[0]}"
    if place not in formulas or not depth or "IF" in formulas[place].upper():  # IF and its kin see to that themselves
        return None
    empty = [_empty_input(read, formulas, cells, depth - 1) for read in _inputs_in_row(formulas[place], place[0])]
    gives_nothing = as_cell(cells[place]).number == 0 or cells[place].startswith("#")
    return next(filter(None, empty), None) if gives_nothing or all(empty) else None


def _inputs_in_row(formula: str, line: int) -> Iterator[Place]:
    try:
        tokens = Tokenizer(formula).items
    except (TokenizerError, IndexError):
        return
    for token in tokens:
        if token.subtype == Token.RANGE and _AREA.fullmatch(token.value):
            left, top, right, bottom = range_boundaries(token.value)
            if top == bottom == line:
                yield from ((line, column) for column in range(left, right + 1))


def _spread_merged(sheet: CalamineSheet, cells: dict[Place, str]) -> None:
    """A cell that is merged downward holds for each of its rows."""
    for (top, left), (bottom, _) in sheet.merged_cell_ranges:  # from 0
        if first := cells.get((top + 1, left + 1)):
            repeat = copy.copy(as_cell(first))
            repeat.is_merged = True
            cells |= {(line + 1, left + 1): repeat for line in range(top + 1, bottom + 1)}
