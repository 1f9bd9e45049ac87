"""The objective of `LipraySearchCV`: one candidate's folds, in order, with a report of their mean after each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import joblib
import numpy as np
from scipy.sparse import issparse
from sklearn import config_context, get_config
from sklearn.base import clone
from sklearn.model_selection._validation import _fit_and_score

from lipray.errors import Pruned
from lipray.integrations._sklearn_space import Distributions
from lipray.results.measurement import Measurement
from lipray.results.plain import plain_data
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.runtime.current import current_trial
from lipray.runtime.evaluation import describe_error
from lipray.runtime.inputs import inputs_of
from lipray.space.objects import label_of

Fold = dict[str, Any]  # what scikit-learn's `_fit_and_score` returns


@dataclass(kw_only=True)
class CrossValidation:
    """A trial's metric "folds" holds the folds that it ran, so that a store can give `cv_results_` again.

    Attributes:
        metric: which of several scores is searched. If it names none, the first is.
        keywords: of `_fit_and_score`.
        context, caller: for scikit-learn's callbacks, if there are any.
    """

    estimator: Any
    distributions: Distributions
    X: Any
    y: Any
    splits: list[tuple[Any, Any]]
    metric: str | None
    keywords: dict[str, Any]
    context: Any = None
    caller: Any = None
    is_stored: bool = False
    config: dict[str, Any] = field(default_factory=get_config)  # a worker has its own
    error: Exception | None = None

    def __call__(self, x: Mapping[str, Any]) -> Measurement:
        trial = current_trial()
        folds: list[Fold] = []
        scores = []
        try:
            for k in range(len(self.splits)):
                folds.append(self._fold(x, k, self._context_of(trial.id * len(self.splits) + k)))
                scores.append(self.searched_score(folds[-1]))
                trial.report(float(np.mean(scores)))
        except Pruned as verdict:
            return Measurement(Status.PRUNED, None, {"folds": plain_data(folds)}, str(verdict))
        except Exception as error:  # `error_score` is "raise", or does not cover it
            self.error = error
            return Measurement(Status.FAILED, None, {"folds": plain_data(folds)}, describe_error(error))
        if math.isfinite(mean := float(np.mean(scores))):
            return Measurement(Status.OK, mean, {"folds": plain_data(folds)})
        # As a failure, it would end a search whose first few candidates are invalid. scikit-learn's goes on.
        cause = next(filter(None, (fold["fit_error"] for fold in folds)), f"Its scores were {scores}.")
        return Measurement(Status.INFEASIBLE, None, {"folds": plain_data(folds)}, cause)

    def _fold(self, x: Mapping[str, Any], k: int, context: Any = None) -> Fold:
        train, test = self.splits[k]
        with config_context(**self.config):
            return _fit_and_score(
                clone(self.estimator),
                self.X,
                self.y,
                train=train,
                test=test,
                parameters=self.distributions.params(x),
                split_progress=(k, len(self.splits)),
                return_times=True,
                caller=self.caller,
                callback_ctx=context,
                **self.keywords,
            )

    def _context_of(self, task: int) -> Any:
        if self.context is None:
            return None
        self.context._children_map.pop(task, None)  # a trial may run again
        return self.context.subcontext(task_name="candidate-split-evaluation", task_id=task)

    def searched_score(self, fold: Fold) -> float:
        scores = fold["test_scores"]
        return scores.get(self.metric, next(iter(scores.values()))) if isinstance(scores, dict) else scores

    def raise_error_of(self, trial: Trial) -> NoReturn:
        """A worker sends only an exception's text, so its fit is made again here, for the exception itself."""
        if self.error:
            raise self.error
        if "folds" in trial.metrics:
            self._fold(trial.x, min(len(trial.metrics["folds"]), len(self.splits) - 1))
        raise RuntimeError(f"The fit with {self.distributions.params(trial.x)} failed on a worker:\n{trial.error}")

    @cached_property
    def identity(self) -> dict[str, Any]:
        """A store that differs in any of these is refused."""
        error_score = self.keywords["error_score"]
        parts = {
            "data": [_for_digest(part) for part in (self.X, self.y) if self.is_stored],
            "folds": self.splits,
            "estimator's parameters": {name: label_of(held) for name, held in _parameters_of(self.estimator).items()},
            "fit's parameters": (self.keywords["fit_params"], self.keywords["score_params"]),
            "scoring": (self.metric, [(name, label_of(scorer)) for name, scorer in self._scorers.items()]),
        }
        return {
            "objective": "LipraySearchCV",
            "estimator": type(self.estimator).__name__,
            "error_score": None if error_score == "raise" or math.isnan(error_score) else str(float(error_score)),
            **{name: digest for name, digest in self._digests(parts).items() if name in parts},
        }

    @property
    def inputs(self) -> dict[str, str]:
        """What labels do not show, such as the user's own code. It may be edited, as any objective may."""
        parts = {"the scorer": [getattr(scorer, "_score_func", scorer) for scorer in self._scorers.values()]}
        objects = {f"the choices of {name}": held.values() for name, held in self.distributions.space.objects.items()}
        for name, values in (objects | {"the estimator": [self.estimator]}).items():
            parts[name] = [(value, _parameters_of(value)) for value in values]
        return self._digests(parts)

    @property
    def _scorers(self) -> dict[str, Any]:
        return getattr(self.keywords["scorer"], "_scorers", {"score": self.keywords["scorer"]})

    def _digests(self, parts: Mapping[str, Any]) -> dict[str, str]:
        names = {f"args[{k}]": name for k, name in enumerate(parts)}
        found = inputs_of(_parameters_of, tuple(parts.values())) if self.is_stored else {}
        return {names.get(key, key): digest for key, digest in found.items()}


def _for_digest(data: Any) -> Any:
    """A table's pickle differs between processes. Any other container is hashed whole, whatever library made it."""
    is_table = type(data).__module__.partition(".")[0] in ("pandas", "polars", "pyarrow", "torch")
    return data if is_table or issparse(data) else joblib.hash(data, coerce_mmap=True)


def _parameters_of(value: Any) -> dict[str, Any]:
    """An estimator's, at any depth. `inputs_of` does not look into a library's objects."""
    return value.get_params() if hasattr(value, "get_params") and not isinstance(value, type) else {}
