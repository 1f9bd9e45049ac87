import numpy as np
import pytest
from scipy import stats
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from lipray import fit_bound
from lipray.bounds.choice import winner, wins
from lipray.bounds.surfaces import NAMES, deal

UNIT = [(0, 1)] * 2
STEEPEST_FIRST = ("exponential", "linear", "logarithmic")
PHI = {
    "linear": lambda r: 3 * r,
    "exponential": lambda r: np.exp(3 * r) - 1,
    "logarithmic": lambda r: np.log(3 * r + 1),
    "power": lambda r: 3 * r**1.5,
}


def waves(x):
    return np.sin(7 * x[:, 0]) * np.cos(5 * x[:, 1]) + 2 * (x[:, 0] - 0.4) ** 2


def uniform(count, seed=0):
    x = np.random.default_rng(seed).random((count, 2))
    return x, waves(x)


@pytest.mark.parametrize("folds", [None, 4])
@pytest.mark.parametrize("law", PHI)
def test_a_law_is_the_papers_algorithm_with_separate_fits(law, folds):
    x, y = uniform(30)
    x, y = x[y.argsort()], np.sort(y)
    constant = 0.0
    for rows in deal(30, folds or 30):
        rest = np.delete(np.arange(30), rows)
        excess = RBFInterpolator(x[rest], y[rest], kernel="cubic")(x[rows]) - y[rows]
        constant = max(constant, *(excess / PHI[law](cdist(x[rows], x[rest]).min(axis=1))))
    fit = fit_bound(x, y, bounds=UNIT, law=law, m=3, power=1.5, folds=folds)
    new = uniform(20, seed=1)[0]
    expected = RBFInterpolator(x, y, kernel="cubic")(new) - constant * PHI[law](cdist(new, x).min(axis=1))
    assert fit.constant == pytest.approx(constant, rel=1e-5)
    assert fit(new) == pytest.approx(expected, abs=1e-5)
    assert fit(x) == pytest.approx(y, abs=1e-6)


@pytest.mark.parametrize("law", [*PHI, "lipschitz"])
@pytest.mark.parametrize("folds", [None, 3])
def test_the_linear_programme_gives_the_closed_form(law, folds):
    for seed in range(3):
        closed, lp = (fit_bound(*uniform(40, seed), law=law, folds=folds, solver=s) for s in ("closed-form", "lp"))
        assert lp.constant == pytest.approx(closed.constant, rel=1e-6) and lp.constant > 0


def test_the_lipschitz_baseline_falls_from_the_nearest_value():
    x, y = np.array([0.0, 1, 3, 6, 10]), np.array([5.0, 2, 4, 1, 3])
    fit = fit_bound(x, y, law="lipschitz")
    assert fit.constant == pytest.approx(30)  # 3 for a tenth of the box
    assert fit([1.5, 7.0]) == pytest.approx([0.5, -2])
    assert fit.lowest == pytest.approx(-5, abs=0.02) and fit.next_x == pytest.approx([8], abs=0.01)


def test_the_working_hotelling_baseline_is_the_textbook_band():
    x = np.linspace(0, 1, 12)
    y = x + np.sin(20 * x)
    line = stats.linregress(x, y)
    deviation = np.sqrt(np.sum((y - line.intercept - line.slope * x) ** 2) / 10)
    error = deviation * np.sqrt(1 / 12 + (0.9 - 0.5) ** 2 / np.sum((x - 0.5) ** 2))
    expected = line.intercept + 0.9 * line.slope - np.sqrt(2 * stats.f.ppf(0.95, 2, 10)) * error
    assert fit_bound(x, y, law="working-hotelling")(0.9) == pytest.approx(expected)


def test_corollary_3_2_orders_the_constants():
    for seed in range(10):
        low, middle, high = (fit_bound(*uniform(40, seed), law=law).constant for law in STEEPEST_FIRST)
        assert low < middle < high


def test_theorem_3_3_fails_beyond_its_one_tight_sample():
    """It orders the surfaces past the distance of "the" sample that sets l, but each law has its own."""
    broken = 0
    for seed in range(10):
        x, y = uniform(25, seed)
        spacing = np.sort(cdist(x, x), axis=1)[:, 1]
        rest = [np.delete(np.arange(25), k) for k in range(25)]
        excess = [RBFInterpolator(x[r], y[r], kernel="cubic")(x[k, None])[0] - y[k] for k, r in enumerate(rest)]
        new = uniform(500, seed=99)[0]
        remote = new[cdist(new, x).min(axis=1) > 1.001 * spacing[np.argmax(excess / spacing)]]
        steep, plain, gentle = (fit_bound(x, y, bounds=UNIT, law=law, m=20)(remote) for law in STEEPEST_FIRST)
        broken += not ((steep < plain) & (plain < gentle)).all()
    assert broken


def test_the_surface_holds_at_uniform_points_and_less_often_after_clustered_samples():
    held = {"uniform": [], "clustered": []}
    for seed in range(10):
        x, new = uniform(100, seed)[0], uniform(200, seed + 50)[0]
        cluster = np.vstack([x[:10], np.clip(x[waves(x).argmin()] + 0.1 * (x[10:] - 0.5), 0, 1)])
        for name, rows in (("uniform", x), ("clustered", cluster)):
            held[name].append(np.mean(fit_bound(rows, waves(rows), bounds=UNIT, law="linear")(new) <= waves(new)))
    assert np.mean(held["uniform"]) > 0.98
    assert np.mean(held["clustered"]) < 0.95


def test_valid_beats_invalid_and_then_the_tighter_wins():
    assert wins(np.array([[1.0], [5.0], [-0.1], [-2.0]])).tolist() == [3, 2, 1, 0]


def test_a_tight_surface_that_often_fails_is_not_chosen():
    tight, wide = np.r_[np.full(8, 0.1), -1, -1], np.ones(10)
    assert wins(np.array([tight, wide])).argmax() == 0
    assert winner(np.array([tight, wide, 2 * wide])) == 1


def test_coverage_comes_from_rows_that_did_not_set_the_constant():
    x, y = uniform(50)
    y[7] -= 30  # the constant of the whole fit covers this row, and no other fit does
    assert 0.9 < fit_bound(x, y, law="linear").coverage <= 49 / 50


def test_the_choice_is_a_surrogate_on_a_smooth_function_and_the_next_point_is_near_the_minimum():
    x = np.random.default_rng(0).uniform([-5, 100], [5, 300], (80, 2))
    fit = fit_bound(x, 7 + (x[:, 0] - 1) ** 2 + (x[:, 1] / 20 - 8) ** 2)
    assert fit.law in PHI and fit.coverage >= 0.9
    assert fit.lowest < 7 < fit.best and fit.bound < 7 and fit.gap == fit.best - fit.bound
    assert fit.next_x == pytest.approx([1, 160], rel=0.1, abs=0.6)
    assert fit(fit.next_x) == pytest.approx(fit.lowest)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e15, 0), (1, 1e9), (4e307, 0)])
def test_units_do_not_matter(scale, offset):
    x, y = uniform(200)
    y = y + 2
    with np.errstate(all="raise"):
        plain, scaled = fit_bound(x, y), fit_bound(1e6 * x - 3, scale * y + offset)
        assert (scaled.lowest - offset) / scale == pytest.approx(plain.lowest, rel=1e-3)
        assert scaled.gap / scale == pytest.approx(plain.gap, rel=1e-3)


def test_repeats_are_averaged_and_a_constant_column_is_harmless():
    x, y = uniform(30)
    twice = fit_bound(np.column_stack([np.tile(x, (2, 1)), np.full(60, 4.0)]), np.r_[y + 0.01, y - 0.01], law="linear")
    assert twice.constant == pytest.approx(fit_bound(x, y, law="linear").constant)
    assert twice.best == pytest.approx(y.min()) and twice.next_x[2] == 4


@pytest.mark.parametrize("law", NAMES)
def test_a_constant_function_has_a_flat_surface_and_no_gap(law):
    fit = fit_bound(uniform(30)[0], np.full(30, 2.0), law=law)
    assert fit([0.3, 0.3]) == fit.lowest == 2 and fit.coverage == 1
    assert fit.gap is None and "same value" in fit.reason


def test_a_converged_cluster_and_many_rows_are_thinned():
    x = np.vstack([uniform(3000)[0], 0.5 + 1e-11 * uniform(200)[0]])
    fit = fit_bound(x, ((x - 0.5) ** 2).sum(axis=1), law="linear")
    assert -1e-3 < fit.lowest <= 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"law": "linaer"}, "Did you mean 'linear'"),
        ({"solver": "gurobi"}, "closed-form, lp"),
        ({"m": 0}, "m must be"),
        ({"power": -1}, "power must be"),
        ({"power": 500}, "power must be at most 10"),
        ({"folds": 1}, "folds must be"),
        ({"x": np.ones((4, 2)) * np.arange(4)[:, None], "y": np.arange(4)}, "too few rows.*at least 6.*not 4"),
        ({"x": np.ones((20, 2))}, "too few rows"),
        ({"y": np.arange(19)}, r"\(20, 2\) and \(19,\)"),
        ({"y": np.r_[np.ones(19), np.nan]}, "row 19"),
        ({"x": [["a", "b"]] * 20}, "x must be an array of numbers"),
        ({"bounds": [(0, 0.5), (0, 1)]}, "Row 0 of x.*widen the bounds"),
        ({"bounds": [(0, 1)]}, "list of 1 numbers"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    x, y = uniform(20)
    with pytest.raises(ValueError, match=message):
        fit_bound(**{"x": x, "y": y} | change)


def test_a_point_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="rows of 2 numbers"):
        fit_bound(*uniform(20))([1, 2, 3])
