"""An option that changes nothing of the problem changes little of the result, whatever other feature is in use."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import pytest

import lipray
from lipray import Choice, Float, Int
from lipray.models.pareto import hypervolume
from searches import tilted_bowl

pytestmark = pytest.mark.filterwarnings("ignore:(?!The method .* raised):lipray.LiprayWarning", "error::RuntimeWarning")

SPACE = {name: Float(-5, 5) for name in "abc"}
BOWL = tilted_bowl(3, condition=100)
SEEDS = range(2)
MOST_DIGITS = 8
KEPT = 0.7  # of the digits; two runs a side scatter far more than the benchmark's hundreds

HARMLESS = {
    "idle condition": {"space": {"on": Choice([True, False]), "under": Float(0, 1, when="on == True")}},
    "idle integers": {"space": {"m": Int(1, 8), "n": Int(1, 100)}},
    "unreached step budget": {"step_budget": 10**7, "prune": False},
    "limit on a metric": {"constraints": ["memory <= 8"]},
    "limit on parameters": {"constraints": ["a + b <= 100"]},
}


def place(x):
    return np.array([x[name] for name in SPACE])


def bowl(x):
    return BOWL(place(x))


def residuals(x):
    a, b, c = place(x)
    return np.array([10 * (b - a**2), 1 - a, 10 * (c - b**2), 1 - b])


def goals(x):
    return {"f": np.mean((place(x) + 3) ** 2) / 25, "g": np.mean((place(x) - 2) ** 2) / 25}


class Feature(NamedTuple):
    """`outputs` is given the point and a generator. `regret` is that of a point."""

    outputs: Any = lambda x, rng: {"value": bowl(x)}
    regret: Any = bowl
    options: Any = None
    space: Any = None
    batch: int = 1
    budget: int = 60
    floor: float = 1e-300  # a smaller regret is luck
    is_regret: bool = True  # so the run may end once it has all the digits


def in_a_branch(x):
    return bowl(x) + (x.get("rate", 0) - 0.7) ** 2


FEATURES = {
    "plain": Feature(),
    "batches": Feature(batch=6, budget=90),
    "start": Feature(options={"x0": {"a": 1, "b": 1, "c": -1}}),
    "failures": Feature(lambda x, rng: None if x["c"] > 2 else {"value": bowl(x)}),
    "declared noise": Feature(
        lambda x, rng: {"value": bowl(x) + rng.normal()}, options={"noise": 1.0}, floor=0.1, is_regret=False
    ),
    "undeclared noise": Feature(lambda x, rng: {"value": bowl(x) + rng.normal()}, floor=0.1, is_regret=False),
    "binding limit": Feature(
        lambda x, rng: {"value": x["a"] + x["b"] + x["c"], "size": float(place(x) @ place(x))},
        lambda x: x["a"] + x["b"] + x["c"] + 3,
        {"constraints": ["size <= 3"]},
        is_regret=False,
    ),
    "integer": Feature(
        lambda x, rng: {"value": bowl(x) + abs(x["k"] - 6)},
        lambda x: bowl(x) + abs(x["k"] - 6),
        space={"k": Int(1, 8)},
        budget=120,
    ),
    "condition": Feature(
        lambda x, rng: {"value": in_a_branch(x)},
        in_a_branch,
        space={"kind": Choice(["flat", "deep"]), "rate": Float(0, 1, when="kind == 'deep'")},
        budget=150,
    ),
    "proof": Feature(options={"lipschitz": 3000, "noise": 0, "tolerance": 1e-9}, budget=90),
    "fit": Feature(
        lambda x, rng: {"residuals": residuals(x)}, lambda x: residuals(x) @ residuals(x), {"residuals": True}
    ),
    "front": Feature(
        lambda x, rng: goals(x), options={"goals": {"f": "minimize", "g": "minimize"}}, budget=30, is_regret=False
    ),
}
REFUSED = {("proof", "idle condition"): "lipschitz", ("front", "unreached step budget"): "step_budget"}


def digits(feature, seed, harmless, method="auto"):
    """How many digits of the regret at the centre a run removes."""
    options = {**(feature.options or {}), **harmless}
    options["constraints"] = [*(feature.options or {}).get("constraints", []), *harmless.get("constraints", [])]
    space = SPACE | (feature.space or {}) | options.pop("space", {})
    if "x0" in options:
        options["x0"] = options["x0"] | {name: 1 for name in ("m", "n") if name in space}
        options["x0"] |= {"on": False} if "on" in space else {}
    rng = np.random.default_rng(seed)
    at_the_centre = feature.regret(dict.fromkeys(SPACE, 0.0) | {"k": 4})
    if feature.is_regret:
        options["target"] = at_the_centre / 10**MOST_DIGITS
    with lipray.Study(space, budget=feature.budget, seed=seed, method=method, **options) as study:
        while trials := study.ask_many(feature.batch):
            for trial in trials:
                outputs = feature.outputs(trial.x, rng)
                study.fail(trial, "no value") if outputs is None else study.tell(trial, outputs | {"memory": 1.0})
        result = study.result()
    if "goals" in options:
        front = np.array([[trial.values["f"], trial.values["g"]] for trial in result.front])
        return -math.log10(1 - hypervolume(front, np.ones(2)) / (5 / 6))
    regret = feature.regret(result.x) if result.x else at_the_centre
    return min(math.log10(at_the_centre / max(regret, feature.floor)), MOST_DIGITS)


@functools.cache
def plain_score(name):
    return np.mean([digits(FEATURES[name], seed, {}) for seed in SEEDS])


@pytest.mark.parametrize("option", HARMLESS)
@pytest.mark.parametrize("name", FEATURES)
def test_a_harmless_option_keeps_the_score(name, option):
    if (name, option) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name, option]):
            digits(FEATURES[name], 0, HARMLESS[option])
        return
    assert np.mean([digits(FEATURES[name], seed, HARMLESS[option]) for seed in SEEDS]) >= KEPT * plain_score(name)


@pytest.mark.parametrize("name", FEATURES)
def test_random_search_would_fail_that_test(name):
    assert np.mean([digits(FEATURES[name], seed, {}, "random") for seed in SEEDS]) < KEPT * plain_score(name)
