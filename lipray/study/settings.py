"""Everything that defines a study, checked, and its form in a store."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np

from lipray.errors import FromNewerRelease
from lipray.methods.protocol import Method
from lipray.methods.registry import REGISTRY, describe_method, resolve_method, restore_method
from lipray.models.losses import Loss
from lipray.results.fit_data import misfit_of, refuse_unlike_labels
from lipray.results.fitted import launched_curves
from lipray.results.goals import Direction, Goal
from lipray.results.measurement import Measurement
from lipray.results.misfit import Misfit
from lipray.space.domain import Domain
from lipray.space.objects import Objects
from lipray.space.parameters import Choice
from lipray.space.problem import Problem
from lipray.space.rules import Rules
from lipray.space.space import Space, SpaceLike
from lipray.study.options import SEARCH_OPTIONS, SearchOptions, checked

_DEFAULTS = SearchOptions()
_NO_LOCAL_SEARCHES = REGISTRY.keys() - {"auto"}
_NEED_ONE_VALUE = {
    "target": 'Drop it. A constraint such as "accuracy >= 0.9" says which part of the front is of interest.',
    "tolerance": "Drop it, and stop by budget, time_limit or patience.",
    "min_volume": "Drop it, and stop by budget, time_limit or patience.",
    "best_possible": "Drop it.",
    "lipschitz": "Drop it: a front has no gap to prove.",
    "step_budget": "Give budget instead: a trial that is behind in one goal may lead in another, so none is pruned.",
    "prune": "Drop it: a trial that is behind in one goal may lead in another. The objective may raise lipray.Pruned.",
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Settings(SearchOptions):
    """Everything about a study but its trials.

    Attributes:
        direction: with named goals, that of the first.
        method: its name and its settings.
        x0: rows of values in the order of the space.
        objective: what tells this objective from another.
        launch: what the command line needs to start the objective again.
        folder: where the trials' folders are, relative to the store.
    """

    space: Space
    direction: Direction
    objective: dict[str, Any] | None = None
    launch: Any = None
    folder: str | None = None

    def __post_init__(self) -> None:
        # Linear equalities take axes out of the cube, for methods, bounds and readers alike.
        object.__setattr__(self, "space", self.space.under(self.constraints, for_proof=self.lipschitz is not None))

    @property
    def sign(self) -> float:
        """The factor that turns a user's value into one to minimise, and back."""
        return -1.0 if self.direction == "maximize" else 1.0

    @property
    def goal_names(self) -> tuple[str, ...]:
        return tuple(goal.name for goal in self.goals)

    @property
    def all_goals(self) -> tuple[Goal, ...]:
        """The named goals, or else the value as one."""
        return self.goals or (Goal("value", self.direction),)

    @property
    def several_goals(self) -> bool:
        return len(self.goals) > 1

    @property
    def value_name(self) -> str:
        """The name of the only goal."""
        return self.goals[0].name if len(self.goals) == 1 else "value"

    @property
    def aim(self) -> float | None:
        """The number that the only goal is to hit. A trial's value is then its distance from that."""
        return self.goals[0].aim if len(self.goals) == 1 else None

    @property
    def score_name(self) -> str:
        """What a study with one goal calls its value, in words."""
        return self.goals[0].score_name if len(self.goals) == 1 else "value"

    def scored(self, measured: Measurement) -> Measurement:
        if self.aim is None or not measured.values:
            return measured
        return measured._replace(value=self.goals[0].score(measured.values[self.value_name]))

    @property
    def lowest_possible(self) -> float | None:
        """`best_possible` as minimised. A sum of squares or a distance is never below 0."""
        if self.residuals or self.aim is not None:
            return max(self.best_possible or 0.0, 0.0)
        return None if self.best_possible is None else self.sign * self.best_possible

    @cached_property
    def misfit(self) -> Misfit | None:
        """How a fit's results are read. A program has divided its residuals by sigma itself."""
        sigmas = [self.sigma, *(curve["sigma"] for curve in launched_curves(self.launch))]
        loss = Loss(self.loss, sigma_is_known=any(sigmas))
        return misfit_of(self.data, self.on, self.sigma, loss) if self.residuals else None

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.space, self.constraints)

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.space, self.rules.on_parameters, [self.space.from_list(row) for row in self.x0])

    def problem(self, budget: int = 0, known: int = 0, x0: int = 0) -> Problem:
        """What a method is told: its share of the budget, and the options that `Problem` has a field for."""
        shared = {f.name: getattr(self, f.name) for f in fields(Problem) if f.name in SEARCH_OPTIONS}
        shared.update(budget=budget, known=known, x0=x0, metric_constraints=len(self.rules.on_metrics))
        shared.update(n_goals=max(len(self.goals), 1), best_possible=self.lowest_possible)
        shared.update(aimed=tuple(k for k, goal in enumerate(self.goals) if goal.aim is not None))
        return Problem(self.domain, **shared)

    def options(self, **changes: Any) -> dict[str, Any]:
        """The keywords that give these settings again, but for `changes`."""
        options = {name: getattr(self, name) for name in SEARCH_OPTIONS}
        options["x0"] = [self.space.from_list(row) for row in self.x0]
        if "method" not in changes:
            options["method"] = restore_method(self.method)
        return options | changes

    def steers_like(self, other: "Settings") -> bool:
        """Whether a method would propose the same points under both."""
        steering = [name for name, option in SEARCH_OPTIONS.items() if option.steers]
        same_options = all(getattr(self, name) == getattr(other, name) for name in steering)
        return same_options and self.space.to_json() == other.space.to_json()

    def stops_like(self, other: "Settings") -> bool:
        """Whether a stop that is met under one is met under the other."""
        deciding = SEARCH_OPTIONS.keys() - {"budget", "step_budget", "cost_budget", "ordered"}
        same_options = all(getattr(self, name) == getattr(other, name) for name in deciding)
        return same_options and self.space.to_json() == other.space.to_json()

    def to_json(self) -> dict[str, Any]:
        return {f.name: getattr(self, f.name) for f in fields(self)} | {"space": self.space.to_json()}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], objects: Objects | None = None) -> "Settings":
        """A setting that the store lacks has its default, so a new one needs no migration."""
        for name in stored.keys() - {f.name for f in fields(cls)}:
            raise FromNewerRelease(f"the setting {name!r}")
        goals = tuple(Goal(*goal) for goal in stored.get("goals", ()))
        return cls(**{**stored, "space": Space.from_json(stored["space"], objects), "goals": goals})

    def __reduce__(self) -> tuple[Any, ...]:
        return Settings.from_json, (self.to_json(), self.space.objects)  # parsed constraints cannot be pickled


def _direction(direction: str | None, goals: tuple[Goal, ...]) -> Direction:
    """The goals say which way is better, and a direction that is given too must agree with them."""
    if direction not in (None, "minimize", "maximize"):
        raise ValueError(f'direction must be "minimize" or "maximize", not {direction!r}.')
    if not goals:
        return "maximize" if direction == "maximize" else "minimize"
    for goal in goals:
        if direction not in (None, goal.way):
            way = goal.direction if goal.aim is None else f"be {goal.aim:g}"
            raise ValueError(
                f"The study is to {direction}, but its goal {goal.name!r} is to {way}. "
                "Leave the direction to the goals: use lipray.optimize, or drop direction (--maximize, --minimize)."
            )
    return goals[0].way


def checked_settings(space: SpaceLike, direction: str | None, options: Mapping[str, Any]) -> tuple[Settings, Method]:
    """Settings from a user's keywords, where None stands for the default, and the method that they name."""
    space = space if isinstance(space, Space) else Space(space)
    if all(options.get(limit) is None for limit in ("budget", "step_budget", "cost_budget", "time_limit")):
        raise ValueError("budget is missing. Give the most evaluations that you will pay for, such as budget=100.")
    given = checked(SearchOptions, options)
    method = resolve_method(given.get("method", _DEFAULTS.method))
    x0 = [space.read_inside(x, "x0", on_steps=True) for x in starting_points(given.get("x0", []), space)]
    refuse_unlike_labels(options)
    if "data" in given:
        given["residuals"] = True
    given.setdefault("seed", secrets.randbits(32))
    given["method"] = describe_method(method)
    given["x0"] = [space.to_list(x) for x in x0]
    if len(goals := given.get("goals", ())) > 1 or any(goal.aim is not None for goal in goals):
        given.setdefault("prune", False)
    settings = Settings(space=space, direction=_direction(direction, given.get("goals", ())), **given)
    _check_cost(settings, options.get("cost_budget"))
    _check_goals(settings)
    _check_best_possible(settings)
    _check_proof(settings)
    _check_fit(settings)
    _check_starting_points(settings, x0)
    return settings, method


def _check_cost(settings: Settings, given_budget: Any) -> None:
    if settings.cost is None:
        return
    if settings.cost in settings.space.parameters:
        raise ValueError(f"cost names a metric, and {settings.cost!r} is a parameter. Return it under another name.")
    if isinstance(given_budget, timedelta) or (isinstance(given_budget, str) and given_budget.strip()[-1].isalpha()):
        raise ValueError(f"cost_budget is in the unit of {settings.cost!r}, so give a number, not {given_budget!r}.")


def _check_goals(settings: Settings) -> None:
    names = settings.goal_names
    for name in settings.space.parameters.keys() & set(names):
        raise ValueError(f"{name!r} is both a parameter and a goal, and a table could not tell them apart. Rename one.")
    if names and settings.residuals:
        raise ValueError("A fit minimises its sum of squares, so it takes no goals. Drop goals, or return that sum.")
    if settings.aim is not None and (option := "step_budget" if settings.step_budget else settings.prune and "prune"):
        raise ValueError(f"{option} needs reports that only rise or fall, and this study is to hit a number. Drop it.")
    if not settings.several_goals:
        return
    for name, remedy in _NEED_ONE_VALUE.items():
        if (value := getattr(settings, name)) is not None and value is not False:
            raise ValueError(f"{name}={value!r} needs one value, and this study has {len(names)} goals. {remedy}")
    if settings.noise not in (None, 0, "auto"):
        raise ValueError(f'noise={settings.noise} is in the units of one value. With several goals, use noise="auto".')
    for constraint in settings.rules.on_metrics:
        if "value" in constraint.names - {*names, *settings.space.names}:
            raise ValueError(f"The constraint {constraint.text!r} names value. Name one of the goals {list(names)}.")


def _check_best_possible(settings: Settings) -> None:
    best = settings.best_possible
    if best is not None and settings.target is not None and settings.sign * settings.target < settings.sign * best:
        raise ValueError(
            f"target={settings.target} is beyond best_possible={best}, so no run can reach it. Change one."
        )


def _check_proof(settings: Settings) -> None:
    space = settings.space
    if settings.lipschitz is None:
        return
    for name, parameter in space.parameters.items():
        if parameter.when is not None:
            raise ValueError(
                f"lipschitz needs a distance between any two points, and {name!r} is absent from some "
                f"(when={parameter.when!r}). Drop lipschitz, or the condition."
            )
    for name, axis in zip(space.axis_names, space.axes, strict=True):
        if isinstance(axis, Choice):
            raise ValueError(
                f"lipschitz needs a distance between any two points, and the Choice {name!r} has none. "
                "Drop lipschitz, or make it an Int or a Float."
            )


def _check_fit(settings: Settings) -> None:
    of_fits = [name for name in ("on", "sigma", "loss") if getattr(settings, name) != getattr(_DEFAULTS, name)]
    if settings.misfit is None and of_fits:
        raise ValueError(f"{of_fits[0]} is an option of fits. Give data, or residuals, or drop {of_fits[0]}.")
    if settings.residuals and settings.direction == "maximize":
        raise ValueError("residuals=True minimises a sum of squares, so it cannot maximise. Drop one of the two.")
    if settings.starts is not None and not settings.residuals:
        raise ValueError("starts counts the local searches of a fit. Use lipray.least_squares, or drop starts.")
    if settings.starts is not None and settings.method["name"] in _NO_LOCAL_SEARCHES:
        raise ValueError(
            f"starts counts local searches, and the method {settings.method['name']!r} makes none that it counts. "
            "Use the default method, or drop starts."
        )


def _check_starting_points(settings: Settings, x0: list[Any]) -> None:
    if settings.budget is not None and len(x0) > settings.budget:
        raise ValueError(f"x0 has {len(x0)} points, and each counts against a budget of {settings.budget}. Raise it.")
    with np.errstate(all="ignore"):
        settings.domain.require_room()
    for x in x0:
        if barred := settings.rules.barred_by(x):
            where = settings.space.describe(x)
            raise ValueError(f"x0 ({where}) breaks the constraint {barred.text!r}. Start elsewhere.")


def starting_points(x0: Any, space: Space) -> list[Any]:
    """The points in a user's `x0`, which may be one point or several."""
    if isinstance(x0, Mapping | str) or not hasattr(x0, "__len__"):
        return [x0]
    points = list(x0)
    is_one = bool(points) and not any(isinstance(x, Mapping) or np.ndim(x) for x in points)
    return [x0] if is_one and (len(points) == 1 or len(space.names) > 1 or not space.is_box) else points
