"""The default method beside its peers, on instances and seeds that it was not tuned on.

    python benchmarks/auto.py [EXPERIMENT ...]

Finished runs are kept in out/bench, so the script can be stopped and started again. The method's runs are made anew
when its source changes.
"""

import argparse
import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lipray
from lipray_bench import Run, expand, median_regrets, score_after, summarize, sweep
from lipray_bench.scores import grouped

FOLDER = "out/bench"
FAST_PEERS = ("slsqp", "cobyqa", "lq-cma-es")
TUNERS = ("optuna-tpe", "optuna-gp", "random")


class Experiment(NamedTuple):
    problems: str
    budget: int
    instances: int
    peers: tuple[str, ...] = FAST_PEERS
    method: str = "auto"


EXPERIMENTS = {
    "d2": Experiment("bbob,d=2", 100, 10),
    "d5": Experiment("bbob,d=5", 250, 10),
    "d10": Experiment("bbob,d=10", 500, 10),
    "d20": Experiment("bbob,d=20", 1000, 3),
    "short": Experiment("bbob,d=5", 50, 3),
    "long": Experiment("bbob,d=5", 1000, 3),
    "noisy": Experiment("bbob,d=5,relative_noise=0.01", 250, 10),
    "rounded": Experiment("bbob,d=5,digits=4", 250, 10),
    "pending": Experiment("bbob,d=5", 496, 10, (), "auto,pending=8"),
    "tuning": Experiment("tuning", 60, 5, TUNERS),
    "design": Experiment("design", 60, 3, TUNERS),
    "hidden": Experiment("partition-72", 2000, 3, ("cma-es",)),
    "dense": Experiment("partition-dense", 2000, 3, ("cma-es",)),
}


def source_tag() -> str:
    root = Path(lipray.__file__).parent
    files = sorted([*root.glob("methods/auto/*.py"), *root.glob("models/gp*.py"), root / "models/quadratic.py"])
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


def runs_of(experiment: Experiment, tag: str | None = None, workers: int | None = None) -> list[Run]:
    problems, budget, instances, peers, method = experiment
    options = {"early_end": True, "folder": FOLDER, "tag": tag or source_tag(), "workers": workers}
    return sweep(problems, [method, *peers], range(21, 21 + instances), budget, **options)


def print_scores(title: str, runs: list[Run]) -> None:
    print(title)
    summaries = summarize(runs)
    for solver, s in summaries.items():
        score = f"score {s.score:.3f} ± {s.score_error:.3f}  " if np.isfinite(s.score) else ""
        print(f"  {solver:15} {score}rank {s.rank:.2f}  {s.cpu_ms:.2f} ms  {s.errors} crashed")
    if set(FAST_PEERS) <= set(summaries):
        print(f"  ratio to the best peer: {summaries['auto'].score / max(summaries[p].score for p in FAST_PEERS):.2f}")


def print_losses(runs: list[Run]) -> None:
    for problem, same in grouped(runs, "problem").items():
        scores = {solver: s.score for solver, s in summarize(same).items()}
        if scores[best := max(scores, key=scores.get)] > scores["auto"] + 0.05:
            print(f"  loses on {problem}: {scores['auto']:.2f} against {scores[best]:.2f} for {best}")


def report(name: str, tag: str | None, workers: int | None) -> None:
    experiment = EXPERIMENTS[name]
    runs = runs_of(experiment, tag, workers)
    print_scores(f"{name}: {experiment.problems}, {experiment.budget} evaluations", runs)
    if experiment.peers == FAST_PEERS:
        print_losses(runs)
    elif experiment.peers:
        for problem, regrets in median_regrets(runs).items():
            print(f"  {problem}:", ", ".join(f"{solver} {regret:.3g}" for solver, regret in regrets.items()))
    if name in ("d2", "d5"):
        multimodal = expand([experiment.problems.replace("bbob", "bbob-multimodal")])
        print_scores(f"{name}, functions 15 to 24", [run for run in runs if run.problem in multimodal])
    if name == "pending":
        alone = summarize(runs_of(EXPERIMENTS["d5"]._replace(peers=()), tag, workers))["auto"].score
        reached = np.flatnonzero(score_after(runs, np.arange(251), rounds=True) >= alone)
        print(f"  one worker's {alone:.3f} after 250 rounds is reached in round", reached[0] if len(reached) else None)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help=", ".join(EXPERIMENTS))
    parser.add_argument("--workers", type=int, help="run so many cells at a time, on Ray")
    parser.add_argument("--tag", help="reuse the method's runs that were kept under this tag")
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"no experiment {min(unknown)!r}; there are {', '.join(EXPERIMENTS)}")
    for chosen in arguments.experiments or EXPERIMENTS:
        report(chosen, arguments.tag, arguments.workers)
