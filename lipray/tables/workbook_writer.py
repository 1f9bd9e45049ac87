"""Writes a table as a sheet of a workbook that is easy to read, to print and to fill in."""

import math
import numbers
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
from openpyxl.utils.cell import get_column_letter
from openpyxl.worksheet.datavalidation import DataValidation

from lipray.errors import warn
from lipray.tables.cells import as_text, escaped
from lipray.tables.layout import Layout
from lipray.tables.workbook_file import WorkbookFile, set_number

# Excel's limits.
_LONGEST_TEXT = 32_767
_LONGEST_LIST = 255
_LARGEST_WHOLE = 10**15

_NOT_IN_XML = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_LINE = Side(style="thin", color="BFBFBF")
_BOX = Border(_LINE, _LINE, _LINE, _LINE)
_HEADER_FILL = PatternFill("solid", fgColor="FFDDE6F0")
_INPUT_FILL = PatternFill("solid", fgColor="FFFFF9DB")
# In characters.
_LEAST_WIDTH = 8
_LEAST_WIDTH_TO_FILL = 14
_MOST_WIDTH = 40
_SHOWN_DIGITS = 6  # `tell` takes a setting that is rounded to so many for the one that was asked
# In points.
_LINE_HEIGHT = 15
_ROW_MARGIN = 6  # room for handwriting on a printed sheet


def write_workbook(path: str | Path, columns: Sequence[str], rows: Iterable[Iterable[Any]], layout: Layout) -> str:
    """Add the table to the workbook at `path`, or to a new one, and give the title of its sheet."""
    file = WorkbookFile(path)
    sheet = file.new_sheet(layout.title)
    table = [list(columns), *map(list, rows)]
    for line, row in enumerate(table, 1):
        for column, value in enumerate(row, 1):
            if value is not None:
                _set(sheet.cell(line, column), value)
    for column, name in enumerate(columns, 1):
        _style_column(sheet, column, [row[column - 1] for row in table], name in layout.to_fill)
    _set_up_pages(sheet)
    if layout.to_fill and len(table) > 1:
        _make_a_form(sheet, table, layout)
    file.save(sheet)
    return str(sheet.title)


def _set(cell: Any, value: Any) -> None:
    if isinstance(value, bool):
        cell.value = value
    elif isinstance(value, numbers.Integral):
        if abs(int(value)) < _LARGEST_WHOLE:
            cell.value = int(value)
        else:
            _set_text(cell, str(value))
    elif isinstance(value, numbers.Real) and math.isfinite(value):
        set_number(cell, float(value))
    else:
        _set_text(cell, as_text(value))


def _set_text(cell: Any, text: str) -> None:
    if text.startswith("'"):
        text = escaped(text)  # the reader takes one apostrophe off
    text = _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
    if len(text) > _LONGEST_TEXT:
        warn(f"Cell {cell.coordinate} is cut to the {_LONGEST_TEXT:,} characters that it can hold. A CSV keeps all.")
    cell.value = text
    cell.data_type = "s"  # openpyxl takes "=..." for a formula, and "#N/A" for an error
    cell.quotePrefix = escaped(text) != text


def _style_column(sheet: Any, column: int, values: list[Any], is_to_fill: bool) -> None:
    header = sheet.cell(1, column)
    header.font = Font(name=header.font.name, size=header.font.size, bold=True)
    header.fill = _HEADER_FILL
    header.border = _BOX
    header.alignment = Alignment(horizontal="center", vertical="center", wrap_text=True)
    longest = max(len(f"{value:.9g}" if isinstance(value, float) else as_text(value)) for value in values)
    width = min(max(longest + 3, _LEAST_WIDTH_TO_FILL if is_to_fill else _LEAST_WIDTH), _MOST_WIDTH)
    sheet.column_dimensions[header.column_letter].width = width


def _make_a_form(sheet: Any, table: list[list[Any]], layout: Layout) -> None:
    columns = table[0]
    last_line = len(table)
    lines = range(2, last_line + 1)
    for line, row in zip(lines, table[1:], strict=True):
        lines_of_text = max(math.ceil(len(str(value)) / _MOST_WIDTH) for value in row)
        sheet.row_dimensions[line].height = _LINE_HEIGHT * lines_of_text + _ROW_MARGIN
    for column, name in enumerate(columns, 1):
        choices = layout.choices.get(name, [])
        for cell in (sheet.cell(line, column) for line in lines):
            cell.border = _BOX
            is_long = len(str(cell.value)) > _MOST_WIDTH or name == layout.notes
            cell.alignment = Alignment(horizontal="left" if is_long else "center", vertical="center", wrap_text=is_long)
            if name in layout.to_fill:
                cell.fill = _INPUT_FILL
            if isinstance(value := table[cell.row - 1][column - 1], float) and math.isfinite(value):
                cell.number_format = _bench_format(value)
            if choices and all(isinstance(choice, str) for choice in choices):
                cell.number_format = "@"  # a choice such as 1-2 must not become a date when it is typed
        if aid := _aid(layout.to_fill.get(name), choices):
            letter = get_column_letter(column)
            aid.add(f"{letter}2:{letter}{last_line}")
            sheet.add_data_validation(aid)
    if layout.notes:
        sheet.column_dimensions[get_column_letter(columns.index(layout.notes) + 1)].width = _MOST_WIDTH
    first_to_fill = next(column for column, name in enumerate(columns, 1) if name in layout.to_fill)
    cursor = sheet.sheet_view.selection[-1]
    cursor.activeCell = cursor.sqref = f"{get_column_letter(first_to_fill)}2"


def _bench_format(number: float) -> str:
    """A format that shows six digits. The cell keeps them all."""
    if float(f"{number:.{_SHOWN_DIGITS}g}") == number:
        return "General"
    decimals = _SHOWN_DIGITS - 1 - math.floor(math.log10(abs(number)))
    if decimals > 2 * _SHOWN_DIGITS:
        return f"0.{'0' * (_SHOWN_DIGITS - 1)}E+00"
    return f"0.{'0' * decimals}" if decimals > 0 else "0"


def _aid(hint: str | None, choices: Sequence[Any]) -> Any:
    """A hint that appears beside the cell, or a list to pick from. Neither forbids other input."""
    if hint:
        return DataValidation(prompt=hint, showInputMessage=True, allow_blank=True)
    texts = [str(choice) for choice in choices]
    is_plain = all(text.isprintable() and escaped(text) == text and not set(text) & set(',;"') for text in texts)
    if texts and is_plain and len(listed := ",".join(texts)) <= _LONGEST_LIST:
        return DataValidation(type="list", formula1=f'"{listed}"', allow_blank=True)
    return None


def _set_up_pages(sheet: Any) -> None:
    sheet.freeze_panes = "B2"
    sheet.print_title_rows = "1:1"
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.oddHeader.left.text = "&F: &A"  # the file and the sheet
