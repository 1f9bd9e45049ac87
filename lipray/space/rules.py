"""A study's constraints, sorted into those on parameters and those on metrics, and their verdict on a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lipray.errors import suggestion
from lipray.space.conditions import columns_at
from lipray.space.constraints import Constraint, parse_constraint
from lipray.space.expressions import Comparison, names_in, walk
from lipray.space.formulas import compares_labels
from lipray.space.parameters import Array
from lipray.space.space import Space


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
        """A message about a metric that a constraint names and `metrics` lacks."""
        for name in self.metrics:
            if name not in metrics:
                text = next(c.text for c in self.on_metrics if name in c.names)
                hint = suggestion(name, [*metrics, *self._space.names, "value"])
                return f"The constraint {text!r} names {name!r}, which is no parameter and no returned metric. {hint}"
        return None

    def margins(self, x: Any, value: float | None, metrics: dict[str, Any]) -> Array:
        """By how much a result breaks each constraint on metrics; NaN where a metric is absent or no number."""
        measured = {name: metrics.get(name) for name in self.metrics}
        if "value" not in self._space.parameters:
            measured["value"] = value
        named = measured | self._space.named(x)
        margins = np.full(len(self.on_metrics), np.nan)
        for k, constraint in enumerate(self.on_metrics):
            columns = columns_at(constraint.names, named)
            margin = constraint.margins(columns)[0]
            if margin <= 0 or not any(np.isnan(columns[name].numbers[0]) for name in self._numeric_metrics[k]):
                margins[k] = margin
        return margins

    def breaches(self, x: Any, value: float | None, metrics: dict[str, Any]) -> list[str]:
        """The constraints on metrics that a result breaks, in words."""
        return [
            f"{c.text!r} by {margin:.4g}" if np.isfinite(margin) else f"{c.text!r} with a metric that is no number"
            for c, margin in zip(self.on_metrics, self.margins(x, value, metrics), strict=True)
            if not margin <= 0
        ]
