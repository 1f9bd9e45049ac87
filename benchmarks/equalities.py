"""Mixtures that sum to 100: as an equality, reduced by hand, and by Optuna's TPE with weights that are normalised."""

import argparse
import json
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import lipray

BUDGET = 80
KINDS = ("bowl", "sparse", "peaks", "steps")
SIZES = (4, 10, 20)
LEAST_REGRET = 1e-6  # a smaller one counts as this


class Mixture:
    """A function of `size` percentages whose least value is 0, drawn at random.

    "bowl" is a tilted quadratic, and "steps" the same in whole per cents. The best "sparse" mixture has three
    components. "peaks" has five pits of different depths.
    """

    def __init__(self, kind, size, seed):
        rng = np.random.default_rng([KINDS.index(kind), size, seed])
        self.kind = kind
        self.size = size
        self.step = 1 if kind == "steps" else None
        self.pits = 100 * rng.dirichlet(np.ones(size), 5)
        self.prices = np.zeros(size)
        if kind == "sparse":
            unused = rng.permutation(size)[3:]
            self.pits[0, unused] = 0
            self.prices[unused] = rng.uniform(10, 50, len(unused))
        self.pits[0] = self.normalised(self.pits[0])
        self.shape = np.linalg.qr(rng.standard_normal((size, size)))[0] * np.geomspace(0.4, 2, size)
        self.typical = np.median([self(x) for x in 100 * rng.dirichlet(np.ones(size), 200)])

    def __call__(self, x):
        squares = (((x - self.pits) @ self.shape) ** 2).sum(axis=1)
        if self.kind == "peaks":
            return float(1 - (np.linspace(1, 0.6, 5) / (1 + squares * self.size / 2500)).max())
        return float(np.sqrt(100 + squares[0] + self.prices @ x) - 10)

    def normalised(self, weights):
        """Scaled to 100. In steps, the largest remainders are rounded up."""
        x = 100 * weights / weights.sum()
        if self.step:
            whole = np.floor(x)
            whole[np.argsort(whole - x)[: round(100 - whole.sum())]] += 1
            return whole
        return x


def with_equality(mixture, seed, method="auto"):
    space = [lipray.Float(0, 100, step=mixture.step)] * mixture.size
    total = " + ".join(f"x[{k}]" for k in range(mixture.size))
    return lipray.minimize(mixture, space, constraints=[f"{total} == 100"], budget=BUDGET, method=method, seed=seed).fun


def by_hand(mixture, seed):
    def objective(x):
        return mixture(np.append(x, 100 - x.sum()))

    space = [lipray.Float(0, 100, step=mixture.step)] * (mixture.size - 1)
    total = " + ".join(f"x[{k}]" for k in range(mixture.size - 1))
    return lipray.minimize(objective, space, constraints=[f"{total} <= 100"], budget=BUDGET, seed=seed).fun


def tpe(mixture, seed, *, logarithms):
    """With `logarithms`, the weights are -log(u), which makes random mixtures uniform."""
    import optuna

    def objective(trial):
        weights = np.array([trial.suggest_float(f"u{k}", 1e-9, 1 - 1e-9) for k in range(mixture.size)])
        return mixture(mixture.normalised(-np.log(weights) if logarithms else weights))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed, multivariate=True))
    study.optimize(objective, n_trials=BUDGET)
    return study.best_value


SOLVERS = {
    "equality": with_equality,
    "by hand": by_hand,
    "TPE": partial(tpe, logarithms=False),
    "TPE, -log": partial(tpe, logarithms=True),
    "random": partial(with_equality, method="random"),
}


def run(folder, cell):
    """The base-10 logarithm of the regret over a random mixture's, and the CPU seconds."""
    solver, kind, size, seed = cell
    path = folder / f"{solver}-{kind}-{size}-{seed}.json"
    if not path.exists():
        mixture = Mixture(kind, size, seed)
        started = time.process_time()
        regret = SOLVERS[solver](mixture, seed) / mixture.typical
        path.write_text(json.dumps([np.log10(max(regret, LEAST_REGRET)), time.process_time() - started]))
    return json.loads(path.read_text())


def print_table(solvers, found):
    """`found` is indexed by seed, solver, kind, size, and then regret or seconds."""

    def row(label, regrets):
        errors = regrets.std(axis=0, ddof=1) / np.sqrt(len(regrets))
        print(label, *(f"{m:.2f} ± {e:.2f}" for m, e in zip(regrets.mean(axis=0), errors, strict=True)), sep=" | ")

    print("mixtures", *solvers, sep=" | ")
    for k, kind in enumerate(KINDS):
        row(kind, found[:, :, k, :, 0].mean(axis=-1))
    for k, size in enumerate(SIZES):
        row(f"{size} components", found[:, :, :, k, 0].mean(axis=-1))
    row("all", found[..., 0].mean(axis=(2, 3)))
    print("CPU seconds a run", *(f"{seconds:.2f}" for seconds in found[..., 1].mean(axis=(0, 2, 3))), sep=" | ")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default="out/equalities", help="where finished runs are kept")
    parser.add_argument("--seeds", type=int, nargs=2, default=(101, 106), help="the first and the last")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    seeds = range(arguments.seeds[0], arguments.seeds[1] + 1)
    cells = [(solver, *task, seed) for seed, solver, *task in product(seeds, arguments.solvers, KINDS, SIZES)]
    with ProcessPoolExecutor(2) as pool:
        results = list(pool.map(partial(run, arguments.folder), cells))
    print_table(arguments.solvers, np.reshape(results, (len(seeds), -1, len(KINDS), len(SIZES), 2)))
