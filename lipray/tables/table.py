"""A table that has been read: its columns by name, and its cells as text or numbers."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from lipray.errors import suggestion, warn
from lipray.tables.cells import Cell, as_cell
from lipray.tables.names import MATCHES, differ_in_prefix, letters, spelling, unit_of
from lipray.tables.numbers import is_inexact, is_missing, is_number, readings, without_percent_sign
from lipray.tables.text import clean

_DATE_OR_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}( [0-9:.]+)?|[0-9]+:[0-9]{2}:[0-9]{2}(\.[0-9]+)?")


class Row(NamedTuple):
    """The cells of one row, one for each column, and its line in the file."""

    line: int
    cells: list[str]


@dataclass
class Table:
    """Rows under a header. Columns are addressed by position; `find` and `column` give it for a name.

    Attributes:
        code_page: the file's encoding, where that is a guess.
        units: by column, from a row of units under the header.
    """

    source: str
    columns: list[str]
    rows: list[Row]
    separator: str
    code_page: str | None = None
    units: dict[int, str] = field(default_factory=dict)
    _marks: dict[int, set[str]] = field(default_factory=dict, repr=False, compare=False)
    _in_per_cent: dict[int, bool] = field(default_factory=dict, repr=False, compare=False)

    def heading(self, column: int) -> str:
        """A column's name with its unit."""
        name = self.columns[column]
        unit = self.units.get(column)
        return f"{name} ({unit})" if name and unit and not unit_of(name) else name

    def find(self, names: Iterable[str]) -> dict[str, int]:
        """The columns of those names that the header has. The closest spelling wins, and no column serves twice."""
        names = list(dict.fromkeys(names))
        free = {column: self.heading(column) for column, name in enumerate(self.columns) if name}
        found: dict[str, int] = {}
        for matches in MATCHES:
            taken: dict[int, str] = {}
            for name in (name for name in names if name not in found):
                alike = [column for column, heading in free.items() if matches(name, heading)]
                match [column for column in alike if not differ_in_prefix(name, free[column])]:
                    case [column] if column in taken:
                        raise ValueError(
                            f"{self.source}: the column {free[column]!r} could be {taken[column]!r} or {name!r}. "
                            "Give it its full name."
                        )
                    case [column]:
                        taken[column] = name
                    case [first, second, *_]:
                        raise ValueError(
                            f"{self.source}: columns {first + 1} ({free[first]!r}) and {second + 1} "
                            f"({free[second]!r}) could both be {name!r}. Rename or delete one."
                        )
            found |= {name: column for column, name in taken.items()}
            free = {column: heading for column, heading in free.items() if column not in taken}
        return found

    def near_miss(self, name: str, taken: Collection[int] = ()) -> str | None:
        """A sentence on a column that is not this name, and must not be passed over as some other one."""
        free = [self.heading(k) for k, heading in enumerate(self.columns) if heading and k not in taken]
        start = f"{self.source} has no column {name!r}"
        for heading in (heading for heading in free if letters(heading) == letters(name)):
            if spelling(heading)[0] == spelling(name)[0] and not self.code_page:
                return f"{start}, only {heading!r}, and lipray converts no units."
            return f"{start}, only {heading!r}, which may be something else.{self.encoding_advice}"
        if self.code_page and not name.isascii() and not all(map(str.isascii, free)):
            return f"{start}.{self.encoding_advice}"
        return None

    def refuse_near_misses(self, names: Iterable[str], taken: Collection[int]) -> None:
        for name in names:
            if sentence := self.near_miss(name, taken):
                raise ValueError(f"{sentence} If it is the same, give it that name; if not, add {name!r}.")

    @property
    def encoding_advice(self) -> str:
        return f" The file was read as {self.code_page}: if that is wrong, save it as UTF-8." if self.code_page else ""

    def reordered(self, columns: Sequence[str], rows: Iterable[Row]) -> list[Row]:
        """Rows under a header with the same names, in the order of this one."""
        places = sorted(range(len(columns)), key=lambda k: (spelling(columns[k]), columns[k]))
        own = sorted(range(len(self.columns)), key=lambda k: (spelling(self.columns[k]), self.columns[k]))
        order = [place for _, place in sorted(zip(own, places, strict=True))]
        return [Row(row.line, [row.cells[place] for place in order]) for row in rows]

    def column(self, name: str) -> int:
        """The column of this name, or an error that names the nearest one."""
        if (column := self.find([name]).get(name)) is None:
            raise self.lacks(name)
        return column

    def lacks(self, name: str) -> ValueError:
        hint = suggestion(name, filter(None, self.columns))
        return ValueError(self.near_miss(name) or f"{self.source} has no column {name!r}. {hint}")

    def where(self, row: Row, column: int | None = None) -> str:
        """The start of a message about a row or a cell."""
        return f"{self.source}, line {row.line}" + ("" if column is None else f", column {self.columns[column]!r}")

    def text(self, row: Row, column: int) -> str:
        cell = row.cells[column]
        if isinstance(cell, Cell) and cell.fault:
            raise ValueError(f"{self.where(row, column)}: {cell.fault}")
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
        return len(texts) - len(words) > sum(not (is_missing(word) or is_inexact(word)) for word in words)

    def readings(self, row: Row, column: int) -> dict[str, float]:
        """What a cell means under each decimal mark that fits it. In a column that is all per cent, `61%` is 61."""
        text = row.cells[column]
        if isinstance(text, Cell) and text.fault:
            return {}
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
