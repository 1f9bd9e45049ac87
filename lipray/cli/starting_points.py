"""What `--x0` names: a point, the best points of an earlier store, or the rows of a table."""

import os
from collections.abc import Mapping
from typing import Any

from lipray.cli.priors import is_database
from lipray.cli.sheet_cells import choice_in
from lipray.cli.specs import parse_point
from lipray.space.parameters import Choice
from lipray.space.space import Space
from lipray.study.earlier import best_points, file_and_count
from lipray.study.store import store_path
from lipray.tables import Row, Table, read_table
from lipray.tables.workbooks import file_and_sheet


def names_a_file(entry: Any) -> bool:
    return isinstance(entry, str) and ("=" not in entry or os.path.isfile(file_and_count(entry)[0]))


def starting_points(entry: Any, space: Space) -> list[Any]:
    """A store gives its best point, and a table all its rows. `FILE:5` gives the best or the first five.

    With several goals, the best are those of the front.
    """
    if not names_a_file(entry):
        return [parse_point(entry, space)]
    path, count = file_and_count(entry)
    if is_database(store_path(path)):
        return best_points(entry, space)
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
