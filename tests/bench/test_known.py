"""Related studies, and lists of candidates."""

import csv
import itertools

import numpy as np
import pytest

import lipray
from lipray_bench import Task, make_problem, sweep
from lipray_bench.problems import related
from lipray_bench.solvers import PEERS

TARGET = "aryl-amination,substrate=2"


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A made-up table, in which the substrate only adds to the yield."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(related, "TRIALS", 20)
    (tmp_path / "reactions").mkdir()
    with (tmp_path / "reactions" / "aryl_amination.csv").open("w", newline="") as file:
        grid = itertools.product(range(4), range(5), range(4))
        rows = [[f"s{s}", f"l{ligand}", f"b{base}", 100 * s + 10 * ligand + base] for s, ligand, base in grid]
        csv.writer(file).writerows([["substrate", "ligand", "base", "yield"], *rows])
    return tmp_path


def test_related_studies_are_of_the_other_substrates_and_are_run_once(data, monkeypatch):
    problem = make_problem(f"{TARGET},related=3", data=data)
    assert (list(problem.space), problem.optimum) == (["ligand", "base"], -143)
    assert sorted(min(values) for _, values in problem.related) == [-343, -243, -43]
    monkeypatch.setattr(lipray, "Study", None)
    assert make_problem(f"{TARGET},related=3", data=data).related == problem.related


def test_misleading_studies_keep_their_points(data):
    true, backwards, mixed = (
        make_problem(f"{TARGET},related=1{how}", data=data).related[0]
        for how in ("", ",mislead=reversed", ",mislead=shuffled")
    )
    assert true.points == backwards.points == mixed.points
    assert np.argmax(backwards.values) == np.argmin(true.values)
    assert sorted(mixed.values) == sorted(true.values)
    assert mixed.values != true.values


@pytest.mark.parametrize("solver", ["auto", "auto,best_points", "syne-quantiles", "syne-zero-shot"])
def test_a_solver_starts_from_what_the_related_studies_found(data, solver):
    if solver in PEERS and not PEERS[solver].installed:
        pytest.skip(f"{solver} is optional, and not installed")
    helped, misled = sweep([f"{TARGET},related=2{how}" for how in ("", ",mislead=reversed")], solver, [1], 1, data=data)
    assert (helped.error, misled.error) == (None, None)
    assert helped.regret < 10 < 30 < misled.regret


def test_a_solver_sees_a_candidates_measurement_and_is_judged_by_its_rank():
    problem = make_problem("sphere,d=1,low=0,high=1,candidates=20")
    task = Task(problem, 20, 0)
    seen = [task.evaluate({"candidate": name})[0] for name in problem.space["candidate"].values]
    assert seen == pytest.approx(problem.features["candidate"][:, 0] ** 2)
    assert task.trace[0][2] == 1 + sum(value < seen[0] for value in seen)
    assert task.trace[-1][2] == problem.optimum == 1


@pytest.mark.parametrize("solver", ["auto", "sklearn-gp"])
def test_features_lead_to_the_best_of_a_list(solver):
    (run,) = sweep("sphere,d=2,shift,candidates=500", solver, [1], 15)
    assert (run.error, run.evaluations) == (None, 15)
    assert run.value <= 2


def test_with_its_features_hidden_a_list_is_searched_blindly():
    runs = sweep("sphere,d=2,shift,candidates=500", "auto,features=false", [1, 2, 3], 15)
    assert np.median([run.value for run in runs]) > 5


def test_baybe_picks_from_a_list():
    pytest.importorskip("baybe")
    (run,) = sweep("sphere,d=1,shift,candidates=200", "baybe", [1], 8)
    assert (run.error, run.evaluations) == (None, 8)
    assert run.value <= 5


@pytest.mark.parametrize(
    ("problem", "solver", "message"),
    [
        ("branin,related=1", "auto", "it has 0 relatives"),
        ("aryl-amination,substrate=5", "auto", "substrate must be one of 1, 2, 3, 4"),
        (f"{TARGET},mislead=reversed", "auto", "needs related studies"),
        ("branin", "sklearn-gp", "needs a problem with 'features'"),
    ],
)
def test_what_cannot_work_is_refused_before_any_cell_runs(data, problem, solver, message):
    with pytest.raises(ValueError, match=message):
        sweep(problem, solver, [1], 10, data=data, progress=pytest.fail)
