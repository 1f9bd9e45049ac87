"""The options of the shell, each a flag and a key of the TOML file: those of Python, and its own."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from lipray.runtime.options import RUN_OPTIONS
from lipray.study.options import SEARCH_OPTIONS, SOURCE_OPTIONS, Option


def _flags(options: Mapping[str, Option]) -> dict[str, Option]:
    return {name: option for name, option in options.items() if option.kind}


SPACE_KEYS = ("params", "when", "default")
SEARCH = {
    "params": Option(
        list[str],
        "NAME=RANGE",
        "A parameter: x=-5:5, lr=1e-5:0.1:log, n=1:8:int, t=20:80:step=0.5 or act=relu,gelu. Repeats.",
        "--param",
    ),
    "when": Option(list[str], "'NAME: CONDITION'", "A parameter exists only where this holds. Repeats."),
    "default": Option(list[str], "NAME=VALUE", "What a point has where it names no value. Repeats."),
    **_flags(SEARCH_OPTIONS),
    "prior": SOURCE_OPTIONS["prior"],
}
DIRECTION = {"maximize": Option(bool, None, "Which way is better (minimize by default).", "--maximize/--minimize")}
WORKERS = _flags(RUN_OPTIONS)
PROGRAM = {
    "commands": Option(list[str], "TEXT", "One command of a chain, in place of that after --. Repeats.", "--command"),
    "templates": Option(list[str], "SRC:DEST", "An input file to fill in for each trial. Repeats.", "--template"),
    "copy": Option(list[str], "DIR", "A folder whose contents each trial's folder starts with. Repeats."),
    "result": Option(list[str], "FILE", "Read the value from this file in the trial's folder. Repeats."),
    "pattern": Option(list[str], "REGEX", "The value is the first group of this pattern's last match. Repeats."),
    "read": Option(list[str], "NAME=FILE:KEY", "The value or a metric is this column or JSON key. Repeats."),
    "take": Option(str, "last|best", "Which of the values that a program prints counts (last)."),
    "report_pattern": Option(str, "REGEX", "Each match in the output is a report, for early stopping."),
    "data": Option(list[str], "FILE", "A table of measurements to fit the result's table to. Repeats."),
    "on": Option(str, "COLUMN", "The column along which the result is interpolated to the data, such as time."),
    "compare": Option(list[str], "COLUMN", "A column to fit, by default all that both tables have. Repeats."),
    "sigma": Option(list[str], "[COLUMN=]SD", "The data's uncertainty: 0.05, 1%, 1%:log or a column. Repeats."),
    "cases": Option(list[str], "NAME:A=1,B=2", "A load case to run at each point, with its values. Repeats.", "--case"),
    "wait_for": Option(str, "FILE", "The command only submits a job, which ends by writing this file."),
    "job_alive": Option(str, "COMMAND", "Exits with 0 while the job {job.id} is in its queue."),
}
FOLDERS = {"keep": Option(str, "all|best|N", "Keep only the folders of the failed trials and of the N best (all).")}
FUNCTION = {"args": Option(str, "JSON", "Further arguments of a Python objective, as a JSON list.")}
STORE = {"store": SOURCE_OPTIONS["store"]}

ALL = SEARCH | DIRECTION | STORE | PROGRAM | FUNCTION | FOLDERS | WORKERS

Store = Annotated[str, typer.Argument(metavar="STORE", help="The study's file, such as run.db.")]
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
