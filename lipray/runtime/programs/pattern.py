"""The user's regular expression, made safe against taking an earlier or a partial number."""

import re

# What a program prints in place of a number, and numbers whose exponent a hasty `[0-9.]+` would cut off.
_NO_NUMBER = r"\*{2,}|[-+]?\b(?i:nan|inf(?:inity)?)\b"
_WITH_EXPONENT = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)[eEdD][-+]?[0-9]+|[0-9]*\.[0-9]+[-+][0-9]{3}\b)"
_PIECE = re.compile(r"\\.|\[\^?\]?(?:\\.|[^]\\])*\]|\(\?P<\w+>|\(\?|.", re.DOTALL)


def compile_pattern(text: str) -> tuple[re.Pattern[str], int]:
    """The pattern, and the number of the group that holds the value: the one named `value`, or else the first.

    A group that spells out digits also gets to match an overflow (`*****`), NaN, a minus sign and an exponent.
    Without that, `cost = ([0-9.]+)` would skip a last `cost = *****` and find the line before it.
    """
    try:
        pattern = re.compile(text, re.MULTILINE)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"pattern {text!r} is no regular expression: {error}.") from None
    if pattern.groups == 0:
        text = re.sub(r"\A((?:\(\?[a-z]+\))*)(.*)\Z", r"\1(\2)", text, flags=re.DOTALL)
    group = pattern.groupindex.get("value", 1)
    if pattern.flags & re.VERBOSE:  # its comments may hold brackets
        return pattern, min(group, pattern.groups)
    start, end = _group_span(text, group)
    body = text[start:end]
    if re.search(r"\\d|0-9", body) and not re.match(r"\\?\{", body):
        text = f"{text[:start]}{_NO_NUMBER}|{_WITH_EXPONENT}|-?(?:{body}){text[end:]}"
    try:
        return re.compile(text, re.MULTILINE), group
    except re.error:  # a group inside a look-behind must keep its width
        return pattern, min(group, pattern.groups)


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
