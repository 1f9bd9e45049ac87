"""What a row's cells say of its result: the value, or one for each goal."""

import math
import statistics
from collections.abc import Mapping, Sequence

from lipray.cli.sheet_cells import PUNCTUATION, is_same_number
from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.results.trial import Trial, has_result
from lipray.tables import Row, Table
from lipray.tables.cells import as_cell
from lipray.tables.numbers import is_inexact, is_number, readings
from lipray.tables.text import clean, folded

# The words that may stand in place of a value.
_ENDINGS = {status.value: status for status in Status if status.means.finished and not status.means.evidence}
_ENDINGS |= dict.fromkeys(("nan", "inf", "-inf"), Status.FAILED)
_REMEDY = f"Leave it blank while there is no result, or write {Status.FAILED} or {Status.INFEASIBLE}."


class ResultColumns:
    """`columns` has the column of each goal, or of `value`."""

    def __init__(self, table: Table, columns: Mapping[str, int]) -> None:
        self._table = table
        self.columns = columns

    def read(self, row: Row) -> tuple[Status, dict[str, float]]:
        """The status, and the numbers that the row has. It is pending until it has all, or a word such as failed."""
        given = self.given(row)
        words = (folded(clean(row.cells[column])).strip(PUNCTUATION) for column in given.values())
        ending = next(filter(None, map(_ENDINGS.get, words)), None)
        if ending:
            numeric = {name: column for name, column in given.items() if self._table.readings(row, column)}
            return ending, {name: self._number(row, column) for name, column in numeric.items()}
        numbers = {
            name: self._number(row, column) for name, column in given.items() if not is_inexact(row.cells[column])
        }
        return (Status.OK if len(numbers) == len(self.columns) else Status.PENDING), numbers

    def given(self, row: Row) -> dict[str, int]:
        """The cells that are filled, but for formulas that wait for their input."""
        filled = {name: column for name, column in self.columns.items() if self._table.is_filled(row, column)}
        return {name: column for name, column in filled.items() if not as_cell(row.cells[column]).empty_input}

    def lacking(self, row: Row) -> str | None:
        """A clause on a row that looks begun, and is no result yet."""
        for column in self.columns.values():
            if empty := as_cell(row.cells[column]).empty_input:
                return f"the formula for {self._table.columns[column]!r} reads the empty cell {empty}"
        if not (given := self.given(row)):
            return None
        absent = [repr(name) for name in self.columns if name not in given]
        return f"it lacks the goal{'s' if len(absent) > 1 else ''} {', '.join(absent)}" if absent else None

    def refuse_fractions(self, trials: Sequence[Trial] = ()) -> None:
        """Refuse a column in per cent that may have lost its format, and shows 0.61 for 61%, unless `trials` did so."""
        for name, column in self.columns.items():
            heading = self._table.heading(column)
            meanings = [set(readings(text).values()) for text in self._table.texts(column)]
            numbers = {min(meaning, key=abs) for meaning in meanings if meaning}
            if "%" not in name + heading or len(numbers) < 2 or not all(0 <= number <= 1 for number in numbers):
                continue
            earlier = [trial.values.get(name, trial.value) or 0.0 for trial in trials if has_result(trial)]
            if not earlier or (statistics.median(earlier) > 1 and not numbers <= set(earlier)):
                most = max(numbers)
                raise ValueError(
                    f"{self._table.source}: every number under {heading!r} is between 0 and 1, so {most:g} may mean "
                    f"{100 * most:g}% or {most:g}%. Write them with a per-cent sign, as you mean them."
                )

    def _number(self, row: Row, column: int) -> float:
        table = self._table
        text = table.text(row, column)
        if as_cell(row.cells[column]).is_merged:
            raise ValueError(
                f"{table.where(row, column)} is merged with the cell above, but each row needs a result of its own. "
                "Unmerge the cells."
            )
        try:
            value = table.number(row, column)
        except ValueError as error:
            raise ValueError(str(error) if readings(text) or is_number(text) else f"{error} {_REMEDY}") from None
        if value is not None and not math.isnan(value):
            return value
        if text.startswith("#"):
            raise ValueError(f"{table.where(row, column)} shows the error {text}. Mend its formula. {_REMEDY}")
        raise ValueError(f"{table.where(row, column)}: {text!r} is not a number. {_REMEDY}")


def is_same_outcome(one: Trial | Measurement, other: Trial | Measurement) -> bool:
    """Whether a sheet's cells would say the same of both. Every kind of failure reads alike."""
    if not (one.status.means.evidence and other.status.means.evidence):
        return one.status is other.status or (one.status.means.failure and other.status.means.failure)
    if one.values and other.values:
        return all(is_same_number(value, other.values[name]) for name, value in one.values.items())
    return is_same_number(one.value, other.value)
