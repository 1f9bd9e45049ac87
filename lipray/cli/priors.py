"""What `--prior` and `--related` name: earlier stores, and tables of old experiments."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lipray.cli.sheet_layout import Form
from lipray.cli.sheets import Entry, Sheet
from lipray.errors import warn
from lipray.results.measurement import Measurement
from lipray.space.space import Space
from lipray.study.priors import Prior
from lipray.study.related import RelatedTable
from lipray.study.store import store_path
from lipray.study.study import read_ledger
from lipray.tables.workbooks import file_and_sheet
from lipray.words import counted


def read_priors(
    paths: Sequence[str], space: Space, needed_metrics: Sequence[str], goals: Sequence[str] = ()
) -> list[Any]:
    """Entries for the `prior` option."""
    entries: list[Any] = []
    for path in paths:
        is_store = is_database(store_path(path))
        entries += read_ledger(path).trials if is_store else _from_file(path, Form(space, goals, needed_metrics))
    return entries


def read_related(paths: Sequence[str], space: Space, goals: Sequence[str]) -> list[Any]:
    """Entries for the `related` option. The study itself looks for a file that is gone, and "" stands for none."""
    form = Form(space, goals, ())
    return [
        RelatedTable(Path(path).resolve(), _from_file(path, form)) if _is_table(path) else store_path(path)
        for path in filter(None, paths)
    ]


def _is_table(path: str) -> bool:
    return not is_database(store_path(path)) and os.path.exists(file_and_sheet(path)[0])


def is_database(path: str | Path) -> bool:
    with suppress(OSError):
        if Path(path).is_file():  # a pipe can be read only once
            with open(path, "rb") as file:
                return file.read(16) == b"SQLite format 3\0"
    return False


def _from_file(path: str, form: Form) -> list[Prior]:
    priors: list[Prior] = []
    blank = 0
    for sheet in Sheet.read_all(path, form, needs_id=False):
        found = _from_sheet(sheet)
        blank += len(sheet.table.rows) - len(found)
        priors += _not_among(found, priors, form.space)
    if not priors:
        needed = f"every goal ({', '.join(form.goals)})" if len(form.goals) > 1 else "a value"
        raise ValueError(f"{path} has no row with {needed}, so there is nothing to start from.")
    if blank:
        warn(f"{path}: {counted(blank, 'row')} without a value left out.")
    return priors


def _from_sheet(sheet: Sheet) -> list[Prior]:
    sheet.results.refuse_fractions()
    priors = []
    begun = []
    for row in sheet.table.rows:
        if (entry := sheet.entry(row)) is None:
            if cause := sheet.inexact(row):
                warn(f"{sheet.table.where(row)} is left out: {cause}. To use it, write a number that stands for it.")
            elif cause := sheet.results.lacking(row):
                begun.append(f"{sheet.table.where(row)} is no result: {cause}")
            continue
        try:
            x = sheet.point(entry)
        except ValueError as error:
            raise ValueError(f"{entry.where}: {error}") from None
        priors.append(Prior(x, _with_label(sheet, entry), entry.where))
    if begun:
        warn(f"{begun[0]} ({counted(len(begun), 'such row')}).")
    return priors


def _not_among(priors: list[Prior], earlier: list[Prior], space: Space) -> list[Prior]:
    """A row that another sheet of the workbook has too is a copy, and no replicate."""

    def key(prior: Prior) -> tuple[str, ...]:
        cells = [*space.to_list(prior.x), prior.measurement.value, *(prior.measurement.values or {}).values()]
        return tuple(f"{cell:.12g}" if isinstance(cell, float) else repr(cell) for cell in cells)

    seen = set(map(key, earlier))
    return [prior for prior in priors if key(prior) not in seen]


def _with_label(sheet: Sheet, entry: Entry) -> Measurement:
    """A row's own id, such as EXP-12, is kept as a metric. A plain number only counts the rows."""
    label = "" if sheet.id_column is None else str(sheet.table.text(entry.row, sheet.id_column))
    if not label or re.fullmatch(r"0|[1-9][0-9]*", label):
        return entry.measurement
    return entry.measurement._replace(metrics={"id": label} | (entry.measurement.metrics or {}))
