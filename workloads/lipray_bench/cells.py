"""One cell of a sweep: one solver on one instance of one problem, and its record."""

import contextlib
import importlib
import math
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import lipray
from lipray_bench.problems import make_problem
from lipray_bench.problems.data import Folder
from lipray_bench.problems.problem import Problem
from lipray_bench.solvers import make_solver, modules_of
from lipray_bench.task import Finished, Task

# COCO's targets for the regret, from 10² to 10⁻⁸.
TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)
# A fit is solved when this share of the start's regret is left: τ in Moré and Wild (2009).
EXACT_TAU = 1e-7
NOISY_TAU = 1e-3


@dataclass(frozen=True)
class Cell:
    """`early_end` stops a run on exact values once it has reached the last target."""

    problem: str
    solver: str
    seed: int
    budget: int
    early_end: bool = False


@dataclass(frozen=True)
class Run(Cell):
    """A cell's outcome.

    Attributes:
        value: the exact value at the recommended point: a method's `result.x`, a peer's best observed point.
            None if there is no feasible one. Where the problem has a `test`, it is the value of that.
        cpu_seconds: the solver's own time, without the objective's.
        trace: (evaluation, round, exact value) for each point that looked best so far.
        gap: a method's gap, if it was given `lipschitz`, `tolerance` or `gap`; `gap_kind` says what it rests on.
        error: the traceback, if the cell crashed.
        target: the value at which a fit is solved.
        best_random: the best of many random points, if the problem gives it; `median_random` is their median.
        notes: whatever else an `Instrument` measured.
        reference: with several goals, the point at which hypervolumes end. `value` is then None.
        front_trace: the evaluation and the exact goals of each feasible point that no earlier one matched or beat.
    """

    optimum: float | None = None
    value: float | None = None
    evaluations: int = 0
    rounds: int = 0
    cpu_seconds: float = 0.0
    trace: list[tuple[int, int, float]] = field(default_factory=list, repr=False)
    gap: float | None = None
    gap_kind: str | None = None
    error: str | None = None
    target: float | None = None
    best_random: float | None = None
    median_random: float | None = None
    notes: dict[str, Any] = field(default_factory=dict, repr=False)
    reference: list[float] | None = None
    front_trace: list[list[float]] = field(default_factory=list, repr=False)

    @property
    def regret(self) -> float:
        """How far `value` lies above the optimum; `value` itself where the optimum is not known."""
        return math.inf if self.value is None else float(self._regrets(np.array(self.value)))

    @property
    def score(self) -> float:
        """The share of COCO's 51 targets that the run reached; NaN where the optimum is not known."""
        return math.nan if self.optimum is None else float(targets_reached(self.regret))

    def regret_after(self, steps: Any, *, rounds: bool = False) -> Any:
        """The regret of the best-looking point after so many evaluations or rounds, and `regret` from the end on."""
        trace = np.array(self.trace).reshape(-1, 3)
        regrets = np.append(np.inf, self._regrets(trace[:, 2]))
        during = regrets[np.searchsorted(trace[:, 1 if rounds else 0], steps, side="right")]
        return np.where(np.asarray(steps) >= (self.rounds if rounds else self.evaluations), self.regret, during)

    def _regrets(self, values: Any) -> Any:
        return values if self.optimum is None else np.maximum(values - self.optimum, 0.0)


def targets_reached(regrets: Any) -> Any:
    return np.mean(np.asarray(regrets)[..., None] <= TARGETS, axis=-1)


def run_cell(cell: Cell, data: Folder | None = None) -> Run:
    """Run the cell in this process, on one thread. A crash becomes the run's `error`."""
    known: dict[str, Any] = dict(vars(cell))
    try:
        problem = make_problem(cell.problem, cell.seed, data)
        solver = make_solver(cell.solver)
        known |= yardsticks(problem)
        task = Task(problem, cell.budget, cell.seed, _good_enough(problem) if cell.early_end else -math.inf)
        answer = None
        with _isolated(cell):
            started = time.process_time()
            with contextlib.suppress(Finished):
                answer = solver.solve(task, problem)
            known["cpu_seconds"] = max(time.process_time() - started - task.objective_seconds, 0.0)
            value = task.trace[-1][2] if task.trace else None
            if answer is not None:
                known |= {"gap": answer.gap, "gap_kind": answer.gap_kind, "notes": answer.notes or {}}
            recommended = None if answer is None else answer.x
            if problem.test and task.trace:
                value = problem.test(problem.active(task.best_point if recommended is None else recommended))
            elif recommended is not None:
                value = problem.exact(recommended)[0]
        known |= {"trace": task.trace, "front_trace": task.front_trace}
        return Run(**known, value=value, evaluations=task.evaluations, rounds=task.round)
    except (Exception, SystemExit):
        return Run(**known, error=traceback.format_exc())


def yardsticks(problem: Problem) -> dict[str, Any]:
    """The fields of a `Run` that its value is judged by."""
    if problem.goal_scale:
        return {"reference": np.asarray(problem.goal_scale.reference, float).tolist()}
    best, median = problem.best_and_median or (None, None)
    optimum = None if problem.optimum is None else float(problem.optimum)
    return {"optimum": optimum, "target": _target(problem), "best_random": best, "median_random": median}


def _target(problem: Problem) -> float | None:
    if not problem.residuals or problem.optimum is None or problem.start is None:
        return None
    tau = EXACT_TAU if problem.distort is None else NOISY_TAU
    return float(problem.optimum + tau * (problem.exact(problem.start)[0] - problem.optimum))


def _good_enough(problem: Problem) -> float:
    """The value at which a run may end. Under noise it may not, since the solver could still lose that point."""
    if problem.optimum is None or problem.distort is not None:
        return -math.inf
    target = _target(problem)
    # The factor keeps the regret under the last target whatever the sum rounds to.
    return float(problem.optimum) + 0.99 * TARGETS[-1] if target is None else target


@contextlib.contextmanager
def _isolated(cell: Cell) -> Iterator[None]:
    """Peers print, warn, and draw from NumPy's global generator. None of that may reach the caller, or the clock."""
    state = np.random.get_state()  # noqa: NPY002
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("ignore")
        # A study goes on after its method has raised, and warns with the traceback. Here that fails the cell.
        warnings.filterwarnings("error", r"(?s).*Traceback \(most recent", lipray.LiprayWarning)
        for module in modules_of(cell.solver):
            importlib.import_module(module)
        np.random.seed(cell.seed % 2**32)  # noqa: NPY002
        try:
            with threadpool_limits(1), np.errstate(all="ignore"):
                yield
        finally:
            np.random.set_state(state)  # noqa: NPY002
