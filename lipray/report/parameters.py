"""Each parameter against the value, and which of them matter. `importances` has one for each modelled goal."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from lipray.report.drawing import Chart, as_figure, keys_of, label, spread_out, value_range
from lipray.report.importance import Importance, leading
from lipray.report.looks import TRIAL
from lipray.report.markup import Blocks, brief, html
from lipray.report.run import Run
from lipray.space.parameters import Choice
from lipray.words import percent

_MOST_PANELS = 12
_PANELS_IN_A_ROW = 3
_MOST_BARS = 12
_MOST_CHOICES = 13


def over_all_goals(importances: Sequence[Importance]) -> Importance:
    """Each parameter's mean share in the goals for which that is known."""
    known = [importance.shares for importance in importances if importance.shares]
    names = dict.fromkeys(name for shares in known for name in shares)
    return Importance({name: sum(shares.get(name, 0.0) for shares in known) / len(known) for name in names})


def section(run: Run, importances: Sequence[Importance]) -> Blocks:
    by_goal = [_charts(view, importance, None) for view, importance in zip(run.modelled, importances, strict=True)]
    if not all(by_goal):
        return []
    blocks = [html.note(f"{_in_words(run, importances, len(by_goal[0]))} {run.of_few_goals}")]
    for view, charts in zip(run.modelled, by_goal, strict=True):
        if run.several_goals:
            blocks.append(html.heading([brief(view.name, 80), " ", html.soft(f"({view.better} is better)")]))
        panels = [chart.html(f"The {view.name} against {chart.title}", with_legend=False) for chart in charts]
        blocks.append(html.box("pair" if _is_in_pairs(len(charts)) else "panels", panels))
    return [*blocks, html.legend(keys_of([chart for charts in by_goal for chart in charts]))]


def plot(run: Run, importances: Sequence[Importance]) -> Figure:
    def draw(canvas: Figure) -> list[Chart]:
        charts = []
        for view, importance in zip(run.modelled, importances, strict=True):
            for chart in _charts(view, importance, canvas):
                chart.axes.set_ylabel(label(view.name, 30))
                charts.append(chart)
        return charts

    return as_figure(draw, "It takes two results, and a parameter that varies, to draw this.", one_legend=True)


def _is_in_pairs(count: int) -> bool:
    return count in (1, 2, 4)


def _charts(run: Run, importance: Importance, canvas: Figure | None) -> list[Chart]:
    if np.isfinite(run.heights).sum() < 2:
        return []
    names = leading(run, importance, max(_MOST_PANELS // len(run.modelled), _PANELS_IN_A_ROW))
    low, high, log = value_range(run)
    size = (530, 240) if _is_in_pairs(len(names)) else (345, 215)
    charts = []
    for name in names:
        chart = Chart(*size, canvas, bottom=26)
        parameter = run.space.parameters[name]
        chart.name(name, f"when {parameter.when}" if parameter.when else "")
        x = spread_out(run, name)
        if isinstance(parameter, Choice) and parameter.levels > _MOST_CHOICES and not parameter.ordered:
            levels = run.best_levels(name, _MOST_CHOICES)
            chart.name(name, f"the best {len(levels)} of {parameter.levels:,} choices")
            chart.list_choices("x", [parameter.value(level) for level in levels])
            is_at = run.numbers[name][:, None] == levels
            x = np.where(is_at.any(axis=1), x - run.numbers[name] + is_at.argmax(axis=1), np.nan)
        else:
            chart.span("x", parameter)
        chart.limit("y", low, high, log=log)
        chart.trials(run, x, run.heights)
        if run.answer is not None and run.fun is not None and np.isfinite(x[run.answer]):
            chart.answer(run, x[run.answer], run.fun)
        charts.append(chart)
    return charts


def _in_words(run: Run, importances: Sequence[Importance], shown: int) -> str:
    words = f"The {brief(run.name, 80)} against each parameter; {run.better} is better."
    if run.several_goals:
        words = "Each goal against the parameters."
    if (count := len(run.varied)) > 1:
        words += " The other parameters vary too, which spreads the marks."
    if (np.isnan(run.values) & np.isfinite(run.heights)).any():
        words += " A pruned trial is drawn at its last report."
    if count > shown:
        ranked = [bool(importance.shares or run.result.subspace) for importance in importances]
        which = f"{shown} that seem to matter most" if any(ranked) else f"first {shown}"
        words += f" Of {count:,} parameters, these are the {which}"
        words += ", or the first where that cannot be told." if any(ranked) and not all(ranked) else "."
    return words


def importance_section(run: Run, importances: Sequence[Importance]) -> Blocks:
    if not any(importance.shares for importance in importances):
        return [html.note(_why_not(importances[0]))] if importances[0].reason else []
    if run.several_goals:
        words = "Each parameter's share in how much a goal varies over the places that were tried, alone or together "
        words += "with others. It is estimated from a model of each goal."
        parts = (_of_one_goal(view, importance) for view, importance in zip(run.modelled, importances, strict=True))
        bars = html.box("pair", list(parts))
    else:
        words = (
            f"Each parameter's share in how much the {brief(run.name, 80)} varies over the places that were tried, "
            "alone or together with others. It is estimated from a model that explains "
            f"{percent(importances[0].explained)} of the variation in held-out results."
        )
        bars = _bars(run, importances[0])
    words += " A parameter with a small share may still matter close to the optimum."
    if any(run.space.parameters[name].when for importance in importances for name in importance.shares):
        words += " A conditional parameter counts only in the trials where it was active."
    return [html.note(f"{words} {run.of_few_goals}"), bars]


def importance_plot(run: Run, importances: Sequence[Importance]) -> Figure:
    def draw(canvas: Figure) -> list[Chart]:
        known = [pair for pair in zip(run.modelled, importances, strict=True) if pair[1].shares]
        return [_bar_chart(view, importance, canvas) for view, importance in known]

    return as_figure(draw, _why_not(importances[0]))


def _why_not(importance: Importance) -> str:
    reason = importance.reason or "it takes good results, and two parameters that vary"
    return f"It cannot be told which parameters matter: {reason}."


def _of_one_goal(run: Run, importance: Importance) -> str:
    if not importance.shares:
        return html.figure(brief(run.name, 80), "", html.note(_why_not(importance)))
    return html.figure(
        brief(run.name, 80), f"(the model explains {percent(importance.explained)})", _bars(run, importance)
    )


def _largest(importance: Importance) -> tuple[dict[str, float], float]:
    """The shares that get a bar, and the sum of the others."""
    shares = list(importance.itemised.items())
    return dict(shares[:_MOST_BARS]), sum(share for _, share in shares[_MOST_BARS:])


def _bars(run: Run, importance: Importance) -> str:
    shares, rest = _largest(importance)
    rows = [(_caption(run, name), share, percent(share)) for name, share in shares.items()]
    return html.bars([*rows, (html.soft("all others"), rest, percent(rest))] if rest else rows)


def _caption(run: Run, name: str) -> Blocks:
    when = name in run.space.parameters and run.space.parameters[name].when
    return [brief(name, 80), [" ", html.soft(f"when {brief(when, 60)}")] if when else ""]


def _bar_chart(run: Run, importance: Importance, canvas: Figure) -> Chart:
    shares, rest = _largest(importance)
    names = [label(name, 30) for name in shares] + (["all others"] if rest else [])
    sizes = [*shares.values(), rest][: len(names)]
    chart = Chart(545, 70 + 22 * len(names), canvas)
    chart.name(f"What matters for {run.name}", f"(the model explains {percent(importance.explained)})")
    drawn = chart.axes.barh(range(len(names)), sizes, color=TRIAL, tick_label=names)
    chart.axes.bar_label(drawn, [percent(size) for size in sizes], padding=4)
    chart.axes.set(xlim=(0, 1.15 * max(sizes)), xticks=[])
    chart.axes.grid(False)
    chart.axes.invert_yaxis()
    return chart
