"""The default method on untidy and on large problems."""

import numpy as np
import pytest

import lipray
from lipray import Choice, Int
from lipray.methods.auto.search import PARTS, AutoSearch
from lipray.methods.local.bfgs_step import BFGS
from lipray.methods.local.box_step import Box
from lipray.methods.local.line_search import LineSearch
from lipray.models.bfgs import InverseHessian
from searches import box, rosenbrock, run, tilted_bowl

pytestmark = pytest.mark.filterwarnings(
    "error", "ignore::ResourceWarning"
)  # a study hides a method's crash behind a warning


def floats(x, count):
    return np.array(listed(x)[:count], float)


def named(*parameters):
    return {f"p{k}": parameter for k, parameter in enumerate(parameters)}


def listed(x):
    return list(x.values()) if isinstance(x, dict) else x


def rastrigin(x):
    shifted = x - np.resize([1.3, -2.2, 0.7, 3.1], len(x))
    return float(np.sum(shifted**2 + 10 - 10 * np.cos(2 * np.pi * shifted)))


@pytest.fixture
def proposals(monkeypatch):
    """How many points each of two kinds of step has had evaluated."""
    counts = {BFGS: 0, Box: 0}
    for part in counts:

        def tell(self, outcome, row, part=part, told=part.tell):
            counts[part] += 1
            told(self, outcome, row)

        monkeypatch.setattr(part, "tell", tell)
    return counts


def test_the_axis_search_takes_integers_choices_idle_parameters_and_a_constraint():
    def objective(x):
        return rastrigin(floats(x, 4)) + abs(x["p4"] - 6) + {"a": 2, "b": 0, "c": 1}[x["p5"]]

    space = named(*box(4), Int(1, 8), Choice(["a", "c", "b"]), Choice([True, False]), (0, 1))
    assert run(objective, space, 320, constraints=["p0 + p1 <= 9"], target=1e-6).fun < 1e-6


def test_the_axis_search_outlasts_random_failures():
    rng = np.random.default_rng(0)
    assert run(lambda x: None if rng.random() < 0.1 else rastrigin(x), box(4), 330, target=1e-6).fun < 1e-6


def test_failures_that_repeat_are_seldom_retried():
    result = run(lambda x: None if x[0] + x[1] > -1 else float(np.sum((x - [2, -1, 1]) ** 2)), box(3), 100)
    failed = np.array([trial.x for trial in result.trials if trial.status == "failed"])
    assert len(failed) > 10
    assert len(np.unique(failed.round(8), axis=0)) >= len(failed) - 2


def test_idle_parameters_cost_little():
    bowl = tilted_bowl(3)
    result = run(lambda x: bowl(x[:3]), box(13), 120, target=1e-8)
    assert result.fun < 1e-8
    assert sum(trial.x[3:].any() for trial in result.trials) <= 10 + 1 + 3  # the arms, the corner and the rechecks


def test_a_parameter_that_was_idle_only_at_first_is_woken():
    bowl = tilted_bowl(2, condition=10)

    def objective(x):
        return bowl(x[:2]) + max(0.5 - bowl(x[:2]), 0) * (x[2] - 3) ** 2 / 100

    assert run(objective, box(3), 150).fun < 1e-8


@pytest.mark.parametrize("combine", [lambda a, b: a + b, lambda a, b: (a + 1) * (1 + b) - 1], ids=["sum", "product"])
def test_an_integer_that_acts_on_its_own_is_set_once(combine):
    bowl = tilted_bowl(3)
    result = run(lambda x: combine(bowl(floats(x, 3)), abs(x[3] - 6) / 2), [*box(3), Int(1, 8)], 100, target=1e-8)
    assert result.fun < 1e-8
    assert sum(trial.x[3] != 6 for trial in result.trials) < 20


def test_a_held_integer_is_freed_when_its_best_level_moves():
    bowl = tilted_bowl(3, condition=10)

    def objective(x):
        value = bowl(floats(x, 3))
        return value + abs(x[3] - (6 if value > 1 else 3)) / 20

    assert run(objective, [*box(3), Int(1, 8)], 150).x[3] == 3


def test_the_subspace_outlasts_an_integer_and_a_constraint():
    directions = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 2)))[0]

    def objective(x):
        return rosenbrock(floats(x, 40) @ directions) + abs(x[40] - 2)

    result = run(objective, [*box(40), Int(1, 8)], 650, constraints=["x[0] + x[1] <= 9.5"], target=1e-6)
    assert result.fun < 1e-6
    assert result.subspace is not None


@pytest.mark.parametrize(("pending", "scale"), [(1, 1), (4, 1), (1, 1e200)])
def test_solves_a_smooth_coupled_function_of_twenty_parameters(pending, scale):
    bowl = tilted_bowl(20)
    assert run(lambda x: scale * bowl(x), box(20), 1300, pending=pending, target=scale * 1e-6).fun < scale * 1e-6


def test_quasi_newton_steps_go_on_beside_a_choice_that_interacts():
    bowls = {"a": tilted_bowl(16, 100, seed=1), "b": tilted_bowl(16, 100, seed=2)}
    assert (
        run(lambda x: bowls[x["p16"]](floats(x, 16)), named(*box(16), Choice(["a", "b"])), 700, target=1e-4).fun < 1e-4
    )


@pytest.mark.parametrize(
    "spoil", [lambda value, rng: value * (1 + 1e-5 * rng.normal()), lambda v, rng: float(f"{v:.6g}")]
)
def test_finite_differences_are_left_where_values_are_not_exact(spoil, proposals):
    bowl = tilted_bowl(16, condition=10)
    rng = np.random.default_rng(0)
    assert run(lambda x: spoil(bowl(x), rng), box(16), 170).fun < 0.2 * bowl(np.zeros(16))
    assert proposals[BFGS] <= 17


def test_a_rugged_function_of_many_parameters_gets_trust_regions(proposals):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((40, 40)))[0]

    def funnel(x):
        return float(np.sum((x - 2) ** 2) + np.sum(1 - np.cos(20 * turn @ x)) / 2)

    assert run(funnel, box(40), 520).fun < 0.25 * funnel(np.zeros(40))
    assert proposals[Box] > 200
    assert proposals[BFGS] == 0


def test_a_thousand_parameters_improve_from_the_start():
    assert run(rosenbrock, box(1000), 100).fun < rosenbrock(np.zeros(1000)) - 0.2


def test_large_batches_learn_a_narrow_valley():
    bowl = tilted_bowl(8, condition=1e5)
    with lipray.Study(box(8), budget=20 * 24, seed=0, target=1e-6) as study:
        while trials := study.ask_many(24):
            for trial in trials:
                study.tell(trial, np.sqrt(1 + bowl(trial.x)) - 1)
        assert study.result().fun < 1e-6


def test_a_table_of_categories_is_searched_in_batches():
    regrets = []
    for seed in range(5):
        effects = np.random.default_rng(seed).standard_normal((4, 6))
        with lipray.Study(named(*[Choice(list(range(6)))] * 4), budget=40, seed=seed) as study:
            while trials := study.ask_many(5):
                for trial in trials:
                    study.tell(trial, effects[range(4), listed(trial.x)].sum())
            regrets.append(study.result().fun - effects.min(axis=1).sum())
    assert np.mean(regrets) < 0.2  # random points: about 1.2


def test_an_ablation_is_a_list_of_parts():
    class WithoutAxes:
        def start(self, problem, rng):
            return AutoSearch(problem, rng, [part for part in PARTS if part.__name__ != "AxisSearch"])

    assert run(rastrigin, box(4), 200, method=WithoutAxes()).fun > 0.5


def test_bfgs_finds_the_inverse_of_a_quadratic():
    hessian = np.array([[4.0, 1, 0], [1, 3, 1], [0, 1, 2]])
    inverse = InverseHessian(3)
    for step in np.linalg.eigh(hessian)[1].T:
        inverse.update(step, hessian @ step)
    assert inverse.matrix @ hessian == pytest.approx(np.eye(3), abs=1e-12)


@pytest.mark.parametrize("first", [1e-2, 1, 50])
@pytest.mark.parametrize("workers", [1, 8])
def test_a_line_search_gets_most_of_the_gain(first, workers):
    line = LineSearch(value=4.0, slope=-4.0, first=first, longest=100)
    while len(lengths := line.ask(workers)):
        line.tell(lengths, np.where(lengths < 30, (lengths - 2) ** 2, np.inf))
    assert line.best[1] < 0.4


@pytest.mark.parametrize("seed", range(2))
def test_a_choice_that_ties_twice_is_not_left_untried(seed):
    space = {"heat": (0, 1), "salt": (0, 1), "solvent": Choice(["water", "ethanol", "ether", "acetone"])}
    result = run(lambda x: (x["heat"] - 0.4) ** 2 + x["salt"] + (x["solvent"] != "water"), space, 40, seed=seed)
    assert {trial.x["solvent"] for trial in result.trials} == set(space["solvent"].options)
    assert result.fun < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_each_side_of_an_or_is_searched(seed):
    def loss(x):
        return (x[0] - 90) ** 2 + (x[1] - 70) ** 2 + (x[2] - 30) ** 2

    result = run(loss, [(0, 100)] * 3, 60, seed=seed, constraints=["x[0] <= 0 or x[1] <= 0"])
    assert result.fun < 1.1 * 70**2  # the other side's best is 90²


def test_a_good_start_is_improved_on_first():
    def well(x):
        return 1 - np.exp(-np.array([3, 3.5, 4, 10, 17, 8]) @ (x - 0.3) ** 2)

    start = np.full(6, 0.33)
    assert run(well, [(0, 1)] * 6, 15, x0=start).fun < 0.3 * well(start)


@pytest.mark.parametrize("rule", ["heat == 60", "55 <= heat <= 65"])
@pytest.mark.parametrize("best", [2, 8])
def test_results_that_a_constraint_now_bars_guide_the_first_batch(rule, best):
    space = {"heat": (20, 100), "a": (0, 10), "b": (0, 10)}
    points = [{"heat": heat, "a": a, "b": b} for heat in (50, 70) for a in (0, 3, 7, 10) for b in (0, 3, 7, 10)]
    prior = [(x, (x["a"] - best) ** 2 + (x["b"] - best) ** 2) for x in points]
    with pytest.warns(lipray.LiprayWarning, match="32 known point"):
        study = lipray.Study(space, budget=12, seed=0, prior=prior, constraints=[rule])
    assert min(np.hypot(t.x["a"] - best, t.x["b"] - best) for t in study.ask_many(4)) < 1


def test_a_fit_works_on_its_proof():
    options = {"lipschitz": 2.5, "noise": 0, "tolerance": 0.1, "seed": 1}
    result = lipray.least_squares(lambda x: np.append(x - [0.5, 0.77], 1.0), [(0, 1)] * 2, budget=300, **options)
    assert (result.stop_reason, result.gap.kind) == ("tolerance", "certified")


def test_a_short_run_with_its_optimum_on_bounds_repeats_no_setting():
    def loss(x):
        return x[0] - x[1] + 0.1 * x[2] + abs(x[3] - 7) / 20 + np.sin(7 * x[3] + 3 * x[4]) / 100

    trials = run(loss, [(0, 1)] * 3 + [Int(2, 64)] * 2, 40, noise=0).trials
    assert len({tuple(trial.x.round(6)) for trial in trials}) == 40


def test_a_short_run_moves_integers_together_with_the_floats_that_they_are_coupled_to():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 6)))[0]

    def bowl(x):
        return float(np.geomspace(1, 100, 6) @ (turn @ (x - [1.2, -2.1, 0.4, 2.6, -3, 2])) ** 2)

    assert np.median([run(bowl, [*box(4), Int(-5, 5), Int(-5, 5)], 60, seed=seed).fun for seed in range(5)]) < 1e-3
