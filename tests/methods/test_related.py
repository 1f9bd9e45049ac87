"""Related studies help every kind of search, and those that mislead are dropped."""

import numpy as np
import pytest

import lipray
from lipray import Choice, Float, Int

SEEDS = (1, 2, 3)
CUBE = {name: Float(0, 1) for name in "abcd"}
BRANCHES = CUBE | {"kind": Choice(["flat", "deep", "wide"]), "depth": Int(1, 9, when="kind == 'deep'")}


def offsets(x, shift):
    return np.array([x[name] for name in "abcd"]) - [0.9 - shift, 0.1 + shift, 0.8, 0.15]


def well(x, shift=0.0):
    """Flat but for one place, far from the centre."""
    return 1 - np.exp(-4 * (offsets(x, shift) ** 2).sum())


def branched(x, shift=0.0):
    return well(x, shift) + (abs(x["depth"] - 8) / 20 if "depth" in x else 0.5)


def limited(x, shift=0.0):
    return {"value": well(x, shift), "heat": x["a"] + x["c"]}


def training(x, shift=0.0):
    for step in range(8):
        lipray.current_trial().report(well(x, shift) + 1 / (step + 1) - 1 / 8)
    return well(x, shift)


def noisy(x, shift=0.0):
    return well(x, shift) + np.random.default_rng(lipray.current_trial().seed).normal(0, 0.02)


def residuals(x, shift=0.0):
    return np.tanh(8 * offsets(x, shift))


KINDS = {
    "plain": (well, CUBE, {}),
    "conditions": (branched, BRANCHES, {}),
    "limits": (limited, CUBE, {"constraints": ["heat <= 1.6"]}),
    "mixture": (well, CUBE, {"constraints": ["a + b + d == 1.15"]}),
    "curves": (training, CUBE, {}),
    "noise": (noisy, CUBE, {"noise": 0.02}),
    "fit": (residuals, CUBE, {"residuals": True}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_similar_study_halves_what_a_short_run_is_short_of(kind):
    function, space, options = KINDS[kind]
    related = lipray.minimize(function, space, args=(0.05,), budget=60, seed=9, **options)

    def mean_best(**more):
        runs = [lipray.minimize(function, space, budget=8, seed=seed, **options, **more) for seed in SEEDS]
        return np.mean([run.fun for run in runs])

    assert mean_best(related=related) < 0.5 * mean_best()


def grid_study(function, space=CUBE, count=120, **options):
    return lipray.minimize(function, space, budget=count, method="random", seed=5, **options)


def test_it_learns_the_shape_where_the_best_point_is_of_no_use():
    def ridge(x):
        return np.sin(9 * x["a"]) * np.cos(7 * x["b"]) - 3 * x["a"]

    plane = {"a": Float(0, 1), "b": Float(0, 1)}
    related = grid_study(lambda x: 100 * ridge(x), plane)
    assert related.x["a"] > 0.7
    narrow = plane | {"a": Float(0, 0.35)}
    lowest = min(ridge({"a": a, "b": b}) for a in np.linspace(0, 0.35, 50) for b in np.linspace(0, 1, 50))
    for seed in SEEDS:
        assert lipray.minimize(ridge, narrow, budget=7, related=related, seed=seed).fun < lowest + 0.03


def test_a_front_is_reached_sooner():
    def goals(x, shift=0.0):
        return {"near": well(x, shift), "far": well(x, shift + 0.4)}

    options = {"goals": {"near": "min", "far": "min"}}
    related = lipray.optimize(goals, CUBE, args=(0.04,), budget=60, seed=9, **options)

    def ends(**more):
        fronts = [lipray.optimize(goals, CUBE, budget=8, seed=seed, **options, **more).front for seed in SEEDS]
        return np.mean([front[0].values["near"] + front[-1].values["far"] for front in fronts])

    assert ends(related=related) < 0.5 * ends()


def test_a_number_is_hit_sooner_though_the_earlier_study_sought_the_lowest():
    def acidity(x, offset=0.0):
        return {"pH": 3 + 8 * well(x) + np.sin(9 * x["a"]) + offset}

    related = grid_study(lambda x: acidity(x, 0.3), goals={"pH": "min"})

    def miss(**more):
        runs = [lipray.optimize(acidity, CUBE, goals={"pH": 5}, budget=9, seed=seed, **more) for seed in SEEDS]
        return np.mean([abs(run.best_trial.values["pH"] - 5) for run in runs])

    assert miss(related=related) < 0.5 * miss()


@pytest.mark.parametrize("batch", [{}, {"fixed": {"c": 0.7}, "same": ["d"]}], ids=["free", "on one plate"])
def test_a_first_batch_is_good_and_has_no_point_twice(batch):
    trials = lipray.Study(CUBE, budget=40, related=grid_study(well), seed=1).ask_many(12, **batch)
    assert len({tuple(trial.x.values()) for trial in trials}) == 12
    assert min(well(trial.x) for trial in trials) < 0.25
    assert not batch or {(trial.x["c"], trial.x["d"]) for trial in trials} == {(0.7, trials[0].x["d"])}


def test_trust_tells_a_good_study_from_a_reversed_and_a_shuffled_one():
    rng = np.random.default_rng(0)
    related = [
        grid_study(function) for function in (lambda x: well(x, 0.05), lambda x: -well(x), lambda x: rng.random())
    ]
    good, *misleading = lipray.minimize(well, CUBE, budget=20, related=related, seed=1).related.values()
    assert good > 0.9
    assert max(misleading) < 0.3


def test_a_study_that_misleads_does_not_hold_the_search_for_long():
    def trials_to_the_target(**more):
        return np.mean([lipray.minimize(well, CUBE, budget=120, target=0.01, seed=s, **more).nfev for s in SEEDS])

    assert trials_to_the_target(related=grid_study(lambda x: -well(x))) < 1.5 * trials_to_the_target()


@pytest.mark.parametrize("function", [lambda x: 3.0, lambda x: 1e300 * well(x), lambda x: 1e15 + 1e3 * well(x)])
@pytest.mark.parametrize("count", [1, 2, 30])
def test_a_tiny_constant_or_huge_study_does_no_harm(function, count):
    related = grid_study(function, count=count)
    for objective in (lambda x: 1e-20 * well(x), lambda x: 0.0):
        result = lipray.minimize(objective, CUBE, budget=8, related=related, seed=1)
        assert len({tuple(trial.x.values()) for trial in result.trials}) == 8
        assert 0 <= result.related["related[0]"] <= 1
