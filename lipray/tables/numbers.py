"""The one home for reading numbers: as programs write them, and as people do, with decimal commas and groups."""

import re
import unicodedata
from decimal import Decimal

from lipray.tables.cells import Cell
from lipray.tables.text import clean, folded

_DIGITS = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
# Patterns to build others from. Fortran writes 1.0D-03, and squeezes the E out of 1.0E-100.
NUMBER = rf"[-+−]?{_DIGITS}(?:[eE][-+]?[0-9]+)?"
WITH_EXPONENT = rf"[-+]?(?:{_DIGITS}[eEdD][-+]?[0-9]+|[0-9]*\.[0-9]+[-+][0-9]{{3}}\b)"

_PLAIN = re.compile(NUMBER.replace("−", ""))  # most cells by far, which need no grammar
_OF_A_PROGRAM = re.compile(rf"([-+]?{_DIGITS})(?:[eEdD]([-+]?[0-9]+)|([-+][0-9]{{3}}))?")
_INEXACT = re.compile(
    r"([<>≤≥≦≧⩽⩾~≈]=?|ca\.?|approx\.?) ?([-+−]?[0-9.,]+(e[-+]?[0-9]+)? ?%?|l?lo[dq]|dl)"
    r"|n[./]? ?d\.?|traces?\.?|tr\.?|b\.?d\.?l\.?|quant\.?|not (detected|determined)"
)
_POINT_OR_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity|∞)|n/?a|n\.a\.|null|none|[-–—?]|#[a-z/0]+[!?]?", re.IGNORECASE)
# Leading zeros, or more digits than a float holds: a lot number or a barcode.
_CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
_WELL = re.compile(r"[0-9]+[DE][0-9]+")


def _grammar(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<group>[{grouping} '’])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*"
    fraction = rf"(?:[{decimal}][0-9]*)?"
    return re.compile(rf"[-+]?(?:{grouped}{fraction}|(?:[0-9]+{fraction}|[{decimal}][0-9]+)(?:e[-+]?[0-9]+)?)")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def parse_number(text: str) -> float | None:
    """A number as C or Fortran writes it."""
    match = _OF_A_PROGRAM.fullmatch(text.strip())
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def readings(text: str) -> dict[str, float]:
    """What a text means under each decimal mark that fits it: `1,234` has two readings, `12,5` one, `abc` none."""
    if isinstance(text, Cell) and text.number is not None:
        return dict.fromkeys(".,", text.number) if text.fraction is None else {}
    if _PLAIN.fullmatch(text):
        if _POINT_OR_THOUSANDS.fullmatch(text):
            return {".": float(text), ",": float(text.replace(".", ""))}
        return {".": float(text)} if "." in text else dict.fromkeys(".,", float(text))
    text = "".join(map(_ascii, clean(text))).lower()
    text = re.sub(r"(?<=[0-9.])d(?=[-+]?[0-9]+$)", "e", text)  # Fortran's exponent
    found = {}
    for mark, grammar in _GRAMMARS.items():
        if match := grammar.fullmatch(text):
            digits = text.replace(match["group"], "") if match["group"] else text
            found[mark] = float(digits.replace(mark, "."))
    return found


def _ascii(character: str) -> str:
    # Only digits and spaces are normalised: a blanket NFKC would turn 10² into 102.
    if character.isascii() or unicodedata.category(character) == "No":
        return character
    return "-" if character in "−–" else unicodedata.normalize("NFKC", character)


def is_number(text: str) -> bool:
    """Whether a cell is a number, perhaps in per cent. One that cannot be read is taken for one."""
    if isinstance(text, Cell) and text.fault:
        return True
    return bool(_PLAIN.fullmatch(text) or readings(without_percent_sign(clean(text))))


def without_percent_sign(text: str) -> str:
    if isinstance(text, Cell) and text.fraction is not None:
        bare = Cell(text[:-1])
        bare.number = text.number
        return bare
    return text[:-1].rstrip() if text.endswith(("%", "％")) else text


def are_codes(texts: list[str]) -> bool:
    """Whether a column holds names that only look like numbers, such as the lot `00417` or the wells `1E5`, `2E5`."""
    numeric = [text for text in texts if readings(text)]
    return any(map(_CODE.fullmatch, numeric)) or (bool(numeric) and all(map(_WELL.fullmatch, numeric)))


def is_missing(text: str) -> bool:
    """True for what stands in for a number that is not there, such as NaN, n/a or #DIV/0!."""
    return _MISSING.fullmatch(clean(text)) is not None


def is_inexact(text: str) -> bool:
    """True for what a lab writes where it has no figure, such as <1, >99, n.d. or trace."""
    return _INEXACT.fullmatch(folded(text)) is not None


def positional(number: float) -> str:
    """The shortest text without an exponent that reads back as this number."""
    return format(Decimal(repr(number)), "f")
