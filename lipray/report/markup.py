"""Pieces of HTML. `text` is the one way in for what a user wrote; the other functions take and give HTML."""

from collections.abc import Iterable, Sequence
from html import escape


def printable(words: str, most: int) -> str:
    """At most `most` characters, without those that XML or UTF-8 cannot hold or that turn the reading order."""
    if len(words) > most:
        tail = most // 3
        words = f"{words[: most - tail - 1]}…{words[-tail:]}"
    return "".join(c if c.isprintable() or c == "\n" else " " if c.isspace() else "�" for c in words)


def text(words: object, most: int = 200) -> str:
    return escape(printable(str(words), most))


def badge(kind: str, words: str | None = None) -> str:
    return f'<span class="badge {kind}">{words or kind}</span>'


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
