"""lipray as an Optuna sampler, and an Optuna study as a warm start."""

import math
import statistics
import threading
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from optuna import Study
from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

import lipray
from lipray import Choice, Float, Int
from lipray.integrations._relay import Point, Relay, check_options, choice_of, holds
from lipray.methods import Method

__all__ = ["LipraySampler", "prior_from"]

Distributions = dict[str, BaseDistribution]

# A range that has changed more often than this is taken to depend on other parameters, and not on the user's edits.
_MOST_EDITS = 3


class LipraySampler(BaseSampler):
    """Pass it as `optuna.create_study(sampler=LipraySampler(seed=0))`.

    It searches all the parameters that finished trials have had, and learns from every trial in the storage.
    A parameter is drawn at random until a trial that has it is finished.

    Args:
        budget: the trials that the study will have in all. Without it, or past it, epochs double in size.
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
        self._seed, self._budget = seed, budget
        self._random = RandomSampler(None if seed is None else int(seed) % 2**32)
        self._followers: dict[str, _Follower] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_followers": {}, "_lock": None}  # the storage has all that they knew

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        self._raise_error_if_multi_objective(study)
        with self._lock:
            return self._follower(study).distributions()

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: Distributions) -> dict[str, Any]:
        self._raise_error_if_multi_objective(study)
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
        self._raise_error_if_multi_objective(study)
        with self._lock:
            follower = self._followers.get(study.study_name)
            nearest = follower.clipped(trial.number, param_name, param_distribution) if follower else None
            if nearest is not None:
                return nearest
            return self._random.sample_independent(study, trial, param_name, param_distribution)

    def _follower(self, study: Study) -> "_Follower":
        # HyperbandPruner shows a sampler one bracket of the study; one search should learn from them all.
        trials = getattr(study, "_study", study).get_trials(deepcopy=False)
        follower = self._followers.get(study.study_name)
        if follower is None or follower.began != trials[0].datetime_start:
            direction = "maximize" if study.direction == StudyDirection.MAXIMIZE else "minimize"
            options = self._options | {"budget": self._budget, "seed": self._seed, "direction": direction}
            follower = self._followers[study.study_name] = _Follower(trials[0].datetime_start, options)
        follower.read(trials)
        return follower


class _Follower:
    """One Optuna study's finished trials, and a search over them that is replaced when the space changes."""

    def __init__(self, began: Any, options: dict[str, Any]) -> None:
        self.began, self._options = began, options
        self._finished: dict[int, FrozenTrial] = {}
        self._values: list[float] = []
        self._ranges: dict[str, list[BaseDistribution]] = {}
        self._constraints: dict[str, None] = {}
        self._proposed: dict[int, Point] = {}
        self._clipped: set[tuple[int, str]] = set()
        self._relay: Relay | None = None
        self._searched: tuple[Distributions, list[str]] = ({}, [])

    def read(self, trials: list[FrozenTrial]) -> None:
        for trial in trials:
            if trial.number not in self._finished and trial.state.is_finished():
                self._finished[trial.number] = trial
                if trial.state == TrialState.COMPLETE and math.isfinite(trial.value):
                    self._values.append(trial.value)
                self._constraints |= dict.fromkeys(_constraints(trial))
                for name, distribution in trial.distributions.items():
                    if (ranges := self._ranges.setdefault(name, []))[-1:] != [distribution]:
                        ranges.append(distribution)

    def distributions(self) -> Distributions:
        chosen = {name: r[-1] if len(r) <= _MOST_EDITS + 1 else _hull(r) for name, r in sorted(self._ranges.items())}
        return {name: distribution for name, distribution in chosen.items() if not distribution.single()}

    def propose(self, number: int, distributions: Distributions) -> dict[str, Any] | None:
        """None if the method must wait or has seen every point: Optuna wants a trial all the same."""
        relay = self._relay_for(distributions)
        for told, trial in self._finished.items():
            if told not in relay.finished and trial.params:
                relay.tell(told, self._point(trial, relay, distributions), self._outcome(trial))
        try:
            x = relay.ask(number, salt=number)
        except lipray.Waiting:
            return None
        if x is None:
            return None
        self._proposed[number] = {name: _for_optuna(relay.space[name], distributions[name], x[name]) for name in x}
        return self._proposed[number]

    def clipped(self, number: int, name: str, distribution: BaseDistribution) -> float | None:
        """The end of this trial's own range that is nearest the proposal, if the range overlaps the one searched."""
        searched: Any = self._searched[0].get(name)
        value = self._proposed.get(number, {}).get(name)
        if value is None or type(searched) is not type(distribution) or isinstance(searched, CategoricalDistribution):
            return None
        if distribution.low <= value <= distribution.high or not _overlap(searched, distribution):
            return None
        self._clipped.add((number, name))
        return distribution.low if value < distribution.low else distribution.high

    def _relay_for(self, distributions: Distributions) -> Relay:
        if self._relay is None or self._searched != (distributions, list(self._constraints)):
            space = {name: _parameter(distribution) for name, distribution in distributions.items()}
            constraints = [f"`constraint {k}` <= 0" for k in range(len(self._constraints))]
            self._relay = Relay(space, constraints=constraints, **self._options)
            self._searched = (dict(distributions), list(self._constraints))
        return self._relay

    def _point(self, trial: FrozenTrial, relay: Relay, distributions: Distributions) -> Point:
        """Any value will do for a parameter that the trial did not use, and a clipped one acts as what was proposed."""
        x, proposed = {}, self._proposed.get(trial.number, {})
        for name, parameter in relay.space.items():
            as_proposed = name not in trial.params or (trial.number, name) in self._clipped
            source = proposed if as_proposed and name in proposed else trial.params
            x[name] = (
                _for_lipray(parameter, distributions[name], source[name]) if name in source else _middle(parameter)
            )
        return x

    def _outcome(self, trial: FrozenTrial) -> dict[str, Any] | None:
        value, broken = trial.value, _constraints(trial)
        if trial.state == TrialState.FAIL or value is None:
            return None
        if trial.state == TrialState.PRUNED:
            # Its last report stands in, but no better than the median: a lucky early step must not lead the search.
            if not self._values or self._options["lipschitz"] is not None:
                return None
            worse = min if self._options["direction"] == "maximize" else max
            value = worse(value, statistics.median(self._values))
        return {"value": value} | {f"constraint {k}": broken.get(key, 0.0) for k, key in enumerate(self._constraints)}


def prior_from(study: Study, space: Mapping[str, Any]) -> list[tuple[dict[str, Any], float]]:
    """The study's results as a `prior` for a lipray run over `space`.

    It takes the complete, feasible trials with a finite value that have every parameter of `space` within its range.
    """
    if len(study.directions) > 1:
        raise ValueError(f"lipray has one objective, and the study {study.study_name!r} has {len(study.directions)}.")
    if not isinstance(space, Mapping):
        raise ValueError(f"space must be a dict with the study's parameter names, not {space!r}.")
    complete = study.get_trials(deepcopy=False, states=[TrialState.COMPLETE])
    known = dict.fromkeys(name for trial in complete for name in trial.params)
    if complete and (absent := [name for name in space if name not in known]):
        raise ValueError(
            f"No complete trial of {study.study_name!r} has the parameter {absent[0]!r}. They have: {', '.join(known)}."
        )
    return [
        ({name: trial.params[name] for name in space}, trial.value)
        for trial in complete
        if math.isfinite(trial.value)
        and holds(space, trial.params)
        and max(_constraints(trial).values(), default=0) <= 0
    ]


def _constraints(trial: FrozenTrial) -> dict[str, float]:
    return getattr(trial, "constraints", {})  # older releases of Optuna have none


def _overlap(first: Any, second: Any) -> bool:
    return bool(first.low < second.high and second.low < first.high)


def _hull(ranges: Sequence[Any]) -> BaseDistribution:
    last = ranges[-1]
    if isinstance(last, CategoricalDistribution):
        return last
    alike = [r for r in ranges if type(r) is type(last) and (r.log, r.step) == (last.log, last.step)]
    return type(last)(min(r.low for r in alike), max(r.high for r in alike), log=last.log, step=last.step)


def _parameter(distribution: BaseDistribution) -> Float | Int | Choice:
    if isinstance(distribution, CategoricalDistribution):
        return choice_of(distribution.choices)
    kind = Int if isinstance(distribution, IntDistribution) else Float
    return kind(distribution.low, distribution.high, log=distribution.log, step=distribution.step)


def _for_optuna(parameter: Any, distribution: BaseDistribution, value: Any) -> Any:
    return distribution.choices[parameter.options.index(value)] if isinstance(parameter, Choice) else value


def _for_lipray(parameter: Any, distribution: BaseDistribution, value: Any) -> Any:
    return parameter.options[int(distribution.to_internal_repr(value))] if isinstance(parameter, Choice) else value


def _middle(parameter: Any) -> Any:
    if isinstance(parameter, Choice):
        return parameter.options[0]
    low, high, step = parameter.low, parameter.high, parameter.step
    middle = math.sqrt(low) * math.sqrt(high) if parameter.log else low / 2 + high / 2
    return low + (middle - low) // step * step if step else middle
