"""The figures of docs/fronts.md: the hypervolume that "auto" misses, against Optuna's TPE, NSGA-II and GP sampler.

python benchmarks/fronts.py DATA [serial] [gp] [batches]

The constrained set needs: pip install pymoo
"""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sweeping import FOLDER, ratio

from lipray_bench import Problem, Run
from lipray_bench.cells import Cell
from lipray_bench.fronts import MissedHypervolume
from lipray_bench.runner import plan, run_cells
from lipray_bench.scores import grouped, mean_over_seeds
from lipray_bench.tables import markdown

BUDGET = 100


def constrained(name: str) -> Problem:
    """One of pymoo's problems with two goals and some constraints."""
    from pymoo.problems import get_problem

    source = get_problem(name)
    limits = tuple(f"g{k}" for k in range(source.n_ieq_constr))

    def function(x: np.ndarray) -> dict[str, float]:
        outputs = np.hstack(source.evaluate(np.asarray(x), return_values_of=["F", "G"]))
        return dict(zip(("a", "b", *limits), outputs.tolist(), strict=True))

    return Problem(function, list(zip(source.xl, source.xu, strict=True)), goals=("a", "b"), constraints=limits)


# Tasks that shaped no constant, with the form of TPE that is better on the practice suite of their kind.
# NSGA-II's population was picked there too.
SETS = {
    "yahpo": (
        [
            *(f"lcbench,task={task},goals=val_accuracy+val_cross_entropy" for task in (167104, 168329, 189862)),
            *(f"rbv2-xgboost,task={task},goals=acc+memory" for task in (1040, 1461)),
            *(f"rbv2-rpart,task={task},goals=acc+memory" for task in (1049, 1485)),
        ],
        "optuna-tpe",
    ),
    "bbob": ([f"bbob-biobj-{n},d={d},instance=3" for n in range(5, 56, 10) for d in (2, 10)], "optuna-tpe,group"),
    "constrained": ([f"fronts:constrained,name={name}" for name in ("bnh", "srn", "ctp1", "ctp2")], "optuna-tpe,group"),
}


class Comparison(NamedTuple):
    """The first solver is ours. `tasks` takes only the first so many of each set."""

    solvers: list[str]
    seeds: range
    tasks: int | None = None

    def cells(self, suite: str, data: str) -> list[Cell]:
        problems, tpe = SETS[suite]
        solvers = [solver.format(tpe=tpe) for solver in self.solvers]
        return plan(problems[: self.tasks], solvers, self.seeds, BUDGET, data=data)


COMPARISONS = {
    "serial": Comparison(["auto", "{tpe}", "optuna-nsga2,population=6"], range(21, 25)),
    "gp": Comparison(["auto", "optuna-gp,deterministic"], range(21, 23), tasks=3),
    "batches": Comparison(["auto,batch=8", "{tpe},batch=8", "optuna-nsga2,population=8,batch=8"], range(21, 24)),
}


def table(title: str, runs: Sequence[Run], missed: MissedHypervolume, *, by_task: bool) -> str:
    by_solver = grouped(runs, "solver")
    ours = runs[0].solver
    rows = []
    for problem, same in [*(grouped(runs, "problem").items() if by_task else []), ("missed hypervolume", runs)]:
        means = (mean_over_seeds(own, missed) for own in grouped(same, "solver").values())
        rows.append([problem, *(f"{mean:.4f} ± {error:.4f}" for mean, error in means)])
    rows.append([f"ratio of {ours} to it", *(ratio(by_solver[ours], own, missed) for own in by_solver.values())])
    seconds = [np.mean([run.cpu_seconds for run in own]) for own in by_solver.values()]
    rows.append(["CPU seconds for a run", *(f"{each:.2f}" for each in seconds)])
    return markdown([title, *by_solver], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder that holds yahpo/")
    parser.add_argument("comparisons", nargs="*", default=list(COMPARISONS), help=f"of {list(COMPARISONS)}")
    parser.add_argument("--set", action="append", choices=SETS, help="only this set; it repeats")
    parser.add_argument("--by-task", action="store_true", help="print a row for each task too")
    parser.add_argument("--folder", default=FOLDER, help="where finished runs are kept")
    parser.add_argument("--in-process", action="store_true", help="run without Ray")
    args = parser.parse_args()
    if unknown := set(args.comparisons) - set(COMPARISONS):
        parser.error(f"{min(unknown)!r} is none of {list(COMPARISONS)}.")
    for suite in args.set or SETS:
        cells = {name: COMPARISONS[name].cells(suite, args.data) for name in args.comparisons}
        distinct = list(dict.fromkeys(cell for own in cells.values() for cell in own))
        workers = None if args.in_process else "auto"
        runs = dict(
            zip(distinct, run_cells(distinct, folder=args.folder, data=args.data, workers=workers), strict=True)
        )
        if crashed := next((run for run in runs.values() if run.error), None):
            raise SystemExit(f"{crashed.solver} crashed on {crashed.problem}, seed {crashed.seed}:\n{crashed.error}")
        # All the comparisons' points together come nearest to the true front.
        missed = MissedHypervolume(runs.values())
        for name, own in cells.items():
            shown = [runs[cell] for cell in own]
            print(table(f"{suite}, {name}", shown, missed, by_task=args.by_task), flush=True)


if __name__ == "__main__":
    main()
