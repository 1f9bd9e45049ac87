from math import cos, hypot, pi, sin

import numpy as np
import pytest

import lipray
from lipray.bounds.estimate import Estimate, estimate_floor
from lipray.bounds.evidence import Evidence
from lipray.models.samples import Samples
from lipray.space.domain import Domain
from lipray.space.problem import Problem
from lipray.space.rules import Rules
from lipray.space.space import Space

MIXED = {"x": (0, 1), "n": lipray.Int(1, 9), "kind": lipray.Choice(list("abc")), "word": lipray.Choice(range(500))}


def domain_of(space, *constraints):
    return Domain(space := Space(space), Rules(space, list(constraints)).on_parameters)


def floor(points, values, domain=None):
    samples = Samples(points.shape[1])
    for point, value in zip(points, np.asarray(values, float).tolist(), strict=True):
        samples.add(point, value)
    with np.errstate(all="raise"):
        return estimate_floor(samples, Problem(domain or domain_of([(0, 1)] * points.shape[1]), 0))


def bowl(points):
    return ((points - 0.3) ** 2).sum(axis=1)


def uniform(count, dim=2):
    return np.random.default_rng(0).random((count, dim))


# No benchmark of the gap uses these, so they shaped neither its design nor its constants. Each has its box and minimum.
UNSEEN = {
    "Himmelblau": (lambda a, b: (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2, [(-5, 5), (-5, 5)], 0),
    "Beale": (
        lambda a, b: sum((c - a + a * b**k) ** 2 for k, c in enumerate((1.5, 2.25, 2.625), 1)),
        [(-4.5, 4.5), (-4.5, 4.5)],
        0,
    ),
    "McCormick": (lambda a, b: sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1, [(-1.5, 4), (-3, 4)], -1.9132229549),
    "Michalewicz": (
        lambda a, b: -sin(a) * sin(a**2 / pi) ** 20 - sin(b) * sin(2 * b**2 / pi) ** 20,
        [(0, pi), (0, pi)],
        -1.8013034100,
    ),
    "three-hump camel": (lambda a, b: 2 * a**2 - 1.05 * a**4 + a**6 / 6 + a * b + b**2, [(-2, 5), (-5, 3)], 0),
    "drop-wave": (lambda a, b: -(1 + cos(12 * hypot(a, b))) / (hypot(a, b) ** 2 / 2 + 2), [(-2, 5), (-5, 3)], -1),
    "Bohachevsky": (
        lambda a, b: a**2 + 2 * b**2 - 0.3 * cos(3 * pi * a) - 0.4 * cos(4 * pi * b) + 0.7,
        [(-7, 12), (-15, 6)],
        0,
    ),
}


@pytest.mark.parametrize("method", ["auto", "sequool", "random"])
def test_the_gap_covers_the_regret_on_functions_that_it_was_not_tuned_on(method):
    covered = []
    shares = []
    for f, box, minimum in UNSEEN.values():
        # SequOOL draws nothing at random, so the budget varies too.
        for seed, budget in [(101, 50), (102, 90)]:
            result = lipray.minimize(lambda x, f=f: f(*x), box, budget=budget, method=method, seed=seed)
            if result.gap is None:
                continue
            assert result.gap.kind == "estimated"
            covered.append(result.gap.bound <= minimum)
            shares.append(result.gap.value / (max(trial.value for trial in result.trials) - result.fun))
    # At 95%, and with a gap for nearly all, fewer than 11 of 14 is rare.
    assert sum(covered) >= 11
    assert np.median(shares) < 0.2


def test_the_gap_closes_on_a_bowl_so_a_tolerance_stops_the_run():
    result = lipray.minimize(lambda x: ((x - 1.3) ** 2).sum(), [(-5, 5)] * 2, budget=300, tolerance=0.01, seed=0)
    assert result.stop_reason == "tolerance" and result.fun <= result.gap.value <= 0.01


def test_a_converged_cluster_narrows_the_gap_of_a_bowl_but_not_that_of_ripples():
    points = np.vstack([uniform(60), 0.3 + np.geomspace(1e-2, 1e-7, 40)[:, None] * (uniform(40)[::-1] - 0.5)])
    ripples = bowl(points) + 0.2 * (np.sin(40 * (points - 0.3)) ** 2).sum(axis=1)
    assert floor(points[:60], bowl(points[:60])).bound < 100 * floor(points, bowl(points)).bound < 0
    assert floor(points, ripples).bound < -0.01


def test_the_order_of_the_samples_does_not_matter():
    points = uniform(80)
    assert floor(points, bowl(points)) == floor(points[::-1], bowl(points)[::-1])


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e15, 0), (1, 1e9), (1e-310, 0), (1e308, -1e308)])
def test_the_floor_follows_the_scale_of_the_values(scale, offset):
    points = uniform(60)
    values = 0.5 + bowl(points) + 0.1 * np.sin(9 * points[:, 0])
    moved = floor(points, scale * values + offset).bound
    assert (moved - offset) / scale == pytest.approx(floor(points, values).bound, rel=1e-4)


@pytest.mark.parametrize("edge", [0.9, 0.65, 0.45])
@pytest.mark.parametrize("slope", [0, 1])
def test_huge_penalties_neither_close_the_gap_nor_widen_it_to_their_size(edge, slope):
    points = uniform(100)
    penalised = points[:, 0] > (max(edge, 0.65) if slope else edge)
    assert -50 < floor(points, np.where(penalised, 1e30 * (1 + slope * points[:, 0]), bowl(points))).bound < 0


def test_a_plateau_at_the_best_value_is_not_taken_for_convergence():
    points = uniform(200)
    assert -3 < floor(points, np.ceil(20 * bowl(points))).bound <= 0


def test_noise_leaves_the_floor_under_the_true_minimum():
    points = uniform(200)
    assert -1 < floor(points, bowl(points) + np.random.default_rng(1).normal(0, 0.02, 200)).bound < 0


@pytest.mark.parametrize("constraints", [(), ("x + n <= 5",)])
def test_levels_categories_and_constraints(constraints):
    domain = domain_of(MIXED, *constraints)
    points = domain.sample(120, np.random.default_rng(0))
    minimum = bowl(domain.snap(np.full((1, 4), 0.3))[:, :3])[0]
    assert -3 < floor(points, bowl(points[:, :3]), domain).bound <= minimum < bowl(points[:, :3]).min()


@pytest.mark.parametrize("constraints", [(), ("a + b <= 3",)])
def test_nothing_is_left_when_every_point_has_a_value(constraints):
    domain = domain_of({"a": lipray.Int(0, 4), "b": lipray.Int(0, 4)}, *constraints)
    points = domain.grid()
    assert floor(points, bowl(points), domain) == Estimate(bowl(points).min())
    assert floor(points[1:], bowl(points[1:]), domain).bound != bowl(points[1:]).min()


@pytest.mark.parametrize(
    ("points", "f", "reason"),
    [
        (uniform(0), bowl, "too few results"),
        (uniform(9), bowl, "too few results"),
        (uniform(50), lambda points: np.ones(50), "same value"),
        (0.5 + 1e-3 * uniform(50), bowl, "too small a part"),
        (0.15 * uniform(50), bowl, "too small a part"),
        (uniform(50, 1000), bowl, "more than 40 parameters"),
        (uniform(50), lambda points: 1.79e308 * np.sign(points[:, 0] - 0.02), "too large for a float"),
    ],
)
def test_data_that_cannot_support_an_estimate_get_a_reason(points, f, reason):
    estimate = floor(points, f(points))
    assert estimate.bound is None and reason in estimate.reason


def test_hundreds_of_categories_get_a_reason():
    domain = domain_of({f"c{k}": lipray.Choice(range(30)) for k in range(6)})
    points = domain.sample(50, np.random.default_rng(0))
    assert "unordered choices" in floor(points, bowl(points), domain).reason


def test_the_rim_of_a_funnel_in_a_plain_gives_no_useful_figure():
    for seed in range(5):
        points = np.random.default_rng(seed).random((150, 4))
        assert "several times their own spread" in floor(points, -np.expm1(-7 * np.sqrt(bowl(points)))).reason


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_a_dense_table_of_a_smooth_function_is_covered(dim):
    tables = np.random.default_rng(0).random((20, 1000, dim))
    assert sum(floor(points, bowl(points)).bound <= 0 for points in tables) >= 16


def test_more_samples_than_the_pool_are_thinned():
    points = uniform(20_000, 3)
    assert -0.05 < floor(points, bowl(points)).bound < 0


def test_odd_samples_give_a_reason_or_a_floor_that_mostly_lies_under_the_minimum():
    rng = np.random.default_rng(0)
    layouts = [lambda x: x, np.rint, lambda x: x[:, :1] + 0 * x, lambda x: x**40, lambda x: np.rint(4 * x) / 4]
    # Each has its minimum at 0.3 on every axis, where no layout has a point.
    shapes = [
        bowl,
        lambda x: np.abs(x[:, 0] - 0.3),
        lambda x: np.expm1(400 * np.abs(x[:, 0] - 0.3)),
        lambda x: np.where(np.arange(len(x)) == 3, 1e-3, 1.0),
    ]
    covered = []
    for dim in (1, 2, 7, 40):
        for layout in layouts:
            for f in shapes:
                points = layout(rng.random((rng.integers(2 * dim + 6, 130), dim)))
                estimate = floor(points, f(points))
                if estimate.bound is None:
                    assert estimate.reason
                else:
                    assert np.isfinite(estimate.bound)
                    covered.append(estimate.bound <= 0)
    assert len(covered) >= 20
    assert np.mean(covered) >= 0.8


def told(points, values, space=((0, 1), (0, 1)), **options):
    """The gap after these results, in this order."""
    evidence = Evidence(Problem(domain_of(list(space)), 0, **options))
    for trial_id, (point, value) in enumerate(zip(points, values.tolist(), strict=True)):
        evidence.add(point, value, trial_id)
    return evidence.gap(points[values.argmin()])


def bumpy(points):
    return bowl(points) + 0.03 * (np.sin(12 * (points - 0.3)) ** 2).sum(axis=1)


def test_a_few_disasters_do_not_inflate_the_gap():
    points = uniform(100)
    disasters = np.where(np.arange(100) % 20 == 5, 10.0 ** np.arange(4, 104), 0)
    assert told(points, bumpy(points) + disasters).value < 2 * told(points, bumpy(points)).value


def test_restarts_that_find_the_same_optimum_narrow_the_gap():
    wandering = np.split(uniform(60), 6)
    closing_in = np.split(0.3 + 1e-4 * (uniform(60) - 0.5), 6)
    once = np.vstack([wandering[0], *closing_in, *wandering[1:]])
    again = np.vstack([part for pair in zip(wandering, closing_in, strict=True) for part in pair])
    assert told(again, bumpy(again)).value < 0.7 * told(once, bumpy(once)).value


def test_the_gap_follows_the_confidence():
    points = uniform(60)
    gaps = [told(points, bumpy(points), confidence=level).value for level in (0.5, 0.8, 0.95, 0.99)]
    assert (np.diff(gaps) > 0).all()


def test_the_order_in_which_results_arrive_does_not_matter():
    points = uniform(60)
    evidence = Evidence(Problem(domain_of([(0, 1)] * 2), 0))
    for trial_id in np.random.default_rng(1).permutation(60).tolist():
        evidence.add(points[trial_id], float(bumpy(points)[trial_id]), trial_id)
    assert evidence.gap(points[bumpy(points).argmin()]) == told(points, bumpy(points))


def test_the_gap_stops_at_the_best_possible_value_unless_a_result_beats_that():
    points = uniform(20)
    values = bumpy(points)
    free = told(points, values)
    limit = values.min() - free.value / 3
    assert told(points, values, best_possible=limit).bound == limit
    assert told(points, values, best_possible=values.min() + 1) == free
    assert told(points[:2], values[:2], best_possible=values[:2].min()).value == 0


def test_the_best_possible_value_meets_a_tolerance_before_there_is_an_estimate():
    result = lipray.maximize(lambda x: 0.999, [(0, 1)], budget=50, best_possible=1, tolerance=0.01, seed=0)
    assert (result.stop_reason, result.nfev, result.gap.bound) == ("tolerance", 1, 1)


def test_a_converged_fit_has_a_gap_far_below_its_sum_of_squares():
    time = np.linspace(0, 4, 30)
    data = 3 * np.exp(0.8 * time) + np.random.default_rng(0).normal(size=30)
    result = lipray.least_squares(lambda x: x[0] * np.exp(x[1] * time) - data, [(0.1, 10), (0, 3)], budget=120, seed=0)
    assert max(trial.value for trial in result.trials) > 1e6 * result.fun
    assert result.gap.value < 0.05 * result.fun


def test_pruned_trials_give_the_scale_where_few_finish():
    def train(x):
        for step in range(20):
            lipray.current_trial().report(value := float(bowl(x[None])[0]) + 1 / (step + 1), step=step)
        return value

    result = lipray.minimize(train, [(0, 1)] * 2, step_budget=200, seed=0)
    assert sum(trial.status == "ok" for trial in result.trials) < 10
    assert result.fun - 1 < result.gap.bound <= 1 / 20


def test_inactive_parameters_do_not_count():
    space = {"kind": lipray.Choice(range(12))}
    space |= {f"x{kind}_{k}": lipray.Float(0, 1, when=f"kind == {kind}") for kind in range(12) for k in range(4)}

    def f(x):
        return x["kind"] / 10 + sum((value - 0.3) ** 2 for name, value in x.items() if name != "kind")

    assert -1 < lipray.minimize(f, space, budget=60, method="random", seed=0).gap.bound <= 0
