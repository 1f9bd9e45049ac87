"""lipray's methods as solvers, run through `lipray.Study`."""

import contextlib
import dataclasses
import itertools
import warnings
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

import lipray
from lipray_bench import spec
from lipray_bench.problems import Problem
from lipray_bench.problems.problem import Earlier, conditional_space
from lipray_bench.task import Answer, Finished, Task

STUDY_OPTIONS = ("lipschitz", "noise", "confidence", "tolerance", "min_volume")
# A method that has a setting of one of these names keeps it.
_YIELDING = ("batch", "screen", "flat", "residuals", "prune", "one_limit", "features", "best_points")
FROM_THE_PROBLEM = "known"
# How many trainings `screen` finishes.
FINALISTS = 3


@dataclasses.dataclass(frozen=True)
class MethodSolver:
    """A method, the options of its study, and how it is run.

    Attributes:
        pending: how many evaluations it keeps running.
        batch: it asks for so many points, and for more only when all of them are back.
        screen: it searches on the value after so many steps, and then finishes the best few trainings.
        flat: it is not told the problem's conditions.
        residuals: it is told a fit's residuals, and not only their sum of squares.
        prune: it is told each step of a training, and may stop that.
        one_limit: the constraints on outputs are given as one, `max(...) <= 0`.
        features: it is told the features of the problem's choices.
        best_points: it starts from the best point of each related study, and is told no more of them.
    """

    method: Any
    options: dict[str, Any]
    pending: int
    reports_gap: bool
    batch: int | None = None
    screen: int | None = None
    flat: bool = False
    residuals: bool = True
    prune: bool = True
    one_limit: bool = False
    features: bool = True
    best_points: bool = False

    @classmethod
    def from_options(cls, name: str, settings: Any, options: dict[str, Any]) -> "MethodSolver":
        """`settings` is a method, its name or its class. Options that are not the study's go to the class."""
        own = dict(options)
        build = settings if isinstance(settings, type) else lambda: settings
        pending = spec.count("pending", own.pop("pending", 1))
        reports_gap = bool(own.pop("gap", False)) or "lipschitz" in own or "tolerance" in own
        study_options = {key: own.pop(key) for key in STUDY_OPTIONS if key in own}
        manner = {key: own.pop(key) for key in _YIELDING if key in own and not spec.takes(build, key)}
        counts = [spec.count(key, manner[key]) for key in ("batch", "screen") if key in manner]
        if len(counts) > 1 or (counts and pending > 1):
            raise ValueError(f"{name!r}: give one of pending, batch and screen.")
        spec.check_options(name, build, own)
        return cls(build(**own), study_options, pending, reports_gap, **manner)

    def study(self, problem: Problem, budget: int, seed: int) -> "lipray.Study":
        options = dict(self.options)
        for key in ("lipschitz", "noise"):
            if options.get(key) == FROM_THE_PROBLEM:
                options[key] = getattr(problem, key)
                if options[key] is None:
                    raise ValueError(f"{key}={FROM_THE_PROBLEM}, but the problem's is not known. Give a number.")
        limited = [f"`{name}`" for name in problem.constraints]
        if self.one_limit and len(limited) > 1:
            limited = [f"max({', '.join(limited)})"]
        if constraints := [*(f"{term} <= 0" for term in limited), *problem.rules]:
            options["constraints"] = constraints
        if problem.goals:
            options["goals"] = dict.fromkeys(problem.goals, "minimize")
        if problem.start is not None:
            options["x0"] = problem.start
        if problem.residuals and self.residuals:
            options["residuals"] = True
        space: Any = problem.space if self.flat else conditional_space(problem)
        if self.features and problem.features:
            space = space | {name: dataclasses.replace(space[name], features=f) for name, f in problem.features.items()}
        if problem.related and self.best_points:
            best = [points[int(np.argmin(values))] for points, values in problem.related]
            options["x0"] = [x for k, x in enumerate(best) if x not in best[:k]]
        elif problem.related:
            options["related"] = [_as_result(space, earlier) for earlier in problem.related]
        return lipray.Study(space, seed=seed, method=self.method, **options, **self._budget(problem, budget))

    def _budget(self, problem: Problem, budget: int) -> dict[str, Any]:
        if problem.clock:
            return {"time_limit": problem.clock.seconds}
        if self.screen:
            return {"budget": _screened(self.screen, problem.steps, budget)}
        return {"step_budget": budget * problem.steps} if self._prunes(problem) else {"budget": budget}

    def check(self, problem: Problem, budget: int) -> None:
        """Raise what the study would raise at its start."""
        if problem.clock and (self.batch or self.screen or self.pending > 1):
            raise ValueError("on the clock, the problem's workers take the place of pending, batch and screen.")
        if self.batch and self._prunes(problem):
            raise ValueError("trainings that may be stopped do not run in batches. Use pending, or prune=false.")
        with warnings.catch_warnings(action="ignore"), self.study(problem, budget, 0):
            pass

    def solve(self, task: Task, problem: Problem) -> Answer | None:
        """None leaves the answer to the task: the best point that it saw."""
        with self.study(problem, task.budget, task.seed) as study:
            if self.screen:
                _screen(study, task, self.screen)
                return None
            with contextlib.suppress(Finished):
                if problem.clock:
                    task.run(_OnTheClock(study, self.prune))
                elif self._prunes(problem):
                    _train(study, task, self.pending)
                else:
                    self._evaluate(study, task, problem)
            result = study.result()
        if result.x is None or problem.goals:
            return None
        if self.reports_gap and result.gap is not None:
            return Answer(result.x, float(result.gap.value), result.gap.kind)
        return Answer(result.x)

    def _prunes(self, problem: Problem) -> bool:
        return self.prune and problem.curve is not None

    def _evaluate(self, study: "lipray.Study", task: Task, problem: Problem) -> None:
        """As on actors whose evaluations all take one round: each result frees a worker, which asks at once."""
        running: deque[tuple[int, Any]] = deque()
        while not task.over:
            if not (self.batch and running):
                trials = _ask(study, self.batch or self.pending, len(running))
                running.extend((task.round + 1, trial) for trial in trials)
            if not running:
                break
            due, trial = running.popleft()
            if problem.residuals and self.residuals:
                study.tell(trial, task.residuals(trial.x, due))
            else:
                study.tell(trial, problem.outputs_by_name(*task.evaluate_goals(trial.x, due)))


@dataclasses.dataclass
class _OnTheClock:
    study: "lipray.Study"
    prune: bool

    def ask(self, time_left: float) -> tuple[Any, Any] | None:
        try:
            trial = self.study.ask(time_left=time_left)
        except lipray.Waiting:
            return None
        return None if trial is None else (trial, trial.x)

    def stops(self, trial: Any, step: int, value: float, seconds: float) -> bool:
        try:
            if self.prune:
                self.study.report(trial, value, step=step, seconds=seconds)
        except lipray.Pruned:
            return True
        return False

    def tell(self, trial: Any, value: float, seconds: float) -> None:
        self.study.tell(trial, value, seconds=seconds)


def _as_result(space: Any, earlier: Earlier) -> "lipray.Result":
    with lipray.Study(space, method="random", budget=len(earlier.values)) as study:
        for x, value in zip(*earlier, strict=True):
            study.add(x, value)
        return study.result()


def _ask(study: "lipray.Study", workers: int, busy: int) -> list["lipray.Trial"]:
    """A trial for each free worker, or as many as the method has."""
    trials: list[lipray.Trial] = []
    try:
        while busy + len(trials) < workers and (trial := study.ask()) is not None:
            trials.append(trial)
    except lipray.Waiting:
        if not busy and not trials:
            raise
    return trials


def _train(study: "lipray.Study", task: Task, workers: int) -> None:
    """The running trainings take one step each, in turn."""
    running: deque[tuple[Any, Iterator[tuple[int, float]]]] = deque()
    while not task.over:
        running.extend((trial, enumerate(task.train(trial.x), 1)) for trial in _ask(study, workers, len(running)))
        if not running:
            break
        trial, training = running.popleft()
        step, value = next(training)
        try:
            study.report(trial, value, step=step)
        except lipray.Pruned:
            continue
        if step == task.steps:
            study.tell(trial, value)
        else:
            running.append((trial, training))


def _screened(first_steps: int, steps: int, budget: int) -> int:
    """How many trainings can begin, if the finalists are to end within the budget."""
    if first_steps >= steps or budget < FINALISTS:
        raise ValueError(f"screen needs curves of more than {first_steps} steps, and a budget of {FINALISTS} or more.")
    return (budget * steps - FINALISTS * (steps - first_steps)) // first_steps


def _screen(study: "lipray.Study", task: Task, first_steps: int) -> None:
    paused = []
    while (trial := study.ask()) is not None:
        training = task.train(trial.x)
        *_, value = itertools.islice(training, first_steps)
        study.tell(trial, value)
        paused.append((value, trial.id, training))
    for _, _, training in sorted(paused)[:FINALISTS]:
        list(training)
