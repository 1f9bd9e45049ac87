"""Conditional spaces and learning curves. A made-up scenario in YAHPO's format has a linear network."""

import json

import numpy as np
import pytest

from lipray_bench import Run, Task, expand, make_problem, sweep
from lipray_bench.measures import scaled_regrets
from lipray_bench.problems import yahpo
from lipray_bench.solvers import PEERS, Instrument
from lipray_bench.solvers.samplers import optuna_tpe
from lipray_bench.task import Finished

TASK = "lcbench,task=7"
SPACE = {
    "hyperparameters": [
        {"name": "task_id", "type": "categorical", "choices": ["7", "8"]},
        {"name": "epoch", "type": "uniform_int", "log": False, "lower": 1, "upper": 11},
        {"name": "learner", "type": "categorical", "choices": ["tree", "svm"]},
        {"name": "svm.kernel", "type": "categorical", "choices": ["linear", "radial"]},
        {"name": "svm.gamma", "type": "uniform_float", "log": True, "lower": 0.01, "upper": 10},
    ],
    "conditions": [
        {"child": "svm.kernel", "parent": "learner", "type": "EQ", "value": "svm"},
        {
            "child": "svm.gamma",
            "type": "AND",
            "conditions": [
                {"child": "svm.gamma", "parent": "svm.kernel", "type": "IN", "values": ["radial"]},
                {"child": "svm.gamma", "parent": "learner", "type": "EQ", "value": "svm"},
            ],
        },
    ],
}
COLUMNS = {
    "cat_names": ["task_id", "learner", "svm.kernel"],
    "cont_names": ["epoch", "svm.gamma"],
    "y_names": ["time", "val_accuracy"],
    "instance_names": "task_id",
    "fidelity_params": ["epoch"],
}
CODES = {
    "task_id": {"#na#": 0, "7": 1, "8": 2},
    "learner": {"#na#": 0, "svm": 1, "tree": 2},
    "svm.kernel": {"#na#": 0, "linear": 1, "radial": 2},
}
# The accuracy in percent for a unit of each column.
WEIGHTS = [20, 10, 4, 2, 1]


def message(*fields):
    """A protocol buffer of (number, value) pairs."""

    def varint(number):
        return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + varint(number // 128)

    def encoded(number, value):
        if isinstance(value, int):
            return varint(8 * number) + varint(value)
        value = value.encode() if isinstance(value, str) else value
        return varint(8 * number + 2) + varint(len(value)) + value

    return b"".join(encoded(*field) for field in fields)


def linear_network(rows):
    """An ONNX model. `rows` is the number of rows that it takes at once, or a name for any number."""
    float32, int32 = 1, 6

    def tensor(name, kind, columns):
        shape = message((1, message((2 if isinstance(rows, str) else 1, rows))), (1, message((1, columns))))
        return message((1, name), (2, message((1, message((1, kind), (2, shape))))))

    def node(operation, inputs, output, **attributes):
        listed = [(5, message((1, name), (3, value), (20, 2))) for name, value in attributes.items()]
        return message(*((1, name) for name in inputs), (2, output), (4, operation), *listed)

    weights = np.array([np.zeros(5), WEIGHTS], "<f4").T.tobytes()
    graph = message(
        (1, node("Cast", ["x_cat"], "codes", to=float32)),
        (1, node("Concat", ["codes", "x_cont"], "x", axis=1)),
        (1, node("MatMul", ["x", "weights"], "y")),
        (2, "linear"),
        (5, message((1, 5), (1, 2), (2, float32), (8, "weights"), (9, weights))),
        (11, tensor("x_cat", int32, 3)),
        (11, tensor("x_cont", float32, 2)),
        (12, tensor("y", float32, 2)),
    )
    return message((1, 8), (7, graph), (8, message((2, 13))))


@pytest.fixture
def data(tmp_path, monkeypatch):
    pytest.importorskip("onnxruntime")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(yahpo, "RANDOM_CONFIGURATIONS", 400)
    for scenario, rows in [("lcbench", "rows"), ("rbv2_super_2021", 1)]:
        (folder := tmp_path / "yahpo" / scenario).mkdir(parents=True)
        for name, content in [("config_space", SPACE), ("columns", COLUMNS), ("encoding", CODES)]:
            (folder / f"{name}.json").write_text(json.dumps(content))
        (folder / "model.onnx").write_bytes(linear_network(rows))
    return tmp_path


@pytest.mark.parametrize("text", [TASK, "rbv2-super,task=7"])
def test_a_task_gives_the_error_rate_of_the_active_parameters_at_full_fidelity(data, text):
    problem = make_problem(text, data=data)
    x = {"learner": "svm", "svm_kernel": "radial", "svm_gamma": 3.0}
    points = [x, x | {"svm_kernel": "linear"}, x | {"learner": "tree"}, {"learner": "tree"}]
    assert [problem.exact(x)[0] for x in points] == pytest.approx([0.37, 0.44, 0.38, 0.38])
    best, median = problem.best_and_median
    assert (best, median) == (pytest.approx(0.3, abs=0.01), pytest.approx(0.38))
    assert make_problem(f"{text},median_noise=0.05", data=data).noise == pytest.approx(0.05 * (median - best))
    assert make_problem(text.replace("7", "8"), data=data).best_and_median[1] == pytest.approx(0.18)


@pytest.mark.parametrize("solver", ["auto", "auto,flat", "optuna-tpe,group", "smac", "cma-es"])
def test_a_solver_runs_on_a_conditional_space(data, solver):
    if solver in PEERS and not PEERS[solver].installed:
        pytest.skip(f"{solver} is optional, and not installed")
    (run,) = sweep(TASK, solver, [1], 14, data=data)
    assert (run.error, run.evaluations) == (None, 14)
    assert 0.3 - 1e-6 < run.value < 0.38 + 1e-6


@Instrument
def points_of_tpe(task, problem):
    points = []
    evaluate = task.evaluate_goals
    task.evaluate_goals = lambda x, due: (points.append(x), evaluate(x, due))[1]
    optuna_tpe(task)
    return {"points": points, "steps": np.arange(2)}


def test_tpe_sets_only_active_parameters_and_an_instruments_notes_are_plain_data(monkeypatch):
    monkeypatch.setattr("lipray_bench.spec.imported", lambda name: points_of_tpe)
    (run,) = sweep("learners-wine", "mine:points", [1], 12)
    assert run.notes["steps"] == [0, 1]
    for x in run.notes["points"]:
        assert ("C" in x) == (x["learner"] == "svm")
        assert ("degree" in x) == (x.get("kernel") == "poly")
    assert len({x["learner"] for x in run.notes["points"]}) > 2


def test_only_the_steps_taken_are_paid_for_and_only_a_finished_training_is_an_answer(data):
    task = Task(make_problem(f"{TASK},curves", data=data), 2, 0)
    stopped = task.train({"learner": "svm", "svm_kernel": "radial", "svm_gamma": 10.0})
    assert [next(stopped), next(stopped)] == pytest.approx([0.48, 0.46])
    assert (task.steps, task.steps_left, task.trace) == (10, 18, [])
    assert list(task.train({"learner": "tree"})) == pytest.approx(np.linspace(0.56, 0.38, 10))
    with pytest.raises(Finished):
        task.evaluate({"learner": "tree"})
    assert task.trace == [(2, 2, pytest.approx(0.38))]
    assert list(stopped)[-1] == task.trace[-1][2] == pytest.approx(0.3)
    assert task.over


@pytest.mark.parametrize(
    ("solver", "least", "most"),
    [
        ("auto", 11, 300),
        ("auto,pending=3", 13, 300),
        ("auto,prune=false", 10, 10),
        ("auto,screen=5", 45, 45),
        ("optuna-tpe", 10, 10),
        ("optuna-tpe,pruner=median", 11, 300),
        ("optuna-tpe,pruner=hyperband", 11, 300),
    ],
)
def test_stopping_early_buys_more_trainings(solver, least, most, monkeypatch):
    begun = []
    inside = Task._inside
    monkeypatch.setattr(Task, "_inside", lambda task, x: (begun.append(x), inside(task, x))[1])
    (run,) = sweep("slow-starter", solver, [1], 10)
    assert (run.error, run.evaluations) == (None, 10)
    assert least <= len(begun) <= most
    assert run.value in [make_problem("slow-starter").function(x) for x in begun]


def test_the_slow_starters_best_rate_trails_for_a_third_of_the_training():
    problem = make_problem("slow-starter", 5)
    best = problem.curve(problem.argmin)
    hasty = problem.curve(problem.argmin | {"rate": 10 * problem.argmin["rate"]})
    assert (best > hasty).tolist() == [True] * 10 + [False] * 20
    task = Task(problem, 500, 0)
    assert min(task(vector) for vector in task.rng.random((500, 2))) > best[-1] == pytest.approx(problem.optimum)


def test_the_scaled_regret_runs_from_the_best_of_all_runs_to_the_median():
    def run(solver, seed, value):
        return Run("p", solver, seed, 10, value=value, best_random=0.2, median_random=0.5)

    regrets = scaled_regrets([run("a", 1, 0.1), run("a", 2, 0.3), run("b", 1, 0.5), run("b", 2, None)])
    assert regrets["a"] == pytest.approx((0.25, 0.25))
    assert regrets["b"].mean == np.inf


def test_the_practice_suites_share_no_task_with_those_for_reports():
    def tasks(suites):
        return {text.removesuffix(",curves") for text in expand(suites)}

    reported = ["yahpo", "yahpo-super", "yahpo-curves"]
    assert not tasks(reported) & tasks(f"{name}-practice" for name in reported)


@pytest.mark.parametrize(
    ("problem", "solver", "message"),
    [
        ("lcbench,task=9", "auto", "task must be one of 7, 8"),
        (TASK, "auto,screen=8", "screen needs curves"),
        (f"{TASK},curves", "auto,batch=4", "do not run in batches"),
        (TASK, "auto,batch=4,pending=2", "give one of"),
    ],
)
def test_what_cannot_work_is_refused_before_any_cell_runs(data, problem, solver, message):
    with pytest.raises(ValueError, match=message):
        sweep(problem, solver, [1], 10, data=data, progress=pytest.fail)


def test_several_metrics_of_a_task_become_losses(data):
    problem = make_problem(f"{TASK},goals=val_accuracy+time", data=data)
    assert problem.goals == ("val_accuracy", "time")
    assert problem.exact_goals({"learner": "tree"})[0] == pytest.approx([0.38, 0])
    with pytest.raises(ValueError, match="must be one of time, val_accuracy, not 'memory'"):
        make_problem(f"{TASK},goals=val_accuracy+memory", data=data)
