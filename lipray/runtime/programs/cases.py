"""Load cases: several runs of the program for each point, and the one answer that they add up to."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from lipray.errors import positive_number
from lipray.runtime.programs.answers import RESIDUALS, VALUE, Answer
from lipray.runtime.programs.comparison import Comparison
from lipray.runtime.programs.data import load_data
from lipray.runtime.programs.options import ProgramOptions, as_list

CASE = "case."
# What a case may set besides its placeholders.
CASE_OPTIONS = ("weight", "data", "sigma")


@dataclass(frozen=True)
class Case:
    """`name` is empty in a study without cases. `values` are by placeholder, such as `case.load`."""

    name: str
    weight: float
    values: dict[str, Any]
    comparison: Comparison | None

    def qualified(self, metric: str) -> str:
        return f"{self.name}.{metric}" if self.name else metric


def load_cases(options: ProgramOptions, results: Sequence[PurePath], root: Path) -> list[Case]:
    if not options.cases:
        return [Case("", 1.0, {}, _comparison({}, options, results, root))]
    names = [name.casefold() for name in options.cases]
    cases = []
    for name, given in options.cases.items():
        if not re.fullmatch(r"\w([\w.+-]*\w)?", name) or names.count(name.casefold()) > 1:
            raise ValueError(
                f"A case cannot be named {name!r}. Its folder takes the name, so use letters, digits, - and _, "
                "and let no two differ only in letter case."
            )
        try:
            cases.append(_case(name, given, options, results, root))
        except ValueError as error:
            raise ValueError(f"Case {name!r}: {error}") from None
    return cases


def _case(
    name: str, given: Mapping[str, Any], options: ProgramOptions, results: Sequence[PurePath], root: Path
) -> Case:
    values: dict[str, Any] = {f"{CASE}name": name}
    for key, value in given.items():
        if key in ("data", "sigma"):
            continue
        if not isinstance(value, str | int | float):
            raise ValueError(f"{key} must be a number, text, true or false, not {value!r}.")
        values[f"{CASE}{key}"] = value
    if options.has_data and not (given.get("data") or options.data):
        raise ValueError("it has no data, though other cases have. Give each its table.")
    if "sigma" in given and not options.has_data:
        raise ValueError("sigma describes measured data, and it has none. Give it data, or rename the key.")
    weight = positive_number("weight", given.get("weight", 1))
    return Case(name, weight, values, _comparison(given, options, results, root))


def _comparison(
    given: Mapping[str, Any], options: ProgramOptions, results: Sequence[PurePath], root: Path
) -> Comparison | None:
    if not options.has_data:
        return None
    sources = as_list(given.get("data", options.data))
    tables = load_data(sources, root, options.on, options.compare, as_list(given.get("sigma", options.sigma)))
    return Comparison(tables, results, all_required=bool(options.compare))


def joined(cases: Sequence[Case], answers: Sequence[Answer], is_fit: bool, goals: Sequence[str] = ()) -> Answer:
    """The weighted sum of the values or of each goal, or of the residuals' squares. Metrics get their case's name."""
    if not cases[0].name:
        return answers[0]
    key = RESIDUALS if is_fit else VALUE
    total: Answer = {}
    for case, answer in zip(cases, answers, strict=True):
        total |= {case.qualified(name): entry for name, entry in answer.items() if not (is_fit and name == key)}
    weighted = [(case.weight, answer) for case, answer in zip(cases, answers, strict=True)]
    if is_fit:
        parts = [math.sqrt(weight) * np.asarray(answer[key], float) for weight, answer in weighted]
        return total | {key: np.concatenate(parts)}
    return total | {name: sum(weight * answer[name] for weight, answer in weighted) for name in goals or [key]}
