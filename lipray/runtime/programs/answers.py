"""What a program may give as its answer: a number, a JSON object, or the word `infeasible`."""

import json
import math
from typing import Any

from lipray.errors import Infeasible
from lipray.tables.numbers import parse_number

VALUE = "value"
RESIDUALS = "residuals"

Answer = dict[str, Any]

_LONGEST_QUOTE = 200


class ProgramError(Exception):
    """A program failed or gave no value. The message says all; a traceback would only show lipray."""

    traceback_is_noise = True


def parse_json(text: str) -> dict[str, Any] | list[Any] | None:
    """A JSON object or array; None for anything else."""
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict | list) else None


def quoted(text: str) -> str:
    half = _LONGEST_QUOTE // 2
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[:half]} ... {text[-half:]}")


def parse_answer(text: str, where: str, key: str = VALUE) -> Answer:
    """The entry `key`, which is the value or the residuals, and any metrics."""
    text = text.strip()
    _raise_if_infeasible(text)
    found = parse_json(text)
    if isinstance(found, dict):
        return checked(found, where, key)
    if key == RESIDUALS:
        if found is None:
            raise ProgramError(f'{where} is {quoted(text)}, which is no JSON array and no object with "residuals".')
        return checked({key: found}, where, key)
    number = parse_number(text)
    if number is None or not math.isfinite(number):
        raise ProgramError(f'{where} is {quoted(text)}, which is no finite number and no JSON object with "{key}".')
    return {key: number}


def checked(answer: Answer, where: str, key: str) -> Answer:
    _raise_if_infeasible(answer.get(key, answer.get(VALUE)))
    if key not in answer:
        raise ProgramError(f'{where} is a JSON object without "{key}": {quoted(json.dumps(answer))}.')
    entry = answer[key]
    if key == RESIDUALS:
        wanted = "an array of numbers"
        fits = isinstance(entry, list) and all(map(is_json_number, entry))
    else:
        wanted = "a number"
        fits = is_json_number(entry)
    if not fits:
        raise ProgramError(f'{where} has {quoted(json.dumps(entry))} as its "{key}", not {wanted}.')
    return answer


def is_json_number(entry: Any) -> bool:
    return isinstance(entry, int | float) and not isinstance(entry, bool)


def _raise_if_infeasible(entry: Any) -> None:
    if isinstance(entry, str) and entry.casefold() == "infeasible":
        raise Infeasible("The program says so.")
