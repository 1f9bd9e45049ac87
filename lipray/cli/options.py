"""Every option of a study, once: each is a flag and a key of the TOML file."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import typer


@dataclass(frozen=True)
class Option:
    """`kind` is the flag's type. A list's flag repeats, under the name `flag` if that is given."""

    kind: Any
    metavar: str | None
    help: str
    flag: str | None = None


SEARCH = {
    "params": Option(
        list[str],
        "NAME=RANGE",
        "A parameter: x=-5:5, lr=1e-5:0.1:log, n=1:8:int, t=20:80:step=0.5 or act=relu,gelu. Repeats.",
        "--param",
    ),
    "budget": Option(int, "N", "The most trials, over the store's whole life."),
    "method": Option(str, "NAME", "auto (the default), cgp, cgp-adaptive, cgp-tr, sequool, random, ..."),
    "constraints": Option(list[str], "TEXT", "An inequality such as 'a + b <= 100'. Repeats.", "--constraint"),
    "seed": Option(int, "N", "Makes the search repeatable."),
    "ordered": Option(bool, None, "The same trials, whatever order they finish in.", "--ordered/--no-ordered"),
    "x0": Option(list[str], "A=1,B=2", "A point to evaluate first. Repeats."),
    "prior": Option(list[str], "FILE", "An earlier store, or a table of old results. Repeats."),
    "noise": Option(str, "SD|auto", "The standard deviation of a value; 0 if it is exact."),
    "lipschitz": Option(float, "L", "The objective's Lipschitz constant. With --noise, the gap is certified."),
    "confidence": Option(float, "LEVEL", "The level of a certified gap (0.95)."),
    "target": Option(float, "VALUE", "Stop at a value this good."),
    "tolerance": Option(float, "GAP", "Stop at a gap this small."),
    "min_volume": Option(float, "SHARE", "Stop when this share of the space is all that is not ruled out."),
}
DIRECTION = {"maximize": Option(bool, None, "Which way is better (minimize by default).", "--maximize/--minimize")}
WORKERS = {
    "workers": Option(str, "N|auto", "Evaluate on this many Ray actors, not in this process."),
    "cpus_per_worker": Option(float, "N", "Each actor's CPUs (1)."),
    "gpus_per_worker": Option(float, "N", "Each actor's GPUs (0); fractions are allowed."),
    "address": Option(str, "ADDRESS", "A running Ray cluster."),
    "timeout": Option(float, "SECONDS", "Kill an evaluation that takes longer."),
    "retries": Option(int, "N", "How often a point is tried again after its worker died (2)."),
    "time_limit": Option(float, "SECONDS", "Start no trial after this time."),
    "progress": Option(bool, None, "A progress bar (on in a terminal).", "--progress/--no-progress"),
}
PROGRAM = {
    "templates": Option(list[str], "SRC:DEST", "An input file to fill in for each trial. Repeats.", "--template"),
    "copy": Option(list[str], "DIR", "A folder whose contents each trial's folder starts with. Repeats."),
    "result": Option(str, "FILE", "Read the value from this file in the trial's folder."),
    "pattern": Option(str, "REGEX", "The value is the first group of this pattern's last match."),
}
FUNCTION = {"args": Option(str, "JSON", "Further arguments of a Python objective, as a JSON list.")}
STORE = {"store": Option(str, "FILE", "Keep every trial here. The same command then goes on where it stopped.")}

ALL = SEARCH | DIRECTION | STORE | PROGRAM | FUNCTION | WORKERS

Store = Annotated[str, typer.Argument(metavar="STORE", help="The study's file, such as run.db.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]


def with_flags(options: Mapping[str, Option]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags. They arrive in its `**flags`, as None where they were not given."""

    def extend(command: Callable[..., None]) -> Callable[..., None]:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = []
        for name, option in options.items():
            flag = typer.Option(option.flag or f"--{name.replace('_', '-')}", metavar=option.metavar, help=option.help)
            kind: Any = Annotated[option.kind | None, flag]
            added.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind))
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in (*own, *added)}
        return command

    return extend
