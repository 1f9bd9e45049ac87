"""The lock that gives a store one writer. The system drops it when its process dies, and a forked child has none."""

import errno
import tempfile
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from lipray.errors import StoreError

_LEAST_WAIT = 0.2  # seconds; a watcher holds the lock for an instant, to see whether the run is alive
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class StoreInUse(StoreError):
    """Another writer has the lock."""


def lock_path(store: Path) -> Path:
    """A side file: opening and closing the store itself would drop SQLite's own locks."""
    return store.with_name(f"{store.name}.lock")


def is_locked(store: Path) -> bool:
    """Whether a living writer has the lock. Where that cannot be asked, the file is taken at its word."""
    try:
        import fcntl

        with lock_path(store).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except FileNotFoundError:
        return False
    except (ImportError, OSError):
        return lock_path(store).exists()
    return False


class WriterLock:
    def __init__(self, store: Path, wait: float) -> None:
        self._path = lock_path(store)
        self._lock = FileLock(self._path, thread_local=False)
        try:
            self._lock.acquire(timeout=max(wait, _LEAST_WAIT))
        except Timeout:
            raise StoreInUse(
                f"{store} is in use by another run or an open Study, and a store has one writer. "
                "Wait for it, close it, or use another file. lipray.load and `lipray show` can read it meanwhile. "
                "Jobs share a run if each of them has join=True (--join)."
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
