"""What a long list of candidates with features costs, in CPU seconds on one core."""

import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import lipray
from results import Table, arguments, publish

FEATURES = 50
TELLING = 5  # of the features
PICKS = 40
KNOWN = 200  # more results than the models hold
LATE_PICKS = 5


def measured(count: int, goals: int, store: Path, picks: int) -> list[str]:
    rng = np.random.default_rng(0)
    table = rng.random((count, FEATURES))
    losses = [((table[:, :TELLING] - rng.random(TELLING)) ** 2).sum(axis=1) for _ in range(goals)]
    space = {"candidate": lipray.Choice([str(k) for k in range(count)], features=table)}
    names = dict.fromkeys(("first", "second")[:goals], "minimize")

    def values(x: dict[str, str]) -> dict[str, float]:
        return {name: loss[int(x["candidate"])] for name, loss in zip(names, losses, strict=True)}

    def proposals(study: lipray.Study, n: int) -> list[float]:
        seconds = []
        for _ in range(n):
            started = time.process_time()
            trial = study.ask()
            seconds.append(time.process_time() - started)
            study.tell(trial, values(trial.x))
        return seconds

    with lipray.Study(space, goals=names, budget=picks + LATE_PICKS, seed=0, store=store) as study:
        early = proposals(study, picks)
        with study.batch():
            for k in rng.choice(count, KNOWN, replace=False):
                study.add(x := {"candidate": str(k)}, values(x))
        late = proposals(study, LATE_PICKS)
    started = time.process_time()
    lipray.load(store)
    seconds = [np.mean(early), np.mean(late), max(early + late), time.process_time() - started]
    return [f"{count:,}", str(goals), *(f"{each:.2f}" for each in seconds), f"{store.stat().st_size / 1e6:.1f}"]


def main() -> None:
    given = arguments(__doc__).parse_args()
    cases = [(1000, 1)] if given.tiny else [(1000, 1), (100_000, 1), (100_000, 2)]
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        picks = 6 if given.tiny else PICKS
        rows = [measured(*case, Path(folder, f"{k}.db"), picks) for k, case in enumerate(cases)]
    method = (
        f"CPU seconds on one core for a proposal from a list with {FEATURES} random features: the mean of the first "
        f"{PICKS}, the mean of {LATE_PICKS} more after {KNOWN} further results, and the slowest of all. One run each."
    )
    losses = "Each `lipray ask` in the shell is a new process, which first repeats the study's earlier proposals."
    columns = ["candidates", "goals", "early", "late", "slowest", "loading the store", "store (MB)"]
    publish(given, [Table("A long list of candidates", method, columns, rows, losses)])


if __name__ == "__main__":
    main()
