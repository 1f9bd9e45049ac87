"""Finds a program's value in text of any length, keeping only a bounded part of it."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lipray.errors import Infeasible, is_number
from lipray.runtime.programs.answers import VALUE, Answer, ProgramError, parse_answer
from lipray.runtime.programs.pattern import LONGEST_NUMBER, AmbiguousNumber, compile_pattern, uncut_number
from lipray.tables.numbers import parse_number
from lipray.tables.text import encoding_of

MAX_LINE = 1 << 22
MAX_MATCH = 1 << 16
CHUNK = 1 << 20

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16")
_BYTES_FOR_ENCODING = 1024
_KEPT_OF_ENDLESS_LINE = 200
_LONGEST_TERMINAL_CODE = 40
_TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")
_LINE_WITH_VALUE = re.compile(r"^[ \t]*([-+.0-9]\S*|\{.*\})[ \t]*$", re.MULTILINE)


def plain(text: str) -> str:
    """Text without colours, and with each line that a progress bar overwrote as a line of its own."""
    return _TERMINAL_CODE.sub("", text).replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")


def chunks_of(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        encoding = encoding_of(file.read(_BYTES_FOR_ENCODING), _ENCODINGS)
    with path.open(encoding=encoding, errors="replace") as file:
        while text := file.read(CHUNK):
            yield text


class Lines:
    """Puts text that arrives in pieces together to whole lines."""

    def __init__(self) -> None:
        self._pieces: list[str] = []  # of the line that has not ended yet
        self._length = 0

    def feed(self, text: str) -> str:
        """The lines that this text ends."""
        ended = ""
        if end := max(text.rfind("\n"), text.rfind("\r")) + 1:
            ended = plain("".join([*self._pieces, text[:end]]))
            self._restart([])
        self._pieces.append(text[end:])
        self._length += len(text) - end
        if self._length > MAX_LINE:
            line = "".join(self._pieces).strip()
            if text[-1].isspace():
                line += " "
            if len(line) > _KEPT_OF_ENDLESS_LINE:
                line = f"... {line[-_KEPT_OF_ENDLESS_LINE:]}"  # the dots keep it from passing for a number
            self._restart([line])
        return ended

    def _restart(self, pieces: list[str]) -> None:
        self._pieces = pieces
        self._length = 0


class _Best:
    """The best of the answers that it is offered. `sign` is 1 where the lowest is best, and -1 for the highest."""

    def __init__(self, key: str, sign: float) -> None:
        self._key = key
        self._sign = sign
        self.answer: Answer | None = None

    def offer(self, answer: Answer) -> None:
        value = answer[self._key]
        if is_number(value) and (self.answer is None or self._sign * value < self._sign * self.answer[self._key]):
            self.answer = answer


class LineReader:
    """Takes the answer from the last line that holds anything, or with `sign` from the best line that is a value."""

    def __init__(self, key: str = VALUE, sign: float | None = None) -> None:
        self._key = key
        self._best = None if sign is None else _Best(key, sign)
        self._lines = Lines()
        self._last = ""

    def feed(self, text: str) -> None:
        if not (lines := self._lines.feed(text).rstrip()):
            return
        self._last = lines[lines.rfind("\n") + 1 :]
        if self._best:
            for line in _LINE_WITH_VALUE.findall(lines):
                with suppress(ProgramError, Infeasible):
                    self._best.offer(parse_answer(line, "A line", self._key))

    def last_line(self) -> str:
        self.feed("\n")
        return self._last

    def answer(self, source: str) -> Answer:
        if not self.last_line():
            raise ProgramError(f"There is no value: {source} is empty.")
        best = self._best and self._best.answer
        try:
            last = parse_answer(self._last, f"The last line of {source}", self._key)
        except ProgramError:
            if not best:
                raise
        return best or last


class MatchReader:
    """Takes the value from the last match of a pattern, or with `sign` the best, and metrics from its named groups."""

    def __init__(self, pattern: str, key: str = VALUE, sign: float | None = None, group: int | None = None) -> None:
        self.pattern = pattern
        self._compiled, self._group = compile_pattern(pattern, group)
        self._key = key
        self._best = None if sign is None else _Best(key, sign)
        self._last: re.Match[str] | None = None
        self._ambiguity: str | None = None
        # The text starts with the end of what came before, for `^`, `\b` and the start of a number.
        self._text = "\n" * LONGEST_NUMBER

    def feed(self, text: str) -> None:
        self._text += text
        if len(self._text) > LONGEST_NUMBER + 4 * MAX_MATCH:
            self._scan(final=False)

    def _scan(self, final: bool) -> None:
        # A colour code or a line end may be cut in two, so the newest characters wait as they are.
        cut = len(self._text) if final else _safe_cut(self._text)
        text = self._text[:LONGEST_NUMBER] + plain(self._text[LONGEST_NUMBER:cut])
        settled = len(text) if final else len(text) - MAX_MATCH
        resume = settled
        for match in self._compiled.finditer(text, LONGEST_NUMBER):
            if match.end() > settled:  # more text could change it
                resume = max(min(match.start(), settled), settled - MAX_MATCH)
                break
            self._take(match)
        self._text = text[max(resume - LONGEST_NUMBER, 0) :] + self._text[cut:]

    def _take(self, match: re.Match[str]) -> None:
        self._last = match
        if self._best:
            try:
                self._best.offer(self._answer_in(match, "A match"))
            except AmbiguousNumber as error:
                self._ambiguity = str(error)
            except (ProgramError, Infeasible):
                pass

    def has_match(self) -> bool:
        if len(self._text) > LONGEST_NUMBER:
            self._scan(final=True)
        return self._last is not None

    def metrics(self) -> Answer:
        """All named groups of the last match."""
        return _named_groups(self._last, leave_out=None) if self.has_match() and self._last else {}

    def answer(self, source: str) -> Answer:
        if not self.has_match() or self._last is None:
            raise ProgramError(f"There is no value: the pattern {self.pattern!r} matches nothing in {source}.")
        if self._ambiguity:
            raise ProgramError(f"In a match of the pattern in {source}, {self._ambiguity}")
        best = self._best and self._best.answer
        try:
            last = self._answer_in(self._last, f"The last match of the pattern in {source}")
        except AmbiguousNumber as error:
            raise ProgramError(f"In the last match of the pattern in {source}, {error}") from None
        except ProgramError:
            if not best:
                raise
        return best or last

    def _answer_in(self, match: re.Match[str], where: str) -> Answer:
        answer = parse_answer(uncut_number(match, self._group), where, self._key)
        return _named_groups(match, leave_out=self._group) | answer


def _named_groups(match: re.Match[str], leave_out: int | None) -> Answer:
    found: Answer = {}
    for name, group in match.re.groupindex.items():
        if group == leave_out or match[group] is None:
            continue
        try:
            number = parse_number(uncut_number(match, group))
        except AmbiguousNumber as error:
            found[name] = error.text
        else:
            found[name] = match[group] if number is None else number
    return found


def _safe_cut(text: str) -> int:
    unfinished = re.search(r"(\x1b\[?[0-9;?]*|\r)\Z", text[-_LONGEST_TERMINAL_CODE:])
    return len(text) - (len(unfinished[0]) if unfinished else 0)
