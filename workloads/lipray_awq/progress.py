"""A stage's progress and time left on standard error: a bar in a terminal, and a line now and then in a log."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from lipray.words import clock

_LOG_SECONDS = 20
# As torch on a GPU and on a CPU, Python, Ray and lipray put it.
_OUT_OF_MEMORY = re.compile(r"out of memory|allocate memory|not enough memory|MemoryError|low on memory", re.IGNORECASE)


def is_out_of_memory(error: BaseException) -> bool:
    return bool(_OUT_OF_MEMORY.search(str(error) or type(error).__name__))


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


@contextmanager
def progress(title: str, total: int, done: int = 0, limit: float | None = None) -> Iterator[Callable[[], None]]:
    """Gives a function to call after each step. The stage ends after `total` steps or `limit` seconds."""
    console = Console(stderr=True)
    columns = TextColumn(title, markup=False), BarColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task("starting", total=total, completed=done)
    started = logged = time.monotonic()
    times: list[float] = []

    def step() -> None:
        nonlocal logged
        times.append(now := time.monotonic())
        count = done + len(times)
        status = f"{count}/{total}"
        if len(times) > 1:
            # The first step includes loading the model, but the next few may have come in the same batch.
            settled = now - times[0] > times[0] - started
            pace = (now - times[0]) / (len(times) - 1) if settled else (now - started) / len(times)
            left = (total - count) * pace
            status += f", {clock(min(left, started + limit - now) if limit else left)} left"
        bar.update(task, completed=count, description=status)
        if not console.is_terminal and (len(times) == 2 or now - logged > _LOG_SECONDS):
            logged = now
            say(f"{title}: {status}")

    if console.is_terminal:
        bar.start()
    try:
        yield step
    finally:
        if console.is_terminal:
            bar.stop()
    say(f"{title}: done in {clock(time.monotonic() - started)}")
