"""How to start a study's objective. The store keeps this, so that `lipray resume` needs nothing else."""

import difflib
import json
import os
import re
import reprlib
import sys
import traceback
from collections.abc import Collection, Mapping
from functools import reduce
from importlib import import_module
from pathlib import Path
from typing import Any

from lipray.cli import options, search
from lipray.cli.trust import USER
from lipray.errors import suggestion
from lipray.results.fitted import CURVES
from lipray.runtime.head_file import head_path
from lipray.runtime.programs.placeholders import Placeholders
from lipray.runtime.programs.program import Program
from lipray.space.space import Space
from lipray.study.ledger import Ledger
from lipray.study.lock import lock_path

# Deeper data would overflow the stack when it is stored or pickled.
_DEEPEST_ARGS = 200
_KEPT = ["command", "objective", *options.PROGRAM, *options.FUNCTION, *options.WORKERS]


def is_function(word: str) -> bool:
    return re.fullmatch(r"(.+\.py|\w+(\.\w+)*):[^\W\d]\w*(\.\w+)*", word) is not None


def describe(given: Mapping[str, Any], root: Path, store: Path | None, study_file: str | None) -> dict[str, Any]:
    if len(given.keys() & {"command", "commands", "objective"}) != 1:
        raise ValueError(
            "Name one objective: a program after --, as in `lipray run ... -- ./simulate {x}`, a chain with --command, "
            "or module:function. In a TOML file, that is the key command, commands or objective."
        )
    is_program = "objective" not in given
    misplaced = options.FUNCTION if is_program else options.PROGRAM
    for name in misplaced.keys() & given.keys():
        raise ValueError(f"{name} applies only to {'module:function' if is_program else 'a program'}. Drop it.")
    launch = {name: given[name] for name in _KEPT if name in given}
    if "args" in launch:
        launch["args"] = _arguments(launch["args"])
    if study_file and "copy" in launch:
        launch["study_file"] = study_file
    launch["root"] = relative(root, store.parent if store else Path.cwd())
    launch["spellings"] = search.spellings(given)
    return launch


def relative(path: Path, start: Path) -> str:
    try:
        return os.path.relpath(path, start)
    except ValueError:  # on another drive
        return str(path)


def stored_root(launch: Mapping[str, Any] | None, store: Path) -> Path:
    """The folder of a stored study, which `lipray run` must have made."""
    if not launch:
        raise ValueError(
            f"{store} was not made by `lipray run`, so it names nothing to start. Run its script again, or go on "
            "with `lipray ask` and `lipray tell`."
        )
    if not (root := (store.parent / launch["root"]).resolve()).is_dir():
        raise ValueError(f"The study's folder {root} is gone. Start `lipray run` where it is now, with this store.")
    if unknown := launch.keys() - {*_KEPT, "root", "spellings", "study_file", USER, CURVES}:
        raise ValueError(f"{store} starts its objective with {min(unknown)!r}, which this lipray lacks. Upgrade it.")
    return root


def _arguments(given: Any) -> list[Any]:
    try:
        parsed = json.loads(given) if isinstance(given, str) else given
        arguments = json.loads(json.dumps(parsed, allow_nan=False))  # as the store will give them back
    except (TypeError, ValueError, RecursionError):
        arguments = None
    if not isinstance(arguments, list):
        raise ValueError(f"args must be a JSON list such as '[\"data.csv\", 3]', not {reprlib.repr(given)}.")
    if _is_deeper(arguments, _DEEPEST_ARGS):
        raise ValueError(f"args is nested more than {_DEEPEST_ARGS} deep. Put such data in a file, and pass its name.")
    return arguments


def _is_deeper(data: Any, levels: int) -> bool:
    if not isinstance(data, list | dict):
        return False
    entries = data.values() if isinstance(data, dict) else data
    return levels == 0 or any(_is_deeper(entry, levels - 1) for entry in entries)


def worker_keywords(launch: Mapping[str, Any]) -> dict[str, Any]:
    keywords = {name: launch[name] for name in options.WORKERS if name in launch}
    if "workers" in keywords:
        keywords["workers"] = search.number_or_auto("workers", keywords["workers"])
    if "args" in launch:
        keywords["args"] = tuple(launch["args"])
    return keywords


def objective(launch: Mapping[str, Any], space: Space, root: Path, store: Path | None, **of_program: Any) -> Any:
    """`of_program` are further keywords of `Program`."""
    if "objective" in launch:
        return _imported(launch["objective"], root)
    program = Program(
        launch.get("command"),
        space.parameters,
        root,
        spellings=launch["spellings"],
        leave_out=_own_output(store) if store else [],
        unwatched=[root / launch["study_file"]] if "study_file" in launch else [],
        **{name: launch[name] for name in options.PROGRAM if name in launch},
        **of_program,
    )
    # A cluster's nodes may have what this machine lacks.
    if not (launch.get("address") or os.environ.get("RAY_ADDRESS")):
        program.require_executable()
    return program


def _own_output(store: Path) -> list[Path]:
    """The store, its side files and its folders of trials, also those that were moved aside."""
    name = re.escape(store.name)
    stem = re.escape(store.stem)
    folders = re.compile(rf"({stem}\.trials|{name}-trials)[0-9]*(\.old[0-9]+)?")
    files = [store, store.with_name(f"{store.name}-journal"), lock_path(store), head_path(store)]
    return [*files, *(path for path in store.parent.glob("*") if folders.fullmatch(path.name))]


def allow_added_parameters(program: Program, launch: Mapping[str, Any], space: Space, before: Ledger) -> None:
    """A command that gained arguments for new parameters is still the stored study's, now and at later starts."""
    stored = before.settings
    key = "commands" if "commands" in launch else "command"
    if not stored.launch or key not in stored.launch or key not in (stored.objective or {}):
        return
    added = [name for name in space.names if name not in stored.space.parameters]
    if _differs_only_by(_words(stored.launch[key]), _words(launch[key]), added):
        program.identity[key] = (stored.objective or {})[key]


def _words(commands: Any) -> list[str]:
    if isinstance(commands, str):
        return [commands]
    parts = commands.values() if isinstance(commands, dict) else commands
    return [word for part in parts for word in _words(part)]


def _differs_only_by(old: list[str], new: list[str], names: Collection[str]) -> bool:
    placeholders = Placeholders(names)
    edits = difflib.SequenceMatcher(a=old, b=new, autojunk=False).get_opcodes()
    return all(
        kind == "equal" or placeholders.used(" ".join(new[start:end])).intersection(names)
        for kind, _, _, start, end in edits
    )


def _imported(name: str, root: Path) -> Any:
    if not is_function(name):
        raise ValueError(
            f"objective must be module:function or file.py:function, not {name!r}. A program is a command."
        )
    module_name, _, attribute = name.rpartition(":")
    if module_name.endswith(".py"):
        path = root / module_name
        if not path.is_file():
            raise ValueError(f"There is no file {path}.")
        root = path.parent
        module_name = path.stem
    sys.path.insert(0, str(root))
    try:
        module = import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{module_name}.".startswith(f"{error.name}."):
            beside = [path.stem for path in root.glob("*.py")]
            hint = suggestion(module_name, beside) if beside else ""
            raise ValueError(f"There is no module {module_name!r} in {root} or installed. {hint}".strip()) from None
        frames = [f for f in traceback.extract_tb(error.__traceback__)[1:] if "importlib" not in f.filename]
        lines = traceback.format_list(frames) + traceback.format_exception_only(error)
        raise ValueError(f"Importing {module_name} failed:\n{''.join(lines).rstrip()}") from None
    try:
        found = reduce(getattr, attribute.split("."), module)
    except AttributeError:
        hint = suggestion(attribute, [key for key, value in vars(module).items() if callable(value)])
        raise ValueError(f"{getattr(module, '__file__', module_name)} has no {attribute!r}. {hint}") from None
    if not callable(found):
        raise ValueError(f"{name} is a {type(found).__name__}, not a function or a class.")
    return found
