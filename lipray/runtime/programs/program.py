"""An external program as an objective that can be pickled and sent to a worker."""

import itertools
import shlex
import time
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from lipray.runtime.current import RunningTrial, current_folders, current_trial
from lipray.runtime.programs.answers import Answer
from lipray.runtime.programs.cases import joined
from lipray.runtime.programs.chain import Chain
from lipray.runtime.programs.checks import check_placeholders, require_executables
from lipray.runtime.programs.fitted import stored_curves
from lipray.runtime.programs.identity import input_digests, program_identity
from lipray.runtime.programs.options import ProgramOptions
from lipray.runtime.programs.placeholders import ROOT
from lipray.runtime.programs.recipe import Recipe
from lipray.space.parameters import Parameter

# A queued job is looked at after this share of the time that it has taken so far, within these limits.
_POLL_SHARE = 0.05
_POLL_SECONDS = (0.02, 5.0)


class Program:
    """Starts `command`, or a chain of `commands`, for each point, without a shell, and reads the value.

    Args:
        root: the study's folder. The paths of templates, copied folders and data start there.
        spellings: for a parameter, how each of its choices was typed, by the choice's repr.
        leave_out: the study's own output, which must not be copied.
        unwatched: files whose changes are no change of the objective, such as the study's TOML file.
        retried: the ids of the failed trials that are tried again.
        has_results: the study has run this program before.
        options: the fields of `ProgramOptions`.
    """

    def __init__(
        self,
        command: Sequence[str] | None,
        parameters: Mapping[str, Parameter],
        root: Path,
        *,
        spellings: Mapping[str, Mapping[str, str]] | None = None,
        leave_out: Collection[Path] = (),
        unwatched: Collection[Path] = (),
        retried: Collection[int] = (),
        has_results: bool = False,
        **options: Any,
    ) -> None:
        if ROOT in parameters:
            raise ValueError("{root} stands for the study's folder, so no parameter of a program can be named 'root'.")
        self._recipe = Recipe(
            command,
            parameters,
            root.resolve(),
            ProgramOptions(**options),
            spellings,
            leave_out,
            has_results=has_results,
        )
        self._retried = set(retried)
        check_placeholders(self._recipe, parameters, has_results=has_results)
        self.identity = program_identity(self._recipe)
        self.inputs = input_digests(self._recipe, [*unwatched, *leave_out])

    def __repr__(self) -> str:
        return f"Program({'; '.join(shlex.join(command.words) for command in self._recipe.commands)!r})"

    @property
    def is_fit(self) -> bool:
        return self._recipe.options.has_data or self._recipe.options.residuals

    def curves(self) -> list[dict[str, Any]]:
        """The measured data, for the store."""
        return stored_curves(self._recipe.cases)

    def require_executable(self) -> None:
        """Refuse a program that this machine lacks, before a trial is spent on it."""
        require_executables(self._recipe)

    def __call__(self, x: Mapping[str, Any]) -> Answer:
        trial = current_trial()
        chains = self._taken_over(x, trial) or self._started(x, trial)
        answers: dict[Chain, Answer] = {}
        started = time.monotonic()
        while True:
            # Cases run one after another, but all their queued jobs wait together.
            for chain in chains:
                if chain not in answers and chain.advance():
                    answers[chain] = chain.answer()
            if len(answers) == len(chains):
                in_order = [answers[chain] for chain in chains]
                return joined(self._recipe.cases, in_order, self.is_fit, self._recipe.options.goals)
            _pause(time.monotonic() - started)

    def _chains(self, x: Mapping[str, Any], trial: RunningTrial, folder: Path) -> list[Chain]:
        return [Chain(self._recipe, case, x, trial, folder) for case in self._recipe.cases]

    def _started(self, x: Mapping[str, Any], trial: RunningTrial) -> list[Chain]:
        chains = self._chains(x, trial, trial.folder)
        for case, chain in zip(self._recipe.cases, chains, strict=True):
            previous = trial.previous_folder and trial.previous_folder / case.name
            chain.start(previous if previous and previous.is_dir() else None)
        return chains

    def _taken_over(self, x: Mapping[str, Any], trial: RunningTrial) -> list[Chain]:
        """The chains in the last attempt's folder, if any of them has paid work there."""
        folders = current_folders()
        if (folder := folders.left_behind()) is None:
            return []
        chains = self._chains(x, trial, folder)
        is_retry = trial.id in self._retried
        self._retried.discard(trial.id)
        afresh = [chain for chain in chains if not chain.take_over(is_retry)]
        if len(afresh) == len(chains):
            return []
        folders.adopt()
        for chain in afresh:
            chain.start(_moved_aside(chain.folder))
        return chains


def _pause(waited: float) -> None:
    shortest, longest = _POLL_SECONDS
    time.sleep(min(max(_POLL_SHARE * waited, shortest), longest))


def _moved_aside(folder: Path) -> Path | None:
    if not folder.exists():
        return None
    names = (folder.with_name(f"{folder.name}.attempt{number}") for number in itertools.count(1))
    return folder.rename(next(name for name in names if not name.exists()))
