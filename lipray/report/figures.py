"""`result.plot`: the report's charts as Matplotlib figures."""

import functools
import io
from collections.abc import Callable

from matplotlib.figure import Figure

from lipray.errors import suggestion
from lipray.report import curves, fit, front, parameters, progress
from lipray.report.importance import Importance, estimate_importance
from lipray.report.run import Run
from lipray.results.goals import MAX_GOALS
from lipray.results.result import Result


def _importances(run: Run) -> list[Importance]:
    return [estimate_importance(view) for view in run.modelled]


_PLOTS: dict[str, Callable[[Run], Figure]] = {
    "progress": progress.plot,
    "parameters": lambda run: parameters.plot(run, _importances(run)),
    "importance": lambda run: parameters.importance_plot(run, _importances(run)),
    "curves": curves.plot,
    "front": front.plot,
    "fit": fit.plot,
}


def plot(result: Result, name: str) -> Figure:
    """Each raises a ValueError that says why, where the study has nothing for it to draw."""
    if not isinstance(name, str) or name not in _PLOTS:
        raise ValueError(f"There is no plot {name!r}. {suggestion(name, _PLOTS)}")
    figure = _PLOTS[name](Run(result, most_modelled=MAX_GOALS))
    # A notebook shows a figure by itself only once pyplot has been used.
    vars(figure)["_repr_png_"] = functools.partial(_as_png, figure)
    return figure


def _as_png(figure: Figure) -> bytes:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()
