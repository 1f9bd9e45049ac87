"""The exceptions and the warning that lipray raises, and help with wording them."""

import contextlib
import difflib
import inspect
import math
import numbers
import os
import re
import warnings
from collections.abc import Iterable
from datetime import timedelta
from pathlib import Path
from typing import Any


class Infeasible(Exception):
    """Raise this in an objective where a point has no valid value. The search learns to avoid the place."""


class Pruned(Exception):
    """A report raises this where its trial is not worth finishing. An objective may raise it too."""


class Waiting(Exception):
    """`Study.ask` has no point to give until a pending trial is told."""


class StoreError(ValueError):
    """A store cannot be opened, locked or written. All that was committed to it is intact."""


class FromNewerRelease(Exception):
    """Stored data holds something that this release does not know. The argument names it."""


class LiprayWarning(UserWarning):
    """Something that the user should know, though the run goes on."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in lipray the cause lies."""
    inside = (f"{Path(__file__).parent}{os.sep}", contextlib.__file__)
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_back and frame.f_code.co_filename.startswith(inside):
        frame = frame.f_back
        level += 1
    warnings.warn(message, LiprayWarning, stacklevel=level)


def refuse_or_warn(message: str, *, has_results: bool) -> None:
    """For a setup that most likely gives wrong values. A study that has results with it may go on."""
    if not has_results:
        raise ValueError(message)
    warn(message)


def suggestion(word: object, known: Iterable[str]) -> str:
    """A sentence to end an error about an unknown name: the nearest known one, or the list."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if nearest := difflib.get_close_matches(str(word).casefold(), folded, n=1):
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "There are none."
    return f"Use one of: {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def is_number(value: Any) -> bool:
    """True for a finite real number. A boolean is none."""
    try:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def whole_number(name: str, value: Any, least: int, most: int | None = None) -> int:
    """`value` as an int, or an error that names the option."""
    if not is_number(value) or value != int(value) or value < least or (most is not None and value > most):
        span = f"of at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    """`value` as a float, or an error that names the option."""
    if not is_number(value) or value < 0 or (value == 0 and not or_zero):
        raise ValueError(f"{name} must be a finite number {'of at least' if or_zero else 'above'} 0, not {value!r}.")
    return float(value)


def seconds(name: str, value: Any) -> float:
    """A length of time above 0: a number of seconds, a `timedelta`, or text such as "90m", "2h" or "1h30m"."""
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if not isinstance(value, str):
        return positive_number(name, value)
    text = "".join(value.lower().split())
    with contextlib.suppress(ValueError):
        return positive_number(name, float(text))
    units = {"s": 1, "sec": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
    part = rf"(\d+\.?\d*|\.\d+)({'|'.join(sorted(units, key=len, reverse=True))})"
    if not re.fullmatch(f"({part})+", text):
        raise ValueError(f"{name} must be a number of seconds above 0, or a time such as 90m or 2h, not {value!r}.")
    return positive_number(name, sum(float(amount) * units[unit] for amount, unit in re.findall(part, text)))


def finite_number(name: str, value: Any) -> float:
    """`value` as a float, or an error that names the option."""
    if not is_number(value):
        raise ValueError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def flag(name: str, value: Any) -> bool:
    """`value` as a bool, or an error that names the option."""
    is_numpy_bool = getattr(value, "shape", None) == () and str(getattr(value, "dtype", "")) == "bool"
    if not isinstance(value, bool) and not is_numpy_bool:
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
