"""A flag that takes one value keeps only its last, so one that is given twice gets a warning."""

from collections.abc import Sequence
from typing import Any

from lipray.errors import warn


def warn_of_repeated_flags(command: Any, words: Sequence[str]) -> None:
    """`command` is a Click command or group, and `words` are its arguments."""
    remaining = list(words)
    while remaining and remaining[0] in getattr(command, "commands", {}):
        command = command.commands[remaining.pop(0)]
    flags = [parameter for parameter in command.params if parameter.param_type_name == "option"]
    by_spelling = {spelling: flag for flag in flags for spelling in (*flag.opts, *flag.secondary_opts)}
    uses: dict[str, list[tuple[str, str]]] = {}
    while remaining and (word := remaining.pop(0)) != "--":
        spelling, value = _split(word)
        if (flag := by_spelling.get(spelling)) is None:
            continue
        if value is None and not flag.is_flag and remaining:
            value = remaining.pop(0)
        if not flag.multiple:
            meaning = str(spelling in flag.opts) if flag.is_flag else str(value)
            uses.setdefault(flag.name, []).append((spelling if flag.is_flag else f"{spelling} {value}", meaning))
    for *earlier, (last, meaning) in uses.values():
        if dropped := [written for written, other in earlier if other != meaning]:
            warn(f"{' and '.join(dropped)} is not used, since {last} comes after it. Keep one.")


def _split(word: str) -> tuple[str, str | None]:
    """A flag and the value that is attached to it, as in `--seed=3` or `-n8`."""
    if word.startswith("--"):
        spelling, equals, value = word.partition("=")
        return spelling, value if equals else None
    return word[:2], word[2:] or None
