"""When a heading is a name. Only letter case and spacing are ignored, and a unit that one of the two leaves out."""

import re
from collections.abc import Callable, Iterable
from functools import lru_cache

from lipray.tables.text import clean, folded

# Round or square brackets at the end, but for an index such as x[0]; or a per-cent sign.
_WITH_UNIT = re.compile(r"(.+?)(?:\(((?:[^()]|\([^()]*\))+)\)|\[(?![0-9]+\])([^][]+)\]|(%))")
_LONGEST_NAME = 500


@lru_cache(maxsize=4096)
def _parts(name: str) -> tuple[str, str, str]:
    """The whole name, the name without its unit, and the unit."""
    whole = re.sub(r"[ _]", "", folded(name)) or name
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
