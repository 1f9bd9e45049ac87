"""The best result in a given time: lipray beside TPE, FLAML, ASHA and random search.

python benchmarks/equal_time.py --data DATA [one] [sixteen] [curves] [real]
"""

import argparse
from collections.abc import Sequence

from comparing import RATIO, SCENARIOS, Columns, best_forms, compared, losses, parsed, pooled, regret_among, row

from lipray_bench import Run
from results import Table, publish

SEEDS = 10
MOST_TRIALS = 10_000  # the time ends every run long before
TASKS = {"one": 4, "sixteen": 3}  # of each scenario, at most
CLOCKS = {"one": "time=30", "sixteen": "time=5,workers=16"}
# A column shows the best of its forms in each row.
COLUMNS = {
    "lipray": ["auto"],
    "grouped TPE": ["optuna-tpe,group"],
    "CFO": ["cfo", "cfo,nested"],
    "BlendSearch": ["blendsearch", "blendsearch,nested"],
    "random": ["random"],
}
WITH_CURVES = {"lipray": ["auto"], "ASHA": ["asha", "asha,grace=4"], "ASHA with TPE": ["asha,tpe", "asha,tpe,grace=4"]}
REAL = {"digits": "train-digits,seconds=4,thinking", "yields": "train-yields,seconds=4,thinking"}
ON_REAL = {"lipray": ["auto"], "grouped TPE": ["optuna-tpe,group"], "CFO": ["cfo"], "BlendSearch": ["blendsearch"]}


def runs_of(given: argparse.Namespace, problems: Sequence[str], columns: Columns) -> dict[str, list[Run]]:
    return compared(given, problems, columns, SEEDS, MOST_TRIALS)


def simulated(given: argparse.Namespace) -> list[Table]:
    scenarios = {"a formula": ["slow-starter,steps=3"]} if given.tiny else SCENARIOS
    clocks = {part: "time=1,workers=2" if given.tiny else CLOCKS[part] for part in CLOCKS if part in given.parts}
    runs = {
        (part, name): runs_of(given, [f"{task},{clock}" for task in tasks[: TASKS[part]]], COLUMNS)
        for part, clock in clocks.items()
        for name, tasks in scenarios.items()
    }
    if given.peers_only or not runs:
        return []
    regret = regret_among(list(runs.values()))
    rows, every = [], []
    for part in clocks:
        workers = {"one": "1 worker", "sixteen": "16 workers"}[part]
        shown = {name: best_forms(runs[part, name], COLUMNS, regret) for name in scenarios}
        every += shown.values()
        rows += [row(f"{workers}, {name}", own, regret) for name, own in shown.items()]
        rows.append(row(f"{workers}, mean", pooled(shown.values()), regret))
    method = (
        "Regret on 11 YAHPO Gym tasks (0: best known; 1: median configuration), 10 seeds, on a simulated clock. One "
        "worker has the time of 30 random configurations; 16 have that of 5, on nine tasks. Every trial takes 5% "
        "of the mean cost more. FLAML's CFO and BlendSearch are told the cheap settings, or the conditions if that "
        "does better."
    )
    return [Table("Tuning in equal time", method, ["regret", *COLUMNS, RATIO], rows, losses(every, regret))]


def with_curves(given: argparse.Namespace) -> list[Table]:
    tasks = [f"{task},curves,{CLOCKS['one']}" for task in SCENARIOS["networks"]]
    runs = runs_of(given, ["slow-starter,steps=8,time=3"] if given.tiny else tasks, WITH_CURVES)
    if given.peers_only:
        return []
    regret = regret_among([runs])
    shown = best_forms(runs, WITH_CURVES, regret)
    method = (
        "The three network tasks on the same clock, where each of 51 epochs is reported and a training may be stopped. "
        "Only a finished training counts. Ray Tune's ASHA first judges after 1 or 4 epochs, whichever does better."
    )
    rows = [row("1 worker", shown, regret)]
    return [
        Table("Equal time, with early stopping", method, ["regret", *WITH_CURVES, RATIO], rows, losses([shown], regret))
    ]


def real(given: argparse.Namespace) -> list[Table]:
    if given.tiny:
        runs = {"digits": runs_of(given, ["train-digits,seconds=0.2,thinking"], ON_REAL)}
    else:
        runs = {name: runs_of(given, [task], ON_REAL) for name, task in REAL.items()}
    if given.peers_only:
        return []

    def loss(run: Run) -> float:
        return min(run.regret, 1.0)

    shown = {name: best_forms(own, ON_REAL, loss) for name, own in runs.items()}
    rows = [row(name, own, loss) for name, own in shown.items()]
    method = (
        "Real scikit-learn models whose costs differ more than a hundredfold, 10 seeds. Digits: the Brier score of a "
        "forest, network or nearest neighbours. Reaction yields: 1 − R² of boosted trees. Each solver has 4 CPU "
        "seconds, its own included, and its answer is judged on test rows."
    )
    return [
        Table(
            "Real learners in equal CPU time",
            method,
            ["test loss", *ON_REAL, RATIO],
            rows,
            losses(shown.values(), loss),
        )
    ]


if __name__ == "__main__":
    given = parsed(__doc__, [*CLOCKS, "curves", "real"])
    tables = simulated(given)
    tables += with_curves(given) if "curves" in given.parts else []
    tables += real(given) if "real" in given.parts else []
    publish(given, tables)
