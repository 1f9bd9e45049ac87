"""lipray as a Ray Tune searcher."""

import copy
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from ray import cloudpickle
from ray.tune.experiment import Trial
from ray.tune.result import DEFAULT_METRIC
from ray.tune.search import Searcher
from ray.tune.search.variant_generator import parse_spec_vars
from ray.tune.utils import flatten_dict

import lipray
from lipray.errors import warn
from lipray.integrations._relay import Relay, aim, check_options, restored_options, saved_options
from lipray.integrations._tune_config import Config
from lipray.methods import Method

__all__ = ["LipraySearch"]

_ENDLESS = 10_000_000  # Tune turns num_samples=-1 into the largest integer
_PROGRESS = ("seed", "budget", "running", "finished")  # what is saved of the relay
_Config = Config  # searchers that lipray 0.1.0 saved name it so


class LipraySearch(Searcher):
    """Pass it as `tune.TuneConfig(search_alg=LipraySearch(seed=0), metric=..., mode=..., num_samples=...)`.

    Args:
        space, metric, mode: by default the Tuner's `param_space`, `metric` and `mode`. For several goals, give
            `metric` and `mode` here, as lists.
        budget: the trials that there will be in all; by default `num_samples`. Past it, phases double in size.
        points_to_evaluate: configurations to try first.
        method, lipschitz, noise: as for `lipray.minimize`.
    """

    _metric: Any
    _mode: Any
    _max_concurrent: int | None = None

    def __init__(
        self,
        space: Mapping[str, Any] | None = None,
        metric: str | Sequence[str] | None = None,
        mode: Literal["min", "max"] | Sequence[str] | None = None,
        *,
        seed: int | None = None,
        budget: int | None = None,
        points_to_evaluate: Sequence[Mapping[str, Any]] | None = None,
        method: str | Method = "auto",
        lipschitz: float | None = None,
        noise: float | Literal["auto"] | None = None,
    ) -> None:
        self._options: dict[str, Any] = {"seed": seed, "method": method, "lipschitz": lipschitz, "noise": noise}
        super().__init__(*_checked_goals(metric, mode))
        check_options(budget, **self._options, **self._aim)
        self._budget = budget
        self._num_samples: int | None = None
        self._starts = list(points_to_evaluate or [])
        self._config = Config(space) if space else None
        self._space_is_own = bool(space)
        self._known: list[tuple[Mapping[str, Any], Any]] = []
        self._last_reports: dict[str, Any] = {}
        self._relay: Relay | None = None

    def set_search_properties(self, metric: str | None, mode: str | None, config: dict, **spec: Any) -> bool:
        metric, mode = _checked_goals(metric, mode)
        self._metric = self._metric or metric
        self._mode = self._mode or mode
        relay = self._relay
        num_samples = spec.get("num_samples")
        if num_samples is not None and 0 < num_samples < _ENDLESS:
            self._num_samples = num_samples
        if relay:  # it was restored for a new experiment, where the old one's running trials will never end
            for key in list(relay.running):
                relay.drop(key)
            relay.budget = self._planned(len(relay.finished))
        if self._space_is_own:
            return False
        if any(parse_spec_vars(config)[1:]) or self._config is None:
            config_before = self._config
            self._config = Config(config)
            if relay and config_before and config_before.parameters != self._config.parameters:
                raise ValueError(
                    f"This searcher has results for the space {config_before.parameters}, not for "
                    f"{self._config.parameters}. Use a new one, and give it the results with add_evaluated_point."
                )
        return True

    def set_max_concurrency(self, max_concurrent: int) -> bool:
        # Tune's own limiter would wait for ever, after a restore, for a trial that Tune no longer has.
        self._max_concurrent = max_concurrent
        return True

    def suggest(self, trial_id: str) -> dict[str, Any] | str | None:
        relay = self._started()
        if self._max_concurrent and len(relay.running) >= self._max_concurrent:
            return None
        try:
            x = relay.ask(trial_id)
        except lipray.Waiting:
            return None
        assert self._config
        return Searcher.FINISHED if x is None else self._config.filled(x)

    def on_trial_result(self, trial_id: str, result: dict[str, Any]) -> None:
        # Tune passes no result on completion if a scheduler stops a trial while it is paused.
        if self._relay and trial_id in self._relay.running and (value := self._value_in(result)) is not None:
            self._last_reports[trial_id] = value

    def _value_in(self, result: Mapping[str, Any]) -> Any:
        """One number, or with several goals a tuple; None if the result lacks any."""
        if not isinstance(self._metric, list):
            return result.get(self._metric)
        return tuple(result[name] for name in self._metric) if result.keys() >= set(self._metric) else None

    def on_trial_complete(self, trial_id: str, result: dict[str, Any] | None = None, error: bool = False) -> None:
        if (relay := self._relay) is None:
            return
        last_report = self._last_reports.pop(trial_id, None)
        if (value := self._value_in(result or {})) is None:
            value = last_report
        if value is None and result and not error and isinstance(self._metric, list):
            absent = next(name for name in self._metric if name not in result)
            warn(f"A trial's result lacks the goal {absent!r}, so it counts as failed. Report every goal together.")
        x = relay.running.get(trial_id) or relay.finished.get(trial_id, [None])[0]
        if value is None and not error and result is None:
            relay.drop(trial_id)  # it never ran
        elif x is not None:
            relay.tell(trial_id, x, None if error else value)

    def add_evaluated_point(
        self,
        parameters: dict[str, Any],
        value: float | Sequence[float],
        error: bool = False,
        pruned: bool = False,
        intermediate_values: list[float] | None = None,
    ) -> None:
        self._known.append((parameters, None if error else value))

    def get_state(self) -> dict[str, Any]:
        """Plain data and Tune's own domains, so that any later lipray can read it."""
        relay = self._relay
        progress = relay and {name: getattr(relay, name) for name in _PROGRESS}
        space = self._config and self._config.given
        state = vars(self) | {"_options": saved_options(self._options), "_config": space, "_relay": progress}
        state.pop("_max_concurrent", None)  # it belongs to the experiment that restores this
        return copy.deepcopy(state)

    def set_state(self, state: dict[str, Any]) -> None:
        space = state["_config"]
        progress = state["_relay"]
        # lipray 0.1.0 saved these two as objects.
        if isinstance(space, Config):
            space = vars(space)["_config"]
        if isinstance(progress, Relay):
            progress = vars(progress) | {"seed": vars(progress)["_seed"]}
        self.__dict__.update(state)
        self._options = restored_options(state["_options"])
        self._config = Config(space) if space else None
        self._relay = None
        if progress:
            self._relay = self._new_relay()
            for name in _PROGRESS:
                setattr(self._relay, name, progress[name])

    def __getstate__(self) -> dict[str, Any]:
        return self.get_state() | {"_max_concurrent": self._max_concurrent}  # a Tuner pickles its searcher whole

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.set_state(state)

    def save(self, checkpoint_path: str) -> None:
        Path(checkpoint_path).write_bytes(cloudpickle.dumps(self.get_state()))

    def restore(self, checkpoint_path: str) -> None:
        """Go on from a file that `save` wrote. It is a pickle, like all of Tune's state: open only your own."""
        self.set_state(cloudpickle.loads(Path(checkpoint_path).read_bytes()))

    def restore_from_dir(self, checkpoint_dir: str) -> None:
        """Tune copies its list of trials and the searcher at different moments. Where they differ, the list holds."""
        super().restore_from_dir(checkpoint_dir)
        if (relay := self._relay) is None or (trials := _saved_trials(checkpoint_dir)) is None:
            return
        for key in relay.running.keys() - trials.keys():
            relay.drop(key)
        for key, trial in trials.items():
            if key not in relay.running and key not in relay.finished:
                self._adopt(relay, trial)
            if key in relay.running and trial.is_finished():
                self.on_trial_complete(key, flatten_dict(trial.last_result), error=trial.status == Trial.ERROR)
            elif key in relay.finished and not trial.is_finished():  # Tune runs it again
                relay.running[key] = relay.finished[key][0]

    def _adopt(self, relay: Relay, trial: Trial) -> None:
        assert self._config
        with suppress(ValueError):
            x = self._config.point(trial.config)
            if x not in relay.taken:  # else it is a Repeater's copy, of which a searcher never hears
                relay.running[trial.trial_id] = x

    @property
    def _aim(self) -> dict[str, Any]:
        modes = self._mode if isinstance(self._mode, list) else [self._mode]
        return aim([mode == "max" for mode in modes])

    def _planned(self, known: int) -> int | None:
        return self._budget or (self._num_samples and known + self._num_samples)

    def _new_relay(self) -> Relay:
        assert self._config
        relay = Relay(self._config.parameters, self._planned(len(self._known)), **self._aim, **self._options)
        relay.x0 = [self._config.point(start) for start in self._starts]
        return relay

    def _started(self) -> Relay:
        if self._config is None or self._mode is None:
            raise ValueError(
                'LipraySearch needs a space, a metric and a mode ("min" or "max"). '
                "Give them to it, or to the Tuner as param_space and TuneConfig(metric=..., mode=...)."
            )
        if self._relay is None:
            self._metric = self._metric or DEFAULT_METRIC
            self._relay = self._new_relay()
        known = self._known
        self._known = []
        for configuration, value in known:
            x = self._config.point(configuration)
            if not self._relay.holds(x):
                warn(f"The evaluated point {configuration!r} lies outside the space, so the search does not use it.")
            self._relay.tell(len(self._relay.finished), x, value)
        return self._relay


def _saved_trials(folder: str) -> dict[str, Trial] | None:
    """By id, from the experiment's newest state; None if the folder has none."""
    if (newest := max(Path(folder).glob("experiment_state-*.json"), default=None)) is None:
        return None
    trials = {}
    for state, progress in json.loads(newest.read_bytes())["trial_data"]:
        trial = Trial.from_json_state(state, stub=True)
        trial.restore_run_metadata(progress)
        trials[trial.trial_id] = trial
    return trials


def _checked_goals(metric: Any, mode: Any) -> tuple[Any, Any]:
    """A metric and a mode, or a list of each."""
    if isinstance(metric, str | None) and mode in ("min", "max", None):
        return metric, mode
    are_lists = isinstance(metric, list | tuple) and isinstance(mode, list | tuple) and len(metric) == len(mode) > 0
    if not are_lists or not all(
        isinstance(name, str) and way in ("min", "max") for name, way in zip(metric, mode, strict=True)
    ):
        raise ValueError(
            f'lipray needs one metric and the mode "min" or "max", or a list of each, not {metric!r} and {mode!r}.'
        )
    return (metric[0], mode[0]) if len(metric) == 1 else (list(metric), list(mode))
