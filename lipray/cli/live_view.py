"""`lipray show --watch`: a store's state, redrawn in a terminal, or printed at intervals where it is piped."""

import sys
import time
from contextlib import nullcontext
from datetime import timedelta
from typing import NamedTuple

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from lipray.cli.listings import answer_facts, fact_lines, front_lines, one_line, trial_facts, trial_table
from lipray.cli.watching import Pace, activity_sentence, ended_by_signals, polls
from lipray.results import wording
from lipray.results.display import cause_of
from lipray.results.result import Result, summary_of
from lipray.results.trial import Trial
from lipray.study.follower import Activity, Follower
from lipray.study.ledger import Ledger

_PIPED_SECONDS = 10.0  # between views, where they cannot be redrawn
_FIXED_LINES = 19  # of a view, beside the rows of the best and of the running trials
_FEWEST_ROWS = 2
_MOST_ROWS = 10
_PIPED_ROWS = 5
_FAILURES = 2


class _Standing(NamedTuple):
    """The part of a view that is costly on a large store."""

    lead: list[str]
    facts: dict[str, str]
    best: list[str]


def watch(follower: Follower, name: str) -> None:
    """Returns when the run is over."""
    console = Console(highlight=False)
    is_redrawn = sys.stdout.isatty() and console.is_terminal and not console.is_dumb_terminal
    screen = Live(console=console, screen=True, auto_refresh=False) if is_redrawn else None
    pace = Pace(0 if screen else _PIPED_SECONDS)
    standing = _Standing([], {}, [])
    seen = None
    with ended_by_signals(), screen or nullcontext():
        for _ in polls([follower]):
            rows = _PIPED_ROWS
            if screen:
                rows = min(max((console.height - _FIXED_LINES) // 2, _FEWEST_ROWS), _MOST_ROWS)
            state = (follower.revision, rows)
            is_fresh = state != seen and (pace.is_due or not standing.facts)
            if is_fresh:
                seen = state
                with pace.work():
                    standing = _standing(follower.result(), rows) if follower.ledger else _Standing([], {}, [])
            if screen:
                screen.update(_drawn(_lines(follower, name, standing, rows)), refresh=True)
            elif is_fresh:
                print("\n".join(_lines(follower, name, standing, rows)), end="\n\n", flush=True)


def _drawn(lines: list[str]) -> Group:
    """Sentences wrap, and the rows of tables, which are indented, are cut off."""
    title, *rest = (Text(line, no_wrap=line.startswith(" "), overflow="ellipsis") for line in lines)
    title.stylize("bold")
    title.append("  Ctrl-C stops watching.", "dim")
    return Group(title, *rest)


def _lines(follower: Follower, name: str, standing: _Standing, rows: int) -> list[str]:
    title = one_line(f"{time.strftime('%H:%M:%S')}  {activity_sentence(follower, name)}", None)
    if (ledger := follower.ledger) is None:
        return [title]
    done = ledger.spent - len(ledger.pending)
    facts = standing.facts | {"trials": "", **trial_facts(ledger.trials, ledger.settings)}
    facts.pop("pending", None)
    if ledger.settings.budget:
        facts["trials"] = f"{done} of {ledger.settings.budget} done: {facts['trials']}"
    heading = "Running" if follower.activity is Activity.RUNNING else "Pending"
    parts = [fact_lines(facts), standing.best, _running(ledger, heading, rows), _failures(ledger.trials)]
    return [title, *standing.lead, *(line for part in parts if part for line in ("", *part))]


def _standing(result: Result, rows: int) -> _Standing:
    summary = summary_of(result)
    settings = summary.settings
    facts = answer_facts(summary) | {"trials": ""}
    if settings.several_goals:
        return _Standing([], facts, front_lines(summary, rows))
    if summary.answer and not summary.gap:
        facts["gap"] = f"none given: {summary.evidence.no_gap_reason}"
    best = sorted(summary.good, key=lambda trial: settings.sign * (trial.value or 0.0))[:rows]
    values = {settings.value_name: [f"{trial.value:.10g}" for trial in best]}
    table = ["Best trials:", *trial_table(best, settings, values)] if best else []
    sentences = [wording.forecast_sentence(summary), summary.contradiction]
    return _Standing([one_line(sentence, None) for sentence in sentences if sentence], facts, table)


def _running(ledger: Ledger, heading: str, rows: int) -> list[str]:
    """Those that have run longest come first, since they are the nearest to their end, or stuck."""
    trials = [ledger.trials[trial_id] for trial_id in list(ledger.pending)[:rows]]
    if not trials:
        return []
    columns = {"for": [_age(trial) for trial in trials]}
    if any(trial.curve for trial in trials):
        columns["latest report"] = [_latest_report(trial) for trial in trials]
    if len(ledger.pending) > rows:
        heading += f" ({rows} of {len(ledger.pending):,})"
    return [f"{heading}:", *trial_table(trials, ledger.settings, columns)]


def _age(trial: Trial) -> str:
    return str(timedelta(seconds=round(max(time.time() - trial.started, 0)))) if trial.started else ""


def _latest_report(trial: Trial) -> str:
    if not trial.curve:
        return ""
    step, value = trial.curve[-1]
    return f"{value:.6g} at step {step:g}"


def _failures(trials: list[Trial]) -> list[str]:
    failed = [trial for trial in trials if trial.status.means.failure]
    latest = sorted(failed, key=lambda trial: trial.finished or 0.0, reverse=True)[:_FAILURES]
    heading = f"Failures (the last {len(latest)} of {len(failed):,}):" if len(failed) > len(latest) else "Failures:"
    return [heading, *(f"  trial {t.id}: {one_line(cause_of(t), 200)}" for t in latest)] if failed else []
