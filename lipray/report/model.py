"""What the model behind `predict` expects over each pair of parameters, worked out ahead for the page's script."""

from itertools import combinations
from typing import Any

import numpy as np

from lipray.models.prediction import LEAST_EXPLAINED, Predictor
from lipray.report.importance import Importance, leading
from lipray.report.markup import Blocks, brief, render
from lipray.report.records import as_cell, key_of
from lipray.report.run import Run
from lipray.results.digits import digits_of
from lipray.space.parameters import Array, Choice
from lipray.words import percent

_FEWEST_POINTS = 10
_MOST_PARAMETERS = 30
_PREDICTIONS = 30_000  # for all the pictures together, which sets the size of their cells
_CELLS_ACROSS = (5, 33)
_MOST_CHOICES = 14
_SHADES = 99_999


def section_and_data(run: Run, importance: Importance) -> tuple[Blocks, dict[str, Any] | None]:
    free = [name for name in run.varied if name in run.space.axis_names]
    if len(free) < 2 or not len(run.good) or not (models := _models(run)):
        return [], None
    names = leading(run, importance, _MOST_PARAMETERS, among=free)
    pairs = list(combinations(range(len(names)), 2))
    size = int(np.clip(np.sqrt(_PREDICTIONS / len(pairs) / len(models)), *_CELLS_ACROSS))
    size = 4 * (size // 4) + 1  # so that each quarter of a range is the middle of a cell
    grids = {name: _grid(run, name, size) for name in names}
    pictures = {f"{i},{j}": _picture(run, models, {names[k]: grids[names[k]] for k in (i, j)}) for i, j in pairs}
    shares = [importance.shares.get(name, 0.0) for name in names]
    data = {
        "axes": [_axis(run, name, grid) for name, grid in grids.items()],
        "goals": [_goal(view, model) for view, model in models.items()],
        "pictures": pictures,
        "first": max(pairs, key=lambda pair: (bool(pictures["{},{}".format(*pair)]), sum(shares[k] for k in pair))),
    }
    remarks = []
    if len(free) > len(names):
        which = f"{len(names)} that seem to matter most" if importance.shares else f"first {len(names)}"
        remarks.append(f"Of {len(free):,} parameters, it offers the {which}.")
    if any(isinstance(p := run.space.parameters[name], Choice) and p.levels > len(grids[name]) for name in names):
        remarks.append("Of a long list of choices, it has those with the best results.")
    return [render("model.html", several_goals=run.several_goals, remarks=" ".join([*remarks, run.of_few_goals]))], data


def _models(run: Run) -> dict[Run, Predictor]:
    seen = run.observations
    models = {}
    for view in run.modelled:
        costs = seen.costs(view.goal.name)
        known = np.isfinite(costs)
        if len(np.unique(seen.points[known], axis=0)) >= _FEWEST_POINTS and costs[known].min() < costs[known].max():
            models[view] = seen.predictor(seen.points[known], costs[known])
    return models


def _grid(run: Run, name: str, size: int) -> Array:
    """The parameter's numbers at the middles of the cells."""
    parameter = run.space.axes[run.space.axis_names.index(name)]
    if isinstance(parameter, Choice):
        return run.best_levels(name, _MOST_CHOICES)
    if 0 < parameter.levels <= size:
        return parameter.level_numbers(np.arange(parameter.levels, dtype=float))
    return np.unique(parameter.numbers(np.linspace(0, 1, size)))


def _axis(run: Run, name: str, grid: Array) -> dict[str, Any]:
    parameter = run.space.parameters[name]
    return {
        "key": key_of("parameter", name),
        "name": brief(name, 60),
        "values": [as_cell(parameter.value(number)) for number in grid],
        "digits": digits_of(parameter),
        "isChoice": isinstance(parameter, Choice),
        "log": not isinstance(parameter, Choice) and parameter.log,
    }


def _goal(view: Run, model: Predictor) -> dict[str, Any]:
    words = f"The model explains {percent(model.explained)} of the variation in held-out results."
    if model.explained < LEAST_EXPLAINED:
        words += " That is too little, so take the picture as a rough guess."
    goal = view.goal
    return {
        "name": brief(goal.name, 60),
        "sign": goal.sign,
        "aim": goal.aim,
        "digits": view.quantity_digits,
        "words": words,
    }


def _picture(run: Run, models: dict[Run, Predictor], grids: dict[str, Array]) -> dict[str, Any] | None:
    """Around the answer, or else the best trial that has both parameters. The first of them changes slowest."""
    rows = np.append([] if run.answer is None else run.answer, run.ranked).astype(int)
    if not len(rows := rows[np.all([run.active[name][rows] for name in grids], axis=0)]):
        return None
    domain = run.settings.domain
    mesh = np.meshgrid(*grids.values(), indexing="ij")
    points = np.tile(run.points[rows[0]], (mesh[0].size, 1))
    for name, numbers in zip(grids, mesh, strict=True):
        axis = run.space.axis_names.index(name)
        points[:, axis] = run.space.axes[axis].places(numbers.ravel())
    points = domain.snap(points)
    if not (allowed := domain.allowed(points, lenient=True)).any():
        return None
    goals = []
    for view, model in models.items():
        means = np.nan_to_num(view.sign * model.predict(domain.unfolded(points[allowed])).mean)
        low, high = float(means.min()), float(means.max())
        shades = np.full(len(points), -1)
        shades[allowed] = np.rint(_SHADES * ((means / 2 - low / 2) / (high / 2 - low / 2 or 1.0)))
        goals.append({"low": low, "high": high, "shades": shades.tolist()})
    return {"trial": run.trials[rows[0]].id, "goals": goals}
