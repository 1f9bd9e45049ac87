"""Finds a program's value in text of any length, keeping only a bounded part of it."""

import codecs
import json
import math
import re
from pathlib import Path
from typing import Any

from lipray.errors import Infeasible
from lipray.runtime.programs.pattern import compile_pattern

MAX_LINE = 1 << 22
MAX_MATCH = 1 << 16
MAX_JSON_FILE = 1 << 24
CHUNK = 1 << 20

_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))(?:[eEdD]([-+]?[0-9]+)|([-+][0-9]{3}))?")
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class ProgramError(Exception):
    """A program failed or gave no value. The message says all; a traceback would only show lipray."""

    traceback_is_noise = True


def plain(text: str) -> str:
    """Text without colours, and with each line that a progress bar overwrote as a line of its own."""
    return _TERMINAL_CODE.sub("", text).replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")


def _number(text: str) -> float | None:
    """A number as C or Fortran writes it: 1e-3, 1.0D-03, or 1.0-100 with its E squeezed out."""
    match = _NUMBER.fullmatch(text.strip())
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def _json_object(text: str) -> dict[str, Any] | None:
    try:
        found = json.loads(text)
    except (ValueError, RecursionError):
        return None
    return found if isinstance(found, dict) else None


def _quoted(text: str) -> str:
    return repr(text if len(text) <= 200 else f"{text[:100]} ... {text[-100:]}")


def _answer(text: str, where: str) -> dict[str, Any]:
    text = text.strip()
    if (number := _number(text)) is not None and math.isfinite(number):
        return {"value": number}
    answer = _json_object(text)
    if (text if answer is None else str(answer.get("value"))).casefold() == "infeasible":
        raise Infeasible("The program says so.")
    if answer is None:
        raise ProgramError(f'{where} is {_quoted(text)}, which is no finite number and no JSON object with "value".')
    if "value" not in answer:
        raise ProgramError(f'{where} is a JSON object without "value": {_quoted(text)}.')
    if isinstance(answer["value"], bool) or not isinstance(answer["value"], int | float):
        raise ProgramError(f'{where} has {_quoted(json.dumps(answer["value"]))} as its "value", not a number.')
    return answer


class LastLine:
    """Takes the value from the last line that holds anything."""

    def __init__(self) -> None:
        self._line = ""
        self._pieces: list[str] = []  # of the line that has not ended yet
        self._length = 0

    def feed(self, text: str) -> None:
        if end := max(text.rfind("\n"), text.rfind("\r")) + 1:
            if lines := plain("".join([*self._pieces, text[:end]])).rstrip():
                self._line = lines[lines.rfind("\n") + 1 :]
            self._pieces, self._length = [], 0
        self._pieces.append(text[end:])
        self._length += len(text) - end
        if self._length > MAX_LINE:
            line = "".join(self._pieces).strip() + " " * text[-1].isspace()
            # The dots keep the rest of an endless line from passing for a number.
            self._pieces, self._length = [line if len(line) <= 200 else f"... {line[-200:]}"], 0

    def answer(self, source: str) -> dict[str, Any]:
        self.feed("\n")
        if not self._line:
            raise ProgramError(f"There is no value: {source} is empty.")
        return _answer(self._line, f"The last line of {source}")


class LastMatch:
    """Takes the value from the last match of a pattern, and metrics from its other named groups."""

    def __init__(self, pattern: str) -> None:
        self._given = pattern
        self._pattern, self._group = compile_pattern(pattern)
        self._last: re.Match[str] | None = None
        # The text starts with one character of what came before, for `^` and `\b` to look at.
        self._text = "\n"

    def feed(self, text: str) -> None:
        self._text += text
        if len(self._text) > 4 * MAX_MATCH:
            self._scan(final=False)

    def _scan(self, final: bool) -> None:
        # A colour code or a line end may be cut in two, so the newest characters wait as they are.
        cut = len(self._text) if final else _safe_cut(self._text)
        text = self._text[0] + plain(self._text[1:cut])
        settled = len(text) if final else len(text) - MAX_MATCH
        resume = settled
        for match in self._pattern.finditer(text, 1):
            if match.end() > settled:  # more text could change it
                resume = max(min(match.start(), settled), settled - MAX_MATCH)
                break
            self._last = match
        self._text = text[max(resume - 1, 0) :] + self._text[cut:]

    def answer(self, source: str) -> dict[str, Any]:
        self._scan(final=True)
        if self._last is None:
            raise ProgramError(f"There is no value: the pattern {self._given!r} matches nothing in {source}.")
        metrics = {
            name: text if (number := _number(text)) is None else number
            for name, text in self._last.groupdict().items()
            if text is not None and self._pattern.groupindex[name] != self._group
        }
        return metrics | _answer(self._last[self._group] or "", f"The last match of the pattern in {source}")


def _safe_cut(text: str) -> int:
    unfinished = re.search(r"(\x1b\[?[0-9;?]*|\r)\Z", text[-40:])
    return len(text) - (len(unfinished[0]) if unfinished else 0)


def reader_for(pattern: str | None) -> LastLine | LastMatch:
    return LastLine() if pattern is None else LastMatch(pattern)


def read_result(path: Path, name: str, pattern: str | None) -> dict[str, Any]:
    """The value in a result file."""
    if not path.is_file():
        raise ProgramError(f"The program wrote no {name} in {path.parents[len(Path(name).parts) - 1]}.")
    with path.open("rb") as file:
        encoding = "utf-16" if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig"
    reader = reader_for(pattern)
    with path.open(encoding=encoding, errors="replace") as file:
        if pattern is None and path.stat().st_size <= MAX_JSON_FILE and _json_object(whole := file.read()) is not None:
            return _answer(whole, name)
        file.seek(0)
        while text := file.read(CHUNK):
            reader.feed(text)
    return reader.answer(name)
