"""A search for a tool that owns the loop, names its own trials, and may change the space or give no budget."""

import secrets
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

import lipray
from lipray import Choice, Float, Int
from lipray.methods.registry import REGISTRY, describe_method, restore_method
from lipray.space.space import Space
from lipray.study.priors import Prior
from lipray.study.study import add_prior

Point = dict[str, Any]
Parameters = dict[str, Float | Int | Choice]

# Ten trials for each parameter is the usual size of a first design (Loeppky, Sacks and Welch, 2009).
_FIRST_PHASE_PER_PARAMETER = 10
_LEAST_FIRST_PHASE = 50


class Relay:
    """It keeps every point and result, so that a new `Study` (a phase) can take over at any time.

    Searchers that lipray 0.1.0 saved name this class, so it must stay importable from here.

    Attributes:
        budget: the trials that the tool means to run. Without one, or past it, each phase is twice the last.
        x0: points to hand out first.
    """

    def __init__(self, space: Parameters, budget: int | None, seed: int | None, **options: Any) -> None:
        self.space = space
        self.budget = budget
        self.seed = secrets.randbits(32) if seed is None else seed
        self.x0: list[Point] = []
        self.running: dict[Hashable, Point] = {}
        self.finished: dict[Hashable, tuple[Point, Any]] = {}
        self._checked_space = Space(space)
        self._options = options
        self._study: lipray.Study | None = None
        self._asked: dict[Hashable, lipray.Trial] = {}
        self._left = 0

    def ask(self, key: Hashable, salt: int = 0) -> Point | None:
        """A point for the trial `key`; None if every point has been seen. It may raise `lipray.Waiting`.

        `salt` sets apart the phases of processes that share a seed.
        """
        while True:
            study = self._study if self._study and self._left else self._begin_phase(salt)
            if (trial := study.ask()) is None:
                return None
            # A phase does not know of the trials that were running when it began, and may pick one of them again.
            owner = next((k for k, x in self.running.items() if k not in self._asked and x == trial.x), key)
            self._asked[owner] = trial
            self.running[owner] = trial.x
            if owner == key:
                self._left -= 1
                return dict(trial.x)

    def tell(self, key: Hashable, x: Point, value: Any) -> None:
        """Record a result, or None for a failure. If the trial was not asked here, or ran elsewhere, it is extra."""
        if key in self.finished:
            self._study = None
            self._asked = {}
        self.finished[key] = (x, value)
        if self._study and key in self._asked and self._asked[key].x == x:
            self._study.tell(self._asked.pop(key), value)
        elif self._study and self.holds(x):
            add_prior(self._study, _own_result(x, value))
        self.drop(key)

    def drop(self, key: Hashable) -> None:
        """Forget a running trial that will have no result."""
        self.running.pop(key, None)
        if self._study and key in self._asked:
            self._study.cancel(self._asked.pop(key))
            self._left += 1

    @property
    def taken(self) -> list[Point]:
        return [*self.running.values(), *(x for x, _ in self.finished.values())]

    def holds(self, x: Point) -> bool:
        try:
            self._checked_space.read_inside(x, "x")
        except ValueError:
            return False
        return True

    def _phase_end(self, spent: int) -> int:
        if self.budget and self.budget > spent:
            return self.budget
        end = size = max(_LEAST_FIRST_PHASE, _FIRST_PHASE_PER_PARAMETER * len(self.space))
        while end <= spent:
            size *= 2
            end += size
        return end

    def _begin_phase(self, salt: int) -> lipray.Study:
        spent = len(self.finished) + len(self.running)
        left = self._phase_end(spent) - spent
        self._study = lipray.Study(
            self.space,
            budget=left + len(self.running),  # room for picking those again
            x0=[x for x in self.x0 if x not in self.taken][:left],
            prior=[_own_result(x, value) for x, value in self.finished.values() if self.holds(x)],
            seed=int(np.random.SeedSequence([self.seed, spent, salt]).generate_state(1)[0]),
            **self._options,
        )
        self._asked = {}
        self._left = left
        return self._study


def _own_result(x: Point, value: Any) -> Prior:
    """The seed marks it as a result of this very objective, which a study does not evaluate again to check it."""
    return Prior(x, value, "A finished trial", seed=0)


def goal_name(position: int) -> str:
    return f"objective {position}"


def aim(maximized: Sequence[bool]) -> dict[str, Any]:
    """The keyword that gives a study a tool's directions. Several goals are told in this order."""
    directions = ["maximize" if is_maximized else "minimize" for is_maximized in maximized]
    if len(directions) == 1:
        return {"direction": directions[0]}
    return {"goals": {goal_name(k): direction for k, direction in enumerate(directions)}}


def check_options(budget: int | None, method: Any, **options: Any) -> None:
    """Raise now what a study would raise of these options, though the space is not known yet."""
    if not isinstance(method, str) and hasattr(method, "start") and not isinstance(method, type):
        method = "random"  # settings have checked themselves, and may suit only the real space
    lipray.Study([(0, 1)] * 2, budget=1000 if budget is None else budget, method=method, **options).close()


def saved_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options with a built-in method as a store keeps it. A user's own method stays an object."""
    method = options["method"]
    if type(method) not in (str, dict) and (described := describe_method(method))["name"] in REGISTRY:
        method = described
    return {**options, "method": method}


def restored_options(saved: Mapping[str, Any]) -> dict[str, Any]:
    """A built-in method is made anew from its settings, also where lipray 0.1.0 pickled the object."""
    method = saved_options(saved)["method"]
    return {**saved, "method": restore_method(method) if type(method) is dict else method}


def is_in_order(options: Sequence[Any]) -> bool:
    """Whether these are three or more numbers that rise or fall, so that neighbours are probably alike."""
    if len(options) < 3 or not all(type(option) in (int, float) for option in options):
        return False
    return list(options) in (sorted(options), sorted(options, reverse=True))
