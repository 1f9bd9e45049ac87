"""What tells which of a Choice's values are alike, checked, and in the form that the store and the kernel take."""

import base64
import os
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

MOST_CHOICES = 100_000
MOST_COLUMNS = 5_000
MOST_CELLS = 10_000_000

_MOST_WORDS = 32  # of a column of text
_STEPS = 65_535
_RANK_SHARE = 0.5  # tuned on lists of YAHPO's practice tasks

Columns = list[tuple[str, Any]]


@dataclass(frozen=True)
class Features:
    """A row for each choice. It is decoded only when a model wants it, so that reading a store stays quick.

    Attributes:
        columns: the feature of each column. One of text has a column for each of its words.
        table: the cells, row by row, as Base64 of little-endian 16-bit steps from 0 to 1.
    """

    columns: tuple[str, ...]
    table: str = field(repr=False)

    @classmethod
    def of_steps(cls, columns: Sequence[str], steps: NDArray[Any]) -> "Features":
        return cls(tuple(columns), base64.b64encode(steps.astype("<u2").tobytes()).decode())

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.columns))

    def __len__(self) -> int:
        return len(self.table.rstrip("=")) * 3 // 4 // (2 * len(self.columns))

    def _steps(self) -> NDArray[np.uint16]:
        return np.frombuffer(base64.b64decode(self.table), "<u2").reshape(-1, len(self.columns))

    def of_rows(self, rows: Sequence[int]) -> "Features":
        return Features.of_steps(self.columns, self._steps()[list(rows)])

    @cached_property
    def places(self) -> NDArray[np.float32]:
        """From 0 to 1 in each column, as on an axis of the cube."""
        return np.divide(self._steps(), _STEPS, dtype=np.float32)

    @cached_property
    def means(self) -> NDArray[np.float64]:
        return self.places.mean(axis=0, dtype=float)

    @cached_property
    def variances(self) -> NDArray[np.float64]:
        return self.places.var(axis=0, dtype=float)

    def __getstate__(self) -> dict[str, Any]:
        return {"columns": self.columns, "table": self.table}


def read_features(given: Any, labels: Sequence[Any], where: str) -> Features:
    """A user's array or table, for the choices with these labels."""
    if isinstance(given, Features):
        _check_rows(len(given), len(labels), where)
        return given
    columns, index = _columns(given, labels, where)
    for name, count in Counter(name for name, _ in columns).items():
        if count > 1:
            raise ValueError(f"{where}: the feature {name!r} stands twice. Rename or drop one.")
    check_size(len(labels), len(columns), where)
    for _, cells in columns:
        _check_rows(len(cells), len(labels), where)
    rows = _order(index, labels, where) if index is not None else None
    if rows is None and columns and columns[0][1].dtype.kind in "OU":
        rows = _order(columns[0][1].tolist(), labels, where, surely=False)
        columns = columns if rows is None else columns[1:]
    found = [
        (name, np.rint(places * _STEPS).astype(np.uint16))
        for name, cells in columns
        for places in _places(cells if rows is None else cells[rows], labels, f"{where}: the feature {name!r}")
    ]
    if not found:
        raise ValueError(
            f"{where}: no feature tells which choices are alike, since each is constant, or text that is different in "
            "every row. Give columns of numbers, or drop the features."
        )
    check_size(len(labels), len(found), where)
    return Features.of_steps([name for name, _ in found], np.column_stack([steps for _, steps in found]))


def check_size(rows: int, columns: int, where: str) -> None:
    if rows > MOST_CHOICES or columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise ValueError(
            f"{where}: features take at most {MOST_CHOICES:,} rows, {MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells, "
            f"not {rows:,} rows of {columns:,}. Drop some choices, or use principal components of the features."
        )


def _check_rows(rows: int, choices: int, where: str) -> None:
    if rows != choices:
        raise ValueError(f"{where} has {choices:,} choices, but {rows:,} rows of features. Give one for each choice.")


def _columns(given: Any, labels: Sequence[Any], where: str) -> tuple[Columns, list[Any] | None]:
    """Each column's name and cells, and the rows' names if they have any."""
    index = None
    if isinstance(given, Mapping):
        if 2 * sum(label in given for label in labels) <= len(given):
            return [(str(name), np.atleast_1d(_cells(cells))) for name, cells in given.items()], None
        index, given = list(given), list(given.values())
    elif hasattr(given, "iloc"):  # pandas
        frame = given if given.ndim == 2 else given.to_frame()
        columns = [(str(name), frame.iloc[:, k].to_numpy()) for k, name in enumerate(frame.columns)]
        # Row numbers, as filtering leaves them, are no names, unless the choices are those numbers.
        is_named = frame.index.dtype.kind not in "iu" or set(frame.index) == set(labels)
        return columns, frame.index.tolist() if is_named else None
    elif hasattr(given, "columns"):
        names = getattr(given, "column_names", given.columns)
        return [(str(name), np.asarray(given[name])) for name in names], None
    if isinstance(given, list | tuple) and given and all(isinstance(row, Mapping) for row in given):
        names = dict.fromkeys(name for row in given for name in row)
        return [(str(name), _cells([row.get(name) for row in given])) for name in names], index
    if hasattr(given, "toarray"):  # a sparse matrix
        check_size(given.shape[0], given.shape[-1], where)
        given = given.toarray()
    table = _cells(given)
    if table.ndim not in (1, 2) or (table.ndim == 1 and any(np.ndim(cell) for cell in table)):
        is_file = isinstance(given, str | os.PathLike)
        hint = f"Pass pandas.read_csv({str(given)!r})." if is_file else "All rows must be equally long."
        raise ValueError(f"{where}: features must be an array or a table, with a row for each choice. {hint}")
    table = table if table.ndim == 2 else table[:, None]
    return [(str(k), table[:, k]) for k in range(table.shape[1])], index


def _cells(given: Any) -> NDArray[Any]:
    return np.asarray(given) if hasattr(given, "__array__") else np.array(given, object)


def _order(names: list[Any], labels: Sequence[Any], where: str, *, surely: bool = True) -> list[int] | None:
    """Each choice's row. A column that is not `surely` of names is taken for one if it holds most of them."""
    rows = {str(name): row for row, name in enumerate(names)}
    lacking = [label for label in labels if str(label) not in rows]
    is_text = all(isinstance(name, str) for name in names)
    if not surely and (2 * len(lacking) > len(labels) or not is_text):
        return None
    if len(rows) < len(names):
        twice = Counter(map(str, names)).most_common(1)[0][0]
        raise ValueError(f"{where}: the name {twice!r} stands twice among the rows of its features. Drop one.")
    if lacking:
        other = next(iter(rows.keys() - set(map(str, labels))))
        raise ValueError(f"{where}: its features have no row {lacking[0]!r}, but one {other!r}. Use the same names.")
    return [rows[str(label)] for label in labels]


def _places(cells: NDArray[Any], labels: Sequence[Any], where: str) -> list[NDArray[Any]]:
    """A feature as columns from 0 to 1. One that tells no choices from others, or finds none alike, has none."""
    numbers = cells.astype(float) if cells.dtype.kind in "biuf" else np.array(list(map(_number, cells.tolist())), float)
    is_word = np.zeros(len(cells), bool)
    if cells.dtype.kind not in "biuf":
        is_word = np.isnan(numbers) & [isinstance(cell, str) and bool(cell.strip()) for cell in cells.tolist()]
    is_text = 2 * is_word.sum() > len(cells) or (is_word.any() and not np.isfinite(numbers).any())
    for row in np.flatnonzero(~(np.isfinite(numbers) | (is_word & is_text))).tolist():
        raise ValueError(
            f"{where} has {cells.tolist()[row]!r} for {labels[row]!r}, and no {'word' if is_text else 'number'}. "
            "Fill it in, or drop that choice or that feature."
        )
    if is_text:
        words = np.array(list(map(_word, cells.tolist())), object)
        shared = [word for word, count in Counter(words).most_common(_MOST_WORDS) if 1 < count < len(words)]
        return [words == word for word in shared]
    values, places, counts = np.unique(numbers / 2, return_inverse=True, return_counts=True)
    if len(values) == 1:
        return []
    # Ranks keep a long tail, or one outlier, from pressing all the other choices together.
    ranks = counts.cumsum() - counts / 2
    return [((1 - _RANK_SHARE) * _from_0_to_1(values) + _RANK_SHARE * _from_0_to_1(ranks))[places]]


def _word(cell: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(cell)).casefold().split()).rstrip(".")


def _number(cell: Any) -> float:
    try:
        return float(cell) if isinstance(cell, Real | np.bool_) or "_" not in str(cell) else np.nan
    except (TypeError, ValueError, OverflowError):
        return np.nan


def _from_0_to_1(rising: NDArray[Any]) -> NDArray[np.float64]:
    return (rising - rising[0]) / (rising[-1] - rising[0])
