"""How far `result.fun` can be trusted under noise that is not declared."""

import itertools
import math

import numpy as np

import lipray
from results import Table, arguments, mean_and_error, publish

BUDGET = 60
NOISE_SHARES = (0.03, 0.3)  # of the median height above the optimum
SEEDS = range(21, 29)
# Each is 0 at u = 0, and higher elsewhere.
SHAPES = {
    "well": lambda u: 1 - math.exp(-4 * u @ u),
    "cone": lambda u: np.abs(u) @ np.arange(1, len(u) + 1),
    "ripples": lambda u: np.sum(u**2 + 0.03 * (1 - np.cos(14 * u))),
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
    luckiest = min(result.trials, key=lambda trial: trial.value)
    return {
        "found": result.standard_error is not None,
        "covered": result.standard_error is not None and abs(error) <= 2 * result.standard_error,
        "error": error / noise,
        "error of the best trial": (luckiest.value - truth(luckiest.x)) / noise,
    }


def row(share: float, batch: int, tiny: bool) -> list[object]:
    cases = list(itertools.product(SEEDS, SPACES, SHAPES.values()))[: 1 if tiny else None]
    runs = [run(space, shape, share, 100 * seed + k, batch) for k, (seed, space, shape) in enumerate(cases)]
    figures = (mean_and_error([each[name] for each in runs], 2) for name in runs[0])
    return [f"{share:.0%}", batch, len(runs), *figures]


def main() -> None:
    given = arguments(__doc__).parse_args()
    rows = [row(share, batch, given.tiny) for batch in (1, 6) for share in NOISE_SHARES]
    method = (
        f"Runs of {BUDGET} trials on three functions in continuous, stepped and conditional spaces, with Gaussian "
        "noise that lipray is not told of, sized by the median height above the optimum. A bias is the reported "
        "value less the true one, in standard deviations of the noise; below 0 is too hopeful."
    )
    columns = [
        *("noise", "batch", "runs", "share that found the noise", "share within two standard errors"),
        *("bias of `result.fun`", "bias of the best trial"),
    ]
    losses = "A run that misses the noise reports its luckiest trial with no standard error, and counts as not within."
    publish(given, [Table("Noise that is not declared", method, columns, rows, losses)])


if __name__ == "__main__":
    main()
