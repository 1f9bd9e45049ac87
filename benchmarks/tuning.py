"""The figures of docs/tuning.md: "auto" against Optuna's TPE, SMAC and random search, at tuning models.

python benchmarks/tuning.py DATA [SUITE ...]
"""

import argparse
from collections.abc import Callable, Sequence

from sweeping import FOLDER, ratio

from lipray_bench import Run, sweep
from lipray_bench.measures import scaled_regret
from lipray_bench.scores import grouped, mean_over_seeds

SEEDS = range(21, 29)
NOISE = ",median_noise=0.05"
TPE = "optuna-tpe"
GROUPED_TPE = "optuna-tpe,group"
# Each suite's budget and peers.
SUITES = {
    "yahpo-super": (100, [GROUPED_TPE, "smac", "random"]),
    "yahpo": (100, [TPE, "random"]),
    "yahpo-super" + NOISE: (100, [GROUPED_TPE, TPE]),
    "yahpo" + NOISE: (100, [TPE]),
    "learners": (60, [TPE, "random"]),
}


def print_table(title: str, runs: Sequence[Run], figure: Callable[[Run], float]) -> None:
    by_solver = grouped(runs, "solver")
    print(f"\n| {title} | {' | '.join(by_solver)} |\n|{' --- |' * (len(by_solver) + 1)}")
    for problem, rows in [*grouped(runs, "problem").items(), ("all", runs)]:
        means = (mean_over_seeds(own, figure) for own in grouped(rows, "solver").values())
        print(f"| {problem} | {' | '.join(f'{mean:.4f} ± {error:.4f}' for mean, error in means)} |")
    print(f"| auto's ratio to it | {' | '.join(ratio(by_solver['auto'], own, figure) for own in by_solver.values())} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder that holds yahpo/")
    parser.add_argument("suites", nargs="*", default=list(SUITES), help=f"of {list(SUITES)}")
    parser.add_argument("--folder", default=FOLDER, help="where finished runs are kept")
    parser.add_argument("--in-process", action="store_true", help="run without Ray")
    args = parser.parse_args()
    workers = None if args.in_process else "auto"
    for suite in args.suites:
        if suite not in SUITES:
            parser.error(f"{suite!r} is none of {list(SUITES)}.")
        budget, peers = SUITES[suite]
        runs = sweep(suite, ["auto", *peers], SEEDS, budget, folder=args.folder, data=args.data, workers=workers)
        if crashed := next((run for run in runs if run.error), None):
            raise SystemExit(f"{crashed.solver} crashed on {crashed.problem}, seed {crashed.seed}:\n{crashed.error}")
        if suite == "learners":
            print_table(f"{suite}: error rate", runs, lambda run: run.value)
        else:
            print_table(f"{suite}: regret", runs, scaled_regret(runs))


if __name__ == "__main__":
    main()
