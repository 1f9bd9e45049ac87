"""A result that a job wrote after lipray, and with it the command that waited for the job, had been killed."""

import time
from collections.abc import Sequence
from pathlib import Path

from lipray.errors import warn
from lipray.runtime.programs import queued
from lipray.runtime.programs.output import MAX_MATCH, chunks_of
from lipray.runtime.programs.receipt import CUT_OFF, RECEIPT
from lipray.runtime.programs.result_files import whole_json
from lipray.words import duration

FOLDER_VARIABLE = "LIPRAY_TRIAL_FOLDER"
_LONGEST_REST_SECONDS = 600.0
_SILENT_WAIT_SECONDS = 10.0


def came_late_and_whole(folder: Path, files: Sequence[Path], are_tables: bool) -> bool:
    """Whether each file was written after the kill, has the form of a final result, and has no writer left.

    What the killed program itself left may be an interim value, and so may the last line of a log.
    """
    try:
        cut_off = (folder / CUT_OFF).stat().st_mtime_ns
        written = [file.stat().st_mtime_ns for file in files]
        if not files or min(written) <= cut_off or _is_in_use(folder):
            return False
        began = (folder / RECEIPT).stat().st_mtime_ns
        rest = min(max((max(written) - began) / 1e9, queued.QUIET_SECONDS), _LONGEST_REST_SECONDS)
        _wait_for_rest(files, rest)
        return all(queued.ends_cleanly(file) and (are_tables or _is_one_answer(file)) for file in files)
    except OSError:
        return False


def _wait_for_rest(files: Sequence[Path], rest: float) -> None:
    """A job that rewrites its result as it goes does so again within the time that it took to write it."""
    seen = None
    while seen != (written := [file.stat().st_mtime_ns for file in files]):
        seen = written
        wait = min(max(rest - (time.time() - max(written) / 1e9), 0), rest)
        if wait > _SILENT_WAIT_SECONDS:
            warn(f"{files[-1]} came while lipray was down. It waits {duration(wait)} to see if the job writes again.")
        time.sleep(wait)


def _is_one_answer(file: Path) -> bool:
    if whole_json(file) is not None:
        return True
    return file.stat().st_size <= MAX_MATCH and "\n" not in "".join(chunks_of(file)).strip()


def _is_in_use(folder: Path) -> bool:
    """Whether a process on this machine was started for this folder, and still runs."""
    import psutil

    for process in psutil.process_iter(["environ", "cwd"]):
        environment, cwd = process.info["environ"], process.info["cwd"]
        # macOS hides the environment of its own programs, such as sh, but not where they run.
        if not environment and cwd and Path(cwd).is_relative_to(folder.resolve()):
            return True
        if environment and environment.get(FOLDER_VARIABLE) == str(folder):
            return True
    return False
