"""Early stopping against Optuna's, on recorded curves of real trainings and on a surrogate's, and with several workers.

    python benchmarks/early_stopping.py RECORDINGS DATA

RECORDINGS is the folder that record_curves.py wrote, and DATA that of the public data which docs/bench.md describes.
"""

import itertools
import json
import math
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optuna
from optuna.pruners import HyperbandPruner, MedianPruner, SuccessiveHalvingPruner

import lipray
from lipray_bench import Problem, expand, make_problem
from results import Table, arguments, mean_and_error, publish, ratio_and_error

TRAININGS = 10
FIRST_SEED = 21  # the pruner was tuned on lower ones, on the other recordings, and on yahpo-curves-practice
RECORDINGS = ["digits-cnn", "photo-coordinates", "words-mlp", "missing-character", "characters-transformer"]
SURROGATE_SEEDS = 10
WORKERS = [4, 8]


class Run(NamedTuple):
    """The best value of a whole training, and the share of the workers' time that went to training."""

    value: float
    busy: float = 1.0


def recorded(path: Path) -> Problem:
    """Its parameters have ranges, and a point gets the curve of the nearest one that was trained."""
    with np.load(path) as file:
        grid, curves = json.loads(file["grid"].item()), file["curves"]
    space = {}
    for name, axis in grid.items():
        levels = axis["levels"]
        is_choice = axis["scale"] == "choice"
        space[name] = (
            lipray.Choice(levels)
            if is_choice
            else lipray.Float(*levels[:: len(levels) - 1], log=axis["scale"] == "log")
        )

    def level(name: str, value: Any) -> int:
        levels, scale = grid[name]["levels"], grid[name]["scale"]
        if scale == "choice":
            return levels.index(value)
        return int(np.abs(np.log(np.divide(levels, value)) if scale == "log" else np.subtract(levels, value)).argmin())

    def curve(x: dict) -> np.ndarray:
        return curves[tuple(level(name, x[name]) for name in grid)].astype(float)

    ends = np.nan_to_num(curves[..., -1], nan=math.inf, posinf=math.inf)
    scale = (float(ends.min()), float(np.median(ends)))
    return Problem(lambda x: curve(x)[-1], space, curve=curve, steps=curves.shape[-1], best_and_median=scale)


def with_lipray(problem: Problem, seed: int, workers: int = 1, **options: Any) -> Run:
    """On a simulated clock, at each tick of which every busy worker trains for one epoch."""
    running: list[tuple[lipray.Trial, Iterator]] = []
    best, ticks, epochs = math.inf, 0, 0
    with lipray.Study(problem.space, step_budget=TRAININGS * problem.steps, seed=seed, **options) as study:
        while True:
            with suppress(lipray.Waiting):
                while len(running) < workers and (trial := study.ask()) is not None:
                    running.append((trial, enumerate(problem.curve(trial.x).tolist(), 1)))
            if not running:
                return Run(best, epochs / (ticks * workers))
            ticks += 1
            epochs += len(running)
            for entry in running[:]:
                trial, training = entry
                step, value = next(training)
                try:
                    study.report(trial, value, step=step)
                    if step < problem.steps:
                        continue
                    study.tell(trial, value)
                    best = min(best, value)
                except lipray.Pruned:
                    pass
                running.remove(entry)


def with_optuna(problem: Problem, seed: int, pruner: partial, startup: int) -> Run:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(seed=seed, n_startup_trials=startup, multivariate=True),
        pruner=pruner(max_resource=problem.steps) if pruner.func is HyperbandPruner else pruner(),
        study_name=f"seed-{seed}",  # Hyperband draws each trial's bracket from it
    )
    best, left = math.inf, TRAININGS * problem.steps
    while left >= problem.steps:
        trial = study.ask()
        x = {name: suggest(trial, name, parameter) for name, parameter in problem.space.items()}
        for step, value in enumerate(problem.curve(x).tolist(), 1):
            left -= 1
            trial.report(value, step)
            if math.isnan(value) or (step < problem.steps and trial.should_prune()):
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(trial, value)
            best = min(best, value)
    return Run(best)


def suggest(trial: optuna.Trial, name: str, parameter: Any) -> Any:
    if isinstance(parameter, tuple):
        return trial.suggest_float(name, *parameter)
    if isinstance(parameter, lipray.Choice):
        return trial.suggest_categorical(name, list(parameter.values))
    draw = trial.suggest_int if isinstance(parameter, lipray.Int) else trial.suggest_float
    return draw(name, parameter.low, parameter.high, log=parameter.log)


HYPERBANDS = [
    partial(with_optuna, pruner=partial(HyperbandPruner, first, reduction_factor=factor), startup=startup)
    for (first, factor), startup in itertools.product([(1, 3), (3, 3), (2, 4)], [3, 10])
]
OTHER_PRUNERS = [
    partial(with_optuna, pruner=pruner, startup=10)
    for pruner in (
        partial(SuccessiveHalvingPruner, 1),
        partial(SuccessiveHalvingPruner, 3),
        partial(MedianPruner, 2, 3),
    )
]
# Of a peer's settings, the one that does best on the reported real curves counts.
SOLVERS = {
    "lipray": [partial(with_lipray)],
    "without stopping": [partial(with_lipray, prune=False)],
    "TPE, Hyperband": HYPERBANDS,
    "TPE, other pruners": OTHER_PRUNERS,
}


@cache
def problem_of(source: Path | str, data: str | None) -> Problem:
    return recorded(source) if isinstance(source, Path) else make_problem(source, data=data)


def run(solver: partial, source: Path | str, seed: int, data: str | None) -> Run:
    with warnings.catch_warnings(action="ignore"):
        return solver(problem_of(source, data), seed)


def measured(solvers: list, sources: list, seeds: range, data: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The regrets and the busy shares, each by solver, task and seed."""
    with ProcessPoolExecutor() as pool:
        cells = zip(*itertools.product(solvers, sources, seeds, [data]), strict=True)
        runs = np.reshape(list(pool.map(run, *cells, chunksize=5)), (len(solvers), len(sources), len(seeds), 2))
    best, median = np.array([problem_of(source, data).best_and_median for source in sources]).T[..., None]
    best = np.minimum(best, runs[..., 0].min(axis=(0, 2))[:, None])
    return np.minimum((runs[..., 0] - best) / (median - best), 1), runs[..., 1]


def row(name: str, by_solver: np.ndarray) -> list[str]:
    own, _, hyperband, _ = by_solver
    return [name, *map(mean_and_error, by_solver), ratio_and_error(own, hyperband)]


def against_peers(recordings: list[Path], seeds: range, data: str | None) -> Table:
    tried = [measured(settings, recordings, seeds)[0] for settings in SOLVERS.values()]
    chosen = [settings[own.mean(axis=(1, 2)).argmin()] for settings, own in zip(SOLVERS.values(), tried, strict=True)]
    real = np.array([min(own, key=np.mean) for own in tried])
    tasks = {path.stem: real[:, task] for task, path in enumerate(recordings)} | {"all real trainings": real.mean(1)}
    if data:
        surrogate, _ = measured(chosen, expand(["yahpo-curves"]), seeds[:SURROGATE_SEEDS], data)
        tasks["LCBench's surrogate"] = surrogate.mean(1)
    behind = [name for name, (own, *others) in tasks.items() if own.mean() > np.mean(others, axis=1).min()]
    return Table(
        "Early stopping",
        f"Regret for the epochs of {TRAININGS} whole trainings: 0 is the best known value, 1 the median configuration. "
        "The real curves are of small networks, each trained once at every point of a grid; a proposal gets the "
        f"nearest. {len(seeds)} seeds, and {SURROGATE_SEEDS} on five tasks of the surrogate. Optuna has the setting "
        f"that does best on the real curves: of {len(HYPERBANDS)} for Hyperband, and of {len(OTHER_PRUNERS)} for "
        "successive halving or the median rule.",
        ["curves", *SOLVERS, "lipray / Hyperband"],
        [row(name, by_solver) for name, by_solver in tasks.items()],
        f"Another column is ahead on: {', '.join(behind)}." if behind else "",
    )


def with_workers(recordings: list[Path], seeds: range) -> Table:
    regret, busy = measured([partial(with_lipray, workers=count) for count in WORKERS], recordings, seeds)
    return Table(
        "Workers under a budget of steps",
        f"The same real curves and budget, on simulated workers whose epochs take equally long. {len(seeds)} seeds.",
        ["workers", "share of their time that is used", "regret"],
        [
            [count, mean_and_error(busy[k].mean(0), 2), mean_and_error(regret[k].mean(0))]
            for k, count in enumerate(WORKERS)
        ],
        "A run lasts at least two whole trainings, one to learn their length and one for the finalists. So workers "
        "beyond half the number of trainings stand idle.",
    )


def tiny_recording(folder: str) -> Path:
    rates = np.geomspace(0.01, 1, 999)[:, None]
    grid = {"rate": {"levels": rates.ravel().tolist(), "scale": "log"}}
    np.savez(path := Path(folder, "formula.npz"), grid=json.dumps(grid), curves=rates + np.exp(-np.arange(6)))
    return path


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("recordings", type=Path, nargs="?")
    parser.add_argument("data", nargs="?")
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    if not given.tiny and not given.data:
        parser.error("Give RECORDINGS and DATA.")
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if given.tiny else given.seeds))
    with tempfile.TemporaryDirectory() as scratch:
        paths = [tiny_recording(scratch)] if given.tiny else [given.recordings / f"{name}.npz" for name in RECORDINGS]
        publish(given, [against_peers(paths, seeds, given.data), with_workers(paths, seeds)])


if __name__ == "__main__":
    main()
