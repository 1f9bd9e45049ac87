"""lipray's methods as solvers, run through `lipray.Study`."""

import warnings
from collections import deque
from dataclasses import dataclass
from typing import Any

import lipray
from lipray_bench import spec
from lipray_bench.problems import Problem
from lipray_bench.task import Task

STUDY_OPTIONS = ("lipschitz", "noise", "confidence", "tolerance", "min_volume")
FROM_THE_PROBLEM = "known"


@dataclass(frozen=True)
class MethodSolver:
    """A method, the options of its study, and how many evaluations it keeps pending."""

    method: Any
    options: dict[str, Any]
    pending: int
    reports_gap: bool

    @classmethod
    def from_options(cls, name: str, settings: Any, options: dict[str, Any]) -> "MethodSolver":
        """`settings` is a method, its name or its class. Options that are not the study's go to the class."""
        own = dict(options)
        pending = spec.count("pending", own.pop("pending", 1))
        reports_gap = bool(own.pop("gap", False)) or "lipschitz" in own or "tolerance" in own
        study_options = {key: own.pop(key) for key in STUDY_OPTIONS if key in own}
        build = settings if isinstance(settings, type) else lambda: settings
        spec.check_options(name, build, own)
        return cls(build(**own), study_options, pending, reports_gap)

    def study(self, problem: Problem, budget: int, seed: int) -> "lipray.Study":
        options = dict(self.options)
        for key in ("lipschitz", "noise"):
            if options.get(key) == FROM_THE_PROBLEM:
                options[key] = getattr(problem, key)
                if options[key] is None:
                    raise ValueError(f"{key}={FROM_THE_PROBLEM}, but the problem's is not known. Give a number.")
        if problem.constraints:
            options["constraints"] = [f"`{name}` <= 0" for name in problem.constraints]
        return lipray.Study(problem.space, budget=budget, seed=seed, method=self.method, **options)

    def check(self, problem: Problem, budget: int, what: str) -> None:
        """Raise what the study would raise at its start."""
        try:
            with warnings.catch_warnings(action="ignore"), self.study(problem, budget, 0):
                pass
        except ValueError as error:
            raise ValueError(f"{what}: {error}") from error

    def solve(self, task: Task, problem: Problem) -> "lipray.Result":
        """As on actors whose evaluations all take one round: each result frees a worker, which asks at once."""
        running: deque[tuple[int, Any]] = deque()
        with self.study(problem, task.budget, task.seed) as study:
            while not task.over:
                while len(running) < self.pending and (trial := _next_trial(study, bool(running))) is not None:
                    running.append((task.round + 1, trial))
                if not running:
                    break
                due, trial = running.popleft()
                value, margins = task.evaluate(trial.x, due)
                study.tell(trial, {"value": value, **dict(zip(task.constraints, margins.tolist(), strict=True))})
            return study.result()


def _next_trial(study: "lipray.Study", may_wait: bool) -> Any:
    try:
        return study.ask()
    except lipray.Waiting:
        if may_wait:
            return None
        raise
