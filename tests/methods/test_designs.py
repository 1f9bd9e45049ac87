"""The search under limits on metrics."""

import numpy as np
import pytest

import lipray
from lipray.methods.local.ellipsoid import Ellipsoid
from lipray.methods.local.log_scale import LogScale
from lipray.models.gp_outputs import LocalOutputs
from lipray.space.domain import Domain
from lipray.space.space import Space
from lipray_bench import sweep


def stress_model(count):
    region = Ellipsoid.ball(3, 0.4)
    charts = LogScale(Domain(Space([(1, 11)] * 3)), np.full(3, 0.5), np.arange(3)).charts(region)

    def outputs(places):
        a, b, c = (6 + 4 * places).T
        return np.column_stack([5e5 / (a * b**2) - 1360, a - 2 * c, np.sin(a) * b])

    places = np.random.default_rng(0).uniform(-1, 1, (count + 1, 3))
    return LocalOutputs(charts, places[1:], outputs(places[1:])), places[0], outputs(places[:1])[0]


def test_a_few_points_give_a_power_law_and_a_plane():
    model, place, truth = stress_model(9)
    assert model.unwarped(model.means_with_slopes(place)[0])[:2] == pytest.approx(truth[:2], rel=0.01)


def test_the_slopes_are_those_of_the_predictions():
    model, place, _ = stress_model(20)
    above, below = (model.predict(place + sign * 1e-3 * np.eye(3))[0] for sign in (1, -1))
    assert model.means_with_slopes(place)[1] == pytest.approx((above - below).T / 2e-3, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(
    ("problem", "solver"),
    [("sizing,d=6,limits=36", "auto"), ("pressure-vessel", "auto"), ("welded-beam", "auto,batch=4")],
)
def test_it_reaches_the_corner_of_the_active_limits(problem, solver):
    [run] = sweep(problem, solver, [1], 50)
    assert run.regret < 0.01 * run.optimum


def test_a_limit_that_always_holds_changes_nothing():
    def bowl(x):
        return {"value": float((x - 0.3) @ (x - 0.3) + x[0] ** 4), "size": float(x.sum())}

    def values(limits):
        result = lipray.minimize(bowl, [(0, 1)] * 3, budget=25, seed=1, constraints=limits)
        return [trial.value for trial in result.trials]

    assert values(["size <= 3.01"]) == values([])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "odd",
    [
        lambda x: 0.0,
        lambda x: 1e300 if x["a"] < 0.5 else -1.0,
        lambda x: 1e-200 * (x["a"] - 3),
        lambda x: float(x["a"] > 3),
        lambda x: [-1.0] * int(2 * x["a"]) + [x["a"] - 3],
    ],
)
def test_an_odd_limit_does_not_hide_the_plain_one(odd):
    def plate(x):
        return {"value": x["a"] + x["b"] + x["n"] / 10, "load": 4 / (x["a"] * x["b"] * x["n"]), "odd": odd(x)}

    space = {"a": (0.1, 5), "b": (0.1, 5), "n": lipray.Int(1, 4)}
    result = lipray.minimize(plate, space, budget=35, seed=1, constraints=["load <= 1", "odd <= 0", "a + b <= 8"])
    assert result.fun == pytest.approx(2.4, rel=0.02)
