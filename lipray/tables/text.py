"""The text of a file, in whichever encoding an editor or a spreadsheet saved it."""

import locale
import re
import sys
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from lipray.tables.cells import Cell

STANDARD_INPUT = "-"

UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# With further code pages to choose from, a detector takes short Western headers for Czech or Chinese.
_LIKELY = (*UNICODE, "cp1252", *([locale.getencoding()] if sys.platform == "win32" else []))
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\u2060\ufeff]")


def source_name(path: str | Path) -> str:
    return "Standard input" if path == STANDARD_INPUT else str(path)


def read_bytes(path: str | Path) -> bytes:
    try:
        return sys.stdin.buffer.read() if path == STANDARD_INPUT else Path(path).read_bytes()
    except OSError as error:
        remedy = " If it is open in a spreadsheet, close it." if isinstance(error, PermissionError) else ""
        raise ValueError(f"Cannot read {path}: {error.strerror}.{remedy}") from None


def encoding_of(data: bytes, likely: Sequence[str] = _LIKELY) -> str:
    import chardet

    found = chardet.detect(data, include_encodings=likely, no_match_encoding="utf-8", max_bytes=len(data) + 1)
    return found["encoding"] or "utf-8"


def text_of(data: bytes, name: str) -> tuple[str, str | None]:
    """A file's text with `\\n` line ends, and its code page if that is a guess which matters."""
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        raise ValueError(
            f"{name} is no text, is in an unknown encoding, or breaks off. "
            "Save it as UTF-8 (a table as CSV or .xlsx, with no password)."
        ) from None
    is_guess = not (encoding.lower().startswith("utf") or text.isascii())
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff")), encoding if is_guess else None


def clean(text: str) -> str:
    """A cell without the spaces around it or characters that nobody sees."""
    if isinstance(text, Cell) and (text.number is not None or text.fault):
        return text
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()


def folded(text: str) -> str:
    """The form in which two spellings of one word are equal: any letter case, width or spacing."""
    return " ".join(unicodedata.normalize("NFKC", clean(text)).casefold().split())
