"""The runs on which the estimated gap and the forecast are fitted ("practice") and judged ("report").

Each run's trials are recorded once and kept, so that a rule can be tried in seconds. Delete the folder when a method
changes. The two sides share no seed, tuning task or fitted model. BBOB's seeds are its instances, and five of the CEC
designs are variants of practice designs.
"""

import contextlib
import itertools
import pickle
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gap_optima import evolved_optimum

import lipray
from lipray.files import write_atomically
from lipray.space.space import Space
from lipray_bench import Task, make_problem
from lipray_bench.problems import SUITES
from lipray_bench.solvers import make_solver
from lipray_bench.solvers.methods import conditional_space

PER_DIMENSION = (50, 20, 100, 35, 70)  # budgets, in turn
OTHER_METHODS = ("sequool", "cgp-tr")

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

    group: str
    problem: str
    solver: str
    seed: int
    budget: int


TINY_CASES = [Case("BBOB", "bbob-1,d=2", "auto", 1, 30), Case("designs", "sizing,d=5,limits=8", "auto", 1, 20)]


def cases(side: str, data: str) -> Iterator[Case]:
    is_report = side == "report"
    seeds = range(21, 41) if is_report else range(1, 21)
    few = seeds[: 1 if is_report else 2]  # for the runs that are dear
    budgets = itertools.cycle(PER_DIMENSION)
    methods = itertools.cycle(OTHER_METHODS)
    for seed, d, function in itertools.product(seeds[:3], (2, 3, 5), SUITES["bbob"]):
        yield Case("BBOB, d = 2 to 5", f"{function},d={d}", "auto", seed, d * next(budgets))
    for seed, problem in itertools.product(few, [*SUITES["nist"], *SUITES["more-wild"]]):
        [row] = [k for k, words in enumerate(FIT_FAMILIES) if problem.split("=")[1].startswith(words)]
        if row % 2 == is_report:
            yield Case(
                "fits", problem, "auto", seed, (15, 50)[seed % 2] * (make_problem(problem, 1, data).dimension + 1)
            )
    for seed, problem in itertools.product(few, SUITES["design-cec" if is_report else "design-practice"]):
        yield Case("designs", problem, "auto", seed, (10, 20)[seed % 2] * (make_problem(problem, 1).dimension + 1))
    tasks = SUITES["yahpo"] if is_report else [*SUITES["yahpo-practice"], *SUITES["yahpo-super-practice"]]
    for seed, problem in itertools.product(seeds[:2], tasks):
        yield Case("tuning", problem, "auto", seed, (200, 80)[seed % 2])
    for function in SUITES["bbob"]:
        for d in (2, 3, 5):
            if not is_report:
                yield Case("BBOB, by SequOOL or CGP", f"{function},d={d}", next(methods), seeds[3], d * next(budgets))
            yield Case("BBOB, by random search", f"{function},d={d}", "random", seeds[3], d * next(budgets))
    if not is_report:
        return
    for seed, problem in itertools.product(seeds[:2], SUITES["yahpo-curves"]):
        yield Case("tuning with pruning", problem, "auto", seed, 20)
    for function in SUITES["bbob"]:
        yield Case("BBOB, 1% noise", f"{function},d=2,relative_noise=0.01", "auto", seeds[4], 2 * next(budgets))


def record(case: Case, data: str | None) -> dict[str, Any]:
    """Points are in the unit cube. `values` is NaN for a trial that has none or is infeasible; `exact` has no noise."""
    problem = make_problem(case.problem, case.seed, data)
    task = Task(problem, 2 * case.budget, case.seed)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        with make_solver(case.solver).study(problem, case.budget, case.seed) as study:
            while (trial := study.ask()) is not None:
                if problem.residuals:
                    study.tell(trial, task.residuals(trial.x))
                elif task.steps > 1:
                    _train(study, trial, task)
                else:
                    study.tell(trial, problem.outputs_by_name(*task.evaluate_goals(trial.x)))
            result = study.result()
        values = np.array([trial.value if trial.status == "ok" else None for trial in result.trials], float)
        exact = [problem.exact(trial.x)[0] for trial in result.trials] if problem.distort else values
    space = Space(conditional_space(problem))
    return {
        "space": conditional_space(problem),
        "points": np.array([space.encode(trial.x) for trial in result.trials]),
        "values": values,
        "exact": np.array(exact),
        "last reports": [trial.curve[-1][1] if trial.status == "pruned" else None for trial in result.trials],
        "stop": result.stop_reason,
        "optimum": problem.optimum,
    }


def _train(study: lipray.Study, trial: lipray.Trial, task: Task) -> None:
    with contextlib.suppress(lipray.Pruned):
        for step, value in enumerate(task.train(trial.x), 1):
            study.report(trial, value, step=step)
        study.tell(trial, value)


def _kept(folder: str | None, words: Any, work: Callable[[], Any]) -> Any:
    if folder is None:
        return work()
    file = Path(folder, re.sub(r"\W+", "-", str(words)).strip("-") + ".pickle")
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, pickle.dumps(work()), durably=False)
    return pickle.loads(file.read_bytes())


def recorded(listed: list[Case], data: str | None, folder: str | None) -> list[dict[str, Any]]:
    """Missing runs are made first. A tuning task's optimum is searched for from the best points of its runs."""
    runs = [_kept(folder, tuple(case), partial(record, case, data)) | {"case": case} for case in listed]
    for run in runs:
        if run["optimum"] is None:
            task = run["case"].problem.removesuffix(",curves")
            alike = [other for other in runs if other["case"].problem.removesuffix(",curves") == task]
            starts = np.array([other["points"][np.nanargmin(other["exact"])] for other in alike[:4]])
            evolved = _kept(folder, task, partial(evolved_optimum, task, starts, data))
            run["optimum"] = min(evolved, *(np.nanmin(other["exact"]) for other in alike))
    return runs
