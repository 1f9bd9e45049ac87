"""The top of the page: the answer, the forecast and the gap. `templates/answer.html` has its sentences."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from lipray.report.markup import Blocks, brief, html, render
from lipray.report.run import Run
from lipray.report.timeline import workers_at_once
from lipray.results import wording
from lipray.results.costs import cost_text, total_cost
from lipray.results.digits import parameter_text
from lipray.results.display import hypervolume_figure
from lipray.results.forecast import leading_forecast, price_of
from lipray.results.limits import place_in_range
from lipray.results.related import trust_sentence
from lipray.results.replicates import repeated_points
from lipray.space.parameters import Choice, Parameter
from lipray.words import counted, duration, number, percent

_LISTED_CHOICES = 5
_REPEATED_POINTS = 20


class _Card(NamedTuple):
    name: str
    figure: str
    lines: Blocks
    unit: str = ""
    kind: str = ""


class _Setting(NamedTuple):
    name: str
    value: str
    exact: str
    place: float | None
    searched: str


def section(run: Run) -> Blocks:
    summary = run.summary
    stop = wording.stop_sentence(summary)
    was_cut_short = summary.stop_reason and summary.stop_reason.ends_badly
    x = {} if run.result.x is None else run.space.named(run.result.x)
    remarks = [wording.outdated_sentence(summary.trials), wording.known_points_sentence(summary)]
    remarks += [summary.noise_note, summary.untried_note, trust_sentence(run.result.related)]
    top = render(
        "answer.html",
        run=run,
        wording=wording,
        remarks=[not was_cut_short and stop, *remarks],
        alerts=[was_cut_short and stop, summary.contradiction, summary.detail],
        cards=[*_cards_of_the_answer(run), *_cards_of_the_effort(run)],
        point=[_setting(name, run.space.parameters[name], value) for name, value in x.items()],
        inactive=[name for name in run.space.names if name not in x],
    )
    return [top]


def _cards_of_the_answer(run: Run) -> Iterator[_Card]:
    result = run.result
    if front := run.summary.front:
        yield from map(_of_one_goal, run.by_goal)
        yield _Card("Front", counted(len(front), "trial"), [f"hypervolume {hypervolume_figure(front.hypervolume)}"])
    elif best := result.best_trial:
        origin = [html.trial(best.id, "known beforehand" if best.prior else f"trial {best.id}")]
        if (answer := run.summary.answer) and answer.size > 1:
            origin.append(f", the mean of {answer.size:,} values")
        error = f"standard error {result.standard_error:.2g}" if result.standard_error else ""
        name = run.name if run.settings.goals else "Value"
        yield _Card(name, run.value(result.fun), [origin, error, f"{run.better} is better"])
    if forecast := wording.forecast_sentence(run.summary) and leading_forecast(run.summary):
        likely = wording.gain_figure(forecast.likely) if forecast.likely else "none"
        price = price_of(run.summary, forecast.n)
        detail = f"from another {price}" if price else f"from {counted(forecast.n, 'more trial')}"
        yield _Card("Likely gain", likely, [detail], kind=forecast.kind)
    if gap := result.gap:
        yield _Card("Gap", wording.gap_figure(gap), [f"to a bound of {run.bound}"], kind=gap.kind)
    asked_for = run.settings.lipschitz is not None or run.settings.min_volume is not None
    if asked_for and (volume := result.volume):
        yield _Card("Not ruled out", percent(volume.value), ["of the space"], kind=volume.kind)


def _cards_of_the_effort(run: Run) -> Iterator[_Card]:
    settings = run.settings
    trials = run.result.trials
    tally = [f"{count:,} {status.means.words}" for status, count in run.counts.most_common()]
    if known := sum(trial.prior for trial in trials):
        tally.append(f"{known:,} known beforehand")
    limit = f"of {settings.budget:,}" if settings.budget else ""
    yield _Card("Trials", f"{run.result.nfev:,}", [", ".join(tally) or "none yet"], limit)
    if settings.step_budget:
        steps = sum(len(trial.curve) for trial in trials if not trial.prior)
        yield _Card("Steps", f"{steps:,}", ["reported by all trials"], f"of {settings.step_budget:,}")
    if settings.cost or settings.cost_budget:
        limit = f"of {cost_text(settings.cost_budget, settings.cost)}" if settings.cost_budget else "by all trials"
        figure, _, unit = cost_text(total_cost(trials), settings.cost).partition(" ")
        yield _Card("Cost", figure, [limit], unit)
    if seconds := run.spans.length:
        workers = workers_at_once(run)
        figure, unit = duration(seconds).rsplit(" ", 1)
        yield _Card("Time", figure, [f"on {counted(workers, 'worker')}" if workers else "from ask to tell"], unit)


def _of_one_goal(view: Run) -> _Card:
    low, high = (view.quantity(float(end), fewer=2) for end in (view.front_means.min(), view.front_means.max()))
    way = f"{view.better} is better" if view.goal.aim is None else f"nearer {number(view.goal.aim, 15)} is better"
    return _Card(view.goal.name, view.quantity(view.reached), [way, len(view.front) > 1 and f"front: {low} to {high}"])


def _setting(name: str, parameter: Parameter, value: Any) -> _Setting:
    text = parameter_text(parameter, value)
    return _Setting(name, text, repr(value), place_in_range(parameter, value), searched_range(parameter))


def searched_range(parameter: Parameter) -> str:
    return _range(parameter) + (f", when {brief(parameter.when)}" if parameter.when else "")


def _range(parameter: Parameter) -> str:
    if parameter.levels == 1:
        return "fixed"
    if isinstance(parameter, Choice):
        more = f" and {parameter.levels - _LISTED_CHOICES:,} more" if parameter.levels > _LISTED_CHOICES else ""
        return ", ".join(brief(option, 30) for option in parameter.options[:_LISTED_CHOICES]) + more
    step = f", in steps of {number(parameter.step, 15)}" if parameter.step not in (None, 1) else ""
    scale = ", log scale" if parameter.log else ""
    return f"{number(parameter.low, 15)} to {number(parameter.high, 15)}{step}{scale}"


def related_section(run: Run) -> Blocks:
    if not (trust := run.result.related):
        return []
    words = (
        "The estimated chance that each study helps to predict this one's results. "
        "The search leans on each by that much, and its results are never the answer here."
    )
    return [html.note(words), html.bars([(brief(name, 80), p, percent(p)) for name, p in trust.items()], whole=1)]


def repeats_section(run: Run) -> Blocks:
    if not (points := repeated_points(run.trials, run.settings)):
        return []
    words = "The mean and the standard deviation of each point that has several results."
    if len(points) > _REPEATED_POINTS:
        words += f" Of {len(points):,}, these are the {_REPEATED_POINTS} with the most."
    rows = []
    for point in sorted(points, key=lambda point: -len(point.ids))[:_REPEATED_POINTS]:
        figures = [[html.bold(point.mean_text(name)), f" ± {number(sd, 2)}"] for name, sd in point.sds.items()]
        rows.append([html.trial(min(point.ids)), f"{len(point.ids):,}", *figures, run.point(point.x)])
    head = ["First trial", "Results", *(brief(name, 40) for name in points[0].means), "Point"]
    return [html.note(words), html.table(head, rows)]
