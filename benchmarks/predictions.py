"""How often `predict`'s 90% intervals hold, after 50 trials of "auto".

python benchmarks/predictions.py DATA
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

import lipray
from lipray_bench import Problem, expand, make_problem
from lipray_bench.problems.parameters import value_at
from lipray_bench.solvers import make_solver
from results import Table, arguments, mean_and_error, publish

TRIALS = 50
SEEDS = range(31, 39)
SUITES = ("yahpo", "yahpo-super", "aryl-amination", "direct-arylation")
UNSEEN = 100
NEXT = 5
WITHIN_NINETY_PERCENT = 1.645


def held(result: lipray.Result, problem: Problem, points: Sequence[Any], rng: np.random.Generator) -> float:
    """Of the points that give a value, the percentage whose interval holds it."""
    pairs = [(result.predict(x), problem.observe(x, rng).value) for x in points]
    return 100 * np.mean([abs(v - p.mean) <= WITHIN_NINETY_PERCENT * p.sd for p, v in pairs if np.isfinite(v)])


def coverage(problem: Problem, seed: int, trials: int) -> tuple[float, float, bool]:
    """At random points, at the next proposals, and whether the predictions came with a note."""
    rng = np.random.default_rng(seed)
    with make_solver("auto").study(problem, trials + NEXT, seed) as study:
        for _ in range(trials):
            trial = study.ask()
            study.tell(trial, problem.observe(trial.x, rng).value)
        result = study.result()
        proposals = [trial.x for trial in study.ask_many(NEXT)]
    tried = [trial.x for trial in result.trials]
    rows = rng.random((UNSEEN, problem.dimension)).tolist()
    drawn = [dict(zip(problem.space, map(value_at, row, problem.space.values()), strict=True)) for row in rows]
    unseen = [x for x in map(problem.active, drawn) if x not in tried]
    has_note = result.predict(result.x).note is not None
    return held(result, problem, unseen, rng), held(result, problem, proposals, rng), has_note


def row(name: str, problems: Sequence[Problem], seeds: Sequence[int], trials: int) -> list[str]:
    runs = np.array([[coverage(problem, seed, trials) for seed in seeds] for problem in problems])
    at_random, at_next = (mean_and_error(runs[..., k].mean(axis=0), 1) for k in (0, 1))
    worst = f"{np.quantile(runs[..., 0], 0.1):.0f}"
    return [name, at_random, worst, at_next, f"{runs[..., 2].sum():.0f} of {runs[..., 2].size}"]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("data", nargs="?", help="the folder that holds reactions/ and yahpo/")
    given = parser.parse_args()
    warnings.simplefilter("ignore", lipray.LiprayWarning)
    if given.tiny:
        bowl = Problem(lambda x: x["a"] ** 2 + x["b"], {"a": lipray.Float(-1, 2), "b": lipray.Float(0, 1)})
        rows = [row("a bowl", [bowl], SEEDS[:2], 10)]
    else:
        suites = {suite: [make_problem(text, data=given.data) for text in expand([suite])] for suite in SUITES}
        rows = [row(suite, problems, SEEDS, TRIALS) for suite, problems in suites.items()]
    method = (
        f"After {TRIALS} trials, the percentage of values inside the 90% interval of `predict`: at up to {UNSEEN} "
        f"random untried points, and at the next {NEXT} proposals. Standard errors are over {len(SEEDS)} seeds. The "
        "two reaction tables shaped the model, so they are no independent test."
    )
    losses = "On tuning tasks the intervals are too narrow far from the trials, in some runs by much."
    columns = ["tasks", "random points", "worst tenth of runs, under", "next proposals", "runs with a note"]
    publish(given, [Table("How often predictions hold", method, columns, rows, losses)])


if __name__ == "__main__":
    main()
