"""The answer, the forecast and the gap in plain words, and the trials that came closest."""

from collections.abc import Sequence

from lipray.report.importance import Importance, leading
from lipray.report.markup import badge, folded, note, table, text
from lipray.report.run import Run
from lipray.report.timeline import running_time, workers_at_once
from lipray.results import wording
from lipray.results.costs import cost_text, total_cost
from lipray.results.display import hypervolume_figure
from lipray.results.forecast import leading_forecast, price_of
from lipray.results.limits import place_in_range
from lipray.results.related import trust_sentence
from lipray.results.replicates import repeated_points
from lipray.space.parameters import Choice, Parameter
from lipray.words import counted, duration, number, percent

# How much of each list the page shows.
_SHOWN_PARAMETERS = 12
_MOST_PARAMETERS = 2000
_LISTED_NAMES = 5
_BEST_TRIALS = 10
_REPEATED_POINTS = 20
_PARAMETER_COLUMNS = 8
_METRIC_COLUMNS = 4


def section(run: Run, importance: Importance) -> str:
    result = run.result
    summary = run.summary
    so_far = "so far" if result.stop_reason is None else "found"
    name = text(run.name, 80)
    if result.best_trial is None:
        headline = "There is no answer yet." if result.stop_reason is None else "The study found no answer."
        leads = [text(wording.no_answer_sentence(result.trials, run.settings), 600) if run.trials else ""]
    elif run.several_goals:
        headline, leads = _front_in_words(run, so_far)
    else:
        which = f"best point {so_far} has a mean {name} of" if run.noisy else f"best {name} {so_far} is"
        headline = f"The {which} <b>{run.value(result.fun)}</b>."
        leads = [text(wording.forecast_sentence(summary) or "", 600), _gap_in_words(run)]
    lead = "".join(f'<p class="lead">{words}</p>' for words in leads if words)
    remarks = " ".join(filter(None, [wording.stop_sentence(summary), summary.noise_note, summary.untried_note]))
    return (
        f"<h1>{headline}</h1>{lead}{note(text(remarks, 900))}"
        + (note(text(trust, 3000)) if (trust := trust_sentence(result.related)) else "")
        + "".join(_alert(alert) for alert in (summary.contradiction, summary.detail) if alert)
        + f'<div class="cards">{"".join(_cards(run))}</div>{_point(run)}'
    )


def _front_in_words(run: Run, so_far: str) -> tuple[str, list[str]]:
    assert run.result.best_trial
    trial = f"<b>trial&nbsp;{run.result.best_trial.id}</b>"
    if len(run.front) == 1:
        return f"Of the trials {so_far}, {trial} is the best in every goal.", ["These are its results and its point."]
    goals = " and ".join(text(view.name, 40) for view in run.by_goal)
    if len(run.by_goal) > 2:
        goals = f"the {len(run.by_goal)} goals"
    headline = f"The best trade-offs {so_far} are a front of <b>{len(run.front):,} trials</b>."
    lead = (
        f"Each of them weighs {goals} differently, and no other trial beats it in every goal. "
        f"The most balanced is {trial}, which comes nearest to being best in all. Its results and its point follow."
    )
    return headline, [lead]


def _alert(message: str) -> str:
    first, _, rest = message.partition("\n")
    return f'<div class="alert">{text(first, 2000)}{rest and f"<pre>{text(rest, 2000)}</pre>"}</div>'


def _gap_in_words(run: Run) -> str:
    gap = run.result.gap
    settings = run.settings
    if gap is None:
        return f"How much better the optimum may be is not known: {text(run.summary.evidence.no_gap_reason, 400)}."
    size = wording.gap_figure(gap)
    if gap.kind == "certified":
        level = f", with {100 * settings.confidence:g}% confidence," if settings.noise else ""
        return (
            f"The optimum is better by <b>at most {size}</b>: it is no {run.better} than {run.bound}. "
            f"This is proved{level} if lipschitz = {settings.lipschitz:g} and noise = {settings.noise:g} "
            "are true of the objective."
        )
    if run.bound_is_best_possible:
        if not gap.value:
            return "No value can be better."
        return (
            f"The results do not rule out {run.bound}, the best possible, so the optimum may be better by "
            f"<b>up to {size}</b> (estimated)."
        )
    room = f"The optimum may be better by <b>about {size}</b>, as {'high' if run.maximizing else 'low'} as {run.bound}."
    if gap.value == 0:
        room = "The results suggest <b>no room</b> for a better value."
    return f"{room} This is an estimate from the results, not a proof."


def _card(name: str, figure: str, detail: str, kind: str | None = None) -> str:
    name += f" {badge(kind)}" if kind else ""
    return f"<div><span>{name}</span><strong>{figure}</strong><small>{detail}</small></div>"


def _cards(run: Run) -> list[str]:
    result = run.result
    settings = run.settings
    cards = []
    if front := run.summary.front:
        cards += [_of_one_goal(view) for view in run.by_goal]
        cards.append(
            _card("Front", counted(len(front), "trial"), f"hypervolume {hypervolume_figure(front.hypervolume)}")
        )
    elif best := result.best_trial:
        origin = "known beforehand" if best.prior else f"trial {best.id}"
        if (answer := run.summary.answer) and answer.size > 1:
            origin += f", the mean of {answer.size:,} values"
        if result.standard_error:
            origin += f"<br>standard error {result.standard_error:.2g}"
        name = text(run.name, 40) if settings.goals else "Value"
        cards.append(_card(name, run.value(result.fun), f"{origin}<br>{run.better} is better"))
    if forecast := wording.forecast_sentence(run.summary) and leading_forecast(run.summary):
        likely = wording.gain_figure(forecast.likely) if forecast.likely else "none"
        price = price_of(run.summary, forecast.n)
        detail = f"from another {text(price)}" if price else f"from {counted(forecast.n, 'more trial')}"
        cards.append(_card("Likely gain", likely, detail, forecast.kind))
    if gap := result.gap:
        cards.append(_card("Gap", wording.gap_figure(gap), f"to a bound of {run.bound}", gap.kind))
    asked_for = settings.lipschitz is not None or settings.min_volume is not None
    if asked_for and (volume := result.volume):
        cards.append(_card("Not ruled out", percent(volume.value), "of the space", volume.kind))
    tally = [f"{count:,} {status.means.words}" for status, count in run.counts.most_common()]
    if known := sum(trial.prior for trial in result.trials):
        tally.append(f"{known:,} known beforehand")
    cards.append(_card("Trials", _out_of(result.nfev, settings.budget), ", ".join(tally) or "none yet"))
    if settings.step_budget:
        steps = sum(len(trial.curve) for trial in result.trials if not trial.prior)
        cards.append(_card("Steps", _out_of(steps, settings.step_budget), "reported by all trials"))
    if settings.cost or settings.cost_budget:
        limit = f"of {cost_text(settings.cost_budget, settings.cost)}" if settings.cost_budget else "by all trials"
        cards.append(_card("Cost", text(cost_text(total_cost(result.trials), settings.cost)), text(limit)))
    if seconds := running_time(run):
        workers = workers_at_once(run)
        detail = f"on {counted(workers, 'worker')}" if workers else "from ask to tell"
        cards.append(_card("Time", "{} <em>{}</em>".format(*duration(seconds).rsplit(" ", 1)), detail))
    return cards


def _of_one_goal(view: Run) -> str:
    low, high = (number(float(end), view.digits - 2) for end in (view.on_front.min(), view.on_front.max()))
    detail = f"<br>front: {low} to {high}" if len(view.front) > 1 else ""
    return _card(text(view.name, 40), view.value(view.fun), f"{view.better} is better{detail}")


def _out_of(spent: int, limit: int | None) -> str:
    return f"{spent:,}" if limit is None else f"{spent:,} <em>of {limit:,}</em>"


def _point(run: Run) -> str:
    if run.result.x is None:
        return ""
    active = run.space.named(run.result.x)
    rows = []
    for name, value in active.items():
        parameter = run.space.parameters[name]
        place = place_in_range(parameter, value)
        slider = "" if place is None else f'<span class="slider"><i style="left:{place:.1%}"></i></span>'
        rows.append(
            [text(name), f'<b title="{text(repr(value))}">{text(number(value))}</b>', slider, searched_range(parameter)]
        )
    head = ["Parameter", "Value", "", "Searched"]
    html = table(head, rows[:_SHOWN_PARAMETERS])
    if rest := rows[_SHOWN_PARAMETERS:_MOST_PARAMETERS]:
        more = counted(len(rest), "more parameter") + (f", of {len(rows):,}" if len(rows) > _MOST_PARAMETERS else "")
        html += folded(more, table(head, rest))
    if len(run.tied):
        others = counted(len(run.tied), "other trial")
        html += note(f"{others} reached the very same {text(run.name, 80)} elsewhere, so this point is one of several.")
    if at_edge := run.result.at_bound:
        which = "This point" if run.several_goals else "The answer"
        html += note(f"{which} is at an end of the range of {_names(at_edge)}. A wider range may hold a better one.")
    if binding := run.result.active_constraints:
        html += note(f"Constraints that bind here: {_names(binding)}. Loosening one may allow a better result.")
    if inactive := [name for name in run.space.names if name not in active]:
        html += note(f"Inactive at this point: {_names(inactive)}.")
    return f'<div class="point">{html}</div>'


def _names(names: Sequence[str]) -> str:
    listed = ", ".join(f"<b>{text(name)}</b>" for name in names[:_LISTED_NAMES])
    return f"{listed} and {len(names) - _LISTED_NAMES:,} more" if len(names) > _LISTED_NAMES else listed


def searched_range(parameter: Parameter) -> str:
    return _range(parameter) + (f", when {text(parameter.when)}" if parameter.when else "")


def _range(parameter: Parameter) -> str:
    if parameter.levels == 1:
        return "fixed"
    if isinstance(parameter, Choice):
        more = f" and {parameter.levels - _LISTED_NAMES:,} more" if parameter.levels > _LISTED_NAMES else ""
        return ", ".join(text(option, 30) for option in parameter.options[:_LISTED_NAMES]) + more
    step = f", in steps of {number(parameter.step)}" if parameter.step not in (None, 1) else ""
    scale = ", log scale" if parameter.log else ""
    return f"{number(parameter.low, 15)} to {number(parameter.high, 15)}{step}{scale}"


def best_trials_section(run: Run, importance: Importance) -> str:
    trials = [run.trials[row] for row in run.ranked[:_BEST_TRIALS]]
    if len(trials) < 2 or run.several_goals:
        return ""
    used = [name for name in run.varied if run.active[name][run.ranked[:_BEST_TRIALS]].any()]
    names = leading(run, importance, _PARAMETER_COLUMNS, among=used)
    metrics = list(dict.fromkeys(name for trial in trials for name in trial.metrics))[:_METRIC_COLUMNS]
    rows = []
    for trial in trials:
        x = run.space.named(trial.x)
        cells = [x.get(name, "") for name in names] + [trial.metrics.get(name, "") for name in metrics]
        origin = f"{trial.id} (known)" if trial.prior else str(trial.id)
        rows.append([origin, f"<b>{run.value(trial.value)}</b>", *(text(number(cell, 5), 40) for cell in cells)])
    remarks = []
    if run.noisy:
        remarks.append("Under noise the best single values are partly luck, so the answer need not lead here.")
    if len(used) > len(names):
        remarks.append(f"{len(names)} of the {len(used):,} parameters are shown.")
    remarks.append("<code>lipray show --csv</code> gives every trial in full.")
    head = ["Trial", text(run.name, 40) if run.settings.goals else "Value", *(text(name, 40) for name in names)]
    head += [f"<em>{text(name, 40)}</em>" for name in metrics]
    return note(" ".join(remarks)) + table(head, rows)


def repeats_section(run: Run) -> str:
    if not (points := repeated_points(run.trials, run.settings)):
        return ""
    words = "The mean and the standard deviation of each point that has several results."
    if len(points) > _REPEATED_POINTS:
        words += f" Of {len(points):,}, these are the {_REPEATED_POINTS} with the most."
    rows = []
    for point in sorted(points, key=lambda point: -len(point.ids))[:_REPEATED_POINTS]:
        figures = [f"<b>{number(mean)}</b> ± {number(point.sds[name], 2)}" for name, mean in point.means.items()]
        rows.append([str(min(point.ids)), f"{len(point.ids):,}", *figures, text(run.point(point.x), 400)])
    return note(words) + table(["First trial", "Results", *(text(name, 40) for name in points[0].means), "Point"], rows)
