"""Real learners whose costs differ a hundredfold. The cost is measured, and the answer is judged on test rows."""

import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems.data import Folder, data_file
from lipray_bench.problems.problem import Array, Problem

# The shares of the rows at which those for training and for validation end. The rest are for the test.
SPLITS = (0.4, 0.7)


def digits(seed: int) -> Problem:
    """The Brier score of a forest, a network or nearest neighbours on scikit-learn's digits."""
    from sklearn.datasets import load_digits
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.neural_network import MLPClassifier

    def build(learner: str, units: int = 0, **x: Any) -> Any:
        if learner == "network":
            return MLPClassifier((units,), random_state=0, n_iter_no_change=x["max_iter"], **x)
        return ExtraTreesClassifier(random_state=0, **x) if learner == "forest" else KNeighborsClassifier(**x)

    def brier(model: Any, features: Array, target: Array) -> float:
        return np.mean(np.sum((model.predict_proba(features) - (target[:, None] == model.classes_)) ** 2, axis=1))

    own: dict[str, dict[str, Any]] = {
        "forest": {
            "n_estimators": lipray.Int(2, 400, log=True),
            "max_features": lipray.Float(0.05, 1),
            "min_samples_leaf": lipray.Int(1, 32, log=True),
        },
        "network": {
            "units": lipray.Int(8, 512, log=True),
            "max_iter": lipray.Int(2, 200, log=True),
            "learning_rate_init": lipray.Float(1e-4, 0.3, log=True),
            "alpha": lipray.Float(1e-6, 10, log=True),
        },
        "neighbours": {"n_neighbors": lipray.Int(1, 60, log=True), "weights": lipray.Choice(["uniform", "distance"])},
    }
    space = {"learner": lipray.Choice(list(own))} | {name: p for each in own.values() for name, p in each.items()}
    features, target = load_digits(return_X_y=True)
    return replace(
        _trained(build, brier, space, features / 16, target, seed),
        conditions={name: {"learner": [learner]} for learner, each in own.items() for name in each},
        cheap={"n_estimators": 2, "units": 8, "max_iter": 2},
    )


def yields(seed: int, data: Folder | None = None) -> Problem:
    """1 − R² of boosted trees that predict the yields of the amination table from its compounds."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.preprocessing import OneHotEncoder

    path = data_file(data, "reactions", "aryl_amination.csv")
    table = np.loadtxt(path, str, delimiter=",", skiprows=1, comments=None)
    space = {
        "max_iter": lipray.Int(4, 600, log=True),
        "max_leaf_nodes": lipray.Int(4, 128, log=True),
        "learning_rate": lipray.Float(0.003, 1, log=True),
        "min_samples_leaf": lipray.Int(1, 64, log=True),
        "l2_regularization": lipray.Float(1e-3, 100, log=True),
        "max_features": lipray.Float(0.1, 1),
    }
    features = OneHotEncoder(sparse_output=False).fit_transform(table[:, 1:-1])
    build = functools.partial(HistGradientBoostingRegressor, random_state=0)
    problem = _trained(
        build, lambda model, *rows: 1 - model.score(*rows), space, features, table[:, -1].astype(float), seed
    )
    return replace(problem, cheap={"max_iter": 4, "max_leaf_nodes": 4}, files=[path])


def _trained(
    build: Callable[..., Any], loss: Callable[..., float], space: Any, features: Array, target: Array, seed: int
) -> Problem:
    """The seed splits the rows."""
    order = np.random.default_rng(seed).permutation(len(target))
    parts = np.split(order, [int(share * len(order)) for share in SPLITS])
    training, validation, test = ((features[rows], target[rows]) for rows in parts)

    @functools.cache
    def train(**x: Any) -> tuple[float, float, float]:
        with warnings.catch_warnings(action="ignore"):  # Poor settings do not converge; the loss says so.
            started = time.process_time()
            model = build(**x).fit(*training)
            value = float(loss(model, *validation))
            return value, time.process_time() - started, float(loss(model, *test))

    return Problem(lambda x: train(**x)[0], space, cost=lambda x: train(**x)[1], test=lambda x: train(**x)[2])


TRAININGS = {"train-digits": digits, "train-yields": yields}
