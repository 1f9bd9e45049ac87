"""Runs one child process and drains its output.

On an actor the child stays in the actor's process group, which a timeout or the actor's death ends. Elsewhere it
leads a group of its own, which ends with the trial or with this process.
"""

import codecs
import os
import selectors
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen

from lipray.runtime.guard import guard_group, is_guarded
from lipray.runtime.programs.output import CHUNK, plain

MAX_LOG_BYTES = 64 << 20
TAIL_BYTES = 1 << 16
# A server that the program leaves running keeps the pipes open, and is not waited for.
GRACE_SECONDS = 1.0


class Stream:
    """One of a program's outputs. It keeps the end, and in a log the start and the end."""

    def __init__(self, log: Path | None, listener: Callable[[str], None] | None = None) -> None:
        self._log = log.open("wb", buffering=0) if log else None
        self._listener = listener
        self._decoder = codecs.getincrementaldecoder("utf-8-sig")("replace")
        self._tail, self._size = b"", 0

    def feed(self, data: bytes) -> None:
        if self._log and self._size < MAX_LOG_BYTES:
            self._log.write(data[: MAX_LOG_BYTES - self._size])
        self._size += len(data)
        self._tail = (self._tail + data)[-TAIL_BYTES:]
        if self._listener:
            self._listener(self._decoder.decode(data))

    def close(self) -> None:
        if self._log:
            if (unwritten := self._size - MAX_LOG_BYTES) > TAIL_BYTES:
                self._log.write(f"\n[lipray left out {unwritten - TAIL_BYTES:,} bytes here]\n".encode())
            if unwritten > 0:
                self._log.write(self._tail[-unwritten:])
            self._log.close()

    def end(self, lines: int = 20, characters: int = 2000) -> str:
        return "\n".join(plain(self._tail.decode(errors="replace")).rstrip()[-characters:].split("\n")[-lines:])


class NotStarted(Exception):
    """The system refused to start the program."""


def run(command: Sequence[str], cwd: Path, environment: Mapping[str, str], stdout: Stream, stderr: Stream) -> int:
    """The exit status, negative after a signal."""
    alone = not is_guarded()
    # UTF-8 whatever the locale, as in templates.
    words = [word.encode("utf-8", "surrogateescape") for word in command]
    try:
        child = Popen(words, cwd=cwd, env=environment, stdin=DEVNULL, stdout=PIPE, stderr=PIPE, start_new_session=alone)
    except OSError as error:
        raise NotStarted(error.strerror) from None
    with child:
        try:
            with guard_group(child.pid) if alone else nullcontext():
                _drain(child, stdout, stderr)
                return child.wait()
        finally:
            child.kill()


def _drain(child: Popen[bytes], stdout: Stream, stderr: Stream) -> None:
    with selectors.DefaultSelector() as selector:
        for pipe, stream in ((child.stdout, stdout), (child.stderr, stderr)):
            assert pipe is not None
            selector.register(pipe, selectors.EVENT_READ, stream)
        deadline = float("inf")
        while selector.get_map():
            last_round = time.monotonic() > deadline
            for key, _ in selector.select(timeout=0.1):
                if data := os.read(key.fd, CHUNK):
                    key.data.feed(data)
                else:
                    selector.unregister(key.fileobj)
            if last_round:
                return
            if child.poll() is not None:
                deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
