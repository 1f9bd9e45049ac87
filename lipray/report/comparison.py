"""One page that compares the runs of several stores."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from lipray.models.numerics import own_arithmetic
from lipray.report import front, options, spans
from lipray.report.answer import searched_range
from lipray.report.drawing import Chart, house_style, keys_of, range_without_outliers
from lipray.report.frame import Page
from lipray.report.importance import Importance
from lipray.report.looks import MUTED, OF_RUNS
from lipray.report.markup import Blocks, brief, html, render
from lipray.report.page import page_for
from lipray.report.records import records
from lipray.report.run import Rows, Run
from lipray.results import wording
from lipray.results.digits import parameter_text
from lipray.results.display import hypervolume_figure
from lipray.results.forecast import leading_forecast
from lipray.results.result import Result
from lipray.space.parameters import Array
from lipray.words import counted, duration

_MOST_PARAMETERS = 60
_MOST_PAIRED = 6  # goals
_MOST_CORNERS = 2000  # of a line


@dataclass
class _Entry:
    """A run, with its score after each of `rows`: the best value so far, or with several goals the hypervolume."""

    name: str
    run: Run
    rows: Rows
    scores: Array
    colour: str = MUTED
    look: str = "stopped-box"

    @property
    def score(self) -> float | None:
        if self.run.several_goals:
            return float(self.scores[-1]) if len(self.scores) else None
        return self.run.fun

    def score_after(self, trials: int) -> float | None:
        """Under noise a run has an answer only at its end: before that, its best value is partly luck."""
        if trials >= self.run.result.nfev:
            return self.score
        reached = self.scores[self.run.steps[self.rows] <= trials]
        return float(reached[-1]) if len(reached) and not self.is_open_after(trials) else None

    def is_open_after(self, trials: int) -> bool:
        return self.run.noisy and not self.run.several_goals and trials < self.run.result.nfev

    @property
    def labelled(self) -> Blocks:
        return [html.icon(f"swatch {self.look}"), brief(self.name, 60)]


class _Lead(NamedTuple):
    """The runs that share the best score."""

    entries: list[_Entry]
    figure: str


def page_about(results: Mapping[str, Result]) -> Page:
    """The report of one result, or the comparison of several, by their names."""
    if len(results) == 1:
        [(name, result)] = results.items()
        return page_for(result, name)
    with own_arithmetic(), house_style():
        entries = _entries({name: Run(result, k) for k, (name, result) in enumerate(results.items())})
        sections = {
            "Fronts": _fronts(entries),
            "Progress": _progress(entries),
            "Best points": _points(entries),
            "Settings": _settings(entries),
        }
        title = " against ".join(results) if len(results) == 2 else f"{len(results)} runs"
        studies = [_records(entry) for entry in sorted(entries, key=lambda entry: entry.run.place)]
        return Page(title, _top(entries), sections, {"studies": studies})


def _records(entry: _Entry) -> dict[str, Any]:
    """Of the trials that the charts show."""
    run = entry.run
    ids = run.ids[np.append(entry.rows[_corners(entry)], run.front)]
    return records(run, Importance({}), only=set(ids.tolist())) | {"name": brief(entry.name, 60)}


def _aims(run: Run) -> str:
    if not run.settings.goals:
        return f"{run.settings.direction}s one value"
    return " and ".join(f"{goal.way}s {goal.score_name!r}" for goal in sorted(run.settings.goals))


def _can_be_ranked(one: Run, other: Run) -> bool:
    """A value without a name may be anything, but two names stand for two quantities."""
    if (one.settings.goals and other.settings.goals) or one.several_goals or other.several_goals:
        return _aims(one) == _aims(other)
    return (one.sign, one.goal.aim) == (other.sign, other.goal.aim)


def _entries(runs: dict[str, Run]) -> list[_Entry]:
    """The best run first. Colours go by the order given, so that they stay put while the runs are watched."""
    for (one_name, one), (other_name, other) in combinations(runs.items(), 2):
        if not _can_be_ranked(one, other):
            raise ValueError(
                f"These runs cannot be compared: {one_name} {_aims(one)}, and {other_name} {_aims(other)}. "
                "Write a report for each."
            )
    common = min(filter(None, (run.result.nfev for run in runs.values())), default=0)
    entries = []
    for k, (name, run) in enumerate(runs.items()):
        entry = _Entry(name, run, *_scores(run, list(runs.values()), common))
        if k < len(OF_RUNS):
            entry.colour = OF_RUNS[k]
            entry.look = f"run-{k}"
        entries.append(entry)
    return sorted(entries, key=lambda entry: np.inf if entry.score is None else _sign(entry.run) * entry.score)


def _sign(run: Run) -> float:
    """The factor that turns a score into one to minimise."""
    return -1.0 if run.several_goals else run.sign


def _scores(run: Run, runs: list[Run], common: int) -> tuple[Rows, Array]:
    if not run.several_goals or not len(run.good):
        best = run.best_so_far
        is_gain = (best != np.append(np.nan, best[:-1])) & np.isfinite(best)
        return run.good[is_gain], best[is_gain]
    # Each run's own hypervolume has its own scale, so here all share that of their first results together.
    fronts = [(other.settings.goal_names, other.summary.front) for other in runs if other.summary.front]
    openings = [its.opening[:, [names.index(name) for name in run.settings.goal_names]] for names, its in fronts]
    history = front.growth(run, np.concatenate(openings), also_after=common)
    return np.array([stage.row for stage in history]), np.array([stage.hypervolume for stage in history])


def _score_name(run: Run) -> str:
    return "hypervolume" if run.several_goals else run.name


def _figure(entry: _Entry, score: float | None) -> str:
    if score is None:
        return "none"
    return hypervolume_figure(score) if entry.run.several_goals else entry.run.value(score)


def _lead(entries: list[_Entry], scores: list[float | None]) -> _Lead | None:
    if not (known := [score for score in scores if score is not None]):
        return None
    first = entries[0]
    figure = _figure(first, min(known, key=lambda score: _sign(first.run) * score))
    return _Lead([e for e, score in zip(entries, scores, strict=True) if _figure(first, score) == figure], figure)


def _top(entries: list[_Entry]) -> Blocks:
    lengths = {entry.run.result.nfev for entry in entries} - {0}
    common = min(lengths) if len(lengths) > 1 else 0
    is_known_early = common and not any(entry.is_open_after(common) for entry in entries)
    objectives = [_without_module(entry.run.settings.objective) for entry in entries if entry.run.settings.objective]
    facts = [_facts(entry, common if is_known_early else 0) for entry in entries]
    top = render(
        "comparison.html",
        run=entries[0].run,
        leaders=_lead(entries, [entry.score for entry in entries]),
        common=common,
        early=is_known_early and _lead(entries, [entry.score_after(common) for entry in entries]),
        is_noisy=any(entry.run.noisy for entry in entries),
        objectives_differ=any(objective != objectives[0] for objective in objectives),
        overview=html.table(list(facts[0]), [list(row.values()) for row in facts]),
    )
    return [top]


def _without_module(objective: Mapping[str, object]) -> dict[str, object]:
    """A function has another module when its script is run than when it is imported."""
    return {key: value for key, value in objective.items() if key != "module"}


def _facts(entry: _Entry, common: int) -> dict[str, Any]:
    run = entry.run
    result = run.result
    facts: dict[str, Any] = {"Run": entry.labelled}
    facts["Hypervolume" if run.several_goals else "Best"] = html.bold(_figure(entry, entry.score))
    if common:
        facts[f"After {counted(common, 'trial')}"] = _figure(entry, entry.score_after(common))
    if run.several_goals:
        facts["Front"] = counted(len(run.front), "trial")
    else:
        forecast = leading_forecast(run.summary)
        facts["Gap"] = (
            [wording.gap_figure(result.gap), " ", html.badge(result.gap.kind)] if result.gap else "none given"
        )
        facts["Likely gain (estimated)"] = "not known"
        if forecast:
            likely = wording.gain_figure(forecast.likely) if forecast.likely else "none"
            facts["Likely gain (estimated)"] = [likely, html.small(f"from {counted(forecast.n, 'more trial')}")]
    failed = sum(count for status, count in run.counts.items() if status.means.failure)
    return facts | {
        "Trials": [f"{result.nfev:,}", html.small(f"{failed:,} failed") if failed else ""],
        "Time": duration(run.spans.length) if run.spans.length else "",
        "Method": brief(run.settings.method["name"], 30),
        "Stopped by": (result.stop_reason or "not ended").replace("_", " "),
    }


def _progress(entries: list[_Entry]) -> Blocks:
    if not (scored := [entry for entry in entries if len(entry.scores)]):
        return []
    runs = [entry.run for entry in scored]
    longest = max(run.spans.length for run in runs)
    efforts = {"by trials": [spans.by_trials(run.result.nfev) for run in runs]}
    if longest:
        efforts["by time"] = [spans.by_time(run.paid, run.spans).in_best_unit(longest) for run in runs]
    if (metric := runs[0].settings.cost) and all(run.settings.cost == metric for run in runs):
        efforts["by cost"] = [spans.by_cost(run.paid, metric) for run in runs]
    charts = []
    for along, of_each in efforts.items():
        chart = _chart(scored, along)
        chart.follow(max(of_each, key=lambda effort: effort.totals[-1]))
        for entry, effort in zip(scored, of_each, strict=True):
            _draw(chart, entry, effort)
        charts.append(chart)
    panels = [chart.html(chart.title, with_legend=False) for chart in charts]
    words = (
        f"How each run's {brief(_score_name(runs[0]), 60)} improved. Time leaves out long pauses, as before a resume."
    )
    return [html.note(words), html.box("pair", panels), html.legend(keys_of(charts))]


def _chart(entries: list[_Entry], along: str) -> Chart:
    run = entries[0].run
    chart = Chart(545, 340)
    what = "Hypervolume" if run.several_goals else f"Best {run.name} so far"
    chart.name(f"{what}, {along}", f"({'higher' if _sign(run) < 0 else 'lower'} is better)")
    scores = np.concatenate([entry.scores for entry in entries])
    finals = [entry.scores[-1] for entry in entries]
    if _sign(run) > 0 and scores.min() > 0 and scores.max() > 100 * scores.min():
        chart.limit("y", scores.min(), scores.max(), log=True)
    else:
        low, high, log = range_without_outliers(scores, _sign(run))
        chart.limit("y", min(low, *finals), max(high, *finals), log=log)
    return chart


def _corners(entry: _Entry) -> Rows:
    """Which of its scores are drawn."""
    return np.linspace(0, len(entry.rows) - 1, min(len(entry.rows), _MOST_CORNERS)).round().astype(int)


def _draw(chart: Chart, entry: _Entry, effort: spans.Effort) -> None:
    kept = _corners(entry)
    rows = entry.rows[kept]
    low, high = chart.axes.get_ylim()
    x = np.append(effort.after(entry.run.steps[rows]), effort.totals[-1])
    y = np.clip(np.append(entry.scores[kept], entry.scores[-1]), low - (high - low), high + (high - low))
    chart.axes.step(x, y, where="post", color=entry.colour, linewidth=2, marker="o", markevery=[-1], markersize=5)
    chart.key(f"curve {entry.look}", entry.name if entry.colour != MUTED else "other runs")
    chart.mark(entry.run, entry.run.ids[np.append(rows, rows[-1])], x, y)
    chart.tip(x[-1], y[-1], f"{entry.name}: {_figure(entry, entry.scores[-1])}")


def _fronts(entries: list[_Entry]) -> Blocks:
    if not (entries := [entry for entry in entries if len(entry.run.front)]):
        return []
    views = [{view.name: view for view in entry.run.by_goal} for entry in entries]
    is_one_pair = len(views[0]) == 2
    charts = []
    for across, up in combinations(list(views[0])[:_MOST_PAIRED], 2):
        chart = Chart(1060, 440) if is_one_pair else Chart(345, 270)
        for axis, name in (("x", across), ("y", up)):
            on_fronts = np.concatenate([goals[name].on_front for goals in views])
            front.span_front(chart, axis, views[0][name], on_fronts, np.empty(0))
        for entry, goals in zip(entries, views, strict=True):
            front.draw_front(chart, goals[across], goals[up], entry.colour)
            chart.key(f"round {entry.look}", entry.name if entry.colour != MUTED else "other runs")
        charts.append(chart)
    panels = [chart.html("The fronts of the runs", with_legend=False) for chart in charts]
    words = "Each run's front: its trials that no other of its trials beats in every goal."
    return [html.note(words), panels if is_one_pair else html.box("panels", panels), html.legend(keys_of(charts))]


def _points(entries: list[_Entry]) -> Blocks:
    if not (entries := [entry for entry in entries if entry.run.result.best_trial]):
        return []
    columns = []
    for entry in entries:
        run = entry.run
        values = {html.bold(brief(view.goal.name, 60)): html.bold(_reached(view)) for view in run.by_goal}
        x = run.space.named(run.result.x)
        point = {name: brief(parameter_text(run.space.parameters[name], value), 60) for name, value in x.items()}
        columns.append(values | point)
    names = list(dict.fromkeys(name for column in columns for name in column))
    words = "The most balanced trial of each front." if entries[0].run.several_goals else "Each run's answer."
    if len(names) > _MOST_PARAMETERS:
        words += f" These are the first {_MOST_PARAMETERS} of {len(names):,} rows."
    return [html.note(words), _side_by_side(entries, columns, names[:_MOST_PARAMETERS], "")]


def _reached(view: Run) -> str:
    return view.value(view.fun) if view.goal.aim is None else view.quantity(view.reached)


def _settings(entries: list[_Entry]) -> Blocks:
    columns = []
    for entry in entries:
        parameters = entry.run.space.parameters.items()
        chosen = {name: brief(value, 400) for name, value in options.settings_of(entry.run).items()}
        columns.append(chosen | {f"range of {brief(name, 60)}": searched_range(p) for name, p in parameters})
    names = dict.fromkeys(name for column in columns for name in column)
    differing = [name for name in names if len({column.get(name) for column in columns}) > 1]
    if not differing:
        return [html.note("The runs had the same options and ranges.")]
    words = "The options and ranges in which the runs differ."
    return [html.note(words), _side_by_side(entries, columns, differing[:_MOST_PARAMETERS], html.soft("not given"))]


def _side_by_side(entries: list[_Entry], columns: list[dict[str, str]], names: list[str], absent: str) -> str:
    rows = [[name, *(column.get(name, absent) for column in columns)] for name in names]
    return html.table(["", *(entry.labelled for entry in entries)], rows)
