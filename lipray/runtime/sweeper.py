"""The guard of a private Ray, run as a script: `sweeper.py NAME=TOKEN FOLDER`.

Ray's agents outlive a killed driver by a minute, and by then they are nobody's children. So they are known by a
random entry in their environment, which only descendants of that one `ray.init` have.
"""

import os
import shutil
import signal
import sys
import time
from contextlib import suppress


def marked(marker: bytes) -> list[int]:
    found = []
    for name in filter(str.isdigit, os.listdir("/proc") if os.path.isdir("/proc") else []):
        with suppress(OSError), open(f"/proc/{name}/environ", "rb") as file:
            if marker in file.read().split(b"\0"):
                found.append(int(name))
    return found


def sweep(marker: bytes, folder: str) -> None:
    for _ in range(100):
        if not (processes := marked(marker)):
            break
        for process in processes:
            with suppress(OSError):
                os.kill(process, signal.SIGKILL)
        time.sleep(0.02)
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    sys.stdin.buffer.read()
    sweep(os.fsencode(sys.argv[1]), sys.argv[2])
