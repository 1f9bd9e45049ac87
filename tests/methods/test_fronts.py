"""The default search for several goals."""

import warnings

import numpy as np
import pytest
from scipy.stats import norm

import lipray
from lipray import Choice, Float, Int, Study
from lipray.acquisition.hypervolume import expected_shortfalls, undominated_boxes
from lipray.methods import Auto, Domain, Outcome, Problem
from lipray.models.gp import GaussianProcess
from lipray.models.pareto import hypervolume
from lipray.models.warps import LogWarp
from lipray.space.space import Space

pytestmark = pytest.mark.filterwarnings("error:The method .* raised", "error::RuntimeWarning")

GOALS = {"a": "minimize", "b": "minimize"}
CUBE = [(0, 1)] * 3
WHOLE = 5 / 6  # the hypervolume of `bowls` up to (1, 1)


def bowls(x):
    """The front is sqrt(a) + sqrt(b) = 1, on the line between the two centres."""
    x = np.asarray(x)
    return {"a": np.mean((x - 0.2) ** 2) / 0.25, "b": np.mean((x - 0.7) ** 2) / 0.25}


def missed(outputs):
    return WHOLE - hypervolume(np.array([[each["a"], each["b"]] for each in outputs]), np.ones(2))


def run(objective, space, budget, *, batch=1, goals=GOALS, **options):
    with Study(space, goals=goals, budget=budget, seed=0, **options) as study:
        while trials := study.ask_many(batch):
            for trial in trials:
                values = objective(trial.x)
                study.fail(trial, "no value") if values is None else study.tell(trial, values)
        with warnings.catch_warnings(action="ignore"):
            return study.result()


def on_sphere(count, goals, rng):
    points = abs(rng.standard_normal((count, goals)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def gains(boxes, candidates):
    return boxes.expected_gain(
        [np.maximum(edges[:, None] - candidates[:, j], 0) for j, edges in enumerate(boxes.edges)]
    )


def true_gains(front, candidates, reference):
    return [hypervolume(np.vstack([front, each]), reference) - hypervolume(front, reference) for each in candidates]


@pytest.mark.parametrize(("goals", "count"), [(2, 0), (2, 12), (3, 0), (3, 30), (4, 15), (6, 8)])
def test_boxes_give_the_exact_gain_despite_ties_and_points_past_the_reference(goals, count):
    rng = np.random.default_rng(goals)
    front = on_sphere(count, goals, rng).round(1)
    candidates = 0.7 * rng.random((5, goals))
    reference = np.full(goals, 0.95)
    found = gains(undominated_boxes(front, np.full(len(reference), -np.inf), reference, rng), candidates)
    assert found == pytest.approx(true_gains(front, candidates, reference))


def test_sampled_boxes_are_few_and_right_on_average():
    rng = np.random.default_rng(0)
    front = on_sphere(30, 6, rng)
    candidates = np.full((1, 6), 0.2)
    reference = np.full(6, 1.1)
    samples = [undominated_boxes(front, np.full(len(reference), -np.inf), reference, rng) for _ in range(20)]
    assert all(len(boxes.weights) <= 700 and boxes.weights.max() > 1 for boxes in samples)
    mean = np.mean([gains(boxes, candidates) for boxes in samples])
    assert mean == pytest.approx(true_gains(front, candidates, reference)[0], rel=0.03)


def test_shortfalls_are_those_of_the_models_predictions():
    warp = LogWarp(lowest=-3.0, depth=0.5)
    mean, deviation = np.array([0.7]), np.array([1.2])
    draws = warp.inverse(mean + deviation * norm.ppf((np.arange(20_000) + 0.5) / 20_000))
    edges = np.quantile(draws, [0.1, 0.5, 0.9])
    expected = np.maximum(edges[:, None] - draws, 0).mean(1)
    found = expected_shortfalls(warp, mean, deviation, edges)[:, 0]
    assert found / found[-1] == pytest.approx(expected / expected[-1], rel=1e-3)


@pytest.mark.parametrize("batch", [1, 8])
def test_finds_and_fills_a_front(batch):
    # 40 random points miss about 0.15, and the best 32 points 0.011.
    assert missed(trial.values for trial in run(bowls, CUBE, 40, batch=batch).trials) < 0.03


@pytest.mark.parametrize(("unit", "offset"), [(1e-20, 0), (1e200, 0), (1, 1e9)])
def test_a_goals_unit_and_direction_do_not_matter(unit, offset):
    def rescaled(x):
        return bowls(x) | {"b": offset - unit * bowls(x)["b"]}

    result = run(rescaled, CUBE, 30, goals={"a": "minimize", "b": "maximize"})
    assert missed(bowls(trial.x) for trial in result.trials) < 0.04


@pytest.mark.parametrize("bad", [None, {"a": 1e10, "b": 1e10}])
def test_keeps_away_from_failures_and_penalties(bad):
    result = run(lambda x: bad if x[0] > 0.75 or x[1] < 0.15 else bowls(x), CUBE, 45)
    assert missed(trial.values for trial in result.front) < 0.06


def test_sees_through_noise():
    rng = np.random.default_rng(0)
    result = run(lambda x: {name: value + rng.normal(0, 0.05) for name, value in bowls(x).items()}, CUBE, 50)
    assert missed(bowls(trial.x) for trial in result.trials) < 0.05


def test_a_constraint_on_a_goal_draws_the_search_to_that_part_of_the_front():
    result = run(bowls, CUBE, 40, constraints=["a <= 0.05"])
    assert len(result.front) >= 15
    assert min(trial.values["b"] for trial in result.front) < (1 - 0.05**0.5) ** 2 + 0.03


def test_follows_constraints_on_a_parameter_and_a_metric():
    def objective(x):
        return {"a": x["u"], "b": x["v"], "radius": np.hypot(x["u"], x["v"])}

    space = {"u": (0, 1), "v": (0, 1), "idle": Int(1, 5)}
    result = run(objective, space, 40, constraints=["radius >= 0.8", "u >= 0.5 * v"])
    assert all(trial.x["u"] >= 0.5 * trial.x["v"] for trial in result.trials)
    assert sum(trial.metrics["radius"] < 0.82 for trial in result.front) >= 12


def test_a_front_may_span_branches():
    space = {
        "model": Choice(["tree", "net", "useless"]),
        "depth": Int(1, 6, when="model == 'tree'"),
        "width": Float(0, 1, when="model == 'net'"),
        "rate": Float(0, 1, when="model == 'net'"),
    }

    def objective(x):
        if x["model"] == "tree":
            return {"a": 0.9 - 0.08 * x["depth"], "b": 0.05 * x["depth"]}
        if x["model"] == "net":
            return {"a": 0.3 * (1 - x["width"]) + 3 * (x["rate"] - 0.7) ** 2, "b": 0.4 + 0.5 * x["width"]}
        return {"a": 1.0, "b": 1.0}

    front = run(objective, space, 40).front
    assert sum(trial.x["model"] == "tree" for trial in front) >= 5
    assert min(trial.values["a"] for trial in front) < 0.05


def test_a_branch_with_one_point_does_not_take_the_turns_of_one_that_starts_badly():
    weights = [f"w{k}" for k in range(4)]
    space = {"model": Choice(["none", "easy", "hard"]), "share": Float(0, 1, when="model != 'none'")}
    space |= {name: Float(0, 1, when="model == 'hard'") for name in weights}

    def objective(x):
        if x["model"] == "none":
            return {"a": 2.0, "b": 2.0}
        lag = 0.2 if x["model"] == "easy" else 3 * sum((x[name] - 0.85) ** 2 for name in weights)
        return {"a": x["share"] + lag, "b": 1 - x["share"] + lag}

    assert min(sum(trial.values.values()) for trial in run(objective, space, 70).front) < 1.1


def test_six_goals_get_a_better_front_than_random_points_do():
    centres = np.random.default_rng(0).uniform(0.3, 0.7, (6, 4))
    goals = dict.fromkeys("abcdef", "minimize")

    def volume(method):
        result = run(
            lambda x: dict(zip(goals, ((x - centres) ** 2).sum(1), strict=True)),
            [(0, 1)] * 4,
            30,
            goals=goals,
            method=method,
        )
        return hypervolume(np.array([list(trial.values.values()) for trial in result.front]), np.full(6, 0.3))

    assert volume("auto") > 1.5 * volume("random")


@pytest.mark.parametrize("objective", [lambda x: {"a": 1.0, "b": 2.0}, lambda x: {"a": 0.0, "b": round(3 * x[0])}])
def test_constant_goals_get_new_points(objective):
    assert len({tuple(trial.x) for trial in run(objective, CUBE, 16, batch=2).trials}) == 16


def test_replicates_in_a_small_noisy_table():
    rng = np.random.default_rng(0)
    space = {"salt": Choice(["x", "y", "z"]), "heat": Int(1, 3)}

    def objective(x):
        return {"a": x["heat"] + 3 * (x["salt"] != "y") + rng.normal(0, 0.3), "b": rng.normal(-x["heat"], 0.3)}

    trials = run(objective, space, 30, noise="auto").trials
    assert sum(trial.x["salt"] == "y" for trial in trials[-15:]) >= 10


def test_a_resumed_run_asks_for_the_same_points(tmp_path):
    options = {"goals": GOALS, "budget": 20, "seed": 0, "store": tmp_path / "study.db"}
    with Study(CUBE, **options) as study:
        for _ in range(14):
            trial = study.ask()
            study.tell(trial, bowls(trial.x))
    resumed = lipray.optimize(bowls, CUBE, **options)
    assert np.array_equal([trial.x for trial in resumed.trials], [trial.x for trial in run(bowls, CUBE, 20).trials])


def test_after_thousands_of_priors_it_models_a_few_and_fills_the_gap_in_their_front(monkeypatch):
    sizes = []
    fit = GaussianProcess.fit
    monkeypatch.setattr(GaussianProcess, "fit", lambda gp, x, y, **more: sizes.append(len(x)) or fit(gp, x, y, **more))
    rng = np.random.default_rng(0)
    on_front = [np.full(3, place) for place in np.linspace(0.2, 0.7, 500) if not 0.4 < place < 0.5]
    priors = [*on_front, *rng.choice([0.0, 0.9], (2000, 3)) + 0.1 * rng.random((2000, 3))]
    search = Auto().start(Problem(Domain(Space(CUBE)), 40, known=len(priors), n_goals=2), rng)

    def tell(point, tag=None):
        values = np.array(list(bowls(point).values()))
        search.tell(Outcome(point, values.sum(), tag=tag, values=values))
        return bowls(point)

    outputs = [tell(point) for point in priors]
    before = missed(outputs)
    for remaining in range(40, 0, -1):
        proposal = search.ask(np.empty((0, 3)), remaining)
        outputs.append(tell(proposal.point, proposal.tag))
    assert max(sizes) < 200
    assert missed(outputs) < before / 4
