"""Choosing among real scikit-learn learners, each with parameters of its own, and a training that misleads."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems.problem import Array, Problem
from lipray_bench.problems.tuning import validated
from lipray_bench.spec import count


def learners(dataset: str, seed: int) -> Problem:
    """The error rate of one of five learners. The seed picks the rows and the folds."""
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.linear_model import RidgeClassifier
    from sklearn.neighbors import KNeighborsClassifier
    from sklearn.svm import SVC
    from sklearn.tree import DecisionTreeClassifier

    models = {
        "tree": functools.partial(DecisionTreeClassifier, random_state=0),
        "ridge": RidgeClassifier,
        "forest": functools.partial(ExtraTreesClassifier, random_state=0),
        "svm": functools.partial(SVC, max_iter=2000),
        "neighbours": functools.partial(KNeighborsClassifier, algorithm="kd_tree"),
    }
    trees = {"learner": ["tree", "forest"]}
    parameters: dict[str, tuple[Any, dict[str, list[str]]]] = {
        "learner": (lipray.Choice(list(models)), {}),
        "max_depth": (lipray.Int(1, 16), trees),
        "min_samples_leaf": (lipray.Int(1, 64, log=True), trees),
        "max_features": (lipray.Float(0.05, 1), trees),
        "n_estimators": (lipray.Int(2, 16, log=True), {"learner": ["forest"]}),
        "alpha": (lipray.Float(1e-4, 1e4, log=True), {"learner": ["ridge"]}),
        "C": (lipray.Float(1e-2, 1e3, log=True), {"learner": ["svm"]}),
        "kernel": (lipray.Choice(["linear", "rbf", "poly"]), {"learner": ["svm"]}),
        "gamma": (lipray.Float(1e-4, 10, log=True), {"kernel": ["rbf", "poly"]}),
        "degree": (lipray.Int(2, 5), {"kernel": ["poly"]}),
        "n_neighbors": (lipray.Int(1, 60, log=True), {"learner": ["neighbours"]}),
        "weights": (lipray.Choice(["uniform", "distance"]), {"learner": ["neighbours"]}),
        "p": (lipray.Int(1, 2), {"learner": ["neighbours"]}),
    }
    space = {name: parameter for name, (parameter, _) in parameters.items()}
    problem = validated(dataset, lambda learner, **x: models[learner](**x), space, seed)
    return replace(problem, conditions={name: needed for name, (_, needed) in parameters.items() if needed})


LEARNER_TASKS = {
    "learners-digits": functools.partial(learners, "digits"),
    "learners-cancer": functools.partial(learners, "breast_cancer"),
    "learners-wine": functools.partial(learners, "wine"),
}


def slow_starter(seed: int, steps: int = 30) -> Problem:
    """Learning curves on which the best rate trails a tenfold one for the first third of the training.

    A higher rate forgets the initial loss sooner, and settles at a higher floor. The seed picks the best rate.
    Less dropout makes a step dearer.
    """
    best_rate = 10 ** np.random.default_rng(seed).uniform(-3.5, -2.5)
    progress = np.arange(1, count("steps", steps, 3) + 1) / steps
    # With this speed, the best rate has the loss 0.1 + exp(−2) after a third, near a tenfold rate's floor of 0.23.
    speed = 6.0

    def curve(x: dict[str, float]) -> Array:
        ratio = x["rate"] / best_rate
        floor = 0.1 + 0.13 * math.log10(ratio) ** 2 + 0.2 * (x["dropout"] - 0.2) ** 2
        return floor + np.exp(-speed * ratio * progress) - math.exp(-speed * max(ratio, 1))

    space = {"rate": lipray.Float(1e-5, 1, log=True), "dropout": lipray.Float(0, 0.8)}
    argmin = {"rate": best_rate, "dropout": 0.2}
    problem = Problem(lambda x: curve(x)[-1], space, optimum=0.1, argmin=argmin, curve=curve, steps=steps)
    return replace(problem, cost=lambda x: progress * 100 ** (1 - x["dropout"]), cheap={"dropout": 0.8})
