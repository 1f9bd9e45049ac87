"""Runs one child process and drains its output."""

import codecs
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from subprocess import DEVNULL, PIPE, TimeoutExpired

from lipray.runtime.guard import Process, guarded_process
from lipray.runtime.programs.output import CHUNK, plain

MAX_LOG_BYTES = 64 << 20
TAIL_BYTES = 1 << 16
# A server that the program leaves running keeps the pipes open, and is not waited for.
GRACE_SECONDS = 1.0
# A scheduler ends a job's processes one by one. If this one's turn comes next, its program has not failed.
_PREEMPTION_SECONDS = 2.0
_POLL_SECONDS = 0.1
_CHUNKS_IN_FLIGHT = 4

Listener = Callable[[str], None]


class Log:
    """A file with the start and the end of a stream. One that cannot be written or cannot grow costs nothing else."""

    def __init__(self, path: Path) -> None:
        self._limit = MAX_LOG_BYTES
        self._written = 0
        try:
            self._file = path.open("wb", buffering=0)
        except OSError:
            self._file = open(os.devnull, "wb", buffering=0)  # noqa: SIM115

    def write(self, data: bytes) -> None:
        try:
            while data and self._written < self._limit:
                count = self._file.write(data[: self._limit - self._written])
                self._written += count
                data = data[count:]
        except OSError:
            self._shrink()

    def _shrink(self) -> None:
        """The disk is full, and the result and the store need the room."""
        self._written = self._limit = min(self._written, TAIL_BYTES)
        with suppress(OSError):
            self._file.truncate(self._limit)
            self._file.seek(self._limit)

    def close(self, size: int, tail: bytes) -> None:
        """`size` is that of the whole stream, and `tail` is its end."""
        unwritten = size - self._written
        with suppress(OSError), self._file:
            if unwritten > len(tail):
                self._file.write(f"\n[lipray left out {unwritten - len(tail):,} bytes here]\n".encode())
            if unwritten > 0:
                self._file.write(tail[-unwritten:])


class Stream:
    """One of a program's outputs, on its way to a log and to listeners."""

    def __init__(self, log: Path, listeners: Sequence[Listener] = ()) -> None:
        self._log = Log(log)
        self._listeners = listeners
        self._decoder = codecs.getincrementaldecoder("utf-8-sig")("replace")
        self.tail = b""
        self.size = 0

    def feed(self, data: bytes) -> None:
        self._log.write(data)
        self.size += len(data)
        self.tail = (self.tail + data)[-TAIL_BYTES:]
        if self._listeners:
            text = self._decoder.decode(data)
            for listener in self._listeners:
                listener(text)

    def close(self) -> None:
        self._log.close(self.size, self.tail)


def last_lines(tail: bytes, lines: int = 20, characters: int = 2000) -> str:
    text = plain(tail.decode(errors="replace")).rstrip()[-characters:]
    return "\n".join(text.split("\n")[-lines:])


class NotStarted(Exception):
    """The system refused to start the program."""


def as_arguments(words: Sequence[str]) -> list[str]:
    """The words such that the program gets UTF-8 whatever the locale, as in templates."""
    return [os.fsdecode(word.encode("utf-8", "surrogateescape")) for word in words]


def run(
    words: Sequence[str], cwd: Path, env: Mapping[str, str], stdout: Stream, stderr: Stream, cut_off: Path | None
) -> int:
    """The exit status, negative after a signal. If a listener raises, the program ends with its children."""
    with ExitStack() as stack:
        try:
            pipes = {"stdin": DEVNULL, "stdout": PIPE, "stderr": PIPE}
            child = stack.enter_context(
                guarded_process(as_arguments(words), env=env, cut_off=cut_off, cwd=cwd, **pipes)
            )
        except OSError as error:
            raise NotStarted(error.strerror) from None
        _drain(child, stdout, stderr)
        while child.poll() is None:
            with suppress(TimeoutExpired):  # on Windows, Ctrl-C does not end an endless wait
                child.wait(_POLL_SECONDS)
        if child.returncode in (-signal.SIGTERM, 128 + signal.SIGTERM):
            time.sleep(_PREEMPTION_SECONDS)
        return child.returncode


def _drain(child: Process, stdout: Stream, stderr: Stream) -> None:
    """Threads read the pipes, since Windows cannot select on them. The streams are fed in this thread."""
    chunks: queue.Queue[tuple[Stream, bytes]] = queue.Queue(_CHUNKS_IN_FLIGHT)
    abandoned = threading.Event()
    for pipe, stream in ((child.stdout, stdout), (child.stderr, stderr)):
        assert pipe is not None
        own_pipe = os.dup(pipe.fileno())  # Popen closes its own, perhaps while the thread still reads
        threading.Thread(target=_pump, args=(own_pipe, stream, chunks, abandoned), daemon=True).start()
    open_pipes = 2
    grace = GRACE_SECONDS
    # A server that keeps printing is cut off after more than the pipes and the queue can have held.
    left_in_pipes = 2 * (_CHUNKS_IN_FLIGHT + 2) * CHUNK
    try:
        # Time counts only while it waits, so a slow listener or a busy machine loses none of the last output.
        while open_pipes and grace > 0 and left_in_pipes > 0:
            has_exited = child.poll() is not None
            started = time.monotonic()
            try:
                stream, data = chunks.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                data = None
            if has_exited:
                grace -= min(time.monotonic() - started, _POLL_SECONDS)
                left_in_pipes -= len(data or b"")
            if data:
                stream.feed(data)
            elif data is not None:
                open_pipes -= 1
    finally:
        abandoned.set()


def _pump(pipe: int, stream: Stream, chunks: "queue.Queue[tuple[Stream, bytes]]", abandoned: threading.Event) -> None:
    """Hands on what the pipe gives, and at its end an empty chunk."""
    try:
        while True:
            data = os.read(pipe, CHUNK)
            while not abandoned.is_set():
                with suppress(queue.Full):
                    chunks.put((stream, data), timeout=_POLL_SECONDS)
                    break
            if not data or abandoned.is_set():
                return
    finally:
        os.close(pipe)
