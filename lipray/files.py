"""Writing files so that they outlast a kill or a power cut. Workloads may use this module too."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

__all__ = ["replacing", "sync", "write_atomically"]


@contextmanager
def replacing(path: Path, *, durably: bool = True) -> Iterator[Path]:
    """Gives a draft to write, which then takes the place of `path`. What is left is the old file or the new one."""
    target = path.resolve()
    draft = target.with_name(f".{secrets.token_hex(4)}.partial")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        if durably:
            sync(draft)
        draft.replace(target)
        if durably:
            sync(target.parent)
    except OSError as error:
        if error.filename is not None and Path(error.filename) == draft:
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        with suppress(OSError):
            draft.unlink()


def write_atomically(path: Path, data: bytes, *, durably: bool = True) -> None:
    if path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(data)
        return
    with replacing(path, durably=durably) as draft:
        draft.write_bytes(data)


def sync(path: Path) -> None:
    """Put on the disk the contents of a file that has been closed, or the names in a folder."""
    if not path.is_dir():
        _sync(path, os.O_RDWR)
        return
    with suppress(OSError):  # Windows, and some network disks, cannot sync a folder
        _sync(path, os.O_RDONLY)


def _sync(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
        if sys.platform == "darwin":
            import fcntl

            # There, fsync leaves the data in the drive's cache.
            with suppress(OSError):
                fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    finally:
        os.close(descriptor)
