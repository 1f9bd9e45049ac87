"""How good the first batches of a small study are: the yield short of the best, in batches of 4 with a budget of 24.

python benchmarks/first_batches.py DATA
"""

import csv
import itertools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lipray
from results import Table, arguments, mean_and_error, publish, ratio_and_error

BATCH = 4
BUDGET = 24
AFTER = (4, 8, 12, 24)
FIRST_SEED = 1001  # those below are for practice


class Reaction(NamedTuple):
    space: dict[str, Any]
    run: Callable[[dict[str, Any]], float]
    best: float
    scatter: float = 0.0


def simulated(seed: int, *, stepped: bool) -> Reaction:
    """A product that forms and then decays, at rates that follow Arrhenius's law, the catalyst and the solvent."""
    rng = np.random.default_rng([seed, stepped])
    shape = (rng.integers(3, 7), rng.integers(2, 5))

    def of_pairs(size: float) -> np.ndarray:
        return size * (rng.normal(size=(shape[0], 1)) + 0.7 * rng.normal(size=shape[1]) + 0.4 * rng.normal(size=shape))

    forming, decaying, selectivity = of_pairs(0.8) + rng.normal(-1.5, 0.7), of_pairs(0.4) - 3, of_pairs(0.9) + 0.5
    best_ratio = rng.uniform(1.2, 2.8)

    def run(x: dict[str, Any]) -> Any:
        pair = x["catalyst"], x["solvent"]
        warmth = 1 / 343 - 1 / (273 + x["temperature"])
        forms, decays = np.exp(forming[pair] + 5500 * warmth), np.exp(decaying[pair] + 8500 * warmth)
        left = forms / (decays - forms) * (np.exp(-forms * x["hours"]) - np.exp(-decays * x["hours"]))
        return 100 * left / (1 + np.exp(-selectivity[pair])) / (1 + 0.5 * (x["equivalents"] - best_ratio) ** 2)

    ranges = {"temperature": (20, 120, 5), "hours": (1, 24, 1), "equivalents": (1, 3, 0.1)}
    space: dict[str, Any] = {"catalyst": lipray.Choice(range(shape[0])), "solvent": lipray.Choice(range(shape[1]))}
    space |= {
        name: lipray.Float(low, high, step=step if stepped else None) for name, (low, high, step) in ranges.items()
    }
    levels = [np.arange(low, high + step / 2, step) for low, high, step in ranges.values()]
    grid = dict(zip(space, np.ix_(*map(np.arange, shape), *levels), strict=True))
    return Reaction(space, run, float(run(grid).max()), scatter=1.5)


def measured(path: Path, substrate: str | None = None) -> list[Reaction]:
    """The whole table, or one for each substrate. A combination that was never measured fails."""
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    names = [name for name in rows[0] if name not in ("entry", "yield", substrate)]
    found = []
    for group in sorted({row.get(substrate) for row in rows}):
        yields = {tuple(map(row.get, names)): float(row["yield"]) for row in rows if row.get(substrate) == group}
        space = {}
        for name, cells in zip(names, zip(*yields, strict=True), strict=True):
            is_number = not name.endswith("SMILES")
            space[name] = lipray.Choice(sorted(set(cells), key=float if is_number else str), ordered=is_number)
        found.append(
            Reaction(space, lambda x, yields=yields: yields.get(tuple(x.values()), np.nan), max(yields.values()))
        )
    return found


def shortfalls(reaction: Reaction, method: str, seed: int, last: int = BUDGET) -> np.ndarray:
    """After each run, how far the best true yield so far is below the highest."""
    rng = np.random.default_rng(seed)
    study = lipray.Study(reaction.space, direction="maximize", budget=BUDGET, method=method, seed=seed)
    yields: list[float] = []
    while len(yields) < last and (trials := study.ask_many(BATCH)):
        for trial in trials:
            yields.append(float(reaction.run(trial.x)))
            study.tell(trial, yields[-1] + reaction.scatter * rng.normal())
    return reaction.best - np.maximum.accumulate(np.nan_to_num(yields))


def families(data: Path | None, seeds: range) -> Iterator[tuple[str, list[Reaction]]]:
    yield "simulated, continuous ranges", [simulated(seed, stepped=False) for seed in seeds]
    yield "simulated, ranges in steps", [simulated(seed, stepped=True) for seed in seeds]
    if data:
        tables = {
            "direct arylation": measured(data / "reactions/direct_arylation.csv"),
            "aryl amination, by substrate": measured(data / "reactions/aryl_amination.csv", "Aryl_halide_SMILES"),
        }
        for name, reactions in tables.items():
            yield name, list(itertools.islice(itertools.cycle(reactions), len(seeds)))


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="the folder that holds reactions/")
    given = parser.parse_args()
    seeds = range(FIRST_SEED, FIRST_SEED + (2 if given.tiny else 120))
    warnings.simplefilter("ignore", lipray.LiprayWarning)
    rows = []
    for name, reactions in families(given.data, seeds):
        ours, random = (
            np.array([shortfalls(reaction, method, seed) for reaction, seed in zip(reactions, seeds, strict=True)])
            for method in ("auto", "random")
        )
        ratios = [ratio_and_error(ours[:, runs - 1], random[:, runs - 1]) for runs in AFTER]
        rows.append([name, mean_and_error(ours[:, 11], 1), mean_and_error(random[:, 11], 1), *ratios])
    method = (
        f"Points of yield short of the best, in batches of {BATCH} with a budget of {BUDGET}, over {len(seeds)} seeds. "
        "Each simulated reaction is new, with two choices, three ranges and noise. The measured tables are by Shields "
        "and others, and Ahneman and others. Ratios are lipray's shortfall over random search's."
    )
    losses = (
        "The second batch is often no better than random: four results say little about five parameters. "
        "The arylation's first is no better either."
    )
    columns = ["reaction", "lipray, 12 runs", "random, 12 runs", *(f"ratio, {runs} runs" for runs in AFTER)]
    publish(given, [Table("The first batches of a lab", method, columns, rows, losses)])


if __name__ == "__main__":
    main()
