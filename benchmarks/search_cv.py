"""`LipraySearchCV` against `OptunaSearchCV`, on scikit-learn's bundled data sets.

Finished runs are kept in out/search_cv.json, so remove that after a change of the search.
"""

import json
import time
import warnings
from pathlib import Path

import numpy as np
import optuna
from lightgbm import LGBMClassifier
from optuna_integration import OptunaSearchCV
from sklearn import datasets
from sklearn.base import is_classifier
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR
from xgboost import XGBRegressor

from lipray import Choice, Float, Int
from lipray.files import write_atomically
from lipray.integrations.sklearn import LipraySearchCV
from results import Table, arguments, mean_and_error, publish

TRIALS = 50
FOLDS = 5
MOST_TRAINING_ROWS = 500
LOSSES = (
    "Extra trees on wine score lower, by two standard errors. These fits take milliseconds, so the search's own work "
    "uses up much of the time that the race saves."
)
KEPT = Path("out/search_cv.json")

PAIRS = {
    "SVC, digits": (SVC(), "digits", {"C": Float(1e-2, 1e3, log=True), "gamma": Float(1e-6, 1, log=True)}),
    "PCA and neighbours, digits": (
        make_pipeline(PCA(), KNeighborsClassifier()),
        "digits",
        {
            "pca__n_components": Int(2, 60),
            "pca__whiten": Choice([False, True]),
            "kneighborsclassifier__n_neighbors": Int(1, 50, log=True),
            "kneighborsclassifier__weights": Choice(["uniform", "distance"]),
        },
    ),
    "LightGBM, breast cancer": (
        LGBMClassifier(n_estimators=30, max_bin=63, n_jobs=1, verbose=-1, random_state=0),
        "breast_cancer",
        {
            "learning_rate": Float(1e-3, 1, log=True),
            "num_leaves": Int(2, 32, log=True),
            "min_child_samples": Int(2, 100, log=True),
            "colsample_bytree": Float(0.1, 1),
            "reg_lambda": Float(1e-3, 100, log=True),
        },
    ),
    "extra trees, wine": (
        ExtraTreesClassifier(10, random_state=0),
        "wine",
        {
            "max_depth": Int(1, 12),
            "min_samples_leaf": Int(1, 30, log=True),
            "max_features": Float(0.05, 1),
            "criterion": Choice(["gini", "entropy"]),
        },
    ),
    "SVR, diabetes": (
        make_pipeline(StandardScaler(), SVR()),
        "diabetes",
        {
            "svr__C": Float(0.1, 1e4, log=True),
            "svr__gamma": Float(1e-4, 10, log=True),
            "svr__epsilon": Float(0.1, 100, log=True),
        },
    ),
    "XGBoost, diabetes": (
        XGBRegressor(n_estimators=30, max_bin=32, n_jobs=1, random_state=0),
        "diabetes",
        {
            "learning_rate": Float(1e-2, 1, log=True),
            "max_depth": Int(1, 6),
            "min_child_weight": Float(1, 60, log=True),
            "subsample": Float(0.3, 1),
            "colsample_bytree": Float(0.2, 1),
            "reg_lambda": Float(1e-2, 100, log=True),
        },
    ),
}


def distribution(parameter):
    if isinstance(parameter, Choice):
        return optuna.distributions.CategoricalDistribution(parameter.values)
    kind = (
        optuna.distributions.IntDistribution if isinstance(parameter, Int) else optuna.distributions.FloatDistribution
    )
    return kind(parameter.low, parameter.high, log=parameter.log)


def run(tool, pair, seed, trials):
    """The test score, the cross-validated score, the number of fits and the CPU seconds."""
    estimator, data, space = pair
    X, y = getattr(datasets, f"load_{data}")(return_X_y=True)
    rows = min(len(y) // 2, MOST_TRAINING_ROWS)
    classes = y if is_classifier(estimator) else None
    X, X_test, y, y_test = train_test_split(X, y, train_size=rows, stratify=classes, random_state=seed)
    began = time.process_time()
    if tool == "Optuna":
        distributions = {name: distribution(parameter) for name, parameter in space.items()}
        search = OptunaSearchCV(estimator, distributions, n_trials=trials, cv=FOLDS, random_state=seed).fit(X, y)
        fits = FOLDS * len(search.trials_)
    else:
        search = LipraySearchCV(estimator, space, n_iter=trials, cv=FOLDS, random_state=seed).fit(X, y)
        fits = search.n_fits_
    seconds = time.process_time() - began
    return 100 * search.score(X_test, y_test), 100 * search.best_score_, fits, seconds


def row(name, ours, theirs):
    """From arrays of `run`'s figures, with a line for each seed."""
    gain = ours - theirs
    scores = [mean_and_error(runs[:, 0], 2) for runs in (ours, theirs, gain)]
    seconds = f"{ours[:, 3].mean():.1f} / {theirs[:, 3].mean():.1f}"
    return [name, *scores, mean_and_error(gain[:, 1], 2), mean_and_error(ours[:, 2], 0), seconds]


if __name__ == "__main__":
    given = arguments(__doc__).parse_args()
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    seeds, trials = (range(21, 23), 2) if given.tiny else (range(21, 31), TRIALS)
    kept = json.loads(KEPT.read_text()) if KEPT.exists() and not given.tiny else {}

    def figures(tool, name, seed):
        if (key := f"{tool}/{name}/{seed}") not in kept:
            kept[key] = run(tool, PAIRS[name], seed, trials)
            if not given.tiny:
                KEPT.parent.mkdir(exist_ok=True)
                write_atomically(KEPT, json.dumps(kept).encode())
        return kept[key]

    ours, theirs = (
        np.array([[figures(tool, name, seed) for seed in seeds] for name in PAIRS]) for tool in ("lipray", "Optuna")
    )
    table = Table(
        "LipraySearchCV against OptunaSearchCV",
        f"Both try {trials} candidates with {FOLDS} folds, which takes Optuna {trials * FOLDS} fits. Scores are "
        f"accuracy or R² in percent, on held-out rows. Each of {len(seeds)} seeds splits the data anew. Differences "
        "are paired by seed, and ± is a standard error. The race was tuned on other pairs.",
        [
            "learner, data",
            "lipray",
            "Optuna",
            "difference",
            "difference in CV score",
            "lipray's fits",
            "CPU seconds, lipray / Optuna",
        ],
        [*map(row, PAIRS, ours, theirs), row("mean", ours.mean(0), theirs.mean(0))],
        LOSSES,
    )
    publish(given, [table])
