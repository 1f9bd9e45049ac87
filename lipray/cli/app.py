"""The list of commands, and the way from their errors to messages and exit codes."""

import errno
import os
import re
import sqlite3
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import typer

from lipray.cli import bound, by_hand, predict, report, rerun, run, show, workloads
from lipray.cli.console import FAILED, INTERRUPTED, WRONG_USAGE, Invocation, note, survive_any_locale
from lipray.cli.repeats import warn_of_repeated_flags
from lipray.errors import LiprayWarning
from lipray.version import __version__

_COMMANDS: list[Callable[..., None]] = [
    run.run,
    run.resume,
    rerun.rerun,
    show.show,
    report.report,
    predict.predict,
    by_hand.init,
    by_hand.ask,
    by_hand.tell,
    by_hand.cancel,
    bound.bound,
    workloads.bench,
    workloads.quantize,
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"lipray {__version__}")
        raise typer.Exit


def _lipray(
    version: bool = typer.Option(False, "--version", help="Print the version.", callback=_print_version, is_eager=True),
) -> None:
    """Optimise an expensive black box: a program, a Python function, or experiments done by hand."""


def build() -> Any:
    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 110}
    app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, context_settings=settings)
    app.callback()(_lipray)
    for command in _COMMANDS:
        app.command(no_args_is_help=command.__name__ not in workloads.WORKLOADS)(command)
    warn_of_repeated_flags(app)
    return typer.main.get_command(app)


def _split(words: list[str]) -> tuple[list[str], list[str] | None]:
    """The words that are parsed here, and those that are handed on as they are."""
    name = words[0] if words else None
    if name in workloads.WORKLOADS:
        return words[:1], words[1:]
    if name == "run" and "--" in words:
        return words[: words.index("--") + 1], words[words.index("--") + 1 :]
    if name == "tell":  # the space keeps a negative value from passing for a flag
        return [f" {word}" if re.match(r"-([0-9.,]|inf$)", word) else word for word in words], None
    return words, None


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    words, rest = _split(list(sys.argv[1:] if argv is None else argv))
    survive_any_locale()
    with warnings.catch_warnings():
        _show_warnings_plainly()
        try:
            try:
                build().main(words, prog_name="lipray", obj=Invocation(rest, owns_process=argv is None))
            finally:
                sys.stdout.flush()
        except SystemExit as ending:
            if isinstance(ending.code, str):
                note(ending.code)
                return FAILED
            return ending.code or 0
        except KeyboardInterrupt:
            return INTERRUPTED
        except BrokenPipeError:  # a reader such as `head` has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        except (ValueError, OSError, ImportError) as error:
            return _explain(error)
    return 0


def _explain(error: Exception) -> int:
    text = f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else str(error)
    note("\n".join([f"lipray: {text}", *getattr(error, "__notes__", [])]))
    store_failed = isinstance(error.__context__, sqlite3.OperationalError)
    disk_is_full = isinstance(error, OSError) and error.errno == errno.ENOSPC
    return FAILED if store_failed or disk_is_full else WRONG_USAGE


def _show_warnings_plainly() -> None:
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, LiprayWarning):
            note(f"lipray: warning: {message}")
        else:
            usual(message, category, *where, **more)

    warnings.showwarning = show
    warnings.simplefilter("default", LiprayWarning)
