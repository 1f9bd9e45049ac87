"""The experiments that `lipray bound` judges: a store's trials, or a table whose columns imply a space."""

import math
from dataclasses import dataclass, replace
from typing import Any

from lipray.bounds.estimate import least_results
from lipray.bounds.fit import LowerBound
from lipray.bounds.surfaces import Recipe
from lipray.cli import search
from lipray.cli.expectations import expectation_columns
from lipray.cli.implied_space import cells_of, implied_parameter, parameter_columns, with_implied_conditions
from lipray.cli.priors import is_database
from lipray.cli.sheet_layout import RECORDS, record_columns
from lipray.cli.specs import named, parse_parameter
from lipray.errors import warn
from lipray.models.numerics import own_arithmetic
from lipray.results.result import Result, summary_of
from lipray.results.status import Status
from lipray.results.trial import Trial, plain_point
from lipray.study.ledger import Ledger
from lipray.study.settings import Settings, checked_settings
from lipray.study.store import store_path
from lipray.study.study import read_ledger
from lipray.tables import Row, Table, read_table
from lipray.tables.cells import as_cell
from lipray.words import counted


@dataclass(frozen=True)
class Experiments:
    """A result, whose gap is the one that a run with these trials reports."""

    source: str
    settings: Settings
    result: Result

    def figures(self, law: str) -> dict[str, Any]:
        """What `--json` prints."""
        result = self.result
        settings = self.settings
        evidence = summary_of(result).evidence
        dim = settings.domain.dim
        if not dim:
            raise ValueError(f"{self.source}: no parameter varies from row to row, so there is nothing to bound.")
        if len(evidence.samples) < (least := min(least_results(dim), settings.domain.size)):
            raise ValueError(
                f"{self.source} has too few rows: a bound over {counted(dim, 'parameter')} takes at least {least:.0f} "
                f"distinct points with a value, not {len(evidence.samples)}. Add rows, or use fewer parameters."
            )
        with own_arithmetic():
            surface = LowerBound(settings.space, settings.problem(0), evidence.samples, law, Recipe())
            gap = result.gap
            return {
                "best": result.fun,
                "bound": gap and gap.bound,
                "gap": gap and gap.value,
                "kind": gap and gap.kind,
                "reason": None if gap else evidence.no_gap_reason,
                "direction": settings.direction,
                "x": plain_point(result.x),
                "next": plain_point(surface.next_x),
                "law": surface.law,
                "coverage": surface.coverage,
                "rows": int(evidence.samples.counts.sum()),
            }


@dataclass(frozen=True)
class TableOptions:
    """The flags that say what a table's columns are."""

    target: str | None
    params: list[str]
    ignored: list[str]
    when: list[str]
    defaults: list[str]


def read_experiments(path: str, maximize: bool | None, options: TableOptions) -> Experiments:
    if not is_database(store_path(path)):
        return _from_table(path, "maximize" if maximize else "minimize", options)
    ledger = read_ledger(path)
    settings = ledger.settings
    result = ledger.result()
    if settings.several_goals:
        settings, result = _of_one_goal(path, ledger, options.target)
    is_restated = options.params or options.ignored or options.when or options.defaults
    is_other_target = options.target not in (None, "value", settings.value_name)
    if is_restated or is_other_target or maximize not in (None, settings.sign < 0):
        raise ValueError(
            f"{path} is a store, which has its own parameters, values and direction ({settings.direction}). "
            "Drop those options, or judge the table that `lipray show --csv` prints."
        )
    return Experiments(path, settings, result)


def _of_one_goal(path: str, ledger: Ledger, name: str | None) -> tuple[Settings, Result]:
    """A study with several goals, as if only this one had been sought."""
    goal = next((goal for goal in ledger.settings.goals if goal.name == name), None)
    if goal is None:
        names = ", ".join(ledger.settings.goal_names)
        raise ValueError(f"{path} has several goals, and a bound is on one. Name it with --target: {names}.")
    settings = replace(ledger.settings, goals=(goal,), direction=goal.way, patience=None)
    trials = [
        replace(trial, value=goal.score(trial.values[goal.name]) if trial.values else None) for trial in ledger.trials
    ]
    return settings, Result(settings, trials, {}, None)


def _from_table(path: str, direction: str, options: TableOptions) -> Experiments:
    target = options.target
    ignored = options.ignored
    specs = dict(named(text, "--param x=-5:5") for text in options.params)
    table = read_table(path, [target or "value", *specs, *ignored])
    if target is None and not table.find(["value"]):
        raise ValueError(f"Name the column of results with --target. {path} has: {', '.join(table.columns)}.")
    result_column = table.column(target or "value")
    given = {table.column(name): parse_parameter(name, spec) for name, spec in specs.items()}
    dropped = {result_column, *map(table.column, ignored)}
    if clash := dropped & given.keys():
        raise ValueError(f"Column {table.columns[min(clash)]!r} cannot be a parameter and the target, or ignored, too.")
    records = _records(table)
    dropped |= {*records.values(), *expectation_columns(table.columns)} - given.keys()
    rows = _rows_with_a_value(table, result_column, records.get("status"))
    columns = parameter_columns(table, rows, [k for k in range(len(table.columns)) if k not in dropped], given)
    cells = {name: cells_of(table, rows, k, given.get(k)) for name, k in columns.items()}
    points = [{name: filled[k] for name, filled in cells.items() if k in filled} for k in range(len(rows))]
    parameters = {name: given.get(k) or implied_parameter(name, [*cells[name].values()]) for name, k in columns.items()}
    stated = {"when": search.by_name("when", options.when), "default": search.by_name("default", options.defaults)}
    parameters = with_implied_conditions(search.parameters(stated, parameters), points)
    settings, _ = checked_settings(parameters, direction, {"budget": len(rows), "method": "random", "seed": 0})
    trials = []
    for index, (row, point) in enumerate(zip(rows, points, strict=True)):
        for name in settings.space.lacking(point):
            raise ValueError(
                f"{table.where(row, columns[name])} has no value. Fill it in, say when the parameter is active with "
                "--when, give it a --default, or drop the column with --ignore."
            )
        x = settings.space.read_inside(point, table.where(row), on_steps=True)
        # As priors they have no order, which the estimate would otherwise read as a search's course.
        trials.append(Trial(index, x, status=Status.OK, value=table.number(row, result_column), seed=0, prior=True))
    return Experiments(path, settings, Result(settings, trials, {}, None))


def _records(table: Table) -> dict[str, int]:
    """The columns that lipray adds to its own tables, if this is one of those or a part of one."""
    own = table.find(["id", "status", "value"])
    if len(own) < 3 and not ("id" in own and "status" in own and record_columns(table.columns)):
        return {}
    records = record_columns(table.columns) or {name: k for k, name in enumerate(table.columns) if name in RECORDS}
    return {"id": own["id"], "status": own["status"]} | records


def _rows_with_a_value(table: Table, column: int, status: int | None) -> list[Row]:
    kept: list[Row] = []
    skipped: list[Row] = []
    for row in table.rows:
        is_done = status is None or table.text(row, status) == Status.OK
        value = table.number(row, column) if is_done and not as_cell(row.cells[column]).empty_input else None
        (skipped if value is None or math.isnan(value) else kept).append(row)
    if not kept:
        raise ValueError(f"{table.source} has too few rows: none has a value in {table.columns[column]!r}.")
    if skipped:
        warn(f"Left out {counted(len(skipped), 'row')} with no usable value; the first is {table.where(skipped[0])}.")
    return kept
