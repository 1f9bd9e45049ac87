"""The lock that gives a store one writer. The system drops it when its process dies, and a forked child has none."""

from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from lipray.errors import StoreError

_LEAST_WAIT = 0.2  # seconds; a watcher holds the lock for an instant, to see whether the run is alive


class WriterLock:
    """It is on a side file: opening and closing the store itself would drop SQLite's own locks."""

    def __init__(self, store: Path, wait: float) -> None:
        self._path = store.with_name(f"{store.name}.lock")
        self._lock = FileLock(self._path, thread_local=False)
        try:
            self._lock.acquire(timeout=max(wait, _LEAST_WAIT))
        except Timeout:
            raise StoreError(
                f"{store} is in use by another run or an open Study, and a store has one writer. "
                "Wait for it, close it, or use another file. lipray.load and `lipray show` can read it meanwhile."
            ) from None

    def release(self) -> None:
        if self._lock.is_locked:
            with suppress(OSError):  # Windows cannot remove a file that is open
                self._path.unlink()
            self._lock.release()
