"""Asking a scheduler, through `job_alive`, whether a job is still in its queue."""

import re
import subprocess
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from pathlib import Path

from lipray.errors import warn
from lipray.runtime.programs.process import as_arguments, last_lines

_TIMEOUT_SECONDS = 60.0
_HIGHEST_OWN_STATUS = 123  # higher ones are those of `timeout`, a shell, a signal or ssh
# How SLURM, PBS, LSF, Grid Engine, Kubernetes, Docker and `kill -0` say that a job is gone.
_NO_SUCH_JOB = re.compile(
    r"(invalid|unknown) job|no such (job|process|container|object)"
    r"|(?<!\S)jobs?\b[^:\n]*\b(not found|not exist|has finished)",
    re.IGNORECASE,
)


class JobState(Enum):
    ALIVE = auto()
    GONE = auto()
    UNKNOWN = auto()  # the scheduler gave no answer


def job_state(question: Sequence[str], cwd: Path, env: Mapping[str, str]) -> JobState:
    """`squeue | grep` exits with 1 whether the job is gone or the scheduler is down. Its error output tells which."""
    try:
        asked = subprocess.run(
            as_arguments(question),
            cwd=cwd,
            env=env,
            timeout=_TIMEOUT_SECONDS,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
        )
    except subprocess.TimeoutExpired:
        return _unknown(f"no answer in {_TIMEOUT_SECONDS:g} seconds")
    except OSError as error:
        return _unknown(str(error.strerror))
    if not asked.returncode:
        return JobState.ALIVE
    said = last_lines(asked.stderr)
    if _NO_SUCH_JOB.search(said) or (not said and 0 < asked.returncode <= _HIGHEST_OWN_STATUS):
        return JobState.GONE
    return _unknown(repr(said) if said else f"exit status {asked.returncode}")


def _unknown(cause: str) -> JobState:
    warn(
        f"job_alive cannot say whether a job still runs ({cause}), so lipray waits and asks again. "
        "If that means that the job is gone, make job_alive exit with 1 and print no error."
    )
    return JobState.UNKNOWN
