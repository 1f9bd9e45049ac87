"""What tells one program from another when a store is opened again, and which of its files may have changed."""

import json
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from lipray.runtime.programs.fitted import stored_curves
from lipray.runtime.programs.inputs import digest_of, file_digest
from lipray.runtime.programs.placeholders import ROOT
from lipray.runtime.programs.recipe import Recipe

# More copied files than this share one digest, to keep the store's settings small.
_MOST_FILES_BY_NAME = 200
_ENDINGS_OF_OUTPUT = (".log", ".out", ".err")


def program_identity(recipe: Recipe) -> dict[str, Any]:
    """What decides the value. A store with another identity is refused; further metrics may come and go."""
    options = recipe.options
    reader = recipe.reader
    results = options.results
    given = {
        "commands" if options.commands else "command": options.commands or recipe.commands[0].words,
        "template": list(options.templates),
        "copy": list(options.copy),
        "result": results if options.has_data else results and results[-1],
        "pattern": reader.pattern,
        "read": [spec for spec in options.read if spec.partition("=")[0].strip() in (reader.key, *options.goals)],
        "take": options.take if options.take != "last" else None,
        "report_pattern": options.report_pattern,
        "data": list(options.data),
        "on": options.on,
        "compare": list(options.compare),
        "sigma": list(options.sigma),
        "cases": [[name, dict(case)] for name, case in options.cases.items()],
    }
    return {key: value for key, value in given.items() if value}


def input_digests(recipe: Recipe, unwatched: Collection[Path]) -> dict[str, str]:
    """A digest for each file that the value may depend on, by the words that a warning names it with."""
    skipped = {path.resolve() for path in unwatched}
    digests = {f"the template {template.source}": template.digest() for template in recipe.templates}
    skipped |= {(recipe.root / template.source).resolve() for template in recipe.templates}
    digests |= _of_copies(recipe, skipped) | _of_files_in_commands(recipe, skipped) | _of_data(recipe)
    if not recipe.options.has_data and recipe.options.results:
        digests["the list of result files"] = digest_of(json.dumps(recipe.options.results).encode())
    return digests


def _of_copies(recipe: Recipe, skipped: set[Path]) -> dict[str, str]:
    replaced = {*recipe.outputs, *(template.destination for template in recipe.templates)}
    digests = {}
    for file in recipe.copies:
        with suppress(OSError):
            if file.destination not in replaced and file.source not in skipped and (digest := file.digest()):
                digests[f"the copied file {file.destination.as_posix()}"] = digest
    if len(digests) <= _MOST_FILES_BY_NAME:
        return digests
    return {f"a file in {', '.join(recipe.options.copy)}": digest_of(json.dumps(digests).encode())}


def _of_files_in_commands(recipe: Recipe, skipped: set[Path]) -> dict[str, str]:
    """Scripts and data in the study's folder that an argument names."""
    digests = {}
    for word in (word for command in recipe.commands for word in command.words):
        if recipe.placeholders.used(word) - {ROOT}:
            continue
        name = recipe.placeholders.fill(word.rpartition("=")[2], {ROOT: "."})
        with suppress(OSError, ValueError):
            path = Path(os.path.normpath(recipe.root / name))
            is_input = path.resolve() not in skipped and path.suffix not in _ENDINGS_OF_OUTPUT
            is_seen = not recipe.has_folder or ROOT in recipe.placeholders.used(word) or _is_program(recipe, word)
            if is_input and is_seen and path.is_file():
                digests[f"the file {path.relative_to(recipe.root).as_posix()}"] = file_digest(path)
    return digests


def _is_program(recipe: Recipe, word: str) -> bool:
    return any(command.words[0] == word for command in recipe.commands)


def _of_data(recipe: Recipe) -> dict[str, str]:
    """Of the numbers, so that a table that was only saved again is the same."""
    return {
        f"the measured curve {curve['name']}": digest_of(
            json.dumps([curve[k] for k in ("x", "measured", "sigma")]).encode()
        )
        for curve in stored_curves(recipe.cases)
    }
