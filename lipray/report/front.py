"""With several goals: the trade-off between them, and the trials that make it up."""

from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from lipray.report.drawing import MOST_SHAPES, Chart, as_figure, keys_of, label, spans_decades, value_range
from lipray.report.importance import Importance, leading
from lipray.report.looks import ANSWER, FRONT, INFEASIBLE, MUTED, TRIAL
from lipray.report.markup import Blocks, brief, html
from lipray.report.records import trial_table
from lipray.report.run import Run
from lipray.results.display import rows_to_list
from lipray.results.front import FrontKeeper
from lipray.results.status import Status
from lipray.space.parameters import Array
from lipray.words import counted, number

_MOST_PAIRED = 6  # goals; they make 15 pairs
_UNFOLDED_PAIRS = 6
_LOG_ROOM = 3  # the factor by which a trial that is drawn may lie beyond a front on a log scale
_NARROW = 400  # pixels
_GOALS_ON_A_PHONE = 4
_SHOWN_ROWS = 20
_MOST_ROWS = 300
_MOST_PARAMETERS = 100
_CHECKPOINTS = 100


class Growth(NamedTuple):
    """The front as it stood after a row of the run."""

    row: int
    size: int
    hypervolume: float


def growth(run: Run, opening: Array, also_after: int = 0) -> list[Growth]:
    """At up to a hundred good rows, the last included, and after `also_after` trials. `opening` scales the goals."""
    keeper = FrontKeeper(run.settings.goals, run.settings.domain.dim)
    stops = set(np.linspace(0, len(run.good) - 1, _CHECKPOINTS).round().astype(int).tolist())
    stops.add(int(np.sum(run.steps[run.good] <= also_after)) - 1)
    history = []
    for k, row in enumerate(run.good.tolist()):
        keeper.add(run.trials[row], run.points[row])
        if k in stops:
            front = replace(keeper.front(), opening=opening)
            history.append(Growth(row, len(front), front.hypervolume))
    return history


def section(run: Run, importance: Importance) -> Blocks:
    if not len(run.front):
        return []
    whole, *pairs = _charts(run, None)
    words = "To do better in one goal than a trial on the front, you must give something up in another."
    if not pairs:
        return [html.note(words), whole.html("The front"), _listed(run, importance)]
    words += " Each line is one trial of the front. Lines that cross show a trade-off between two goals."
    remark = "A trial that looks beaten here is on the front for the sake of another goal."
    if len(run.by_goal) > _MOST_PAIRED:
        remark += f" These are the first {_MOST_PAIRED} goals."
    panels = [
        chart.html(f"{chart.axes.get_ylabel()} against {chart.axes.get_xlabel()}", with_legend=False) for chart in pairs
    ]
    body = [html.note(remark), html.box("panels", panels), html.legend(keys_of(pairs))]
    is_long = len(pairs) > _UNFOLDED_PAIRS
    in_pairs = html.folded("pairs", "The goals in pairs", body) if is_long else [html.heading("In pairs"), body]
    return [html.note(words), whole.html("The front"), in_pairs, _listed(run, importance)]


def plot(run: Run) -> Figure:
    if_empty = "No trial is feasible yet." if run.several_goals else 'A front takes several goals. Plot "progress".'
    one_legend = len(run.by_goal) > 2
    return as_figure(lambda canvas: _charts(run, canvas) if len(run.front) else [], if_empty, one_legend=one_legend)


def _charts(run: Run, canvas: Figure | None) -> list[Chart]:
    if len(run.by_goal) == 2:
        across, up = run.by_goal
        chart = _pair(Chart(1060, 440, canvas), across, up)
        corner = f"{'top' if up.maximizing else 'bottom'} {'right' if across.maximizing else 'left'}"
        chart.name(f"{label(up.name, 35)} against {label(across.name, 35)}", f"(the {corner} is best)")
        chart.axes.step(across.on_front, up.on_front, where="post", color=FRONT, linewidth=1.2, alpha=0.6, zorder=2)
        return [chart]
    pairs = combinations(run.by_goal[:_MOST_PAIRED], 2)
    return [_side_by_side(run, canvas), *(_pair(Chart(345, 270, canvas), *pair) for pair in pairs)]


def span_front(chart: Chart, axis: str, view: Run, on_front: Array, behind: Array) -> None:
    """Lay the view's goal along an axis, so that all these values are on it."""
    values = np.append(on_front, behind)
    chart.limit(axis, values.min(), values.max(), log=spans_decades(on_front))
    name = label(view.name, 26 if chart.width > _NARROW else 16)
    chart.axes.set(**{f"{axis}label": f"{name}, {view.better} is better"})


def _is_near(view: Run) -> NDArray[np.bool_]:
    """The rows that lie near enough to the front, in this goal, to be drawn without squeezing it."""
    low = view.on_front.min()
    high = view.on_front.max()
    if spans_decades(view.on_front):
        low /= _LOG_ROOM
        high *= _LOG_ROOM
    elif low == high:
        low, high, _ = value_range(view)
    else:
        low, high = low - (high - low), high + (high - low)
    return (low <= view.values) & (view.values <= high)


def _pair(chart: Chart, across: Run, up: Run) -> Chart:
    run = across
    x = across.values
    y = up.values
    at_front = {point.tobytes() for point in run.points[run.front]}
    is_beaten = np.array([point.tobytes() not in at_front for point in run.points])
    behind = is_beaten & _is_near(across) & _is_near(up)
    span_front(chart, "x", across, across.on_front, x[behind])
    span_front(chart, "y", up, up.on_front, y[behind])
    size = float(np.clip(chart.width / 2 / np.sqrt(len(run.trials)), 3, 34))
    style: dict[str, Any] = {"s": size, "alpha": 0.6, "rasterized": len(run.trials) > MOST_SHAPES, "zorder": 2}
    chart.mark(run, run.ids[behind], x[behind], y[behind])
    chart.key("front", "on the front", draw_front(chart, across, up, FRONT))
    if (rows := behind & (run.statuses == Status.OK.value)).any():
        chart.key("dot", "beaten by another", chart.axes.scatter(x[rows], y[rows], color=TRIAL, linewidth=0, **style))
    if (rows := behind & (run.statuses == Status.INFEASIBLE.value)).any():
        marks = chart.axes.scatter(x[rows], y[rows], color="none", edgecolor=INFEASIBLE, linewidth=size / 28, **style)
        chart.key("infeasible-mark", "infeasible", marks)
    assert across.fun is not None and up.fun is not None
    chart.answer(run, across.fun, up.fun)
    if chart.width > _NARROW and (hidden := int((is_beaten & ~behind)[run.good].sum())):
        chart.key("none", f"({counted(hidden, 'trial')} far behind, off the scale)")
    return chart


def draw_front(chart: Chart, across: Run, up: Run, colour: str) -> Any:
    count = len(across.front)
    size = float(np.clip(chart.width / 2 / np.sqrt(count), 6, 44 if chart.width > _NARROW else 24))
    style: dict[str, Any] = {"s": size, "linewidth": 0, "zorder": 3, "rasterized": count > MOST_SHAPES}
    chart.mark(across, across.ids[across.front], across.on_front, up.on_front)
    return chart.axes.scatter(across.on_front, up.on_front, color=colour, **style)


def _side_by_side(run: Run, canvas: Figure | None) -> Chart:
    """An axis for each goal, from the front's worst at the bottom to its best at the top."""
    views = run.by_goal
    chart = Chart(1060, 340, canvas, bottom=34)
    chart.name("The front, goal by goal", "(the best is at the top)")
    places = np.arange(len(views))
    heights = np.column_stack([_heights(view) for view in views])
    letters = int(140 / len(views))
    chart.fits_a_phone = len(views) <= _GOALS_ON_A_PHONE and all(len(view.name) * len(views) < 40 for view in views)
    chart.axes.set(xlim=(-0.25, len(views) - 0.75), ylim=(-0.1, 1.1))
    chart.axes.set_xticks(places, [label(view.name, letters) for view in views])
    chart.axes.set_yticks([0, 1], ["worst", "best"])
    chart.axes.grid(False)
    chart.axes.vlines(places, 0, 1, color=MUTED, linewidth=1)
    for place, view in enumerate(views):
        worst, best = sorted((view.on_front.min(), view.on_front.max()), reverse=not view.maximizing)
        for height, value in ((-0.06, worst), (1.06, best)):
            chart.axes.text(place, height, number(value, view.digits - 2), ha="center", va="center")
    rows = _rows(run, _MOST_ROWS)
    lines = [np.column_stack([places, heights[k]]) for k in rows]
    drawn = LineCollection(lines, color=FRONT, linewidth=1.2, alpha=float(np.clip(12 / len(rows), 0.15, 0.7)))
    chart.axes.add_collection(drawn)
    chart.key("curve front-box", "a trial of the front", drawn)
    balanced = heights[run.front == run.answer][0]
    (line,) = chart.axes.plot(places, balanced, color=ANSWER, linewidth=2.5, zorder=4)
    chart.key("curve answer-box", run.answer_words, line)
    along = np.linspace(0, places[-1], 1 + max(24 // places[-1], 1) * places[-1])
    for k in rows:
        chart.mark(run, run.ids[run.front[k]], along, np.interp(along, places, heights[k]))
    return chart


def _heights(view: Run) -> Array:
    gains = -view.sign * view.on_front / 2  # halved, so that no range overflows
    return (gains - gains.min()) / np.ptp(gains) if np.ptp(gains) else np.ones(len(gains))


def _rows(run: Run, most: int) -> list[int]:
    assert run.summary.front
    return rows_to_list(run.summary.front, most)


def _listed(run: Run, importance: Importance) -> Blocks:
    used = [name for name in run.varied if run.active[name][run.front].any()]
    names = leading(run, importance, _MOST_PARAMETERS, among=used)

    def table(most: int) -> Blocks:
        listed = _rows(run, most)
        figures = [[view.quantity(float(view.front_means[k])) for view in run.by_goal] for k in listed]
        return trial_table(run, names, run.front[listed].tolist(), figures)

    size = len(run.front)
    remarks = [f"From the best {brief(run.by_goal[0].name, 40)} to the worst. The diamond marks the most balanced."]
    if size > _SHOWN_ROWS:
        remarks.append(f"These are {_SHOWN_ROWS} of {size:,}, from all along the front.")
    if len(np.unique(run.points[run.good], axis=0)) < len(run.good):
        remarks.append("A repeated point has the means of its trials.")
    if len(used) > len(names):
        remarks.append(f"{len(names)} of the {len(used):,} parameters are shown.")
    more = f"All {size:,} trials" if size <= _MOST_ROWS else f"{_MOST_ROWS} of the {size:,} trials"
    rest = html.folded("front", more, table(_MOST_ROWS)) if size > _SHOWN_ROWS else None
    return [html.heading("Its trials"), html.note(" ".join(remarks)), table(_SHOWN_ROWS), rest]
