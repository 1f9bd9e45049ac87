"""Sizes of files, as people write them."""

import math
import re
from decimal import Decimal

_PREFIXES = "KMGT"
_SIZE = re.compile(rf"(\d+\.?\d*|\.\d+) *(?:([{_PREFIXES}])(I?))?B?", re.ASCII)
_DIGITS = 4  # that a size is shown with


def read_size(text: str) -> int:
    """Bytes, from such as "100MB", "1.5 GB" or "96MiB"."""
    found = _SIZE.fullmatch(text.strip().upper())
    if not found or not Decimal(found[1]):
        raise ValueError(f"--size must be a number above 0 with a unit, such as 100MB, 1.5GB or 4GiB, not {text!r}.")
    number, prefix, binary = found.groups()
    power = _PREFIXES.index(prefix) + 1 if prefix else 0
    return math.ceil(Decimal(number) * (1024 if binary else 1000) ** power)


def size_text(size: int) -> str:
    """Rounded up, so that it reads back as no less."""
    digits = len(str(size))
    power = min((digits - 1) // 3, len(_PREFIXES))
    precision = 10 ** max(digits - _DIGITS, 0)
    number = Decimal(-(-size // precision) * precision) / 1000**power
    return f"{number.normalize():f}{['B', 'kB', 'MB', 'GB', 'TB'][power]}"
