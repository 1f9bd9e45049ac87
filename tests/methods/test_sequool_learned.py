"""SequOOL on learned subspaces, and with look-ahead."""

import re
import subprocess
import sys

import numpy as np
import pytest

import lipray
from lipray.methods import Domain, Problem, SequOOL, SequOOLAdaptive, SequOOLSubspace
from lipray.space.space import Space
from lipray_bench import make_problem
from rounds import cube, run_rounds

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

NETWORK = SequOOLSubspace(learner="network")
LEARNED = [SequOOLSubspace(), NETWORK, SequOOLAdaptive(lookahead_depth=10)]
NAMES = ["differences", "network", "adaptive"]


def hidden(name="sphere", dimension=2, dim=72, seed=1):
    """The regret on the unit cube, and the true directions."""
    problem = make_problem(f"{name},low=-5,high=5,shift,d={dimension},embed={dim}", seed)
    return lambda x: float(problem.function(10 * x - 5) - problem.optimum), problem.directions


def distance(found, true):
    return np.linalg.norm(found.T @ found - true.T @ true, 2)


def finish(study, f):
    with study:
        while (trial := study.ask()) is not None:
            study.tell(trial, f(trial.x))
        return study.result()


@pytest.mark.parametrize(("name", "budget"), [("rastrigin", 2000), ("styblinski-tang", 900)])
def test_hidden_functions_are_solved(name, budget):
    runs = [run_rounds(SequOOLSubspace(), hidden(name, seed=k)[0], cube(72), budget, seed=k) for k in range(1, 6)]
    assert np.median([run.best for run in runs]) < 1e-8


@pytest.mark.parametrize("name", ["rosenbrock", "quartic"])
def test_later_trees_follow_a_valley(name):
    runs = [run_rounds(SequOOLSubspace(), hidden(name, dim=9, seed=k)[0], cube(9), 2000, seed=k) for k in range(1, 6)]
    assert np.median([run.best for run in runs]) < 1e-10


def test_five_hundred_parameters():
    f, true = hidden(dim=500)
    run = run_rounds(SequOOLSubspace(), f, cube(500), 2000, width=16)
    assert distance(run.search.findings().directions, true) < 1e-5
    assert run.best < 1e-12
    assert run.rounds < 200


@pytest.mark.parametrize("method", LEARNED, ids=NAMES)
def test_failures_do_not_poison_the_fit(method):
    (f, true), rng = hidden(dim=20), np.random.default_rng(0)
    run = run_rounds(method, lambda x: None if x[0] > 0.8 or rng.random() < 0.1 else f(x), cube(20), 1000)
    assert distance(run.search.findings().directions, true) < (0.25 if method is NETWORK else 1e-5)
    assert run.best < 1e-2


@pytest.mark.parametrize("method", LEARNED, ids=NAMES)
def test_with_no_subspace_it_says_so_and_searches_the_whole_space(method):
    centre = np.random.default_rng(0).uniform(0.1, 0.9, 16)
    run = run_rounds(method, lambda x: float(np.abs(x - centre).sum()), cube(16), 700)
    findings = run.search.findings()
    assert findings.directions is None
    assert "No subspace was learned" in findings.notes[0]
    assert run.best < 0.35
    assert len({point.tobytes() for point in run.points}) == 700


def test_the_whole_space_is_searched_from_the_best_sample():
    rng = np.random.default_rng(0)
    run = run_rounds(SequOOLSubspace(), lambda x: rng.random() + (x == 0.5).all(), cube(12), 100)
    assert "too rough" in run.search.findings().notes[0]
    learning = next(k for k, point in enumerate(run.points) if (point == 0.5).all())
    assert (run.points[learning + 1] != run.points[np.argmin(run.values[:learning])]).sum() == 1


def test_a_direction_that_was_left_out_is_found_from_the_best_point():
    f, _ = hidden(dimension=3, dim=30)
    run = run_rounds(SequOOLSubspace(dimension=2), f, cube(30), 1200)
    assert len(run.search.findings().directions) == 2
    assert run.best < 1e-10


def test_weak_directions_are_searched_too():
    (f, true), centre = hidden(dim=40), np.random.default_rng(0).uniform(0.3, 0.7, 40)
    weak = np.eye(40) - true.T @ true
    run = run_rounds(SequOOLSubspace(), lambda x: f(x) + 0.5 * ((weak @ (x - centre)) ** 2).sum(), cube(40), 1500)
    assert distance(run.search.findings().directions, true) < 0.3
    assert run.best < 1e-3 * 0.5 * ((weak @ (0.5 - centre)) ** 2).sum()


def test_an_optimum_in_a_corner_is_reached():
    slopes = np.random.default_rng(0).choice([-1, 1], 30) * np.linspace(1, 2, 30)
    run = run_rounds(SequOOLSubspace(), lambda x: float(slopes @ x), cube(30), 300)
    assert run.best == pytest.approx(np.minimum(slopes, 0).sum(), abs=1e-6)


def test_stepped_parameters_keep_their_own_axes():
    space = {"n": lipray.Int(0, 9), "kind": lipray.Choice(["a", "b", "c"]), **{f"p{k}": (0, 1) for k in range(20)}}
    f, true = hidden(dim=20)
    run = run_rounds(SequOOLSubspace(), lambda x: f(x[2:]) + abs(x[0] - 0.75) + (x[1] < 0.7), Domain(Space(space)), 700)
    assert distance(run.search.findings().directions, np.pad(true, [(0, 0), (2, 0)])) < 1e-5
    assert run.best < 1e-8


def test_the_subspace_covers_a_constraint_on_a_metric():
    _, (first, second) = hidden(dim=30)

    def margins(x):
        return [0.3 - second @ (x - 0.5)]

    run = run_rounds(SequOOLSubspace(), lambda x: (first @ (x - 0.5) - 0.2) ** 2, cube(30), 500, margins=margins)
    assert distance(run.search.findings().directions, np.array([first, second])) < 1e-5
    assert min(v for x, v in zip(run.points, run.values, strict=True) if margins(x)[0] <= 0) < 1e-8


def test_the_search_starts_from_x0_and_leaves_what_does_not_matter():
    (f, true), start = hidden(dim=30), np.random.default_rng(0).uniform(0.4, 0.6, 30)
    run = run_rounds(SequOOLSubspace(), f, cube(30), 400, x0=[start])
    move = run.points[np.argmin(run.values)] - start
    assert run.best < 1e-8
    assert np.abs(move - move @ true.T @ true).max() < 1e-5


def test_the_subspace_reaches_the_result_and_the_store(tmp_path):
    space = {f"p{k}": (0, 10 ** (k % 3)) for k in range(20)}
    study = lipray.Study(space, budget=80, method="sequool-subspace", seed=0, store=tmp_path / "run.db")
    result = finish(study, lambda x: (x["p0"] + x["p1"] / 10 - 0.7) ** 2)
    for subspace in (result.subspace, lipray.load(tmp_path / "run.db").subspace):
        assert np.abs(subspace.directions) == pytest.approx(np.pad([[1, 0.1]], [(0, 0), (0, 18)]) / 1.01**0.5, abs=1e-5)
        assert subspace.weights == pytest.approx([1])
        assert [subspace.shares[name] for name in ("p0", "p1", "p2")] == pytest.approx([0.5, 0.5, 0], abs=1e-5)


def test_a_new_phase_does_not_pay_for_learning_again():
    (f, true), result = hidden(dim=100), None
    for budget in (400, 80):
        study = lipray.Study([(-5, 5)] * 100, budget=budget, method="sequool-subspace", seed=budget, prior=result)
        result = finish(study, lambda x: f((x + 5) / 10))
    assert distance(result.subspace.directions, true) < 1e-5
    steps = np.array([trial.x for trial in result.trials[-80:]]) - result.x
    assert np.median(np.abs(steps - steps @ true.T @ true).max(1)) < 1e-3


def test_looking_ahead_cuts_the_axes_that_matter():
    def f(x):
        return abs(x[7] - 0.123) + abs(x[19] - 0.789) + 1e-4 * x.sum()

    plain, ahead = (run_rounds(m, f, cube(24), 500) for m in (SequOOL(), SequOOLAdaptive(subspace=False)))
    assert ahead.search.findings().directions is None
    assert ahead.best < 0.2 * plain.best


def test_refits_sample_the_best_cell_and_stop_at_the_last_depth():
    method = SequOOLAdaptive(subspace=False, refit_every=3, refit_samples=40, lookahead_depth=7)
    run = run_rounds(method, lambda x: float(np.abs(x - 0.2).sum()), cube(2), 400)
    centres = np.array(run.points) * 2 * 3.0**25
    sampled = np.array(run.points)[np.abs(centres - centres.round()).max(1) > 0.01]
    assert len(sampled) == 3 * 40
    areas = [np.ptp(batch, axis=0).prod() for batch in np.split(sampled, 3)]
    assert areas == pytest.approx([1, 3.0**-3, 3.0**-6], rel=0.25)
    assert np.abs(sampled[80:] - 0.2).max() < 0.12


@pytest.mark.parametrize("method", [*LEARNED, SequOOLSubspace(dimension=3), SequOOLAdaptive(refit_samples=30)])
def test_a_small_budget_is_refused_with_the_least_that_will_do(method):
    with pytest.raises(ValueError, match="a budget of at least") as refusal:
        lipray.Study([(0, 1)] * 8, budget=20, method=method)
    least = int(re.search(r"at least (\d+)", str(refusal.value))[1])
    with pytest.raises(ValueError, match=f"at least {least}"):
        method.start(Problem(cube(8), least - 1), np.random.default_rng(0))
    run = run_rounds(method, lambda x: float(np.exp(x.sum())), cube(8), least)
    assert run.search.findings().directions is not None


def test_a_budget_that_pays_for_too_few_directions_says_so():
    run = run_rounds(SequOOLSubspace(), hidden(dimension=4)[0], cube(72), 300)
    assert "more than 2 directions, and the budget pays for learning no more" in run.search.findings().notes[0]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: SequOOLSubspace(learner="netwrk"), "Did you mean 'network'"),
        (lambda: SequOOLSubspace(dimension=0), "dimension must be a whole number"),
        (lambda: SequOOLSubspace(dimension=6), "continuous parameters, 5, not 6"),
        (lambda: SequOOLSubspace(samples=100), "learner='network'"),
        (lambda: SequOOLSubspace(learner="network", samples=9), "at least 27"),
        (lambda: SequOOLAdaptive(subspace="no"), "True or False"),
        (lambda: SequOOLAdaptive(subspace=False, dimension=2), "Leave it out"),
        (lambda: SequOOLAdaptive(refit_every=None), "refit_every must be"),
        (lambda: SequOOLAdaptive(refit_samples=-1), "refit_samples must be"),
        (lambda: SequOOLAdaptive(lookahead_depth=2.5), "lookahead_depth must be"),
    ],
)
def test_bad_settings_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        lipray.Study([(0, 1)] * 5, budget=1000, method=make())


def test_without_torch_differences_work_and_the_network_names_its_extra():
    script = """
import sys; sys.modules["torch"] = None
import lipray, lipray.methods
for method in (lipray.methods.SequOOLSubspace(learner="network"), "sequool-adaptive", "sequool-subspace"):
    try:
        print(len(lipray.minimize(sum, [(0, 1)] * 5, budget=60, method=method).subspace.directions))
    except ValueError as error:
        print(error)
"""
    network, adaptive, differences = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert "lipray[nn]" in network and "lipray[nn]" in adaptive
    assert differences == "1"


def test_the_network_learner_finds_a_direction_that_is_too_weak_for_a_network():
    f, true = hidden("ellipsoid", dimension=3, dim=20)
    assert distance(run_rounds(NETWORK, f, cube(20), 700).search.findings().directions, true) < 0.2
