"""A job in a queue: its submitter returns at once, and a file says that it has ended."""

import os
import re
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from lipray.runtime.guard import apart
from lipray.runtime.programs import submitter
from lipray.runtime.programs.answers import ProgramError
from lipray.runtime.programs.commands import Command
from lipray.runtime.programs.process import TAIL_BYTES, as_arguments

JOB_ID = "job.id"
# A result counts as written once it has not changed for so long. The less whole it looks, the longer.
QUIET_SECONDS = 2.0
QUIET_SECONDS_WITHOUT_LINE_END = 5.0
QUIET_SECONDS_IF_UNREADABLE = 20.0
# A scheduler may fail to answer, and a shared disk may show a file late: a job is lost after this many denials.
DENIALS = 3
ASK_EVERY_SECONDS = 20.0
# lipray's guards end the processes that have these in their environment.
_GUARDS_MARKERS = ("LIPRAY_GUARD_", "LIPRAY_PRIVATE_RAY")


class JobLost(ProgramError):
    """A job has left its queue without its file."""


def tail_of(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - TAIL_BYTES, 0))
            return file.read()
    except OSError:
        return b""


def ends_cleanly(path: Path) -> bool:
    """Whether a file ends with a whole line, as JSON does, or as a whole workbook does."""
    return tail_of(path).rstrip(b"\0").endswith((b"\n", b"}", b"]")) or zipfile.is_zipfile(path)


class QueuedJob:
    """The job that `command` submits in `folder`. All its state is in files, so a later run can take it over."""

    def __init__(self, command: Command, folder: Path) -> None:
        assert command.wait_for
        self._folder = folder
        self._awaited = folder / command.wait_for
        self._logs = [folder / name for name in command.logs]
        self._status_file = folder / command.status_file
        self._submitter: subprocess.Popen[bytes] | None = None
        self._seen: tuple[int, int] | None = None
        self._seen_at = 0.0
        self._is_readable: bool | None = None
        self._denials = 0
        self._asked_at = time.monotonic()

    @property
    def is_submitted(self) -> bool:
        return self._submitter is not None or self._status_file.exists()

    @property
    def has_its_file(self) -> bool:
        return self._awaited.exists()

    def submit(self, words: Sequence[str], env: Mapping[str, str]) -> None:
        """Start the submitter out of lipray's reach: neither it nor its job may end when lipray does."""
        unmarked = {name: text for name, text in env.items() if not name.startswith(_GUARDS_MARKERS)}
        command = [sys.executable, "-I", "-S", submitter.__file__, str(self._status_file), *as_arguments(words)]
        with self._logs[0].open("wb") as stdout, self._logs[1].open("wb") as stderr:
            self._submitter = subprocess.Popen(
                command,
                cwd=self._folder,
                env=unmarked,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                **apart(),
            )

    def submitter_status(self) -> int | None:
        """None while it runs. One that an earlier lipray started and that left no status is taken to have worked."""
        if self._submitter and self._submitter.poll() is None:
            return None
        with suppress(OSError, ValueError):
            return int(self._status_file.read_text())
        return self._submitter.returncode if self._submitter else 0

    def id(self) -> str | None:
        """The first word with a digit in the submitter's last line, as SLURM, PBS, LSF and Grid Engine print it."""
        lines = tail_of(self._logs[0]).decode(errors="replace").strip().split("\n")
        found = re.search(r"[\w.-]*[0-9][\w.-]*", lines[-1])
        return found[0].rstrip(".") if found else None

    def has_ended(self, is_readable: Callable[[], bool] | None) -> bool:
        """`is_readable` is given where the awaited file is itself a result, which may be half written."""
        if not self._folder.is_dir():
            raise ProgramError(f"The folder {self._folder} was deleted while its job was queued.")
        with suppress(OSError):
            os.listdir(self._awaited.parent)  # makes NFS look again
        try:
            status = self._awaited.stat()
        except OSError:
            return False
        if is_readable is None:
            return True
        if self._seen != (status.st_size, status.st_mtime_ns):
            self._seen = (status.st_size, status.st_mtime_ns)
            self._seen_at = time.monotonic()
            self._is_readable = None
        quiet = time.monotonic() - self._seen_at
        if not status.st_size or quiet < QUIET_SECONDS:  # `> out` makes an empty file as the job starts
            return False
        if self._is_readable is None:
            self._is_readable = is_readable()
        if not self._is_readable:
            return quiet >= QUIET_SECONDS_IF_UNREADABLE
        return ends_cleanly(self._awaited) or quiet >= QUIET_SECONDS_WITHOUT_LINE_END

    def require_alive(self, is_alive: Callable[[], bool]) -> None:
        if time.monotonic() - self._asked_at < ASK_EVERY_SECONDS or (self._seen and self._seen[0]):
            return
        self._asked_at = time.monotonic()
        self._denials = 0 if is_alive() else self._denials + 1
        if self._denials >= DENIALS:
            raise JobLost(
                f"Job {self.id()} has left the queue, as job_alive says, and wrote no {self._awaited.name} in "
                f"{self._folder}."
            )
