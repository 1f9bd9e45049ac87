"""Runs a queue's submit command to its end, whatever becomes of lipray: `submitter.py STATUS_FILE COMMAND...`.

The status file exists from just before the command starts, and holds its exit status afterwards. So a restarted
lipray knows whether a job was submitted, wherever a kill came.
"""

import os
import subprocess
import sys
from contextlib import suppress

NOT_STARTED = 127
UNKNOWN = "unknown"
_STATUS_BYTES = 16
_ROOM_BYTES = 1 << 16  # for what the command prints, such as its job's id


def reserve(status_file: str) -> None:
    """Comes before `submit`, and fails on a full disk. The status then needs no new room."""
    _fill(f"{status_file}.new")


def submit(status_file: str, command: list[str]) -> int:
    os.replace(f"{status_file}.new", status_file)
    with open(status_file, "r+b", buffering=0) as file:
        file.truncate(_STATUS_BYTES)
        os.fsync(file.fileno())
        try:
            status = subprocess.call(command)
        except OSError as error:
            status = NOT_STARTED
            with suppress(OSError):
                os.write(2, f"Cannot start {command[0]!r}: {error.strerror}.\n".encode(errors="replace"))
        # On a full disk, a command may submit its job and then fail to say so.
        is_unknown = status not in (0, NOT_STARTED) and not _has_room(f"{status_file}.room")
        with suppress(OSError):  # the exit status still tells the lipray that started this
            file.write(f"{UNKNOWN if is_unknown else status}\n".encode())
            os.fsync(file.fileno())
    return status if status >= 0 else 128 - status


def _fill(name: str) -> None:
    with open(name, "wb") as file:
        file.write(b" " * _ROOM_BYTES)
        file.flush()
        os.fsync(file.fileno())


def _has_room(probe: str) -> bool:
    try:
        _fill(probe)
    except OSError:
        return False
    finally:
        with suppress(OSError):
            os.remove(probe)
    return True


if __name__ == "__main__":
    sys.exit(submit(sys.argv[1], sys.argv[2:]))
