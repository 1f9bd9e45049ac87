"""One page that compares the runs of several stores."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lipray.models.numerics import own_arithmetic
from lipray.report import front, options
from lipray.report.answer import searched_range
from lipray.report.drawing import Chart, house_style, keys_of, range_without_outliers
from lipray.report.frame import Page
from lipray.report.looks import MUTED, OF_RUNS
from lipray.report.markup import badge, legend, note, table, text
from lipray.report.page import page_for
from lipray.report.run import Rows, Run
from lipray.report.timeline import running_time, spans_of
from lipray.results import wording
from lipray.results.display import hypervolume_figure
from lipray.results.forecast import leading_forecast
from lipray.results.result import Result
from lipray.space.parameters import Array
from lipray.words import counted, duration, number, time_unit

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
        reached = self.scores[self.run.steps[self.rows] <= trials]
        return float(reached[-1]) if len(reached) else None

    @property
    def labelled(self) -> str:
        return f'<i class="swatch {self.look}"></i>{text(self.name, 60)}'


def page_about(results: Mapping[str, Result]) -> Page:
    """The report of one result, or the comparison of several, by their names."""
    if len(results) == 1:
        [(name, result)] = results.items()
        return page_for(result, name)
    with own_arithmetic(), house_style():
        entries = _entries({name: Run(result) for name, result in results.items()})
        sections = {
            "Fronts": _fronts(entries),
            "Progress": _progress(entries),
            "Best points": _points(entries),
            "Settings": _settings(entries),
        }
        return Page(" against ".join(results) if len(results) == 2 else f"{len(results)} runs", _top(entries), sections)


def _aims(run: Run) -> str:
    if not run.several_goals:
        return f"{run.settings.direction}s one value"
    return " and ".join(f"{goal.way}s {goal.score_name!r}" for goal in sorted(run.settings.goals))


def _entries(runs: dict[str, Run]) -> list[_Entry]:
    """The best run first. Colours go by the order given, so that they stay put while the runs are watched."""
    (first_name, first), *others = runs.items()
    for name, run in others:
        if _aims(run) != _aims(first):
            raise ValueError(
                f"These runs cannot be compared: {first_name} {_aims(first)}, and {name} {_aims(run)}. "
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
    return sorted(entries, key=lambda entry: np.inf if entry.score is None else _sign(first) * entry.score)


def _sign(run: Run) -> float:
    """The factor that turns a score into one to minimise."""
    return -1.0 if run.several_goals else run.sign


def _scores(run: Run, runs: list[Run], common: int) -> tuple[Rows, Array]:
    if not run.several_goals or not len(run.good):
        best = run.sign * np.minimum.accumulate(run.sign * run.values[run.good])
        is_gain = np.diff(best, prepend=np.nan) != 0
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


def _top(entries: list[_Entry]) -> str:
    best = entries[0]
    what = "largest hypervolume" if best.run.several_goals else f"best {text(best.run.name, 60)}"
    leaders = [entry for entry in entries if _figure(best, entry.score) == _figure(best, best.score)]
    headline = f"{_have(leaders)} the {what}: <b>{_figure(best, best.score)}</b>."
    lead = ""
    lengths = {entry.run.result.nfev for entry in entries} - {0}
    common = min(lengths) if len(lengths) > 1 else None
    if best.score is None:
        headline = "No run has an answer yet."
    elif common and (early := {e.name: s for e in entries if (s := e.score_after(common)) is not None}):
        top = min(early.values(), key=lambda score: _sign(best.run) * score)
        ahead = _have([entry for entry in entries if _figure(best, early.get(entry.name)) == _figure(best, top)])
        lead = f"The runs differ in length. After {counted(common, 'trial')} each, {ahead} the {what}: "
        lead += f"<b>{_figure(best, top)}</b>."
    remarks = ["Another seed may give another order, so a small difference says little about the methods."]
    if best.run.several_goals:
        remarks.append("The hypervolumes have one scale here, so they differ from those in each run's own report.")
    if any(entry.run.noisy for entry in entries):
        remarks.append("The values are noisy: a run's answer is the point that it favours, and not its luckiest trial.")
    html = f'<h1>{headline}</h1><p class="lead">{lead}</p>{note(" ".join(remarks))}'
    objectives = [entry.run.settings.objective for entry in entries if entry.run.settings.objective]
    if any(_without_module(objective) != _without_module(objectives[0]) for objective in objectives):
        html += '<div class="alert">These runs had different objectives or arguments. Do their values compare?</div>'
    return html + _overview(entries, common)


def _without_module(objective: Mapping[str, object]) -> dict[str, object]:
    """A function has another module when its script is run than when it is imported."""
    return {key: value for key, value in objective.items() if key != "module"}


def _have(entries: list[_Entry]) -> str:
    names = [f"<b>{text(entry.name, 60)}</b>" for entry in entries]
    if len(names) == 1:
        return f"{names[0]} has"
    return f"{names[0]} and {names[1] if len(names) == 2 else f'{len(names) - 1} others'} share"


def _overview(entries: list[_Entry], common: int | None) -> str:
    rows = [_facts(entry, common) for entry in entries]
    return f'<div class="runs">{table(list(rows[0]), [list(row.values()) for row in rows])}</div>'


def _facts(entry: _Entry, common: int | None) -> dict[str, str]:
    run = entry.run
    result = run.result
    facts = {"Run": entry.labelled}
    facts["Hypervolume" if run.several_goals else "Best"] = f"<b>{_figure(entry, entry.score)}</b>"
    if common:
        facts[f"After {counted(common, 'trial')}"] = _figure(entry, entry.score_after(common))
    if run.several_goals:
        facts["Front"] = counted(len(run.front), "trial")
    else:
        forecast = leading_forecast(run.summary)
        facts["Gap"] = f"{wording.gap_figure(result.gap)} {badge(result.gap.kind)}" if result.gap else "none given"
        facts["Likely gain (estimated)"] = "not known"
        if forecast:
            likely = wording.gain_figure(forecast.likely) if forecast.likely else "none"
            facts["Likely gain (estimated)"] = f"{likely} <small>from {counted(forecast.n, 'more trial')}</small>"
    failed = sum(count for status, count in run.counts.items() if status.means.failure)
    return facts | {
        "Trials": f"{result.nfev:,}" + (f" <small>{failed:,} failed</small>" if failed else ""),
        "Time": duration(seconds) if (seconds := running_time(run)) else "",
        "Method": text(run.settings.method["name"], 30),
        "Stopped by": (result.stop_reason or "not ended").replace("_", " "),
    }


def _progress(entries: list[_Entry]) -> str:
    if not (scored := [entry for entry in entries if len(entry.scores)]):
        return ""
    run = scored[0].run
    longest = max(running_time(entry.run) for entry in scored)
    unit, seconds = time_unit(longest)
    by_trials = _chart(scored, "by trials")
    by_trials.count_trials(max((entry.run for entry in scored), key=lambda run: run.result.nfev))
    by_time = _chart(scored, "by time")
    by_time.limit("x", 0, longest / seconds)
    by_time.axes.set_xlabel(f"{unit} from each run's start")
    for entry in scored:
        _draw(by_trials, entry, entry.run.steps[entry.rows], entry.run.result.nfev)
        _draw(by_time, entry, _times(entry) / seconds, running_time(entry.run) / seconds)
    charts = [by_trials, by_time] if longest else [by_trials]
    panels = "".join(chart.html(chart.title, with_legend=False) for chart in charts)
    words = f"How each run's {text(_score_name(run), 60)} improved. Time leaves out long pauses, as before a resume."
    return f'{note(words)}<div class="pair">{panels}</div>{legend(keys_of(charts))}'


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


def _times(entry: _Entry) -> Array:
    """The seconds from the run's start to each of its scores."""
    spans = spans_of(entry.run)
    ends = {trial.id: end for trial, end in zip(spans.trials, spans.ends.tolist(), strict=True)}
    return np.maximum.accumulate([ends.get(entry.run.trials[row].id, 0.0) for row in entry.rows])


def _draw(chart: Chart, entry: _Entry, along: Array, end: float) -> None:
    kept = np.unique(np.linspace(0, len(along) - 1, _MOST_CORNERS).round().astype(int))
    low, high = chart.axes.get_ylim()
    x = np.append(along[kept], end)
    y = np.clip(np.append(entry.scores[kept], entry.scores[-1]), low - (high - low), high + (high - low))
    chart.axes.step(x, y, where="post", color=entry.colour, linewidth=2, marker="o", markevery=[-1], markersize=5)
    chart.key(f"curve {entry.look}", entry.name if entry.colour != MUTED else "other runs")
    chart.tip(end, y[-1], f"{entry.name}: {_figure(entry, entry.scores[-1])}")


def _fronts(entries: list[_Entry]) -> str:
    if not (entries := [entry for entry in entries if len(entry.run.front)]):
        return ""
    views = [{view.name: view for view in entry.run.by_goal} for entry in entries]
    is_one_pair = len(views[0]) == 2
    charts = []
    for across, up in combinations(list(views[0])[:_MOST_PAIRED], 2):
        chart = Chart(1060, 440, left=84) if is_one_pair else Chart(345, 270, left=76)
        for axis, name in (("x", across), ("y", up)):
            on_fronts = np.concatenate([goals[name].on_front for goals in views])
            front.span_front(chart, axis, views[0][name], on_fronts, np.empty(0))
        for entry, goals in zip(entries, views, strict=True):
            front.draw_front(chart, goals[across], goals[up], entry.colour)
            chart.key(f"round {entry.look}", entry.name if entry.colour != MUTED else "other runs")
        charts.append(chart)
    panels = "".join(chart.html("The fronts of the runs", with_legend=False) for chart in charts)
    words = "Each run's front: its trials that no other of its trials beats in every goal."
    return f'{note(words)}<div class="{"wide" if is_one_pair else "panels"}">{panels}</div>{legend(keys_of(charts))}'


def _points(entries: list[_Entry]) -> str:
    if not (entries := [entry for entry in entries if entry.run.result.best_trial]):
        return ""
    columns = []
    for entry in entries:
        run = entry.run
        values = {f"<b>{text(view.name, 60)}</b>": f"<b>{view.value(view.fun)}</b>" for view in run.by_goal}
        point = {text(name, 60): text(number(value), 60) for name, value in run.space.named(run.result.x).items()}
        columns.append(values | point)
    names = list(dict.fromkeys(name for column in columns for name in column))
    words = "The most balanced trial of each front." if entries[0].run.several_goals else "Each run's answer."
    if len(names) > _MOST_PARAMETERS:
        words += f" These are the first {_MOST_PARAMETERS} of {len(names):,} rows."
    return note(words) + _side_by_side(entries, columns, names[:_MOST_PARAMETERS], "")


def _settings(entries: list[_Entry]) -> str:
    columns = []
    for entry in entries:
        parameters = entry.run.space.parameters.items()
        chosen = {name: text(value, 400) for name, value in options.settings_of(entry.run).items()}
        columns.append(chosen | {f"range of {text(name, 60)}": searched_range(p) for name, p in parameters})
    names = dict.fromkeys(name for column in columns for name in column)
    differing = [name for name in names if len({column.get(name) for column in columns}) > 1]
    if not differing:
        return note("The runs had the same options and ranges.")
    words = "The options and ranges in which the runs differ."
    return note(words) + _side_by_side(entries, columns, differing[:_MOST_PARAMETERS], "<em>not given</em>")


def _side_by_side(entries: list[_Entry], columns: list[dict[str, str]], names: list[str], absent: str) -> str:
    rows = [[name, *(column.get(name, absent) for column in columns)] for name in names]
    return table(["", *(entry.labelled for entry in entries)], rows)
