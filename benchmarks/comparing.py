"""What the comparisons with peers have in common: their arguments, their tasks, and the rows of their tables."""

import argparse
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np
from sweeping import FOLDER, ratio, sound

from lipray_bench import Run, spec, sweep
from lipray_bench.measures import scaled_regret
from lipray_bench.scores import grouped
from lipray_bench.solvers import PEERS
from results import arguments, mean_and_error

FIRST_SEED = 21  # the earlier ones are for practice
SCENARIOS = {
    "XGBoost": [f"rbv2-xgboost,task={task}" for task in (12, 1501, 16, 40499)],
    "six learners": [f"rbv2-super,task={task}" for task in (1053, 1063, 1479, 15)],
    "networks": [f"lcbench,task={task}" for task in (167168, 189873, 189906)],
}
QUICK_IMPORTS = ("scipy", "sklearn", "cma", "optuna", "ray")
RATIO = "ratio to the best peer"

# The solvers of each column, which shows the best of them in each row. The first column is lipray's.
Columns = dict[str, list[str]]
Figure = Callable[[Run], float]


def parsed(description: str | None, parts: Collection[str]) -> argparse.Namespace:
    parser = arguments(description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; all by default")
    parser.add_argument("--data", help="the folder of public data that docs/bench.md describes")
    parser.add_argument("--workers", type=int, help="run so many cells at a time, on Ray")
    parser.add_argument("--peers-only", action="store_true", help="only run and keep the peers' cells")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"{min(unknown)!r} is none of {', '.join(parts)}.")
    if given.save and given.peers_only:
        parser.error("--peers-only leaves no table to save.")
    given.parts = given.parts or list(parts)
    return given


def compared(
    given: argparse.Namespace, problems: Iterable[str], columns: Columns, seeds: int, budget: int | str, **options: bool
) -> dict[str, list[Run]]:
    """Each solver's runs. A tiny run has two seeds, keeps nothing, and has only the peers that are quick to import."""

    def is_wanted(solver: str) -> bool:
        peer = PEERS.get(spec.parse(solver)[0])
        return (peer.modules[0] in QUICK_IMPORTS or not given.tiny) if peer else not given.peers_only

    solvers = [*filter(is_wanted, itertools.chain(*columns.values()))]
    if not solvers:
        return {}
    where = {"folder": None if given.tiny else FOLDER, "data": given.data, "workers": given.workers}
    chosen = range(FIRST_SEED, FIRST_SEED + (2 if given.tiny else seeds))
    return grouped(sound(sweep(problems, solvers, chosen, budget, **where, **options)), "solver")


def mean(runs: Sequence[Run], figure: Figure, digits: int = 3) -> str:
    """With its standard error from the spread between seeds."""
    return mean_and_error([average(same, figure) for same in grouped(runs, "seed").values()], digits) if runs else ""


def average(runs: Sequence[Run], figure: Figure) -> float:
    return float(np.mean([*map(figure, runs)]))


def best_forms(runs: dict[str, list[Run]], columns: Columns, figure: Figure) -> list[list[Run]]:
    """The runs of each column's solver with the least figure."""
    present = ([runs[form] for form in forms if form in runs] for forms in columns.values())
    return [min(forms, key=lambda own: average(own, figure), default=[]) for forms in present]


def row(name: str, shown: Sequence[Sequence[Run]], figure: Figure, best: Callable = min, digits: int = 3) -> list[str]:
    best_peer = best(filter(None, shown[1:]), key=lambda own: average(own, figure))
    return [name, *(mean(own, figure, digits) for own in shown), ratio(shown[0], best_peer, figure)]


def pooled(rows: Collection[Sequence[list[Run]]]) -> list[list[Run]]:
    """Each column's runs in all these rows, repeated so that the rows weigh alike."""
    size = math.lcm(*(len(shown[0]) for shown in rows))
    return [[run for own in column if own for run in own * (size // len(own))] for column in zip(*rows, strict=True)]


def regret_among(runs: Iterable[dict[str, list[Run]]]) -> Figure:
    """Cut at 1, which is also that of a run with no result."""
    every = [run for by_solver in runs for own in by_solver.values() for run in own]
    regret = scaled_regret(every) if every[0].best_random is not None else lambda run: run.regret
    return lambda run: min(regret(run), 1.0)


def losses(rows: Iterable[Sequence[Sequence[Run]]], figure: Figure, best: Callable = min, digits: int = 3) -> str:
    """On how many of these rows' tasks some peer's mean is better than lipray's, and where by the most."""
    behind = []
    for ours, *peers in rows:
        # By their order, since a peer may get a problem with an option of its own.
        for own, *rivals in zip(*(grouped(runs, "problem").values() for runs in (ours, *peers) if runs), strict=True):
            rival = best(rivals, key=lambda runs: average(runs, figure))
            mine, theirs = average(own, figure), average(rival, figure)
            where = f"`{own[0].problem}`: {mine:.{digits}f} against {theirs:.{digits}f} for `{rival[0].solver}`"
            behind.append((mine - theirs if best is min else theirs - mine, where))
    lost = [each for each in behind if each[0] > 0]
    return f"A peer does better in {len(lost)} of {len(behind)} cases, most on {max(lost)[1]}." if lost else ""
