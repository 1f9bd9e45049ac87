"""The paper's own bound on its ten functions, from 100 samples: where it holds, and what its minimum is worth.

python benchmarks/gap_paper.py
"""

import numpy as np

import lipray
from lipray_bench import expand, make_problem

SEEDS = range(30)


def measure(name: str, seed: int) -> tuple[float, float, float]:
    """How often it holds at new points after uniform samples and after SequOOL's, and its gap over the regret."""
    problem, rng = make_problem(name), np.random.default_rng(seed)
    low, high = problem.bounds.T
    spread, new = rng.uniform(low, high, (2, 100, len(low)))

    def values(rows: np.ndarray) -> np.ndarray:
        return np.array([problem.function(row) for row in rows])

    run = lipray.minimize(problem.function, problem.space, budget=100, method="sequool", x0=spread[0], seed=seed)
    cluster = np.array([trial.x for trial in run.trials])
    fits = [lipray.fit_bound(rows, values(rows), bounds=problem.bounds, law="linear") for rows in (spread, cluster)]
    uniform, clustered = (np.mean(fit(new) <= values(new)) for fit in fits)
    return uniform, clustered, (fits[0].best - fits[0].lowest) / (fits[0].best - problem.optimum)


if __name__ == "__main__":
    found = {name: np.array([measure(name, seed) for seed in SEEDS]) for name in expand(["bounds-paper"])}
    print("| function | holds, uniform | holds, clustered | minimum under the optimum | median gap / regret |")
    for name, rows in (found | {"all": np.vstack(list(found.values()))}).items():
        uniform, clustered, ratios = rows.T
        print(
            f"| {name} | {uniform.mean():.1%} | {clustered.mean():.1%} | {(ratios >= 1).sum()} of {len(rows)} "
            f"| {np.median(ratios):,.1f} |"
        )
