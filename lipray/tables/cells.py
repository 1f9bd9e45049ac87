"""A cell: the text that it shows, with what its file says beyond that."""

import json
import re
from typing import Any

# A spreadsheet would run such a cell as a formula; an apostrophe before it keeps it text.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")


class Cell(str):
    """Tables hold text, so that one set of rules reads every kind of file.

    Attributes:
        number: the number that it shows, which needs no guess at a decimal mark. For 61% it is 61.
        fraction: for a cell that is shown in per cent, the number behind it: 0.61.
        fault: why it cannot be read, such as that it is a formula whose result is not in the file.
        empty_input: for a formula that has nothing to work on yet, the address of an empty cell that it reads.
        is_merged: it only repeats the cell above, with which it is merged.
    """

    number: float | None = None
    fraction: float | None = None
    fault: str | None = None
    empty_input: str | None = None
    is_merged = False

    @property
    def stored(self) -> float | None:
        """The number that formulas see."""
        return self.number if self.fraction is None else self.fraction


def faulty(text: str, fault: str) -> Cell:
    cell = Cell(text)
    cell.fault = fault
    return cell


def as_cell(text: str) -> Cell:
    return text if isinstance(text, Cell) else Cell(text)


def as_text(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else str(value)


def escaped(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def unescaped(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
