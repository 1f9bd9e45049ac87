"""Pieces of HTML. `text` is the one way in for what a user wrote; the other functions take and give HTML."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any


def printable(words: str, most: int) -> str:
    """At most `most` characters, without those that XML or UTF-8 cannot hold or that turn the reading order."""
    if len(words) > most:
        tail = most // 3
        words = f"{words[: most - tail - 1]}…{words[-tail:]}"
    return "".join(c if c.isprintable() or c == "\n" else " " if c.isspace() else "�" for c in words)


def text(words: object, most: int = 200) -> str:
    return escape(printable(str(words), most))


def number(value: Any, digits: int = 6) -> str:
    """A value as plain text; a float to so many digits."""
    if not isinstance(value, float):
        return str(value)
    short = f"{value:.{digits}g}"
    return f"{float(short):.0f}" if "e+" in short and abs(value) < 1e7 else short


def badge(kind: str, words: str | None = None) -> str:
    return f'<span class="badge {kind}">{words or kind}</span>'


def percent(share: float) -> str:
    """It is 0% or 100% only when that is exact."""
    if 0 < share < 0.001:
        return "under 0.1%"
    if 0.999 < share < 1:
        return "over 99.9%"
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share < 1 else f"{share:.0%}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def time_unit(seconds: float) -> tuple[str, float]:
    """The unit that suits a length of time, and the seconds in it."""
    units = [("days", 86400.0), ("hours", 3600.0), ("minutes", 60.0), ("seconds", 1.0)]
    return next((unit for unit in units if seconds >= 2 * unit[1]), ("ms", 0.001) if seconds < 0.5 else units[-1])


def duration(seconds: float) -> str:
    name, length = time_unit(seconds)
    amount = seconds / length
    if amount < 0.1:
        return "under 0.1 ms"
    return f"{amount:,.{0 if amount >= 10 else 1}f} {name}"


def note(html: str) -> str:
    return f'<p class="note">{html}</p>'


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    heads = "".join(f"<th>{cell}</th>" for cell in head)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table><thead><tr>{heads}</tr></thead><tbody>{body}</tbody></table></div>'


def folded(summary: str, html: str) -> str:
    return f"<details><summary>{summary}</summary>{html}</details>"


def bars(rows: Iterable[tuple[str, float, str]]) -> str:
    """For each row its label, a bar in proportion to its size, and a figure."""
    rows = list(rows)
    longest = max(size for _, size, _ in rows) or 1.0
    cells = "".join(
        f'<tr><th>{label}</th><td>{figure}</td><td class="bar"><i style="width:{size / longest:.1%}"></i></td></tr>'
        for label, size, figure in rows
    )
    return f'<table class="bars">{cells}</table>'


def figure(caption: str, svg: str, keys: Iterable[tuple[str, str]] = ()) -> str:
    return f"<figure><figcaption>{caption}</figcaption>{svg}{legend(keys)}</figure>"


def legend(keys: Iterable[tuple[str, str]]) -> str:
    """Each key is a class in the style sheet, and its meaning as plain text."""
    entries = "".join(f'<span><i class="{look}"></i>{text(meaning)}</span>' for look, meaning in keys)
    return entries and f'<div class="legend">{entries}</div>'
