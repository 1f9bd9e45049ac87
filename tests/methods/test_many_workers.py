"""With many trials pending, one fit of the models gives many points."""

from collections import deque

import numpy as np
import pytest

import lipray
from lipray.acquisition.batch import diverse
from lipray.methods.auto.surrogate import Surrogate
from lipray.methods.local.gauss_newton.descent import GaussNewton
from lipray.methods.shared.points import RESOLUTION, is_among

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")

PLAIN = dict.fromkeys("abc", (-2, 2))
BRANCHED = {"kind": lipray.Choice(["p", "q"]), "a": (-2, 2), "b": (-2, 2), "c": lipray.Float(-2, 2, when="kind == 'p'")}


def residuals(x):
    return np.array([x["a"] * x["b"] - 0.5, x["a"] - 1, np.sin(x.get("c", 1) + x["b"]) - 0.3, x.get("c", 1) / 3])


def value(x):
    return float(residuals(x) @ residuals(x))


KINDS = {
    "plain": (PLAIN, {}, value),
    "conditional": (BRANCHED, {}, value),
    "goals": (PLAIN, {"goals": {"f": "minimize", "g": "minimize"}}, lambda x: {"f": value(x), "g": x["a"] ** 2}),
    "fit": (PLAIN, {"residuals": True}, residuals),
}


def keep_busy(study, objective, pending, results):
    running = deque(study.ask_many(pending))
    for _ in range(results):
        trial = running.popleft()
        study.tell(trial, objective(trial.x))
        running += study.ask_many(1)


@pytest.mark.parametrize("kind", KINDS)
def test_models_are_fitted_once_for_many_new_points(kind, monkeypatch):
    fits = []
    for owner, name in ((Surrogate, "fit_feasibility"), (GaussNewton, "_refit")):
        fit = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, fit=fit: fits.append(1) or fit(*args))
    space, options, objective = KINDS[kind]
    study = lipray.Study(space, budget=5000, seed=0, noise=0, **options)
    keep_busy(study, objective, 160, 240)
    assert 0 < len(fits) < 240 / 3
    assert len({repr(trial.x) for trial in study.result().trials}) == 400


def test_a_study_is_replayed_in_the_middle_of_a_batch(tmp_path):
    with lipray.Study(BRANCHED, budget=500, seed=0) as whole:
        keep_busy(whole, value, 100, 53)
        expected = [trial.x for trial in whole.ask_many(9)]
    with lipray.Study(BRANCHED, budget=500, seed=0, store=tmp_path / "run.db") as first:
        keep_busy(first, value, 100, 53)
    with lipray.Study.open(tmp_path / "run.db") as resumed:
        assert [trial.x for trial in resumed.ask_many(9)] == expected


def test_a_small_grid_is_used_up_by_many_workers():
    space = {name: lipray.Int(-2, 3) for name in "abc"}
    with lipray.Study(space, budget=300, seed=0) as study:
        keep_busy(study, value, 100, 216)
        assert len({repr(trial.x) for trial in study.result().trials}) == 216


def test_a_batch_takes_one_of_some_near_copies_and_leaves_the_hopeless():
    places = np.array([0, 0.001, 0.002, 3, 3.001, 6, 9])
    scores = np.array([-0.1, 0, -0.1, -2, -2.1, -3, -np.inf])
    covariance = 5 * np.exp(-(np.subtract.outer(places, places) ** 2))
    assert diverse(scores, covariance, 3).tolist() == [1, 3, 5]
    assert sorted(diverse(scores, covariance, 10)) == list(range(7))


def test_a_point_is_found_among_many():
    rows = np.random.default_rng(0).integers(2**20, size=(200, 3)) / 2**20
    assert is_among(rows[77] + RESOLUTION / 4, rows)
    assert not any(is_among(rows[77] + 2 * RESOLUTION * axis, rows) for axis in np.eye(3))
