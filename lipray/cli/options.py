"""The options of the shell, each a flag and a key of the TOML file: those of Python, and its own."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from lipray.runtime.options import RUN_OPTIONS
from lipray.runtime.programs.options import ProgramOptions
from lipray.study.options import SEARCH_OPTIONS, SOURCE_OPTIONS, Option, declared


def _flags(options: Mapping[str, Option]) -> dict[str, Option]:
    return {name: option for name, option in options.items() if option.kind}


SPACE_KEYS = ("params", "when", "default", "features")
SEARCH = {
    "params": Option(
        list[str],
        "NAME=RANGE",
        "A parameter: x=-5:5, lr=1e-5:0.1:log, n=1:8:int, t=20:80:step=0.5 or act=relu,gelu. Repeats.",
        "--param",
    ),
    "when": Option(list[str], "'NAME: CONDITION'", "A parameter exists only where this holds. Repeats."),
    "default": Option(list[str], "NAME=VALUE", "What a point has where it names no value. Repeats."),
    "features": Option(
        list[str],
        "NAME=FILE",
        "A choice among a table's first column. Its other columns tell which are alike. Repeats.",
    ),
    **_flags(SEARCH_OPTIONS),
    "prior": SOURCE_OPTIONS["prior"],
}
DIRECTION = {"maximize": Option(bool, None, "Which way is better (minimize by default).", "--maximize/--minimize")}
WORKERS = _flags(RUN_OPTIONS)
PROGRAM = declared(ProgramOptions)
FUNCTION = {"args": Option(str, "JSON", "Further arguments of a Python objective, as a JSON list.")}
STORE = {"store": SOURCE_OPTIONS["store"]}
# Said for one start only: neither kept in the store nor read from a file.
ONCE = {"trust_old_trials": SOURCE_OPTIONS["trust_old_trials"]}

ALL = SEARCH | DIRECTION | STORE | PROGRAM | FUNCTION | WORKERS

Store = Annotated[str, typer.Argument(metavar="STORE", help="The study's file, such as run.db.")]
Trust = Annotated[bool, typer.Option("--trust", help="Run what another user stored, without asking.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


def with_flags(options: Mapping[str, Option]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags. They arrive in its `**flags`, as None where they were not given."""

    def extend(command: Callable[..., None]) -> Callable[..., None]:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = []
        for name, option in options.items():
            spelling = option.flag or f"--{name.replace('_', '-')}"
            flag = typer.Option(spelling, metavar=option.metavar, help=option.shell_help or option.help)
            kind: Any = Annotated[option.kind | None, flag]
            added.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind))
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in (*own, *added)}
        return command

    return extend
