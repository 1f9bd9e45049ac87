"""The tuners, which are given integers, choices and conditions as they are: Optuna's samplers, ASHA, and SMAC."""

import contextlib
import dataclasses
import functools
import math
import tempfile
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import lipray
from lipray_bench import spec
from lipray_bench.problems.parameters import as_parameter
from lipray_bench.solvers.peers import new_seed
from lipray_bench.task import Task

PRUNERS = (None, "hyperband", "median")


def optuna_tpe(task: Task, group: bool = False, batch: int = 1, pruner: str | None = None) -> None:
    """Optuna's TPE sampler."""
    import optuna

    grouping = {"multivariate": True, "group": True} if group else {}
    sampler = optuna.samplers.TPESampler(seed=new_seed(task), **grouping)
    if spec.one_of("pruner", pruner, PRUNERS) is None and not task.clock:
        _sample(task, _study(task, sampler), spec.count("batch", batch))
    elif batch != 1:
        raise ValueError("batch goes neither with a pruner nor with the clock.")
    elif pruner == "hyperband":
        task.run(_Optuna(task, _study(task, sampler, optuna.pruners.HyperbandPruner(max_resource=task.steps))))
    else:
        rule = optuna.pruners.MedianPruner() if pruner else optuna.pruners.NopPruner()
        task.run(_Optuna(task, _study(task, sampler, rule)))


def asha(task: Task, tpe: bool = False, grace: int = 1, reduction: int = 4) -> None:
    """Ray Tune's ASHA, on random points or on grouped TPE's."""
    import optuna
    from ray.tune.schedulers import ASHAScheduler

    seed = new_seed(task)
    grouped = functools.partial(optuna.samplers.TPESampler, multivariate=True, group=True)
    sampler = grouped(seed=seed) if tpe else optuna.samplers.RandomSampler(seed)
    scheduler = ASHAScheduler("step", "value", "min", task.steps, spec.count("grace", grace), reduction)
    task.run(_Asha(task, _study(task, sampler), scheduler))


def optuna_gp(task: Task, deterministic: bool = False) -> None:
    """Optuna's GP sampler."""
    import optuna

    sampler = optuna.samplers.GPSampler(seed=new_seed(task), deterministic_objective=deterministic)
    _sample(task, _study(task, sampler), batch=1)


def optuna_nsga2(task: Task, population: int = 50, batch: int = 1) -> None:
    """Optuna's NSGA-II."""
    import optuna

    sampler = optuna.samplers.NSGAIISampler(
        population_size=spec.count("population", population, 2), seed=new_seed(task)
    )
    _sample(task, _study(task, sampler), spec.count("batch", batch))


def _study(task: Task, sampler: Any, pruner: Any = None) -> Any:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    directions = ["minimize"] * (len(task.goals) or 1)
    # Hyperband draws each trial's bracket from the study's name.
    return optuna.create_study(sampler=sampler, pruner=pruner, directions=directions, study_name=f"seed-{task.seed}")


def _sample(task: Task, study: Any, batch: int) -> None:
    while not task.over:
        due = task.round + 1
        for trial, x in [_ask(task, study) for _ in range(batch)]:
            values, margins = task.evaluate_goals(x, due)
            for name, margin in zip(task.constraints, margins, strict=True):
                trial.set_constraint(name, margin)
            study.tell(trial, values.tolist())


@dataclasses.dataclass
class _Optuna:
    task: Task
    study: Any

    def ask(self, time_left: float) -> tuple[Any, Any]:
        return _ask(self.task, self.study)

    def stops(self, trial: Any, step: int, value: float, seconds: float) -> bool:
        trial.report(value, step)
        return trial.should_prune() and self._pruned(trial)

    def _pruned(self, trial: Any) -> bool:
        import optuna

        self.study.tell(trial, state=optuna.trial.TrialState.PRUNED)
        return True

    def tell(self, trial: Any, value: float, seconds: float) -> None:
        if self.task.steps > 1:
            trial.report(value, self.task.steps)
        self.study.tell(trial, value)


@dataclasses.dataclass
class _Asha(_Optuna):
    """The scheduler reads only a trial's id, so Ray need not start."""

    scheduler: Any

    def stops(self, trial: Any, step: int, value: float, seconds: float) -> bool:
        known = SimpleNamespace(trial_id=trial.number)
        if step == 1:
            self.scheduler.on_trial_add(None, known)
        if self.scheduler.on_trial_result(None, known, {"step": step, "value": value}) != self.scheduler.STOP:
            return False
        trial.report(value, step)
        return self._pruned(trial)


def _ask(task: Task, study: Any) -> tuple[Any, Any]:
    """A trial, and its point of the task's space."""
    trial = study.ask()
    x: dict[str, Any] = {}
    for name, p in named_parameters(task).items():
        if not task.is_active(name, x):
            continue
        if isinstance(p, lipray.Choice):
            x[name] = trial.suggest_categorical(name, list(p.values))
        else:
            suggest = trial.suggest_int if isinstance(p, lipray.Int) else trial.suggest_float
            x[name] = suggest(name, p.low, p.high, log=p.log, step=p.step)
    return trial, as_point(task, x)


def named_parameters(task: Task) -> dict[str, Any]:
    named = task.space if isinstance(task.space, Mapping) else {f"x{k}": pair for k, pair in enumerate(task.space)}
    return {name: as_parameter(parameter) for name, parameter in named.items()}


def as_point(task: Task, x: dict[str, Any]) -> Any:
    return x if isinstance(task.space, Mapping) else np.array(list(x.values()))


def smac(task: Task) -> None:
    """SMAC's random forest, as it is set for tuning."""
    from smac import HyperparameterOptimizationFacade, Scenario
    from smac.main.exceptions import ConfigurationSpaceExhaustedException
    from smac.runhistory import TrialValue

    parameters = named_parameters(task)
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(ConfigurationSpaceExhaustedException):
        scenario = Scenario(
            _configuration_space(task),
            deterministic=True,
            n_trials=task.budget,
            seed=new_seed(task),
            output_directory=Path(folder),
        )
        search = HyperparameterOptimizationFacade(scenario, lambda config, seed: 0.0, logging_level=False)
        while not task.over:
            trial = search.ask()
            x = {name: _from_smac(trial.config[name], p) for name, p in parameters.items() if name in trial.config}
            cost = task.penalised(as_point(task, x))
            search.tell(trial, TrialValue(cost if math.isfinite(cost) else scenario.crash_cost), save=False)


def _configuration_space(task: Task) -> Any:
    """A choice is given by its index, and a parameter with steps by its level."""
    import ConfigSpace

    parameters = named_parameters(task)
    space = ConfigSpace.ConfigurationSpace(seed=new_seed(task))
    for name, p in parameters.items():
        if isinstance(p, lipray.Choice):
            space.add(ConfigSpace.Categorical(name, list(range(len(list(p.values))))))
        elif _by_level(p):
            space.add(ConfigSpace.Integer(name, (0, math.floor((p.high - p.low) / p.step + 1e-9))))
        else:
            kind = ConfigSpace.Integer if isinstance(p, lipray.Int) else ConfigSpace.Float
            space.add(kind(name, (p.low, p.high), log=p.log))
    for name, needed in task.conditions.items():
        parts = [
            ConfigSpace.InCondition(space[name], space[parent], [_to_smac(v, parameters[parent]) for v in values])
            for parent, values in needed.items()
        ]
        space.add(functools.reduce(ConfigSpace.AndConjunction, parts))
    return space


def _by_level(p: Any) -> bool:
    return p.step is not None and not (isinstance(p, lipray.Int) and p.step == 1)


def _to_smac(value: Any, p: Any) -> Any:
    if isinstance(p, lipray.Choice):
        return list(p.values).index(value)
    return round((value - p.low) / p.step) if _by_level(p) else value


def _from_smac(value: Any, p: Any) -> Any:
    if isinstance(p, lipray.Choice):
        return list(p.values)[value]
    if _by_level(p):
        return p.low + int(value) * p.step
    return int(value) if isinstance(p, lipray.Int) else float(value)
