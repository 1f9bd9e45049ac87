"""Turns the matches of a pattern in a running program's output into reports, for early stopping."""

import math
from collections.abc import Callable

from lipray.errors import warn
from lipray.runtime.programs.answers import VALUE, ProgramError, quoted
from lipray.runtime.programs.output import Lines
from lipray.runtime.programs.pattern import (
    AmbiguousNumber,
    checked_pattern,
    compile_pattern,
    refuse_counter_as_value,
    uncut_number,
)
from lipray.tables.numbers import parse_number

STEP = "step"
# Into a pipe, Python and gfortran would hold their output back until it is too late to stop them.
UNBUFFERED = {"PYTHONUNBUFFERED": "1", "GFORTRAN_UNBUFFERED_PRECONNECTED": "y"}


def reported_group(pattern: str, key: str = VALUE) -> int:
    """The group with the value: that named `key` or `value`, or else the first that is not `step`."""
    compiled = checked_pattern(pattern)
    for name in (key, VALUE):
        if name in compiled.groupindex:
            return compiled.groupindex[name]
    groups = [group for group in range(1, compiled.groups + 1) if group != compiled.groupindex.get(STEP)]
    if not groups and compiled.groups:
        raise ValueError(f"report_pattern {pattern!r} has a group for the step, but none for the value. Add one.")
    refuse_counter_as_value(pattern, groups)
    if len(groups) > 1:
        warn(
            f"report_pattern {pattern!r} has several groups, and the first is taken as the value. "
            "Name them, as in (?P<step>...) and (?P<value>...)."
        )
    return groups[0] if groups else 1


class Reporter:
    """Listens to one stream, a line at a time. `report` takes a value and a step, and may raise `Pruned`."""

    def __init__(self, pattern: str, group: int, report: Callable[..., None]) -> None:
        self._pattern, self._group = compile_pattern(pattern, group)
        self._report = report
        self._lines = Lines()

    def feed(self, text: str) -> None:
        for line in self._lines.feed(text).split("\n"):
            for match in self._pattern.finditer(line):
                try:
                    value = parse_number(uncut_number(match, self._group))
                    step = _step(uncut_number(match, STEP)) if STEP in self._pattern.groupindex else None
                except AmbiguousNumber as error:
                    raise ProgramError(f"In a match of report_pattern, {error}") from None
                self._report(math.nan if value is None else value, step=step)


def _step(text: str) -> float:
    step = parse_number(text)
    if step is None or not math.isfinite(step):
        raise ProgramError(f"The step in a match of report_pattern is {quoted(text)}, which is no number.")
    return int(step) if step.is_integer() else step
