"""The subspace learners, the network under one of them, and the lift into the cube."""

import numpy as np
import pytest
from scipy.optimize import minimize

from lipray.models.network import fit_network
from lipray.models.subspace import NoSubspace, lift
from lipray.models.subspace_differences import differences_cost, learn_by_differences
from lipray.models.subspace_network import learn_by_network
from lipray_bench import make_problem
from rounds import cube

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def hidden(name, dimension, seed=1, dim=72):
    problem = make_problem(f"{name},low=-5,high=5,shift,d={dimension},embed={dim}", seed)
    return lambda x: problem.function(10 * x - 5), problem.directions


def distance(found, true):
    return np.linalg.norm(found.T @ found - true.T @ true, 2)


def differences(f, dim=72, seed=0, **options):
    """The subspace or the reason for none, and the evaluations spent."""
    probing, spent = learn_by_differences(cube(dim), np.random.default_rng(seed), 1300, **options), 0
    try:
        points = next(probing)
        while True:
            assert points.min() >= 0 and points.max() <= 1
            spent += len(points)
            points = probing.send(np.array([[f(point)] for point in points], float))
    except StopIteration as stop:
        return stop.value, spent
    except NoSubspace as reason:
        return str(reason), spent


@pytest.mark.parametrize("dimension", [1, 2, 3, 4, 5])
def test_differences_find_the_dimension_and_the_directions(dimension):
    errors, costs = [], []
    for seed in range(1, 11):
        for name in ("rastrigin", "styblinski-tang"):
            f, true = hidden(name, dimension, seed)
            found, spent = differences(f, seed=seed)
            errors.append(distance(found.directions, true))
            costs.append(spent)
    assert np.mean(np.array(errors) < 1e-4) >= 0.9
    assert np.median(errors) < 1e-5
    assert np.median(costs) == differences_cost(72, dimension)


@pytest.mark.parametrize(
    "distort",
    [lambda v: 1e-20 * v, lambda v: 1e15 * v, lambda v: 1e290 * v, lambda v: v + 1e9, np.float32],
    ids=["tiny", "huge", "near overflow", "offset", "float32"],
)
def test_the_step_suits_the_precision_of_the_values(distort):
    f, true = hidden("sphere", 3)
    found, _ = differences(lambda x: distort(f(x)))
    assert distance(found.directions, true) < 0.02


def test_weights_rank_the_directions():
    _, (first, second) = hidden("sphere", 2)
    found, _ = differences(lambda x: (first @ (x - 0.5)) ** 2 + 30 * (second @ (x - 0.5) - 1) ** 2)
    assert abs(found.directions[0] @ second) > 0.999
    assert found.weights[0] > 0.999 and found.weights.sum() == pytest.approx(1)
    assert found.rest == 0


@pytest.mark.parametrize(
    ("f", "words", "most"),
    [
        (lambda x: np.sum(x**4), "more than 10 directions", 201),
        (lambda x: 1.0, "too flat", 33),
        (lambda x: np.nan, "failed", 1625),
    ],
)
def test_the_lack_of_a_subspace_is_found_at_a_cost_that_ignores_the_parameters(f, words, most):
    for dim in (20, 100):
        reason, spent = differences(f, dim)
        assert words in reason
        assert spent <= most


def test_a_given_dimension_is_kept():
    f, true = hidden("sphere", 3)
    fewer, more = (differences(f, dimension=dimension)[0] for dimension in (2, 4))
    assert len(fewer.directions) == 2 and fewer.rest > 0.01
    assert more.directions @ more.directions.T == pytest.approx(np.eye(4), abs=1e-12)
    assert distance(more.directions[:3], true) < 1e-4


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_network_finds_the_dimension(dimension):
    (f, true), rng = hidden("sphere", dimension), np.random.default_rng(0)
    points = rng.random((650, 72))
    found = learn_by_network(points, np.array([f(point) for point in points]), rng)
    assert distance(found.directions, true) < 0.35


def test_the_network_learns_a_staircase_that_differences_cannot():
    (f, true), rng = hidden("sphere", 2, dim=20), np.random.default_rng(0)
    points = rng.random((400, 20))
    assert "too flat or too rough" in differences(lambda x: f(x) // 10, 20)[0]
    found = learn_by_network(points, np.array([f(point) // 10 for point in points]), rng)
    assert distance(found.directions, true) < 0.25


def test_a_fit_neither_heeds_nor_disturbs_the_state_of_torch():
    import torch

    def fit():
        x = np.random.default_rng(0).standard_normal((50, 3))
        return fit_network(x, np.abs(x[:, 0]), np.random.default_rng(1), units=8, decay=1e-3, steps=50).weights

    plain, threads = fit(), torch.get_num_threads()
    torch.set_num_threads(2)
    torch.set_default_dtype(torch.float64)
    try:
        state = torch.get_rng_state()
        with torch.inference_mode(), torch.autocast("cpu"):
            assert (fit() == plain).all()
        assert torch.get_num_threads() == 2 and (torch.get_rng_state() == state).all()
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("seed", range(8))
def test_the_lift_is_the_least_step_that_keeps_the_coordinates(seed):
    _, rows = hidden("sphere", 3, seed + 1, dim=12)
    corner = np.random.default_rng(seed).standard_normal(3) @ rows > 0
    outside = 0.5 + 0.97 * (corner - 0.5) @ rows.T @ rows
    assert np.abs(outside - 0.5).max() > 0.5
    keeps = {"type": "eq", "fun": lambda x: rows @ (x - outside)}
    exact = minimize(lambda x: ((x - outside) ** 2).sum(), outside, bounds=[(0, 1)] * 12, constraints=keeps, tol=1e-14)
    assert lift(outside[None], rows)[0] == pytest.approx(exact.x, abs=1e-6)


def test_a_point_out_of_reach_is_lifted_at_least_as_near_as_its_projection():
    _, rows = hidden("sphere", 2)
    points = 0.5 + 9 * np.random.default_rng(0).standard_normal((50, 2)) @ rows
    lifted = lift(points, rows)
    assert lifted.min() >= 0 and lifted.max() <= 1
    misses = [np.linalg.norm((moved - points) @ rows.T, axis=1) for moved in (lifted, points.clip(0, 1))]
    assert (misses[0] <= misses[1] + 1e-12).all()
