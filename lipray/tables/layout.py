"""How a table looks in a workbook. A CSV has no use for any of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Layout:
    """Columns are named by their headings.

    Attributes:
        title: of its sheet.
        to_fill: the columns that a person fills in, each with a hint on what to type.
        choices: what a column's cells may be picked from.
        notes: a wide column for free text.
    """

    title: str = "Table"
    to_fill: Mapping[str, str] = field(default_factory=dict)
    choices: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    notes: str | None = None
