"""Arithmetic at the edge of a constraint or a grid, where floats and decimals part."""

import itertools
import operator
import random
from fractions import Fraction

import numpy as np
import pytest

import lipray
from lipray import Float, Int, Study

TENTHS = {name: Float(0, 1, step=0.1) for name in "ab"}
RELATIONS = {"<=": operator.le, "<": operator.lt, ">=": operator.ge, ">": operator.gt, "==": operator.eq}
FORMS = ["a + b", "a - b", "a * b", "3 * a + b / 7", "a / (b + 20)", "(a + b) % k", "a**2 + k * b", "abs(a - k) - b"]


def random_problem(rng):
    """A grid in decimals, and a constraint whose edge passes exactly through one of its points."""
    space, levels = {}, []
    for name in "ab":
        low = Fraction(rng.choice(["0", "-0.7", "0.05", "1.1", "1000.3"]))
        step, count = Fraction(rng.choice(["0.1", "0.01", "0.3", "0.25", "0.007"])), rng.randint(3, 8)
        levels.append([low + k * step for k in range(count)])
        space[name] = Float(float(low), float(levels[-1][-1]), step=float(step))
    form, relation, k = rng.choice(FORMS), rng.choice(list(RELATIONS)), rng.choice(["0.1", "0.3", "0.7"])
    sides = {(a, b): eval(form, {"a": a, "b": b, "k": Fraction(k)}) for a, b in itertools.product(*levels)}
    edge = rng.choice(list(sides.values()))
    text = f"{form.replace('k', k)} {relation} {edge.numerator} / {edge.denominator}"
    allowed = {(float(a), float(b)) for (a, b), side in sides.items() if RELATIONS[relation](side, edge)}
    return space, text, allowed


@pytest.mark.parametrize("seed", range(120))
def test_a_grid_allows_just_what_exact_decimals_allow_and_no_certified_gap_is_too_small(seed):
    rng = random.Random(seed)
    space, text, allowed = random_problem(rng)
    if not allowed:
        with pytest.raises(ValueError, match="No point"):
            Study(space, budget=5, constraints=[text])
        return
    # The optimum is put where the constraint is tight as often as not, since every allowed point may be chosen.
    peak = np.array(rng.choice(sorted(allowed)))
    study = Study(space, budget=100, constraints=[text], method="random", lipschitz=1, noise=0, seed=seed)
    seen = set()
    while trial := study.ask():
        seen.add(point := (trial.x["a"], trial.x["b"]))
        assert study.tell(trial, float(np.linalg.norm(point - peak))).status == "ok"
        if len(seen) in (1, 3, 9, len(allowed) - 1):
            result = study.result()
            assert result.gap.kind == "certified" and result.gap.value >= result.fun
            assert not result.ruled_out(dict(zip("ab", peak, strict=True)))
    assert seen == allowed


def test_the_optimum_on_the_edge_of_a_sum_is_found_and_proved():
    options = {"constraints": ["a + b <= 0.3"], "lipschitz": 2, "noise": 0}
    result = lipray.maximize(lambda x: x["a"] * x["b"], TENTHS, budget=100, **options)
    assert (result.nfev, result.fun) == (10, pytest.approx(0.02))


def test_thirds_sum_to_one():
    space = {name: Float(0, 1, step=1 / 3) for name in "abc"}
    assert lipray.minimize(lambda x: 0, space, budget=99, constraints=["a + b + c == 1"], method="random").nfev == 10


def test_a_difference_too_small_for_floats_still_counts_on_a_grid():
    options = {"budget": 999, "constraints": ["1e9 * a + 1e-9 * b <= 1e9"], "method": "random"}
    result = lipray.minimize(lambda x: 0, TENTHS, **options)
    assert [trial.x["b"] for trial in result.trials if trial.x["a"] == 1] == [0]


def test_starting_points_known_points_and_metrics_allow_for_rounding():
    edge = {"a": 0.1, "b": 0.2}
    study = Study({"a": (0, 1), "b": (0, 1)}, budget=3, x0=edge, constraints=["a + b <= 0.3", "cost <= 0.3"])
    assert study.tell(study.ask(), {"value": 1, "cost": 0.1 + 0.2}).status == "ok"
    assert study.add({"a": 0.2, "b": 0.1}, {"value": 1, "cost": 0}).status == "ok"
    assert study.add({"a": 0.2, "b": 0.1000001}, {"value": 1, "cost": 0}).status == "infeasible"
    assert study.tell(study.ask(), {"value": 1, "cost": 0.3000001}).status == "infeasible"


def test_known_points_between_the_steps_cover_no_grid_point():
    known = [({"n": n}, (n - 8) ** 2) for n in (1, 2, 3)]
    result = lipray.minimize(
        lambda x: (x["n"] - 8) ** 2, {"n": Int(0, 8, step=4)}, budget=9, tolerance=0.1, prior=known
    )
    assert result.x == {"n": 8}


def test_a_known_point_past_the_last_level_proves_only_what_its_true_distance_allows():
    # |n - 8| with the constant 1. If 11 were taken to lie at the axis's end, 10, the value at 8 would seem at least 1.
    known = [({"n": 11}, 3), ({"n": 0}, 8), ({"n": 4}, 4)]
    result = Study({"n": Int(0, 11, step=4)}, budget=5, lipschitz=1, noise=0, prior=known).result()
    assert result.gap.kind == "certified" and result.gap.bound <= 0


def test_a_step_in_single_precision_reaches_the_top():
    tenth, half = np.float32(0.1), np.float32(0.5)
    result = lipray.maximize(
        lambda x: x["c"], {"c": Float(tenth, half, step=tenth)}, budget=9, noise=0, x0={"c": np.float32(0.3)}
    )
    assert sorted(trial.x["c"] for trial in result.trials) == [0.1, 0.2, 0.3, 0.4, 0.5]


@pytest.mark.parametrize("parameter", [Float(0, 1), Int(1, 40), Float(1e-4, 1, log=True)], ids=["real", "int", "log"])
def test_parameters_in_strictly_rising_order_find_room(parameter):
    space = {f"p{k}": parameter for k in (3, 1, 4, 0, 5, 9, 2, 6, 8, 7, 11, 10)}
    order = [f"p{k}" for k in range(12)]
    result = lipray.minimize(lambda x: x["p0"], space, budget=8, constraints=[" < ".join(order)], method="random")
    assert result.nfev == 8
    assert all(t.x[low] < t.x[high] for t in result.trials for low, high in itertools.pairwise(order))


def test_a_starting_point_shows_room_that_no_search_would_find():
    needle = "1 / (1 + 1e30 * (a - 0.123456789)**8) + 1 >= 1.5"
    result = lipray.minimize(lambda x: x["b"], {"a": (0, 1e6), "b": (0, 1)}, budget=4, constraints=[needle],
                             x0={"a": 0.123456789, "b": 0.5}, method="random")  # fmt: skip
    assert [trial.status for trial in result.trials] == ["ok"] * 4


def test_too_many_parameters_are_refused_before_any_is_read():
    class Endless(list):
        def __len__(self):
            return 10**9

        def __iter__(self):
            raise AssertionError("it was read")

    with pytest.raises(ValueError, match="10,000 parameters"):
        lipray.minimize(sum, Endless(), budget=5)
