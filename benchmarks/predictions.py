"""The figures of docs/predictions.md: how often `predict`'s 90% intervals hold, after 50 trials of "auto".

python benchmarks/predictions.py DATA [SUITE ...]
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from sweeping import FOLDER

import lipray
from lipray_bench import Problem, Run, Task, sweep
from lipray_bench.problems.parameters import value_at
from lipray_bench.scores import grouped, mean_over_seeds
from lipray_bench.solvers import Instrument, make_solver
from lipray_bench.tables import markdown

TRIALS = 50
SEEDS = range(31, 39)
SUITES = ("direct-arylation", "aryl-amination", "yahpo", "yahpo-super", "yahpo,median_noise=0.05")
UNSEEN = 200
NEXT = 5
WITHIN_NINETY_PERCENT = 1.645


def checked(result: lipray.Result, problem: Problem, points: Sequence[Any], rng: np.random.Generator) -> list[Any]:
    """For each point that gives a value: that value, its prediction's error, and whether the interval held."""
    rows = []
    for x in points:
        if np.isfinite(value := problem.observe(x, rng).value):
            prediction = result.predict(x)
            error = value - prediction.mean
            rows.append([value, error, abs(error) <= WITHIN_NINETY_PERCENT * prediction.sd])
    return list(np.transpose(rows))


@Instrument
def coverage(task: Task, problem: Problem) -> dict[str, Any]:
    with make_solver("auto").study(problem, TRIALS + NEXT, task.seed) as study:
        for _ in range(TRIALS):
            trial = study.ask()
            study.tell(trial, task.evaluate(trial.x)[0])
        result = study.result()
        proposals = [study.ask().x for _ in range(NEXT)]
    tried = [trial.x for trial in result.trials]
    rows = task.rng.random((UNSEEN, problem.dimension)).tolist()
    drawn = [dict(zip(problem.space, map(value_at, row, problem.space.values()), strict=True)) for row in rows]
    with warnings.catch_warnings(action="ignore"):
        started = time.process_time()
        first = result.predict(result.x)
        seconds = time.process_time() - started
        values, errors, held = checked(
            result, problem, [x for x in map(problem.active, drawn) if x not in tried], task.rng
        )
        held_next = checked(result, problem, proposals, task.rng)[2]
    return {
        "held": held.mean(),
        "held_next": held_next.mean(),
        "explains": 1 - np.mean(errors**2) / values.var(),
        "has_note": first.note is not None,
        "seconds": seconds,
    }


def row(name: str, runs: Sequence[Run]) -> list[str]:
    def mean(key: str) -> str:
        share, error = mean_over_seeds(runs, lambda run: run.notes[key])
        return f"{share:.1%} ± {error:.1%}"

    def median_explained(has_note: bool) -> str:
        shares = [run.notes["explains"] for run in runs if run.notes["has_note"] == has_note]
        return f"{np.median(shares):.0%} ({len(shares)} runs)" if shares else ""

    by_task = [np.mean([run.notes["held"] for run in same]) for same in grouped(runs, "problem").values()]
    seconds = np.mean([run.notes["seconds"] for run in runs])
    spread = f"{min(by_task):.0%} to {max(by_task):.0%}"
    worst = f"{np.quantile([run.notes['held'] for run in runs], 0.1):.0%}"
    explained = [median_explained(has_note) for has_note in (False, True)]
    return [name, mean("held"), spread, worst, mean("held_next"), *explained, f"{seconds:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help="the folder that holds reactions/ and yahpo/")
    parser.add_argument("suites", nargs="*", default=SUITES, help="of problems with named parameters")
    parser.add_argument("--folder", default=FOLDER, help="where finished runs are kept")
    parser.add_argument("--in-process", action="store_true", help="run without Ray")
    args = parser.parse_args()
    workers = None if args.in_process else "auto"
    rows = []
    for suite in args.suites:
        runs = sweep(suite, "predictions:coverage", SEEDS, TRIALS, folder=args.folder, data=args.data, workers=workers)
        if crashed := next((run for run in runs if run.error), None):
            raise SystemExit(f"It crashed on {crashed.problem}, seed {crashed.seed}:\n{crashed.error}")
        rows.append(row(suite, runs))
    header = ["suite", "random points held", "by task", "worst tenth of runs, under", "next proposals held"]
    print(markdown([*header, "explained, with no note", "with a note", "CPU seconds"], rows))


if __name__ == "__main__":
    main()
