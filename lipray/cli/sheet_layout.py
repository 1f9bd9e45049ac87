"""Trials as the rows of a table: the sheet that `ask` writes, and the export of `show`."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from lipray.cli.console import note, print_document
from lipray.results.plain import plain_data
from lipray.results.result import Result
from lipray.results.trial import Trial
from lipray.space.parameters import Choice
from lipray.space.space import Space
from lipray.study.settings import Settings
from lipray.tables import Layout, format_table, write_table
from lipray.tables.text import folded
from lipray.words import counted

VALUE = "value"
RECORDS = ("status", "error", "seed", "worker", "started", "finished", "prior")  # in every export
CURVE = "curve"  # in the export of a study whose trials reported
FRONT = "front"  # in the export of a study with several goals
_NOTES = "notes"

Cells = tuple[list[str], list[list[Any]]]


class Form(NamedTuple):
    """What a study's sheets hold.

    Attributes:
        goals: their names; none in a study whose one result is `value`.
        metrics: those that constraints need.
    """

    space: Space
    goals: Sequence[str]
    metrics: Sequence[str]

    @classmethod
    def of(cls, settings: Settings) -> "Form":
        goals = settings.goal_names
        return cls(settings.space, goals, [name for name in settings.rules.metrics if name not in goals])


class Headings(NamedTuple):
    """The heading of each column, by the name of what it holds."""

    results: dict[str, str]
    parameters: dict[str, str]
    metrics: dict[str, str]
    records: dict[str, str]


def headings_for(form: Form) -> Headings:
    """A name that is taken gets a prefix."""
    taken = {"id"}

    def free(prefix: str, name: str) -> str:
        while name in taken:
            name = f"{prefix}.{name}"
        taken.add(name)
        return name

    return Headings(
        {name: free("goal", name) for name in form.goals or [VALUE]},
        {name: free("param", name) for name in form.space.names},
        {name: free("metric", name) for name in form.metrics},
        {name: free("trial", name) for name in (*RECORDS, CURVE, FRONT)},
    )


def blank_sheet(
    trials: Sequence[Trial], form: Form, expected: Mapping[str, Sequence[Any]], *, with_notes: bool
) -> tuple[Cells, Layout]:
    """Trials to be run, with empty cells for the results and for the metrics that constraints need.

    `expected` has the cells of further columns, by heading.
    """
    headings = headings_for(form)
    to_fill = dict.fromkeys(headings.results.values(), "A number, or failed. Leave it blank until you know.")
    to_fill |= dict.fromkeys(headings.metrics.values(), "A constraint needs this.")
    columns = ["id", *headings.parameters.values(), *to_fill]
    rows = [[trial.id, *_settings(form.space, trial), *[None] * len(to_fill)] for trial in trials]
    notes = _NOTES if with_notes and _NOTES not in map(folded, columns) else None
    further = ({notes: [None] * len(trials)} if notes else {}) | dict(expected)
    for heading, cells in further.items():
        if heading not in columns:
            columns.append(heading)
            rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    parameters = form.space.parameters.items()
    choices = {headings.parameters[name]: p.options for name, p in parameters if isinstance(p, Choice)}
    return (columns, rows), Layout(_title(trials), to_fill, choices, notes)


def _title(trials: Sequence[Trial]) -> str:
    if len(trials) == 1:
        return f"Trial {trials[0].id}"
    return f"Trials {trials[0].id}-{trials[-1].id}" if trials else "No trials"


def export_trials(trials: Sequence[Trial], settings: Settings, output: str | None) -> None:
    """Every trial as a row: in a workbook or a CSV file, or without `output` as CSV on standard output."""
    cells = full_sheet(trials, settings)
    if output is None or output == "-":
        print_document(format_table(*cells))
    else:
        place = write_table(output, *cells, layout=Layout("All trials"))
        note(f"{counted(len(trials), 'trial')} written to {place}.")


def full_sheet(trials: Sequence[Trial], settings: Settings) -> Cells:
    goals = settings.goal_names
    metrics = list(dict.fromkeys(name for trial in trials for name in trial.metrics if name not in goals))
    headings = headings_for(Form(settings.space, goals, metrics))
    records = [*RECORDS, CURVE] if any(trial.curve for trial in trials) else RECORDS
    columns = ["id", *headings.parameters.values(), *headings.results.values(), *headings.metrics.values()]
    columns += [headings.records[name] for name in records]
    rows = []
    for trial in trials:
        row = [trial.id, *_settings(settings.space, trial), *_results(trial, goals)]
        row += [trial.metrics.get(name) for name in metrics]
        rows.append(row + [_record(trial, name) for name in records])
    if settings.several_goals:
        front = {trial.id for trial in Result(settings, list(trials), {}, None).front}
        columns.append(headings.records[FRONT])
        rows = [[*row, trial.id in front] for row, trial in zip(rows, trials, strict=True)]
    return columns, rows


def record_columns(headings: Sequence[str]) -> dict[str, int]:
    """The columns of lipray's own records, if these are the headings of an export."""
    places = {heading: column for column, heading in enumerate(headings)}
    found = {name: places.get(f"trial.{name}", places.get(name, -1)) for name in (*RECORDS, CURVE, FRONT)}
    if min(found[name] for name in RECORDS) < 0:
        return {}
    # One of the optional ones that stands before the others is a metric.
    return {name: column for name, column in found.items() if name in RECORDS or column > found[RECORDS[-1]]}


def _settings(space: Space, trial: Trial) -> list[Any]:
    """An empty cell is an inactive parameter, so the choice None is spelt out."""
    active = {name: "None" if value is None else value for name, value in space.named(trial.x).items()}
    return [active.get(name) for name in space.names]


def _results(trial: Trial, goals: Iterable[str]) -> list[Any]:
    """A trial that failed in one goal has the others as metrics."""
    return [trial.values.get(name, trial.metrics.get(name)) for name in goals] or [trial.value]


def _record(trial: Trial, name: str) -> Any:
    value = getattr(trial, name)
    if name == CURVE:
        return plain_data(value) or None
    if name in ("started", "finished") and value is not None:
        return datetime.fromtimestamp(value, UTC).isoformat(timespec="milliseconds")
    return value
