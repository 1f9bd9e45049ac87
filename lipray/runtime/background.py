"""A thread that does the driver's urgent work while the method thinks."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

_PAUSE_SECONDS = 0.02  # between turns of the work. A quicker thought is left alone
_REMEMBERED = 64  # thoughts


class _WorkFailed(BaseException):
    """Carries an error of the work past the study, which would blame it on the method."""


class Background:
    """Repeats `work` for as long as a `thinking` block lasts, and at no other time.

    So the two threads take turns at the study and the pool, and the method keeps the thread that hears Ctrl-C.
    """

    def __init__(self, work: Callable[[], None]) -> None:
        self._work = work
        self._thread = threading.Thread(target=self._run, name="lipray-background", daemon=True)
        self._working = threading.Lock()
        self._closed = threading.Event()
        self._since = math.inf
        self._lengths = deque([0.0, 0.0], maxlen=_REMEMBERED)
        self._error: BaseException | None = None

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self._closed.set()
        self._thread.join()
        if self._error and isinstance(error, _WorkFailed):
            raise self._error from None

    @property
    def long_thought(self) -> float:
        """In seconds, lately. The very longest does not count, since it may have been an import."""
        return sorted(self._lengths)[-2]

    @contextmanager
    def thinking(self) -> Iterator[None]:
        """The block must touch nothing that the work changes."""
        began = self._since = time.monotonic()
        try:
            yield
        finally:
            self._since = math.inf
            self._lengths.append(time.monotonic() - began)
            with self._working:
                if self._error:
                    raise _WorkFailed

    def _run(self) -> None:
        while not (self._error or self._closed.wait(_PAUSE_SECONDS)):
            with self._working:
                try:
                    if time.monotonic() - self._since > _PAUSE_SECONDS:
                        self._work()
                except BaseException as error:
                    self._error = error
