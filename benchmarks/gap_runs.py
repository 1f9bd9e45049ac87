"""The runs on which the estimated gap and the forecast are calibrated, and those on which they are judged.

A family is one YAHPO scenario, one table of reactions, one model that is fitted, or one BBOB function. No family is
on both sides, except in the groups that say "new tasks".
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from lipray_bench import make_problem
from lipray_bench.problems import SUITES
from lipray_bench.problems.yahpo import Surrogate

CALIBRATION = "calibration"
HELD_OUT = "held out"
TUNING_BUDGET = 300
FURTHER_TASKS = {"lcbench": 19, "rbv2-xgboost": 12, "rbv2-rpart": 12}  # beyond those of the suites
FIT_BUDGET_PER_DIMENSION = 40
PER_DIMENSION = (50, 20, 100, 35, 70, 12, 150)  # budgets, in turn; 7 is coprime to the number of kinds of landscape
OTHER_METHODS = ("random", "sequool", "cgp-tr")
NOISES = ("range_noise=0.002", "relative_noise=0.02", "digits=3")

# Problems whose names begin with one of a row's words fit the same model. The rows go to the two sides in turn.
FIT_FAMILIES = (
    *(("bard",), ("bdqrtic",), ("box_3d",), ("BoxBOD", "Misra1"), ("brown_almost",), ("brown_dennis",)),
    *(("chebyquad",), ("Chwirut",), ("cube", "rosenbrock"), ("DanWood",), ("Eckerle4",), ("ENSO",)),
    *(("freudenstein",), ("Gauss", "osborne_two"), ("Hahn1", "Kirby2", "Thurber"), ("heart",), ("helical",)),
    *(("jennrich",), ("Lanczos", "MGH17", "osborne_one"), ("linear",), ("mancino",), ("MGH09", "kowalik")),
    *(("MGH10", "meyer", "Bennett5"), ("Nelson",), ("powell",), ("Rat4",), ("Roszman1",), ("watson",)),
)


class Case(NamedTuple):
    """One run. `solver` is written as for `lipray bench`, and with curves `budget` counts whole trainings."""

    side: str
    group: str
    family: str
    problem: str
    solver: str
    seed: int
    budget: int


def cases(data: str) -> list[Case]:
    return [*_tuning(data), *_reactions(), *_fits(data), *_bbob(), *_synthetic()]


def _tasks(scenario: str, *suites: str) -> list[str]:
    return list(dict.fromkeys(text for suite in suites for text in SUITES[suite] if text.startswith(scenario)))


def _further_tasks(scenario: str, data: str) -> list[str]:
    """Runs on one task are much alike, so more tasks tell more than more seeds."""
    suited = {text.removesuffix(",curves") for texts in SUITES.values() for text in texts}
    tasks = Surrogate(make_problem(_tasks(scenario, "yahpo")[0], 1, data).files).tasks
    texts = (f"{scenario},task={task}" for task in tasks)
    return [text for text in texts if text not in suited][: FURTHER_TASKS[scenario]]


def _tuning(data: str) -> Iterator[Case]:
    trained = _tasks("lcbench", "yahpo-curves-practice")
    new_trained = _tasks("lcbench", "yahpo-curves")
    suited = [
        (CALIBRATION, "tuning", [text.removesuffix(",curves") for text in trained], 3),
        (CALIBRATION, "tuning", _tasks("rbv2-super", "yahpo-super-practice"), 3),
        (HELD_OUT, "tuning", _tasks("rbv2-xgboost", "yahpo", "yahpo-practice"), 3),
        (HELD_OUT, "tuning", _tasks("rbv2-rpart", "yahpo", "yahpo-practice"), 3),
        (HELD_OUT, "tuning, new tasks", [text.removesuffix(",curves") for text in new_trained], 3),
        (HELD_OUT, "tuning, new tasks", _tasks("rbv2-super", "yahpo-super"), 2),
    ]
    for side, group, problems, seeds in suited:
        for problem in problems:
            family = problem.split(",")[0]
            for seed in _seeds(side, seeds):
                yield Case(side, group, family, problem, "auto", seed, TUNING_BUDGET)
            seed = _seeds(side, 2)[1]
            yield Case(side, "noisy", family, f"{problem},median_noise=0.05", "auto", seed, 100)
            yield Case(side, "other methods", family, problem, "random", seed, TUNING_BUDGET)
    for side, family in [(CALIBRATION, "lcbench"), (HELD_OUT, "rbv2-xgboost"), (HELD_OUT, "rbv2-rpart")]:
        for problem, seed in itertools.product(_further_tasks(family, data), _seeds(side, 2)):
            yield Case(side, "tuning", family, problem, "auto", seed, TUNING_BUDGET)
    for side, group, problems in [(CALIBRATION, "pruned", trained), (HELD_OUT, "pruned, new tasks", new_trained)]:
        for problem, (seed, trainings) in itertools.product(problems, zip(_seeds(side, 4), (25, 50) * 2, strict=True)):
            yield Case(side, group, "lcbench", problem, "auto", seed, trainings)


def _reactions() -> Iterator[Case]:
    for side, problem in [(CALIBRATION, "aryl-amination"), (HELD_OUT, "direct-arylation")]:
        for seed, (k, budget) in itertools.product(_seeds(side, 5), enumerate((50, 50, 100, 100))):
            yield Case(side, "reactions", problem, problem, "auto,batch=5" if k % 2 else "auto", seed + 200 * k, budget)


def _fits(data: str) -> Iterator[Case]:
    for problem in [*SUITES["nist"], *SUITES["more-wild"]]:
        name = problem.split("=")[1]
        [row] = [k for k, words in enumerate(FIT_FAMILIES) if name.startswith(words)]
        side = HELD_OUT if row % 2 else CALIBRATION
        family = FIT_FAMILIES[row][0]
        budget = FIT_BUDGET_PER_DIMENSION * make_problem(problem, 1, data).dimension
        for seed in _seeds(side, 4 if problem.startswith("nist") else 2):
            yield Case(side, "fits as residuals", family, problem, "auto", seed, budget)
            yield Case(side, "fits as a sum", family, problem, "auto,residuals=false", seed, budget)


def _bbob() -> Iterator[Case]:
    budgets = itertools.cycle(PER_DIMENSION)
    methods = itertools.cycle(OTHER_METHODS)
    for number, function in enumerate(SUITES["bbob"], 1):
        side = CALIBRATION if number % 2 else HELD_OUT
        for d, seed in itertools.product((2, 3, 5), _seeds(side, 5)):
            yield Case(side, "BBOB", function, f"{function},d={d}", "auto", seed, d * next(budgets))
        for d, seed in itertools.product((2, 5), _seeds(side, 2)):
            yield Case(side, "other methods", function, f"{function},d={d}", next(methods), seed, d * next(budgets))
        first, second = _seeds(side, 2)
        yield Case(side, "workers", function, f"{function},d=3", "auto,batch=8", second, 3 * next(budgets))
        yield Case(side, "noisy", function, f"{function},d=2,relative_noise=0.01", "auto", first, 2 * next(budgets))
        yield Case(side, "10 and 30 dimensions", function, f"{function},d=10", "auto", second, 400)
        yield Case(side, "10 and 30 dimensions", function, f"{function},d=30", "auto", second, 360)
        yield Case(side, "mixed", function, f"bbob-mixint-{number},d=5", "auto", first, 150)


def _synthetic() -> Iterator[Case]:
    plain = "gap_landscapes:landscape"
    kinds = [
        *(("landscapes", f"{plain},d={d}", count) for d, count in {1: 20, 2: 50, 3: 30, 5: 20, 10: 5}.items()),
        *(("noisy", f"{plain},d={d},{noise}", 5) for d in (2, 4) for noise in NOISES),
        *(("mixed", f"gap_landscapes:mixed_landscape,d={d}", 15) for d in (3, 5)),
        *(("landscapes", f"gap_landscapes:pit,d={d}", 9) for d in (1, 2, 3)),
    ]
    budgets = itertools.cycle(PER_DIMENSION)
    methods = itertools.cycle(OTHER_METHODS[:2])
    for group, problem, count in kinds:
        for seed in range(1, count + 1):
            budget = next(budgets) * max(make_problem(problem, seed).dimension, 2)
            family = f"{problem.split(',')[0]} {seed % 5}"
            yield Case(CALIBRATION, group, family, problem, "auto", seed, budget)
            if group == "landscapes":
                yield Case(CALIBRATION, "other methods", family, problem, next(methods), seed, budget)


def _seeds(side: str, count: int) -> range:
    first = 1 if side == CALIBRATION else 101
    return range(first, first + count)
