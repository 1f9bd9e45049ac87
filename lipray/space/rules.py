"""A study's constraints, sorted into those on parameters and those on metrics, and their verdict on a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lipray.errors import suggestion
from lipray.space.conditions import columns_at
from lipray.space.constraints import Constraint, parse_constraint
from lipray.space.expressions import Comparison, names_in, walk
from lipray.space.formulas import Column, column_of, compares_labels
from lipray.space.parameters import Array
from lipray.space.space import Space

_MOST_LIMITS = 256  # for one constraint; the neighbouring entries of a longer array share one


class Rules:
    """A name that is no parameter is taken for a metric; `value` is the objective's value."""

    def __init__(self, space: Space, texts: Sequence[str]) -> None:
        self._space = space
        constraints = [constraint for text in texts for constraint in parse_constraint(text, space.parameters)]
        self.on_parameters = [c for c in constraints if c.names <= space.parameters.keys()]
        self.on_metrics = [c for c in constraints if not c.names <= space.parameters.keys()]
        self.metrics = sorted({name for c in self.on_metrics for name in c.names} - {*space.names, "value"})
        self._numeric_metrics = [self._needs_numbers(constraint) for constraint in self.on_metrics]

    def _needs_numbers(self, constraint: Constraint) -> set[str]:
        parameters = self._space.parameters
        comparisons = (node for node in walk(constraint.formula) if isinstance(node, Comparison))
        numeric = (comparison for comparison in comparisons if not compares_labels(comparison, parameters))
        return {name for comparison in numeric for name in names_in(comparison)} - parameters.keys()

    def barred_by(self, x: Any) -> Constraint | None:
        """The first constraint on parameters that `x` breaks."""
        named = self._space.named(x) if self.on_parameters else {}
        return next((c for c in self.on_parameters if not self._obeys(c, named)), None)

    def _obeys(self, constraint: Constraint, named: dict[str, Any]) -> bool:
        if constraint.equality:
            return constraint.equality.is_met(named, self._space.parameters)
        return bool(constraint.margins(columns_at(constraint.names, named))[0] <= 0)

    def absent_metric(self, metrics: dict[str, Any]) -> str | None:
        """A message about a metric that a constraint names and `metrics` lacks, or has in a form that cannot obey."""
        for name in self.metrics:
            if name not in metrics:
                text = next(c.text for c in self.on_metrics if name in c.names)
                hint = suggestion(name, [*metrics, *self._space.names, "value"])
                return f"The constraint {text!r} names {name!r}, which is no parameter and no returned metric. {hint}"
        for constraint in self.on_metrics:
            named = {name: metrics[name] for name in sorted(constraint.names) if name in self.metrics}
            for name in (name for name, metric in named.items() if isinstance(metric, dict)):
                return (
                    f"The constraint {constraint.text!r} names {name!r}, which is a dict. Return a number or an array."
                )
            if len(lengths := {len(_entries(metric)) for metric in named.values()} - {1}) > 1:
                return (
                    f"The constraint {constraint.text!r} compares arrays entry by entry, and theirs have the lengths "
                    f"{sorted(lengths)}. Return their largest or smallest entries."
                )
        return None

    def margins(self, x: Any, value: float | None, metrics: dict[str, Any]) -> Array:
        """By how much a result breaks each constraint on metrics; NaN where a metric is absent or no number.

        A constraint must hold for each entry of an array, and the worst entry gives the margin.
        """
        named = self._named(x, value, metrics)
        margins = np.full(len(self.on_metrics), np.nan)
        for k, constraint in enumerate(self.on_metrics):
            columns = _entry_by_entry(constraint.names, named)
            each = constraint.margins(columns)
            if not any((np.isnan(columns[name].numbers) & (each > 0)).any() for name in self._numeric_metrics[k]):
                margins[k] = each.max()
        return margins

    def pieces(self, x: Any, value: float | None, metrics: dict[str, Any], margins: Array) -> tuple[Array, ...]:
        """The smooth pieces of these `margins`, as `Outcome.pieces` has them."""
        named = self._named(x, value, metrics)
        return tuple(_pieces(c, named, margin) for c, margin in zip(self.on_metrics, margins.tolist(), strict=True))

    def _named(self, x: Any, value: float | None, metrics: dict[str, Any]) -> dict[str, Any]:
        measured = {name: metrics.get(name) for name in self.metrics}
        if "value" not in self._space.parameters:
            measured["value"] = value
        return measured | self._space.named(x)

    def breaches(self, x: Any, value: float | None, metrics: dict[str, Any]) -> list[str]:
        """The constraints on metrics that a result breaks, in words."""
        return [
            f"{c.text!r} by {margin:.4g}" if np.isfinite(margin) else f"{c.text!r} with a metric that is no number"
            for c, margin in zip(self.on_metrics, self.margins(x, value, metrics), strict=True)
            if not margin <= 0
        ]


def _pieces(constraint: Constraint, named: dict[str, Any], margin: float) -> Array:
    clauses = constraint.clauses
    if len(clauses) == len(clauses[0]) == 1 and not any(isinstance(named.get(n), list) for n in constraint.names):
        return np.array([[margin]])
    columns = _entry_by_entry(constraint.names, named)
    entries = len(next(iter(columns.values())).numbers)
    blocks = np.full((len(clauses), entries, max(map(len, clauses))), np.inf)
    for block, clause in zip(blocks, clauses, strict=True):
        for column, piece in zip(block.T, clause, strict=False):
            column[:] = piece.margins(columns)
    pieces = blocks.reshape(-1, blocks.shape[-1])
    if len(pieces) > _MOST_LIMITS:
        pieces = np.maximum.reduceat(pieces.min(axis=1), np.arange(_MOST_LIMITS) * len(pieces) // _MOST_LIMITS)[:, None]
    # The whole formula has the last word, as where a parameter is inactive or rounding decides.
    limits = pieces.min(axis=1)
    if (limits.max() > 0) != (margin > 0):
        pieces[limits > 0 if margin <= 0 else limits.argmax()] = margin
    return pieces


def _entries(metric: Any) -> list[Any]:
    """An empty array counts as no number."""
    if not isinstance(metric, list):
        return [metric]
    return [entry for part in metric for entry in _entries(part)] or [None]


def _entry_by_entry(names: frozenset[str], named: dict[str, Any]) -> dict[str, Column]:
    """A row for each entry of the arrays, with the other values repeated. An array that is too short is no number."""
    entries = {name: _entries(named.get(name)) for name in names}
    count = max(map(len, entries.values()))
    columns = {}
    for name, values in entries.items():
        numbers, labels, _ = column_of(values if len(values) in (1, count) else [None])
        parts = (np.broadcast_to(part, count) for part in (numbers, np.asarray(labels), np.array(name in named)))
        columns[name] = Column(*parts)
    return columns
