"""A search for a tool that owns the loop, names its own trials, and may change the space or give no budget."""

import secrets
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

import lipray
from lipray import Choice, Float, Int

Point = dict[str, Any]
Parameters = dict[str, Float | Int | Choice]

_FIRST_EPOCH, _FIRST_EPOCH_PER_PARAMETER = 50, 10


class Relay:
    """It keeps every point and result, so that a new `Study` (an epoch) can take over at any time.

    Attributes:
        budget: the trials that the tool means to run. Without one, or past it, each epoch is twice the last.
        x0: points to hand out first.
    """

    def __init__(self, space: Parameters, budget: int | None, seed: int | None, **options: Any) -> None:
        self.space, self.budget, self._options = space, budget, options
        self._seed = secrets.randbits(32) if seed is None else seed
        self.x0: list[Point] = []
        self.running: dict[Hashable, Point] = {}
        self.finished: dict[Hashable, tuple[Point, Any]] = {}
        self._study: lipray.Study | None = None
        self._asked: dict[Hashable, lipray.Trial] = {}
        self._left = 0

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_study": None, "_asked": {}}

    def ask(self, key: Hashable, salt: int = 0) -> Point | None:
        """A point for the trial `key`; None if every point has been seen. It may raise `lipray.Waiting`.

        `salt` sets apart the epochs of processes that share a seed.
        """
        while True:
            study = self._study if self._study and self._left else self._begin_epoch(salt)
            if (trial := study.ask()) is None:
                return None
            self._left -= 1
            # An epoch does not know of the trials that were running when it began, and may pick one of them again.
            twin = next((k for k, x in self.running.items() if k not in self._asked and x == trial.x), key)
            self._asked[twin], self.running[twin] = trial, trial.x
            if twin == key:
                return dict(trial.x)

    def tell(self, key: Hashable, x: Point, value: Any) -> None:
        """Record a result, or None for a failure. If the trial was not asked here, or ran elsewhere, it is extra."""
        if key in self.finished:
            self._study, self._asked = None, {}
        self.finished[key] = (x, value)
        if self._study and key in self._asked and self._asked[key].x == x:
            self._study.tell(self._asked.pop(key), value)
        elif self._study and holds(self.space, x):
            self._study.add(x, value)
        self.drop(key)

    def drop(self, key: Hashable) -> None:
        """Forget a running trial that will have no result."""
        self.running.pop(key, None)
        if self._study and key in self._asked:
            self._study.cancel(self._asked.pop(key))
            self._left += 1

    def _begin_epoch(self, salt: int) -> lipray.Study:
        spent = len(self.finished) + len(self.running)
        end = size = max(_FIRST_EPOCH, _FIRST_EPOCH_PER_PARAMETER * len(self.space))
        while end <= spent:
            size *= 2
            end += size
        left = (self.budget if self.budget and self.budget > spent else end) - spent
        taken = [*self.running.values(), *(x for x, _ in self.finished.values())]
        study = lipray.Study(
            self.space,
            budget=left,
            x0=[x for x in self.x0 if x not in taken][:left],
            prior=[(x, value) for x, value in self.finished.values() if holds(self.space, x)],
            seed=int(np.random.SeedSequence([self._seed, spent, salt]).generate_state(1)[0]),
            **self._options,
        )
        self._study, self._asked, self._left = study, {}, left
        return study


def check_options(budget: int | None, method: Any, **options: Any) -> None:
    """Raise now what a study would raise of these options, though the space is not known yet."""
    if not isinstance(method, str) and hasattr(method, "start") and not isinstance(method, type):
        method = "random"  # settings have checked themselves, and may suit only the real space
    lipray.Study([(0, 1)] * 2, budget=1000 if budget is None else budget, method=method, **options).close()


def choice_of(options: Sequence[Any]) -> Choice:
    """A Choice with one value for each option: the option itself if lipray can hold them all, else its position."""
    numeric = all(type(option) in (int, float) for option in options)
    in_order = numeric and len(options) > 2 and list(options) in (sorted(options), sorted(options, reverse=True))
    try:
        lipray.Study({"option": Choice(options)}, budget=1, method="random").close()
    except ValueError:
        return Choice([f"#{position}" for position in range(len(options))])
    return Choice(options, ordered=in_order)


def holds(space: Mapping[str, Any], x: Point) -> bool:
    """Whether the point has every parameter, each within its range."""
    return all(name in x and _within(parameter, x[name]) for name, parameter in space.items())


def _within(parameter: Any, value: Any) -> bool:
    if isinstance(parameter, Choice):
        return value in parameter.values
    low, high = (parameter.low, parameter.high) if isinstance(parameter, Float | Int) else parameter
    return isinstance(value, int | float | np.number) and bool(low <= value <= high)
