"""Record every trial of the runs in `gap_runs`, once. The estimate and the forecast are then read from their prefixes.

A finished run is kept whatever changes in the source, where the sweep's own cache would drop it with each change of a
constant. So delete the folder when a method changes. Recording takes about 25 minutes of CPU, and needs optimagic.
"""

import argparse
import contextlib
import math
import pickle
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing import Pool
from pathlib import Path
from typing import Any

import numpy as np
from gap_optima import evolved_optimum
from gap_runs import Case, cases

import lipray
from lipray.bounds.evidence import Evidence
from lipray.results.gain import run_gain
from lipray.space.domain import Domain
from lipray.space.problem import Problem
from lipray.space.space import Space
from lipray_bench import Task, make_problem
from lipray_bench.solvers import make_solver
from lipray_bench.solvers.methods import conditional_space

PROCESSES = 2
_EVOLVED_RUNS = 4


class Trace:
    """A recorded run, which can be told again to the code that a study uses."""

    def __init__(self, case: Case, run: dict[str, Any]) -> None:
        self.case = case
        self.values = run["values"]
        self.lowest = np.fmin.accumulate(self.values)
        self._run = run

    def __len__(self) -> int:
        return len(self.values)

    def problem(self, **options: Any) -> Problem:
        if self.case.group == "fits as residuals":
            options |= {"residuals": True, "best_possible": 0.0}
        return Problem(Domain(Space(self._run["space"])), len(self), **options)

    def replay(self, evidence: Evidence) -> Iterator[tuple[int, np.ndarray]]:
        """After each trial from the first result on: their number, and the best point."""
        for turn, (point, value) in enumerate(zip(self._run["points"], self.values.tolist(), strict=True)):
            if math.isfinite(value):
                evidence.add(point, value, turn)
            else:
                curve = self._run["curves"][turn]
                evidence.add_valueless(turn, point, float(curve[-1][1]) if self._run["pruned"][turn] else None)
            if len(evidence.samples):
                yield turn + 1, evidence.samples.points[evidence.samples.means.argmin()]

    def regret(self, count: int) -> float:
        """The true regret of the point that looked best after so many trials."""
        return max(self._run["exact"][np.nanargmin(self.values[:count])] - self._run["optimum"], 0.0)

    def gain(self, count: int) -> float:
        values = self.values[:count]
        return run_gain(values[np.isfinite(values)].tolist(), self.lowest[count - 1])

    def gain_between(self, first: int, last: int) -> float:
        """0 if there was no result after `first` trials."""
        return float(np.nan_to_num(self.lowest[first - 1] - self.lowest[last - 1]))


def record(case: Case, data: str) -> dict[str, Any]:
    """Points are in the unit cube. `values` is NaN for a trial that failed or was pruned; `exact` has no noise."""
    problem = make_problem(case.problem, case.seed, data)
    solver = make_solver(case.solver)
    task = Task(problem, 2 * case.budget, case.seed)
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        with solver.study(problem, case.budget, case.seed) as study:
            while batch := _asked(study, solver.batch or 1):
                for trial in batch:
                    _run(study, trial, task, residuals=problem.residuals and solver.residuals)
            trials = study.result().trials
        exact = [problem.exact(t.x)[0] if problem.distort else t.value for t in trials]
    space = Space(conditional_space(problem))
    return {
        "space": conditional_space(problem),
        "points": np.array([space.encode(trial.x) for trial in trials]),
        "values": np.array([trial.value for trial in trials], float),
        "exact": np.array(exact, float),
        "pruned": np.array([trial.status == "pruned" for trial in trials]),
        "curves": [np.array(trial.curve, np.float32) for trial in trials],
        "optimum": problem.optimum if problem.optimum is not None else problem.best_and_median[0],
    }


def _asked(study: lipray.Study, count: int) -> list[lipray.Trial]:
    trials = []
    with contextlib.suppress(lipray.Waiting):
        while len(trials) < count and (trial := study.ask()) is not None:
            trials.append(trial)
    return trials


def _run(study: lipray.Study, trial: lipray.Trial, task: Task, *, residuals: bool) -> None:
    if residuals:
        study.tell(trial, task.residuals(trial.x))
        return
    with contextlib.suppress(lipray.Pruned):
        for step, value in enumerate(task.train(trial.x), 1):
            if task.steps > 1:
                study.report(trial, value, step=step)
        study.tell(trial, value)


def _task(case: Case) -> str | None:
    """The YAHPO task, without its options."""
    return ",".join(case.problem.split(",")[:2]) if "task=" in case.problem else None


def _file(folder: str, *words: Any) -> Path:
    return Path(folder, re.sub(r"\W+", "-", " ".join(map(str, words))) + ".pickle")


def _trace_file(folder: str, case: Case) -> Path:
    return _file(folder, case.problem, case.solver, case.seed, case.budget)


def _keep(file: Path, work: Callable[[], Any]) -> None:
    unfinished = file.with_suffix(".part")
    unfinished.write_bytes(pickle.dumps(work()))
    unfinished.replace(file)


def _read(file: Path) -> Any:
    return pickle.loads(file.read_bytes())


def _optimum(task: str, files: list[Path], data: str) -> float:
    """The best value of the task's runs, of many random points, and of an evolution from the runs' best points."""
    runs = sorted(map(_read, files), key=lambda run: np.nanmin(run["exact"]))
    starts = np.array([run["points"][np.nanargmin(run["exact"])] for run in runs[:_EVOLVED_RUNS]])
    return min(np.nanmin(runs[0]["exact"]), runs[0]["optimum"], evolved_optimum(task, starts, data))


def _record_missing(listed: list[Case], data: str, folder: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    runs = {_trace_file(folder, case): partial(record, case, data) for case in listed}
    optima = {
        _file(folder, task): partial(_optimum, task, [_trace_file(folder, c) for c in listed if _task(c) == task], data)
        for task in map(_task, listed)
        if task
    }
    with Pool(PROCESSES) as pool:
        for jobs in (runs, optima):
            pool.starmap(_keep, [job for job in jobs.items() if not job[0].exists()], chunksize=1)


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", help="the folder of public data that docs/suites.md describes")
    parser.add_argument("--folder", default="out/gap", help="where the runs are kept")
    return parser


def traces(side: str, given: argparse.Namespace) -> list[Trace]:
    """The runs of one side. Those that are missing are recorded first."""
    listed = [case for case in cases(given.data) if case.side == side]
    _record_missing(listed, given.data, given.folder)
    found = []
    for case in listed:
        run = _read(_trace_file(given.folder, case))
        if task := _task(case):
            run["optimum"] = _read(_file(given.folder, task))
        found.append(Trace(case, run))
    return found
