"""Slips in a program's commands and templates, found before a trial is spent on them."""

import difflib
import os
import shutil
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from lipray.errors import refuse_or_warn, suggestion, warn
from lipray.runtime.programs.cases import CASE, CASE_OPTIONS
from lipray.runtime.programs.commands import cannot_start, is_path
from lipray.runtime.programs.placeholders import PREVIOUS_FOLDER, ROOT, TRIAL_NAMES, lines_of
from lipray.runtime.programs.queued import JOB_ID
from lipray.runtime.programs.recipe import Recipe
from lipray.space.parameters import Choice, Parameter

_SHOWN_OF_A_LINE = 80


def check_placeholders(recipe: Recipe, parameters: Mapping[str, Parameter], *, has_results: bool) -> None:
    refuse = partial(refuse_or_warn, has_results=has_results)
    words = [word for command in recipe.commands for word in command.words]
    text = "\n".join([*words, *(template.text for template in recipe.templates)])
    if JOB_ID in recipe.placeholders.used(text) - parameters.keys():
        raise ValueError("{job.id} is known only in job_alive. Elsewhere, write {job.id:literal} for that text.")
    _try_formats(recipe, parameters, text)
    _check_parameters_are_used(recipe, parameters, text)
    _check_case_values(recipe, text, refuse)
    _check_what_is_left_out(recipe, parameters, text, refuse)
    for word in sorted(recipe.placeholders.undeclared(text)):
        if word.startswith("trial."):
            warn(f"{{{word}}} is no placeholder, and is left as it is. {suggestion(word, TRIAL_NAMES)}")
    for name in sorted(recipe.placeholders.after_dollar(text)):
        refuse(
            f"${{{name}}} becomes a dollar sign and the value of {name}. For the value alone, write {{{name}}}. "
            f"For a variable of the shell or of Hydra, write ${{{name}:literal}}. "
            f"To keep the dollar sign, give the value a format, as in ${{{name}:g}}."
        )


def _try_formats(recipe: Recipe, parameters: Mapping[str, Parameter], text: str) -> None:
    examples: dict[str, Any] = {
        "trial.id": [0],
        "trial.seed": [0],
        "trial.folder": [""],
        PREVIOUS_FOLDER: [""],
        ROOT: [""],
    }
    for name, parameter in parameters.items():
        examples[name] = parameter.options if isinstance(parameter, Choice) else [parameter.low]
    for turn in range(max(map(len, examples.values()))):
        values = {name: options[turn % len(options)] for name, options in examples.items()}
        for case in recipe.cases:
            recipe.placeholders.fill(text, case.values | values)


def _check_parameters_are_used(recipe: Recipe, parameters: Mapping[str, Parameter], text: str) -> None:
    used = recipe.placeholders.used(text)
    undeclared = sorted(recipe.placeholders.undeclared(text))
    strays = {word.strip().casefold(): word for word in undeclared if "." not in word}
    for name in parameters:
        if name in used:
            continue
        if nearest := difflib.get_close_matches(name.casefold(), strays, n=1):
            raise ValueError(f"{{{strays[nearest[0]]}}} is no parameter. Did you mean {{{name}}}, which is unused?")
        warn(
            f"The program never gets {name!r}: there is no {{{name}}} in the command or in a template. "
            "If it is meant as an option in a TOML file, move it above [params]."
        )


def _check_case_values(recipe: Recipe, text: str, refuse: Callable[[str], None]) -> None:
    if not recipe.options.cases:
        return
    used = recipe.placeholders.used(text)
    written = {name for name in used | recipe.placeholders.undeclared(text) if name.startswith(CASE)}
    for case in recipe.cases:
        for name in sorted(written - case.values.keys()):
            if name not in used or name in recipe.placeholders.needed(text):
                raise ValueError(
                    f"Case {case.name!r} has no {name.removeprefix(CASE)!r} for {{{name}}}. "
                    f"{suggestion(name, case.values)}"
                )
        for name in sorted(case.values.keys() - used - {f"{CASE}name", f"{CASE}weight"}):
            key = name.removeprefix(CASE)
            near = difflib.get_close_matches(key, CASE_OPTIONS, n=1)
            hint = f"Did you mean {near[0]!r}?" if near else "Use it, or drop it."
            raise ValueError(f"Case {case.name!r} sets {key!r}, but no command or template has {{{name}}}. {hint}")
    if f"{CASE}weight" in used:
        refuse("A case's weight multiplies its value in the sum. Give what {case.weight} stands for another name.")


def _check_what_is_left_out(
    recipe: Recipe, parameters: Mapping[str, Parameter], text: str, refuse: Callable[[str], None]
) -> None:
    conditions = {name: parameter.when for name, parameter in parameters.items()}
    conditions[PREVIOUS_FOLDER] = "there was an earlier attempt"
    needed = recipe.placeholders.needed
    for command in recipe.commands:
        for name in filter(conditions.get, needed(command.words[0])):
            raise ValueError(f"{{{name}}} names the program, but does not always have a value. Add :else=TEXT to it.")
    for command in recipe.commands:
        for option, word in recipe.placeholders.unclear_options(command.words):
            for name in filter(conditions.get, sorted(needed(word))):
                refuse(
                    f"Where {name} has no value, {word} is left out, and {option} with it. If that is meant, join "
                    f"them, as in {option}{'=' if option.startswith('--') else ''}{word}. If {option} takes no value, "
                    f"move it after {word}. To keep both, write {{{name}:else=TEXT}}."
                )
    pieces = [("argument", word) for command in recipe.commands for word in command.words]
    for template in recipe.templates:
        pieces += [("line", line) for line in lines_of(template.text) if "{" in line]
    for kind, piece in pieces:
        for name in sorted(filter(conditions.get, needed(piece))):
            others = [
                other
                for other in recipe.placeholders.used(piece) & parameters.keys()
                if conditions[other] != conditions[name]
            ]
            if others:
                elsewhere = recipe.placeholders.used(text.replace(piece, ""))
                is_lost = any(not conditions[other] and other not in elsewhere for other in others)
                (refuse if is_lost else warn)(
                    f"Where {name} has no value, the {kind} {piece.strip()[:_SHOWN_OF_A_LINE]!r} is left out, and "
                    f"{min(others)} with it. To keep the {kind}, say what to write instead, as in {{{name}:else=0}}."
                )
                break


def require_executables(recipe: Recipe) -> None:
    written = [template.destination for template in recipe.templates]
    written += [file.destination for file in recipe.copies]
    programs = [command.words[0] for command in recipe.commands]
    for position, name in enumerate([*programs, *(recipe.options.job_alive or [])[:1]]):
        if recipe.placeholders.used(name) - {ROOT}:
            continue
        is_relative = is_path(name) and not os.path.isabs(name) and not recipe.placeholders.used(name)
        may_be_built = 0 < position < len(programs)  # by an earlier command
        if is_relative and (may_be_built or os.path.normpath(name) in map(str, written)):
            continue
        name = recipe.placeholders.fill(name, {ROOT: str(recipe.root)})
        if not shutil.which(str(recipe.root / name) if is_path(name) else name):
            raise ValueError(cannot_start(name, recipe.root))
