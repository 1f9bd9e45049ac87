"""What every method in the registry must do. A new entry is picked up by itself."""

import dataclasses
import functools
import random
import warnings

import numpy as np
import pytest

import lipray
from lipray import Choice, Float, Int, Study
from lipray.methods import Findings
from lipray.methods.registry import REGISTRY, settings_class
from lipray.study.study import read_ledger

pytestmark = pytest.mark.filterwarnings("ignore:(?!The method .* raised):lipray.LiprayWarning", "error::RuntimeWarning")

SQUARE = [(0, 1), (0, 1)]
BUDGET = 70
LEAST_OWN_SHARE = 0.75  # the rest may be starting points and the study's repeats


@dataclasses.dataclass(frozen=True)
class Silent:
    """Never proposes, so the study fills in random points. Every case must notice."""

    def start(self, problem, rng):
        return self

    def ask(self, pending, remaining):
        return None

    def tell(self, outcome):
        pass


@dataclasses.dataclass(frozen=True)
class Watched:
    """A method whose evaluations are noted in `ASKED_FOR`, as true if it proposed them."""

    name: str

    def start(self, problem, rng):
        return WatchedSearch(settings_of(self.name).start(problem, rng), problem.known)


class WatchedSearch:
    def __init__(self, search, known):
        self.search = search
        self.earlier = known
        self.findings = getattr(search, "findings", Findings)

    def ask(self, pending, remaining):
        proposal = self.search.ask(pending, remaining)
        return proposal and dataclasses.replace(proposal, tag=[proposal.tag])

    def tell(self, outcome):
        self.earlier -= 1
        if outcome.evaluated and self.earlier < 0:
            ASKED_FOR.append(outcome.tag is not None)
        self.search.tell(dataclasses.replace(outcome, tag=outcome.tag and outcome.tag[0]))


ASKED_FOR = []
METHODS = [*REGISTRY, pytest.param("silent", marks=pytest.mark.xfail(strict=True, raises=AssertionError))]


def settings_of(name):
    return Silent() if name == "silent" else settings_class(name)()


def contract(test):
    """Run a case for every method, and fail it where the study had to choose the points."""

    @pytest.mark.parametrize("method", METHODS)
    @functools.wraps(test)
    def checked(**arguments):
        ASKED_FOR.clear()
        test(**arguments)
        assert np.mean(ASKED_FOR) >= LEAST_OWN_SHARE

    return checked


def options(method, slope=4.0, **more):
    constants = {"lipschitz": slope, "noise": 0} if method == "cgp" else {}
    return {"method": Watched(method), "budget": BUDGET, "seed": 3, **constants, **more}


def bowl(x):
    return (x[0] - 0.31) ** 2 + (x[1] - 0.67) ** 2


def points(result):
    return [tuple(trial.x.values() if isinstance(trial.x, dict) else trial.x) for trial in result.trials]


def run_shuffled(study, objective, width, rng, steps=None):
    """Keep up to `width` trials out, and finish them in a random order."""
    out = study.pending
    while steps is None or (steps := steps - 1) >= 0:
        out += study.ask_many(width - len(out)) if len(out) < width else []
        if not out:
            break
        trial = out.pop(rng.randrange(len(out)))
        study.tell(trial, objective(trial.x))


@functools.cache
def plain_run(method):
    noted = len(ASKED_FOR)
    result = lipray.minimize(bowl, SQUARE, **options(method))
    del ASKED_FOR[noted:]
    return result


@pytest.mark.parametrize("method", REGISTRY)
def test_settings_are_frozen_plain_data(method):
    settings = settings_class(method)()
    assert dataclasses.is_dataclass(settings)
    with pytest.raises(dataclasses.FrozenInstanceError):
        settings.anything = 1


@contract
def test_spends_its_budget_on_distinct_points_inside_the_bounds(method):
    result = lipray.minimize(bowl, SQUARE, **options(method))
    assert result.nfev == len(result.trials) == BUDGET
    assert len(set(points(result))) == BUDGET
    assert np.all((np.array(points(result)) >= 0) & (np.array(points(result)) <= 1))
    assert result.fun == min(trial.value for trial in result.trials) == bowl(result.x)


@pytest.mark.parametrize("method", [method for method in METHODS if method != "random"])
def test_beats_random_search(method):
    typical_random = np.median(
        [lipray.minimize(bowl, SQUARE, budget=BUDGET, method="random", seed=seed).fun for seed in range(9)]
    )
    assert plain_run(method).fun < typical_random / 2


@contract
def test_repeats_itself_whatever_the_user_does_to_numpy_and_in_either_direction(method):
    def meddler(x):
        np.random.seed(0)  # noqa: NPY002
        value = -bowl(x)
        x[:] = 9
        return value

    with np.errstate(all="raise"):
        result = lipray.maximize(meddler, SQUARE, **options(method))
        assert np.geterr()["under"] == "raise"
    assert points(result) == points(plain_run(method))
    assert np.random.random() == np.random.RandomState(0).random_sample()  # noqa: NPY002


@contract
def test_resumes_exactly_with_results_in_any_order(method, tmp_path):
    whole = Study(SQUARE, **options(method))
    run_shuffled(whole, bowl, 8, random.Random(1))
    assert len(set(points(whole.result()))) == BUDGET

    rng, store = random.Random(1), tmp_path / "run.db"
    with Study(SQUARE, **options(method, store=store)) as study:
        run_shuffled(study, bowl, 8, rng, steps=40)
    with Study.open(store, method=Watched(method)) as study:
        run_shuffled(study, bowl, 8, rng)
    assert points(lipray.load(store)) == points(whole.result())
    assert read_ledger(store).phases == 1


@contract
def test_a_larger_budget_repeats_no_point(method, tmp_path):
    lipray.minimize(bowl, SQUARE, **options(method, store=tmp_path / "run.db"))
    result = lipray.minimize(bowl, SQUARE, **options(method, store=tmp_path / "run.db", budget=BUDGET + 15))
    assert points(result)[:BUDGET] == points(plain_run(method))
    assert len(set(points(result))) == BUDGET + 15


@contract
def test_starts_from_x0_and_takes_points_that_it_did_not_ask_for(method):
    study = Study(SQUARE, **options(method, x0=[0.9, 0.2], prior=[([0.1, 0.1], bowl([0.1, 0.1]))]))
    first = study.ask()
    assert list(first.x) == [0.9, 0.2]
    study.add([0.31, 0.67], 0.0)
    run_shuffled(study, bowl, 1, random.Random(0))
    result = study.result()
    assert (result.nfev, result.fun, result.best_trial.prior) == (BUDGET, 0.0, True)


@pytest.mark.parametrize("failure", ["raises", "infeasible"])
@contract
def test_moves_away_from_a_failing_region(method, failure):
    def partial(x):
        if x[0] > 0.6:
            raise RuntimeError if failure == "raises" else lipray.Infeasible
        return bowl(x)

    result = lipray.minimize(partial, SQUARE, **options(method))
    assert result.nfev == BUDGET
    assert result.fun < 0.02
    if method != "random":
        assert np.mean([trial.status != "ok" for trial in result.trials[BUDGET // 2 :]]) < 0.35


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e15, 0), (1, 1e6)])
@contract
def test_does_as_well_at_any_scale(method, scale, offset):
    result = lipray.minimize(lambda x: offset + scale * bowl(x), SQUARE, **options(method, slope=4 * scale))
    assert bowl(result.x) <= max(10 * plain_run(method).fun, 1e-6)


@pytest.mark.parametrize("objective", [lambda x: 1.0, lambda x: np.floor(8 * bowl(x))], ids=["constant", "stairs"])
@contract
def test_spends_the_budget_on_new_points_where_values_tie(method, objective):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = lipray.minimize(objective, SQUARE, **options(method, slope=1e4))
    assert len(set(points(result))) == BUDGET
    assert len(caught) <= 2
    assert not any("raised an error" in str(warning.message) for warning in caught)


@contract
def test_searches_a_mixed_space(method):
    space = {"rate": Float(1e-4, 1, log=True), "n": Int(1, 9), "mix": Float(0, 1, step=0.1), "fixed": (2, 2)}
    if method != "cgp":  # a Lipschitz constant has no meaning across choices
        space["kind"] = Choice(["a", None, True])

    def cost(x):
        assert type(x["n"]) is int and x["fixed"] == 2 and x["mix"] == round(x["mix"], 1)
        return abs(np.log10(x["rate"]) + 2) + abs(x["n"] - 3) / 4 + x["mix"] + (x.get("kind") is not None)

    result = lipray.minimize(cost, space, **options(method, budget=100))
    assert [trial.error for trial in result.trials if trial.status != "ok"] == []
    assert len(set(points(result))) == 100
    assert result.fun < 1


@contract
def test_exhausts_a_small_discrete_space(method):
    space = {"a": Int(1, 4), "b": Float(0, 1, step=0.5)}
    result = lipray.minimize(lambda x: x["a"] + x["b"], space, **options(method))
    assert sorted(points(result)) == [(a, b) for a in (1, 2, 3, 4) for b in (0.0, 0.5, 1.0)]
    assert (result.stop_reason, result.success) == ("exhausted", True)


@pytest.mark.parametrize("constraint", ["x[0] + x[1] <= 0.6", "total <= 0.6"])
@contract
def test_the_answer_obeys_a_constraint_that_the_optimum_lies_on(method, constraint):
    result = lipray.minimize(
        lambda x: {"value": bowl(x), "total": x.sum()}, SQUARE, **options(method, constraints=[constraint])
    )
    optimum = 2 * 0.19**2
    assert result.nfev == BUDGET
    assert result.x.sum() <= 0.6
    assert optimum <= result.fun * (1 + 1e-9) < (1.04 if method == "auto" else 2) * optimum
    if constraint.startswith("x"):
        assert all(trial.x.sum() <= 0.6 for trial in result.trials)


@pytest.mark.parametrize("noise", [0.02, "auto"])
@contract
def test_takes_noise_and_reports_the_mean_at_its_answer(method, noise):
    def noisy(x):
        return bowl(x) + np.random.default_rng(lipray.current_trial().seed).normal(0, 0.02)

    result = lipray.minimize(noisy, SQUARE, **options(method, noise=noise))
    seen = [trial.value for trial in result.trials if np.array_equal(trial.x, result.x)]
    assert result.nfev == BUDGET
    assert result.fun == pytest.approx(np.mean(seen))
    assert bowl(result.x) < 0.06
    if noise == "auto":
        assert len(set(points(result))) < BUDGET
        assert result.gap is None or result.gap.kind == "estimated"


@contract
def test_goes_on_as_well_when_trials_are_given_back(method):
    study = Study(SQUARE, **options(method))
    while trial := study.ask():
        if trial.id % 10 == 9:
            study.cancel(trial)
        else:
            study.tell(trial, bowl(trial.x))
    assert study.result().fun <= max(10 * plain_run(method).fun, 1e-3)


@contract
def test_searches_a_conditional_space(method):
    space = {"n": Int(1, 3), "a": Float(0, 1), "b": Float(0, 1, when="n >= 2"), "c": Int(1, 5, when="n == 3")}

    def cost(x):
        assert ("b" in x, "c" in x) == (x["n"] >= 2, x["n"] == 3)
        return (x["a"] - 0.31) ** 2 + (x.get("b", 0) - 0.67) ** 2 + x.get("c", 0) / 10

    if method == "cgp":  # it needs a Lipschitz constant, which has no meaning where parameters come and go
        with pytest.raises(ValueError, match="lipschitz"):
            Study(space, **options(method))
        pytest.skip("refused, as it should be")
    result = lipray.minimize(cost, space, **options(method))
    assert [trial.error for trial in result.trials if trial.status != "ok"] == []
    assert len({tuple(trial.x.items()) for trial in result.trials}) == BUDGET
    assert result.fun < 0.1


@contract
def test_learns_from_pruned_trials(method):
    def train(x):
        for step in range(1, 10):
            lipray.current_trial().report(bowl(x) + 1 / step - 1 / 9, step=step)
        return bowl(x)

    result = lipray.minimize(train, SQUARE, **options(method))
    assert result.nfev == BUDGET
    assert any(trial.status == "pruned" for trial in result.trials)
    assert result.best_trial.status == "ok"
    assert result.fun < 0.02
