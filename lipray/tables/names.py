"""When a heading is a name. Only letter case and spacing are ignored, and a unit that one of the two leaves out."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from functools import lru_cache

from lipray.tables.text import clean, folded

# Round or square brackets at the end, but for an index such as x[0]; or a per-cent sign.
_WITH_UNIT = re.compile(r"(.+?)(?:\(((?:[^()]|\([^()]*\))+)\)|\[(?![0-9]+\])([^][]+)\]|(%))")
_LONGEST_NAME = 500
# Units that are met with both milli and mega. ML and MG are mL and mg in capitals.
_UNITS = r"W|Wh|V|VA|eV|Hz|Pa|J|N|Nm|A|Bq|Ω|[Oo]hm"
_MEGA_IN_BRACKETS = re.compile(rf"(?<![^\W\d_])M(?=(?i:{_UNITS})(?![^\W\d_])[^([]*[])]\Z)")
_PREFIXED = re.compile(rf"(?<![^\W\d_])[mM](?:{_UNITS})(?![^\W\d_])")


@lru_cache(maxsize=4096)
def _parts(name: str) -> tuple[str, str, str]:
    """The whole name, the name without its unit, and the unit."""
    pieces = _MEGA_IN_BRACKETS.split(unicodedata.normalize("NFKC", clean(name))[:_LONGEST_NAME])
    whole = re.sub(r"[ _]", "", "M".join(map(folded, pieces)) if pieces[1:] else folded(name)) or name
    # A header is often a comment line.
    stem = re.sub(r"\A[#%]+(?=.)", "", whole)
    match = _WITH_UNIT.fullmatch(stem) if len(stem) <= _LONGEST_NAME else None
    return (stem, match[1], match[2] or match[3] or match[4]) if match else (stem, stem, "")


def unit_of(name: str) -> str:
    return _parts(name)[2]


def spelling(name: str) -> tuple[str, str]:
    """What two spellings of one name with one unit share."""
    return _parts(name)[1:]


def is_same_name(one: str, other: str) -> bool:
    """`Time` is `time (h)`, which is not `Time (min)`."""
    whole, stem, unit = _parts(one)
    other_whole, other_stem, other_unit = _parts(other)
    return (stem, unit) == (other_stem, other_unit) or stem == other_whole or whole == other_stem


def differ_in_prefix(one: str, other: str) -> bool:
    """Whether one has milli where the other has mega, in brackets or not, as in `power_mW`."""
    if unit_of(one) != unit_of(other) and unit_of(one).lower() == unit_of(other).lower():
        return True
    pairs = zip(_PREFIXED.findall(one), _PREFIXED.findall(other), strict=False)
    return any(first[0] != second[0] for first, second in pairs)


# From the closest to the loosest.
MATCHES: list[Callable[[str, str], bool]] = [
    lambda one, other: one == other,
    lambda one, other: clean(one) == clean(other),
    lambda one, other: folded(one) == folded(other),
    lambda one, other: spelling(one) == spelling(other),
    is_same_name,
]


def letters(name: str) -> str:
    """A name without its unit, signs and punctuation. That finds a header or a near miss, and never a column."""
    return re.sub(r"[\W_]", "", _parts(name)[1]) or name


def count_known(cells: Iterable[str], expected: Iterable[str]) -> int:
    """How many of the expected names a row has, or nearly has."""
    return len(set(map(letters, expected)).intersection(map(letters, cells)))


def with_unit_of(heading: str, name: str) -> str:
    """The name, with the heading's unit unless it has its own."""
    if unit_of(name) or not unit_of(heading):
        return name
    return heading if is_same_name(heading, name) else f"{name} ({unit_of(heading)})"
