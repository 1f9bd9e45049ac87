"""What the default method finds, on each kind of problem that it has a part for."""

import numpy as np
import pytest

import lipray
from searches import box, rosenbrock, run, tilted_bowl

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::ResourceWarning"
)  # a study hides a method's crash behind a warning


def distinct(result):
    return len({repr(dict(t.x) if isinstance(t.x, dict) else t.x.tolist()) for t in result.trials})


@pytest.mark.parametrize(("dim", "budget"), [(1, 15), (2, 40), (6, 120)])
def test_solves_an_ill_conditioned_bowl(dim, budget):
    assert run(tilted_bowl(dim), box(dim), budget).fun < 1e-8


@pytest.mark.parametrize(("pending", "budget"), [(1, 200), (8, 400)])
def test_follows_a_curved_valley(pending, budget):
    result = run(rosenbrock, box(3), budget, pending=pending, target=1e-6)
    assert result.fun < 1e-6
    assert distinct(result) == result.nfev - 1  # a repeat confirms the target


def test_sixty_four_workers_need_few_rounds():
    result = run(tilted_bowl(4), box(4), 8 * 64, pending=64, target=1e-8)
    assert result.fun < 1e-8
    assert distinct(result) == len(result.trials) - 1


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e15, 0), (1e200, 0), (1, 1e7)])
def test_units_do_not_matter(scale, offset):
    assert rosenbrock(run(lambda x: scale * rosenbrock(x) + offset, box(2), 120).x) < 1e-4


def test_finds_an_optimum_on_the_bounds():
    result = run(lambda x: (x[0] + x[1] - 7) ** 2 - x[0] + x[2] * x[1], box(3), 40)
    assert result.x == pytest.approx([2.5, 5, -5], abs=1e-4)


@pytest.mark.parametrize("pending", [1, 8])
def test_searches_a_separable_function_along_its_axes(pending):
    def rastrigin(x):
        shifted = x - [1.3, -2.2, 0.7, 3.1]
        return float(np.sum(shifted**2 + 10 - 10 * np.cos(2 * np.pi * shifted)))

    assert run(rastrigin, box(4), 300, pending=pending).fun < 1e-6


def test_leaves_the_axes_when_a_function_only_seemed_separable():
    def bowl(x):
        return float(np.sum((x - 3) ** 2) + 20 * max(x.sum() - 4, 0) ** 2)

    assert run(bowl, box(2), 80).fun == pytest.approx(80 / 41, abs=1e-6)


def test_restarts_find_a_deeper_basin():
    def wells(x):
        return -np.exp(-np.sum((x - [0.5, 0.2]) ** 2)) - 2 * np.exp(-np.sum((x - [-3.5, 3]) ** 2) / 2)

    assert run(wells, box(2), 120).fun < -1.9999


def test_learns_a_hidden_subspace():
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((50, 2)))[0]
    result = run(lambda x: rosenbrock(x @ directions), box(50), 600, target=1e-7)
    assert result.fun < 1e-7
    assert len(result.subspace.weights) == 2


@pytest.mark.parametrize(("dim", "budget", "share"), [(1000, 60, 0.999), (150, 900, 0.3)])
def test_improves_in_very_many_dimensions(dim, budget, share):
    def chain(x):
        return float(np.sum((x - 2) ** 2) + np.sum(np.diff(x) ** 2) + abs(x[0] - x[-1]) * 9)

    assert run(chain, box(dim), budget).fun < share * chain(np.zeros(dim))


MIXED = {
    "rate": lipray.Float(1e-5, 1, log=True),
    "layers": lipray.Int(1, 12),
    "width": lipray.Int(8, 512, log=True),
    "kind": lipray.Choice(["a", "b", "c", "d"]),
    "bias": lipray.Choice([False, True]),
}


def mixed_loss(x):
    rate = np.log10(x["rate"]) + 2 + x["layers"] / 10
    penalty = {"a": 1.0, "b": 0.6, "c": 0.0, "d": 2.0}[x["kind"]] + 0.3 * x["bias"]
    return rate**2 + (x["layers"] - 9) ** 2 / 20 + np.log(x["width"] / 100) ** 2 / 2 + penalty


@pytest.mark.parametrize("pending", [1, 4])
def test_mixed_space(pending):
    result = run(mixed_loss, MIXED, 80, pending=pending)
    assert (result.x["kind"], result.x["bias"]) == ("c", False)
    assert result.fun < 0.06


def test_integers_only():
    bowl = tilted_bowl(4, condition=10)
    result = run(lambda x: bowl(x / 20), [lipray.Int(-100, 100)] * 4, 100)
    assert result.fun < 0.02
    assert distinct(result) >= 99  # one may test for noise


@pytest.mark.parametrize("objective", [lambda x: 3.0, lambda x: float(np.floor(x).sum() ** 2)])
def test_flat_values_get_new_points(objective):
    result = run(objective, box(3), 80)
    assert distinct(result) >= 80 - (result.fun != 3)  # a staircase may be tested for noise
    assert result.fun == min(objective(np.zeros(3)), 3.0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rule", ["x[0]**2 + x[1]**2 <= 4", "radius <= 2"])
def test_an_optimum_on_a_constraint(rule, seed):
    def objective(x):
        return {"value": (x[0] - 3) ** 2 + (x[1] - 4) ** 2, "radius": np.hypot(*x)}

    assert 9 <= run(objective, box(2), 80, constraints=[rule], seed=seed).fun < 9 * 1.001


def test_finds_a_small_feasible_region():
    def objective(x):
        return {"value": x.sum(), "miss": float(np.linalg.norm(x - [3, -2, 1, 4]))}

    assert run(objective, box(4), 90, constraints=["miss <= 0.3"]).fun == pytest.approx(5.4, abs=0.01)


def test_weights_that_sum_to_at_most_one():
    rule = " + ".join(f"x[{j}]" for j in range(8)) + " <= 1"
    result = run(lambda x: float(np.sum((x - 0.3) ** 2)), [(0, 1)] * 8, 80, constraints=[rule])
    assert result.fun == pytest.approx(8 * 0.175**2, rel=1e-3)


def test_works_along_the_edge_of_a_failing_region():
    result = run(lambda x: None if x[0] + x[1] > -1 else float(np.sum((x - [2, -1, 1]) ** 2)), box(3), 120)
    assert result.fun < 2.001


def test_keeps_away_from_a_failing_region():
    result = run(lambda x: None if x[0] + x[1] > -1 else float(np.sum((x - [-3, -2, 1]) ** 2)), box(3), 120)
    assert result.fun < 1e-8
    assert sum(trial.status == "failed" for trial in result.trials) < 24  # random points: 71


def test_random_failures_do_not_stop_a_descent():
    rng = np.random.default_rng(0)
    assert run(lambda x: None if rng.random() < 0.2 else rosenbrock(x), box(2), 200).fun < 1e-4


@pytest.mark.parametrize("noise", [None, 0.3, "auto"])
def test_under_noise_the_answer_is_far_better_than_one_evaluation_can_tell(noise):
    bowl, regrets, luckiest = tilted_bowl(3, condition=10), [], []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        result = run(lambda x, rng=rng: bowl(x) + 0.3 * rng.standard_normal(), box(3), 120, noise=noise, seed=seed)
        regrets.append(bowl(result.x))
        luckiest.append(result.best_trial.id == min(result.trials, key=lambda trial: trial.value).id)
    assert np.mean(regrets) < 0.3 / 6
    assert not all(luckiest)


@pytest.mark.parametrize("noise", [0, 0.005])
def test_closes_the_gap(noise):
    rng = np.random.default_rng(0)

    def cones(x):
        return min(np.linalg.norm(x - 0.5) + 0.2, np.linalg.norm(x - [0.9, 0.1])) + noise * rng.standard_normal()

    result = run(cones, [(0, 1)] * 2, 400, lipschitz=1.5, noise=noise, tolerance=0.06)
    assert (result.stop_reason, result.gap.kind) == ("tolerance", "certified")
    assert np.linalg.norm(result.x - [0.9, 0.1]) <= result.gap.value <= 0.06


def test_a_penalty_counts_as_a_failure():
    assert run(lambda x: 1e10 if x[0] > 1.05 or x[1] > 1.05 else rosenbrock(x), box(2), 120).fun < 1e-6


def test_ripples_are_not_taken_for_noise():
    bowl = tilted_bowl(3, condition=10)
    result = run(lambda x: bowl(x) + np.sin(300 * x.sum()) * np.cos(200 * x[0]), box(3), 150)
    assert result.fun == min(trial.value for trial in result.trials)
    assert distinct(result) == 149 and result.standard_error is None


def test_goes_on_from_thousands_of_known_points():
    points = np.random.default_rng(0).uniform(-5, 5, (3000, 3))
    assert run(rosenbrock, box(3), 120, prior=[(x, rosenbrock(x)) for x in points]).fun < 1e-6


@pytest.mark.parametrize("pending", [1, 4])
def test_starts_from_x0(pending):
    def needle(x):
        return -np.exp(-np.sum((x - [4, -4, 3, -3]) ** 2) * 2)

    assert run(needle, box(4), 100, x0=[3.7, -4.2, 3.2, -2.8], pending=pending).fun < -0.999


def test_refuses_too_many_parameters():
    with pytest.raises(ValueError, match="at most 1,000 parameters, not 1,001"):
        lipray.Study(box(1001), budget=10)
