"""The engine's speed, and what a proposal costs. Each part has a result file of its own.

    python benchmarks/engine.py [PART ...] [--save]

The last three go by the wall clock, so they need a quiet machine. `feeding` starts 128 actors, which takes about 10 GB
of memory. `throughput` needs Ray Tune and Optuna.
"""

import logging
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np

import lipray
from lipray.integrations.ray import connection
from lipray_bench import expand, sweep
from results import Table, arguments, mean_and_error, publish, ratio_and_error

SPACE = {"a": (0, 1), "b": (0, 1)}
FIRST_SEED = 21


class Setting(NamedTuple):
    folder: Path
    tiny: bool
    cached: Callable[[Callable], Callable]


def numbers(x: dict) -> np.ndarray:
    return np.array([value for value in x.values() if not isinstance(value, str)])


def rugged(x: np.ndarray) -> float:
    """It is no sum of one term for each axis, which would let a cheap part of the search do all the work."""
    mixed = np.cumsum(x) / 2
    return float(np.sum((mixed - 1) ** 2 - 3 * np.cos(3 * mixed)))


def waves(x: dict) -> np.ndarray:
    times = np.linspace(0, 1, 40)
    heights, rates = numbers(x).reshape(2, -1)
    return heights @ np.sin(3 * np.outer(rates, times) + np.arange(len(rates))[:, None]) - np.sin(7 * times) - times


TEN = {f"x{k}": (-5, 5) for k in range(10)}
BRANCHED = {"kind": lipray.Choice(list("abc"))} | {
    f"{kind}{k}": lipray.Float(-5, 5, when=f"kind == '{kind}'") for kind in "abc" for k in range(3)
}
KINDS: dict[str, tuple[dict, dict, Callable]] = {
    "plain": (TEN, {}, lambda x: rugged(numbers(x))),
    "conditional": (BRANCHED, {}, lambda x: rugged(numbers(x)) + "abc".index(x["kind"])),
    "two goals": (
        TEN,
        {"goals": {"f": "minimize", "g": "minimize"}},
        lambda x: {"f": rugged(numbers(x)), "g": rugged(-numbers(x))},
    ),
    "a fit": (TEN, {"residuals": True}, waves),
}


def proposal_ms(kind: str, method: str, pending: int, results: tuple[int, int], seed: int) -> float:
    """The CPU of an ask and its tell, between these counts of results. Trials end about in the order of their asks."""
    space, options, objective = KINDS[kind]
    rng = np.random.default_rng(seed)
    study = lipray.Study(space, budget=100 * max(pending, 10), method=method, seed=seed, **options)
    running = study.ask_many(pending)
    step = min(pending, 8)
    seconds = []
    for _ in range(results[1] // step):
        ended = [running.pop(rng.integers(len(running) // 3 + 1)) for _ in range(step)]
        values = [objective(trial.x) for trial in ended]
        began = time.process_time()
        for trial, value in zip(ended, values, strict=True):
            study.tell(trial, value)
        running += study.ask_many(step)
        seconds.append(time.process_time() - began)
    return 1000 * float(np.mean(seconds[results[0] // step :])) / step


def proposals(setting: Setting) -> Table:
    windows = {1: (4, 8), 64: (16, 32)} if setting.tiny else {1: (40, 80), 128: (128, 384), 1000: (1000, 3000)}
    seeds = range(FIRST_SEED, FIRST_SEED + (1 if setting.tiny else 10))
    most = max(windows)
    measure = setting.cached(proposal_ms)
    rows = []
    for kind in KINDS:
        costs = np.array(
            [
                [measure(kind, "auto", pending, window, seed) for pending, window in windows.items()]
                + [measure(kind, "random", most, (0, windows[most][1] // 4), seed)]
                for seed in seeds
            ]
        ).T
        rows.append([kind, *(mean_and_error(each, 2) for each in costs), ratio_and_error(costs[-2], costs[-1])])
    return Table(
        "What a proposal costs",
        "Milliseconds of CPU for an ask and its tell, without a store, with 10 parameters and a rugged objective, "
        "over 10 seeds. With many trials pending, the second and third rounds of results are timed, eight at a time; "
        "with one, results 40 to 80.",
        ["study", *(f"{pending:,} pending" for pending in windows), f'"random", {most:,} pending', "ratio"],
        rows,
        "The cost depends on which part of the search does the work. With one trial pending, the plain study takes "
        "finite differences here, which need no model, so more workers cost more.",
    )


def batch_score(problem: str, size: int, rounds: int, seed: int) -> float:
    [run] = sweep(problem, f"auto,batch={size}", [seed], rounds * size)
    return run.score


def batches(setting: Setting) -> Table:
    problems = expand(["bbob,d=10"])[: 2 if setting.tiny else None]
    measure = setting.cached(batch_score)
    rows = []
    for size, rounds, repeats in [(8, 3, 1)] if setting.tiny else [(32, 25, 2), (128, 12, 1)]:
        scores = [measure(problem, size, rounds, seed) for seed, problem in enumerate(repeats * problems, FIRST_SEED)]
        rows.append([size, rounds, len(scores), mean_and_error(scores)])
    return Table(
        "Large batches",
        "The share of BBOB's targets that is reached on its 24 functions with 10 parameters, when a whole batch is "
        "asked before any of it is told. Each run has a seed of its own.",
        ["batch", "rounds", "runs", "score"],
        rows,
        "For equal evaluations, smaller batches do better.",
    )


def busy_share(trials: list[lipray.Trial], workers: int, begin: float, end: float) -> float:
    spans = np.array([(trial.started, trial.finished) for trial in trials if trial.finished])
    return float(np.diff(spans.clip(begin, end)).sum() / (workers * (end - begin)))


def paced(x: dict, pace: Path) -> float:
    time.sleep(float(pace.read_text()) * np.random.default_rng(lipray.current_trial().seed).uniform(0.5, 1.5))
    return rugged(numbers(x))


def feeding(setting: Setting) -> Table:
    """One run, whose trials get shorter in stages once all actors are up."""
    workers, stage_seconds, lengths = (1, 0.2, [0.02]) if setting.tiny else (128, 8, [2, 1, 0.5, 0.25, 0.1])
    pace = setting.folder / "pace"
    seen = set()
    marks: list[tuple[float, float]] = []

    def set_pace(seconds: float) -> None:
        pace.with_suffix(".new").write_text(str(seconds))
        pace.with_suffix(".new").replace(pace)

    def next_stage(trial: lipray.Trial) -> bool:
        seen.add(trial.worker)
        if len(seen) >= workers and (not marks or time.time() > marks[-1][0] + stage_seconds):
            marks.append((time.time(), time.process_time()))
            set_pace(lengths[min(len(marks), len(lengths)) - 1])
        return len(marks) > len(lengths)

    set_pace(2 * lengths[0])
    options = {"workers": workers, "cpus_per_worker": 0, "budget": 10**5, "seed": FIRST_SEED, "callback": next_stage}
    trials = lipray.minimize(paced, TEN, args=(pace,), store=setting.folder / "feeding.db", **options).trials
    if len(marks) <= len(lengths):
        raise SystemExit(f"The run ended before its last stage, with {len(seen)} of {workers} actors up.")
    rows = []
    for length, (begin, cpu_before), (end, cpu_after) in zip(lengths, marks, marks[1:], strict=False):
        count = sum(begin < (trial.finished or 0) <= end for trial in trials)
        busy = busy_share(trials, workers, begin, end)
        cpu = (cpu_after - cpu_before) / max(count, 1)
        rows.append([length, f"{busy:.1%}", round(count / (end - begin)), f"{1000 * cpu:.1f}"])
    return Table(
        "What one driver can feed",
        f'One run of "auto" with a store and 10 parameters, on {workers} actors that sleep. Its trials get shorter '
        f"every {stage_seconds} seconds, once all actors are up. The driver can feed at most a trial's length over its "
        "own CPU for a trial.",
        ["a trial's mean seconds", "workers busy", "trials a second", "the driver's CPU for a trial, ms"],
        rows,
        "The driver shares its machine with Ray and the actors, which lowers the rates. No more actors have run.",
    )


def uneven(x: dict, longest: float, by_parameters: bool) -> float:
    """Its length spans a factor of 30."""
    share = (x["x0"] + 5) / 10 if by_parameters else np.random.default_rng(lipray.current_trial().seed).random()
    time.sleep(longest * 30 ** (share - 1))
    return rugged(numbers(x)[::-1])


def deadlines(setting: Setting) -> Table:
    """The runs overlap, since they mostly sleep. They start in turn, so that few actors load at once."""
    runs, workers, limit = (2, 1, 1) if setting.tiny else (10, 4, 120)
    space = dict(list(TEN.items())[:4])

    def one_run(number: int) -> tuple[float, float, float]:
        time.sleep(number * limit / 15)
        options = {"workers": workers, "cpus_per_worker": 0, "time_limit": limit, "seed": FIRST_SEED + number}
        store = setting.folder / f"deadline-{number}.db"
        begin = time.time()
        trials = lipray.minimize(uneven, space, args=(limit / 6, number % 2 == 0), store=store, **options).trials
        end = time.time()
        all_up = max({each.worker: each.started for each in reversed(trials) if each.worker}.values(), default=begin)
        return (end - begin) / limit, busy_share(trials, workers, begin, end), busy_share(trials, workers, all_up, end)

    with ThreadPoolExecutor(runs) as threads:
        figures = np.array(list(threads.map(one_run, range(runs))))
    rows = []
    for name, part in (("a parameter", figures[::2]), ("chance", figures[1::2]), ("all runs", figures)):
        took, busy, once_up = part.T
        in_time = f"{np.count_nonzero(abs(took - 1) <= 0.1)} of {len(took)}"
        rows.append([name, mean_and_error(took), in_time, mean_and_error(busy), mean_and_error(once_up)])
    return Table(
        "Keeping to a time limit",
        f"Runs with a time_limit of {limit} s on {workers} actors, whose trials sleep for {limit / 180:.1f} to "
        f"{limit / 6:.0f} s. The time and the busy share are of the whole call, with the start of its actors. "
        "Ray is up already.",
        ["length set by", "time over the limit", "within 10% of it", "workers busy", "once all are up"],
        rows,
        "A trial that starts in time is never cut off, so a long one that nothing foretold can overrun the limit.",
    )


def nothing(x: dict) -> float:
    return x["a"]


def steady_rate(finish_times: list[float]) -> float:
    """Trials per second after the first fifth, which leaves out every tool's start."""
    times = sorted(finish_times)[len(finish_times) // 5 :]
    return (len(times) - 1) / (times[-1] - times[0])


def lipray_rate(folder: Path, trials: int) -> float:
    result = lipray.minimize(nothing, SPACE, budget=trials, method="random", workers=2, store=folder / "lipray.db")
    return steady_rate([trial.finished for trial in result.trials])


def tune_rate(folder: Path, trials: int) -> float:
    from ray import tune

    results = tune.Tuner(
        lambda config: {"value": config["a"], "at": time.time()},
        param_space={name: tune.uniform(*bounds) for name, bounds in SPACE.items()},
        tune_config=tune.TuneConfig(num_samples=trials, max_concurrent_trials=2, reuse_actors=True),
        run_config=tune.RunConfig(storage_path=str(folder), verbose=0),
    ).fit()
    return steady_rate([result.metrics["at"] for result in results])


def optuna_worker(storage: str, trials: int) -> None:
    import optuna

    def objective(trial: Any) -> float:
        return nothing({name: trial.suggest_float(name, *SPACE[name]) for name in SPACE})

    optuna.logging.set_verbosity(logging.ERROR)
    optuna.load_study(study_name="s", storage=storage, sampler=optuna.samplers.RandomSampler()).optimize(
        objective, trials
    )


def optuna_rate(folder: Path, trials: int) -> float:
    import optuna

    optuna.logging.set_verbosity(logging.ERROR)
    study = optuna.create_study(study_name="s", storage=(storage := f"sqlite:///{folder}/optuna.db"))
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.starmap(optuna_worker, [(storage, trials // 2)] * 2, chunksize=1)
    return steady_rate([trial.datetime_complete.timestamp() for trial in study.trials])


def throughput(setting: Setting) -> Table:
    tools = {"lipray": (lipray_rate, 20 if setting.tiny else 1500)}
    if not setting.tiny:
        tools |= {"Ray Tune, with reuse_actors": (tune_rate, 100), "Optuna, on SQLite": (optuna_rate, 250)}
    rates = np.array(
        [
            [rate(Path(tempfile.mkdtemp(dir=setting.folder)), trials) for rate, trials in tools.values()]
            for _ in range(1 if setting.tiny else 3)
        ]
    ).T
    return Table(
        "Trials a second",
        "Random search of an objective that does nothing, on two workers, in three rounds. lipray syncs its store "
        "for each commit. Each tool's start is left out.",
        ["tool", "trials a second", "lipray's rate over it"],
        [
            [name, mean_and_error(own, 0), ratio_and_error(rates[0], own)]
            for name, own in zip(tools, rates, strict=True)
        ],
    )


WITHOUT_RAY = (proposals, batches)
PARTS = {part.__name__: part for part in (*WITHOUT_RAY, throughput, feeding, deadlines)}


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--cache", help="a folder for the finished runs of the first two, so that they can be resumed")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"There is no part {min(unknown)!r}.")
    Path("out").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="out") as scratch, ExitStack() as ray:  # a real disk: /tmp may be memory
        setting = Setting(Path(scratch).resolve(), given.tiny, joblib.Memory(given.cache, verbose=0).cache)
        for name in given.parts or PARTS:
            if PARTS[name] not in WITHOUT_RAY:
                ray.enter_context(connection())
            publish(given, [PARTS[name](setting)], name=f"engine_{name}")


if __name__ == "__main__":
    main()
