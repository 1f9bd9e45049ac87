"""Constants, SciPy's distributions, and choices that are objects."""

import enum
import json
import math
import pickle
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import lipray
from lipray import Choice, Float, Int, Study
from lipray.cli import main
from lipray.report import write_report
from lipray.space.objects import label_of
from lipray.space.space import Space


class Model:
    def __init__(self, loss):
        self.loss = loss


def space():
    return {
        "layers": Choice([(64,), (64, 64), None]),
        "act": Choice([np.tanh, abs]),
        "model": Choice({"good": Model(0), "bad": Model(5)}),
        "depth": Int(1, 2, when="model == 'good' and layers != '(64,)'"),
        "epochs": 3,
        "name": "adam",
    }


def loss(x):
    assert (x["epochs"], x["name"]) == (3, "adam")
    return x["model"].loss - len(x["layers"] or ()) + x["act"](-2) - x.get("depth", 0)


BEST = {"layers": "(64, 64)", "act": "tanh", "model": "good", "depth": 2, "epochs": 3, "name": "adam"}


def test_the_objective_and_the_result_get_objects_and_all_that_is_written_has_labels(tmp_path, capsys):
    store = tmp_path / "s.db"
    heard = []
    lipray.minimize(loss, space(), budget=5, seed=0, store=store)
    given = space()
    result = lipray.minimize(loss, given, budget=30, store=store, callback=lambda trial: heard.append(loss(trial.x)))
    assert (len({repr(trial.to_dict()["x"]) for trial in result.trials}), result.stop_reason) == (16, "exhausted")
    assert heard == [trial.value for trial in result.trials[5:]] == [loss(trial.x) for trial in result.trials[5:]]
    assert result.x == result.front[0].x == BEST | {"layers": (64, 64), "act": np.tanh, "model": result.x["model"]}
    assert result.x["model"] is given["model"].values["good"]
    assert lipray.minimize(loss, given, budget=30, store=store).x == result.x  # the same settings log no event
    assert loss(pickle.loads(pickle.dumps(result)).x) == result.fun

    assert json.loads(json.dumps(result.to_dict()))["x"] == lipray.load(store).x == BEST
    assert set(result.to_dataframe()["model"]) == {"good", "bad"}
    write_report(result, tmp_path / "s.html")
    assert "(64, 64)" in (tmp_path / "s.html").read_text()
    main(["show", str(store)])
    assert "(64, 64)" in capsys.readouterr().out


def test_points_are_taken_with_objects_or_with_labels():
    given = space()
    first = lipray.minimize(loss, given, budget=16, seed=0)
    for x0 in (first.x, BEST):
        assert Study(given, budget=3, x0=x0).ask().x == first.x
    assert lipray.minimize(loss, space(), budget=1, prior=first).to_dict()["x"] == BEST  # other objects, like labels
    study = Study(given, budget=3, x0=BEST)
    trial = study.ask()
    trial.x["layers"] = None
    assert study.tell(trial, 1.0, x=trial.x).to_dict()["x"] == BEST | {"layers": None}
    with pytest.raises(ValueError, match=r"'layers' has no choice \(32, 32\)"):
        study.add(BEST | {"layers": (32, 32)}, 1.0)


def test_a_list_that_the_objective_changes_is_fresh_in_the_next_trial():
    def grow(x):
        x["sizes"].append(1)
        return len(x["sizes"])

    result = lipray.minimize(grow, {"sizes": Choice([[8, 8]]), "r": (0, 1)}, budget=3)
    assert ([trial.value for trial in result.trials], result.x["sizes"]) == ([3, 3, 3], [8, 8])


def test_another_object_under_a_stored_label_is_an_edit(tmp_path):
    def run(size, budget):
        given = {"net": Choice({"small": (size,)}), "r": (0, 1)}
        return lipray.minimize(lambda x: x["net"][0] + x["r"], given, budget=budget, store=tmp_path / "s.db")

    run(8, 3)
    with pytest.warns(lipray.LiprayWarning, match="choices of net"):
        assert run(64, 6).fun >= 64


def test_objects_reach_workers_and_one_that_cannot_is_named():
    given = {"f": Choice({"twice": lambda v: 2 * v, "half": lambda v: v / 2})}
    result = lipray.minimize(lambda x: x["f"](4), given, budget=2, workers=1)
    assert (result.fun, result.x["f"](6)) == (2, 3)
    with pytest.raises(ValueError, match="the choice 'held' of 'lock'"):
        lipray.minimize(len, {"lock": Choice({"held": threading.Lock(), "none": None})}, budget=2, workers=1)


@pytest.mark.parametrize(
    ("value", "label"),
    [
        ([np.int64(3), "a"], "[3, 'a']"),
        ({"b", "a"}, "{'a', 'b'}"),
        ({0: 1, 1: max}, "{0: 1, 1: max}"),
        (partial(round, ndigits=2), "round(ndigits=2)"),
        (Model, "Model"),
        (Model(1), "Model"),
        (enum.IntEnum("Level", "LOW").LOW, "LOW"),
        (Path("a/b"), "a/b"),
        (math.inf, "inf"),
    ],
)
def test_labels_hold_no_address(value, label):
    assert label_of(value) == label


def test_long_labels_are_short_and_still_differ():
    labels = Choice([[*range(500), 0], [*range(500), 1]]).checked("c").options
    assert [len(label) for label in labels] == [80, 80]


@pytest.mark.parametrize(
    ("given", "parameter"),
    [
        (stats.uniform(0.1, 0.2), Float(0.1, 0.3)),
        (stats.loguniform(1e-5, 1), Float(1e-5, 1, log=True)),
        (stats.randint(2, 11), Int(2, 10)),
        (stats.expon(scale=100), Float(0.1, 691, log=True)),
        (stats.norm(1000, 0.1), Float(999.691, 1000.31)),
        (stats.poisson(3), Int(0, 10)),
        (stats.rv_discrete(values=([1, 4, 16], [0.5, 0.25, 0.25])), Choice([1, 4, 16], ordered=True)),
        (np.int64(7), Int(7, 7)),
        (0.5, Float(0.5, 0.5)),
        (True, Choice([True])),
        (None, Choice([None])),
        ((64, 128), Float(64, 128)),
    ],
)
def test_distributions_and_constants_become_parameters(given, parameter):
    assert Space({"p": given}).parameters["p"] == parameter


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (stats.gamma, "lacks an argument"),
        (stats.loguniform(0, 1), "has a wrong one"),
        ((64, 64, 64), "lipray.Choice"),
        (Model(1), "lipray.Choice"),
        (Choice([lambda: 1, lambda: 2]), "Name them"),
        (Choice({"a": "b", "b": "c"}), "both a label and the value"),
        (Choice({(1, 2): 3}), "label of a choice"),
    ],
)
def test_what_is_ambiguous_is_refused_by_name(given, cause):
    with pytest.raises(ValueError, match=f"'p'.*{cause}"):
        Space({"p": given})


def test_a_flat_list_is_not_taken_for_constants():
    with pytest.raises(ValueError, match=r"\(low, high\) pair"):
        Space([0, 1])
