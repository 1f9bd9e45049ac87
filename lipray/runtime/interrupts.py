"""Ctrl-C and SIGTERM, held back to moments when no result can be lost."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self


class Interrupts:
    """Notes the first signal for the driver to act on. Further ones interrupt wherever they land."""

    def __init__(self) -> None:
        self.received = False
        self._allowed = False
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._before[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, handler)

    def _handle(self, number: int, frame: object) -> None:
        again, self.received = self.received, True
        if again or self._allowed:
            raise KeyboardInterrupt

    @contextmanager
    def allowed(self) -> Iterator[None]:
        """A signal ends this block at once."""
        try:
            self._allowed = True
            yield
        except KeyboardInterrupt:
            self.received = True
        finally:
            self._allowed = False
