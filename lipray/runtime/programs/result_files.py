"""A result file as JSON or as a table, and the named columns and keys that `read` takes from it."""

import json
import math
import re
import statistics
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from lipray.errors import LiprayWarning, suggestion
from lipray.runtime.programs.answers import RESIDUALS, VALUE, ProgramError, is_json_number, parse_json
from lipray.runtime.programs.inputs import inside_folder
from lipray.runtime.programs.output import chunks_of
from lipray.tables import Row, Table, read_program_tables
from lipray.tables.names import spelling
from lipray.tables.numbers import parse_number, readings

MAX_JSON_FILE = 1 << 24

_SUMMARIES: dict[str, Callable[[Sequence[float]], float]] = {
    "min": min,
    "max": max,
    "mean": statistics.fmean,
    "sum": math.fsum,
}
_SUMMARISED = re.compile(rf"({'|'.join(_SUMMARIES)})\((.+)\)")


def existing(folder: Path, name: PurePath) -> Path:
    if not (folder / name).is_file():
        raise ProgramError(f"The program wrote no {name} in {folder}.")
    return folder / name


def whole_json(path: Path) -> dict[str, Any] | list[Any] | None:
    """The file's content, if it is one JSON object or array."""
    return parse_json("".join(chunks_of(path))) if path.stat().st_size <= MAX_JSON_FILE else None


def json_fault(path: Path) -> str:
    """Why a file is not one JSON object."""
    try:
        json.loads("".join(chunks_of(path)))
    except (ValueError, RecursionError) as error:
        return f"{path} is not valid JSON: {error}."
    return f"{path} holds no JSON object."


def result_tables(path: Path, columns: Sequence[str]) -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LiprayWarning)  # a row of units would be announced for every trial
        tables = read_program_tables(path, columns)
    for table in tables:
        if all(map(readings, " ".join(table.columns).split())):
            raise ValueError(f"{path} has no header. Let the program write a row of column names above the numbers.")
        _unname_repeated_columns(table)
    if not (tables := [table for table in tables if table.rows]):
        raise ValueError(f"{path} has a header but no rows.")
    return tables


def _unname_repeated_columns(table: Table) -> None:
    """SPICE writes its sweep again before each vector."""
    for column, name in enumerate(table.columns):
        first = table.columns.index(name)
        if first < column and all(row.cells[first] == row.cells[column] for row in table.rows):
            table.columns[column] = ""


@dataclass(frozen=True)
class Field:
    """`name` is the value or a metric, and `selector` a column or a key of `file`, perhaps inside `max(...)`."""

    name: str
    file: PurePath
    selector: str

    @classmethod
    def parse(cls, spec: str) -> "Field":
        name, _, place = (part.strip() for part in spec.partition("="))
        file, _, selector = (part.strip() for part in place.partition(":"))
        if not (name and file and selector):
            raise ValueError(
                f"read {spec!r} must be NAME=FILE:COLUMN or NAME=FILE:KEY, as in value=forces.csv:drag or "
                "mass=summary.json:totals.mass."
            )
        return cls(name, inside_folder(file, f"The file of {name!r}"), selector)


def read_fields(fields: Sequence[Field], folder: Path, best: tuple[str, float] | None) -> dict[str, Any]:
    """Each field's last entry. `best` is the name of one that takes its best entry instead, and the sign of that."""
    found = {}
    try:
        for file in dict.fromkeys(field.file for field in fields):
            here = [field for field in fields if field.file == file]
            source = _open(existing(folder, file), [field.selector for field in here])
            for field in here:
                found[field.name] = _read(field, source, best[1] if best and best[0] == field.name else None)
    except ValueError as error:
        raise ProgramError(str(error)) from None
    return found


def _read(field: Field, source: "_Columns | _Keys", sign: float | None) -> Any:
    summarised = _SUMMARISED.fullmatch(field.selector)
    if summarised and not source.has(field.selector):
        entries = _as_numbers(source.entries(summarised[2].strip()))
        for entry in entries:
            if not is_json_number(entry) or math.isnan(entry):
                raise ValueError(f"{field.selector} in {field.file} needs numbers, but there is {entry!r} among them.")
        return _SUMMARIES[summarised[1]](entries)
    entries = source.entries(field.selector, only_last=sign is None and field.name != RESIDUALS)
    if field.name in (VALUE, RESIDUALS):
        entries = _as_numbers(entries)
    if field.name == RESIDUALS:
        return entries
    numbers = [entry for entry in entries if is_json_number(entry) and math.isfinite(entry)]
    if sign is not None and numbers:
        return min(numbers, key=lambda number: sign * number)
    return entries[-1]


def _as_numbers(entries: list[Any]) -> list[Any]:
    """Some programs put quotes around the numbers in their JSON."""
    numbers = (parse_number(entry) if isinstance(entry, str) else None for entry in entries)
    return [entry if number is None else number for entry, number in zip(entries, numbers, strict=True)]


def _open(path: Path, selectors: Sequence[str]) -> "_Columns | _Keys":
    start = next(chunks_of(path), "").lstrip()
    if not start.startswith(("{", "[")) and path.suffix.lower() not in (".json", ".jsonl"):
        inner = [match[2] for selector in selectors if (match := _SUMMARISED.fullmatch(selector))]
        return _Columns(result_tables(path, [*selectors, *inner]))
    if path.stat().st_size > MAX_JSON_FILE:
        raise ValueError(f"{path} is JSON of more than {MAX_JSON_FILE >> 20} MB. Write a smaller file, or a table.")
    content = whole_json(path)
    if content is None:
        content = [parse_json(line) for line in "".join(chunks_of(path)).split("\n") if line.strip()]
        if not content or None in content:
            raise ValueError(f"{json_fault(path)} Write one object, or one on each line.")
    return _Keys(path, content)


class _Columns:
    def __init__(self, tables: Sequence[Table]) -> None:
        self._tables = tables

    def has(self, name: str) -> bool:
        return any(name in table.columns for table in self._tables)

    def entries(self, name: str, only_last: bool = False) -> list[Any]:
        """The filled cells: a training log leaves a column blank in the rows of other measurements."""
        holders = [(table, found[name]) for table in self._tables if (found := table.find([name]))]
        if not holders:
            raise self._tables[-1].lacks(name)
        headings = {spelling(table.heading(column)): table.heading(column) for table, column in holders}
        if len(headings) > 1:
            listed = " and ".join(map(repr, headings.values()))
            raise ValueError(f"{holders[0][0].source} has {listed}, which could each be {name!r}. Name one in full.")
        cells = [
            (table, row, column) for table, column in holders for row in table.rows if table.is_filled(row, column)
        ]
        if not cells:
            raise ValueError(f"The column {name!r} of {holders[0][0].source} is empty.")
        cells.sort(key=lambda cell: cell[1].line)
        return [_entry(*cell) for cell in (cells[-1:] if only_last else cells)]


def _entry(table: Table, row: Row, column: int) -> Any:
    text = table.text(row, column)
    return table.number(row, column) if readings(text) else text


class _Keys:
    def __init__(self, path: Path, content: Any) -> None:
        self._path = path
        self._content = content

    def has(self, key: str) -> bool:
        return bool(_under(self._content, key))

    def entries(self, key: str, only_last: bool = False) -> list[Any]:
        if entries := _under(self._content, key):
            return entries[-1:] if only_last else entries
        raise ValueError(f"{self._path} has no key {key!r}. {suggestion(key, dict.fromkeys(_paths(self._content)))}")


def _under(content: Any, key: str) -> list[Any]:
    """What a path such as `totals.mass` or `runs[0].loss` leads to. In an array, a key is looked for in each entry."""
    if not key:
        return content if isinstance(content, list) else [content]
    if isinstance(content, list):
        if index := re.match(r"\[(-?[0-9]+)\]\.?", key):
            is_there = -len(content) <= int(index[1]) < len(content)
            return _under(content[int(index[1])], key[index.end() :]) if is_there else []
        return [entry for item in content for entry in _under(item, key)]
    if isinstance(content, dict):
        for name in sorted(content, key=len, reverse=True):  # a key may hold dots itself
            rest = key.removeprefix(name)
            if name and key.startswith(name) and rest[:1] in ("", ".", "["):
                return _under(content[name], rest.removeprefix("."))
    return []


def _paths(content: Any) -> list[str]:
    if isinstance(content, list):
        return [path for item in content[-2:] for path in _paths(item)]
    if not isinstance(content, dict):
        return []
    return [path for name, inner in content.items() for path in [f"{name}.{p}" for p in _paths(inner)] or [name]]
