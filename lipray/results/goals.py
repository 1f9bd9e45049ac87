"""The named quantities that a study optimises."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

Direction = Literal["minimize", "maximize"]

MAX_GOALS = 20
_EXAMPLE = '{"accuracy": "maximize", "latency": "minimize"}'
_DIRECTIONS: dict[str, Direction] = {"minimize": "minimize", "minimise": "minimize", "min": "minimize"}
_DIRECTIONS |= {"maximize": "maximize", "maximise": "maximize", "max": "maximize"}


class Goal(NamedTuple):
    name: str
    direction: Direction

    @property
    def sign(self) -> float:
        """The factor that turns the goal into one to minimise, and back."""
        return -1.0 if self.direction == "maximize" else 1.0


def read_goals(option: str, given: Any) -> tuple[Goal, ...]:
    """From a user's dict, or from the goals of other settings."""
    if isinstance(given, tuple) and all(isinstance(goal, Goal) for goal in given):
        return given
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f"{option} must be a dict of names and directions, such as {_EXAMPLE}, not {given!r}.")
    if len(given) > MAX_GOALS:
        raise ValueError(f"There are {len(given)} goals, and the most is {MAX_GOALS}. Make some of them constraints.")
    return tuple(_read_goal(name, direction) for name, direction in given.items())


def _read_goal(name: Any, direction: Any) -> Goal:
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"A goal's name must be text, as in {_EXAMPLE}, not {name!r}.")
    word = direction.strip().lower() if isinstance(direction, str) else None
    if word not in _DIRECTIONS:
        raise ValueError(f'The goal {name!r} must be "minimize" or "maximize", not {direction!r}.')
    return Goal(name, _DIRECTIONS[word])
