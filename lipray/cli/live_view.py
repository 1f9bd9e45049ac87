"""`lipray show --watch`: a store's state, redrawn in a terminal, or printed at intervals where it is piped."""

import sys
import time
from contextlib import nullcontext
from typing import NamedTuple

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from lipray.cli.listings import answer_facts, fact_lines, front_lines, one_line, trial_facts, trial_table
from lipray.cli.watching import Pace, activity_sentence, ended_by_signals, polls
from lipray.results import wording
from lipray.results.causes import cause_of
from lipray.results.digits import digits_among
from lipray.results.result import Result, summary_of
from lipray.results.trial import Trial
from lipray.study.follower import Activity, Follower
from lipray.study.ledger import Ledger
from lipray.words import clock, number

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


class _View:
    """The counts, the running trials and the failures are always current, and the rest as often as it can be."""

    def __init__(self, follower: Follower, name: str, least_pause: float) -> None:
        self._follower = follower
        self._name = name
        self._pace = Pace(least_pause)
        self._standing: _Standing | None = None
        self._revision: int | None = None
        self._rows = 0

    def update(self, rows: int) -> bool:
        """Work out the costly part again if that is due, and say whether it was."""
        follower = self._follower
        if (follower.revision, rows) == (self._revision, self._rows) or (self._standing and not self._pace.is_due):
            return False
        self._revision = follower.revision
        self._rows = rows
        with self._pace.work():
            self._standing = _standing(follower.result(), rows) if follower.ledger else None
        return True

    def lines(self) -> list[str]:
        title = one_line(f"{time.strftime('%H:%M:%S')}  {activity_sentence(self._follower, self._name)}", None)
        ledger = self._follower.ledger
        standing = self._standing
        if ledger is None or standing is None:
            return [title]
        facts = standing.facts | trial_facts(ledger.trials, ledger.settings)
        facts.pop("pending", None)
        if budget := ledger.settings.budget:
            facts["trials"] = f"{ledger.spent - len(ledger.pending)} of {budget} done; {facts['trials']}"
        heading = "Running" if self._follower.activity is Activity.RUNNING else "Pending"
        parts = [fact_lines(facts), standing.best, _running(ledger, heading, self._rows), _failures(ledger.trials)]
        return [title, *standing.lead, *(line for part in parts if part for line in ("", *part))]


def watch(follower: Follower, name: str) -> None:
    """Returns when the run is over."""
    console = Console(highlight=False)
    is_redrawn = sys.stdout.isatty() and console.is_terminal and not console.is_dumb_terminal
    at_first = _drawn([one_line(f"Reading {name}.", None)])
    screen = Live(at_first, console=console, screen=True, auto_refresh=False) if is_redrawn else None
    view = _View(follower, name, 0 if screen else _PIPED_SECONDS)
    drawing = Pace(0)
    with ended_by_signals(), screen or nullcontext():
        for _ in polls([follower]):
            if screen is None:
                if view.update(_PIPED_ROWS):
                    print("\n".join(view.lines()), end="\n\n", flush=True)
            elif drawing.is_due:
                view.update(min(max((console.height - _FIXED_LINES) // 2, _FEWEST_ROWS), _MOST_ROWS))
                with drawing.work():
                    screen.update(_drawn(view.lines()), refresh=True)


def _drawn(lines: list[str]) -> Group:
    """Sentences wrap, and the rows of tables, which are indented, are cut off."""
    title, *rest = (Text(line, no_wrap=line.startswith(" "), overflow="ellipsis") for line in lines)
    title.stylize("bold")
    title.append("  Ctrl-C stops watching.", "dim")
    return Group(title, *rest)


def _standing(result: Result, rows: int) -> _Standing:
    summary = summary_of(result)
    settings = summary.settings
    facts = answer_facts(summary)
    if settings.several_goals:
        return _Standing([], facts, front_lines(summary, rows))
    if summary.answer and not summary.gap:
        facts["gap"] = f"none given: {summary.evidence.no_gap_reason}"
    best = sorted(summary.good, key=lambda trial: settings.sign * (trial.value or 0.0))[:rows]
    digits = max(digits_among(trial.value for trial in summary.good), 10)
    values = {settings.score_name: [number(trial.value, digits) for trial in best]}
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
    return clock(time.time() - trial.started) if trial.started else ""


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
