"""A result that a job wrote after lipray, and with it the command that waited for the job, had been killed."""

import time
from collections.abc import Sequence
from pathlib import Path

from lipray.runtime.programs import queued
from lipray.runtime.programs.output import MAX_MATCH, chunks_of
from lipray.runtime.programs.receipt import CUT_OFF
from lipray.runtime.programs.result_files import whole_json

FOLDER_VARIABLE = "LIPRAY_TRIAL_FOLDER"


def came_late_and_whole(folder: Path, files: Sequence[Path], are_tables: bool) -> bool:
    """Whether each file was written after the kill, has the form of a final result, and has no writer left.

    What the killed program itself left may be an interim value, and so may the last line of a log.
    """
    try:
        cut_off = (folder / CUT_OFF).stat().st_mtime_ns
        written = [file.stat().st_mtime_ns for file in files]
        if not files or min(written) <= cut_off or _is_in_use(folder):
            return False
        age = time.time() - max(written) / 1e9
        time.sleep(min(max(queued.QUIET_SECONDS - age, 0), queued.QUIET_SECONDS))
        is_unchanged = written == [file.stat().st_mtime_ns for file in files]
        return is_unchanged and all(
            queued.ends_cleanly(file) and (are_tables or _is_one_answer(file)) for file in files
        )
    except OSError:
        return False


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
