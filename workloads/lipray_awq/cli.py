"""The command line of `lipray quantize`. It imports torch only once the options have been checked."""

import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import MISSING, fields
from inspect import Parameter, Signature
from typing import Annotated, Any, get_args, get_origin

import typer

from lipray_awq.progress import is_out_of_memory
from lipray_awq.settings import Settings
from lipray_awq.sizes import read_size

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)

_MEMORY_ADVICE = (
    "To need less memory, give fewer --workers, a larger --gpus-per-worker or --budget 0. Or, in a new folder, "
    "lower --search-tokens, --calibration-tokens or --seq-len."
)
_INTERRUPTED = 130  # the shell's code for SIGINT
_SEARCH_OPTIONS = {"method", "loss", "time_limit"}


def _parameters() -> Iterator[Parameter]:
    """Typer's, from the fields of `Settings`. An option that is left out arrives as None."""
    for field in fields(Settings):
        if get_origin(field.type) is not Annotated:
            continue
        kind, meaning = get_args(field.type)
        flag = f"--{field.name.replace('_', '-')}"
        metavar = None
        if kind == bool | None:
            flag += f"/--no-{flag[2:]}"
        elif kind == tuple[str, ...]:
            kind, metavar = list[str], "SOURCE"
        elif field.name == "size":
            kind, metavar = str, "SIZE"
        if field.default is not MISSING and field.default:
            meaning += f"  [default: {field.default}]"
        declared = typer.Option(flag, help=meaning, metavar=metavar, show_default=False)
        if field.name == "model":
            declared = typer.Argument(help=meaning)
        default = Parameter.empty if field.default is MISSING else None
        yield Parameter(field.name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, declared])
    declared = typer.Option("--json", help="Print one JSON object instead of the table.")
    yield Parameter("as_json", Parameter.KEYWORD_ONLY, default=False, annotation=Annotated[bool, declared])


def _settings(options: dict[str, Any]) -> Settings:
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    given |= {name: tuple(value) for name, value in given.items() if isinstance(value, list)}
    if "size" in given:
        if "bits" in given:
            raise ValueError("--size chooses each layer's width. Give --size or --bits, not both.")
        given["size"] = read_size(given["size"])
    if "group_size" in given:
        if given.get("format") == "gguf":
            raise ValueError("GGUF's types have group sizes of their own. Leave out --group-size.")
        given["group_sizes"] = (given["group_size"],)
    given["out"] = given["out"].expanduser()
    return Settings(**given, wants_search=bool(given.keys() & _SEARCH_OPTIONS))


def quantize(as_json: bool, **options: Any) -> None:
    """Quantise a language model, to a size or to a width."""
    settings = _settings(options)
    from lipray_awq import job, summary

    # Standard output is for the result alone, whatever the libraries print.
    with redirect_stdout(sys.stderr):
        found = job.quantize(settings)
    print(json.dumps(found) if as_json else f"{summary.table(found)}\nThe model is in {settings.out}.")


quantize.__signature__ = Signature(list(_parameters()))  # type: ignore[attr-defined]
quantize.__annotations__ = {parameter.name: parameter.annotation for parameter in _parameters()}
app.command()(quantize)


def main(argv: list[str]) -> int:
    """Returns 0, 1 when the job failed, 2 for wrong usage, or 130 after Ctrl-C."""
    try:
        app(argv, prog_name="lipray quantize")
    except SystemExit as stop:
        if stop.code == _INTERRUPTED:
            print("lipray: Interrupted. The same command goes on from here.", file=sys.stderr)
        return int(stop.code or 0)
    except (ValueError, OSError, RuntimeError, MemoryError) as error:
        message = str(error) or type(error).__name__
        print(f"lipray: {message}", file=sys.stderr)
        if is_out_of_memory(error):
            print(_MEMORY_ADVICE, file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1
    return 0
