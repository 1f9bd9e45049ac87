"""The named quantities that a study optimises."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Literal, NamedTuple

from lipray.errors import finite_number
from lipray.words import number

Direction = Literal["minimize", "maximize"]

MAX_GOALS = 20
_EXAMPLE = '{"accuracy": "maximize", "latency": "minimize"}'
_DIRECTIONS: dict[str, Direction] = {"minimize": "minimize", "minimise": "minimize", "min": "minimize"}
_DIRECTIONS |= {"maximize": "maximize", "maximise": "maximize", "max": "maximize"}


class Goal(NamedTuple):
    """In place of a direction it may have a number, which is to be hit as nearly as possible."""

    name: str
    direction: Direction | float

    @property
    def aim(self) -> float | None:
        return None if isinstance(self.direction, str) else self.direction

    @property
    def sign(self) -> float:
        """The factor that turns the goal, or its distance from an aim, into one to minimise."""
        return -1.0 if self.direction == "maximize" else 1.0

    @property
    def way(self) -> Direction:
        return "maximize" if self.sign < 0 else "minimize"

    @property
    def words(self) -> str:
        return f"{self.direction} {self.name}" if self.aim is None else f"bring {self.name} to {number(self.aim)}"

    @property
    def score_name(self) -> str:
        return self.name if self.aim is None else f"distance of {self.name} from {number(self.aim)}"

    def score(self, values: Any) -> Any:
        """What is made high or low: a value itself, or its distance from the aim."""
        return values if self.aim is None else abs(values - self.aim)

    def loss(self, values: Any) -> Any:
        return self.sign * self.score(values)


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
    if word in _DIRECTIONS:
        return Goal(name, _DIRECTIONS[word])
    with suppress(ValueError):
        return Goal(name, finite_number(name, direction if word is None else float(word.replace("−", "-"))))
    raise ValueError(f'The goal {name!r} must be "minimize", "maximize" or a number to hit, not {direction!r}.')
