"""What `--prior` names: earlier stores, and tables of old experiments."""

import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from lipray.cli.console import counted
from lipray.cli.sheets import Entry, Sheet
from lipray.errors import warn
from lipray.results.measurement import Measurement
from lipray.space.space import Space
from lipray.study.priors import Prior
from lipray.study.store import store_path
from lipray.study.study import read_ledger


def read_priors(
    paths: Sequence[str], space: Space, needed_metrics: Sequence[str], goals: Sequence[str] = ()
) -> list[Any]:
    """Entries for the `prior` option."""
    entries: list[Any] = []
    for path in paths:
        is_store = is_database(store_path(path))
        entries += read_ledger(path).trials if is_store else _from_table(path, space, needed_metrics)
    return entries


def is_database(path: str | Path) -> bool:
    with suppress(OSError):
        if Path(path).is_file():  # a pipe can be read only once
            with open(path, "rb") as file:
                return file.read(16) == b"SQLite format 3\0"
    return False


def _from_table(path: str, space: Space, needed_metrics: Sequence[str]) -> list[Prior]:
    sheet = Sheet.read(path, space, needed_metrics)
    priors = []
    for entry in filter(None, map(sheet.entry, sheet.table.rows)):
        try:
            x = sheet.point(entry)
        except ValueError as error:
            raise ValueError(f"{entry.where}: {error}") from None
        priors.append(Prior(x, _with_label(sheet, entry), entry.where))
    if not priors:
        raise ValueError(f"{path} has no row with a value, so there is nothing to start from.")
    if blank := len(sheet.table.rows) - len(priors):
        warn(f"{path}: {counted(blank, 'row')} without a value left out.")
    return priors


def _with_label(sheet: Sheet, entry: Entry) -> Measurement:
    """A row's own id, such as EXP-12, is kept as a metric. A plain number only counts the rows."""
    label = "" if sheet.id_column is None else sheet.table.text(entry.row, sheet.id_column)
    if not label or re.fullmatch(r"0|[1-9][0-9]*", label):
        return entry.measurement
    return entry.measurement._replace(metrics={"id": label} | (entry.measurement.metrics or {}))
