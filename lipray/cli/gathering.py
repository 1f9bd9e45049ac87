"""Joins a TOML file and the flags of `lipray run` to one set of options, and says where their paths start."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lipray.cli.launch import is_function, relative
from lipray.cli.search import NAMED_ENTRIES
from lipray.cli.starting_points import names_a_file
from lipray.cli.study_file import read_study_file
from lipray.runtime.programs.inputs import split_template
from lipray.study.store import store_path

_OBJECTIVES = {"command", "commands", "objective"}
_STORE_URL = "sqlite:///"


class Gathered(NamedTuple):
    """`root` is the study's folder, and `study_file` the name of the TOML file in it."""

    given: dict[str, Any]
    root: Path
    study_file: str | None


def gathered(sources: list[str], command: list[str] | None, flags: dict[str, Any]) -> Gathered:
    """The file's options under the flags."""
    if command and len(command) == 1 and is_function(command[0]):
        sources = [*sources, *command]
        command = None
    functions = [word for word in sources if is_function(word)]
    files = [Path(word) for word in sources if word not in functions]
    if len(functions) > 1 or len(files) > 1 or (files and files[0].suffix.lower() not in (".toml", ".txt")):
        raise ValueError(
            f"{shlex.join(sources)!r} is neither one TOML file nor module:function. Put -- before a program, as in: "
            "lipray run --param x=0:1 --budget 20 -- ./simulate {x}"
        )
    if command:
        flags = flags | {"command": command}
    if functions:
        flags = flags | {"objective": functions[0]}
    if not files:
        return Gathered(_anchored(flags, Path.cwd(), Path.cwd()), Path.cwd(), None)
    root = files[0].absolute().parent.resolve()
    in_file = _anchored(read_study_file(files[0]), root, root)
    return Gathered(_merged(in_file, _anchored(flags, Path.cwd(), root)), root, files[0].name)


def _merged(in_file: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    replaced = _OBJECTIVES if flags.keys() & _OBJECTIVES else set()
    merged = {key: value for key, value in in_file.items() if key not in replaced} | dict(flags)
    for key in in_file.keys() & flags.keys():
        if key in NAMED_ENTRIES:
            merged[key] = in_file[key] | flags[key]
        elif key == "constraints":
            merged[key] = list(dict.fromkeys(in_file[key] + flags[key]))
    for name in in_file.get("params", {}).keys() & flags.get("params", {}).keys():
        _keep_condition_and_default(name, in_file["params"][name], merged)
    return merged


def _keep_condition_and_default(name: str, in_file: Any, merged: dict[str, Any]) -> None:
    """`--param` gives other bounds, and cannot restate these."""
    for key in ("when", "default"):
        if isinstance(in_file, dict) and key in in_file:
            merged[key] = {name: in_file[key]} | merged.get(key, {})


def _anchored(given: Mapping[str, Any], base: Path, root: Path) -> dict[str, Any]:
    """Options whose paths start at `base`. A program's inputs are kept relative to the study's folder."""

    def absolute(path: str) -> str:
        return os.path.normpath(base / os.path.expanduser(path.removeprefix(_STORE_URL)))

    def from_root(path: str) -> str:
        path = os.path.expanduser(path)
        return path if base == root or os.path.isabs(path) else relative(base / path, root)

    def template(spec: str) -> str:
        source, destination = split_template(spec)
        return from_root(source) if destination is None else f"{from_root(source)}:{destination}"

    def with_data(options: Mapping[str, Any]) -> dict[str, Any]:
        data = [os.path.normpath(from_root(path)) for path in options.get("data", [])]
        return {**options, "data": data} if data else dict(options)

    anchored = with_data(given)
    if "store" in given:
        anchored["store"] = store_path(given["store"], base)
    if "prior" in given:
        anchored["prior"] = [absolute(path) for path in given["prior"]]
    if "related" in given:
        anchored["related"] = [absolute(path) for path in given["related"] if path]
    if "features" in given:
        anchored["features"] = {name: absolute(str(path)) for name, path in given["features"].items()}
    if "x0" in given:
        anchored["x0"] = [absolute(x0) if _is_file(x0, base) else x0 for x0 in given["x0"]]
    if "copy" in given:
        anchored["copy"] = [os.path.normpath(from_root(path)) for path in given["copy"]]
    if "templates" in given:
        anchored["templates"] = [template(spec) for spec in given["templates"]]
    if "cases" in given:
        anchored["cases"] = {name: with_data(case) for name, case in given["cases"].items()}
    return anchored


def _is_file(x0: Any, base: Path) -> bool:
    return isinstance(x0, str) and ("=" not in x0 or names_a_file(str(base / x0)))
