"""The engine's speed: python benchmarks/engine.py throughput | busy | scale | ceiling"""

import logging
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import lipray
from lipray.integrations.ray import connection

SPACE = {"a": (0, 1), "b": (0, 1)}


def nothing(x: dict) -> float:
    return x["a"]


def steady_rate(finish_times: list[float]) -> float:
    """Trials per second after the first fifth, which leaves out every tool's start."""
    times = sorted(finish_times)[len(finish_times) // 5 :]
    return (len(times) - 1) / (times[-1] - times[0])


def lipray_rate(folder: Path) -> float:
    result = lipray.minimize(nothing, SPACE, budget=5000, method="random", workers=2, store=folder / "lipray.db")
    return steady_rate([trial.finished for trial in result.trials])


def tune_rate(folder: Path) -> float:
    from ray import tune

    results = tune.Tuner(
        lambda config: {"value": config["a"], "at": time.time()},
        param_space={name: tune.uniform(*bounds) for name, bounds in SPACE.items()},
        tune_config=tune.TuneConfig(num_samples=200, max_concurrent_trials=2, reuse_actors=True),
        run_config=tune.RunConfig(storage_path=str(folder), verbose=0),
    ).fit()
    return steady_rate([result.metrics["at"] for result in results])


def optuna_worker(storage: str) -> None:
    import optuna

    optuna.logging.set_verbosity(logging.ERROR)
    study = optuna.load_study(study_name="s", storage=storage, sampler=optuna.samplers.RandomSampler())
    study.optimize(lambda trial: nothing({name: trial.suggest_float(name, *SPACE[name]) for name in SPACE}), 250)


def optuna_rate(folder: Path) -> float:
    import optuna

    optuna.logging.set_verbosity(logging.ERROR)
    study = optuna.create_study(study_name="s", storage=(storage := f"sqlite:///{folder}/optuna.db"))
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.map(optuna_worker, [storage] * 2, chunksize=1)
    return steady_rate([trial.datetime_complete.timestamp() for trial in study.trials])


def throughput(folder: Path) -> None:
    """Three rounds in turn, on two workers each, with a do-nothing objective."""
    tools = {"lipray": lipray_rate, "Ray Tune": tune_rate, "Optuna": optuna_rate}
    with connection():
        rounds = [{name: rate(Path(tempfile.mkdtemp(dir=folder))) for name, rate in tools.items()} for _ in range(3)]
    for name in tools:
        rates, ratios = [r[name] for r in rounds], [r["lipray"] / r[name] for r in rounds]
        print(f"{name}: {np.round(rates, 1)} trials/s; lipray is {statistics.median(ratios):.1f} times that")


def sleeper(x: np.ndarray, shortest: float, longest: float) -> float:
    time.sleep(np.random.default_rng(lipray.current_trial().seed).uniform(shortest, longest))
    return float(np.sum((x - 0.3) ** 2 - 0.1 * np.cos(9 * x)))


def busy(folder: Path) -> None:
    """The share of time in evaluations, from when all actors are up to the last hand-out."""
    for method, workers, sleeps, budget in [("random", 16, (0.2, 2), 500), ("auto", 64, (1.5, 2.5), 2200)]:
        options = {"method": method, "workers": workers, "args": sleeps, "budget": budget}
        trials = lipray.minimize(sleeper, [(0, 1)] * 5, store=folder / f"{method}.db", **options).trials
        first_starts = {trial.worker: trial.started for trial in reversed(trials)}
        begin, end = max(first_starts.values()), max(trial.started for trial in trials)
        worked = sum(max(0, min(trial.finished, end) - max(trial.started, begin)) for trial in trials)
        share = worked / (workers * (end - begin))
        print(f"{method}: {len(first_starts)} actors were {share:.1%} busy over {end - begin:.0f} s")


def scale(folder: Path) -> None:
    """The driver's cost per trial early and late in one long run on two actors."""
    marks = {}

    def mark(trial: lipray.Trial) -> None:
        if trial.id in (5_000, 15_000, 90_000, 99_999):
            marks[trial.id] = np.array([time.perf_counter(), time.process_time()])

    options = {"budget": 100_000, "method": "random", "workers": 2, "callback": mark}
    result = lipray.minimize(nothing, SPACE, store=folder / "long.db", **options)
    early, late = (marks[15_000] - marks[5_000]) / 10, (marks[99_999] - marks[90_000]) / 10
    print(f"ms per trial (wall, driver's CPU): {early.round(3)} near 10,000, {late.round(3)} near 100,000")
    print(f"ratio {(late / early).round(2)}; gap {result.gap}")
    peak, size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, os.path.getsize(folder / "long.db") / 2**20
    print(f"peak memory {peak:.0f} MB; store {size:.0f} MB")


def ceiling(folder: Path) -> None:
    """The evaluations a second that one driver can feed with "auto", by the CPU time of its own process."""
    with connection():
        for dim in (5, 20):
            options = {"budget": 2000, "workers": 2, "args": (0, 0), "seed": 0}
            began = time.process_time()
            trials = lipray.minimize(sleeper, [(0, 1)] * dim, store=folder / f"{dim}.db", **options).trials
            rate, cost = steady_rate([trial.finished for trial in trials]), (time.process_time() - began) / len(trials)
            print(f"auto, {dim} parameters: {rate:.0f} trials/s; {1000 * cost:.1f} ms of the driver's CPU each")


if __name__ == "__main__":
    Path("out").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="out") as scratch:  # a real disk, since /tmp may be memory
        {job.__name__: job for job in (throughput, busy, scale, ceiling)}[sys.argv[1]](Path(scratch).resolve())
