"""The proved gap: never below the truth, and no looser than the floor makes it."""

import itertools
import math

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import lipray
from lipray.bounds.axes import forbidden
from lipray.bounds.envelope import confidence_radius
from lipray.bounds.evidence import Evidence
from lipray.methods import Domain, Problem
from lipray.space.constraints import parse_constraint
from lipray.space.space import Space


def evidence_of(space, f, points, *, constraints=(), **options):
    space = Space(space)
    domain = Domain(space, [c for text in constraints for c in parse_constraint(text, space.parameters)])
    evidence = Evidence(Problem(domain, 1000, **{"noise": 0.0, **options}))
    for point in points(domain) if callable(points) else points:
        evidence.add(point, f(space.decode(point)))
    return evidence


def random_points(count, seed=0):
    return lambda domain: domain.sample(count, np.random.default_rng(seed))


def cone(x):
    return float(np.linalg.norm(x - 0.3))


def pits(dim, rng):
    """The least of a few cones: its slope is exactly 1 almost everywhere, and its minimum is 0."""
    tips, depths = rng.random((4, dim)), np.append(0, rng.uniform(0, 0.2, 3))
    return lambda x: float((depths + np.linalg.norm(x - tips, axis=1)).min()), tips[0]


@pytest.mark.parametrize(("dim", "noise", "width"), list(itertools.product([1, 2, 3, 5], [0, 0.02], [1, 8])))
def test_the_regret_is_within_the_gap_at_every_step(dim, noise, width):
    rng = np.random.default_rng([dim, width, int(100 * noise)])
    f, optimum = pits(dim, rng)
    method = ["cgp", "cgp-hybrid", "cgp-tr", "random"][(dim + width + bool(noise)) % 4]
    study = lipray.Study([(0, 1)] * dim, budget=24, method=method, lipschitz=1.0, noise=noise, seed=dim)
    while trials := study.ask_many(width):
        for trial in trials[::-1]:
            study.tell(trial, f(trial.x) + noise * rng.standard_normal())
            result = study.result()
            assert result.gap.kind == "certified"
            assert result.gap.bound <= 0 <= f(result.x) <= result.gap.value
            assert not result.ruled_out(optimum)


def test_the_failure_chances_sum_to_the_rest_of_the_confidence():
    ranks, counts = np.arange(1, 2001)[:, None], np.arange(1, 2001)
    chances = 2 * np.exp(-counts * confidence_radius(3.0, ranks, counts, 0.9) ** 2 / (2 * 3.0**2))
    assert 0.0999 < chances.sum() <= 0.1


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_is_just_under_the_floor_on_a_fine_grid(seed):
    box, widths = [(0, 4), (-1, 0)], np.array([4, 1])
    evidence = evidence_of(box, cone, random_points(30, seed), lipschitz=1.5)
    grid = np.indices((301, 301)).reshape(2, -1).T / 300
    lowest = (evidence.samples.means - 1.5 * cdist(grid * widths, evidence.samples.points * widths)).max(axis=1).min()
    gap = evidence.gap(evidence.recommended())
    assert lowest - 0.015 <= gap.bound <= lowest
    assert gap.value == pytest.approx(evidence.samples.means.min() - gap.bound)
    assert evidence.gap(evidence.recommended(), thorough=False).bound <= lowest


@pytest.mark.parametrize(("dim", "count"), [(30, 50), (1000, 20), (2, 6000)])
def test_the_bound_holds_when_work_runs_out(dim, count):
    evidence = evidence_of([(0, 1)] * dim, cone, random_points(count), lipschitz=1.0)
    assert evidence.contradiction is None
    for thorough in (False, True):
        assert -math.sqrt(dim) < evidence.gap(evidence.recommended(), thorough=thorough).bound <= 0


def test_every_active_point_is_nearly_as_good_as_the_ceiling():
    rng = np.random.default_rng(0)
    f, _ = pits(2, rng)
    points = np.repeat(rng.random((150, 2)), 3, axis=0)
    evidence = evidence_of([(0, 1)] * 2, lambda x: f(x) + 0.01 * rng.normal(), points, lipschitz=1.0, noise=0.01)
    samples, tried = evidence.samples, rng.random((4000, 2))
    radii = confidence_radius(0.01, np.arange(1, 151), samples.counts, 0.95)
    active = tried[~evidence.ruled_out(tried)]
    allowance = (samples.means + radii).min() + 2 * (radii + cdist(active, samples.points)).min(axis=1)
    assert 20 < len(active) < 1000
    assert (np.array([f(x) for x in active]) <= allowance).all()


@pytest.mark.parametrize(("low", "offset", "scale"), [(0, 0, 1), (1e6, 0, 3), (0, 1e12, 0.1), (-7, 0, 1e-20)])
def test_rounding_does_not_void_an_exact_constant(low, offset, scale):
    for seed in range(10):
        evidence = evidence_of(
            [(low, low + 1)], lambda x: offset + (scale * x[0] - scale * low), random_points(60, seed), lipschitz=scale
        )
        assert evidence.contradiction is None
        assert evidence.gap(evidence.recommended()).bound <= offset


def test_a_contradicted_constant_names_its_points_and_proves_nothing():
    points = np.array([[0.1], [0.9], [0.8]])
    evidence = evidence_of([(0, 10)], lambda x: float(x[0] > 8.5) * 3, points, lipschitz=1.0)
    first, second, slope = evidence.contradiction
    assert (first[0], second[0], slope) == (0.9, 0.8, pytest.approx(3.0))
    assert evidence.recommended() is None and evidence.kind == "estimated"
    assert not evidence.ruled_out(points).any()


def test_values_that_disagree_at_one_point_blame_the_noise():
    values = iter([0.0, 5.0])
    evidence = evidence_of([(0, 1)], lambda x: next(values), np.full((2, 1), 0.5), lipschitz=1.0, noise=0.01)
    assert evidence.contradiction[0] == evidence.contradiction[1] == 0.5


def test_a_long_run_still_checks_new_points_against_the_best():
    points = np.random.default_rng(0).random((400, 1000))
    evidence = evidence_of([(0, 1)] * 1000, cone, np.vstack([np.full(1000, 0.3), points]), lipschitz=1.0)
    assert evidence.contradiction is None
    evidence.add(np.full(1000, 0.301), 1.0)
    assert (evidence.contradiction[0] == 0.3).all()


def test_a_run_goes_on_with_an_estimate_after_a_contradiction():
    with pytest.warns(lipray.LiprayWarning, match="contradict lipschitz=0.1"):
        result = lipray.minimize(cone, [(0, 1)] * 2, budget=80, method="cgp", lipschitz=0.1, noise=0, seed=0)
    assert result.fun < 0.02
    assert result.volume.kind == "estimated"
    assert not result.ruled_out([1.0, 1.0])
    assert result.gap is None or result.gap.kind == "estimated"


@pytest.mark.filterwarnings("ignore:.*lipschitz")
@pytest.mark.parametrize("noise", ["auto", None])
def test_measured_or_unknown_noise_gives_an_estimate_that_rules_nothing_out(noise):
    rng = np.random.default_rng(0)

    def f(x):
        return cone(x) + (0.01 * rng.normal() if noise else 0)

    result = lipray.minimize(
        f, [(0, 1)] * 2, budget=300, method="cgp", lipschitz=1.5, noise=noise, tolerance=0.2, seed=0
    )
    assert (result.stop_reason, result.gap.kind) == ("tolerance", "estimated")
    assert cone(result.x) <= result.gap.value <= 0.2
    assert not result.ruled_out([1.0, 1.0])


def test_noise_that_is_not_yet_measured_gives_no_gap_and_no_contradiction():
    values = iter([0.0, 1.0])
    evidence = evidence_of([(0, 1)], lambda x: next(values), np.array([[0.5], [0.51]]), lipschitz=1.0, noise="auto")
    assert evidence.contradiction is None and evidence.gap(np.array([0.5])) is None
    assert "repeated" in evidence.no_gap_reason


STEPPED = {
    "whole": {"a": lipray.Int(0, 6), "b": lipray.Int(-2, 2)},
    "log": {"a": lipray.Int(1, 12, log=True), "b": lipray.Float(0.01, 3.01, step=1, log=True)},
}


@pytest.mark.parametrize("name", STEPPED)
def test_on_stepped_axes_the_bound_is_the_floor_at_the_levels(name):
    space = Space(STEPPED[name])
    grid, widths = Domain(space).grid(), Domain(space).widths

    def f(x):
        return float(np.linalg.norm((space.encode(x) - 0.41) * widths))

    for seed, count in enumerate([1, 5, 5, 15, 15, len(grid) - 1, len(grid)]):
        points = np.random.default_rng(seed).permutation(grid)[:count]
        evidence = evidence_of(STEPPED[name], f, points, lipschitz=4.0)
        lowest = (evidence.samples.means - 4 * cdist(grid * widths, points * widths)).max(axis=1).min()
        gap = evidence.gap(evidence.recommended())
        assert lowest - 0.003 * gap.value - 1e-12 <= gap.bound <= lowest
    assert gap.value < 1e-12


def test_the_gap_closes_over_what_the_constraints_allow():
    options = {"method": "cgp", "lipschitz": 1.5, "noise": 0, "tolerance": 0.01, "seed": 0}
    result = lipray.minimize(cone, [(0, 1)] * 2, budget=300, constraints=["x[0] + x[1] >= 1"], **options)
    assert (result.stop_reason, result.gap.kind) == ("tolerance", "certified")
    assert result.gap.bound <= 0.2 * math.sqrt(2) <= result.fun
    assert result.ruled_out([0.3, 0.3]) and not result.ruled_out([0.5, 0.5])


@pytest.mark.parametrize(
    "text",
    ["a**2 + b**2 <= 1", "a * b > 1", "1 / a <= -b", "a**3 >= b", "a % 1 <= 0.3", "a**-2 >= 2", "2**a < b",
     "a**0.5 >= 1", "a**b >= 2", "-a - b/3 >= 1", "(a - 1)**2 <= 0.01", "a % -1.5 >= -0.2",
     "abs(a) + sqrt(b + 3) <= 2", "max(a, b) <= 0 or exp(a) < log(b + 3)"],
)  # fmt: skip
def test_no_forbidden_box_holds_an_allowed_point(text):
    space, rng = Space({"a": (-2, 2), "b": (-2, 2)}), np.random.default_rng(0)
    domain = Domain(space, parse_constraint(text, space.parameters))
    lows = rng.integers(0, 16, (400, 2)) / 16
    highs = np.minimum(lows + 0.5 ** rng.integers(1, 7, (400, 2)), 1)
    shares = np.indices((9, 9)).reshape(2, -1).T[:, None] / 8
    holds_one = domain.allowed((lows + shares * (highs - lows)).reshape(-1, 2)).reshape(81, -1).any(axis=0)
    dropped = forbidden(domain, lows, highs)
    assert dropped.sum() > 20 and not (dropped & holds_one).any()


@pytest.mark.parametrize("error", [RuntimeError, lipray.Infeasible])
def test_failed_and_infeasible_points_rule_nothing_out(error):
    def f(x):
        if cone(x) < 0.15:
            raise error
        return cone(x)

    result = lipray.minimize(f, [(0, 1)] * 2, budget=80, method="cgp", lipschitz=1, noise=0, tolerance=0.1, seed=0)
    assert result.stop_reason == "budget" and result.gap.bound <= 0
    assert not result.ruled_out([0.3, 0.3]) and result.ruled_out([0.9, 0.9])


@pytest.mark.parametrize(("lipschitz", "tolerance"), [(1.5, 0.1), (None, 0.1)])
def test_watching_the_gap_does_not_change_the_stop(lipschitz, tolerance):
    def stop(watch):
        evidence = evidence_of([(0, 1)] * 2, cone, [], lipschitz=lipschitz, tolerance=tolerance)
        for count, point in enumerate(np.random.default_rng(1).random((600, 2))):
            evidence.add(point, cone(point))
            answer = evidence.samples.points[evidence.samples.means.argmin()]
            if watch:
                evidence.gap(answer, thorough=count % 20 == 0)
            if kind := evidence.gap_within(answer, tolerance):
                assert evidence.gap(answer, thorough=False).value <= tolerance
                return count, kind, evidence.gap(answer)
        return None

    count, kind, gap = stop(watch=False)
    assert stop(watch=True) == (count, kind, gap)
    assert gap.value <= tolerance and gap.kind == kind == ("certified" if lipschitz else "estimated")


def test_the_stop_comes_at_the_first_result_that_allows_it():
    evidence = evidence_of([(0, 1)] * 3, cone, [], lipschitz=1.2)
    for point in np.random.default_rng(2).random((300, 3)):
        evidence.add(point, cone(point))
        gap = evidence.gap(evidence.recommended()).value
        if evidence.gap_within(evidence.recommended(), 0.3):
            break
        assert gap > 0.3
    assert gap <= 0.3


def test_a_loaded_store_shows_the_gap_that_the_run_stopped_on(tmp_path):
    options = {"method": "cgp", "lipschitz": 1.5, "noise": 0, "tolerance": 0.01, "seed": 0}
    result = lipray.minimize(cone, [(0, 1)] * 3, budget=500, store=tmp_path / "run.db", **options)
    assert lipray.load(tmp_path / "run.db").gap == result.gap
    assert result.stop_reason == "tolerance" and result.gap.value <= 0.01


def test_with_every_parameter_fixed_there_is_nothing_to_gain():
    result = lipray.minimize(cone, [(1, 1)], budget=3, method="cgp", lipschitz=1, noise=0)
    assert result.gap.kind == "certified" and result.gap.value < 1e-12
