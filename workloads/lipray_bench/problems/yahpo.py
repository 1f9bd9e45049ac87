"""YAHPO Gym (Pfisterer and others, 2022): networks that predict the error rates of real tuning runs."""

import functools
import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import lipray
from lipray_bench import spec
from lipray_bench.problems.data import Folder, data_file, file_digest, kept
from lipray_bench.problems.goals import with_goal_scale
from lipray_bench.problems.problem import Array, Problem

FILES = ("config_space.json", "columns.json", "encoding.json", "model.onnx")
RANDOM_CONFIGURATIONS = 20_000
# LCBench's epoch 1 is the network before any training.
FIRST_EPOCH = 2
# For each metric that can be the goal: the error rate at 0, and its slope.
_AS_ERROR_RATE = {"val_accuracy": (1, -0.01), "acc": (1, -1), "mmce": (0, 1)}
# Among several goals, these are turned into losses likewise. The other metrics are losses as they are.
_AS_LOSS = {
    **_AS_ERROR_RATE,
    **dict.fromkeys(("bac", "auc", "f1", "val_balanced_accuracy", "test_balanced_accuracy"), (1, -1)),
}

# What a user would name as the cheap end of each parameter that decides the cost.
CHEAP = {
    "batch_size": 512,
    "max_units": 64,
    "num_layers": 1,
    "nrounds": 7,
    "max_depth": 1,
    "xgboost_nrounds": 7,
    "xgboost_max_depth": 1,
    "ranger_num_trees": 1,
    "aknn_ef": 7,
    "aknn_ef_construction": 7,
}
SHORTEST_TRAINING = 1e-3


class Surrogate:
    """One scenario. Its parameters have underscores where the files have dots."""

    def __init__(self, files: Sequence[Path]) -> None:
        import onnxruntime

        layout, self._columns, self._codes = (json.loads(path.read_text(encoding="utf-8")) for path in files[:3])
        listed = {each["name"]: each for each in layout["hyperparameters"]}
        self.tasks = listed.pop(self._columns["instance_names"])["choices"]
        self.metrics = self._columns["y_names"]
        self.full_fidelity = {name: listed.pop(name)["upper"] for name in self._columns["fidelity_params"]}
        self.space = {_plain(name): _parameter(each) for name, each in listed.items()}
        self.conditions = {_plain(each["child"]): _needed(each) for each in layout["conditions"]}
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.inter_op_num_threads = 1
        options.log_severity_level = 3
        self._network = onnxruntime.InferenceSession(files[3], options)

    def error_rates(self, task: str, points: Sequence[Mapping[str, Any]]) -> Array:
        metric = next(name for name in self.metrics if name in _AS_ERROR_RATE)
        return self.losses(task, points, [metric])[:, 0]

    def error_rate(self, task: str, x: Mapping[str, Any]) -> float:
        return self.error_rates(task, [x])[0]

    def seconds(self, task: str, points: Sequence[Mapping[str, Any]]) -> Array:
        metric = "timetrain" if "timetrain" in self.metrics else "time"
        return np.maximum(self.losses(task, points, [metric])[:, 0], SHORTEST_TRAINING)

    def losses(self, task: str, points: Sequence[Mapping[str, Any]], names: Sequence[str]) -> Array:
        """A column for each named metric. Each point holds its active parameters, and may set a fidelity."""
        rows = [{_plain(self._columns["instance_names"]): task, **self.full_fidelity, **x} for x in points]
        # The networks were trained with the category "#na#" and the number 0 for what is inactive.
        codes = [(_plain(name), self._codes[name]) for name in self._columns["cat_names"]]
        numeric = [_plain(name) for name in self._columns["cont_names"]]
        categories = np.array([[code[row.get(name, "#na#")] for name, code in codes] for row in rows], np.int32)
        numbers = np.array([[row.get(name, 0) for name in numeric] for row in rows], np.float32)
        batches = len(rows) if self._network.get_inputs()[0].shape[0] == 1 else 1
        pairs = zip(np.split(categories, batches), np.split(numbers, batches), strict=True)
        metrics = np.vstack([self._network.run(None, {"x_cat": a, "x_cont": b})[0] for a, b in pairs])
        at_zero, slope = np.transpose([_AS_LOSS.get(name, (0, 1)) for name in names])
        return at_zero + slope * metrics[:, [self.metrics.index(name) for name in names]].astype(float)


def _plain(name: str) -> str:
    return name.replace(".", "_")


def _parameter(listed: dict[str, Any]) -> Any:
    if listed["type"] == "categorical":
        return lipray.Choice(listed["choices"])
    kind = lipray.Int if listed["type"] == "uniform_int" else lipray.Float
    return kind(listed["lower"], listed["upper"], log=listed["log"])


def _needed(condition: dict[str, Any]) -> dict[str, list[Any]]:
    """The values that each parent must have, from ConfigSpace's JSON."""
    if spec.one_of("A condition's type", condition["type"], ("AND", "EQ", "IN")) == "AND":
        return {parent: values for part in condition["conditions"] for parent, values in _needed(part).items()}
    return {_plain(condition["parent"]): condition["values"] if "values" in condition else [condition["value"]]}


@functools.cache
def _loaded(files: tuple[Path, ...], digest: str) -> Surrogate:
    return Surrogate(files)


def yahpo(
    scenario: str, task: int | None = None, data: Folder | None = None, curves: bool = False, goals: str | None = None
) -> Problem:
    """The error rate at full fidelity, or several metrics as losses, such as `goals="acc+memory"`.

    With `curves`, LCBench gives the error rate after each epoch too.
    """
    files = tuple(data_file(data, "yahpo", scenario, name) for name in FILES)
    digest = "".join(map(file_digest, files))
    surrogate = _loaded(files, digest)
    instance = spec.one_of("task", str(task), surrogate.tasks)
    if goals is not None and curves:
        raise ValueError("give one of goals and curves.")
    if goals is not None:
        return replace(_trade_off(surrogate, instance, str(goals)), files=files)
    return _error_rate(surrogate, instance, curves, files, digest)


@functools.cache
def _error_rate(surrogate: Surrogate, task: str, curves: bool, files: tuple[Path, ...], digest: str) -> Problem:
    error_rates = functools.partial(surrogate.error_rates, task)
    functions = {f"{digest} {name}": functools.partial(surrogate.error_rate, name) for name in surrogate.tasks}
    identity = f"{digest} {task}"
    problem = Problem(
        functions.pop(identity),
        surrogate.space,
        conditions=surrogate.conditions,
        files=files,
        cost=lambda x: surrogate.seconds(task, [x]),
        cheap={name: value for name, value in CHEAP.items() if name in surrogate.space},
        relatives=functions,
    )
    problem = replace(problem, best_and_median=_best_and_median(problem, error_rates, identity))
    if not curves:
        return problem
    if "epoch" not in surrogate.full_fidelity:
        raise ValueError("only lcbench has curves.")
    epochs = range(FIRST_EPOCH, surrogate.full_fidelity["epoch"] + 1)

    def by_epoch(x: dict[str, Any]) -> list[dict[str, Any]]:
        return [x | {"epoch": epoch} for epoch in epochs]

    return replace(
        problem,
        curve=lambda x: error_rates(by_epoch(x)),
        cost=lambda x: np.maximum.accumulate(surrogate.seconds(task, by_epoch(x))),
        steps=len(epochs),
    )


@functools.cache
def _trade_off(surrogate: Surrogate, task: str, goals: str) -> Problem:
    names = tuple(dict.fromkeys(spec.one_of("Each goal", name, surrogate.metrics) for name in goals.split("+")))
    if len(names) < 2:
        raise ValueError(f"goals names two or more metrics, joined by +, not {goals!r}.")

    def function(x: Mapping[str, Any]) -> dict[str, float]:
        return dict(zip(names, surrogate.losses(task, [x], names)[0], strict=True))

    return with_goal_scale(Problem(function, surrogate.space, conditions=surrogate.conditions, goals=names))


def _best_and_median(problem: Problem, error_rates: Any, identity: str) -> tuple[float, float]:
    """Of fixed random configurations."""
    rows = np.random.default_rng(0).random((RANDOM_CONFIGURATIONS, problem.dimension))

    def values(rows: Array) -> Array:
        return error_rates([problem.active(problem.point_at(row)) for row in rows.tolist()])

    # A few of the values stand for the code that gives them.
    identity = f"{identity} {len(rows)} {values(rows[:8]).tolist()}"
    best, median = kept("yahpo", identity, lambda: np.quantile(values(rows), [0, 0.5]).tolist())
    return best, median


SCENARIOS = {
    "lcbench": functools.partial(yahpo, "lcbench"),
    "rbv2-xgboost": functools.partial(yahpo, "rbv2_xgboost"),
    "rbv2-rpart": functools.partial(yahpo, "rbv2_rpart"),
    "rbv2-super": functools.partial(yahpo, "rbv2_super_2021"),
    "iaml-glmnet": functools.partial(yahpo, "iaml_glmnet"),
}


def _tasks(scenario: str, *tasks: int, goals: str = "") -> list[str]:
    option = f",goals={goals}" if goals else ""
    return [f"{scenario},task={task}{option}" for task in tasks]


# Figures are reported on tasks of YAHPO's own suites. The "-practice" suites share none with those, and are for tuning.
_LCBENCH = _tasks("lcbench", 167168, 189873, 189906)
_LCBENCH_PRACTICE = _tasks("lcbench", 3945, 7593, 34539, 126025, 146212, 167104, 167190, 168330, 168908, 189862)
SUITES = {
    "yahpo": [*_LCBENCH, *_tasks("rbv2-xgboost", 12, 1501, 16, 40499), *_tasks("rbv2-rpart", 14, 40499)],
    "yahpo-super": _tasks("rbv2-super", 1053, 1063, 1479, 15, 1468),
    "yahpo-curves": [f"{text},curves" for text in (*_LCBENCH, *_tasks("lcbench", 167152, 167185))],
    "yahpo-practice": [
        *_LCBENCH_PRACTICE[:4],
        *_tasks("rbv2-xgboost", 3, 31, 54, 1067),
        *_tasks("rbv2-rpart", 3, 31, 54, 1067),
    ],
    "yahpo-super-practice": _tasks("rbv2-super", 3, 11, 23, 31, 37, 54, 188, 307, 1067, 40981),
    "yahpo-curves-practice": [f"{text},curves" for text in _LCBENCH_PRACTICE],
    "yahpo-fronts": [
        *_tasks("lcbench", 167152, 167185, 189873, goals="val_accuracy+val_cross_entropy"),
        *_tasks("rbv2-xgboost", 28, 182, 12, goals="acc+memory"),
        *_tasks("rbv2-rpart", 41163, 1476, 40499, goals="acc+memory"),
        *_tasks("iaml-glmnet", 1489, 1067, goals="mmce+nf"),
    ],
    "yahpo-fronts-practice": [
        *_tasks("lcbench", 3945, 7593, 126025, goals="val_accuracy+val_cross_entropy"),
        *_tasks("rbv2-xgboost", 3, 31, 54, goals="acc+memory"),
        *_tasks("rbv2-rpart", 3, 31, 54, goals="acc+memory"),
        *_tasks("iaml-glmnet", 40981, 41146, goals="mmce+nf"),
    ],
    "many-goals-practice": [
        *_tasks("lcbench", 34539, goals="val_accuracy+val_cross_entropy+time"),
        *_tasks("rbv2-super", 31, goals="mmce+logloss+timetrain"),
        *_tasks("iaml-glmnet", 40981, goals="mmce+auc+nf+rammodel"),
        *_tasks("rbv2-xgboost", 1067, goals="acc+auc+logloss+timetrain+timepredict+memory"),
        "dtlz2,goals=3,d=6",
        "dtlz2,goals=6,d=8",
    ],
}
