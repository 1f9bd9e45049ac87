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
from lipray.report.markup import folded, legend, note, table, text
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
_MOST_TIPS = 150
_SHOWN_ROWS = 20
_MOST_ROWS = 300
_COLUMNS = 12  # of goals and parameters together
_FEWEST_PARAMETERS = 3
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


def section(run: Run, importance: Importance) -> str:
    if not len(run.front):
        return ""
    whole, *pairs = _charts(run, None)
    words = "To do better in one goal than a trial on the front, you must give something up in another."
    if pairs:
        words += " Each line is one trial of the front. Lines that cross show a trade-off between two goals."
    html = f'{note(words)}<div class="wide">{whole.html("The front")}</div>'
    if pairs:
        words = "A trial that looks beaten here is on the front for the sake of another goal."
        if len(run.by_goal) > _MOST_PAIRED:
            words += f" These are the first {_MOST_PAIRED} goals."
        panels = "".join(chart.html(chart.title, with_legend=False) for chart in pairs)
        body = f'{note(words)}<div class="panels">{panels}</div>{legend(keys_of(pairs))}'
        html += folded("The goals in pairs", body) if len(pairs) > _UNFOLDED_PAIRS else f"<h3>In pairs</h3>{body}"
    return html + _listed(run, importance)


def plot(run: Run) -> Figure:
    if_empty = "No trial is feasible yet." if run.several_goals else 'A front takes several goals. Plot "progress".'
    one_legend = len(run.by_goal) > 2
    return as_figure(lambda canvas: _charts(run, canvas) if len(run.front) else [], if_empty, one_legend=one_legend)


def _charts(run: Run, canvas: Figure | None) -> list[Chart]:
    if len(run.by_goal) == 2:
        across, up = run.by_goal
        chart = _pair(Chart(1060, 440, canvas, left=84), across, up)
        corner = f"{'top' if up.maximizing else 'bottom'} {'right' if across.maximizing else 'left'}"
        chart.name(f"{label(up.name, 35)} against {label(across.name, 35)}", f"(the {corner} is best)")
        chart.axes.step(across.on_front, up.on_front, where="post", color=FRONT, linewidth=1.2, alpha=0.6, zorder=2)
        return [chart]
    pairs = combinations(run.by_goal[:_MOST_PAIRED], 2)
    return [_side_by_side(run, canvas), *(_pair(Chart(345, 270, canvas, left=76), *pair) for pair in pairs)]


def span_front(chart: Chart, axis: str, view: Run, on_front: Array, behind: Array) -> None:
    """Lay the view's goal along an axis, so that all these values are on it."""
    values = np.append(on_front, behind)
    chart.limit(axis, values.min(), values.max(), log=spans_decades(on_front))
    name = label(view.name, 40 if chart.width > _NARROW else 16)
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
    chart.key("front", "on the front", draw_front(chart, across, up, FRONT))
    if (rows := behind & (run.statuses == Status.OK.value)).any():
        chart.key("dot", "beaten by another", chart.axes.scatter(x[rows], y[rows], color=TRIAL, linewidth=0, **style))
    if (rows := behind & (run.statuses == Status.INFEASIBLE.value)).any():
        marks = chart.axes.scatter(x[rows], y[rows], color="none", edgecolor=INFEASIBLE, linewidth=size / 28, **style)
        chart.key("infeasible-mark", "infeasible", marks)
    if chart.width > _NARROW:
        for row in np.flatnonzero(behind)[:_MOST_TIPS]:
            chart.tip(x[row], y[row], run.tip(run.trials[row]))
    for k in _rows(run, _MOST_TIPS if chart.width > _NARROW else _MOST_TIPS // 3):
        chart.tip(across.on_front[k], up.on_front[k], run.tip(run.trials[run.front[k]]))
    assert across.fun is not None and up.fun is not None
    chart.answer(run, across.fun, up.fun)
    if chart.width > _NARROW and (hidden := int((is_beaten & ~behind)[run.good].sum())):
        chart.key("none", f"({counted(hidden, 'trial')} far behind, off the scale)")
    return chart


def draw_front(chart: Chart, across: Run, up: Run, colour: str) -> Any:
    count = len(across.front)
    size = float(np.clip(chart.width / 2 / np.sqrt(count), 6, 44 if chart.width > _NARROW else 24))
    style: dict[str, Any] = {"s": size, "linewidth": 0, "zorder": 3, "rasterized": count > MOST_SHAPES}
    return chart.axes.scatter(across.on_front, up.on_front, color=colour, **style)


def _side_by_side(run: Run, canvas: Figure | None) -> Chart:
    """An axis for each goal, from the front's worst at the bottom to its best at the top."""
    views = run.by_goal
    chart = Chart(1060, 340, canvas, left=50, bottom=34)
    chart.name("The front, goal by goal", "(the best is at the top)")
    places = np.arange(len(views))
    heights = np.column_stack([_heights(view) for view in views])
    letters = int(140 / len(views))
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
    for k in _rows(run, _MOST_TIPS // len(views)):
        for place in range(len(views)):
            chart.tip(place, heights[k, place], run.tip(run.trials[run.front[k]]))
    return chart


def _heights(view: Run) -> Array:
    gains = -view.sign * view.on_front / 2  # halved, so that no range overflows
    return (gains - gains.min()) / np.ptp(gains) if np.ptp(gains) else np.ones(len(gains))


def _rows(run: Run, most: int) -> list[int]:
    assert run.summary.front
    return rows_to_list(run.summary.front, most)


def _listed(run: Run, importance: Importance) -> str:
    used = [name for name in run.varied if run.active[name][run.front].any()]
    names = leading(run, importance, max(_COLUMNS - len(run.by_goal), _FEWEST_PARAMETERS), among=used)
    head = ["Trial", *(f"<b>{text(view.name, 40)}</b>" for view in run.by_goal), *(text(name, 40) for name in names)]

    def row(k: int) -> list[str]:
        trial = run.trials[run.front[k]]
        x = run.space.named(trial.x)
        origin = f"{trial.id} (known)" if trial.prior else str(trial.id)
        mark = ' <i class="diamond" title="the most balanced"></i>' if run.front[k] == run.answer else ""
        goals = [number(float(view.on_front[k]), view.digits - 1) for view in run.by_goal]
        cells = [text(number(x.get(name, ""), 5), 40) for name in names]
        return [origin + mark, *(f"<b>{goal}</b>" for goal in goals), *cells]

    size = len(run.front)
    remarks = [f"From the best {text(run.by_goal[0].name, 40)} to the worst. The diamond marks the most balanced."]
    if size > _SHOWN_ROWS:
        remarks.append(f"These are {_SHOWN_ROWS} of {size:,}, from all along the front.")
    if len(np.unique(run.points[run.good], axis=0)) < len(run.good):
        remarks.append("A repeated point has the means of its trials.")
    if len(used) > len(names):
        remarks.append(f"{len(names)} of the {len(used):,} parameters are shown.")
    html = f"<h3>Its trials</h3>{note(' '.join(remarks))}{table(head, map(row, _rows(run, _SHOWN_ROWS)))}"
    if size > _SHOWN_ROWS:
        more = f"All {size:,} trials" if size <= _MOST_ROWS else f"{_MOST_ROWS} of the {size:,} trials"
        html += folded(more, table(head, map(row, _rows(run, _MOST_ROWS))))
    return html
