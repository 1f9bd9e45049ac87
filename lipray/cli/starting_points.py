"""What `--x0` names: a point, the best points of an earlier store, or the rows of a table."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from lipray.cli.priors import is_database
from lipray.cli.sheet_cells import choice_in
from lipray.cli.specs import parse_point
from lipray.errors import is_number, warn
from lipray.space.parameters import Choice
from lipray.space.space import Space
from lipray.study.store import store_path
from lipray.study.study import read_ledger
from lipray.tables import Row, Table, read_table
from lipray.tables.workbooks import file_and_sheet
from lipray.words import counted


def names_a_file(entry: Any) -> bool:
    return isinstance(entry, str) and ("=" not in entry or os.path.isfile(_file_and_count(entry)[0]))


def starting_points(entry: Any, space: Space) -> list[Any]:
    """A store gives its best point, and a table all its rows. `FILE:5` gives the best or the first five.

    With several goals, the best are those of the front.
    """
    if not names_a_file(entry):
        return [parse_point(entry, space)]
    path, count = _file_and_count(entry)
    if count == 0:
        raise ValueError(f"x0 {entry!r} asks for no point. Write {path}:5 for five.")
    if is_database(store_path(path)):
        return _best_points(path, count or 1, space)
    if not os.path.exists(file_and_sheet(path)[0]):
        raise ValueError(f"x0 {entry!r} is no file, and no point such as x=1,y=2.")
    table = read_table(path, space.names)
    if not table.rows:
        raise ValueError(f"{path} has a header but no rows, so there is no point to start from.")
    columns = table.find(space.names)
    exported = table.find(f"param.{name}" for name in space.names)  # where the name is taken, as `value` is
    columns |= {heading.removeprefix("param."): column for heading, column in exported.items()}
    table.refuse_near_misses((name for name in space.names if name not in columns), columns.values())
    for name in space.names:
        if name not in columns and not (space.parameters[name].has_default or space.parameters[name].when):
            raise table.lacks(name)
    return [_point_in_row(table, row, columns, space) for row in table.rows[:count]]


def _file_and_count(entry: str) -> tuple[str, int | None]:
    counted_file = re.fullmatch(r"(.+):([0-9]{1,9})", entry)
    if counted_file and not os.path.exists(entry):
        return counted_file[1], int(counted_file[2])
    return entry, None


def _point_in_row(table: Table, row: Row, columns: Mapping[str, int], space: Space) -> Any:
    values: dict[str, Any] = {}
    for name, column in columns.items():
        parameter = space.parameters[name]
        if not (text := table.text(row, column)):
            continue
        if isinstance(parameter, Choice):
            values[name] = choice_in(text, parameter)
        else:
            values[name] = table.number(row, column, parameter.holds)
    return space.read_inside(parse_point(values, space), table.where(row), on_steps=True)


def _best_points(path: str, count: int, space: Space) -> list[Any]:
    ledger = read_ledger(path)
    earlier = ledger.settings
    result = ledger.result()
    best = result.best_trial
    if best is None:
        raise ValueError(f"{path} has no good trial, so there is no point to start from.")
    good = [trial for trial in ledger.trials if trial.status.means.evidence]
    others = result.front if earlier.several_goals else sorted(good, key=lambda t: earlier.sign * (t.value or 0.0))
    ranked = [best, *others]
    distinct = {earlier.space.describe(trial.x): earlier.space.named(trial.x) for trial in ranked}
    return _those_that_fit(distinct.values(), count, space, path)


def _those_that_fit(ranked: Iterable[Mapping[str, Any]], count: int, space: Space, path: str) -> list[Any]:
    points: dict[str, Any] = {}
    refusals = []
    for named in ranked:
        values = {name: _on_step(space, name, value) for name, value in named.items() if name in space.parameters}
        try:
            x = space.read_inside(parse_point(values, space), f"The best point of {path}", on_steps=True)
        except ValueError as error:
            refusals.append(str(error))
            continue
        points[space.describe(x)] = x
        if len(points) == count:
            break
    if not points:
        raise ValueError(refusals[0])
    if refusals:
        warn(f"x0 passes over {counted(len(refusals), 'point')} of {path} that this study's space does not hold.")
    return list(points.values())


def _on_step(space: Space, name: str, value: Any) -> Any:
    parameter = space.parameters[name]
    if isinstance(parameter, Choice) or not is_number(value) or not parameter.low <= value <= parameter.high:
        return value
    nearest = parameter.off_step(value)
    return value if nearest is None else nearest
