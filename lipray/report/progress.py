"""The best value and the bound on the optimum, or else the front, as they stood after each trial."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from lipray.bounds.gap import Gap
from lipray.report.drawing import Chart, as_figure, keys_of, value_range
from lipray.report.front import Growth, growth
from lipray.report.looks import BEST, BOUND, FRONT, MUTED
from lipray.report.markup import Blocks, brief, html
from lipray.report.run import Run
from lipray.report.spans import TRIALS
from lipray.results.answer import Leaderboard
from lipray.results.display import hypervolume_figure
from lipray.results.status import Status
from lipray.results.wording import gap_text
from lipray.space.parameters import Array
from lipray.words import counted, number

_CHECKPOINTS = 24
_HEIGHT = 330
_BOUND_ROOM = 1.5  # how far from the values a bound is still drawn, in spans of the values


class Checkpoint(NamedTuple):
    step: int
    gap: Gap | None


def gap_history(run: Run) -> list[Checkpoint]:
    """The gap from the results up to each of a few trials. The last is the result's own."""
    # A constant that the data went on to contradict never proved anything, not even at the start.
    void = run.summary.contradiction is not None
    board = Leaderboard(replace(run.settings, lipschitz=None) if void else run.settings)
    positions = set(np.linspace(0, len(run.good) - 1, _CHECKPOINTS + 1).astype(int)[:-1].tolist()) - {len(run.good) - 1}
    stops = set(run.good[sorted(positions)].tolist())
    gaps = {}
    for row in range(max(stops, default=-1) + 1):
        board.add(run.trials[row], run.points[row])
        if row in stops:
            gaps[int(run.steps[row])] = board.gap(board.answer(), thorough=board.settings.lipschitz is None)
    gaps[run.result.nfev] = run.result.gap
    return [Checkpoint(*entry) for entry in gaps.items()]


def section(run: Run) -> Blocks:
    if not _has_progress(run):
        return []
    if run.several_goals:
        return _of_several_goals(run)
    history = gap_history(run)
    charts = _charts(run, history, None)
    words = [*_at_the_start(run), _last_gain(run, run.best_so_far)]
    if run.noisy:
        words.append("The line leaves out values that beat the answer by luck.")
    known = [gap for _, gap in history if gap]
    if known and known[-1].kind == "certified":
        words.append("The optimum cannot lie beyond the bound, given the constants.")
    elif run.bound_is_best_possible:
        words.append("The bound on the optimum stands at the best possible value.")
    elif known:
        words.append(
            "The bound is an estimate: it moves both ways as results arrive, and the optimum may lie beyond it."
        )
    descriptions = ["The value of each trial, and the best so far", "The gap after each trial"]
    panels = list(map(Chart.html, charts, descriptions))
    return [html.note(" ".join(words) + _left_out(run)), html.box("pair", panels) if charts[1:] else panels]


def plot(run: Run) -> Figure:
    def draw(canvas: Figure) -> list[Chart]:
        if not _has_progress(run):
            return []
        if run.summary.front:
            return _charts_of_goals(run, growth(run, run.summary.front.opening), canvas)
        return _charts(run, gap_history(run), canvas)

    return as_figure(draw, "It takes two good results to draw the progress.", one_legend=run.several_goals)


def _has_progress(run: Run) -> bool:
    return len(run.good) > 1 or bool(len(run.good) and run.counts[Status.PRUNED])


def _left_out(run: Run) -> str:
    return f" Left out: {counted(run.outside, 'result')} outside the present bounds." if run.outside else ""


def _charts(run: Run, history: list[Checkpoint], canvas: Figure | None) -> list[Chart]:
    gaps = np.array([gap.value if gap and gap.value > 0 else np.nan for _, gap in history])
    best = run.best_so_far
    gained = np.abs(best - best[-1])
    gained[(gained == 0) | ~np.isfinite(gained) | run.noisy] = np.nan
    if not np.isfinite(gaps).any() and len(np.unique(gained[np.isfinite(gained)])) < 3:
        return [_values(Chart(1060, _HEIGHT, canvas), run, history)]
    values = _values(Chart(545, _HEIGHT, canvas), run, history)
    return [values, _room_left(Chart(545, _HEIGHT, canvas), run, history, gaps, gained)]


def _of_several_goals(run: Run) -> Blocks:
    assert run.summary.front
    whole, *goals = _charts_of_goals(run, growth(run, run.summary.front.opening), None)
    words = (
        "The hypervolume says how much of the goals' space the front beats, so it grows as the front moves forward or "
        "fills in. Each goal is scaled to its range in the first ten results. A flat end means that more trials have "
        "stopped paying."
    )
    return [
        html.note(words + _left_out(run)),
        whole.html("The hypervolume after each trial"),
        html.box(
            "panels" if _is_in_threes(run) else "pair", [each.html(each.title, with_legend=False) for each in goals]
        ),
        html.legend(keys_of(goals)),
    ]


def _is_in_threes(run: Run) -> bool:
    return len(run.by_goal) not in (2, 4)


def _charts_of_goals(run: Run, history: list[Growth], canvas: Figure | None) -> list[Chart]:
    chart = Chart(1060, 240, canvas)
    chart.name("Hypervolume of the front", "(higher is better)")
    steps = [*(run.steps[stage.row] for stage in history), run.result.nfev]
    volumes = [stage.hypervolume for stage in (*history, history[-1])]
    chart.follow(run.effort)
    chart.limit("y", min(volumes[len(volumes) // 10 :]), max(volumes))  # the first steps would flatten the rest
    spent = run.effort.after(steps)
    chart.mark(run, run.ids[[stage.row for stage in history]], spent[:-1], volumes[:-1])
    chart.axes.step(spent, volumes, where="post", color=FRONT, linewidth=2)
    for step, x, stage in zip(steps, spent, history, strict=False):
        figures = f"{hypervolume_figure(stage.hypervolume)}, with {stage.size:,} on the front"
        chart.tip(x, stage.hypervolume, f"After {counted(step, 'trial')}: {figures}")
    width = 345 if _is_in_threes(run) else 545
    return [chart, *(_values(Chart(width, 250, canvas), view, []) for view in run.by_goal)]


def _at_the_start(run: Run) -> list[str]:
    """What the user's own starting point gave, since that is what the search had to beat."""
    for start in run.settings.x0[:1]:
        for row in run.good:
            if run.space.to_list(run.trials[row].x) == start:
                return [f"The starting point gave {run.quantity(float(run.quantities[row]))}."]
    return []


def _last_gain(run: Run, best: Array) -> str:
    step = int(run.steps[run.good[np.argmax(best == best[-1])]])
    if step == 0:
        return "No trial has improved on what was known beforehand."
    price = "" if run.effort.unit == TRIALS else f", at {number(float(run.effort.after(step)), 3)} {run.effort.unit}"
    return f"The best {brief(run.name, 80)} came after {step:,} of {counted(run.result.nfev, 'trial')}{price}."


def _look(history: list[Checkpoint]) -> tuple[str, dict]:
    """The kind of the gaps, and the line that stands for it."""
    kind = "certified" if all(gap.kind == "certified" for _, gap in history if gap) else "estimated"
    dashes = "-" if kind == "certified" else (0, (3, 2))
    return kind, {"color": BOUND, "linewidth": 2, "linestyle": dashes, "marker": ".", "zorder": 3}


def _values(chart: Chart, run: Run, history: list[Checkpoint]) -> Chart:
    name = run.name if run.settings.goals else "Value"
    chart.name(name if run.several_goals else f"{name} of each trial", f"({run.better} is better)")
    low, high, log = value_range(run)
    bounds = np.array([gap.bound if gap else np.nan for _, gap in history] or [np.nan])
    # A bound that is far out would squeeze the values into a line. The chart of the gap still shows it.
    near = bounds > low / 100 if log else np.abs(bounds - np.clip(bounds, low, high)) <= _BOUND_ROOM * (high - low)
    if near[-1]:
        shown = bounds[near][near.sum() // 3 :]
        low, high = shown.min(initial=low), shown.max(initial=high)
    chart.follow(run.effort)
    chart.limit("y", low, high, log=log)
    assert run.answer is not None and run.fun is not None
    spent = run.effort.after(run.steps)
    chart.trials(run, spent, run.heights)
    chart.answer(run, spent[run.answer], run.fun)
    edges = chart.axes.get_ylim()
    best = run.best_so_far
    steps = np.append(spent[run.good], run.effort.totals[-1])
    line = np.clip(np.append(best, best[-1]), *edges)
    chart.key("line", "best so far", *chart.axes.step(steps, line, where="post", color=BEST, linewidth=2, zorder=4))
    kind, look = _look(history)
    if np.isfinite(bounds[-1]) and not near[-1]:
        chart.key("none", f"({kind} bound: {run.bound}, off the scale)")
    elif ((edges[0] <= bounds) & (bounds <= edges[1])).any():
        reach = edges[1] - edges[0]
        drawn = (
            np.where(bounds > 0, bounds, np.nan) if log else np.clip(bounds, edges[0] - 9 * reach, edges[1] + 9 * reach)
        )
        chart.key(
            kind, f"{kind} bound", *chart.axes.plot(run.effort.after([step for step, _ in history]), drawn, **look)
        )
    return chart


def _room_left(chart: Chart, run: Run, history: list[Checkpoint], gaps: Array, gained: Array) -> Chart:
    """The gap on a log scale, beside what the run went on to gain."""
    chart.name("How much was left to gain", "(log scale)")
    both = np.append(gaps, gained)
    chart.follow(run.effort)
    chart.limit("y", np.nanmin(both), np.nanmax(both), log=True)
    kind, look = _look(history)
    if np.isfinite(gaps).any():
        chart.key(kind, f"{kind} gap", *chart.axes.plot(run.effort.after([step for step, _ in history]), gaps, **look))
    for step, gap in history:
        if gap and gap.value > 0:
            chart.tip(float(run.effort.after(step)), gap.value, f"After {counted(step, 'trial')}: {gap_text(gap)}")
    if np.isfinite(gained).any():
        spent = run.effort.after(run.steps[run.good])
        gains = np.diff(gained, prepend=np.inf) < 0
        chart.mark(run, run.ids[run.good][gains], spent[gains], gained[gains])
        (line,) = chart.axes.step(spent, gained, where="post", color=MUTED, linewidth=2)
        chart.key("curve stopped-box", "what later trials did gain", line)
    return chart
