"""The figures of docs/noise.md: how far `fun` can be trusted under noise that is not declared.

    python benchmarks/noise.py [--practice] [--seeds 10] [--batch 1] [--save runs.json] [--against earlier.json]

To compare with another commit, run it with that commit's Python and `--save`, and then here with `--against`.
"""

import argparse
import itertools
import json
import math
from pathlib import Path

import numpy as np

import lipray

BUDGET = 60
NOISE_SHARES = (0.03, 0.3)  # of the median height above the optimum
FIRST_SEED = {"practice": 1, "report": 21}

# Each is 0 at u = 0, and higher elsewhere.
SHAPES = {
    "practice": {
        "bowl": lambda u: u @ u,
        "trough": lambda u: u[0] ** 2 + 10 * np.sum((u[1:] - u[0] ** 2) ** 2),
    },
    "report": {
        "well": lambda u: 1 - math.exp(-4 * u @ u),
        "cone": lambda u: np.abs(u) @ np.arange(1, len(u) + 1),
        "ripples": lambda u: np.sum(u**2 + 0.03 * (1 - np.cos(14 * u))),
    },
}
SPACES = {
    "continuous": {name: lipray.Float(0, 1) for name in "abc"},
    "stepped": {name: lipray.Float(0, 1, step=0.05) for name in "abc"},
    "conditional": {
        "kind": lipray.Choice(["plain", "rich"]),
        "a": lipray.Float(0, 1),
        "b": lipray.Float(0, 1, step=0.1),
        "c": lipray.Float(0, 1, when="kind == 'rich'"),
    },
}


def run(space: str, shape, share: float, seed: int, batch: int) -> dict[str, float]:
    """Its figures are in standard deviations of the noise."""
    rng = np.random.default_rng(seed)
    optimum = rng.integers(2, 9, 3) / 10
    noise = share * np.median([shape(u - optimum) for u in rng.random((200, 3))])

    def truth(x) -> float:
        return float(shape(np.array([x["a"], x["b"], x.get("c", optimum[2] + 0.25)]) - optimum))

    study = lipray.Study(SPACES[space], budget=BUDGET, seed=seed)
    while trials := study.ask_many(batch):
        for trial in trials:
            study.tell(trial, truth(trial.x) + noise * rng.normal())
    result = study.result()
    error = result.fun - truth(result.x)
    standard_error = getattr(result, "standard_error", None)
    return {
        "error": error / noise,
        "regret": truth(result.x) / noise,
        "found": standard_error is not None,
        "covered": standard_error is not None and bool(abs(error) <= 2 * standard_error),
    }


def mean(figures: list[float]) -> str:
    return f"{np.mean(figures):.2f} ± {np.std(figures, ddof=1) / math.sqrt(len(figures)):.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--practice", action="store_const", const="practice", default="report", dest="tasks")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--batch", type=int, default=1)
    parser.add_argument("--save", type=Path)
    parser.add_argument("--against", type=Path)
    options = parser.parse_args()
    shapes = SHAPES[options.tasks]
    seeds = range(FIRST_SEED[options.tasks], FIRST_SEED[options.tasks] + options.seeds)
    runs = {}
    for task, (space, shape, share) in enumerate(itertools.product(SPACES, shapes, NOISE_SHARES)):
        for seed in seeds:
            runs[f"{space} {shape} {share} {seed}"] = run(space, shapes[shape], share, 100 * seed + task, options.batch)
    if options.save:
        options.save.write_text(json.dumps(runs))
    earlier = json.loads(options.against.read_text()) if options.against else None
    for group in [*SPACES, *map(str, NOISE_SHARES), "all"]:
        keys = [key for key in runs if group == "all" or group in key.split()]
        cells = [f"{name} {mean([runs[key][name] for key in keys])}" for name in runs[keys[0]]]
        if earlier:
            cells.append(f"more regret {mean([runs[key]['regret'] - earlier[key]['regret'] for key in keys])}")
        print(f"{group:12}", *cells, f"({len(keys)} runs)", sep="  ")


if __name__ == "__main__":
    main()
