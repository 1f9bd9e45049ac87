"""All that is needed to run a program, loaded and checked once. It travels to the workers inside the objective."""

import json
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any

from lipray.runtime.programs.cases import Case, load_cases
from lipray.runtime.programs.commands import load_commands
from lipray.runtime.programs.inputs import Template, digest_of, load_copies, make_room
from lipray.runtime.programs.options import ProgramOptions
from lipray.runtime.programs.placeholders import Placeholders, Values
from lipray.runtime.programs.queued import JOB_ID
from lipray.runtime.programs.reader import Reader
from lipray.runtime.programs.receipt import CUT_OFF, RECEIPT


class Recipe:
    """
    Attributes:
        has_folder: the program runs in the trial's own folder, and not in `root`.
        outputs: the files that the program or lipray writes there.
    """

    def __init__(
        self,
        command: Sequence[str] | None,
        names: Collection[str],
        root: Path,
        options: ProgramOptions,
        spellings: Mapping[str, Mapping[str, str]] | None,
        leave_out: Collection[Path],
        *,
        has_results: bool,
    ) -> None:
        self.root = root
        self.options = options
        self.commands = load_commands(command, options)
        self.reader = Reader(options, has_results=has_results)
        self.cases = load_cases(options, self.reader.results, root)
        self.templates = [Template.load(spec, root) for spec in options.templates]
        self.copies = load_copies([root / source for source in options.copy], leave_out)
        case_names = {name for case in self.cases for name in case.values}
        as_in_toml = {name: {"True": "true", "False": "false"} for name in case_names}
        job_names = [JOB_ID] if options.job_alive else []
        self.placeholders = Placeholders([*names, *case_names, *job_names], as_in_toml | dict(spellings or {}))
        logs = [PurePath(name) for command in self.commands for name in command.logs]
        awaited = [command.wait_for for command in self.commands if command.wait_for]
        notes = [RECEIPT, CUT_OFF, *(command.status_file for command in self.commands if command.wait_for)]
        self.outputs = [*self.reader.files, *awaited, *logs, *map(PurePath, notes)]
        has_inputs = options.templates or options.copy
        has_steps = options.cases or options.commands or awaited
        self.has_folder = bool(has_inputs or has_steps or self.reader.files)
        self._check_destinations()

    def _check_destinations(self) -> None:
        taken = list(self.outputs)
        for template in self.templates:
            if template.destination in taken:
                raise ValueError(
                    f"The template {template.source} cannot become {template.destination}: that is the name of "
                    "another template, the result or a log. Give it another destination."
                )
            taken.append(template.destination)

    def work(self, x: Mapping[str, Any], case: Case) -> str:
        """A digest of what one run is asked to do."""
        commands = [command.words for command in self.commands]
        templates = [template.digest() for template in self.templates]
        work = json.dumps([dict(x), case.values, commands, templates], sort_keys=True, default=str)
        return digest_of(work.encode())

    def fill_folder(self, folder: Path, values: Values) -> None:
        folder.mkdir(exist_ok=True)
        for file in self.copies:
            file.write(folder)
        for template in self.templates:
            template.write(folder, self.placeholders.fill(template.text, values))
        # A case folder often holds the result and the logs of a run by hand, or is a copy of a trial's.
        for name in self.outputs:
            make_room(folder, name)
