"""`result.predict`, `result.importance` and `result.plot`."""

import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure

import lipray
from lipray import Choice, Float, LiprayWarning

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

MIXTURE = {"A": (0, 100), "B": (0, 100), "C": (0, 100), "metal": Choice(["Pd", "Ni"])}
GOALS = {"Yield (%)": "maximize", "cost": "minimize"}
RECIPE = {"A": 45, "B": 30, "C": 25, "metal": "Pd"}


def studied(function, space, budget, *, method="random", seed=0, **options):
    with lipray.Study(space, budget=budget, method=method, seed=seed, **options) as study:
        while (trial := study.ask()) is not None:
            study.tell(trial, function(trial.x))
        return study.result()


def bowl(x):
    return float(10 * np.sum((x - 0.3) ** 2))


def recipe(x):
    return {"Yield (%)": 80 - (x["C"] - 30) ** 2 / 50 + 5 * (x["metal"] == "Pd"), "cost": 2 * x["A"]}


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    store = tmp_path_factory.mktemp("campaign") / "lab.db"
    return studied(recipe, MIXTURE, 30, goals=GOALS, constraints=["A + B + C == 100"], store=store), store


def test_each_goal_of_a_mixture_is_predicted_in_its_own_sign_and_alike_after_loading(campaign):
    result, store = campaign
    prediction = result.predict(RECIPE)
    assert prediction.mean == pytest.approx(recipe(RECIPE), abs=0.5)
    assert all(0 < sd < 2 for sd in prediction.sd.values())
    assert min(prediction.explained.values()) > 0.9
    assert (prediction.note, prediction.kind) == (None, "estimated")
    assert lipray.load(store).predict(RECIPE) == pickle.loads(pickle.dumps(result)).predict(RECIPE) == prediction


def test_any_part_of_a_mixture_can_matter_most(campaign):
    shares = campaign[0].importance()
    assert [next(iter(shares[goal])) for goal in GOALS] == ["C", "A"]
    for of_goal in shares.values():
        assert of_goal.keys() == MIXTURE.keys()
        assert sum(of_goal.values()) == pytest.approx(1)
        assert max(of_goal.values()) > 0.8


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"C": 5}, "x breaks 'A \\+ B \\+ C == 100'"),
        ({"A": 120}, "parameter 'A' must lie from 0.0 to 100.0"),
        ({"metal": "Au"}, "'metal'"),
        ({"a": 1}, "there is no parameter 'a'. Did you mean 'A'"),
    ],
)
def test_a_point_that_is_not_of_the_space_is_refused(campaign, change, words):
    with pytest.raises(ValueError, match=words):
        campaign[0].predict(RECIPE | change)


@pytest.mark.filterwarnings("ignore:The model")
def test_intervals_hold_far_from_a_crowd_of_trials_and_the_noise_shows_inside_it():
    rng = np.random.default_rng(0)

    def noisy(x):
        return float(np.sin(5 * x[0]) * x[1] + 2 * x[2] + 0.1 * rng.normal())

    held = []
    widths = []
    for _ in range(5):
        crowd = np.array([0.9, 0.9, 0.1])
        tried = np.vstack([rng.random((15, 3)), crowd + rng.uniform(-0.05, 0.05, (25, 3))])
        with lipray.Study([(0, 1)] * 3, budget=1, prior=[(x, noisy(x)) for x in tried]) as study:
            result = study.result()
        assert 0.06 < result.predict(crowd).sd < 0.25
        predictions = {noisy(x): result.predict(x) for x in rng.random((40, 3))}
        held += [abs(value - each.mean) <= 1.645 * each.sd for value, each in predictions.items()]
        widths += [each.sd / np.std(list(predictions)) for each in predictions.values()]
    assert np.mean(held) > 0.85
    assert np.median(widths) < 0.8


def test_replicates_give_their_mean_and_their_noise():
    rng = np.random.default_rng(0)
    prior = [([x], 10 * x + rng.normal()) for x in np.linspace(0, 1, 11) for _ in range(6)]
    with lipray.Study([(0, 1)], budget=1, prior=prior, direction="maximize") as study:
        prediction = study.result().predict([0.5])
    assert prediction.mean == pytest.approx(5, abs=0.5)
    assert prediction.sd == pytest.approx(1, rel=0.3)


def test_pure_noise_is_said_to_be_unexplained():
    rng = np.random.default_rng(0)
    result = studied(lambda x: 5 + rng.normal(), [(0, 1)] * 3, 40)
    with pytest.warns(LiprayWarning, match="The model explains too little") as caught:
        prediction = result.predict([0.5] * 3)
    assert (prediction.note, caught[0].filename) == (str(caught[0].message), __file__)
    assert (prediction.mean, prediction.sd) == (pytest.approx(5, abs=0.8), pytest.approx(1.1, abs=0.5))
    with pytest.warns(LiprayWarning, match="It cannot be told which parameters matter: a model"):
        assert result.importance() == {}


def test_few_or_equal_results_are_said_to_be_so():
    with pytest.raises(ValueError, match="3 or more different points, and the study has them at 2"):
        studied(bowl, [(0, 1)] * 2, 2).predict([0.5, 0.5])
    with pytest.warns(LiprayWarning, match="rests on only 3 points"):
        assert studied(bowl, [(0, 1)] * 2, 3).predict([0.5, 0.5]).sd > 0
    with pytest.warns(LiprayWarning, match="has seen only one value"):
        assert studied(lambda x: 7, [(0, 1)] * 2, 12).predict([0.5, 0.5]).mean == 7
    with pytest.warns(LiprayWarning, match="it takes at least 14 results, and there are 3"):
        assert studied(bowl, [(0, 1)] * 2, 3).importance() == {}


def test_conditions_choices_and_fixed_parameters():
    space = {
        "optimiser": Choice(["sgd", "adam"]),
        "momentum": Float(0, 1, when="optimiser == 'sgd'"),
        "rate": Float(1e-4, 1, log=True, default=0.01),
        "fixed": Float(2, 2),
    }
    result = studied(lambda x: math.log10(x["rate"]) ** 2 + 8 * x.get("momentum", 0.25), space, 36)
    assert result.predict({"optimiser": "adam", "fixed": 2}).mean == pytest.approx(6, abs=0.2)
    assert result.predict({"optimiser": "sgd", "momentum": 0.9, "fixed": 2}).mean == pytest.approx(11.2, abs=0.3)
    shares = result.importance()
    assert (next(iter(shares)), shares["fixed"]) == ("rate", 0)


def test_failures_are_warned_of_and_results_that_break_a_constraint_count():
    def fragile(x):
        return math.nan if x[0] > 0.7 else {"value": 4 * x[1], "load": x[1]}

    result = studied(fragile, [(0, 1)] * 2, 40, constraints=["load <= 0.2", "x[0] >= 0.1"])
    assert result.predict([0.3, 0.9]).mean == pytest.approx(3.6, abs=0.05)
    with pytest.warns(LiprayWarning, match="The nearest trials, \\d+ and \\d+, failed"):
        result.predict([0.98, 0.5])
    with pytest.warns(LiprayWarning, match="breaks 'x\\[0\\] >= 0.1'"):
        result.predict([0.05, 0.5])


@pytest.mark.parametrize("sign", [1, -1])
def test_pruned_trials_count_where_they_would_have_ended(sign):
    def train(x):
        for epoch in range(12):
            loss = sign * (abs(x[0] - 0.2) + 0.5**epoch)
            lipray.current_trial().report(loss, step=epoch)
            if epoch == 5 and x[0] > 0.3:
                raise lipray.Pruned
        return loss

    search = lipray.minimize if sign > 0 else lipray.maximize
    result = search(train, [(0, 1)] * 2, budget=30, method="random", seed=0, prune=False)
    with pytest.warns(LiprayWarning, match="rests on 30 values, of which [0-9]+ are extrapolated from pruned trials"):
        assert result.predict([0.8, 0.5]).mean == pytest.approx(sign * 0.6, abs=0.02)
    assert result.importance()["x[0]"] > 0.95
    assert result.plot("curves").axes[0].collections


def test_a_fit_is_never_expected_below_zero():
    result = lipray.least_squares(
        lambda x: [x[0] - 0.3, x[1] - 0.6, 0], [(0, 1)] * 2, budget=30, seed=0, method="random"
    )
    assert 0 <= result.predict([0.3, 0.6]).mean < 0.01
    assert result.plot("fit").axes


@pytest.mark.parametrize("unit", [1e-200, 1e300])
def test_the_unit_of_the_values_does_not_matter(unit):
    plain, scaled = (studied(lambda x, u=u: u * bowl(x), [(0, 1)] * 2, 15).predict([0.9, 0.1]) for u in (1, unit))
    assert (scaled.mean / unit, scaled.sd / unit) == pytest.approx((plain.mean, plain.sd), rel=0.05)


@pytest.mark.filterwarnings("ignore:The model")
def test_a_few_penalties_do_not_spoil_the_predictions_elsewhere():
    result = studied(lambda x: 1e9 if x[0] > 0.85 else bowl(x), [(0, 1)] * 2, 50)
    assert result.predict(result.x).mean < 10


@pytest.mark.parametrize("name", ["progress", "parameters", "importance", "front"])
def test_a_plot_is_a_figure_that_a_notebook_can_show(campaign, name):
    figure = campaign[0].plot(name)
    assert isinstance(figure, Figure)
    assert any("cost" in text.get_text() for text in figure.findobj(lambda artist: hasattr(artist, "get_text")))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_plot_that_cannot_be_drawn_says_why(campaign):
    with pytest.raises(ValueError, match="Did you mean 'front'"):
        campaign[0].plot("frnt")
    with pytest.raises(ValueError, match="No trial has reported a curve"):
        campaign[0].plot("curves")


def test_importance_takes_the_mean_of_replicates():
    # The second parameter only widens the scatter, so it sets each point's luckiest result and not its mean.
    grid = [[a, b] for a in np.linspace(0, 1, 5) for b in np.linspace(0, 1, 5)]
    prior = [(x, x[0] + luck * x[1]) for x in grid for luck in (-3, 3)]
    with lipray.Study([(0, 1)] * 2, budget=1, prior=prior) as study:
        assert study.result().importance()["x[0]"] > 0.99


@pytest.mark.filterwarnings("ignore:The model")
def test_in_a_table_of_yields_a_dead_ligand_is_surer_than_a_good_one():
    space = {"ligand": Choice(list("abcdef")), "base": Choice(list("pqrst")), "solvent": Choice(list("wxyz"))}

    def reaction(x):
        return (x["ligand"] in "ab") * 20 * (1 + "pqrst".index(x["base"])) * (1 - 0.2 * "wxyz".index(x["solvent"]))

    result = studied(reaction, space, 50, direction="maximize")
    tried = [trial.x for trial in result.trials]
    untried = [
        x for b in "pqrst" for s in "wxyz" for k in "ae" if (x := dict(zip(space, (k, b, s), strict=True))) not in tried
    ]
    good, dead = ([result.predict(x) for x in untried if x["ligand"] == ligand] for ligand in "ae")
    assert np.mean([each.mean for each in dead]) < 5 < 20 < np.mean([each.mean for each in good])
    assert np.mean([each.sd for each in dead]) < 0.8 * np.mean([each.sd for each in good])
