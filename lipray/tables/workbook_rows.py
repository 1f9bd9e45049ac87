"""The sheets of a workbook as rows of text, as a person sees them."""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from decimal import Decimal
from typing import Any

from openpyxl.formula.tokenizer import Token, Tokenizer, TokenizerError
from openpyxl.utils.cell import get_column_letter, range_boundaries
from openpyxl.utils.escape import unescape

from lipray.tables.cells import Cell, as_cell
from lipray.tables.table import Row
from lipray.tables.text import clean
from lipray.tables.workbooks import asks_to_be_calculated, load_workbook, stored_cells
from lipray.tables.writer import unescaped

Place = tuple[int, int]  # row and column, from 1

_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*\]')  # the parts of a number format that do not change the number
_AREA = re.compile(r"\$?[A-Z]{1,3}\$?[0-9]+(:\$?[A-Z]{1,3}\$?[0-9]+)?")
_LONGEST_CHAIN = 5  # of formulas that are followed to an empty cell


@dataclass(frozen=True)
class Tab:
    """One sheet of a workbook. Its rows hold something, and are all as wide as the widest."""

    title: str
    is_hidden: bool
    rows: list[Row]
    hidden_rows: set[int]


def read_tabs(data: bytes, name: str) -> list[Tab]:
    book, _ = load_workbook(data, name)
    formulas = {sheet.title: _formulas_of(sheet) for sheet in book.worksheets}
    if any(formulas.values()):
        book, _ = load_workbook(data, name, data_only=True)
    trusted = not _has_only_placeholders(data, book, formulas)
    return [_tab(sheet, formulas[sheet.title], trusted) for sheet in book.worksheets]


def _formulas_of(sheet: Any) -> dict[Place, str]:
    cells = (cell for cell in stored_cells(sheet) if cell.data_type == "f")
    return {(cell.row, cell.column): cell.value if isinstance(cell.value, str) else "=" for cell in cells}


def _has_only_placeholders(data: bytes, book: Any, formulas: dict[str, dict[Place, str]]) -> bool:
    """A library such as XlsxWriter saves 0 for every formula, and asks the spreadsheet to work them out."""
    results = [book[title].cell(*place).value for title, of_sheet in formulas.items() for place in of_sheet]
    return not any(results) and asks_to_be_calculated(data)


def _tab(sheet: Any, formulas: dict[Place, str], trusted: bool) -> Tab:
    cells: dict[Place, str] = {}
    for cell in stored_cells(sheet):
        place = (cell.row, cell.column)
        lacks_result = cell.value is None and cell.data_type != "str"  # "str" is a formula that gave empty text
        if place in formulas and (lacks_result or not trusted):
            cells[place] = unsaved = Cell(formulas[place])
            unsaved.is_unsaved = True
        elif clean(text := _shown(cell.value, cell.number_format)):
            cells[place] = text
    for place in formulas.keys() & cells.keys():
        if empty := _empty_input(place, formulas, cells, _LONGEST_CHAIN):
            cells[place] = waiting = as_cell(cells[place])
            waiting.empty_input = empty
    _spread_merged(sheet, cells)
    width = max((column for _, column in cells), default=0)
    lines = sorted({line for line, _ in cells})
    rows = [Row(line, [cells.get((line, column + 1), "") for column in range(width)]) for line in lines]
    hidden = {line for line, looks in sheet.row_dimensions.items() if looks.hidden}
    return Tab(sheet.title, sheet.sheet_state != "visible", rows, hidden)


def _shown(value: Any, number_format: str) -> str:
    match value:
        case None:
            return ""
        case str():
            return unescaped(unescape(value))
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


def _spread_merged(sheet: Any, cells: dict[Place, str]) -> None:
    """A cell that is merged downward holds for each of its rows."""
    for area in sheet.merged_cells.ranges:
        if top := cells.get((area.min_row, area.min_col)):
            repeat = copy.copy(as_cell(top))
            repeat.is_merged = True
            cells |= {(line, area.min_col): repeat for line in range(area.min_row + 1, area.max_row + 1)}
