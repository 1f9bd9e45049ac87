"""Full tables of measured reaction yields, as the EDBO project publishes them. The value is minus the yield."""

import csv
import functools
import math
from collections.abc import Mapping
from typing import Any

import lipray
from lipray_bench import spec
from lipray_bench.problems.data import Folder, data_file, file_digest
from lipray_bench.problems.problem import Problem


def reaction(table: str, data: Folder | None = None, substrate: int | None = None) -> Problem:
    """Each factor is a choice among the levels in the table. A combination that was never measured fails.

    `substrate` holds the first factor at its level of that number, from 1. The other levels are its relatives.
    """
    path = data_file(data, "reactions", f"{table}.csv")
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    if not rows or "yield" not in rows[0]:
        raise ValueError(f"{path} needs a column 'yield' and at least one row.")
    factors = [name for name in rows[0] if name not in ("entry", "yield")]
    values = {tuple(_level(row[name]) for name in factors): -float(row["yield"]) for row in rows}
    columns = zip(*values, strict=True)
    space = {name: _choice(set(levels)) for name, levels in zip(factors, columns, strict=True)}

    def lookup(held: dict[str, Any], x: Mapping[str, Any]) -> float:
        return values.get(tuple({**x, **held}[name] for name in factors), math.nan)

    held: dict[str, Any] = {}
    relatives = {}
    if substrate is not None:
        levels = list(space.pop(factors[0]).values)
        held = {factors[0]: levels.pop(spec.one_of("substrate", substrate, range(1, len(levels) + 1)) - 1)}
        relatives = {f"{file_digest(path)} {level}": functools.partial(lookup, {factors[0]: level}) for level in levels}
    best = min((key for key in values if not held or key[0] == held[factors[0]]), key=values.__getitem__)
    argmin = {name: level for name, level in zip(factors, best, strict=True) if name in space}
    function = functools.partial(lookup, held)
    return Problem(function, space, optimum=values[best], argmin=argmin, files=[path], relatives=relatives)


def _level(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _choice(levels: set[Any]) -> lipray.Choice:
    """Temperatures and concentrations are in order; compounds have none."""
    if all(isinstance(level, float) for level in levels):
        return lipray.Choice(sorted(levels), ordered=True)
    return lipray.Choice(sorted(levels, key=str))


REACTIONS = {
    "aryl-amination": functools.partial(reaction, "aryl_amination"),
    "direct-arylation": functools.partial(reaction, "direct_arylation"),
}
