"""`lipray bench`."""

import json
import os
import re
import sys
from collections.abc import Sequence
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from lipray_bench import spec, tables
from lipray_bench.cells import Cell, Run
from lipray_bench.outputs import write_outputs
from lipray_bench.problems import PROBLEMS, SUITES, WRAPPER_OPTIONS
from lipray_bench.progress import progress_display
from lipray_bench.runner import plan, run_cells
from lipray_bench.solvers import METHODS, PEERS

MOST_SEEDS = 100_000
DEFAULT_OUT = Path("out/bench")

app = typer.Typer(
    help="Run solvers × problems × seeds, and compare them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Out = Annotated[Path, typer.Option("--out", "-o", help="The folder for the results and the finished cells.")]
Workers = Annotated[str, typer.Option(metavar="N|auto", help="How many Ray tasks run at a time.")]
InProcess = Annotated[bool, typer.Option("--in-process", help="Run the cells here, one by one, without Ray.")]
Address = Annotated[str | None, typer.Option(help="A running Ray cluster.")]
Timeout = Annotated[float | None, typer.Option(help="The most seconds for one cell.")]
Tag = Annotated[str, typer.Option(help="Change it to run all but the peers' cells again. Edits to code need none.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object instead of tables.")]


class Paper(StrEnum):
    PRUNING = "pruning"
    BOUNDS = "bounds"
    PARTITION = "partition"


@app.command()
def run(
    problem: Annotated[list[str], typer.Option("--problem", "-p", metavar="TEXT", help="Such as bbob,d=5.")],
    solver: Annotated[list[str], typer.Option("--solver", "-s", metavar="TEXT", help="Such as auto,pending=8.")],
    budget: Annotated[str, typer.Option(help="Evaluations for each run; 50d is 50 for each dimension.")] = "50d",
    seeds: Annotated[str, typer.Option(help="N for 1 to N, or a list such as 21-30,35.")] = "5",
    early_end: Annotated[bool, typer.Option("--early-end", help="End a run once it has solved its problem.")] = False,
    data: Annotated[Path | None, typer.Option(help="The folder of public data that some suites read.")] = None,
    out: Out = DEFAULT_OUT,
    workers: Workers = "auto",
    in_process: InProcess = False,
    address: Address = None,
    timeout: Timeout = None,
    tag: Tag = "",
    as_json: Json = False,
) -> None:
    """Run a sweep, or go on with one. --problem and --solver repeat, and take module:attribute for your own."""
    where = _where(workers, in_process, address, timeout)
    cells = plan(problem, solver, _seeds(seeds), budget, early_end=early_end, data=data)
    runs = _run(cells, out, tag, where | {"data": data})
    text = write_outputs(runs, out)
    _finish(tables.as_json(runs) if as_json else text, runs, out)


@app.command()
def paper(
    name: Annotated[Paper, typer.Argument(help="Which paper.")],
    full: Annotated[bool, typer.Option("--full", help="The paper's own size, which may take hours.")] = False,
    out: Out = DEFAULT_OUT,
    workers: Workers = "auto",
    in_process: InProcess = False,
    address: Address = None,
    timeout: Timeout = None,
    tag: Tag = "",
    as_json: Json = False,
) -> None:
    """Regenerate a paper's tables and plots."""
    from lipray_bench import papers

    where = _where(workers, in_process, address, timeout)
    report = papers.regenerate(name, full, out / name, lambda cells: _run(cells, out, tag, where))
    _finish(report.figures if as_json else report.text, report.runs, out / name)


@app.command("list")
def list_names() -> None:
    """Show the problems, suites and solvers."""
    problems = [name for name in PROBLEMS if not name.startswith("bbob-")]
    problems += ["bbob-1 to bbob-24", "bbob-mixint-1 to bbob-mixint-24", "bbob-biobj-1 to bbob-biobj-55"]
    print(f"Problems: {', '.join(problems)}\n")
    print(f"Options of any problem: {', '.join(WRAPPER_OPTIONS)}\n")
    print(f"Suites: {', '.join(f'{name} ({len(members)})' for name, members in SUITES.items())}\n")
    print(f"Methods: {', '.join(METHODS)}\n\nPeers:")
    for name, peer in PEERS.items():
        needs = "" if peer.installed else f" Needs: pip install {peer.install}"
        print(f"  {name:<16}{peer.solve.__doc__}{needs}")


def _seeds(text: str) -> list[int]:
    is_count = re.fullmatch(r"\s*[0-9]+\s*", text)
    ranges = [range(1, int(text) + 1)] if is_count else [_span(part) for part in text.split(",")]
    if not all(ranges) or sum(r.stop - r.start for r in ranges) > MOST_SEEDS:
        raise ValueError(f"--seeds takes a count from 1 to {MOST_SEEDS:,}, or a list such as 21-30,35, not {text!r}.")
    return [seed for span in ranges for seed in span]


def _span(text: str) -> range:
    """The seeds of "21-30" or "35". It is empty if the text is neither."""
    match = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", text.strip())
    if not match:
        return range(0)
    first, last = match.groups()
    return range(int(first), int(last or first) + 1)


def _where(workers: str, in_process: bool, address: str | None, timeout: float | None) -> dict[str, Any]:
    if in_process and (workers != "auto" or address or timeout is not None):
        raise ValueError("--workers, --address and --timeout need Ray. Drop them, or --in-process.")
    if in_process:
        return {}
    count = int(workers) if workers.isdecimal() else workers
    if count != "auto":
        spec.count("--workers", count)
    return {"workers": count, "address": address, "timeout": timeout}


def _run(cells: Sequence[Cell], out: Path, tag: str, where: dict[str, Any]) -> list[Run]:
    with progress_display() as show:
        return run_cells(cells, folder=out, tag=tag, progress=show, **where)


def _finish(result: str | dict[str, Any], runs: Sequence[Run], folder: Path) -> None:
    print(result.rstrip() if isinstance(result, str) else json.dumps(result), flush=True)
    print(f"The tables and plots are in {folder}.", file=sys.stderr)
    if crashed := [run for run in runs if run.error]:
        print(f"{len(crashed)} of {len(runs)} cells crashed. The same command tries them again.", file=sys.stderr)
        print(f"The first:\n{crashed[0].error}", file=sys.stderr)
        raise typer.Exit(1)


def main(argv: list[str]) -> int:
    """The exit code: 0, 1 if a cell crashed, 2 for wrong usage, 130 after Ctrl-C."""
    # As under `python -m`, a module in the current folder can be named.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        app(argv, prog_name="lipray bench")
    except SystemExit as stop:
        if stop.code == 130:
            print("Interrupted. Finished cells are kept, and the same command goes on.", file=sys.stderr)
        return int(stop.code or 0)
    except ModuleNotFoundError as error:
        print(f"lipray: {error}. Run: pip install 'lipray[bench]'", file=sys.stderr)
        return 2
    except (ValueError, OSError) as error:
        print(f"lipray: {error}", file=sys.stderr)
        return 2
    return 0
