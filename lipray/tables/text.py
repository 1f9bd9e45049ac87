"""The text of a file, in whichever encoding an editor or a spreadsheet saved it."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from lipray.tables.cells import Cell

STANDARD_INPUT = "-"

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"]
_CODE_PAGES += ["cp932", "gb18030", "cp949", "cp950", "mac_roman", "cp850"]
_BINARY = {
    b"PK\x03\x04": "a workbook (.xlsx, .ods) or a zip archive",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls), or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"%PDF-": "a PDF",
    b"{\\rtf": "rich text (RTF)",
    b"SQLite format 3\x00": "a database",
}
_BYTES_SAMPLED = 2000
_INVISIBLE = re.compile("\x1b\\[[0-9;]*m|[\x00\x1a\u200b\u200e\u200f\u2060\ufeff]")


def source_name(path: str | Path) -> str:
    return "Standard input" if path == STANDARD_INPUT else str(path)


def read_bytes(path: str | Path) -> bytes:
    try:
        return sys.stdin.buffer.read() if path == STANDARD_INPUT else Path(path).read_bytes()
    except OSError as error:
        remedy = " If it is open in a spreadsheet, close it." if isinstance(error, PermissionError) else ""
        raise ValueError(f"Cannot read {path}: {error.strerror}.{remedy}") from None


def read_text(path: str | Path, words: Iterable[str] = ()) -> tuple[str, bool]:
    """A file's text with `\\n` line ends, and whether its code page had to be guessed.

    The guess is the code page in which most of `words` appear, and the Western one if none does.
    """
    return text_of(read_bytes(path), source_name(path), words)


def text_of(data: bytes, name: str, words: Iterable[str]) -> tuple[str, bool]:
    for start, kind in _BINARY.items():
        if data.startswith(start):
            raise ValueError(f"{name} is {kind}. Save it as plain text (a table as CSV or .xlsx).")
    try:
        text, guessed = _decode(data, words)
    except UnicodeDecodeError as error:
        raise ValueError(f"{name} is {error.encoding.upper()} that breaks off at byte {error.start}.") from None
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))
    # A file pasted from a web page may bring its code fence along.
    return re.sub(r"\A\s*?```.*(\n(?s:.*)\n)```\s*\Z", r"\1", text), guessed


def _decode(data: bytes, words: Iterable[str]) -> tuple[str, bool]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding), False
    # UTF-16 without a mark shows in its zero bytes: every other one, where the text is Latin.
    start = data[:_BYTES_SAMPLED]
    even = start[::2].count(0)
    odd = start[1::2].count(0)
    if abs(even - odd) > len(start) / 8:
        return data.decode("utf-16-be" if even > odd else "utf-16-le"), False
    try:
        return data.decode(), False
    except UnicodeDecodeError:
        foreign = [folded(word) for word in words if not word.isascii()]
        readings = [data.decode(page, "replace") for page in (_CODE_PAGES if foreign else _CODE_PAGES[:1])]
        return max(readings, key=lambda text: sum(map(folded(text).__contains__, foreign))), True


def clean(text: str) -> str:
    """A cell without the spaces around it or characters that nobody sees."""
    if isinstance(text, Cell) and (text.number is not None or text.is_unsaved):
        return text
    if text.isascii() and text.isprintable():
        return text.strip()
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).strip()


def folded(text: str) -> str:
    """The form in which two spellings of one word are equal: any letter case, width or spacing."""
    return " ".join(unicodedata.normalize("NFKC", clean(text)).casefold().split())
