"""A table's rows as settings and results."""

import difflib
import math
from dataclasses import dataclass
from typing import Any

from lipray.cli.expectations import expectation_columns
from lipray.cli.sheet_cells import MetricColumn, choice_in, is_same_number, shows
from lipray.cli.sheet_layout import VALUE, Form, headings_for, record_columns
from lipray.cli.sheet_results import ResultColumns
from lipray.errors import suggestion, warn
from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.space.parameters import Choice
from lipray.tables import Row, Table, read_tables
from lipray.tables.cells import as_cell
from lipray.tables.numbers import is_inexact, is_missing, readings
from lipray.tables.text import folded


@dataclass(frozen=True)
class Entry:
    """One result as a person gave it.

    Attributes:
        where: the start of a message about it.
        settings: the parameters whose cells are filled.
    """

    row: Row
    where: str
    settings: dict[str, Any]
    measurement: Measurement


class Sheet:
    """A table of results for a space. Columns that are neither parameters nor lipray's own are metrics.

    Attributes:
        absent: the parameters that have no column.
    """

    def __init__(self, table: Table, form: Form) -> None:
        self.table = table
        self._space = space = form.space
        self._goals = form.goals
        headings = headings_for(form)
        names = [*headings.results.values(), *headings.parameters.values(), *headings.metrics.values()]
        found = table.find(["id", *names])
        self._records = record_columns(table.columns)
        known = {*found.values(), *self._records.values(), *expectation_columns(table.columns)}
        table.refuse_near_misses((name for name in names if name not in found), known)
        results = {name: self._result_column(heading, found, known) for name, heading in headings.results.items()}
        self.results = ResultColumns(table, results)
        self.id_column = found.get("id")
        self._parameters = {name: found[h] for name, h in headings.parameters.items() if h in found}
        self._needed = {name: found.get(heading) for name, heading in headings.metrics.items()}
        self.absent = [name for name in space.names if name not in self._parameters]
        others = _other_columns(table, known | set(results.values()))
        self._refuse_misspelt(others)
        self._metrics = {heading.removeprefix("metric."): MetricColumn(table, k) for heading, k in others.items()}
        self._found_inactive: set[str] = set()

    @classmethod
    def read_all(cls, path: str, form: Form, *, needs_id: bool) -> list["Sheet"]:
        """The table in a file, or each sheet of a workbook that has the study's results and parameters."""
        headings = headings_for(form)
        parameters = form.space.parameters
        always = [headings.parameters[name] for name, p in parameters.items() if not p.has_default and not p.when]
        marks = [*headings.results.values(), *always, *(["id"] if needs_id else [])]
        tables = read_tables(path, ["id", *headings.results.values(), *parameters, *form.metrics], marks)
        # An export beside the sheets that were filled in is only an older view of them.
        typed = [table for table in tables if not record_columns(table.columns)]
        return [cls(table, form) for table in (typed if needs_id and typed else tables)]

    def _result_column(self, heading: str, found: dict[str, int], known: set[int]) -> int:
        table = self.table
        if heading in found:
            return found[heading]
        # One goal is the value, whatever it is called.
        as_value = table.find([VALUE]).get(VALUE) if len(self._goals) == 1 else None
        if as_value is not None and as_value not in known:
            return as_value
        spare = [name for column, name in enumerate(table.columns) if name and column not in known]
        hint = suggestion(heading, spare) if spare else "Add one."
        if self._goals:
            raise ValueError(f"{table.source} has no column for the goal {heading!r}. {hint}")
        example = f"""as in --goal '{spare[-1] if spare else "yield"}=maximize'"""
        raise ValueError(
            f"{table.source} has no column 'value'. The column with the results must be named value, unless the study "
            f"is started with a goal of another name, {example}."
        )

    def _refuse_misspelt(self, others: dict[str, int]) -> None:
        spare = {folded(heading): heading for heading in others}
        for name in self.absent:
            if near := difflib.get_close_matches(folded(name), spare, n=1):
                raise ValueError(
                    f"{self.table.source} has {spare[near[0]]!r} but no column {name!r}. Did you mean that? "
                    f"If not, give {name!r} too."
                )

    def id(self, row: Row) -> int | None:
        if self.id_column is None or not (text := self.table.text(row, self.id_column)):
            return None
        number = self.table.number(row, self.id_column) if readings(text) else None
        if number is None or not number.is_integer():
            raise ValueError(
                f"{self.table.where(row, self.id_column)}: {text!r} is no trial's id. Keep the id that `lipray ask` "
                "gave, leave it blank for an experiment of your own, or delete the row."
            )
        return int(number)

    def entry(self, row: Row, asked: Any = None) -> Entry | None:
        """A row's result, or None if it has none yet. `asked` is the point that the row was written with."""
        if self._record(row, "status") == "outdated":  # its value is that of another objective
            return None
        status, numbers = self.results.read(row)
        # As from a store, an export's other trials without a value say nothing for certain of their points.
        if status is Status.PENDING and self._record(row, "status") == Status.INFEASIBLE:
            status = Status.INFEASIBLE
        if not status.means.finished or (status.means.evidence and self.inexact(row)):
            return None
        before = {} if asked is None else self._space.named(asked)
        settings = {name: self._setting(row, name, before) for name in self._parameters if self._is_set(row, name)}
        return Entry(row, self.table.where(row), settings, self._measurement(row, status, numbers))

    def inexact(self, row: Row) -> str | None:
        """A clause on a cell such as <1 or n.d., where a goal or a constraint needs a number."""
        for column in (*self.results.columns.values(), *self._needed.values()):
            if column is not None and is_inexact(row.cells[column]):
                return f"{self.table.columns[column]!r} is {self.table.text(row, column)!r}, which is no number"
        return None

    @property
    def is_export(self) -> bool:
        return bool(self._records)

    def filled_metrics(self, row: Row) -> dict[str, Any]:
        """Whatever became of the row."""
        return self._metrics_of(row, Status.PENDING)

    def is_edited(self, row: Row, asked: Any) -> bool:
        before = self._space.named(asked)
        settings = {name: self._setting(row, name, before) for name in self._parameters if self._is_set(row, name)}
        return any(not is_same_number(value, before[name]) for name, value in settings.items() if name in before)

    def _measurement(self, row: Row, status: Status, numbers: dict[str, float]) -> Measurement:
        metrics = self._metrics_of(row, status)
        if not status.means.evidence:
            error = self._record(row, "error") or f"It was told as {status.means.words}."
            return Measurement(status, None, metrics | numbers, error)  # the other goals were paid for
        value = next(iter(numbers.values())) if len(numbers) == 1 else None
        return Measurement(status, value, metrics, values=numbers if self._goals else None)

    def point(self, entry: Entry, asked: Any = None) -> Any:
        """Where a row was run. A parameter with no column is as it was `asked`. It may lie outside the bounds."""
        space = self._space
        before = {} if asked is None else space.named(asked)
        settings = {name: before[name] for name in self.absent if name in before} | entry.settings
        for name in space.lacking(settings):
            if name in self.absent:
                raise ValueError(f"The row needs the parameter {name!r}, which has no column.")
            raise ValueError(f"The row has a result, but this setting is blank: {name!r}. Write it as it was run.")
        try:
            x = space.read([settings[name] for name in space.names] if space.is_box else settings, "The row")
        except ValueError as error:
            raise ValueError(f"{error}{self.table.encoding_advice}") from None
        for name in sorted(entry.settings.keys() - space.named(x).keys() - self._found_inactive):
            if entry.settings[name] != "":
                self._found_inactive.add(name)
                where = self.table.where(entry.row, self._parameters[name])
                warn(f"{where}: it applies only when {space.parameters[name].when}, so such cells are left out.")
        return x

    def lacking_metric(self, row: Row, metrics: dict[str, Any]) -> str | None:
        """A clause on the first metric that a constraint needs and that is not among `metrics`."""
        for name, column in self._needed.items():
            if name not in metrics:
                return f"{name} is not given" if column is None else f"{name} is blank in row {row.line}"
        return None

    def has_metrics(self, row: Row) -> bool:
        has_needed = any(column is not None and self._is_given(row, column) for column in self._needed.values())
        return has_needed or any(metric.has(row) for metric in self._metrics.values())

    def _is_given(self, row: Row, column: int) -> bool:
        return self.table.is_filled(row, column) and not as_cell(row.cells[column]).empty_input

    def _is_set(self, row: Row, name: str) -> bool:
        """Whether a parameter's cell holds a value. An empty one does where a choice is empty text."""
        parameter = self._space.parameters[name]
        column = self._parameters[name]
        if isinstance(parameter, Choice):
            return bool(self.table.text(row, column)) or parameter.holds(choice_in(row.cells[column], parameter))
        text = self.table.text(row, column)
        return bool(text) and not (parameter.when and is_missing(text))

    def _setting(self, row: Row, name: str, before: dict[str, Any]) -> Any:
        parameter = self._space.parameters[name]
        column = self._parameters[name]
        cell = row.cells[column]
        if isinstance(parameter, Choice):
            return before[name] if name in before and cell == str(before[name]) else choice_in(cell, parameter)
        if name in before and shows(cell, before[name], parameter):
            return before[name]
        number = self.table.number(row, column, is_plausible=parameter.holds)
        if number is None or math.isnan(number):
            raise ValueError(
                f"{self.table.where(row, column)}: the row has a result, but this setting is {cell.strip()!r}. "
                "Write it as it was run."
            )
        return number

    def _metrics_of(self, row: Row, status: Status) -> dict[str, Any]:
        metrics = {name: metric.read(row) for name, metric in self._metrics.items() if metric.has(row)}
        for name, column in self._needed.items():
            if column is not None and self._is_given(row, column):
                is_judged = status.means.evidence
                metrics[name] = self._number(row, column) if is_judged else MetricColumn(self.table, column).read(row)
        return metrics

    def _number(self, row: Row, column: int) -> float | bool:
        """A cell that a constraint reads."""
        word = folded(self.table.text(row, column))
        if word in ("true", "false"):
            return word == "true"
        number = self.table.number(row, column)
        if number is None or math.isnan(number):
            raise ValueError(f"{self.table.where(row, column)}: a constraint needs a number here, not {word!r}.")
        return number

    def _record(self, row: Row, name: str) -> str:
        return self.table.text(row, self._records[name]) if name in self._records else ""


def _other_columns(table: Table, known: set[int]) -> dict[str, int]:
    """The further columns by heading. One whose heading is blank or repeated is named by its place."""
    others: dict[str, int] = {}
    for column, heading in enumerate(table.columns):
        if column in known:
            continue
        if heading and heading not in others:
            others[heading] = column
        elif texts := table.texts(column):
            if column == 0 and all(text.isdigit() for text in texts):
                continue  # the row numbers that pandas and R write
            name = f"{heading} (column {column + 1})" if heading else f"column {column + 1}"
            others[name] = column
            warn(f"{table.source}: column {column + 1} has no name of its own, and is kept as {name!r}.")
    return others
