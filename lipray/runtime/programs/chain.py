"""One case of one trial: its commands in order, from the start or from where an earlier attempt got to."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from lipray.errors import Infeasible, warn
from lipray.runtime.current import RunningTrial
from lipray.runtime.programs import process
from lipray.runtime.programs.answers import Answer, ProgramError
from lipray.runtime.programs.cases import Case
from lipray.runtime.programs.commands import Command, bad_exit, cannot_start, explained, located
from lipray.runtime.programs.late_results import FOLDER_VARIABLE, came_late_and_whole
from lipray.runtime.programs.output import MatchReader
from lipray.runtime.programs.placeholders import PREVIOUS_FOLDER, ROOT
from lipray.runtime.programs.queued import JOB_ID, JobLost, QueuedJob, tail_of, when_there_is_room
from lipray.runtime.programs.reader import Text
from lipray.runtime.programs.receipt import CUT_OFF, Receipt, void_receipt
from lipray.runtime.programs.recipe import Recipe
from lipray.runtime.programs.reports import UNBUFFERED, Reporter
from lipray.runtime.programs.scheduler import JobState, job_state


class Chain:
    """Call `take_over`, or else `start`; then `advance` until it is through, and `answer`."""

    def __init__(
        self, recipe: Recipe, case: Case, x: Mapping[str, Any], trial: RunningTrial, trial_folder: Path
    ) -> None:
        self._recipe = recipe
        self._case = case
        self._x = x
        self._trial = trial
        self._trial_folder = trial_folder
        self.folder = trial_folder / case.name
        self._receipt = Receipt(recipe.work(x, case))
        self._jobs = {
            position: QueuedJob(command, self.folder, self._state_of)
            for position, command in enumerate(recipe.commands)
            if command.wait_for
        }
        self._previous: Path | None = None
        self._printed: Text | None = None
        self._reports: list[MatchReader] = []
        self._tails: tuple[bytes, bytes] | None = None

    def take_over(self, is_retry: bool) -> bool:
        """Go on from the folder's receipt, if that saves a finished run or a queued job.

        A trial that failed and is tried again keeps only a job whose file has come since, or which may still run.
        """
        receipt = Receipt.load(self.folder, self._receipt.work)
        if receipt is None or self._recipe.options.report_pattern:
            return False
        job = self._jobs.get(receipt.finished)
        if job and job.has_begun:
            goes_on = not is_retry or job.may_yet_deliver
        elif is_retry:
            goes_on = False
        elif receipt.finished == len(self._recipe.commands):
            goes_on = receipt.files_are_whole(self.folder)
        elif self._has_late_result(receipt):
            receipt.finished += 1
            goes_on = True
        else:
            goes_on = any(position < receipt.finished for position in self._jobs)
            if goes_on:
                self._remove_unfinished_results(receipt)
        if goes_on:
            self._receipt = receipt
        return goes_on

    def _has_late_result(self, receipt: Receipt) -> bool:
        reader = self._recipe.reader
        if receipt.finished != len(self._recipe.commands) - 1:
            return False
        files = [self.folder / name for name in reader.value_files]
        if not came_late_and_whole(self.folder, files, are_tables=reader.key is None) or not self._is_readable():
            return False
        warn(
            f"Trial {self._trial.id} takes the result that its job wrote while lipray was down, {files[-1]}. "
            "If the job was not finished then, that is wrong: with --wait-for, a job says when it is."
        )
        return True

    def _remove_unfinished_results(self, receipt: Receipt) -> None:
        (self.folder / CUT_OFF).unlink(missing_ok=True)
        for name in self._recipe.reader.files:
            if str(name) not in receipt.sizes:
                (self.folder / name).unlink(missing_ok=True)

    def start(self, previous: Path | None) -> None:
        self._previous = previous
        if not self._recipe.has_folder:
            return
        fill = partial(self._recipe.fill_folder, self.folder, self._values())
        try:
            if self._jobs:
                when_there_is_room(fill, self._trial_folder)
            else:
                fill()
        except (OSError, ValueError) as error:
            raise ProgramError(f"Cannot fill the trial's folder {self.folder}: {error}") from None
        self._save_receipt()

    def advance(self) -> bool:
        """Run commands until all have ended, which gives True, or one waits for its job."""
        commands = self._recipe.commands
        while (position := self._receipt.finished) < len(commands):
            try:
                if position not in self._jobs:
                    self._run(commands[position])
                elif not self._job_has_ended(commands[position], self._jobs[position]):
                    return False
            except ProgramError as error:
                raise self._failure(error, commands[position]) from None
            self._note_success()
        return True

    def answer(self) -> Answer:
        try:
            return self._read()
        except ProgramError as error:
            raise self._failure(error, self._recipe.commands[-1]) from None

    def _read(self) -> Answer:
        reader = self._recipe.reader
        printed = self._printed
        if printed is None:
            printed = reader.listen()
            if (log := self.folder / self._recipe.commands[-1].logs[0]).is_file():
                printed.feed_file(log)
        answer = reader.read(self.folder, printed, self._reports)
        return answer | self._case.comparison.answer(self.folder) if self._case.comparison else answer

    def _is_readable(self) -> bool:
        try:
            self._read()
        except ProgramError:
            return False
        except Infeasible:
            pass
        return True

    def _failure(self, error: ProgramError, command: Command) -> ProgramError:
        if not isinstance(error, JobLost):  # its file may still come
            void_receipt(self.folder)
        if self._case.name:
            error = ProgramError(f"Case {self._case.name!r}: {error}")
        tails = self._tails or [tail_of(self.folder / name) for name in command.logs]
        commands = self._recipe.commands
        label = "Program" if len(commands) == 1 else f"Command {commands.index(command) + 1} of {len(commands)}"
        return explained(error, f"{label}: {Path(command.words[0]).name}", *map(process.last_lines, tails))

    def _note_success(self) -> None:
        files = [name for name in self._recipe.reader.files if (self.folder / name).is_file()]
        self._receipt.sizes |= {str(name): (self.folder / name).stat().st_size for name in files}
        self._receipt.finished += 1
        self._save_receipt()

    def _save_receipt(self) -> None:
        with suppress(OSError):  # a full disk must not cost the result that the receipt is to protect
            self._receipt.save(self.folder, durably=bool(self._jobs))

    def _run(self, command: Command) -> None:
        is_last = command is self._recipe.commands[-1]
        reporters = self._reporters()
        of_output, of_errors = self._listeners(reporters, is_last)
        words = self._words(command.words)
        cut_off = self.folder / CUT_OFF if is_last and self._recipe.reader.files else None
        with (
            closing(process.Stream(self.folder / command.logs[0], of_output)) as stdout,
            closing(process.Stream(self.folder / command.logs[1], of_errors)) as stderr,
        ):
            try:
                status = process.run(words, self._cwd(), self._environment(), stdout, stderr, cut_off)
            except process.NotStarted as error:
                raise ProgramError(f"{cannot_start(words[0], self._recipe.root)} ({error}.)") from None
            finally:
                self._tails = (stdout.tail, stderr.tail)
        if status:
            raise ProgramError(bad_exit(status, words, self._cwd(), self._recipe.root))
        for reporter in reporters:
            reporter.feed("\n")
        if is_last and self._recipe.reader.needs_output:
            self._receipt.sizes[command.logs[0]] = stdout.size

    def _listeners(self, reporters: Sequence[Reporter], is_last: bool) -> list[list[process.Listener]]:
        """Those of standard output, and those of standard error. Only the last command's output is read."""
        listeners: list[list[process.Listener]] = [[reporter.feed] for reporter in reporters] or [[], []]
        if is_last:
            self._printed = self._recipe.reader.listen()
            listeners[0].append(self._printed.feed)
            for of_stream in listeners:
                if report_reader := self._recipe.reader.listen_for_reports():
                    self._reports.append(report_reader)
                    of_stream.append(report_reader.feed)
        return listeners

    def _reporters(self) -> list[Reporter]:
        """One for each of the two outputs, since Python's logging writes to the second."""
        pattern = self._recipe.options.report_pattern
        group = self._recipe.reader.report_group
        return [Reporter(pattern, group, self._trial.report) for _ in range(2)] if pattern and group else []

    def _job_has_ended(self, command: Command, job: QueuedJob) -> bool:
        self._tails = None
        if not job.is_submitted:
            when_there_is_room(partial(self._submit, command, job), self._trial_folder)
        status = job.submitter_status()
        if status is None:
            return False
        if status:
            raise ProgramError(bad_exit(status, self._words(command.words), self.folder, self._recipe.root))
        if command.wait_for not in self._recipe.reader.files:
            return job.has_ended(None)
        return job.has_ended(self._is_readable if command is self._recipe.commands[-1] else lambda: True)

    def _submit(self, command: Command, job: QueuedJob) -> None:
        self._receipt.save(self.folder, durably=True)  # by which a later attempt finds the job
        job.submit(self._words(command.words), self._environment())

    def _state_of(self, job: QueuedJob) -> JobState | None:
        question = self._recipe.options.job_alive
        if not question:
            return None
        job_id = job.id()
        if job_id is None and any(JOB_ID in self._recipe.placeholders.used(word) for word in question):
            warn("job_alive is not asked, since the last line that the submitter printed has no id for {job.id}.")
            return None
        return job_state(self._words(question, {JOB_ID: job_id}), self.folder, self._environment())

    def _cwd(self) -> Path:
        root = self._recipe.root
        return self.folder if self._recipe.has_folder or not root.is_dir() else root

    def _values(self) -> dict[str, Any]:
        values = {"trial.id": self._trial.id, "trial.seed": self._trial.seed, "trial.folder": str(self.folder)}
        if self._previous:
            values[PREVIOUS_FOLDER] = str(self._previous)
        return values | self._case.values | {ROOT: str(self._recipe.root)} | dict(self._x)

    def _words(self, words: Sequence[str], more: Mapping[str, Any] | None = None) -> list[str]:
        filled = self._recipe.placeholders.fill_arguments(words, self._values() | dict(more or {}))
        return located(filled, self._cwd(), self._recipe.root)

    def _environment(self) -> dict[str, str]:
        environment = dict(UNBUFFERED if self._recipe.options.report_pattern else {}) | dict(os.environ)
        environment["PWD"] = str(self._cwd())
        environment["LIPRAY_TRIAL_ID"] = str(self._trial.id)
        environment["LIPRAY_TRIAL_SEED"] = str(self._trial.seed)
        environment[FOLDER_VARIABLE] = str(self.folder)
        environment.pop("LIPRAY_TRIAL_PREVIOUS_FOLDER", None)
        if self._previous:
            environment["LIPRAY_TRIAL_PREVIOUS_FOLDER"] = str(self._previous)
        return environment
