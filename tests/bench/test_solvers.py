from dataclasses import is_dataclass

import numpy as np
import pytest
from scipy.optimize import check_grad

import lipray
from lipray_bench import Problem, Task, make_problem, median_regrets, sweep
from lipray_bench.fronts import missed_hypervolumes
from lipray_bench.solvers import METHODS, PEERS, make_solver
from lipray_bench.solvers.turbo import _Model
from lipray_bench.task import Finished

SLOW = {"gp-ucb": 8, "optuna-gp": 12, "smac": 8}
COARSE = ("optuna-tpe", "optuna-nsga2", "cfo", "blendsearch")
GENERAL = [name for name, peer in PEERS.items() if not (peer.needs_residuals or peer.needs or name == "baybe")]


@pytest.mark.parametrize("name", GENERAL)
def test_a_peer_spends_its_budget_exactly_repeatably_and_silently(name, tmp_path, monkeypatch, capsys):
    if not PEERS[name].installed:
        pytest.skip(f"{name} is optional, and not installed")
    monkeypatch.chdir(tmp_path)
    budget = SLOW.get(name, 37)
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    branin, vessel = sweep(["branin,shift", "pressure-vessel"], name, [1], budget)
    assert (branin.error, vessel.error) == (None, None)
    assert branin.evaluations == vessel.evaluations == budget
    assert sweep("branin,shift", name, [1], budget)[0].trace == branin.trace
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
    assert not list(tmp_path.iterdir())
    assert not capsys.readouterr().out


def test_nsga2_beats_random_search_on_a_front():
    solvers = ["optuna-nsga2,population=6", "random"]
    missed = missed_hypervolumes(sweep("bbob-biobj-1,d=10", solvers, [1, 2, 3], 150))
    assert missed[solvers[0]].mean < missed["random"].mean / 1.5


@pytest.mark.parametrize("name", [name for name in GENERAL if name not in (*SLOW, *COARSE) and PEERS[name].installed])
def test_a_peer_beats_random_search_on_a_bowl(name):
    (regrets,) = median_regrets(sweep("sphere,d=2,shift", [name, "random"], [1, 2, 3], 150)).values()
    assert regrets[name] < regrets["random"] / 5


@pytest.mark.parametrize("name", ["slsqp", "cobyqa"])
def test_scipy_is_given_the_constraints(name):
    (run,) = sweep("three-bar-truss", name, [1], 150)
    assert run.regret < 1e-3


@pytest.mark.parametrize("name", [name for name in METHODS if name != "sequool-adaptive"])
def test_a_method_runs_by_its_name(name):
    (run,) = sweep("cone", f"{name},lipschitz=known,noise=known", [1], 40)
    assert (run.error, run.evaluations, run.gap_kind) == (None, 40, "certified")
    assert run.regret <= run.gap


def test_every_setting_of_a_method_is_an_option():
    classes = [getattr(lipray.methods, name) for name in lipray.methods.__all__]
    expected = {kind for kind in classes if hasattr(kind, "start") and is_dataclass(kind)}
    assert {type(make_solver(name).method) for name in METHODS} == expected
    assert make_solver("cgp-tr,regions=2,pending=8").method == lipray.methods.CGPTrustRegion(regions=2)


def test_pending_evaluations_share_a_round():
    one, eight = sweep("sphere", ["random", "random,pending=8"], [1], 36)
    assert (one.rounds, eight.rounds, eight.evaluations) == (36, 5, 36)
    assert eight.regret_after(2, rounds=True) == one.regret_after(16)


def test_under_noise_a_method_is_scored_at_its_recommended_point():
    (run,) = sweep("cone,noise=0.2", "cgp,lipschitz=1,noise=0.2", [4], 80)
    problem = make_problem("cone,noise=0.2")
    result = lipray.minimize(
        problem.objective(4), problem.space, budget=80, method="cgp", lipschitz=1, noise=0.2, seed=4
    )
    assert run.value == problem.function(result.x)


def test_a_task_keeps_the_exact_value_of_the_best_looking_feasible_point():
    def model(x):
        return {"value": x[0], "limit": 0.2 - x[0]}

    task = Task(Problem(model, [(0, 1)], constraints=("limit",), distort=lambda value, rng: abs(value - 0.6)), 4, 0)
    seen = [task(np.array([x])) for x in (7.0, 0.1, 0.5, 0.3)]
    assert task.trace == [(1, 1, 1.0), (3, 3, 0.5)]
    assert seen[1] > 1e6
    with pytest.raises(Finished):
        task(np.array([0.6]))


def test_a_vector_reaches_every_level_of_a_named_space():
    space = {"n": lipray.Int(1, 4, log=True), "c": lipray.Choice(["a", None]), "s": lipray.Float(0, 1.2, step=0.5)}
    task = Task(Problem(len, space), 1, 0)
    points = [task.decode(np.full(3, place)) for place in np.linspace(0, 1, 50)]
    assert [{x[name] for x in points} for name in space] == [{1, 2, 3, 4}, {"a", None}, {0, 0.5, 1}]
    assert {type(x["n"]) for x in points} == {int}


def test_turbos_likelihood_has_the_right_gradient():
    model, rng = _Model(3), np.random.default_rng(0)
    model.points, model.values = rng.random((20, 3)), rng.normal(size=20)
    assert check_grad(lambda logs: model.loss(logs)[0], lambda logs: model.loss(logs)[1], model.logs) < 1e-4


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        ("cmaes", "Did you mean 'cma-es'"),
        ("slsqp,pending=8", "no option 'pending'"),
        ("auto,pending=0", "pending must be"),
        ("random,regions=2", "no option 'regions'"),
        ("cgp", "needs lipschitz"),
        ("cgp,lipschitz=known", "not known"),
        ("math:pi", "neither a lipray method nor a function"),
    ],
)
def test_a_bad_solver_is_refused_before_any_cell_runs(solver, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sweep("sphere,shift", ["soo", solver], [1], 10, folder=tmp_path)
    assert not list(tmp_path.iterdir())
