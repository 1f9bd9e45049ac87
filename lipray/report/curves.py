"""What the trials reported as they ran, and where each was stopped."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lipray.report.drawing import MOST_SHAPES, Chart, as_figure, range_without_outliers
from lipray.report.looks import OF_ANSWER, Look, look_of
from lipray.report.markup import Blocks, html
from lipray.report.run import Run
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import Array
from lipray.words import counted, number, percent

# More would not be told apart, and would only make the page larger.
_MOST_CURVES = 300
_MOST_POINTS = 200
_LOG_STEPS = 20  # the steps go on a log scale if the longest curve has this many times the median's reach
_FAR_OFF_THE_SCALE = 9  # in heights of the chart


def section(run: Run) -> Blocks:
    reporting = [trial for trial in run.result.trials if trial.curve]
    if not (curves := _curves(run)):
        return []
    words = _in_words(run, reporting)
    if len(reporting) > _MOST_CURVES:
        words += f" Of {len(reporting):,} curves, {len(curves):,} are drawn: the best, and others from the whole run."
    return [html.note(words), _chart(run, curves).html("The reports of each trial, by step")]


def plot(run: Run) -> Figure:
    curves = _curves(run)
    if_empty = "No trial has reported a curve. An objective does so with lipray.current_trial().report(value)."
    return as_figure(lambda canvas: [_chart(run, curves, canvas)] if curves else [], if_empty)


def _curves(run: Run) -> dict[Trial, Array]:
    reporting = [trial for trial in run.result.trials if trial.curve]
    return {trial: curve for trial in _chosen(run, reporting) if len(curve := thinned(trial, _MOST_POINTS))}


def _chosen(run: Run, reporting: list[Trial]) -> list[Trial]:
    if len(reporting) <= _MOST_CURVES:
        return reporting
    best = [run.trials[row] for row in run.ranked[: _MOST_CURVES // 3] if run.trials[row].curve]
    spread = np.linspace(0, len(reporting) - 1, _MOST_CURVES - len(best)).astype(int)
    return list(dict.fromkeys([*best, *(reporting[k] for k in spread)]))


def thinned(trial: Trial, most: int) -> Array:
    """Rows of step and value, with both ends kept."""
    curve = np.array(trial.curve, float)
    curve = curve[np.isfinite(curve).all(axis=1)]
    return curve[np.linspace(0, len(curve) - 1, min(len(curve), most)).astype(int)]


def _chart(run: Run, curves: dict[Trial, Array], canvas: Figure | None = None) -> Chart:
    chart = Chart(1060, 380, canvas)
    chart.name("Each trial's reports", "" if run.several_goals else f"({run.better} is better)")
    ends = np.array([curve[-1] for curve in curves.values()])
    first = min(curve[0, 0] for curve in curves.values())
    last = ends[:, 0].max()
    chart.limit("x", first, last, log=first > 0 and last > _LOG_STEPS * np.median(ends[:, 0]))
    chart.axes.set_xlabel("step")
    starts = np.array([curve[0, 1] for curve in curves.values()])
    every_value = np.concatenate([starts, *(curve[1:, 1] for curve in curves.values())])
    low, high, log = range_without_outliers(every_value, run.sign)
    chart.limit("y", low, high, log=log)

    groups: dict[Look, list[Trial]] = {}
    for trial in sorted(curves, key=lambda trial: (trial is run.result.best_trial, trial.status.means.evidence)):
        look = OF_ANSWER if trial is run.result.best_trial else look_of(trial.status)
        groups.setdefault(look, []).append(trial)
    for look, trials in groups.items():
        _draw(chart, run, look, {trial: curves[trial] for trial in trials})
    chart.keys = dict(reversed(chart.keys.items()))
    return chart


def _draw(chart: Chart, run: Run, look: Look, curves: dict[Trial, Array]) -> None:
    low, high = chart.axes.get_ylim()
    room = _FAR_OFF_THE_SCALE * (high - low)
    lines = [np.column_stack([c[:, 0], np.clip(c[:, 1], low - room, high + room)]) for c in curves.values()]
    is_answer = look is OF_ANSWER
    style: dict[str, Any] = {"color": look.colour, "alpha": 1.0 if is_answer else 0.6, "zorder": 4 if is_answer else 2}
    is_large = sum(map(len, lines)) > 10 * MOST_SHAPES
    drawn = LineCollection(lines, linewidth=2.5 if is_answer else 1, rasterized=is_large, **style)
    chart.axes.add_collection(drawn)
    meaning = run.answer_words if is_answer else "finished" if look.name == "ok" else look.words
    chart.key(f"curve {look.name}-box", meaning, drawn)
    steps = [line[-1, 0] for line in lines]
    heights = np.clip([line[-1, 1] for line in lines], low, high)
    chart.axes.scatter(steps, heights, s=45 if is_answer else 16, linewidth=0, clip_on=False, **style)
    for trial, line in zip(curves, lines, strict=True):
        chart.mark(run, trial.id, *line.T)
    chart.mark(run, [trial.id for trial in curves], steps, heights)


def _in_words(run: Run, reporting: list[Trial]) -> str:
    paid = [trial for trial in reporting if not trial.prior]
    steps = sum(len(trial.curve) for trial in paid)
    limit = f", of a step budget of {run.settings.step_budget:,}" if run.settings.step_budget else ""
    words = [f"{counted(len(paid), 'trial')} made {counted(steps, 'report')}{limit}."]
    pruned = [trial for trial in paid if trial.status is Status.PRUNED]
    if pruned:
        typical = float(np.median([trial.curve[-1][0] for trial in pruned]))
        words.append(f"{len(pruned):,} of them ended as pruned, half of those by step {number(typical)}.")
    lengths = [len(trial.curve) for trial in paid if trial.status.means.evidence]
    if pruned and lengths:
        spared = sum(max(np.median(lengths) - len(trial.curve), 0) for trial in pruned)
        share = percent(steps / (steps + spared))
        words.append(f"That took about {share} of the steps that finishing them all would have.")
    return " ".join(words)
