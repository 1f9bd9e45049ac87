"""What `show --watch` and `report --watch` share: the rhythm of looking, and the ways in which it ends."""

import shlex
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from time import monotonic, process_time, sleep

from lipray.study.follower import Activity, Follower

_POLL_SECONDS = 0.5
_PAUSE_OVER_WORK = 9  # so a piece of work takes at most a tenth of one core


class Pace:
    """Spaces out a piece of work, the more the more CPU time it takes."""

    def __init__(self, least_pause: float) -> None:
        self._least_pause = least_pause
        self._due = -float("inf")

    @property
    def is_due(self) -> bool:
        return monotonic() >= self._due

    @contextmanager
    def work(self) -> Iterator[None]:
        began = process_time()
        yield
        self._due = monotonic() + max(self._least_pause, _PAUSE_OVER_WORK * (process_time() - began))


def polls(followers: Sequence[Follower]) -> Iterator[None]:
    """Yields after each look at the stores, until all of their runs are over."""
    while True:
        for follower in followers:
            follower.poll()
        if all(follower.is_over for follower in followers):
            return
        yield
        sleep(_POLL_SECONDS)


@contextmanager
def ended_by_signals() -> Iterator[None]:
    """A `kill` or a closed terminal acts like Ctrl-C, so that the screen or the page is put in order."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in filter(None, (signal.SIGTERM, getattr(signal, "SIGHUP", None))):
                if signal.getsignal(number) == signal.SIG_DFL:  # and not ignored, as under nohup
                    stack.callback(signal.signal, number, signal.signal(number, signal.default_int_handler))
        yield


def activity_sentence(follower: Follower, name: str) -> str:
    match follower.activity:
        case Activity.ABSENT:
            return f"Waiting for a study to begin in {name}."
        case Activity.RUNNING:
            return f"{name} is running."
        case Activity.IDLE:
            return f"{name} is waiting for the next ask or tell."
        case Activity.ENDED:
            return f"{name} has ended."
        case Activity.KILLED:
            assert follower.ledger
            remedy = f": lipray resume {shlex.quote(name)}" if follower.ledger.settings.launch else ", start it again."
            return f"The run of {name} was killed or crashed. Its finished trials are safe. To go on{remedy}"
