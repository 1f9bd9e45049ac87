"""One command of a program: how it is found, and what is said when it cannot start or fails."""

import os
import shutil
import signal
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from lipray.runtime.programs.answers import ProgramError
from lipray.runtime.programs.inputs import inside_folder
from lipray.runtime.programs.options import ProgramOptions
from lipray.study.redaction import without_secrets


@dataclass(frozen=True)
class Command:
    """`wait_for` is the file whose arrival ends the job that this command submits. `logs` take its two outputs."""

    words: list[str]
    wait_for: PurePath | None
    logs: tuple[str, str]

    @property
    def status_file(self) -> str:
        """Where a submitter notes that it has started, and how it ended."""
        return f".{self.logs[0]}.status"


def load_commands(command: Sequence[str] | None, options: ProgramOptions) -> list[Command]:
    given = options.commands or [command or []]
    steps: list[Any] = [step if isinstance(step, Mapping) else {"command": step} for step in given]
    if options.wait_for:
        if steps[-1].get("wait_for"):
            raise ValueError("The last command has wait_for twice: its own, and that of the study. Keep one.")
        steps[-1] = {**steps[-1], "wait_for": options.wait_for}
    commands: list[Command] = []
    for number, step in enumerate(steps, 1):
        if not step["command"] or not step["command"][0]:
            raise ValueError("The command is empty. Name a program and its arguments.")
        wait_for = inside_folder(step["wait_for"], "wait_for") if step.get("wait_for") else None
        if wait_for and wait_for in [earlier.wait_for for earlier in commands]:
            raise ValueError(f"Two commands wait for {wait_for}. Let each job end with a file of its own.")
        ending = "log" if number == len(steps) else f"{number}.log"
        commands.append(Command(list(step["command"]), wait_for, (f"stdout.{ending}", f"stderr.{ending}")))
    if options.job_alive and not options.awaited:
        raise ValueError("job_alive asks about a queued job. Name the file that the job ends with, by --wait-for.")
    if options.report_pattern and options.awaited:
        raise ValueError("report_pattern needs the program's output, which a queue does not hand back. Drop it.")
    return commands


def is_path(name: str) -> bool:
    """Whether a program is named by its place, and so is not looked for on the PATH."""
    return bool(os.path.dirname(name))


def located(words: Sequence[str], cwd: Path, root: Path) -> list[str]:
    """The words, with a program that has a relative path found in `cwd`, or else in the study's folder."""
    name = words[0]
    if is_path(name):
        name = str(cwd / name if (cwd / name).exists() or shutil.which(cwd / name) else root / name)
    if os.name == "nt":  # Popen itself finds only .exe files there
        name = shutil.which(name) or name
    return [name, *words[1:]]


def cannot_start(name: str, root: Path) -> str:
    if (root / name).is_file():
        remedy = f"Name its interpreter first, or make it executable (with a #! line) and write ./{Path(name).name}."
    elif " " in name or "=" in name:
        remedy = "No shell is involved: give each argument by itself, or start it with sh -c or env."
    else:
        remedy = "Check its name and the PATH."
    return f"Cannot start the program {name!r}. {remedy}"


def bad_exit(status: int, words: Sequence[str], cwd: Path, root: Path) -> str:
    if status > 0:
        cause = f"The program exited with status {status}."
    else:
        cause = f"The program was killed by signal {-status} ({signal.strsignal(-status)})."
    for word in words[1:]:
        if word and os.path.isfile(root / word) and not os.path.exists(cwd / word):
            return f"{cause} It ran in the trial's folder, which has no {word}: write {{root}}/{word}, or use --copy."
    return cause


def explained(error: ProgramError, which: str, output: str, errors: str) -> ProgramError:
    """The error, with the program's name and the end of what it printed. Its arguments may hold a key."""
    lines = [str(error), which]
    if errors:
        lines += ["The end of its error output:", errors]
    elif output:
        lines += ["The end of its output:", output]
    return type(error)(without_secrets("\n".join(lines)))
