"""The user's regular expression, made safe against taking an earlier or a partial number."""

import re

from lipray.tables.numbers import WITH_EXPONENT, readings

# The most characters of one number, with its sign, its separators and its exponent.
LONGEST_NUMBER = 64

# What a program prints in place of a number.
_NO_NUMBER = r"\*{2,}|[-+]?\b(?i:nan|inf(?:inity)?)\b"
_PIECE = re.compile(r"\\.|\[\^?\]?(?:\\.|[^]\\])*\]|\(\?P<\w+>|\(\?|.", re.DOTALL)
_SEPARATOR = "[.,'’\u00a0\u202f\u2009]"
_REST_OF_NUMBER = re.compile(rf"[0-9]*(?:{_SEPARATOR}[0-9]+)*(?:[eEdD][-+]?[0-9]+)?")
_START_OF_NUMBER = re.compile(rf"(?<![\w.])[-−]?(?:[0-9]+{_SEPARATOR})*\Z")


class AmbiguousNumber(ValueError):
    """A group took a part of what may be one number or two."""

    def __init__(self, text: str) -> None:
        super().__init__(
            f"{text!r} may be two numbers, or one with a decimal comma or grouped digits. Print it as in 1234.5; "
            "or, if the comma only stands between two numbers, put it in the pattern, outside the group."
        )
        self.text = text


def compile_pattern(text: str, group: int | None = None) -> tuple[re.Pattern[str], int]:
    """The pattern, and the number of the group that holds the value: by default that named `value`, or the first.

    A group that spells out digits also gets to match an overflow (`*****`), NaN, a minus sign and an exponent.
    Without that, `cost = ([0-9.]+)` would skip a last `cost = *****` and find the line before it.
    """
    pattern = checked_pattern(text)
    if pattern.groups == 0:
        text = re.sub(r"\A((?:\(\?[a-z]+\))*)(.*)\Z", r"\1(\2)", text, flags=re.DOTALL)
    group = group or pattern.groupindex.get("value", 1)
    if pattern.flags & re.VERBOSE:  # its comments may hold brackets
        return pattern, min(group, pattern.groups)
    start, end = _group_span(text, group)
    body = text[start:end]
    if re.search(r"\\d|0-9", body) and not re.match(r"\\?\{", body):
        text = f"{text[:start]}{_NO_NUMBER}|{WITH_EXPONENT}|-?(?:{body}){text[end:]}"
    try:
        return re.compile(text, re.MULTILINE), group
    except re.error:  # a group inside a look-behind must keep its width
        return pattern, min(group, pattern.groups)


def checked_pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text, re.MULTILINE)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"pattern {text!r} is no regular expression: {error}.") from None


def refuse_counter_as_value(text: str, groups: list[int]) -> None:
    """Of several groups that could be the value the first is, which in `epoch (\\d+) loss (\\S+)` is a slip."""
    if len(groups) > 1 and text[slice(*_group_span(text, groups[0]))] in (r"\d+", "[0-9]+"):
        raise ValueError(
            f"The pattern {text!r} has several groups, and the first looks like the step. "
            "Name the one with the value, as in (?P<value>...)."
        )


def uncut_number(match: re.Match[str], group: int | str) -> str:
    """A group's text. Where that is a number, or a part of one that goes on past the match, it is all of that number.

    So `([0-9.]+)` reads `1,234.5` as 1234.5 and not as 1.
    """
    text = match[group] or ""
    if not re.fullmatch(r"[-+−]?[0-9.][0-9.,'’]*(?:[eEdD][-+]?[0-9]+)?", text):
        return text
    before = _digits_before(match, group)
    after = _digits_after(match, group)
    whole = f"{before}{text}{after}"
    meanings = readings(whole)
    if not meanings:  # a list such as 0.5,0.7
        return text
    if "," not in whole and "." in meanings:
        return repr(meanings["."])
    # A comma that groups digits is safe to drop. One before the match may as well end another field.
    if set(meanings) == {"."} and "," not in before:
        return repr(meanings["."])
    raise AmbiguousNumber(whole)


def _digits_before(match: re.Match[str], group: int | str) -> str:
    start = match.start(group)
    takes_last_field = match.end(group) == match.end() and match.re.pattern.endswith("$")
    if start != match.start() or takes_last_field:
        return ""
    found = _START_OF_NUMBER.search(match.string, max(start - LONGEST_NUMBER, 0), start)
    return found[0] if found else ""


def _digits_after(match: re.Match[str], group: int | str) -> str:
    end = match.end(group)
    found = _REST_OF_NUMBER.match(match.string, end, end + LONGEST_NUMBER)
    return found[0] if found and end == match.end() else ""


def _group_span(text: str, group: int) -> tuple[int, int]:
    """Where the inside of a capturing group starts and ends."""
    opened: list[int | None] = []
    for piece in _PIECE.finditer(text):
        if piece[0].startswith("("):
            captures = piece[0] != "(?"
            group -= captures
            opened.append(piece.end() if captures and group == 0 else None)
        elif piece[0] == ")" and opened and (start := opened.pop()) is not None:
            return start, piece.start()
    return 0, 0
