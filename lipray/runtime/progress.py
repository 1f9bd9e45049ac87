"""The live line on standard error: trials done, the best value or the front, the gap, the time left, the forecast."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NamedTuple, Self

from lipray.results.costs import cost_text
from lipray.results.digits import digits_among
from lipray.results.display import hypervolume_figure
from lipray.results.result import summary_of
from lipray.results.status import Status
from lipray.results.wording import forecast_sentence, forecast_text, gap_text, no_gap_sentence
from lipray.study.gate import Gate
from lipray.words import clock, number, percent

_REFRESH_SECONDS = 0.25
_PLAIN_SECONDS = 10.0  # between lines, where they cannot be redrawn
_PAUSE_OVER_WORK = 10  # so the display takes at most a tenth of the driver's time
_QUIET_REPLAY_SECONDS = 1.0
_BAR_WIDTH = 20
_CURVES_SHOWN = 2
_LONGEST_NAME = 24
_OPENING = 10  # trials, whose values show how many digits the best one needs


class _Counts(NamedTuple):
    """Of the trials that this study ran."""

    done: int
    failed: int
    pruned: int
    steps: int


class ProgressDisplay:
    """`wanted=None` shows it in a terminal or a notebook only."""

    def __init__(self, gate: Gate, wanted: bool | None, time_limit: float | None) -> None:
        self._gate = gate
        self._time_limit = time_limit
        self._live = _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
        self._shown = self._live if wanted is None else wanted
        self._began = time.monotonic()
        self._due = 0.0
        self._first_counts = self._counts()
        self._first_share = self._share_spent(self._first_counts)
        self._bar: Any = None
        self._last_line = ""

    def __enter__(self) -> Self:
        if self._shown and self._live and not _in_notebook():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            self._bar = Progress(
                BarColumn(bar_width=_BAR_WIDTH),
                TextColumn("{task.description}", markup=False),
                console=Console(stderr=True),
                redirect_stdout=sys.stdout.isatty(),
            )
            self._bar.add_task("", total=1)
            self._bar.start()
        return self

    def __exit__(self, error_type: object, *details: object) -> None:
        try:
            if error_type is None:
                self.update(final=True)
        finally:
            if self._bar:
                self._bar.stop()

    def update(self, *, final: bool = False) -> None:
        now = time.monotonic()
        if not self._shown or (now < self._due and not final):
            return
        counts = self._counts()
        elapsed = now - self._began
        line = "  ".join([*self._figures(counts, final), *self._timing(counts, elapsed, final)])
        if not final and (tail := self._curves() or self._forecast(counts, elapsed)):
            line += ("\n" if self._bar else "  ") + "  ".join(tail)  # a terminal would cut off a longer line
        verdict = self._verdict() if final else ""
        pause = _REFRESH_SECONDS if self._live else _PLAIN_SECONDS
        self._due = now + max(pause, _PAUSE_OVER_WORK * (time.monotonic() - now))
        with suppress(OSError, ValueError):  # a closed terminal must not end the run
            if verdict:
                self._print_above(verdict)
            self._draw(line, max(self._share_spent(counts), elapsed / (self._time_limit or float("inf"))), final)
        self._last_line = line

    @contextmanager
    def replaying(self) -> Iterator[Callable[[int, int], None]]:
        """Gives a function that shows how many of how many steps are replayed, unless the replay is quick."""
        due = time.monotonic() + _QUIET_REPLAY_SECONDS

        def show(done: int, steps: int) -> None:
            nonlocal due
            if self._shown and time.monotonic() >= due:
                due = time.monotonic() + (_REFRESH_SECONDS if self._live else _PLAIN_SECONDS)
                line = f"Replaying the stored search, with no evaluation: {percent(done / steps)}"
                with suppress(OSError, ValueError):
                    self._draw(line, done / steps, final=False)
                self._last_line = line

        try:
            yield show
        finally:
            if self._last_line and self._live and not self._bar:
                with suppress(OSError, ValueError):
                    print(f"\r{'':<{len(self._last_line)}}\r", end="", file=sys.stderr, flush=True)

    def _print_above(self, words: str) -> None:
        if self._bar:
            self._bar.console.print(words, markup=False, highlight=False, emoji=False)
        else:
            print(f"\r{words:<{len(self._last_line)}}" if self._live else words, file=sys.stderr, flush=True)

    def _verdict(self) -> str:
        """Whether to go on, in plain words."""
        if self._gate.settings.launch and self._live:  # the shell's own summary follows on this screen, and says it
            return ""
        summary = summary_of(self._gate.result())
        no_gap = no_gap_sentence(summary) if summary.answer and not summary.gap else None
        return " ".join(filter(None, [forecast_sentence(summary), no_gap]))

    def _forecast(self, counts: _Counts, elapsed: float) -> list[str]:
        most = math.inf
        if self._time_limit and (done := counts.done - self._first_counts.done) > 0:
            most = (self._time_limit - elapsed) * done / elapsed
        forecast = self._gate.forecast(final=False, most=most)
        span = "in the time left" if self._time_limit else "for the rest" if self._gate.settings.cost_budget else ""
        return [f"{forecast_text(forecast, span)} ({forecast.kind})"] if forecast else []

    def _draw(self, line: str, share: float, final: bool) -> None:
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=share, description=line)
        elif self._live:
            print(f"\r{line:<{len(self._last_line)}}", end="\n" if final else "", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)

    def _counts(self) -> _Counts:
        ledger = self._gate.ledger
        own = [trial for trial in ledger.trials if not trial.prior]
        return _Counts(
            done=ledger.spent - len(ledger.pending),
            failed=sum(trial.status.means.failure for trial in own),
            pruned=sum(trial.status is Status.PRUNED for trial in own),
            steps=sum(len(trial.curve) for trial in own),
        )

    def _share_spent(self, counts: _Counts) -> float:
        """Of the budget of trials, of steps or of cost, whichever is nearest its end."""
        settings = self._gate.settings
        spent = (
            (counts.done, settings.budget),
            (counts.steps, settings.step_budget),
            (self._gate.ledger.cost_spent, settings.cost_budget),
        )
        return max((used / limit for used, limit in spent if limit), default=0.0)

    def _figures(self, counts: _Counts, final: bool) -> list[str]:
        settings = self._gate.settings
        best, gap = self._gate.progress(final=final)
        parts = [f"{counts.done}/{settings.budget}" if settings.budget else f"{counts.done} done"]
        if settings.step_budget:
            parts.append(f"{counts.steps}/{settings.step_budget} steps")
        elif counts.steps:
            parts.append(f"{counts.steps} steps")
        if settings.cost_budget:
            share = self._gate.ledger.cost_spent / settings.cost_budget
            parts.append(f"{percent(share)} of {_printable(cost_text(settings.cost_budget, settings.cost))}")
        if best is not None:
            name = _printable(settings.score_name)
            figure = number(
                float(best), digits_among([best, *(trial.value for trial in self._gate.ledger.trials[:_OPENING])])
            )
            parts.append(f"best {name} {figure}" if settings.goals else f"best {figure}")
        if front := self._gate.front():
            parts += [f"front {len(front)}", f"hypervolume {hypervolume_figure(front.hypervolume)}"]
        if gap is not None:
            parts.append(f"gap {gap_text(gap)}")
        if counts.pruned:
            parts.append(f"{counts.pruned} pruned")
        return [*parts, f"{counts.failed} failed"]

    def _timing(self, counts: _Counts, elapsed: float, final: bool) -> list[str]:
        if final:
            return [f"took {clock(elapsed)}"]
        ends = [self._time_limit - elapsed] if self._time_limit else []
        share = self._share_spent(counts)
        if share > self._first_share:
            working = elapsed - self._start_up
            ends.append((1 - share) * working / (share - self._first_share))
        return [f"{clock(min(ends))} left"] if ends else []

    @cached_property
    def _start_up(self) -> float:
        """The seconds until the first evaluation began. They are not spent again, so they say nothing of the rest."""
        elapsed = time.monotonic() - self._began
        began = time.time() - elapsed
        starts = [t.started for t in self._gate.ledger.trials if t.started and (t.finished or 0.0) > began]
        return min(max(min(starts, default=began) - began, 0.0), elapsed)

    def _curves(self) -> list[str]:
        """The latest reports of the running trials that have come furthest."""
        ledger = self._gate.ledger
        reporting = [ledger.trials[trial_id] for trial_id in ledger.pending if ledger.trials[trial_id].curve]
        parts = []
        for trial in sorted(reporting, key=lambda trial: -len(trial.curve))[:_CURVES_SHOWN]:
            step, value = trial.curve[-1]
            parts.append(f"trial {trial.id}: {value:.4g} at step {step:g}")
        return parts


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, name))[:_LONGEST_NAME]


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None
