"""lipray as an Optuna sampler, and an Optuna study as a warm start."""

import math
import threading
from collections import Counter
from collections.abc import Mapping
from typing import Any, Literal

from optuna import Study
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

from lipray.errors import warn
from lipray.integrations._optuna_follower import Follower
from lipray.integrations._optuna_space import Distributions, ObservedSpace
from lipray.integrations._relay import aim, check_options, restored_options, saved_options
from lipray.methods import Method
from lipray.space.inference import condition_text
from lipray.space.space import Space

__all__ = ["LipraySampler", "prior_from"]


class LipraySampler(BaseSampler):
    """Pass it as `optuna.create_study(sampler=LipraySampler(seed=0))`.

    It learns from every trial in the storage, and infers from them when each parameter is asked for. With several
    `directions`, it searches for the front.
    A parameter is drawn at random until a trial that has it is finished.

    Args:
        budget: the trials that the study will have in all. Without it, or past it, phases double in size.
        method, lipschitz, noise: as for `lipray.minimize`.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        budget: int | None = None,
        method: str | Method = "auto",
        lipschitz: float | None = None,
        noise: float | Literal["auto"] | None = None,
    ) -> None:
        self._options: dict[str, Any] = {"method": method, "lipschitz": lipschitz, "noise": noise}
        check_options(budget, seed=seed, **self._options)
        self._seed = seed
        self._budget = budget
        self._random = RandomSampler(None if seed is None else int(seed) % 2**32)
        self._followers: dict[str, Follower] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        # The storage has all that the followers knew.
        return vars(self) | {"_options": saved_options(self._options), "_followers": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _options=restored_options(state["_options"]), _lock=threading.Lock())

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        with self._lock:
            return self._follower(study).observed.distributions()

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Distributions) -> dict[str, Any]:
        if not search_space or trial.system_attrs.get("fixed_params"):
            return {}
        with self._lock:
            return self._follower(study).propose(trial.number, search_space) or {
                name: self._random.sample_independent(study, trial, name, distribution)
                for name, distribution in search_space.items()
            }

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        with self._lock:
            follower = self._followers.get(study.study_name)
            nearest = follower.clipped(trial.number, param_name, param_distribution) if follower else None
            if nearest is not None:
                return nearest
            return self._random.sample_independent(study, trial, param_name, param_distribution)

    def _follower(self, study: Study) -> Follower:
        # HyperbandPruner shows a sampler one bracket of the study; one search should learn from them all.
        trials = getattr(study, "_study", study).get_trials(deepcopy=False)
        follower = self._followers.get(study.study_name)
        if follower is None or follower.began != trials[0].datetime_start:
            options = self._options | {"budget": self._budget, "seed": self._seed}
            options |= aim([direction == StudyDirection.MAXIMIZE for direction in study.directions])
            follower = self._followers[study.study_name] = Follower(trials[0].datetime_start, options)
        follower.read(trials)
        return follower


def prior_from(study: Study, space: Mapping[str, Any]) -> list[tuple[dict[str, Any], Any]]:
    """The study's results as a `prior` for a lipray run over `space`.

    It takes the complete, feasible trials with a finite value that lie in `space`. They may lack a parameter that is
    inactive there or has a default. A warning counts the trials that are left out, by cause. With several
    objectives, the study's `metric_names` must be the run's `goals`; without those, list the goals in its order.
    """
    if not isinstance(space, Mapping):
        raise ValueError(f"space must be a dict with the study's parameter names, not {space!r}.")
    checked = Space(space)
    trials = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE, TrialState.PRUNED])
    complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
    _check_names(study, complete, checked)
    names = study.metric_names
    prior = []
    causes: Counter[str] = Counter()
    for trial in trials:
        x = {name: value for name, value in trial.params.items() if name in space}
        if cause := _why_unusable(trial, x, checked):
            causes[cause] += 1
        else:
            value = trial.value if len(trial.values) == 1 else tuple(trial.values)
            if names and len(names) > 1:
                value = dict(zip(names, trial.values, strict=True))
            prior.append((checked.read(x, f"Trial {trial.number}"), value))
    if causes:
        counts = ", ".join(f"{count} {cause}" for cause, count in causes.most_common())
        warn(f"prior_from left out {causes.total()} of {len(trials)} trials: {counts}.{_advice(complete, checked)}")
    return prior


def _check_names(study: Study, complete: list[FrozenTrial], space: Space) -> None:
    known = dict.fromkeys(name for trial in complete for name in trial.params)
    needed = [name for name, parameter in space.parameters.items() if not (parameter.when or parameter.has_default)]
    if complete and (absent := [name for name in needed if name not in known]):
        raise ValueError(
            f"No complete trial of {study.study_name!r} has the parameter {absent[0]!r}. They have: {', '.join(known)}."
        )
    others = [name for name in known if name not in space.parameters]
    if varied := [name for name in others if len({repr(trial.params.get(name)) for trial in complete}) > 1]:
        warn(
            f"The trials of {study.study_name!r} also differ in {', '.join(map(repr, varied))}, which the space lacks. "
            "Their values may not hold for your objective."
        )


def _why_unusable(trial: FrozenTrial, x: dict[str, Any], space: Space) -> str | None:
    if trial.state == TrialState.PRUNED:
        return "pruned"
    if not all(map(math.isfinite, trial.values)):
        return "with no finite value"
    if max(trial.constraints.values(), default=0) > 0:
        return "infeasible"
    if outside := [name for name, value in x.items() if not space.parameters[name].holds(value)]:
        return f"outside the range of {outside[0]!r}"
    if absent := space.lacking(x):
        return f"without {absent[0]!r}"
    return None


def _advice(complete: list[FrozenTrial], space: Space) -> str:
    """The conditions that the trials show, for the parameters that have none in the space."""
    observed = ObservedSpace()
    for trial in complete:
        observed.add(trial)
    distributions = observed.distributions()
    advice = [
        f'when="{condition_text(condition, lambda parent, k: repr(distributions[parent].choices[k]))}" for {name!r}'
        for name, condition in observed.conditions(distributions).items()
        if condition and name in space.parameters and space.parameters[name].when is None
    ]
    return f" The trials suggest {', '.join(advice)}." if advice else ""
