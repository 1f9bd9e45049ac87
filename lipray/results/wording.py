"""A result's figures and verdicts in words. Every output takes them from here, so that all agree."""

from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import TYPE_CHECKING

import numpy as np

from lipray.bounds.gap import Forecast, Gap
from lipray.results.causes import by_cause, cause_of
from lipray.results.costs import cost_text, total_cost
from lipray.results.fit_wording import outliers_sentence
from lipray.results.forecast import leading_forecast, price_of
from lipray.results.known_points import is_known_only
from lipray.results.status import Status
from lipray.results.stops import StopReason
from lipray.results.summary import Summary
from lipray.results.trial import Trial, has_result, quantities
from lipray.words import counted

if TYPE_CHECKING:
    from lipray.results.front import Front
    from lipray.study.settings import Settings

_GAP_DIGITS = 3
_FORECAST_DIGITS = 2


def gap_figure(gap: Gap) -> str:
    """A certified gap is rounded up, so that the figure shown is proved too."""
    size = _rounded(gap.value, _GAP_DIGITS, ROUND_CEILING) if gap.kind == "certified" else gap.value
    return f"{size:.{_GAP_DIGITS}g}"


def gap_text(gap: Gap) -> str:
    return f"{gap_figure(gap)} ({gap.kind})"


def bound_figure(gap: Gap, sign: float, digits: int = 4) -> str:
    """The best that the optimum may be. A certified bound is rounded away from the answer."""
    outward = ROUND_FLOOR if sign > 0 else ROUND_CEILING
    bound = _rounded(gap.bound, digits, outward) if gap.kind == "certified" else gap.bound
    return f"{bound:.{digits}g}"


def _rounded(number: float, digits: int, way: str) -> float:
    return float(Context(prec=digits, rounding=way).create_decimal(repr(number)))


def message_of(summary: Summary) -> str:
    sentences: list[str | None] = [
        stop_sentence(summary),
        outdated_sentence(summary.trials),
        known_points_sentence(summary),
        None if summary.stop_reason is StopReason.FAILURES else failures_sentence(summary.trials),
        summary.noise_note,
        outliers_sentence(summary.fit) if summary.fit else None,
    ]
    if summary.front:
        sentences.append(front_sentence(summary.front))
    elif summary.answer is None:
        sentences.append(no_answer_sentence(summary.trials, summary.settings))
    elif summary.gap is None:
        sentences.append(no_gap_sentence(summary))
    else:
        sentences.append(gap_sentence(summary.gap, summary.settings))
    return " ".join(filter(None, [*sentences, summary.untried_note, summary.contradiction, summary.detail]))


def stop_sentence(summary: Summary) -> str:
    settings = summary.settings
    reason = summary.stop_reason
    nfev = summary.nfev
    done = f"{nfev} of {settings.budget}" if settings.budget else str(nfev)
    if reason is None:
        return f"The study has not ended: {done} trials are finished."
    figure = summary.gap if reason is StopReason.TOLERANCE else summary.volume if reason is StopReason.VOLUME else None
    sentence = reason.sentence_in(settings).format(
        side="below" if settings.sign > 0 else "above",
        nfev=nfev,
        done=done,
        limit=_spent_budget(summary),
        kind=figure.kind if figure else "estimated",
        **vars(settings),
    )
    return sentence + _advice(summary) if reason is StopReason.BUDGET else sentence


def _advice(summary: Summary) -> str:
    """On a spent budget. It never goes against the forecast."""
    forecast = leading_forecast(summary)
    return " A larger one would probably gain nothing." if forecast and not forecast.likely else " Raise it to go on."


def _spent_budget(summary: Summary) -> str:
    """The one that is nearest its end."""
    settings = summary.settings
    if settings.budget and summary.nfev >= settings.budget:
        return f"{settings.budget} trials"
    steps = sum(len(trial.curve) for trial in summary.trials) / settings.step_budget if settings.step_budget else 0.0
    if settings.cost_budget and total_cost(summary.trials) / settings.cost_budget >= steps:
        return cost_text(settings.cost_budget, settings.cost)
    return f"{settings.step_budget} steps" if settings.step_budget else f"{settings.budget} trials"


def gap_sentence(gap: Gap, settings: "Settings") -> str:
    if gap.kind == "estimated":
        is_at_the_limit = gap.value and settings.sign * gap.bound == settings.lowest_possible
        limit = ", which would be the best possible value" if is_at_the_limit else ""
        return f"The optimum may be better by {gap_figure(gap)}{limit} (estimated from the data, not proved)."
    level = f", with {100 * settings.confidence:g}% confidence" if settings.noise else ""
    return f"The optimum is better by at most {gap_figure(gap)} (certified from the given constants{level})."


def no_gap_sentence(summary: Summary) -> str:
    return f"No gap is given: {summary.evidence.no_gap_reason}."


def gain_figure(gain: float) -> str:
    """Two digits, written as 340 and not as 3.4e+02."""
    return f"{float(f'{gain:.{_FORECAST_DIGITS}g}'):g}"


def forecast_text(forecast: Forecast, span: str = "") -> str:
    """Short enough for the progress line. `span` says what the further trials would take."""
    more = f"{span} (about {forecast.n} more)" if span else f"{forecast.n} more"
    if not forecast.at_most:
        return f"{more}: likely no gain"
    likely = f"gain {gain_figure(forecast.likely)}" if forecast.likely else "no gain"
    return f"{more}: likely {likely}, at most {gain_figure(forecast.at_most)}"


def forecast_sentence(summary: Summary) -> str | None:
    """What going on would gain, or why that is not known. None where there is no value that could be improved."""
    is_best_possible = summary.stop_reason is StopReason.TARGET and summary.settings.target is None
    if summary.answer is None or is_best_possible or summary.stop_reason is StopReason.EXHAUSTED:
        return None
    forecast = leading_forecast(summary)
    if forecast is None:
        return f"There is no forecast: {summary.evidence.no_forecast_reason}."
    trials = "Another trial" if forecast.n == 1 else f"Another {forecast.n:,} trials"
    if price := price_of(summary, forecast.n):
        trials = f"Another {price} (about {counted(forecast.n, 'trial')})"
    if not forecast.at_most:
        return f"{trials} would bring no gain, nine times in ten (estimated)."
    likely = f"improve the best value by about {gain_figure(forecast.likely)}" if forecast.likely else "bring no gain"
    return (
        f"{trials} would probably {likely}. Nine times in ten the gain is at most {gain_figure(forecast.at_most)} "
        "(estimated)."
    )


def front_sentence(front: "Front") -> str:
    if len(front) == 1:
        return f"Trial {front.compromise.id} is the best in every goal."
    return (
        f"The front has {len(front)} trials, none of which another beats in every goal. "
        f"Trial {front.compromise.id} is nearest the ideal."
    )


def failures_sentence(trials: list[Trial]) -> str | None:
    """How many of the study's own trials failed, and the commonest cause."""
    own = [trial for trial in trials if trial.status.means.finished and not trial.prior]
    if not (causes := by_cause(trial for trial in own if trial.status.means.failure)):
        return None
    commonest = causes[0]
    which = "" if len(causes) == 1 else f", {len(commonest):,} of them like this"
    failed = sum(map(len, causes))
    return f"{failed:,} of {counted(len(own), 'trial')} failed{which}: {cause_of(commonest[0]).rstrip('.')}."


def outdated_sentence(trials: list[Trial]) -> str | None:
    if not (outdated := [trial for trial in trials if trial.status is Status.OUTDATED]):
        return None
    verb = "is" if len(outdated) == 1 else "are"
    return f"{counted(len(outdated), 'trial')} {verb} outdated, and cannot be the answer. {outdated[-1].error}"


def known_points_sentence(summary: Summary) -> str | None:
    """Where the answer rests on results that the study was handed, or would have."""
    if summary.contradicted_prior:
        return (
            f"The study's own results contradict the best known point, trial {summary.contradicted_prior.id}, "
            "so no known point is taken for the answer."
        )
    if summary.is_unsearched:
        return "No search has run since, so the answer is only the old one, evaluated again."
    leaders = summary.front.trials if summary.front else [summary.best_trial] if summary.best_trial else []
    to_list = summary.settings.space.to_list
    if known := [trial for trial in leaders if is_known_only(trial)]:
        evaluated = {tuple(to_list(trial.x)) for trial in summary.good if not is_known_only(trial)}
        known = [trial for trial in known if tuple(to_list(trial.x)) not in evaluated]
    if not known:
        return None
    if summary.front:
        return f"The front holds {counted(len(known), 'known point')} (prior) that this study has not evaluated."
    return f"The answer is a known point (prior), trial {known[0].id}, that this study has not evaluated."


def no_answer_sentence(trials: list[Trial], settings: "Settings") -> str:
    infeasible = [trial for trial in trials if trial.status is Status.INFEASIBLE]
    if not infeasible and any(trial.status is Status.PRUNED for trial in trials):
        return "No trial has finished with a value, and a pruned one is never the answer."
    if not infeasible:
        return "No trial has a usable value."

    def violation(trial: Trial) -> float:
        margins = settings.rules.margins(trial.x, *quantities(trial))
        measured = has_result(trial) and margins.size and np.isfinite(margins).all()
        return sum(max(margin, 0.0) for margin in margins.tolist()) if measured else np.inf

    miss = min(infeasible, key=violation)
    which = "nearest miss" if violation(miss) < np.inf else "first"
    return f"No trial was feasible. The {which} is trial {miss.id} ({settings.space.describe(miss.x)}). {miss.error}"
