"""A job in a queue: its submitter returns at once, and a file says that it has ended."""

import errno
import os
import re
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from lipray.errors import warn
from lipray.runtime.guard import apart
from lipray.runtime.programs import submitter
from lipray.runtime.programs.answers import ProgramError
from lipray.runtime.programs.commands import Command
from lipray.runtime.programs.process import TAIL_BYTES, as_arguments
from lipray.runtime.programs.scheduler import JobState

JOB_ID = "job.id"
# A result counts as written once it has not changed for so long. The less whole it looks, the longer.
QUIET_SECONDS = 2.0
QUIET_SECONDS_WITHOUT_LINE_END = 5.0
QUIET_SECONDS_IF_UNREADABLE = 20.0
# A shared disk may show a file late, so a job is lost after this many denials.
DENIALS = 3
ASK_EVERY_SECONDS = 20.0
ROOM_EVERY_SECONDS = 1.0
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


def when_there_is_room(write: Callable[[], None], folder: Path) -> None:
    """A job whose submission cannot be noted would be submitted again, so a full disk is waited out."""
    while True:
        try:
            return write()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
        warn(f"The disk of {folder.parent} is full. lipray submits no job until there is room, and loses none.")
        time.sleep(ROOM_EVERY_SECONDS)


class QueuedJob:
    """The job that `command` submits in `folder`. All its state is in files, so a later run can take it over.

    `ask` gives what the scheduler says of it, or None if there is no way to ask.
    """

    def __init__(self, command: Command, folder: Path, ask: Callable[["QueuedJob"], JobState | None]) -> None:
        assert command.wait_for
        self._folder = folder
        self._awaited = folder / command.wait_for
        self._logs = [folder / name for name in command.logs]
        self._status_file = folder / command.status_file
        self._ask = ask
        self._submitter: subprocess.Popen[bytes] | None = None
        self._is_status_lost = False
        self._seen: tuple[int, int] | None = None
        self._seen_at = 0.0
        self._is_readable: bool | None = None
        self._denials = 0
        self._asked_at = time.monotonic()
        self._at_rest_since: float | None = None

    @property
    def is_submitted(self) -> bool:
        return self._submitter is not None or self._status_file.exists()

    @property
    def has_begun(self) -> bool:
        """Whether an earlier lipray submitted it, or left a submitter that is about to."""
        while not self.is_submitted and self._earlier_submitter_runs():
            time.sleep(0.05)
        return self.is_submitted

    @property
    def may_yet_deliver(self) -> bool:
        return self._awaited.exists() or self._ask(self) in (JobState.ALIVE, JobState.UNKNOWN)

    def submit(self, words: Sequence[str], env: Mapping[str, str]) -> None:
        """Start the submitter out of lipray's reach: neither it nor its job may end when lipray does."""
        unmarked = {name: text for name, text in env.items() if not name.startswith(_GUARDS_MARKERS)}
        command = [sys.executable, "-I", "-S", submitter.__file__, str(self._status_file), *as_arguments(words)]
        submitter.reserve(str(self._status_file))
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
        """None while it runs. Where it left none, the job may be in the queue, and `has_ended` asks for more proof."""
        if self._is_status_lost:
            return 0
        if self._submitter and self._submitter.poll() is None:
            return None
        if not self._submitter and not self._noted_status() and self._earlier_submitter_runs():
            return None
        noted = self._noted_status()
        with suppress(ValueError):
            return int(noted)
        if self._submitter and self._submitter.returncode >= 0 and noted != submitter.UNKNOWN:
            return self._submitter.returncode
        self._is_status_lost = True
        warn(
            f"It is not known whether the job of {self._folder} was accepted: its submitter was killed, or the disk "
            f"was full. lipray does not submit it again, and waits for {self._awaited.name}."
        )
        return 0

    def _noted_status(self) -> str:
        try:
            return self._status_file.read_text("ascii", "replace").strip()
        except OSError:
            return ""

    def _earlier_submitter_runs(self) -> bool:
        import psutil

        return any(str(self._status_file) in (p.info["cmdline"] or ()) for p in psutil.process_iter(["cmdline"]))

    def id(self) -> str | None:
        """The first word with a digit in the submitter's last line, as SLURM, PBS, LSF and Grid Engine print it."""
        lines = tail_of(self._logs[0]).decode(errors="replace").strip().split("\n")
        found = re.search(r"[\w.-]*[0-9][\w.-]*", lines[-1])
        return found[0].rstrip(".") if found else None

    def has_ended(self, is_readable: Callable[[], bool] | None) -> bool:
        """`is_readable` is given where the awaited file is itself a result, which may be half written or interim."""
        if not self._is_at_rest(is_readable):
            self._at_rest_since = None
            self._require_alive()
            return False
        now = time.monotonic()
        if self._at_rest_since is None:
            self._at_rest_since = now
        elif now - self._asked_at < min(ASK_EVERY_SECONDS, self._asked_at - self._at_rest_since):
            return False  # the pauses double, since most jobs leave the queue right after their last write
        self._asked_at = now
        state = self._ask(self)
        if state is JobState.ALIVE:
            self._denials = 0
            return False
        if is_readable is None:  # the file itself says that the job is done
            return True
        if state is None and self._is_status_lost:
            raise ProgramError(
                f"The submitter left no exit status, so {self._awaited.name} may hold an interim result. "
                "With --job-alive, or a --wait-for file that the job writes last, lipray can tell."
            )
        return state is not JobState.UNKNOWN and self._is_at_rest(is_readable)  # it may have written meanwhile

    def _is_at_rest(self, is_readable: Callable[[], bool] | None) -> bool:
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

    def _require_alive(self) -> None:
        if time.monotonic() - self._asked_at < ASK_EVERY_SECONDS or (self._seen and self._seen[0]):
            return
        self._asked_at = time.monotonic()
        self._denials = self._denials + 1 if self._ask(self) is JobState.GONE else 0
        if self._denials >= DENIALS:
            raise JobLost(
                f"Job {self.id()} has left the queue, as job_alive says, and wrote no {self._awaited.name} in "
                f"{self._folder}."
            )
