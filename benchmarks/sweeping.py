"""How the scripts here run their cells: kept in out/bench, and with no crash passed over; and their figures."""

import argparse
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from lipray_bench import Run, spec, sweep
from lipray_bench.cells import Cell
from lipray_bench.runner import plan, run_cells
from lipray_bench.scores import grouped
from lipray_bench.solvers import PEERS
from results import arguments, mean_and_error, ratio_and_error

FOLDER = "out/bench"
FIRST_SEED = 21  # the earlier ones are for practice


def finished(cells: Sequence[Cell], tag: str = "") -> list[Run]:
    return _sound(run_cells(cells, folder=FOLDER, tag=tag, workers="auto"))


def _sound(runs: list[Run]) -> list[Run]:
    for run in runs:
        if run.error:
            raise SystemExit(f"{run.solver} crashed on {run.problem}, seed {run.seed}:\n{run.error}")
    return runs


def swept(
    problems: str | Iterable[str], solvers: str | Iterable[str], seeds: Iterable[int], budget: int, tag: str = ""
) -> list[Run]:
    return finished(plan(problems, solvers, seeds, budget), tag)


def ratio(ours: Sequence[Run], theirs: Sequence[Run], figure: Callable[[Run], float]) -> str:
    """Of the two means, with its standard error by the delta method on the seeds' pairs."""
    seeds = sorted({run.seed for run in ours})
    top, bottom = (
        [np.mean([figure(run) for run in runs if run.seed == seed]) for seed in seeds] for runs in (ours, theirs)
    )
    return ratio_and_error(top, bottom)


def comparison_arguments(description: str | None, parts: Iterable[str]) -> argparse.Namespace:
    """Of a script that compares lipray with peers in several parts."""
    parts = list(parts)
    parser = arguments(description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--data", help="the folder of public data that docs/bench.md describes")
    parser.add_argument("--workers", type=int, help="run so many cells at a time, on Ray")
    parser.add_argument("--peers-only", action="store_true", help="only run and keep the peers' cells")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"{min(unknown)!r} is none of {', '.join(parts)}.")
    if given.save and given.parts:
        parser.error("--save keeps all the parts, so name none.")
    given.parts = given.parts or parts
    return given


def compared(
    given: argparse.Namespace,
    problems: Iterable[str],
    solvers: Iterable[str],
    seeds: int,
    budget: int | str,
    early_end: bool = False,
) -> dict[str, list[Run]]:
    """Each solver's runs on the seeds for reports. A tiny run has two, keeps nothing, and skips missing peers."""
    peers = {solver: PEERS.get(spec.parse(solver)[0]) for solver in solvers}
    chosen = [
        name for name, peer in peers.items() if (peer.installed or not given.tiny if peer else not given.peers_only)
    ]
    if not chosen:
        return {}
    count = 2 if given.tiny else seeds
    options = {"early_end": early_end, "data": given.data, "workers": given.workers}
    runs = sweep(
        problems,
        chosen,
        range(FIRST_SEED, FIRST_SEED + count),
        budget,
        folder=None if given.tiny else FOLDER,
        **options,
    )
    return grouped(_sound(runs), "solver")


def mean(runs: Sequence[Run], figure: Callable[[Run], float], digits: int = 3) -> str:
    """With its standard error from the spread between seeds."""
    return mean_and_error([np.mean([*map(figure, same)]) for same in grouped(runs, "seed").values()], digits)
