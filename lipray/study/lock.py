"""The lock that gives a store one writer. The system drops it when its process dies, and a forked child has none."""

import errno
import tempfile
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from lipray.errors import StoreError

_LEAST_WAIT = 0.2  # seconds; a watcher holds the lock for an instant, to see whether the run is alive
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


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
        except OSError as error:
            _explain_missing_locks(error, store)
            raise

    def release(self) -> None:
        if self._lock.is_locked:
            with suppress(OSError):  # Windows cannot remove a file that is open
                self._path.unlink()
            self._lock.release()


def require_locks(store: Path) -> None:
    """On a disk without locks, SQLite says only that the file is busy, or that it cannot be read."""
    try:
        import fcntl

        with tempfile.TemporaryFile(dir=store.parent) as probe:
            fcntl.lockf(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return
    except OSError as error:
        _explain_missing_locks(error, store)


def _explain_missing_locks(error: OSError, store: Path) -> None:
    if error.errno in _NO_LOCKS:
        raise StoreError(
            f"The disk of {store} has no file locks ({error.strerror}), and a store needs them. Keep it on another "
            "disk, or have this one mounted with locks: Lustre needs the option flock, and NFS 3 its lock service."
        ) from None
