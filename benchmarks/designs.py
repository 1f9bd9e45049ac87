"""Designs with limits on outputs, beside COBYQA, SLSQP and Optuna's GP, on 15 problems of the CEC 2020 suite.

    python benchmarks/designs.py [SOLVER ...]

It needs: pip install torch pandas && pip install --no-deps bocode
Finished runs are kept, so the script can be stopped and started again.
"""

import argparse

import numpy as np

from lipray_bench import expand, sweep
from lipray_bench.measures import design_score
from lipray_bench.scores import grouped, mean_over_seeds

BUDGET = "10d+10"
FIRST_SEED = 21
# `inside` takes back the tolerance that the problems add to their limits.
SOLVERS = ("auto", "auto,one_limit", "cobyqa,inside=1e-4", "slsqp,inside=1e-4,weight=10", "optuna-gp,deterministic")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("solvers", nargs="*", metavar="SOLVER", default=SOLVERS, help=" ".join(SOLVERS))
    parser.add_argument("--problems", nargs="+", default=["design-cec"], help="tune on design-practice")
    parser.add_argument("--seeds", type=int, default=3, help="how many")
    parser.add_argument("--folder", default="out/bench", help="where finished runs are kept")
    parser.add_argument("--workers", type=int, help="run so many cells at a time, on Ray")
    arguments = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + arguments.seeds)
    for solver in arguments.solvers:
        # The peers depend on the outputs' units, so they get them scaled.
        problems = [
            f"{text},scaled" if text.startswith(("cec-design", "g-problem")) and not solver.startswith("auto") else text
            for text in expand(arguments.problems)
        ]
        runs = sweep(problems, solver, seeds, BUDGET, folder=arguments.folder, workers=arguments.workers)
        score, error = mean_over_seeds(runs, design_score)
        seconds = np.mean([run.cpu_seconds for run in runs])
        print(f"{solver}: {score:.3f} ± {error:.3f} in {len(runs)} runs of {seconds:.2f} CPU seconds", flush=True)
        for problem, own in grouped(runs, "problem").items():
            infeasible, crashed = sum(run.value is None for run in own), sum(bool(run.error) for run in own)
            print(
                f"  {problem:36} {np.mean([*map(design_score, own)]):.2f}  {infeasible} infeasible, {crashed} crashed"
            )
