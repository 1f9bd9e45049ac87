"""`LipraySearchCV`, which stands in for scikit-learn's `RandomizedSearchCV`. It needs scikit-learn 1.9."""

import math
import time
import warnings
from collections.abc import Callable, Sequence
from numbers import Integral
from os import PathLike
from typing import Any, ClassVar, Literal, Self

import numpy as np
from joblib import cpu_count, effective_n_jobs
from sklearn.base import _fit_context, clone, is_classifier
from sklearn.model_selection import RandomizedSearchCV, check_cv
from sklearn.model_selection._search import BaseSearchCV
from sklearn.model_selection._validation import _warn_or_raise_about_fit_failures
from sklearn.utils import check_random_state, indexable
from sklearn.utils.validation import _check_method_params

from lipray.errors import StoreError, warn
from lipray.integrations._sklearn_folds import CrossValidation, Fold
from lipray.integrations._sklearn_space import Distributions
from lipray.results.result import summary_of
from lipray.results.status import Status
from lipray.results.stops import StopReason
from lipray.results.trial import Trial
from lipray.runtime.run import run_study
from lipray.words import counted

if not hasattr(BaseSearchCV, "set_callbacks"):
    raise ImportError("LipraySearchCV needs scikit-learn 1.9. Get it with: pip install 'scikit-learn==1.9.*'")

_PASSED_ON = (
    *("store", "time_limit", "related", "x0", "constraints", "method", "patience", "prune"),
    *("workers", "cpus_per_worker", "gpus_per_worker", "address", "timeout", "retry_failed", "trust_old_trials"),
)


class LipraySearchCV(BaseSearchCV):
    """Tunes an estimator by cross-validation, and drops a candidate whose first folds show that it will not win.

    The arguments up to `return_train_score`, the methods and the attributes are those of `RandomizedSearchCV`.
    Those from `store` on are the options of `lipray.maximize`.

    Args:
        param_distributions: a dict, or a list of dicts, of lipray's parameters, distributions and lists of choices.
        n_iter: the most candidates, over the life of a `store`.
        n_jobs: how many Ray workers on this machine, unless `workers` is given.
        refit: with several scorers, the one that it names is searched, or else the first. A function is given every
            fold of every candidate, so none is dropped.
        pre_dispatch: has no effect.
        prune: False runs every fold of every candidate.

    Attributes:
        cv_results_: "status" says what became of each candidate. One that is "pruned" has NaN for the folds that it
            did not run, a mean test score of minus infinity, and the last rank.
        n_fits_: how many fits the candidates took, without the refit.
        result_: the search's `lipray.Result`.
    """

    _parameter_constraints: ClassVar = RandomizedSearchCV._parameter_constraints

    def __init__(
        self,
        estimator: Any,
        param_distributions: Any,
        *,
        n_iter: int = 10,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: bool | str | Callable[[dict[str, Any]], int] = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: Any = None,
        error_score: float | Literal["raise"] = np.nan,
        return_train_score: bool = False,
        store: str | PathLike[str] | None = None,
        time_limit: float | None = None,
        related: Any = None,
        x0: Any = None,
        constraints: str | Sequence[str] | None = None,
        method: Any = None,
        patience: int | None = None,
        prune: bool = True,
        workers: int | Literal["auto"] | None = None,
        cpus_per_worker: float | None = None,
        gpus_per_worker: float | None = None,
        address: str | None = None,
        timeout: float | None = None,
        retry_failed: bool = False,
        trust_old_trials: bool = False,
    ) -> None:
        super().__init__(
            estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.param_distributions = param_distributions
        self.n_iter = n_iter
        self.random_state = random_state
        self.store = store
        self.time_limit = time_limit
        self.related = related
        self.x0 = x0
        self.constraints = constraints
        self.method = method
        self.patience = patience
        self.prune = prune
        self.workers = workers
        self.cpus_per_worker = cpus_per_worker
        self.gpus_per_worker = gpus_per_worker
        self.address = address
        self.timeout = timeout
        self.retry_failed = retry_failed
        self.trust_old_trials = trust_old_trials

    # The base class's `fit` runs whole batches of candidates on all folds, which leaves no room for a race.
    @_fit_context(prefer_skip_nested_validation=False)
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Search, and then refit. `params`, such as `groups` and `sample_weight`, go where scikit-learn sends them."""
        scorer, _ = self._get_scorers()
        distributions = Distributions(self.param_distributions)
        X, y = indexable(X, y)
        routed = self._get_routed_params_for_fit(_check_method_params(X, params=params))
        splits = list(
            check_cv(self.cv, y, classifier=is_classifier(self.estimator)).split(X, y, **routed.splitter.split)
        )
        if not splits:
            raise ValueError("cv gave no splits. A generator gives its splits only once, so pass a list.")
        self.n_splits_ = len(splits)

        weights = {"sample_weight": params["sample_weight"]} if params.get("sample_weight") is not None else None
        task = {"estimator": self, "X": X, "y": y, "metadata": weights}
        root = self._init_callback_context(max_subtasks=1 + bool(self.refit)).call_on_fit_task_begin(**task)
        search = root.subcontext("search", max_subtasks=None, sequential_subtasks=False)
        objective = CrossValidation(
            estimator=self.estimator,
            distributions=distributions,
            X=X,
            y=y,
            splits=splits,
            metric=self.refit if isinstance(self.refit, str) else None,
            keywords={
                "scorer": scorer,
                "fit_params": routed.estimator.fit,
                "score_params": routed.scorer.score,
                **{name: getattr(self, name) for name in ("return_train_score", "error_score", "verbose")},
            },
            is_stored=self.store is not None,
            **({"context": search, "caller": self} if root._callbacks else {}),
        )
        search.call_on_fit_task_begin(estimator=self)
        self._tabulate(objective, self._search(objective))
        search.call_on_fit_task_end(estimator=self)
        self.scorer_ = getattr(scorer, "_scorers", scorer)
        if self.refit or not self.multimetric_:
            self._choose()
        if self.refit:
            self._refit(root.subcontext("refit-with-best-params"), task, routed.estimator.fit)
        root.call_on_fit_task_end(**task)
        return self

    def _search(self, objective: CrossValidation) -> list[Trial]:
        """The candidates that were evaluated, and that `param_distributions` and `constraints` still allow."""
        raised = []

        def stop_at_error(trial: Trial) -> bool:
            if trial.status is Status.FAILED and ("folds" in trial.metrics or self.error_score == "raise"):
                raised.append(trial)
            return bool(raised)

        if self.verbose:
            print(f"Racing up to {counted(self.n_iter, 'candidate')} over {counted(self.n_splits_, 'fold')}")
        space = objective.distributions.space
        try:
            result = run_study(objective, space, "maximize", self._options() | {"callback": stop_at_error})
        except StoreError as error:
            if "prior=" in str(error):
                error.add_note("LipraySearchCV takes no prior. To learn from this store, give it as related.")
            raise
        self.result_ = result
        if result.stop_reason == StopReason.INTERRUPTED:
            raise KeyboardInterrupt  # or a loop around `fit` would go on
        if raised:
            objective.raise_error_of(raised[0])
        if result.stop_reason == StopReason.FAILURES:
            warn(result.message)
        trials = [trial for trial in summary_of(result).trials if trial.status.means.finished]
        trials = [t for t in trials if space.holds(t.x) and (t.value is None or t.status is Status.OK)]
        if not any(trial.metrics.get("folds") for trial in trials):
            raise ValueError(f"No candidate was scored. {result.message}")
        return trials

    def _options(self) -> dict[str, Any]:
        options = {name: getattr(self, name) for name in _PASSED_ON}
        # As in scikit-learn, a candidate is scored once, also where the estimator has no seed.
        options |= {"budget": self.n_iter, "noise": 0, "progress": self.verbose > 0}
        if isinstance(self.random_state, Integral):
            options["seed"] = self.random_state
        elif self.store is None or self.random_state is not None:  # a store keeps its seed
            options["seed"] = check_random_state(self.random_state).randint(2**31 - 1)
        if self.workers is None and (jobs := min(effective_n_jobs(self.n_jobs), cpu_count())) > 1:
            options["workers"] = jobs
        options["ordered"] = self.random_state is not None and isinstance(options["workers"], Integral)
        if callable(self.refit) or self.n_splits_ == 1:
            options["prune"] = False
        return options

    def _tabulate(self, objective: CrossValidation, trials: list[Trial]) -> None:
        run = [trial.metrics.get("folds", []) for trial in trials]
        fits = [fold for folds in run for fold in folds]
        _warn_or_raise_about_fit_failures(fits, self.error_score)
        self.n_fits_ = len(fits)
        names = next((fold["test_scores"] for fold in fits if isinstance(fold["test_scores"], dict)), None)
        self.multimetric_ = names is not None
        if self.multimetric_:
            self._check_refit_for_multimetric(names)
        cells = [_filled(folds[k] if k < len(folds) else {}, names) for folds in run for k in range(self.n_splits_)]
        candidates = [objective.distributions.params(trial.x) for trial in trials]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "One or more of the .* scores are non-finite")
            more = {"status": [trial.status.value for trial in trials]}
            table = self._format_results(candidates, self.n_splits_, cells, more)
        for name in ("fit_time", "score_time"):
            seconds = [[fold[name] for fold in folds] or [math.nan] for folds in run]
            table[f"mean_{name}"] = np.array([np.mean(row) for row in seconds])
            table[f"std_{name}"] = np.array([np.std(row) for row in seconds])
        is_sound = np.array([all(objective.searched_score(fold) is not None for fold in folds) for folds in run])
        is_dropped = is_sound & (table["status"] == Status.PRUNED.value)
        if not is_sound.all() and not any(fold["fit_error"] for fold in fits):
            warn(f"The test scores of {counted((~is_sound).sum(), 'candidate')} are non-finite.")
        for name in names or ["score"]:
            table[f"mean_test_{name}"][is_dropped] = -np.inf  # NumPy's argmax would take a NaN for the best
        self.cv_results_ = table

    def _choose(self) -> None:
        table = self.cv_results_
        metric = self.refit if self.multimetric_ else "score"
        best = self._select_best_index(self.refit, metric, table)
        if table["status"][best] == Status.PRUNED:
            raise ValueError("The best candidate was dropped before its last fold. Raise n_iter, or use a new store.")
        if not callable(self.refit):
            self.best_score_ = table[f"mean_test_{metric}"][best]
        self.best_index_ = best
        self.best_params_ = table["params"][best]

    def _refit(self, context: Any, task: dict[str, Any], params: dict[str, Any]) -> None:
        best = clone(self.estimator).set_params(**clone(self.best_params_, safe=False))
        data = [task["X"]] if task["y"] is None else [task["X"], task["y"]]
        with context.propagate_callback_context(best):
            context.call_on_fit_task_begin(**task)
            began = time.perf_counter()
            best.fit(*data, **params)
            self.refit_time_ = time.perf_counter() - began
        self.best_estimator_ = best
        if hasattr(best, "feature_names_in_"):
            self.feature_names_in_ = best.feature_names_in_
        context.call_on_fit_task_end(**task)


def _filled(fold: Fold, names: Any) -> Fold:
    """With NaN for what is missing, and a number for each of several scorers, which a failed fit may lack."""
    filled = {name: fold.get(name, math.nan) for name in ("fit_time", "score_time")}
    for key in ("test_scores", "train_scores"):
        scores = fold.get(key)
        by_name = scores if isinstance(scores, dict) else dict.fromkeys(names or ["score"], scores)
        filled[key] = {name: math.nan if score is None else score for name, score in by_name.items()}
    return filled
