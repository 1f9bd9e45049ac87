"""Ending the processes that have a random entry in their environment, whoever their parent has become.

As a script it is a guard, which acts when its input closes: `sweeper.py LIBRARIES NAME=VALUE [FOLDER]`.
It then removes the folder, and creates the file that the last line of its input names, if any.
It imports nothing of lipray, and psutil only when it acts, so that it starts fast and waits small.
"""

import shutil
import signal
import sys
import time
from contextlib import suppress

_MOST_ROUNDS = 100  # a process may start others while it is being ended
_PAUSE_SECONDS = 0.02


def end_marked(marker: str) -> None:
    import psutil

    name, _, value = marker.partition("=")
    for _ in range(_MOST_ROUNDS):
        found = False
        for pid in psutil.pids():
            with suppress(psutil.Error, OSError):
                process = psutil.Process(pid)
                if process.environ().get(name) == value:
                    found = True
                    process.kill()
        if not found:
            return
        time.sleep(_PAUSE_SECONDS)


def _guard(libraries: str, marker: str, folder: str | None = None) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to all of a job's processes at once
    lines = sys.stdin.buffer.read().splitlines()
    sys.path.append(libraries)
    end_marked(marker)
    if folder:
        shutil.rmtree(folder, ignore_errors=True)
    if lines and lines[-1]:
        with open(lines[-1], "w"):
            pass


if __name__ == "__main__":
    _guard(*sys.argv[1:])
