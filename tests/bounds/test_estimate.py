from math import cos, hypot, pi, sin

import numpy as np
import pytest

import lipray
from lipray.bounds.estimate import estimate_floor
from lipray.bounds.evidence import Evidence
from lipray.models.samples import Samples
from lipray.space.domain import Domain
from lipray.space.problem import Problem
from lipray.space.rules import Rules
from lipray.space.space import Space

MIXED = {"x": (0, 1), "n": lipray.Int(1, 9), "kind": lipray.Choice(list("abc")), "word": lipray.Choice(range(500))}


def domain_of(space, *constraints):
    return Domain(space := Space(space), Rules(space, list(constraints)).on_parameters)


def estimate(points, values, domain=None):
    samples = Samples(points.shape[1])
    for point, value in zip(points, np.asarray(values, float).tolist(), strict=True):
        samples.add(point, value)
    with np.errstate(all="raise"):
        return estimate_floor(samples, Problem(domain or domain_of([(0, 1)] * points.shape[1]), 0))


def floor(points, values, domain=None):
    """The bound, found far from the usual limits."""
    return estimate(points, BASE + values, domain).bound - BASE


def bowl(points):
    return ((points - 0.3) ** 2).sum(axis=1)


BASE = 10.0  # added to values whose gap should not meet the usual limit of 0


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
    for f, box, minimum in UNSEEN.values():
        # SequOOL draws nothing at random, so the budget varies too.
        for seed, budget in [(101, 50), (102, 90)]:
            result = lipray.minimize(lambda x, f=f: 1e6 + f(*x), box, budget=budget, method=method, seed=seed)
            if result.gap:
                assert result.gap.kind == "estimated"
                assert result.gap.value <= (np.median([trial.value for trial in result.trials[:10]]) - result.fun) / 2
                covered.append(result.gap.bound <= 1e6 + minimum)
    assert len(covered) >= 7 and np.mean(covered) >= 0.75


def test_the_gap_closes_on_a_bowl_so_a_tolerance_stops_the_run():
    result = lipray.minimize(lambda x: ((x - 1.3) ** 2).sum(), [(-5, 5)] * 2, budget=300, tolerance=0.01, seed=0)
    assert result.stop_reason == "tolerance" and result.fun <= result.gap.value <= 0.01


def test_a_converged_cluster_narrows_the_gap():
    points = np.vstack([uniform(60), 0.3 + np.geomspace(1e-2, 1e-7, 100)[:, None] * (uniform(100)[::-1] - 0.5)])
    assert floor(points[:60], bowl(points[:60])) < 3 * floor(points, bowl(points)) < 0


def test_the_order_of_the_samples_does_not_matter():
    points = uniform(80)
    assert floor(points, bowl(points)) == floor(points[::-1], bowl(points)[::-1])


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e15, 0), (1, 1e9), (1e-310, 0), (1e307, -1e308)])
def test_the_floor_follows_the_scale_of_the_values(scale, offset):
    points = uniform(200)
    values = 2 + bowl(points) + 0.1 * np.sin(9 * points[:, 0])
    moved = estimate(points, scale * values + offset).bound
    assert (moved - offset) / scale == pytest.approx(estimate(points, values).bound, rel=1e-4)


@pytest.mark.parametrize("edge", [0.9, 0.65, 0.45])
@pytest.mark.parametrize("slope", [0, 1])
def test_huge_penalties_neither_close_the_gap_nor_widen_it_to_their_size(edge, slope):
    points = uniform(100)
    penalised = points[:, 0] > (max(edge, 0.65) if slope else edge)
    assert -5 < floor(points, np.where(penalised, 1e30 * (1 + slope * points[:, 0]), bowl(points))) < 0


def test_a_plateau_at_the_best_value_is_not_taken_for_convergence():
    points = uniform(200)
    assert -8 < floor(points, np.ceil(40 * bowl(points))) <= 0


def test_noise_leaves_the_floor_under_the_true_minimum():
    points = uniform(200)
    assert -1 < floor(points, bowl(points) + np.random.default_rng(1).normal(0, 0.02, 200)) < 0


@pytest.mark.parametrize("constraints", [(), ("x + n <= 5",)])
def test_levels_categories_and_constraints(constraints):
    domain = domain_of(MIXED, *constraints)
    points = domain.sample(120, np.random.default_rng(0))
    minimum = bowl(domain.snap(np.full((1, 4), 0.3))[:, :3])[0]
    assert -3 < floor(points, bowl(points[:, :3]), domain) <= minimum < bowl(points[:, :3]).min()


@pytest.mark.parametrize("constraints", [(), ("a + b <= 3",)])
def test_nothing_is_left_when_every_point_has_a_value(constraints):
    domain = domain_of({"a": lipray.Int(0, 4), "b": lipray.Int(0, 4)}, *constraints)
    points = domain.grid()
    assert estimate(points, bowl(points), domain).bound == bowl(points).min()
    assert estimate(points[1:], BASE + bowl(points[1:]), domain).bound != BASE + bowl(points[1:]).min()


@pytest.mark.parametrize(
    ("points", "f", "reason"),
    [
        (uniform(0), bowl, "too few results"),
        (uniform(9), bowl, "too few results"),
        (uniform(50), lambda points: np.ones(50), "same value"),
        (0.5 + 1e-3 * uniform(50), bowl, "too small a part"),
        (0.15 * uniform(50), bowl, "too small a part"),
        (uniform(120, 50), bowl, "more than 40 parameters"),
        (uniform(50), lambda points: 1.79e308 * np.sign(points[:, 0] - 0.02), "too large for a float"),
    ],
)
def test_data_that_cannot_support_an_estimate_get_a_reason(points, f, reason):
    found = estimate(points, f(points))
    assert found.bound is None and reason in found.reason


def test_the_rim_of_a_funnel_in_a_plain_gives_no_useful_figure():
    for seed in range(5):
        points = np.random.default_rng(seed).random((150, 4))
        assert estimate(points, BASE - np.expm1(-7 * np.sqrt(bowl(points)))).reason == "the results do not tell"


@pytest.mark.parametrize("dim", [1, 2, 4])
def test_a_dense_table_of_a_smooth_function_is_covered(dim):
    tables = np.random.default_rng(0).random((20, 1000, dim))
    assert sum(floor(points, bowl(points)) <= 0 for points in tables) >= 16


def test_more_samples_than_the_pool_are_thinned():
    points = uniform(20_000, 3)
    assert -0.05 < floor(points, bowl(points)) < 0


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
                found = estimate(points, BASE + f(points))
                if found.bound is None:
                    assert found.reason
                else:
                    assert np.isfinite(found.bound)
                    covered.append(found.bound <= BASE)
    assert len(covered) >= 10
    assert np.mean(covered) >= 0.8


def told(points, values, space=((0, 1), (0, 1)), **options):
    """The gap after these results, in this order."""
    evidence = Evidence(Problem(domain_of(list(space)), 0, **options))
    for trial_id, (point, value) in enumerate(zip(points, values.tolist(), strict=True)):
        evidence.add(point, value, trial_id)
    return evidence.gap(points[values.argmin()])


def bumpy(points):
    return BASE + bowl(points) + 0.03 * (np.sin(12 * (points - 0.3)) ** 2).sum(axis=1)


def test_a_few_disasters_do_not_inflate_the_gap():
    points = uniform(100)
    disasters = np.where(np.arange(100) % 20 == 5, 10.0 ** np.arange(4, 104), 0)
    assert told(points, bumpy(points) + disasters).value < 2 * told(points, bumpy(points)).value


def descents(count, *, by_degrees=True):
    """Each wanders, and then closes in on the minimum."""
    rng = np.random.default_rng(0)
    radii = np.geomspace(0.1 if by_degrees else 1e-4, 1e-6, 16)[:, None]
    return np.vstack([[*rng.random((12, 2)), *(0.3 + radii * rng.normal(size=(16, 2)))] for _ in range(count)])


def test_three_descents_that_end_at_one_point_leave_a_tiny_gap_and_two_do_not():
    one, two, three = (told(points, bumpy(points)).value for points in map(descents, (1, 2, 3)))
    assert one > two > 1e-5 and three < 1e-8


def test_a_descent_that_takes_turns_with_a_global_search_counts_once():
    points = descents(3, by_degrees=False)
    assert told(points, bumpy(points)).value > 1e-5


def test_the_gap_follows_the_confidence():
    points = uniform(300)
    gaps = [told(points, bumpy(points), confidence=level).value for level in (0.5, 0.8, 0.95, 0.99)]
    assert (np.diff(gaps) > 0).all()


@pytest.mark.parametrize("limit", [0, -1, -100])
def test_a_gap_never_passes_a_loss_of_0_or_a_share_of_1_or_100_percent(limit):
    points = descents(1)
    values = bumpy(points) - bumpy(points).min()
    width = told(points, BASE + values).value
    assert told(points, limit + 2 * width + values).value == pytest.approx(width)
    assert told(points, limit + 0.8 * width + values).bound == limit
    assert told(points, limit + 0.01 * width + values) is None


def test_a_descent_onto_0_has_its_bound_there_but_a_tolerance_does_not_rest_on_that():
    points = descents(1)
    evidence = Evidence(Problem(domain_of([(0, 1)] * 2), 0))
    for trial_id, point in enumerate(points):
        evidence.add(point, float(bowl(point[None])[0]), trial_id)
    best = points[bowl(points).argmin()]
    assert evidence.gap(best).bound == 0 and evidence.gap(best).value < 1e-10
    assert evidence.gap_within(best, 1e-9) is None


def test_noise_that_would_take_the_gap_past_half_of_the_gain_leaves_none():
    points = uniform(200)
    assert told(points, bumpy(points), noise=0.001) and told(points, bumpy(points), noise=0.1) is None


def test_the_order_in_which_results_arrive_does_not_matter():
    points = uniform(100)
    evidence = Evidence(Problem(domain_of([(0, 1)] * 2), 0))
    for trial_id in np.random.default_rng(1).permutation(100).tolist():
        evidence.add(points[trial_id], float(bumpy(points)[trial_id]), trial_id)
    assert evidence.gap(points[bumpy(points).argmin()]).value == told(points, bumpy(points)).value


def test_the_gap_stops_at_the_best_possible_value_unless_a_result_beats_that():
    points = uniform(60)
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


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_that_stops_after_three_starts_has_a_tiny_gap(seed):
    time = np.linspace(0, 3, 40)
    data = 2 / (1 + 0.7 * time) + np.random.default_rng(1).normal(0, 0.02, 40)
    box = [(0.5, 8), (0.05, 4)]
    result = lipray.least_squares(
        lambda x: (x[0] / (1 + x[1] * time) - data) / 0.02, box, budget=99, starts=3, seed=seed
    )
    assert result.stop_reason == "converged" and result.gap.value < 0.01 * result.fun


def test_a_solved_design_has_a_tiny_gap():
    def beam(x):
        return {
            "value": x[0] * x[1] + x[2],
            "stress": 60 / (x[0] * x[1] ** 2),
            "sway": 9 / (x[0] * x[2]),
            "tall": x[1] / x[0],
        }

    limits = ["stress <= 1", "sway <= 1", "tall <= 2"]
    result = lipray.minimize(beam, [(0.5, 10)] * 3, constraints=limits, budget=80, seed=0)
    width = 15 ** (1 / 3)
    assert result.gap.bound <= 2 * width**2 + 9 / width <= result.fun and result.gap.value < 0.01 * result.fun


def test_pruned_trials_give_a_forecast_where_few_finish():
    def train(x):
        for step in range(20):
            lipray.current_trial().report(value := float(bowl(x[None])[0]) + 1 / (step + 1), step=step)
        return value

    result = lipray.minimize(train, [(0, 1)] * 2, step_budget=200, seed=0)
    assert sum(trial.status == "ok" for trial in result.trials) < 10
    assert result.forecast(len(result.trials)).at_most > 0


def test_inactive_parameters_do_not_count():
    space = {"kind": lipray.Choice(range(12))}
    space |= {f"x{kind}_{k}": lipray.Float(0, 1, when=f"kind == {kind}") for kind in range(12) for k in range(4)}

    def f(x):
        return BASE + x["kind"] / 10 + sum((value - 0.3) ** 2 for name, value in x.items() if name != "kind")

    assert lipray.minimize(f, space, budget=100, seed=0).gap.bound <= BASE
