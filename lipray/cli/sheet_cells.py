"""What a sheet's cell means as a setting, or as a metric."""

import json
import math
from contextlib import suppress
from decimal import Decimal
from typing import Any

from lipray.cli.specs import read_choice
from lipray.errors import warn
from lipray.space.parameters import LARGEST_EXACT_INT, Choice, ChoiceValue, Float, Int
from lipray.tables import Row, Table
from lipray.tables.cells import as_cell
from lipray.tables.numbers import are_codes, is_missing, readings, without_percent_sign
from lipray.tables.text import folded

# What typing and autocorrection leave around a word.
PUNCTUATION = " .,;:!\"'‘’“”„«»"
_DASHES = str.maketrans(dict.fromkeys("‐‑‒–—−", "-"))
_SIX_DIGITS = 5e-6  # the most that rounding to six digits changes a number by, as a share of it
_FIFTEEN_DIGITS = 1e-14  # likewise, for the digits that a spreadsheet keeps


def choice_in(cell: str, choice: Choice) -> ChoiceValue:
    """The choice that a cell means, also with a full stop after it or a typographic dash in it; else its text."""
    for spelling in (cell, cell.translate(_DASHES).strip(PUNCTUATION)):
        if choice.holds(meant := read_choice(spelling, choice)):
            return meant
    return cell.strip()


def shows(cell: str, asked: float, parameter: Float | Int) -> bool:
    """Whether a cell is the asked value, perhaps as a spreadsheet rounded it: to six digits or more."""
    half_step = parameter.step / 2 if parameter.step else math.inf
    fraction = as_cell(cell).fraction
    for number in filter(math.isfinite, readings(cell).values() if fraction is None else [fraction]):
        last_digit = 10.0 ** int(Decimal(repr(number)).normalize().as_tuple().exponent)
        if abs(number - asked) <= min(0.5001 * last_digit, _SIX_DIGITS * abs(asked), half_step):
            return True
    return False


class MetricColumn:
    """A column that no constraint needs. A cell that is not plainly a number stays as it was written."""

    def __init__(self, table: Table, column: int) -> None:
        self._table = table
        self._column = column
        self._holds_codes = are_codes(table.texts(column))
        self._is_numeric = table.is_numeric(column)
        unsaved = [row for row in table.rows if as_cell(row.cells[column]).fault]
        if unsaved:
            warn(
                f"{table.where(unsaved[0], column)}: the formula has no saved result, and is left out "
                f"({len(unsaved)} in all). To keep them, save the workbook in a spreadsheet, and give it again."
            )

    def has(self, row: Row) -> bool:
        """A formula counts once it has a result that rests on something."""
        cell = as_cell(row.cells[self._column])
        return self._table.is_filled(row, self._column) and not cell.fault and not cell.empty_input

    def read(self, row: Row) -> Any:
        text = str(self._table.text(row, self._column))
        if folded(text) in ("true", "false"):
            return folded(text) == "true"
        if self._holds_codes or (is_missing(text) and not self._is_numeric):
            return text
        try:
            number = self._table.number(row, self._column)
        except ValueError:
            with suppress(ValueError, RecursionError):  # an export holds lists and dicts as JSON
                return json.loads(text) if text.startswith(("[", "{")) else text
            return text
        if number is None or math.isnan(number):
            return None
        is_whole = text.removeprefix("-").isdigit() and abs(number) < LARGEST_EXACT_INT
        return int(number) if is_whole else number


def is_same_number(one: Any, other: Any) -> bool:
    """Equal, or two floats that a spreadsheet cannot tell apart."""
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_FIFTEEN_DIGITS)
    return bool(one == other)


def is_same_cell(stored: Any, read: Any) -> bool:
    """Whether a stored metric may have come from the same cell. Its type can change as its column fills up."""
    if is_same_number(stored, read):
        return True
    text, other = (stored, read) if isinstance(stored, str) else (read, stored)
    if not isinstance(text, str):
        return False
    return is_missing(text) if other is None else other in readings(without_percent_sign(text)).values()
