"""Choices with features: how they are read, searched, stored and explained."""

import pickle
import sqlite3

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import approx_fprime

import lipray
from lipray import Choice, Float, Study
from lipray.acquisition.maximiser import Maximiser
from lipray.bounds.cones import Metric
from lipray.models.gp import tuning_loss
from lipray.models.kernel import MixedKernel
from lipray.report import write_report
from lipray.space.branches import Branches
from lipray.space.domain import Domain
from lipray.space.space import Space

NAMES = ["a", "b", "c", "d"]
TABLE = pd.DataFrame({"bulk": [1.0, 4, 2, 9], "charge": [0, 1, 1, -1]}, index=NAMES)


def read(features, names=NAMES):
    return Choice(names, features=features).checked("ligand").features


def library(count, width=4):
    table = np.random.default_rng(0).random((count, width))
    names = [f"m{k}" for k in range(count)]
    losses = (table[:, 0] - 0.7) ** 2 + 0.5 * (table[:, 1] - 0.2) ** 2
    return Choice(names, features=table), dict(zip(names, losses.tolist(), strict=True))


@pytest.mark.parametrize(
    "features",
    [
        TABLE.to_numpy(),
        TABLE.to_numpy().tolist(),
        TABLE.to_numpy().astype(str).tolist(),
        sparse.csr_array(TABLE.to_numpy()),
        TABLE[::-1],
        TABLE[::-1].reset_index(),
        TABLE.set_axis([7, 3, 5, 1]),
        TABLE.convert_dtypes(),
        TABLE.to_dict("list"),
        TABLE[::-1].to_dict("index"),
        TABLE.to_dict("records"),
        TABLE * 1e300,
        TABLE + 1e12,
        TABLE.assign(lot=5, smiles=["C", "CC", "CO", "CN"], maker="Acme"),
    ],
)
def test_every_form_of_a_table_gives_the_same_features(features):
    # Half of each place is by value, and half by rank.
    expected = [[0, 1 / 4 + 1 / 5], [3 / 16 + 1 / 3, 1], [1 / 16 + 1 / 6, 1], [1, 0]]
    np.testing.assert_allclose(read(features).places, expected, atol=1e-4)


def test_choices_with_the_same_word_are_alike():
    features = read({"family": ["Alkyl", "aryl", "alkyl ", "other"]})
    assert (features.names, features.places.ravel().tolist()) == (["family"], [1, 0, 1, 0])


@pytest.mark.parametrize(
    ("features", "cause"),
    [
        (TABLE.assign(bulk=[1, np.nan, 2, 3]), "'bulk' has nan for 'b'"),
        (TABLE.assign(bulk=[1, 2, np.inf, 3])[::-1], "'bulk' has inf for 'c'"),
        (TABLE.assign(bulk=[1, 2, 3, "n.d."]), "'bulk' has 'n.d.' for 'd'"),
        (TABLE.assign(bulk=pd.array([1, None, 2, 3])), "'bulk' has .* for 'b'"),
        ({"family": ["x", "x", None, "y"]}, "'family' has None for 'c'"),
        (TABLE[:3], "4 choices, but 3 rows"),
        (TABLE.to_numpy().T, "4 choices, but 2 rows"),
        (TABLE.set_axis(["a", "b", "b", "d"]), "'b' stands twice"),
        (TABLE.set_axis(["a", "b", "C", "d"]).reset_index(), "no row 'c', but one 'C'"),
        (TABLE.set_axis(["bulk", "bulk"], axis=1), "'bulk' stands twice"),
        (np.ones((4, 3)), "no feature tells"),
        ([[1, 2], [3], [4, 5], [6, 7]], "equally long"),
        ("ligands.csv", "read_csv"),
        (np.zeros((4, 5001)), "5,000 columns"),
    ],
)
def test_bad_features_are_refused_by_name(features, cause):
    with pytest.raises(ValueError, match=f"'ligand'.*{cause}"):
        read(features)


def test_a_list_that_repeats_a_name_is_ordered_or_is_too_long_is_refused():
    with pytest.raises(ValueError, match="'a' stands twice"):
        read(TABLE.to_numpy(), ["a", "b", "a", "c"])
    with pytest.raises(ValueError, match="both ordered"):
        Space({"ligand": Choice(NAMES, ordered=True, features=TABLE)})
    with pytest.raises(ValueError, match="at most 100,000 rows"):
        read(np.arange(100_001), [str(k) for k in range(100_001)])


def test_the_kernels_gradient_holds_with_features_under_a_condition():
    space = {"on": Choice([0, 1]), "t": (0, 1), "m": library(30)[0]}
    space["ligand"] = Choice(NAMES, features=TABLE.assign(kind=list("xxyy")), when="on == 1")
    domain = Domain(Space(space))
    rng = np.random.default_rng(0)
    points = domain.sample(15, rng)
    kernel = MixedKernel(domain, domain.active(points))
    arguments = (kernel, kernel.embed(points), rng.normal(size=15))
    settings = 0.5 * rng.normal(size=len(kernel.settings))
    numeric = approx_fprime(settings, lambda s: tuning_loss(s, *arguments)[0], 1e-6)
    np.testing.assert_allclose(tuning_loss(settings, *arguments)[1], numeric, atol=1e-3)


@pytest.mark.parametrize("count", [300, 30_000])
def test_a_list_beside_a_range_is_searched_by_its_features(count):
    choice, losses = library(count)
    space = {"m": choice, "t": Float(0, 1)}
    result = lipray.minimize(lambda x: losses[x["m"]] + 0.3 * (x["t"] - 0.8) ** 2, space, budget=35, seed=0)
    # Without features, 35 picks end at about the first 3%, and that only with the best t.
    assert np.mean(np.array(list(losses.values())) < losses[result.x["m"]]) <= 0.004
    assert result.x["t"] == pytest.approx(0.8, abs=0.1)


def test_the_maximiser_finds_the_top_of_a_list_from_a_small_part_of_it():
    domain = Domain(Space({"m": library(40_000, 12)[0]}))
    rng = np.random.default_rng(0)
    scored = []

    def acquisition(points, labels=None):
        scored.append(len(points))
        return -((domain.with_features(points)[:, 1:5] - [0.9, 0.2, 0.5, 0.7]) ** 2).sum(1)

    maximiser = Maximiser(Branches(domain, 50, rng), (0.8, 0.8), rng)
    best = maximiser.ranked(acquisition, domain.sample(3, rng), np.ones(1), rows=160)[:1]
    assert sum(scored) < 6000
    assert acquisition(best)[0] == acquisition(domain.grid()).max()


def test_batches_goals_conditions_and_constraints_work_with_features():
    choice, losses = library(200)
    space = {
        "use": Choice([True, False]),
        "m": Choice(choice.values, features=choice.features, when="use"),
        "t": (0, 1),
    }
    goals = {"loss": "minimize", "t2": "maximize"}
    study = Study(space, goals=goals, constraints=["m != 'm3'"], budget=24, seed=0)
    while trials := study.ask_many(6):
        assert len({repr(trial.x) for trial in trials}) == len(trials)
        for trial in trials:
            study.tell(trial, {"loss": losses.get(trial.x.get("m"), 1) + trial.x["t"], "t2": trial.x["t"] ** 2})
    assert min(losses[trial.x["m"]] for trial in study.result().front if trial.x["use"]) < 0.02


def test_untried_choices_are_predicted_and_features_have_shares(tmp_path):
    choice, losses = library(200)
    choice = Choice(choice.values, features=pd.DataFrame(choice.features, columns=["bulk", "charge", "mass", "price"]))
    result = lipray.minimize(lambda x: losses[x["m"]], {"m": choice}, budget=30, seed=0, store=tmp_path / "s.db")
    stored = lipray.load(tmp_path / "s.db")
    untried = sorted(losses.keys() - {trial.x["m"] for trial in result.trials})
    means = [stored.predict({"m": name}).mean for name in untried]
    assert np.corrcoef(means, [losses[name] for name in untried])[0, 1] > 0.9
    shares = stored.importance()
    assert set(list(shares)[:2]) == {"m: bulk", "m: charge"}
    assert shares["m"] + shares["m: mass"] + shares["m: price"] < 0.1
    assert sum(shares.values()) == pytest.approx(1)
    assert pickle.loads(pickle.dumps(result)).importance() == shares
    write_report(stored, tmp_path / "s.html")
    assert "m: bulk" in (tmp_path / "s.html").read_text()


def test_a_store_holds_the_features_once_and_resumes_exactly(tmp_path):
    choice, losses = library(500)
    store = tmp_path / "s.db"

    def run(study, count):
        for _ in range(count):
            trial = study.ask()
            study.tell(trial, losses[trial.x["m"]])
        return [trial.x for trial in study.result().trials]

    with Study({"m": choice}, budget=12, seed=0, store=store) as study:
        run(study, 7)
    with Study.open(store) as study:
        assert run(study, 5) == run(Study({"m": choice}, budget=12, seed=0), 12)
    Study.open(store, budget=13).close()
    with Study({"m": choice}, budget=14, store=store) as study:
        assert len(run(study, 2)) == 14
    rows = sqlite3.connect(store).execute("SELECT instr(body, 'm499') > 0 FROM log WHERE kind = 'settings'").fetchall()
    assert rows == [(1,), (0,), (0,)]
    assert lipray.load(store).stop_reason == "budget"


def test_the_first_picks_are_spread_over_the_features():
    def least_gap(seed, **features):
        trials = Study({"m": Choice(range(200), **features)}, budget=30, seed=seed).ask_many(4)
        return np.diff(np.sort([places[trial.x["m"]] for trial in trials])).min()

    places = np.random.default_rng(0).random(200)
    spread, blind = (np.mean([least_gap(seed, **given) for seed in range(30)]) for given in ({"features": places}, {}))
    assert spread > 1.5 * blind


def test_a_library_gets_no_column_for_each_candidate():
    domain = Domain(Space({"m": Choice(range(5000)), "t": (0, 1)}))
    metric = Metric(domain, user_units=False)
    places = metric.places(domain.snap(np.array([[0.1, 0.5], [0.1, 0.75], [1.0, 0.5]])))
    assert places.shape == (3, metric.dim) == (3, 34)
    assert np.linalg.norm(places[1:] - places[0], axis=1) == pytest.approx([0.25, 1], rel=0.3)
