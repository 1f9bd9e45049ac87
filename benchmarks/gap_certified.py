"""The certified gap: whether the true regret ever exceeds it, and how many evaluations a proof takes.

After each result the stopping rule is offered a tolerance just under the true regret, which it must refuse, and the
display's gap is compared with the regret. At every tenth step so is the gap of `study.result()`.
"""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from sweeping import FOLDER, sound

import lipray
from lipray.bounds.evidence import Evidence
from lipray.methods import Domain, Problem
from lipray.space.space import Space
from lipray_bench import Problem as TestProblem
from lipray_bench import Task, sweep
from lipray_bench.runner import plan, run_cells
from lipray_bench.solvers import Instrument
from results import Table, arguments, publish

BUDGET = 60
STEPS_BETWEEN_RESULTS = 10
FUNCTIONS = ["cone,shift", "needle,shift", "ackley,shift", "sphere", "styblinski-tang"]
METHODS = ["cgp", "cgp-adaptive", "cgp-tr", "cgp-hybrid", "auto", "random"]
NOISES = {"none": "", "2% of the range": ",range_noise=0.02"}
MOST_EVALUATIONS = 1000
MOST_DIMENSIONS = 5


class Case(NamedTuple):
    lipschitz: float | str
    power: int = 1
    noise: float = 0
    tolerance: float = 0.01


CASES = {
    "cone, L = 1.2": Case(1.2),
    "cone, L = 2": Case(2),
    "cone, L = 5": Case(5),
    "cone, L = 2, `noise=0.01`, to a gap of 0.1": Case(2, noise=0.01, tolerance=0.1),
    "bowl, with its least valid L": Case("known", power=2),
}


@Instrument
def check(task: Task, problem: Any, method: str, pending: int) -> dict[str, Any]:
    """Whether a certified gap was too small, whether the certificate was voided, and the largest regret / gap."""
    space = Space(task.space)
    constants = {"lipschitz": problem.lipschitz, "noise": problem.noise}
    study = lipray.Study(task.space, budget=task.budget, method=method, seed=task.seed, **constants)
    evidence = Evidence(Problem(Domain(space), task.budget, **constants))
    rng = np.random.default_rng(task.seed)
    running = []
    found = {"broken": False, "voided": False, "closest": 0.0}
    while not task.over:
        running += study.ask_many(pending - len(running))
        trial = running.pop(rng.integers(len(running)))
        study.tell(trial, value := task(trial.x))
        evidence.add(space.encode(trial.x), value)
        if (answer := evidence.recommended()) is None:
            return found | {"voided": True}
        regret = problem.function(space.decode(answer)) - problem.optimum
        if regret > 0 and evidence.gap_within(answer, regret * (1 - 1e-9)) is not None:
            found["broken"] = True
        pairs = [(regret, evidence.gap(answer, thorough=False).value)]
        if task.evaluations % STEPS_BETWEEN_RESULTS == 0:
            result = study.result()
            pairs.append((problem.function(result.x) - problem.optimum, result.gap.value))
        if any(regret > gap for regret, gap in pairs):
            found["broken"] = True
        found["closest"] = max(found["closest"], *(regret / gap for regret, gap in pairs))
    return found


def validity(tiny: bool) -> Table:
    cases = itertools.product(NOISES.values(), [1, 8], range(1, 6), METHODS)
    functions = itertools.cycle(FUNCTIONS)
    cells = []
    for seed, (noise, pending, d, method) in enumerate(cases, 21):
        solver = f"gap_certified:check,method={method},pending={pending}"
        cells += plan(f"{next(functions)},d={d}{noise}", solver, [seed], BUDGET)
    runs = sound(run_cells(cells[:: len(cells) // 2]) if tiny else run_cells(cells, folder=FOLDER))
    rows = []
    for name, noise in NOISES.items():
        notes = [run.notes for run in runs if ("noise" in run.problem) == bool(noise)]
        counts = [sum(each[what] for each in notes) for what in ("broken", "voided")]
        rows.append([name, len(notes), *counts, f"{max(each['closest'] for each in notes):.2f}"])
    method = (
        f"Runs of {BUDGET} evaluations on five functions with known constants, in 1 to 5 dimensions, by six methods, "
        "with 1 or 8 points pending. The gap is compared with the true regret (the distance to the optimum) after "
        "every result. Under noise, 5% of the runs are allowed to fail."
    )
    columns = ["noise", "runs", "with a gap ever too small", "constants wrongly rejected", "largest regret / gap"]
    return Table("The certified gap: whether it holds", method, columns, rows)


def funnel(seed: int, d: int, power: int, sigma: float) -> TestProblem:
    """The distance to a random point, to this power. The seed draws the point, and then the noise."""
    rng = np.random.default_rng(seed)
    tip = rng.uniform(0.2, 0.8, d)
    farthest = np.linalg.norm(np.maximum(tip, 1 - tip))
    return TestProblem(
        lambda x: np.linalg.norm(x - tip) ** power,
        [(0, 1)] * d,
        optimum=0.0,
        lipschitz=power * farthest ** (power - 1),
        distort=lambda value, _: value + sigma * rng.normal(),
    )


def evaluations(case: Case, d: int, folder: str | None) -> float:
    """Infinite if most seeds do not reach the tolerance."""
    problem = f"gap_certified:funnel,d={d},power={case.power},sigma={case.noise}"
    solver = f"cgp,lipschitz={case.lipschitz},noise={case.noise},tolerance={case.tolerance}"
    runs = sound(sweep(problem, solver, range(21, 24), MOST_EVALUATIONS, folder=folder))
    return float(np.median([run.evaluations if run.gap <= case.tolerance else math.inf for run in runs]))


def reach(tiny: bool) -> Table:
    dimensions = range(1, 2 if tiny else MOST_DIMENSIONS + 1)
    rows = []
    for name, case in CASES.items():
        row, needed = [name], 0.0
        for d in dimensions:
            if needed == math.inf:
                row.append("")
                continue
            needed = evaluations(case, d, None if tiny else FOLDER)
            row.append(f"{needed:.0f}" if needed < math.inf else f"over {MOST_EVALUATIONS:,}")
        rows.append(row)
    method = (
        'Evaluations that `"cgp"` needs to prove a gap of 0.01 on the unit cube: the median of three seeds. The cone '
        "has slope 1, the bowl is its square, and L is the `lipschitz` that was given."
    )
    losses = "The cost grows exponentially with the parameters, and faster with a loose constant or a flat bottom."
    columns = ["objective", *(f"d = {d}" for d in dimensions)]
    return Table("The certified gap: what a proof costs", method, columns, rows, losses)


def main() -> None:
    given = arguments(__doc__).parse_args()
    publish(given, [validity(given.tiny), reach(given.tiny)])


if __name__ == "__main__":
    main()
