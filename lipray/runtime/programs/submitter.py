"""Runs a queue's submit command to its end, whatever becomes of lipray: `submitter.py STATUS_FILE COMMAND...`.

The status file exists from just before the command starts, and holds its exit status afterwards. So a restarted
lipray knows whether a job was submitted, wherever a kill came.
"""

import os
import subprocess
import sys

NOT_STARTED = 127


def submit(status_file: str, command: list[str]) -> None:
    with open(status_file, "x") as file:
        os.fsync(file.fileno())
        try:
            status = subprocess.call(command)
        except OSError as error:
            print(f"Cannot start {command[0]!r}: {error.strerror}.", file=sys.stderr)
            status = NOT_STARTED
        file.write(f"{status}\n")


if __name__ == "__main__":
    submit(sys.argv[1], sys.argv[2:])
