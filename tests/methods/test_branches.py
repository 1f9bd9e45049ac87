"""The default search on conditional spaces."""

import random

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import lipray
from lipray import Choice, Float, Int, Study
from lipray.methods import Domain, Problem
from lipray.methods.auto.bayesian import exploration
from lipray.methods.shared.context import Context
from lipray.models.gp import GaussianProcess, tuning_loss
from lipray.models.kernel import MixedKernel
from lipray.space.branches import Branches
from lipray.space.space import Space
from lipray.study.study import read_ledger

pytestmark = pytest.mark.filterwarnings("error:The method .* raised", "error::RuntimeWarning")

MODELS = {
    "model": Choice(["linear", "tree", "net"]),
    "scale": Float(0, 1),
    "depth": Int(1, 8, when="model == 'tree'"),
    "rate": Float(0, 1, when="model == 'net'"),
    "layers": Int(1, 4, when="model == 'net'"),
    "skip": Float(0, 1, when="layers >= 3"),
}


def error(x):
    """The lowest is 0, for a net of three layers. Most nets are worse than any tree."""
    shared = (x["scale"] - 0.3) ** 2
    if x["model"] == "linear":
        return shared + 0.4
    if x["model"] == "tree":
        return shared + 0.2 + 0.01 * abs(x["depth"] - 5)
    return shared + 4 * (x["rate"] - 0.7) ** 2 + 0.3 * abs(x["layers"] - 3) + 2 * (x.get("skip", 0.2) - 0.2) ** 2


def configurations(result):
    return [tuple(trial.x.items()) for trial in result.trials]


@pytest.mark.parametrize("seed", range(3))
def test_converges_precisely_in_a_nested_branch_and_repeats_no_configuration(seed):
    result = lipray.minimize(error, MODELS, budget=90, seed=seed)
    assert result.fun < 1e-7
    assert len(set(configurations(result))) >= 89  # one may test for noise


def test_tunes_a_branch_whose_first_values_are_the_worst():
    weights = [f"w{k}" for k in range(5)]
    space = {"model": Choice(["easy", "hard"]), "a": Float(0, 1, when="model == 'easy'")}
    space |= {name: Float(0, 1, when="model == 'hard'") for name in weights}

    def loss(x):
        if x["model"] == "easy":
            return 0.2 + 0.1 * np.sin(9 * x["a"]) ** 2
        return 2 * sum((x[name] - 0.85) ** 2 for name in weights)

    assert all(lipray.minimize(loss, space, budget=60, seed=seed).fun < 0.1 for seed in range(3))


def test_the_model_carries_a_shared_effect_to_a_branch_with_one_result():
    domain = Domain(Space(MODELS))
    points = domain.sample(300, np.random.default_rng(0))
    model = GaussianProcess(MixedKernel(domain, domain.active(points)))
    is_linear = points[:, 0] < 1 / 3
    seen = np.vstack([points[~is_linear][:40], points[is_linear][:1]])
    values = 5 * seen[:, 0] + 8 * (seen[:, 1] - 0.3) ** 2
    model.fit(seen, values, steps=30)
    unseen = points[is_linear][1:]
    assert model.predict(unseen)[0] == pytest.approx(5 / 6 + 8 * (unseen[:, 1] - 0.3) ** 2, abs=0.1)


def test_the_gradient_of_the_likelihood_is_right():
    rng = np.random.default_rng(0)
    domain = Domain(Space(MODELS))
    points = domain.sample(40, rng)
    kernel = MixedKernel(domain, domain.active(points))
    data = kernel, kernel.embed(points), rng.random(40)
    scores = 0.5 * rng.standard_normal(2 * domain.dim + 4)
    by_differences = approx_fprime(scores, lambda scores: tuning_loss(scores, *data)[0], 1e-6)
    assert tuning_loss(scores, *data)[1] == pytest.approx(by_differences, rel=1e-3, abs=1e-3)


def test_finds_a_branch_that_one_random_point_in_four_thousand_lies_in():
    space = {"s0": Choice(list(range(8)))}
    space |= {f"s{k}": Choice(list(range(8)), when=f"s{k - 1} == 2") for k in range(1, 4)}
    space["deep"] = Float(0, 1, when="s3 == 2")
    assert lipray.minimize(lambda x: x.get("deep", 2.0), space, budget=30, seed=0).fun < 0.1


def test_searches_independent_switches_without_trying_each_of_their_thousand_branches():
    space = {f"on{k}": Choice([False, True]) for k in range(10)}
    space |= {f"size{k}": Float(0, 1, when=f"on{k} == True") for k in range(10)}
    assert len(Branches(Domain(Space(space)), 80, np.random.default_rng(0))) <= 20

    def loss(x):
        return sum(x.get(f"size{k}", 1.0 if k % 2 else -0.5) for k in range(10))

    assert lipray.minimize(loss, space, budget=80, seed=0).fun < -1.5  # the best is -2.5, and random points give 3.75


def test_exhausts_a_discrete_space_in_as_many_trials_as_it_has_configurations():
    space = {"kind": Choice(["a", "b", "c"]), "n": Int(1, 9, when="kind != 'a'"), "m": Int(1, 3, when="n >= 8")}
    result = lipray.minimize(lambda x: x.get("n", 5) + x.get("m", 0), space, budget=100, seed=0)
    assert len(set(configurations(result))) == result.nfev - 1 == 1 + 2 * (7 + 2 * 3)
    assert result.stop_reason == "exhausted"


def test_leaves_a_branch_that_always_fails():
    def fragile(x):
        if x["model"] == "tree":
            raise lipray.Infeasible
        return error(x)

    result = lipray.minimize(fragile, MODELS, budget=70, seed=0)
    assert result.fun < 0.01
    assert sum(trial.x["model"] == "tree" for trial in result.trials) <= 8


@pytest.mark.parametrize("constraint", ["rate + scale <= 0.8", "cost <= 0.8"])
def test_finds_the_optimum_on_a_constraint(constraint):
    def measured(x):
        return {"value": error(x), "cost": x.get("rate", 0) + x["scale"]}

    result = lipray.minimize(measured, MODELS, budget=90, seed=0, constraints=[constraint])
    assert result.x["rate"] + result.x["scale"] <= 0.8
    assert result.fun == pytest.approx(0.032, rel=0.05)


@pytest.mark.parametrize("noise", [None, 0.05])
def test_recommends_a_good_point_under_noise(noise):
    def noisy(x):
        return error(x) + np.random.default_rng(lipray.current_trial().seed).normal(0, 0.05)

    assert error(lipray.minimize(noisy, MODELS, budget=90, seed=0, noise=noise).x) < 0.05


def test_resumes_exactly_with_results_in_any_order(tmp_path):
    def run(study, rng, steps):
        out = study.pending
        for _ in range(steps):
            out += study.ask_many(6 - len(out))
            trial = out.pop(rng.randrange(len(out)))
            study.tell(trial, error(trial.x))

    whole = Study(MODELS, budget=70, seed=1)
    run(whole, random.Random(0), 70)
    rng = random.Random(0)
    with Study(MODELS, budget=70, seed=1, store=tmp_path / "run.db") as study:
        run(study, rng, 55)
    with Study.open(tmp_path / "run.db") as study:
        run(study, rng, 15)
    assert configurations(lipray.load(tmp_path / "run.db")) == configurations(whole.result())
    assert read_ledger(tmp_path / "run.db").phases == 1
    assert whole.result().fun < 0.02


def test_goes_on_from_more_known_results_than_the_model_holds():
    earlier = lipray.minimize(error, MODELS, budget=400, method="random", seed=0)
    prior = [(trial.x, trial.value) for trial in earlier.trials]
    assert lipray.minimize(error, MODELS, budget=20, prior=prior, seed=0).fun < earlier.fun / 100


@pytest.mark.parametrize("space", [MODELS, {"scale": Float(0, 1), "rate": Float(0, 1)}], ids=["conditional", "flat"])
def test_learns_from_pruned_trials_within_a_budget_of_steps(space):
    def train(x):
        final = error({"model": "net", "layers": 3} | x)
        for epoch in range(1, 21):
            lipray.current_trial().report(final + 1 / epoch - 1 / 20, step=epoch)
        return final

    result = lipray.minimize(train, space, step_budget=400, seed=0)
    assert sum(trial.status == "pruned" for trial in result.trials) > 10
    assert result.fun < 0.05


def test_converges_precisely_in_a_short_mixed_run():
    result = lipray.minimize(lambda x: np.sum((x - [3, 0.3, 0.6]) ** 2), [Int(1, 9), (0, 1), (0, 1)], budget=60, seed=0)
    assert result.fun < 1e-7


def test_a_long_run_gives_the_leader_the_end_of_each_round():
    context = Context(Problem(Domain(Space(MODELS)), budget=1000), np.random.default_rng(0))
    after = []
    for done in (0, 99, 100, 199, 200, 399, 400, 999):
        context.remaining = 1000 - done
        after.append(exploration(context))
    assert after == [1, 0, 1, 0, 1, 0, 1, 0]
