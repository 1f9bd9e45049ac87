"""FLAML's searches for a budget of time. They are told which settings are cheap."""

import dataclasses
import itertools
import logging
import math
from typing import Any

import lipray
from lipray_bench.solvers.peers import new_seed
from lipray_bench.solvers.samplers import as_point, named_parameters
from lipray_bench.task import Task

# FLAML has no point to offer when it has drawn a known one. Its own loop then asks again so many times.
MOST_ASKS = 100


def cfo(task: Task, nested: bool = False) -> None:
    """FLAML's CFO, a local search from the cheapest settings."""
    from flaml import CFO

    _run(task, CFO, nested)


def blendsearch(task: Task, nested: bool = False) -> None:
    """FLAML's BlendSearch: grouped TPE that starts such local searches."""
    import optuna
    from flaml import BlendSearch

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    logging.getLogger("ray.tune.search.optuna").setLevel(logging.ERROR)
    _run(task, BlendSearch, nested, experimental=True)


def _run(task: Task, kind: Any, nested: bool, **options: Any) -> None:
    """`nested` gives it the conditions, as choices among subspaces. FLAML takes no cheap values inside those."""
    parameters = named_parameters(task)
    space = _subspace(task, parameters, {}) if nested else {name: _domain(p) for name, p in parameters.items()}
    cheap = {name: value for name, value in task.cheap.items() if name in space}
    if task.clock:
        options |= {"cost_attr": "seconds", "cost_budget": task.clock.seconds * task.clock.workers}
    else:
        options["num_samples"] = task.budget
    task.run(_Flaml(task, kind("value", "min", space, cheap, seed=new_seed(task), **options)))


def _domain(p: Any) -> Any:
    from flaml import tune

    if isinstance(p, lipray.Choice):
        return tune.choice(list(p.values), order=p.ordered)
    if isinstance(p, lipray.Int) and p.step == 1:
        return (tune.lograndint if p.log else tune.randint)(p.low, p.high + 1)
    if p.step:
        return tune.choice([p.low + k * p.step for k in range(math.floor((p.high - p.low) / p.step + 1e-9) + 1)])
    return (tune.loguniform if p.log else tune.uniform)(p.low, p.high)


def _subspace(task: Task, left: dict[str, Any], chosen: dict[str, Any]) -> dict[str, Any]:
    """The parameters that these choices make active. One that has conditional parameters picks their subspace."""
    from flaml import tune

    here = {name: p for name, p in left.items() if task.is_active(name, chosen)}
    deeper = {name: p for name, p in left.items() if name not in here}
    return {
        name: tune.choice([{name: value} | _subspace(task, deeper, chosen | {name: value}) for value in p.values])
        if any(name in task.conditions[child] for child in deeper)
        else _domain(p)
        for name, p in here.items()
    }


def _flat(config: dict[str, Any]) -> dict[str, Any]:
    x: dict[str, Any] = {}
    for name, value in config.items():
        x |= _flat(value) if isinstance(value, dict) else {name: value}
    return x


@dataclasses.dataclass
class _Flaml:
    task: Task
    search: Any
    numbers: Any = dataclasses.field(default_factory=itertools.count)

    def ask(self, time_left: float) -> tuple[Any, Any] | None:
        for name in map(str, itertools.islice(self.numbers, MOST_ASKS)):
            if (config := self.search.suggest(name)) is not None:
                x = _flat(config)
                return (name, config), as_point(self.task, {k: x[k] for k in named_parameters(self.task) if k in x})
        return None

    def stops(self, trial: Any, step: int, value: float, seconds: float) -> bool:
        return False

    def tell(self, trial: Any, value: float, seconds: float) -> None:
        name, config = trial
        value = value if math.isfinite(value) else math.inf
        result = {"value": value, "seconds": seconds, "config": config, "training_iteration": 1}
        self.search.on_trial_result(name, result)  # Its own loop tells each result twice, too.
        self.search.on_trial_complete(name, result)
