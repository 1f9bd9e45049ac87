"""`--features ligand=ligands.csv`: a table whose first column has a Choice's names, and the others their features."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from lipray.cli.specs import number, read_choice
from lipray.errors import warn
from lipray.space.features import check_size
from lipray.space.parameters import Choice, ChoiceValue, Parameter
from lipray.tables import Table, read_table
from lipray.tables.numbers import is_missing

_NAMED = 8


def with_features(name: str, path: str, listed: Parameter | None, stored: Parameter | None) -> Choice:
    """The `listed` choices, or else all of the table's, which keep the condition and the default of the `stored`."""
    if not isinstance(before := listed or stored or Choice([]), Choice):
        raise ValueError(
            f"Parameter {name!r} is a range of numbers, and only a choice has features. Drop one of the two."
        )
    table = read_table(path, [name])
    if len(table.columns) < 2 or not table.rows:
        raise ValueError(f"{table.source} needs a row for each {name}: its name, and then a column for each feature.")
    check_size(len(table.rows), len(table.columns) - 1, table.source)
    # A spreadsheet may have row numbers, or a catalogue's, before the names.
    first = next((k for k, heading in enumerate(table.columns) if heading.casefold() == name.casefold()), 0)
    names = _names(table, first, before)
    if table.columns[first].casefold() != name.casefold() and any(
        isinstance(label, str) and not before.holds(label) and isinstance(number(label), float) and "." in label
        for label in names
    ):
        raise ValueError(
            f"{table.source} begins with the figures of {table.columns[0]!r}. Put a column of names before them, or "
            f"if these are the choices, head the column {name!r}."
        )
    columns: dict[str, Any] = {}
    for column, heading in enumerate(table.columns):
        if column != first and heading and any(table.is_filled(row, column) for row in table.rows):
            if heading in columns:
                raise ValueError(f"{table.source} has two columns named {heading!r}. Rename or delete one.")
            columns[heading] = _cells(table, column)
    if listed:
        _refuse_other_names(name, table, names, before)
    # The order of the choices steers the search, so a table that was sorted again does not change it.
    rows = {repr(label): row for row, label in enumerate(names)}
    order = list(dict.fromkeys([*(rows[key] for key in map(repr, before.options) if key in rows), *rows.values()]))
    columns_with_names = {"": np.array(list(map(str, names)), object)} | columns
    features = {heading: cells[order] for heading, cells in columns_with_names.items()}
    choice = replace(before, values=[names[row] for row in order], features=features).checked(name)
    if choice.features is not None and (unused := sorted(columns.keys() - set(choice.features.columns))):
        warn(f"{table.source}: left out, as constant or as text that differs in every row: {_listed(unused)}.")
    return choice


def _names(table: Table, column: int, known: Choice) -> list[ChoiceValue]:
    """As text, but for those that are known already in another spelling or as numbers."""
    lines: dict[str, int] = {}
    names = []
    texts = [table.text(row, column) for row in table.rows]
    given = set(texts)
    others = Choice([label for label in known.options if label not in given])
    for row, text in zip(table.rows, texts, strict=True):
        if not text:
            raise ValueError(f"{table.where(row, column)}: the name is missing. Fill it in, or delete the row.")
        names.append(str(text) if known.holds(text) or not 0 < others.levels <= 100 else read_choice(str(text), others))
        if (first := lines.setdefault(str(names[-1]), row.line)) != row.line:
            raise ValueError(f"{table.where(row)}: the name {text!r} stands twice, also in line {first}. Keep one row.")
    return names


def _refuse_other_names(name: str, table: Table, names: list[ChoiceValue], listed: Choice) -> None:
    in_table = Choice(names)
    for label in listed.options:
        if not in_table.holds(label):
            raise ValueError(f"{table.source} has no row for the {name} {label!r}. Add it.{table.encoding_advice}")
    for row, label in zip(table.rows, names, strict=True):
        if not listed.holds(label):
            raise ValueError(
                f"{table.where(row)}: {label!r} is none of the choices of {name!r}. Delete the row, or leave out the "
                "parameter's own list, which the table then gives."
            )


def _cells(table: Table, column: int) -> np.ndarray:
    if table.separator == "," and type(table.rows[0].cells[column]) is str:  # millions of cells, which need no grammar
        with suppress(ValueError):
            if np.isfinite(numbers := np.array([row.cells[column] for row in table.rows], float)).all():
                return numbers
    is_numeric = table.is_numeric(column)
    cells: list[Any] = []
    for row in table.rows:
        text = table.text(row, column)
        cell = table.number(row, column) if is_numeric else str(text)
        if not text or (isinstance(cell, float) and math.isnan(cell)) or (text.startswith("#") and is_missing(text)):
            raise ValueError(
                f"{table.where(row, column)}: the feature is missing{f' ({text})' if text else ''}. "
                "Fill it in, or delete the row or the column."
            )
        cells.append(cell)
    return np.array(cells, float if is_numeric else object)


def with_stored_features(name: str, new: Parameter, old: Parameter) -> Parameter:
    """A list that was narrowed keeps its features."""
    if not (isinstance(new, Choice) and isinstance(old, Choice) and old.features is not None):
        return new
    for label in (label for label in new.options if not old.holds(label)):
        raise ValueError(
            f"The {name} {label!r} has no features, and the others do. Give them all with --features {name}=FILE."
        )
    return replace(new, features=old.features.of_rows([int(old.number(label)) for label in new.options]))


def features_in_words(choice: Choice) -> str:
    return f"with the features {_listed(choice.features.names)}"


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_NAMED]) + (f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
