"""The space that a table's columns imply: which are parameters, their ranges, and when each is active."""

import math
import re
from collections import Counter
from dataclasses import replace
from typing import Any

from lipray.cli.sheet_cells import choice_in
from lipray.errors import warn
from lipray.space.inference import condition_text, infer_condition, is_met
from lipray.space.parameters import Choice, Float, Parameter
from lipray.tables import Row, Table
from lipray.tables.names import letters
from lipray.tables.numbers import NUMBER
from lipray.tables.text import folded

Points = list[dict[str, Any]]

_ROW_NUMBERS = {"", "#", "index", "no", "nr", "number", "row", "run", "trial", "experiment", "sample", "unnamed0"}
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks"}
_AMOUNT = rf"(?:[-+−]?[0-9.,]*,)?{NUMBER}"
_WITH_UNIT = re.compile(rf"{_AMOUNT}\s*(?![eE][-+]?\d)[^\d\s.,:-]{{1,10}}\d?|[-−]?[$€£¥]\s*{_AMOUNT}")
_LOG_SPAN = 100.0
_LEAST_ROWS_FOR_A_CONDITION = 3  # with and without the parameter; fewer empty cells are more likely slips


def parameter_columns(table: Table, rows: list[Row], columns: list[int], given: dict[int, Any]) -> dict[str, int]:
    """The columns by name, but for those that only label the rows."""
    found: dict[str, int] = {}
    labels = []
    for column in columns:
        name = table.columns[column]
        texts = [text for row in rows if (text := table.text(row, column))]
        if column not in given and not texts:
            continue
        if column not in given and _is_label(name, texts, table.is_numeric(column)):
            if name and letters(name) not in _REMARKS and _has_units(texts):
                raise ValueError(
                    f"{table.source}, column {name!r}: cells such as {texts[0]!r} are not plain numbers. "
                    "Move the unit to the header, or drop the column with --ignore."
                )
            labels.append(repr(name) if name else f"column {column + 1}")
        elif found.setdefault(name, column) != column:
            raise ValueError(f"{table.source} has two columns named {name!r}. Rename or delete one.")
    if labels:
        warn(f"Taken for labels, not parameters: {', '.join(labels)}. To use such a column, name it with --param.")
    if not found:
        raise ValueError(f"{table.source} has no column of parameters beside its results.")
    return found


def _is_label(name: str, texts: list[str], numeric: bool) -> bool:
    if not name or letters(name) in _REMARKS:
        return True
    if numeric:
        return letters(name).removesuffix("id") in _ROW_NUMBERS and len(set(texts)) == len(texts)
    return 2 * len(set(texts)) > max(len(texts), 4)


def _has_units(texts: list[str]) -> bool:
    return 2 * sum(bool(_WITH_UNIT.fullmatch(text)) for text in texts) > len(texts)


def cells_of(table: Table, rows: list[Row], column: int, given: Parameter | None) -> dict[int, Any]:
    """A column's filled cells, by their place in `rows`."""
    texts = {k: table.text(row, column) for k, row in enumerate(rows)}
    if isinstance(given, Choice):
        return {k: choice_in(text, given) for k, text in texts.items() if text or given.holds("")}
    if given or table.is_numeric(column):
        numbers = {k: table.number(row, column, given.holds if given else None) for k, row in enumerate(rows)}
        return {k: number for k, number in numbers.items() if number is not None and not math.isnan(number)}
    return _one_spelling({k: text for k, text in texts.items() if text}, table.columns[column])


def _one_spelling(words: dict[int, str], name: str) -> dict[int, str]:
    """Each word as it is most often written, whatever its letter case or final full stop."""
    usual: dict[str, str] = {}
    for word, _ in Counter(words.values()).most_common():
        if (first := usual.setdefault(folded(word).rstrip("."), word)) != word:
            warn(f"Column {name!r}: {word!r} is taken for {first!r}. To keep both, list the choices with --param.")
    return {k: usual[folded(word).rstrip(".")] for k, word in words.items()}


def implied_parameter(name: str, cells: list[Any]) -> Parameter:
    """A choice among a column's words, or the range of its numbers: on a log scale if that spreads them more evenly."""
    if not cells:
        raise ValueError(f"Column {name!r} has no value in any row. Drop it with --ignore.")
    levels = sorted(set(cells))
    if isinstance(levels[0], str):
        return Choice(levels)
    low, high = levels[0], levels[-1]
    median = levels[len(levels) // 2]
    log = low > 0 and high >= _LOG_SPAN * low and median < high / 7 and len(levels) > 2
    if log:
        warn(f"Column {name!r} is taken on a log scale. For a plain one, give --param '{name}={low}:{high}'.")
    return Float(low, high, log=log)


def with_implied_conditions(parameters: dict[str, Parameter], points: Points) -> dict[str, Parameter]:
    """A parameter gets a condition if other columns explain just where its cells are empty."""
    choices = {name: p for name, p in parameters.items() if isinstance(p, Choice)}
    rows = [
        {name: choices[name].number(v) if name in choices else v for name, v in x.items() if parameters[name].holds(v)}
        for x in points
    ]
    whole = {name for name in parameters.keys() - choices if all(x.get(name, 0) % 1 == 0 for x in rows)}
    found = dict(parameters)
    for name, parameter in parameters.items():
        used = [x for x in rows if name in x]
        unused = [x for x in rows if name not in x]
        if parameter.when or parameter.has_default or min(len(used), len(unused)) < _LEAST_ROWS_FOR_A_CONDITION:
            continue
        condition = infer_condition(name, used, unused, choices, whole)
        if not any(is_met(condition, x) for x in unused):
            when = condition_text(condition, lambda parent, position: repr(choices[parent].options[position]))
            warn(f"Column {name!r} is filled only when {when}, and is taken as inactive elsewhere. See --when.")
            found[name] = replace(parameter, when=when)
    return found
