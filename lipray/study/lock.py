"""The lock that gives a store one writer. The kernel drops it when its process dies."""

import fcntl
import os
import time
import weakref
from pathlib import Path

from lipray.errors import StoreError

_held: "weakref.WeakSet[WriterLock]" = weakref.WeakSet()


class WriterLock:
    """An flock on a side file: opening and closing the store itself would drop SQLite's own locks."""

    def __init__(self, store: Path, wait: float) -> None:
        self._path = store.with_name(f"{store.name}.lock")
        deadline = time.monotonic() + wait
        while not self._try():
            if time.monotonic() >= deadline:
                raise StoreError(
                    f"{store} is in use by another run or an open Study, and a store has one writer. "
                    "Wait for it, close it, or use another file. lipray.load and `lipray show` can read it meanwhile."
                )
            time.sleep(0.05)
        _held.add(self)

    def _try(self) -> bool:
        while True:
            descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            self._close = weakref.finalize(self, os.close, descriptor)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if os.path.samestat(os.fstat(descriptor), self._path.stat()):
                    return True
            except BlockingIOError:
                self._close()
                return False
            except FileNotFoundError:
                pass
            # The last holder removed the file between our opening and our locking it.
            self._close()

    def release(self) -> None:
        if self._close.alive:
            self._path.unlink(missing_ok=True)
            self._close()


def _close_in_child() -> None:
    """A forked child would keep the lock after its parent's death."""
    for lock in list(_held):
        lock._close()


os.register_at_fork(after_in_child=_close_in_child)
