"""`LipraySearchCV` does what `RandomizedSearchCV` does, with fewer fits."""

import pickle
import subprocess
import sys
import time
from collections import deque
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import sklearn
from PIL import Image
from scipy.stats import loguniform, randint
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.callback import ScoringMonitor
from sklearn.datasets import load_diabetes, load_iris
from sklearn.decomposition import PCA
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import make_scorer, mean_absolute_error
from sklearn.model_selection import GroupKFold, KFold, RandomizedSearchCV, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import estimator_checks_generator

import lipray
from lipray.integrations.sklearn import LipraySearchCV

IRIS = load_iris(return_X_y=True)
DIABETES = load_diabetes(return_X_y=True)
ALPHA = {"alpha": loguniform(1e-3, 1e2)}
ROWS = np.arange(5.0)[:, None], np.zeros(5)  # so that each of five folds tests on its own number


class Scripted(RegressorMixin, BaseEstimator):
    """Its score on fold k is `scores[k]`. It raises for a negative `level`."""

    fits: ClassVar = deque()  # a store would take a list for data of the estimator's

    def __init__(self, level=0.0, scores=(0, 0, 0, 0, 0)):
        self.level = level
        self.scores = scores

    def fit(self, X, y):
        self.fits.append(self.level)
        if self.level < 0:
            raise ZeroDivisionError("no good")
        return self

    def score(self, X, y):
        return self.level + self.scores[int(X[0, 0])]


@pytest.fixture(autouse=True)
def no_fits_yet():
    Scripted.fits.clear()


def quick(estimator, distributions, **options):
    return LipraySearchCV(estimator, distributions, **{"random_state": 0, "method": "random"} | options)


def failed_checks(search):
    failed = []
    for instance, check in estimator_checks_generator(search):
        try:
            check(instance)
        except BaseException as error:
            failed.append((check.func.__name__, type(error).__name__))
    return failed


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("estimator", "name"), [(Ridge(), "alpha"), (KNeighborsClassifier(1), "p")])
def test_it_passes_the_estimator_checks_that_randomized_search_passes(estimator, name):
    given = {"estimator": estimator, "param_distributions": {name: [1, 2]}, "cv": 2, "error_score": "raise"}
    ours = LipraySearchCV(**given, random_state=0)
    assert len(list(estimator_checks_generator(ours))) > 40
    assert set(failed_checks(ours)) <= set(failed_checks(RandomizedSearchCV(**given, random_state=0)))


def assert_same_table(ours, theirs):
    """Candidate by candidate, whatever their order."""
    assert ours.cv_results_.keys() == theirs.cv_results_.keys() | {"status"}
    order = [ours.cv_results_["params"].index(params) for params in theirs.cv_results_["params"]]
    assert len(order) == len(ours.cv_results_["params"])
    for key, column in theirs.cv_results_.items():
        if key.endswith(("_time", "params")):
            continue
        assert ours.cv_results_[key].dtype == column.dtype
        np.testing.assert_array_equal(ours.cv_results_[key][order], column, key)


@pytest.mark.parametrize("routing", [False, True])
def test_groups_weights_and_several_scorers_give_scikit_learns_own_table(routing):
    X, y = DIABETES
    rng = np.random.default_rng(0)
    params = {"groups": rng.integers(0, 9, len(y)), "sample_weight": rng.random(len(y))}
    ridge, error = Ridge(), make_scorer(mean_absolute_error, greater_is_better=False)
    scoring = {"error": error, "r2": make_scorer(sklearn.metrics.r2_score)}
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            ridge.set_fit_request(sample_weight=True)
            scoring = {name: scorer.set_score_request(sample_weight=name == "r2") for name, scorer in scoring.items()}
        grid = {"alpha": (0.01, 1.0), "fit_intercept": [True, False]}
        given = {"n_iter": 4, "cv": GroupKFold(3), "scoring": scoring, "refit": "r2", "return_train_score": True}
        ours = LipraySearchCV(ridge, grid, prune=False, **given).fit(X, y, **params)
        theirs = RandomizedSearchCV(ridge, grid, **given).fit(X, y, **params)
    assert_same_table(ours, theirs)
    assert (ours.best_params_, ours.best_score_) == (theirs.best_params_, theirs.best_score_)
    assert ours.result_.fun == pytest.approx(theirs.best_score_)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))
    assert {name for name in vars(theirs) if name[0] != "_"} <= vars(ours).keys()


def test_a_list_of_dicts_of_objects_is_searched_whole():
    pipeline = Pipeline([("scale", StandardScaler()), ("model", SVC())])
    grids = [
        {"model": [SVC()], "model__C": [0.01, 1], "scale": ["passthrough", PCA(1)]},
        {"model": [LogisticRegression()], "model__C": np.array([1e-3, 0.1, 0.1])},
        {"scale": [FunctionTransformer(lambda X: X[:, :1]), FunctionTransformer(lambda X: X[:, 1:2])]},
        {},
    ]
    ours = LipraySearchCV(pipeline, grids, n_iter=20, cv=2, prune=False, random_state=0).fit(*IRIS)
    grids[1]["model__C"] = [1e-3, 0.1]
    theirs = RandomizedSearchCV(pipeline, grids, n_iter=9, cv=2).fit(*IRIS)
    assert ours.result_.stop_reason == "exhausted"
    assert_same_table(ours, theirs)
    assert not hasattr(grids[0]["model"][0], "support_")


def test_each_kind_of_distribution_is_taken():
    class Even:
        def rvs(self, random_state):
            return 2 * random_state.randint(1, 5)

    given = {"n_neighbors": Even(), "leaf_size": randint(5, 7), "p": lipray.Float(1, 2), "weights": "distance"}
    table = quick(KNeighborsClassifier(), given, n_iter=25, cv=2).fit(*IRIS).cv_results_
    assert set(table["param_n_neighbors"]) == {2, 4, 6, 8} and set(table["param_leaf_size"]) == {5, 6}
    assert set(table["param_weights"]) == {"distance"} and len(set(table["param_p"])) == 25


def test_the_race_saves_fits_and_finds_the_best():
    given = {"C": loguniform(1e-3, 1e3), "gamma": loguniform(1e-4, 1e2)}
    search = LipraySearchCV(SVC(), given, n_iter=30, random_state=0).fit(*IRIS)
    table = pd.DataFrame(search.cv_results_)
    assert len(table) == 30 and search.n_fits_ == table.filter(regex=r"split\d").count().sum() < 90
    assert search.best_score_ == cross_val_score(search.best_estimator_, *IRIS).mean() > 0.975
    assert (table["mean_fit_time"] > 0).all()


def test_a_dropped_candidate_neither_wins_nor_ranks_by_its_folds():
    """The first folds are easy, so each partial mean is above every whole one."""
    search = quick(Scripted(scores=(90, 90, 90, 90, 0)), {"level": lipray.Float(0, 1)}, n_iter=30).fit(*ROWS)
    table = search.cv_results_
    dropped = table["status"] == "pruned"
    assert dropped.sum() > 5 and np.isnan(table["split4_test_score"][dropped]).all()
    assert table["rank_test_score"][dropped].min() > table["rank_test_score"][~dropped].max()
    assert table["mean_test_score"].argmax() == table["param_level"].argmax() == search.best_index_
    assert search.best_score_ == pytest.approx(72 + search.best_params_["level"])
    assert len(Scripted.fits) == search.n_fits_ + 1


def test_a_function_as_refit_sees_every_fold():
    search = quick(Scripted(), {"level": lipray.Float(0, 1)}, n_iter=15, refit=lambda r: r["mean_test_score"].argmin())
    search.fit(*ROWS)
    assert search.n_fits_ == 75 and search.best_params_["level"] == min(Scripted.fits)


@pytest.mark.parametrize("error_score", [np.nan, -7])
@pytest.mark.parametrize("scoring", [None, lambda model, X, y: {"a": 1, "b": model.score(X, y)}])
@pytest.mark.filterwarnings("ignore:One or more of the")
def test_a_fit_that_raises_gets_the_error_score(error_score, scoring):
    grid = {"level": [*range(-12, 0), 1, 2]}
    given = {"n_iter": 14, "error_score": error_score, "scoring": scoring, "refit": "b" if scoring else True}
    with pytest.warns(FitFailedWarning, match="60 fits failed out of a total of 70"):
        ours = quick(Scripted(), grid, prune=False, x0=[{"level": -k} for k in range(1, 13)], **given).fit(*ROWS)
    with pytest.warns(FitFailedWarning):
        assert_same_table(ours, RandomizedSearchCV(Scripted(), grid, **given).fit(*ROWS))
    assert ours.best_params_ == {"level": 2}


def test_errors_that_must_be_raised_are():
    with pytest.raises(ZeroDivisionError, match="no good"):
        quick(Scripted(), {"level": [1, -1, 2]}, error_score="raise", x0={"level": -1}).fit(*ROWS)
    assert list(Scripted.fits) == [-1]
    with pytest.raises(ValueError, match="All the 10 fits failed"):
        quick(Scripted(), {"level": [-1, -2]}).fit(*ROWS)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({"levle": [1, 2]}, {}, "Invalid parameter 'levle'"),
        ({"level": []}, {}, "'level': a Choice needs a list of at least one"),
        ({"level": {1, 2}}, {}, "'level' must be a list"),
        ([], {}, "must be a dict or a list of dicts"),
        ({"level": [1]}, {"n_iter": 0}, "'n_iter' parameter"),
        ({"level": [1]}, {"time_limit": -1}, "time_limit"),
        ({"level": [1]}, {"cv": []}, "no splits"),
        ({"level": [1]}, {"scoring": ["r2", "neg_max_error"]}, "refit must be set"),
    ],
)
def test_bad_input_costs_no_fit(given, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick(Scripted(), given, **options).fit(*ROWS)
    assert not Scripted.fits


def test_it_clones_pickles_and_nests():
    frame = pd.DataFrame(DIABETES[0]).add_prefix("c")
    search = LipraySearchCV(Ridge(), ALPHA, n_iter=6, cv=3, random_state=1).fit(frame, DIABETES[1])
    for other in (pickle.loads(pickle.dumps(search)), clone(search).fit(frame, DIABETES[1])):
        assert other.cv_results_["params"] == search.cv_results_["params"] and other.result_.x == search.best_params_
        assert list(other.feature_names_in_) == list(frame)
    assert cross_val_score(make_pipeline(StandardScaler(), search), *DIABETES, cv=2).min() > 0.4


def test_a_store_resumes_after_an_interrupt_and_gives_the_whole_table(tmp_path, monkeypatch):
    def search(**options):
        return quick(Scripted(), {"level": lipray.Float(0, 1)}, n_iter=20, **options).fit(*ROWS)

    def score(self, X, y):
        if len(self.fits) == 40:
            raise KeyboardInterrupt
        return self.level

    monkeypatch.setattr(Scripted, "score", score)
    with pytest.raises(KeyboardInterrupt):
        search(store=tmp_path / "run.db")
    resumed = search(store=tmp_path / "run.db")
    assert len(Scripted.fits) <= resumed.n_fits_ + 5 + 1
    spent = len(Scripted.fits)
    again = search(store=tmp_path / "run.db")
    assert len(Scripted.fits) == spent + 1
    pd.testing.assert_frame_equal(pd.DataFrame(again.cv_results_), pd.DataFrame(resumed.cv_results_))
    assert search().cv_results_["params"] == resumed.cv_results_["params"]


def test_a_narrower_range_leaves_the_stored_candidates_outside_it_out(tmp_path):
    quick(Scripted(), {"level": lipray.Float(0, 1)}, store=tmp_path / "run.db").fit(*ROWS)
    search = quick(Scripted(), {"level": lipray.Float(0, 0.5)}, n_iter=20, store=tmp_path / "run.db").fit(*ROWS)
    assert search.cv_results_["param_level"].max() <= 0.5
    search.set_params(constraints="level <= 0.3", n_iter=30).fit(*ROWS)
    assert search.best_params_["level"] <= 0.3


@pytest.mark.parametrize(
    ("cause", "options", "change"),
    [
        ("data", {}, {"X": DIABETES[0] + np.eye(*DIABETES[0].shape) * 1e-9}),
        ("data", {}, {"y": DIABETES[1][::-1]}),
        ("fit's parameters", {}, {"ridge__sample_weight": np.arange(442)}),
        ("folds", {"cv": KFold(2, shuffle=True, random_state=0)}, {}),
        ("estimator", {"estimator__standardscaler__with_std": False}, {}),
        ("scoring", {"scoring": "neg_max_error"}, {}),
        ("error_score", {"error_score": 0}, {}),
    ],
)
def test_a_store_of_another_problem_is_refused(tmp_path, cause, options, change):
    pipeline = make_pipeline(StandardScaler(), Ridge())
    search = quick(pipeline, {"ridge__alpha": [1, 2]}, cv=2, store=tmp_path / "run.db").fit(*DIABETES)
    with pytest.raises(lipray.StoreError, match=f"  {cause}"):
        search.set_params(**options).fit(**{"X": DIABETES[0], "y": DIABETES[1]} | change)


def test_so_is_other_data_in_any_librarys_objects(tmp_path):
    def images(shade):
        return [Image.new("L", (1, 1), shade + k) for k in range(4)]

    pipeline = make_pipeline(FunctionTransformer(lambda X: np.reshape(X, (-1, 1))), Ridge())
    search = quick(pipeline, {"ridge__alpha": [1]}, cv=2, store=tmp_path / "run.db")
    search.fit(images(0), np.arange(4)).fit(images(0), np.arange(4))
    with pytest.raises(lipray.StoreError, match="  data"):
        search.fit(images(1), np.arange(4))


def test_another_process_goes_on_with_a_store(tmp_path):
    script = """if True:
        from sklearn import datasets, pipeline, preprocessing, svm
        from lipray.integrations.sklearn import LipraySearchCV
        frame, y = datasets.load_iris(return_X_y=True, as_frame=True)
        model = pipeline.make_pipeline(preprocessing.FunctionTransformer(lambda X: X / 2), svm.SVC())
        grid = {"svc__C": range(1, 99), "svc__class_weight": [None, {"a": 2}]}
        search = LipraySearchCV(model, grid, n_iter=3, store=STORE).fit(frame, y.map(dict(enumerate("abc"))))
    """.replace("STORE", repr(str(tmp_path / "run.db")))
    subprocess.run([sys.executable, "-c", script], check=True)
    before = lipray.load(tmp_path / "run.db").trials
    exec(script, {"__name__": "__main__"})
    assert lipray.load(tmp_path / "run.db").trials == before


def test_a_store_sets_its_candidates_aside_when_the_users_scorer_is_edited(tmp_path):
    search = quick(Scripted(), {"level": [1, 2, 3]}, scoring=lambda model, X, y: model.level, store=tmp_path / "run.db")
    assert search.fit(*ROWS).best_params_ == {"level": 3}
    with pytest.warns(lipray.LiprayWarning, match="3 earlier trials as outdated"):
        search.set_params(scoring=lambda model, X, y: -model.level).fit(*ROWS)
    assert search.best_params_ == {"level": 1} and sorted(search.cv_results_["mean_test_score"]) == [-3, -2, -1]


def test_it_learns_from_a_related_search():
    def scoring(model, X, y):
        return -abs(model.level - 0.3) - abs(model.scores - 0.8)

    given = dict.fromkeys(("level", "scores"), lipray.Float(0, 1))
    earlier = LipraySearchCV(Scripted(), given, n_iter=25, cv=2, scoring=scoring, random_state=0).fit(*ROWS)
    search = clone(earlier).set_params(n_iter=3, random_state=1)
    assert (
        clone(search).set_params(related=[earlier.result_]).fit(*ROWS).best_score_
        > -0.1
        > search.fit(*ROWS).best_score_
    )


def test_the_time_limit_ends_the_search():
    slow = make_pipeline(FunctionTransformer(lambda X: time.sleep(0.01) or X), Ridge())
    search = quick(slow, {"ridge__alpha": ALPHA["alpha"]}, n_iter=10_000, cv=2, time_limit=0.3).fit(*DIABETES)
    assert search.result_.stop_reason == "time_limit" and search.score(*DIABETES) > 0


def test_scikit_learns_callbacks_follow_each_fit():
    monitor = ScoringMonitor(scoring="accuracy")
    model = LogisticRegression(max_iter=3, tol=1).set_callbacks(monitor)
    search = quick(model, {"C": [1, 2]}, cv=2).set_callbacks(ScoringMonitor(scoring="accuracy")).fit(*IRIS)
    rows = monitor.get_logs(select="most_recent", include_lineage=True).data
    assert len({row["task_id_path"][:3] for row in rows if row["task_id_path"][1:2] == (0,)} - {(0, 0)}) == 4
    assert search.n_fits_ == 4


def test_workers_race_and_raise_the_fits_own_error(shared_ray):
    search = quick(Ridge(), ALPHA, n_iter=30, n_jobs=2).fit(*DIABETES)
    assert "pruned" in search.cv_results_["status"]
    assert quick(Ridge(), ALPHA, n_iter=1).fit(*DIABETES).result_.trials[0].worker != search.result_.trials[0].worker
    assert search.best_score_ == pytest.approx(cross_val_score(search.best_estimator_, *DIABETES).mean())
    with pytest.raises(ValueError, match="'alpha' parameter of Ridge"):
        quick(Ridge(), {"alpha": [-1]}, workers=1, error_score="raise").fit(*DIABETES)
