"""A table that has been read: its columns by name, and its cells as text or numbers."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from lipray.errors import suggestion, warn
from lipray.tables.cells import Cell, as_cell
from lipray.tables.numbers import is_missing, is_number, readings, without_percent_sign
from lipray.tables.text import clean, folded


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", folded(name)) or name


def bare_name(name: str) -> str:
    """A column's name at its loosest: no letter case, punctuation or unit in brackets."""
    return _letters(re.sub(r"(?<=\w)\s*(\(.*\)|\[\D.*\])\s*$", "", name))


_DATE_OR_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9:.]+)?|[0-9]+:[0-9]{2}:[0-9]{2}(\.[0-9]+)?")
_SPELLINGS: list[Callable[[str], str]] = [str, clean, folded, _letters]


class Row(NamedTuple):
    """The cells of one row, one for each column, and its line in the file."""

    line: int
    cells: list[str]


@dataclass
class Table:
    """Rows under a header. Columns are addressed by position; `find` and `column` give it for a name."""

    source: str
    columns: list[str]
    rows: list[Row]
    separator: str
    _marks: dict[int, set[str]] = field(default_factory=dict, repr=False, compare=False)
    _in_per_cent: dict[int, bool] = field(default_factory=dict, repr=False, compare=False)

    def find(self, names: Iterable[str]) -> dict[str, int]:
        """The columns of those names that the header has. The closest spelling wins, and no column serves twice."""
        names = list(names)
        found: dict[str, int] = {}
        for of_name, of_column in [*zip(_SPELLINGS, _SPELLINGS, strict=True), (_letters, bare_name)]:
            free: dict[str, list[int]] = {}
            for column in sorted(set(range(len(self.columns))) - set(found.values())):
                free.setdefault(of_column(self.columns[column]), []).append(column)
            for name in (name for name in names if name not in found):
                match free.pop(of_name(name), []):
                    case [column]:
                        found[name] = column
                    case [first, second, *_]:
                        raise ValueError(
                            f"{self.source}: columns {first + 1} ({self.columns[first]!r}) and {second + 1} "
                            f"({self.columns[second]!r}) could both be {name!r}. Rename or delete one."
                        )
        return found

    def column(self, name: str) -> int:
        """The column of this name, or an error that names the nearest one."""
        if (column := self.find([name]).get(name)) is None:
            raise self.lacks(name)
        return column

    def lacks(self, name: str) -> ValueError:
        hint = suggestion(name, filter(None, self.columns))
        return ValueError(f"{self.source} has no column {name!r}. {hint}")

    def where(self, row: Row, column: int | None = None) -> str:
        """The start of a message about a row or a cell."""
        return f"{self.source}, line {row.line}" + ("" if column is None else f", column {self.columns[column]!r}")

    def text(self, row: Row, column: int) -> str:
        cell = row.cells[column]
        if isinstance(cell, Cell) and cell.is_unsaved:
            raise ValueError(
                f"{self.where(row, column)}: the formula {cell} has no saved result. "
                "Open the workbook in a spreadsheet, let it calculate, and save it."
            )
        return clean(cell)

    def is_filled(self, row: Row, column: int) -> bool:
        return bool(clean(row.cells[column]))

    def texts(self, column: int) -> list[str]:
        """A column's filled cells."""
        return [text for row in self.rows if (text := clean(row.cells[column]))]

    def is_numeric(self, column: int) -> bool:
        """Whether most of a column's filled cells are numbers."""
        texts = self.texts(column)
        words = [text for text in texts if not is_number(text)]
        return len(texts) - len(words) > sum(not is_missing(word) for word in words)

    def readings(self, row: Row, column: int) -> dict[str, float]:
        """What a cell means under each decimal mark that fits it. In a column that is all per cent, `61%` is 61."""
        text = row.cells[column]
        if found := readings(text):
            return found
        found = readings(without_percent_sign(clean(text)))
        return found if found and self._is_in_per_cent(column) else {}

    def number(self, row: Row, column: int, is_plausible: Callable[[float], bool] | None = None) -> float | None:
        """A cell's number: None if it is blank, NaN for a stand-in such as n/a, and an error for other text.

        `is_plausible` decides between the two meanings of a cell such as 1.791, where the table does not, and
        between 25 and 0.25 for a workbook's 25%.
        """
        fraction = as_cell(row.cells[column]).fraction if is_plausible else None
        if is_plausible and fraction is not None and is_plausible(fraction) and not is_plausible(100 * fraction):
            return fraction
        meanings = self.readings(row, column)
        if len(set(meanings.values())) == 1:
            number = next(iter(meanings.values()))
            return number if math.isfinite(number) else math.nan
        text = self.text(row, column)
        if not meanings:
            if not text:
                return None
            if is_missing(text):
                return math.nan
            raise self._is_no_number(row, column)
        if mark := self._decimal_mark(column, "," if "," in text else "."):
            return meanings[mark]
        if is_plausible and len(plausible := list(filter(is_plausible, meanings.values()))) == 1:
            return plausible[0]
        low, high = sorted(meanings.values(), key=abs)
        raise ValueError(
            f"{self.where(row, column)}: {text!r} may mean {low:g} or {high:g}, and the other cells do not say "
            f"which. Write {without_percent_sign(text)}0 for the first, or {high:g} for the second."
        )

    def _is_no_number(self, row: Row, column: int) -> ValueError:
        text = self.text(row, column)
        if is_number(text):
            return ValueError(
                f"{self.where(row, column)}: {text!r} is in per cent, and other numbers of the column are not. "
                "Give all of them the sign, or none."
            )
        if _DATE_OR_TIME.fullmatch(text):
            return ValueError(
                f"{self.where(row, column)}: {text!r} is not a number but a date or a time. A spreadsheet may turn "
                "12.5 into one. Give the cell a number's format, and type it again."
            )
        return ValueError(
            f"{self.where(row, column)}: {text!r} is not a number. "
            "Write a plain one such as -1234.5, with no unit or remark."
        )

    def _is_in_per_cent(self, column: int) -> bool:
        """For a column with a cell in per cent: whether all of its numbers are."""
        if column not in self._in_per_cent:
            self._in_per_cent[column] = not any(map(readings, self.texts(column)))
            if self._in_per_cent[column] and "%" not in self.columns[column]:
                warn(f"{self.source}: {self.columns[column]!r} is in per cent, so 50% is read as 50, not as 0.5.")
        return self._in_per_cent[column]

    def _decimal_mark(self, column: int, written: str) -> str | None:
        """The decimal mark that holds for a cell such as 1,234: by its column, else the table, else the separator."""
        marks = self._marks_in(column)
        if not marks:
            marks = set().union(*map(self._marks_in, range(len(self.columns))))
            # A spreadsheet leaves points as it found them, so commas in other columns say nothing of this one.
            if written == "." and "," in marks and not self._groups_with_points:
                return None
        if marks:
            return next(iter(marks)) if len(marks) == 1 else None
        return written if written == ("," if self.separator == ";" else ".") else None

    @cached_property
    def _groups_with_points(self) -> bool:
        """Whether a cell such as 1.250,5 shows that points stand between the thousands."""
        cells = (cell for row in self.rows for cell in row.cells if "." in cell)
        return any(readings(cell).keys() == {","} for cell in cells)

    def _marks_in(self, column: int) -> set[str]:
        if column not in self._marks:
            meanings = (readings(without_percent_sign(text)) for text in self.texts(column))
            self._marks[column] = {mark for meaning in meanings if len(meaning) == 1 for mark in meaning}
        return self._marks[column]
