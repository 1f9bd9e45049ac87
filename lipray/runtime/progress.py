"""The live line on standard error: evaluations done, the best value, the gap, failures and the time left."""

import sys
import time
from datetime import timedelta
from typing import Any, Self

from lipray.study.gate import Gate

_REFRESH_SECONDS = 0.25
_PLAIN_SECONDS = 10.0  # between lines, where they cannot be redrawn


class ProgressDisplay:
    """`wanted=None` shows it in a terminal or a notebook only."""

    def __init__(self, gate: Gate, wanted: bool | None, time_limit: float | None) -> None:
        self._gate, self._time_limit = gate, time_limit
        self._live = _in_notebook() or bool(sys.stderr and sys.stderr.isatty())
        self._shown = self._live if wanted is None else wanted
        self._began, self._due = time.monotonic(), 0.0
        self._first_done = self._done
        self._bar: Any = None
        self._last_line = ""
        self.failures = sum(not t.prior and t.status in ("failed", "timeout") for t in gate.ledger.trials)

    @property
    def _done(self) -> int:
        return self._gate.ledger.spent - len(self._gate.ledger.pending)

    def __enter__(self) -> Self:
        if self._shown and self._live and not _in_notebook():
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TextColumn

            columns = BarColumn(bar_width=20), TextColumn("{task.description}", markup=False)
            self._bar = Progress(*columns, console=Console(stderr=True), redirect_stdout=sys.stdout.isatty())
            self._bar.add_task("", total=self._gate.settings.budget)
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
        line = self._line(now, final)
        # Waiting ten times as long as the figures took keeps the display's cost small.
        self._due = now + max(_REFRESH_SECONDS if self._live else _PLAIN_SECONDS, 10 * (time.monotonic() - now))
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=self._done, description=line)
        elif self._live:
            print(f"\r{line:<{len(self._last_line)}}", end="\n" if final else "", file=sys.stderr, flush=True)
        else:
            print(line, file=sys.stderr, flush=True)
        self._last_line = line

    def _line(self, now: float, final: bool) -> str:
        budget, elapsed, new = self._gate.settings.budget, now - self._began, self._done - self._first_done
        best, gap = self._gate.progress(final=final)
        parts = [f"{self._done}/{budget}"]
        if best is not None:
            parts.append(f"best {best:.6g}")
        if gap is not None:
            parts.append(f"gap {gap.value:.3g} ({gap.kind})")
        parts.append(f"{self.failures} failed")
        if final:
            parts.append(f"took {timedelta(seconds=round(elapsed))}")
        elif new > 0:
            left = (budget - self._done) * elapsed / new
            left = min(left, self._time_limit - elapsed) if self._time_limit else left
            parts.append(f"{timedelta(seconds=round(max(left, 0)))} left")
        return "  ".join(parts)


def _in_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None
