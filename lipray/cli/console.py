"""Results go to standard output, and everything else to standard error."""

import ctypes
import io
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass
from typing import TextIO

FAILED = 1
WRONG_USAGE = 2
INTERRUPTED = 130


@dataclass(frozen=True)
class Invocation:
    """`rest` is what followed `--` or a workload's name. With `owns_process`, the process ends with the command."""

    rest: list[str] | None
    owns_process: bool


def note(text: str) -> None:
    print(text, file=sys.stderr)


def print_document(text: str) -> None:
    """A table or a page for standard output. A file or a pipe gets UTF-8, since a code page would lose letters."""
    if sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(text)
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode("utf-8", "backslashreplace"))


def survive_any_locale() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(encoding="utf-8" if stream.encoding == "ascii" else None, errors="backslashreplace")


@contextmanager
def reserved_stdout(for_good: bool) -> Iterator[TextIO]:
    """Standard output for the result alone: what an objective, a C library or Ray prints goes to standard error.

    `for_good` leaves it so, since they may also print while the process ends.
    """
    out = sys.stdout
    out.flush()
    with ExitStack() as stack:
        kept = stack.enter_context(open(os.dup(1), "w", encoding=out.encoding, errors="backslashreplace"))
        os.dup2(2, 1)
        if not for_good:
            stack.callback(os.dup2, kept.fileno(), 1)
            stack.callback(_flush_c_streams)
            stack.callback(out.flush)
        with redirect_stdout(sys.stderr):
            yield kept if _is_descriptor_one(out) else out


def _flush_c_streams() -> None:
    with suppress(OSError):  # without that library there is nothing to flush
        ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush(None)


def _is_descriptor_one(stream: TextIO) -> bool:
    try:
        return stream.fileno() == 1
    except (OSError, ValueError):
        return False
