"""Small processes that clean up after one that dies, even by `kill -9`.

Each waits on a pipe that only its owner holds. `PR_SET_PDEATHSIG` would miss grandchildren.
"""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

_guards: list["subprocess.Popen[bytes]"] = []
_own_group_guarded = False


def _start(command: Sequence[str]) -> "subprocess.Popen[bytes]":
    quiet = subprocess.DEVNULL
    guard = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, start_new_session=True)
    _guards.append(guard)
    return guard


@contextmanager
def _running(command: Sequence[str]) -> Iterator[None]:
    guard = _start(command)
    try:
        yield
    finally:
        _guards.remove(guard)
        guard.communicate()


def _group_killer(group: int) -> list[str]:
    return ["/bin/sh", "-c", f"read line; kill -9 -{group}"]


def guard_own_group() -> None:
    """Make this process lead a group that ends with it."""
    global _own_group_guarded
    if os.getpgrp() != os.getpid():
        os.setpgid(0, 0)
    _start(_group_killer(os.getpid()))
    _own_group_guarded = True


def is_guarded() -> bool:
    """Whether children that stay in this process's group end with it."""
    return _own_group_guarded


@contextmanager
def guard_group(group: int) -> Iterator[None]:
    """End a process group when the block ends, or this process dies."""
    with _running(_group_killer(group)):
        yield


@contextmanager
def guard_marked(marker: str, folder: Path) -> Iterator[None]:
    """Likewise end the processes that were started with `marker` in their environment, and remove `folder`."""
    with _running([sys.executable, "-I", "-S", str(Path(__file__).with_name("sweeper.py")), marker, str(folder)]):
        yield


def _let_go_in_child() -> None:
    """A forked child that kept a guard's pipe open would outlive its parent unnoticed."""
    for guard in _guards:
        with suppress(OSError):
            if guard.stdin:
                guard.stdin.close()


os.register_at_fork(after_in_child=_let_go_in_child)
