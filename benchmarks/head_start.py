"""What related studies and the features of candidates are worth: lipray beside Syne Tune, BayBE and a plain GP.

python benchmarks/head_start.py --data DATA [tuning] [misleading] [amination] [lists]

It needs: pip install syne-tune baybe && pip install --no-deps bocode
"""

import argparse

import numpy as np
from comparing import SCENARIOS, average, best_forms, compared, losses, mean, parsed, pooled, regret_among
from sweeping import ratio

from lipray_bench import Problem, Run, expand
from lipray_bench.scores import grouped
from results import Table, publish

SEEDS = 8
COLD = {"cold start": ["auto"]}
WITH_RELATED = {
    "lipray": ["auto"],
    "their best points as x0": ["auto,best_points"],
    "Syne Tune": ["syne-quantiles", "syne-zero-shot"],
}
ON_LISTS = {
    "lipray": ["auto"],
    "scikit-learn's GP": ["sklearn-gp"],
    "BayBE": ["baybe"],
    "no features": ["auto,features=false"],
}
PICKS = range(10, 31)
SUBSTRATES = [f"aryl-amination,substrate={k}" for k in range(1, 16)]


def valley() -> Problem:
    """For a tiny run: its relatives lie a little to the side."""
    functions = {f"valley {k}": lambda x, k=k: (x["a"] - k / 10) ** 2 + x["b"] ** 2 for k in range(3)}
    return Problem(functions.pop("valley 0"), {"a": (-1, 2), "b": (-1, 2)}, optimum=0.0, relatives=functions)


def scenarios(given: argparse.Namespace) -> dict[str, list[str]]:
    return {"a formula": ["head_start:valley"]} if given.tiny else SCENARIOS


def warm_and_cold(given: argparse.Namespace, tasks: list[str]) -> dict[str, list[Run]]:
    related = 2 if given.tiny else 5
    warm = compared(given, [f"{task},related={related}" for task in tasks], WITH_RELATED, SEEDS, 15)
    return warm | {"cold": compared(given, tasks, COLD, SEEDS, 15).get("auto", [])}


def head_starts(given: argparse.Namespace) -> list[Table]:
    tuning = {name: warm_and_cold(given, tasks) for name, tasks in scenarios(given).items() if "tuning" in given.parts}
    amination = warm_and_cold(given, SUBSTRATES) if "amination" in given.parts and not given.tiny else {}
    misled = {name: misleading(given, tasks) for name, tasks in scenarios(given).items() if "misleading" in given.parts}
    if given.peers_only:
        return []
    columns = WITH_RELATED | {"cold start": ["cold"]}

    def line(name: str, shown: list[list[Run]], figure, digits: int = 3) -> list[str]:
        ratios = (ratio(shown[0], other, figure) for other in (shown[-1], shown[1]))
        return [name, *(mean(own, figure, digits) for own in shown), *ratios]

    rows, tables, lost = [], [], ""
    regret = regret_among([*tuning.values(), *misled.values()]) if tuning or misled else None
    if tuning:
        shown = {name: best_forms(runs, columns, regret) for name, runs in tuning.items()}
        lost = losses(shown.values(), regret).replace("A peer", "Another start").replace("`auto`", "a cold one")
        rows += [
            line(f"regret, {name}", own, regret) for name, own in (shown | {"mean": pooled(shown.values())}).items()
        ]
    if amination:
        rows.append(line("yield short of the best", best_forms(amination, columns, shortfall), shortfall, 1))
    if rows:
        method = (
            "After 15 trials, given five studies of 50 trials on other data sets or substrates; 8 seeds. The regret "
            "is on 11 YAHPO Gym tasks (0: best known; 1: median configuration), and the yield on 15 substrates of a "
            "measured amination. Syne Tune has the better of its quantile and zero-shot methods. BayBE is left "
            "out, as too slow on so many trials."
        )
        tables.append(Table("With related studies", method, ["", *columns, "ratio to cold", "ratio to x0"], rows, lost))
    if misled:
        shown = {name: list(runs.values()) for name, runs in misled.items()}
        rows = [
            [name, *(mean(own, regret) for own in runs), *(ratio(own, runs[0], regret) for own in runs[1:])]
            for name, runs in (shown | {"mean": pooled(shown.values())}).items()
        ]
        method = "The same tuning tasks after 40 trials, when the five studies' values are reversed or shuffled."
        worse = [
            name for name, (cold, backwards, _) in shown.items() if average(backwards, regret) > average(cold, regret)
        ]
        lost = f"Reversed studies do worse than none for {' and '.join(worse)}." if worse else ""
        header = ["regret", "cold start", "reversed", "shuffled", "reversed over cold", "shuffled over cold"]
        tables.append(Table("With related studies that mislead", method, header, rows, lost))
    return tables


def shortfall(run: Run) -> float:
    return run.regret


def misleading(given: argparse.Namespace, tasks: list[str]) -> dict[str, list[Run]]:
    options = ["", *(f",related={2 if given.tiny else 5},mislead={how}" for how in ("reversed", "shuffled"))]
    budget = 8 if given.tiny else 40
    return {
        each: compared(given, [task + each for task in tasks], COLD, SEEDS, budget).get("auto", []) for each in options
    }


def log_rank(run: Run) -> float:
    return float(np.mean(np.log1p(run.regret_after(PICKS))))


def geometric(logs: list[float]) -> str:
    """The geometric mean over the seeds, and its standard error."""
    centre = np.exp(np.mean(logs))
    return f"{centre:.2f} ± {centre * np.std(logs, ddof=1) / np.sqrt(len(logs)):.2f}"


def lists(given: argparse.Namespace) -> list[Table]:
    if given.tiny:
        runs = compared(given, ["branin,candidates=50"], ON_LISTS, SEEDS, PICKS[0])
    else:
        runs = compared(given, expand(["materials"]), ON_LISTS, SEEDS, PICKS[-1])
    if given.peers_only:
        return []
    shown = best_forms(runs, ON_LISTS, log_rank)
    rows = []
    for problem in [*grouped(shown[0], "problem"), None]:
        by_seed = (grouped((run for run in own if problem in (None, run.problem)), "seed").values() for own in shown)
        logs = [np.array([average(same, log_rank) for same in seeds]) for seeds in by_seed]
        ratios = [logs[0] - peer if len(peer) else peer for peer in logs[1:3]]
        name = problem.partition("=")[2] if problem else "all"
        rows.append([name, *(geometric(each) if len(each) else "" for each in (*logs, *ratios))])
    method = (
        "Four lists of 164 to 600 measured materials with 3 to 5 features, from BOCoDe; 8 seeds. The figure is the "
        "rank in its list of the best pick so far, as a geometric mean over picks 10 to 30. The peers begin with five "
        "random picks, and then use expected improvement."
    )
    header = ["rank", *ON_LISTS, "ratio to the GP", "ratio to BayBE"]
    behind = [
        name for name, *_, to_gp, to_baybe in rows if any(float(r.split()[0]) > 1 for r in (to_gp, to_baybe) if r)
    ]
    lost = f"A peer does better on {' and '.join(behind)}." if behind else ""
    return [Table("Lists of candidates", method, header, rows, lost)]


if __name__ == "__main__":
    given = parsed(__doc__, ["tuning", "misleading", "amination", "lists"])
    publish(given, head_starts(given) + (lists(given) if "lists" in given.parts else []))
