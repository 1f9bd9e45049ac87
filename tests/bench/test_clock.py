"""Runs on the simulated clock."""

import dataclasses
import time

import numpy as np
import pytest

from lipray_bench import Problem, Task, make_problem, sweep
from lipray_bench.problems.problem import Clock
from lipray_bench.solvers import PEERS, frugal
from lipray_bench.solvers.peers import new_seed


@dataclasses.dataclass
class Listed:
    """Asks for the given points in turn, and notes what it hears."""

    points: list
    stop_at: int = 0
    heard: list = dataclasses.field(default_factory=list)
    left: list = dataclasses.field(default_factory=list)

    def ask(self, time_left):
        if not self.points:
            return None
        self.left.append(time_left)
        return (x := self.points.pop(0)), [x]

    def stops(self, trial, step, value, seconds):
        self.heard.append((trial, step, seconds))
        return step == self.stop_at and trial > 5

    def tell(self, trial, value, seconds):
        self.heard.append((trial, seconds))


def dearer_is_better(clock, **more):
    return Task(Problem(lambda x: -x[0], [(0, 10)], **{"cost": lambda x: x[0], "clock": clock, **more}), 100, 0)


def test_workers_run_side_by_side_and_only_what_ends_in_time_counts():
    task = dearer_is_better(Clock(10, workers=2, overhead=1))
    task.run(searcher := Listed([5, 1, 2, 9, 3]))
    assert searcher.heard == [(1, 2), (2, 3), (5, 6), (3, 4)]
    assert searcher.left == [10, 10, 8, 5, 4]
    assert (task.evaluations, task.trace[-1][2]) == (4, -5)


def test_a_stopped_training_frees_its_worker_and_is_no_answer():
    curves = {"curve": lambda x: np.full(3, -x[0]), "cost": lambda x: x[0] * np.arange(1, 4), "steps": 3}
    task = dearer_is_better(Clock(12), **curves)
    task.run(searcher := Listed([6, 2, 1], stop_at=1))
    assert searcher.heard == [(6, 1, 6), (2, 1, 2), (2, 2, 4), (2, 6)]
    assert task.trace[-1][2] == -2


@pytest.mark.parametrize(("thinking", "trials"), [(False, 4), (True, 2)])
def test_thinking_spends_the_time_only_if_it_is_counted(thinking, trials, monkeypatch):
    searcher = Listed([1] * 4)
    monkeypatch.setattr(time, "process_time", lambda: 1.5 * len(searcher.left))
    task = dearer_is_better(Clock(5, thinking=thinking))
    task.run(searcher)
    assert task.evaluations == trials


def test_time_is_counted_in_mean_costs_of_random_points():
    mean = (100 - 100**0.2) / (0.8 * np.log(100))
    clock = make_problem("slow-starter,time=30,workers=4").clock
    assert clock == pytest.approx((30 * mean, 4, 0.05 * mean, False), rel=0.05)


@pytest.mark.parametrize("solver", ["auto", "random", "optuna-tpe,group", "cfo", "blendsearch", "asha", "asha,tpe"])
def test_a_solver_gets_further_with_more_workers(solver):
    if (peer := PEERS.get(solver.split(",")[0])) and not peer.installed:
        pytest.skip(f"{solver} is optional, and not installed")
    one, four = sweep([f"slow-starter,steps=5,seconds=100,overhead=10,workers={w}" for w in (1, 4)], solver, [1], 99)
    assert (one.error, four.error) == (None, None)
    assert one.evaluations <= 8
    assert 2 * one.evaluations < four.evaluations <= 32
    assert four.value is not None


def test_flaml_starts_cheap_and_can_be_given_the_conditions():
    pytest.importorskip("flaml")
    points = []
    problem = dataclasses.replace(
        make_problem("learners-wine"), function=lambda x: points.append(x) or 1 / len(points), cheap={"learner": "svm"}
    )
    frugal.cfo(Task(problem, 1, 0))
    assert points.pop()["learner"] == "svm"
    frugal.blendsearch(Task(dataclasses.replace(problem, cheap={}), 20, 0), nested=True)
    assert len(points) == 20


def test_cfo_finds_what_it_finds_in_flamls_own_loop():
    flaml = pytest.importorskip("flaml")
    problem = make_problem("sphere,d=2,shift")
    frugal.cfo(task := Task(problem, 60, 1))
    space = {f"x{k}": flaml.tune.uniform(*bounds) for k, bounds in enumerate(problem.space)}
    search = flaml.CFO("value", "min", space, seed=new_seed(Task(problem, 60, 1)))

    def objective(x):
        return {"value": problem.function(np.array([x[name] for name in space]))}

    own = flaml.tune.run(objective, space, metric="value", mode="min", search_alg=search, num_samples=60, verbose=0)
    assert task.trace[-1][2] == own.best_result["value"]


def test_a_real_learner_is_judged_on_its_test_rows(monkeypatch):
    x = {"learner": "neighbours", "n_neighbors": 3, "weights": "uniform"}

    def neighbours(task):
        task.evaluate(x)

    monkeypatch.setattr("lipray_bench.spec.imported", lambda name: neighbours)
    (run,) = sweep("train-digits", "mine:neighbours", [1], 1)
    problem = make_problem("train-digits")
    assert run.value == problem.test(x) != problem.function(x) == run.trace[0][2]


@pytest.mark.parametrize(
    ("problem", "solver", "message"),
    [
        ("branin,time=3", "auto", "needs a problem with costs"),
        ("slow-starter,time=0", "auto", "above 0"),
        ("slow-starter,time=3,seconds=3", "auto", "one of time and seconds"),
        ("slow-starter,workers=3", "auto", "workers needs a clock"),
        ("slow-starter,time=3", "auto,pending=2", "take the place of pending"),
        ("slow-starter,time=3", "slsqp", "does not run on the clock"),
    ],
)
def test_what_cannot_work_is_refused_before_any_cell_runs(problem, solver, message):
    with pytest.raises(ValueError, match=message):
        sweep(problem, solver, [1], 10, progress=pytest.fail)
