"""Numbers, counts and lengths of time as people read them. Every output takes them from here, workloads too."""

from datetime import timedelta
from typing import Any


def number(value: Any, digits: int = 6) -> str:
    """A value as plain text; a float to so many digits."""
    if not isinstance(value, float):
        return str(value)
    short = f"{value:.{digits}g}"
    return f"{float(short):.0f}" if "e+" in short and abs(value) < 1e7 else short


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


def clock(seconds: float) -> str:
    """For a time that keeps changing in view, as 0:01:05."""
    return str(timedelta(seconds=round(max(seconds, 0))))
