"""Linear equalities: they hold at every proposal, and the search works in what they leave."""

import itertools
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
from scipy import optimize, stats

import lipray
from lipray import Choice, Float, Int, LiprayWarning, Study
from lipray.integrations.scipy import lipray_method
from lipray.methods.protocol import Proposal
from lipray.methods.registry import REGISTRY
from lipray.study.study import ledger_of

ABC = dict.fromkeys("ABC", (0, 100))
SUM = ["A + B + C == 100"]


def mixture(count, parameter=(0, 100)):
    space = {f"c{k}": parameter for k in range(count)}
    return space, [" + ".join(space) + " == 100"]


def rows(trials):
    return np.array([list(trial.x.values()) for trial in trials], float)


def random_rows(space, constraints, count):
    domain = ledger_of(Study(space, constraints=constraints, budget=1, method="random")).settings.domain
    return domain.space.numbers(domain.sample(count, np.random.default_rng(0)))


def bowl(x):
    return (x["A"] - 20) ** 2 + (x["B"] - 30) ** 2 + (x["C"] - 50) ** 2


@dataclass(frozen=True)
class Blind:
    """A user's method that knows nothing of constraints."""

    def start(self, problem, rng):
        return _BlindSearch(problem.domain.dim, rng)


@dataclass
class _BlindSearch:
    dim: int
    rng: np.random.Generator

    def ask(self, pending, remaining):
        return Proposal(self.rng.random(self.dim))

    def tell(self, outcome):
        assert outcome.evaluated


METHODS = [*sorted(REGISTRY.keys() - {"sequool-adaptive"}), Blind()]  # that one is slow, and moves as its siblings do


@pytest.mark.filterwarnings("ignore:No subspace was learned")
@pytest.mark.parametrize(("method", "step"), [*itertools.product(METHODS, [None]), ("auto", 0.1), (Blind(), 0.1)])
def test_every_method_proposes_new_mixtures(method, step):
    space, constraints = mixture(4, Float(0, 100, step=step))
    proof = {"lipschitz": 1.1, "noise": 0} if method == "cgp" else {}
    result = lipray.minimize(
        lambda x: abs(x["c1"] - 30), space, constraints=constraints, budget=44, method=method, seed=0, **proof
    )
    found = rows(result.trials)
    assert len(np.unique(found, axis=0)) >= 44 - (method == "auto") and found.min() >= 0
    assert np.abs(found.sum(axis=1) - 100).max() < 1e-11
    if step:
        assert {sum(Fraction(repr(value)) for value in trial.x.values()) for trial in result.trials} == {100}


def test_a_blind_method_uses_every_one_of_twenty_components():
    space, constraints = mixture(20)
    found = rows(Study(space, constraints=constraints, budget=50, method=Blind(), seed=0).ask_many(50))
    assert found.mean(axis=0) == pytest.approx(5, abs=1.5)


@pytest.mark.parametrize("best", [[20, 30, 10, 15, 25], [60, 0, 40, 0, 0]], ids=["inside", "on an edge"])
def test_the_default_method_finds_the_best_mixture(best):
    space, constraints = mixture(5)
    aim = np.where(np.array(best) > 0, best, -10)
    result = lipray.minimize(
        lambda x: ((list(x.values()) - aim) ** 2).sum(), space, constraints=constraints, budget=70, seed=0
    )
    assert list(result.x.values()) == pytest.approx(best, abs=0.1)


def test_random_mixtures_are_uniform():
    for share in random_rows(*mixture(20), 1000).T[[0, 10, 19]]:
        assert stats.kstest(share / 100, stats.beta(1, 19).cdf).pvalue > 1e-3
    for share in random_rows(*mixture(10, (9, 10.1)), 1000).T[[0, 9]]:
        assert stats.kstest(10.1 - share, stats.beta(1, 9).cdf).pvalue > 1e-3
    space, constraints = mixture(10)
    for share in random_rows(space, [*constraints, "c9 >= 80"], 1000).T[[0, 8]]:
        assert stats.kstest(share / 20, stats.beta(1, 9).cdf).pvalue > 1e-3


def test_random_tables_with_given_margins_are_about_uniform():
    names = np.array([[f"t{row}{column}" for column in range(5)] for row in range(5)])
    constraints = [" + ".join(line) + " == 20" for line in (*names, *names.T)]
    tables = random_rows(dict.fromkeys(names.ravel().tolist(), Int(0, 20)), constraints, 400).reshape(-1, 5, 5)
    assert (tables.sum(axis=1) == 20).all() and (tables.sum(axis=2) == 20).all()
    assert tables.mean(axis=0) == pytest.approx(4, abs=0.7)


def test_random_points_in_steps_are_uniform():
    counts = Counter(map(tuple, random_rows(dict.fromkeys("abc", Int(0, 20)), ["2*a + 3*b + 5*c == 30"], 2000)))
    assert len(counts) == 21 and stats.chisquare(list(counts.values())).pvalue > 1e-3


def test_two_equalities_an_inequality_and_a_log_scale_hold_together():
    space = {**dict.fromkeys("abcd", (0, 100)), "salt": Float(1e-4, 1, log=True), "kind": Choice(["x", "y"])}
    constraints = ["a + b + c + d + salt == 100", "(a + 2*b + 4*c) / 100 == 1.5", "a <= d"]
    study = Study(space, constraints=constraints, budget=30, goals={"f": "minimize", "g": "maximize"}, seed=0)
    while batch := study.ask_many(5):
        for trial in batch:
            a, b, c, d, salt, _ = trial.x.values()
            assert (a + b + c + d + salt, a + 2 * b + 4 * c) == pytest.approx((100, 150), abs=1e-11) and a <= d + 1e-11
            study.tell(trial, {"f": a + salt, "g": a * b})
    assert study.result().nfev == 30
    salts = random_rows({"salt": space["salt"], **ABC}, ["A + B + C + salt == 100"], 500)[:, 0]
    assert np.median(np.log10(salts)) == pytest.approx(-2, abs=0.3)


def values_of(parameter):
    if isinstance(parameter, Choice):
        return [Fraction(str(value)) for value in parameter.values]
    low, high, step = (Fraction(str(number)) for number in (parameter.low, parameter.high, parameter.step))
    return [low + k * step for k in range((high - low) // step + 1)]


@pytest.mark.parametrize(
    ("parameters", "equalities"),
    [
        ([Float(0, 1, step=0.2)] * 3, {"a + b + c == 1": lambda a, b, c: a + b + c == 1}),
        ([Int(0, 20)] * 3, {"6*a + 10*b == 91 - 15*c": lambda a, b, c: 6 * a + 10 * b + 15 * c == 91}),
        (
            [Float(0.1, 2, step=0.3), Int(1, 9, log=True), Choice([2.5, 0.2, 1])],
            {"a + b - c == 3": lambda a, b, c: a + b - c == 3},
        ),
        (
            [Int(0, 6)] * 4,
            {"a + b + c + d == 9": lambda a, b, c, d: a + b + c + d == 9, "a == 2*c": lambda a, b, c, d: a == 2 * c},
        ),
        ([Choice([1, 2, 4])] * 3, {"a + b + c == 6": lambda a, b, c: a + b + c == 6}),
        (
            [Int(0, 3), Int(0, 9), Choice([3, 2, 1])],
            {"a + c == 6": lambda a, b, c: a + c == 6, "b >= 7": lambda a, b, c: b >= 7},
        ),
        ([Int(0, 5)] * 3, {"a + b == 10": lambda a, b, c: a + b == 10}),
    ],
)
def test_each_point_of_a_finite_space_is_evaluated_once(parameters, equalities):
    grid = itertools.product(*map(values_of, parameters))
    wanted = sorted(tuple(map(float, x)) for x in grid if all(holds(*x) for holds in equalities.values()))
    space = dict(zip("abcd", parameters, strict=False))
    result = lipray.minimize(lambda x: x["a"], space, constraints=list(equalities), budget=99, seed=0, noise=0)
    assert result.stop_reason == "exhausted"
    assert sorted(map(tuple, rows(result.trials))) == wanted


def test_a_few_points_in_a_vast_cube_are_all_found():
    space, constraints = mixture(16, Int(0, 100, step=50))
    result = lipray.minimize(lambda x: 0, space, constraints=constraints, budget=200, method="random", seed=0)
    assert (result.stop_reason, result.nfev) == ("exhausted", 16 * 17 // 2)


def test_equalities_that_together_pin_some_parameters_leave_the_rest_to_search():
    space = {"a": (-2, 0.5), "b": (0.5, 0.7), "c": (-2, 0), "d": (-5, 15), "e": (-1, 4)}
    constraints = ["b + c + 2*e == -1.5", "a + 3*b + 2*c + d + 3*e == 14", "a + b + 2*e == -1"]
    found = rows(Study(space, constraints=constraints, budget=8, seed=0).ask_many(8))
    assert (found[:, 3:] == [15, -1]).all() and np.ptp(found[:, 1]) > 0.1
    assert found[:, 0] + found[:, 1] == pytest.approx(1)


def test_an_equality_holds_wherever_its_parameters_are_active():
    space = {"blend": Choice([True, False]), "t": (0, 1), **dict.fromkeys("ABCD", Float(0, 100, when="blend"))}
    result = lipray.minimize(lambda x: x["t"], space, constraints=["A + B + C + D == 100"], budget=24, seed=0)
    assert {round(sum(trial.x.get(name, 0) for name in "ABCD"), 9) for trial in result.trials} == {0, 100}


@pytest.mark.parametrize(
    ("space", "constraints", "cause"),
    [
        (ABC, ["A + B + C == 400"], "obeys 'A . B . C == 400': its sum lies from 0 to 300"),
        (ABC, ["A + B == 100", "2*A + 2*B == 150"], "No point within the bounds obeys"),
        (ABC, [*SUM, "A - B == 60", "B - C == 30"], "No point within the bounds obeys"),
        (ABC, [*SUM, "A >= 60", "B >= 60"], "No point within the bounds was found"),
        (dict.fromkeys("ABC", Int(0, 99, step=3)), SUM, "No point within the bounds obeys"),
        (dict.fromkeys("ABC", Int(0, 99)), ["6*A + 10*B + 15*C == 29"], "No point within the bounds"),
        (ABC, ["A - A == 1"], "No point within the bounds obeys"),
        (
            ABC,
            ["A + `Yield (%)` == 95"],
            r"metric 'Yield \(%\)'. Write it as abs\(\(A \+ `Yield \(%\)`\) - 95\) <= 0.01",
        ),
        ({"Oil (%)": (0, 9), **ABC}, ["Oil (%) + A == 95"], r"Write `Oil \(%\)` in backticks"),
        (ABC, ["A * B == 100"], r"only if it is linear.*abs\(\(A \* B\) - 100\) <= 0.01"),
        (ABC, ["A == 0 or B == 0"], "a constraint of its own"),
        ({**ABC, "on": Choice([True, False]), "C": Float(0, 9, when="on")}, SUM, "'C' is absent from some points"),
    ],
)
def test_an_equality_that_cannot_work_is_refused_at_once(space, constraints, cause):
    with pytest.raises(ValueError, match=cause):
        Study(space, constraints=constraints, budget=5)


@pytest.mark.parametrize(
    ("point", "status"),
    [
        ((33.3, 33.3, 33.3), "ok"),
        ((33, 33, 33), "ok"),
        ((33.12, 33.41, 33.52), "ok"),
        ((33.12, 33.41, 34.52), "infeasible"),
        ((50, 30, 10), "infeasible"),
    ],
)
def test_a_result_that_misses_the_sum_is_kept_as_it_was_run(point, status):
    x = dict(zip("ABC", point, strict=True))
    study = Study(ABC, constraints=SUM, budget=3, seed=0)
    told = study.tell(study.ask(), -1, x=x)
    assert (told.x, told.value, told.status) == (x, -1, status)
    study.tell(study.ask(), 0)
    assert (study.result().x == x) == (status == "ok")


def test_a_prior_far_from_the_sum_does_not_stand_for_a_mixture():
    space = dict.fromkeys("ABC", Int(0, 100, step=50))
    with pytest.warns(LiprayWarning, match="1 known point.s. miss 'A . B . C == 100'"):
        result = lipray.minimize(bowl, space, constraints=SUM, budget=9, prior=[({"A": 50, "B": 0, "C": 0}, -1)])
    assert (result.nfev, result.trials[0].status, result.x) == (6 + 1, "infeasible", {"A": 0, "B": 50, "C": 50})


def test_a_rounded_start_is_mended_and_a_wrong_one_refused(tmp_path):
    options = {"constraints": SUM, "x0": [dict.fromkeys("ABC", 33.3), {"A": 0.1, "B": 0.2, "C": 99.7}]}
    for budget in (2, 4):
        trials = lipray.minimize(bowl, ABC, budget=budget, store=tmp_path / "s.db", seed=0, **options).trials
    assert trials[0].x == pytest.approx({"A": 33.3, "B": 33.3, "C": 33.4}) and trials[1].x == options["x0"][1]
    assert len(np.unique(rows(trials), axis=0)) == 4
    with pytest.raises(ValueError, match=r"x0 .* breaks the constraint 'A . B . C == 100'"):
        Study(ABC, constraints=SUM, budget=2, x0=dict.fromkeys("ABC", 30))


def test_the_repeat_of_a_rounded_point_obeys_the_equality():
    prior = [(dict.fromkeys("ABC", 33.3), -1e3)]
    trials = lipray.minimize(bowl, ABC, constraints=SUM, budget=5, noise="auto", prior=prior, seed=0).trials[1:]
    assert rows(trials).sum(axis=1) == pytest.approx(100, abs=1e-12) and [33.3, 33.3] in rows(trials)[:, :2].tolist()


def test_a_study_resumes_exactly(tmp_path):
    space, constraints = mixture(5, Float(0, 100, step=0.5))
    options = {"constraints": constraints, "budget": 16, "seed": 3}
    whole = lipray.minimize(lambda x: abs(x["c0"] - x["c4"] - 9), space, **options)
    for _ in range(2):
        with Study(space, store=tmp_path / "s.db", **options) as study:
            for _ in range(8):
                trial = study.ask()
                study.tell(trial, abs(trial.x["c0"] - trial.x["c4"] - 9))
    assert [trial.x for trial in lipray.load(tmp_path / "s.db").trials] == [trial.x for trial in whole.trials]


def test_a_store_takes_an_equality_other_bounds_and_its_removal(tmp_path):
    def run(space, constraints, budget):
        return lipray.minimize(bowl, space, constraints=constraints, budget=budget, store=tmp_path / "s.db", seed=0)

    before = run(ABC, [], 4).trials
    result = run(ABC, SUM, 10)
    assert [trial.status for trial in result.trials] == ["infeasible"] * 4 + ["ok"] * 6
    assert [trial.value for trial in result.trials[:4]] == [trial.value for trial in before]
    found = rows(run({**ABC, "C": (90, 95)}, SUM, 16).trials[10:])
    assert found[:, 2].min() >= 90 and found.sum(axis=1) == pytest.approx(100)
    assert {trial.status for trial in run(ABC, [], 17).trials} == {"ok"}


@pytest.mark.parametrize("seed", range(2))
def test_a_certificate_counts_the_dependent_parameter_in_distances(seed):
    best = np.array([20, 30, 50])
    constraints = [*SUM, "C >= 40"]
    study = Study(ABC, constraints=constraints, budget=200, lipschitz=1, noise=0, tolerance=3, method="cgp", seed=seed)
    while trial := study.ask():
        study.tell(trial, np.linalg.norm(list(trial.x.values()) - best))
    result = study.result()
    assert (result.stop_reason, result.gap.kind) == ("tolerance", "certified") and result.gap.bound <= 0
    assert not result.ruled_out({"A": 20, "B": 30, "C": 50}) and result.ruled_out({"A": 0, "B": 0, "C": 100})


@pytest.mark.parametrize("shares", [(20, 30, 50), (45, 65, -10)], ids=["inside", "the last on its bound"])
def test_a_fit_gives_every_component_its_error(shares):
    rng = np.random.default_rng(0)
    spectra = rng.random((40, 3))
    data = spectra @ shares + rng.standard_normal(40)
    fit = lipray.least_squares(lambda x: spectra @ list(x.values()) - data, ABC, constraints=SUM, budget=40, seed=0).fit
    moves = np.array([[1, 0], [0, 1], [-1, -1]] if min(shares) > 0 else [[1], [-1], [0]])
    slopes = spectra @ moves
    covariance = moves @ np.linalg.inv(slopes.T @ slopes) @ moves.T * (fit.residuals**2).sum() / (40 - moves.shape[1])
    errors = np.sqrt(covariance.diagonal())
    assert list(fit.errors.values()) == pytest.approx(np.where(errors > 0, errors, np.nan), rel=1e-3, nan_ok=True)
    assert fit.at_bound == (() if min(shares) > 0 else ("C",)) and fit.at_minimum
    assert fit.correlations[0, 1] == pytest.approx(covariance[0, 1] / errors[0] / errors[1], rel=1e-3)


def test_scipy_takes_a_linear_equality():
    found = optimize.minimize(
        lambda x: x @ x,
        [1, 0, 0],
        bounds=[(0, 1)] * 3,
        constraints=optimize.LinearConstraint([1, 2, 2], 1, 1),
        method=lipray_method,
        options={"maxfev": 40, "seed": 0},
    )
    assert found.x == pytest.approx(np.array([1, 2, 2]) / 9, abs=1e-3)


def test_any_name_can_stand_in_backticks():
    space = {"Water (%)": (0, 100), "Oil, wt-%": (0, 100), "Stir": Float(0, 1, when="`Water (%)` >= 50")}
    constraints = ["`Water (%)` + `Oil, wt-%` == 100", "`Yield (%)` >= 20", "`Cost ($)` <= 80"]
    study = Study(space, constraints=constraints, goals={"Yield (%)": "maximize"}, budget=12, method="random", seed=0)
    while trial := study.ask():
        water = trial.x["Water (%)"]
        assert water + trial.x["Oil, wt-%"] == pytest.approx(100) and ("Stir" in trial.x) == (water >= 50)
        told = study.tell(trial, {"Yield (%)": water, "Cost ($)": water})
        assert (told.status == "ok") == (20 <= water <= 80)
