"""The options of a search, each declared once.

A field here is a keyword of `minimize` and `Study`, a flag, a TOML key, a line of help and a stored setting.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal

from lipray.errors import finite_number, flag, is_number, positive_number, seconds, suggestion, whole_number
from lipray.results.goals import read_goals

MAX_BUDGET = 10_000_000


@dataclass(frozen=True)
class Option:
    """All that lipray knows of an option, but its name and its default.

    Attributes:
        kind: the type of its flag; None if it is for Python only. A list's flag repeats.
        flag: the flag, where that is not the option's own name.
        check: turns what was given into what is kept, or raises an error that names the option.
        shell_help: in place of `help`, where the shell takes another form than Python.
        sticks: if it is left out when a store is opened again, the stored one is used.
        steers: a change to it changes what a method proposes, and so starts a new phase.
    """

    kind: Any
    metavar: str | None
    help: str
    flag: str | None = None
    check: Callable[[str, Any], Any] | None = None
    shell_help: str | None = None
    sticks: bool = False
    steers: bool = True


def option(default: Any, kind: Any, metavar: str | None, help: str, **more: Any) -> Any:
    """A field of a dataclass of options."""
    metadata = {"option": Option(kind, metavar, help, **more)}
    if default == []:
        return field(default_factory=list, metadata=metadata)
    return field(default=default, metadata=metadata)


def declared(options: type) -> dict[str, Option]:
    return {f.name: f.metadata["option"] for f in fields(options) if "option" in f.metadata}


def checked(options: type, given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a user's keywords that `options` declares, checked. None stands for the default."""
    found = {}
    for name, declaration in declared(options).items():
        if (value := given.get(name)) is not None:
            found[name] = declaration.check(name, value) if declaration.check else value
    return found


def refuse_unknown(given: Iterable[str], known: Iterable[str], subject: str = "There is") -> None:
    known = list(known)
    for name in given:
        if name not in known:
            raise TypeError(f"{subject} no option {name!r}. {suggestion(name, known)}")


def _share(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, such as 0.95 or 0.01, not {value!r}.")
    return float(value)


def _noise(name: str, value: Any) -> float | str:
    if isinstance(value, str) and value == "auto":
        return "auto"
    if not is_number(value) or value < 0:
        raise ValueError(f'noise must be a standard deviation of at least 0, "auto" or None, not {value!r}.')
    return float(value)


def _metric(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f'{name} must be the name of a metric, such as "gpu_hours", not {value!r}.')
    return value


def _array(name: str, value: Any) -> Any:
    from lipray.results.fit_data import stored_array  # here and below, so that --help loads no NumPy

    return stored_array(name, value)


def _loss(name: str, value: Any) -> str:
    from lipray.models.losses import LOSSES

    if not isinstance(value, str) or value not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {value!r}. {suggestion(str(value), LOSSES)}")
    return value


def _listed(name: str, value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


_count = partial(whole_number, least=1, most=MAX_BUDGET)


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchOptions:
    """What a store keeps of a user's keywords."""

    budget: int | None = option(
        None,
        int,
        "N",
        "The most trials, over the store's whole life.",
        check=_count,
        sticks=True,
    )
    step_budget: int | None = option(
        None,
        int,
        "N",
        "The most reports of all trials together, over the store's whole life.",
        check=_count,
        sticks=True,
    )
    cost: str | None = option(
        None,
        str,
        "METRIC",
        "The metric that says what a trial cost. Without it, that is its seconds on a worker.",
        check=_metric,
        sticks=True,
    )
    cost_budget: float | None = option(
        None,
        str,
        "COST",
        "The most that all trials may cost, over the store's whole life. Seconds may be written 90m or 2h.",
        check=seconds,
        sticks=True,
    )
    goals: Any = option(
        (),
        list[str],
        "NAME=WAY",
        'What to optimise, by name, such as {"yield": "maximize", "pH": 7.4}. A number is to be hit.',
        shell_help="A result to optimise, as in yield=maximize or 'Cost (EUR)=minimize', or to hit: pH=7.4. Repeats.",
        flag="--goal",
        check=read_goals,
        sticks=True,
    )
    method: Any = option(
        "auto",
        str,
        "NAME",
        '"auto", another name, settings from `lipray.methods`, or a method of your own.',
        shell_help="auto (the default), cgp, cgp-adaptive, cgp-tr, sequool, random, ...",
    )
    constraints: list[str] = option(
        [],
        list[str],
        "TEXT",
        'Rules on parameters, metrics and goals, such as ["a + b == 100", "memory <= 8"].',
        shell_help="A rule such as 'a + b == 100' or 'memory <= 8'. Repeats.",
        flag="--constraint",
        check=_listed,
        sticks=True,
    )
    seed: int = option(
        None,
        int,
        "N",
        "Makes the search repeatable; with workers, also set ordered.",
        check=partial(whole_number, least=0),
        sticks=True,
    )
    ordered: bool = option(
        False,
        bool,
        None,
        "The same trials for one seed and one number of workers, whatever order they finish in.",
        flag="--ordered/--no-ordered",
        check=flag,
    )
    x0: Any = option(
        [],
        list[str],
        "A=1,B=2",
        'A point, or a list of points, to evaluate first. A result or a store gives its best, and "old.db:5" five.',
        shell_help="A point to evaluate first, or a store or a table that holds some. Repeats.",
    )
    related: Any = option(
        [],
        list[str],
        "FILE",
        "Results or stores of similar problems. They guide the search for as long as they predict its results.",
        shell_help="A store or a table of a similar problem, which guides the search while it predicts well. Repeats.",
        check=_listed,
        sticks=True,
    )
    noise: float | Literal["auto"] | None = option(
        None,
        str,
        "SD|auto",
        "The standard deviation of a value: 0 if it is exact, or auto to measure it.",
        check=_noise,
    )
    lipschitz: float | None = option(
        None,
        float,
        "L",
        "The most that the value changes per unit of distance. With noise given too, the gap is certified.",
        check=positive_number,
    )
    confidence: float = option(
        0.95,
        float,
        "LEVEL",
        "The level of an estimated gap, or of a certified one under noise (0.95).",
        check=_share,
    )
    prune: bool = option(
        True,
        bool,
        None,
        "Stop trials whose reports show that they are not worth finishing (the default), or only record them.",
        flag="--prune/--no-prune",
        check=flag,
    )
    residuals: bool = option(
        False,
        bool,
        None,
        "It is a fit: the objective gives residuals, and their sum of squares is minimised.",
        flag="--residuals",
        check=flag,
        sticks=True,
    )
    data: Any = option(
        None,
        None,
        None,
        "The measurements to fit, with NaN for a missing one. The objective returns the model's value at each.",
        check=_array,
        sticks=True,
    )
    on: Any = option(None, None, None, "Where the data were measured, such as times.", check=_array, sticks=True)
    sigma: Any = option(
        None,
        None,
        None,
        "The standard deviation of all measurements, or of each.",
        check=_array,
        sticks=True,
    )
    loss: str = option(
        "linear",
        str,
        "NAME",
        "What a fit minimises: linear for the sum of squares, or soft_l1, huber or cauchy, so that outliers pull less.",
        check=_loss,
        sticks=True,
    )
    target: float | None = option(
        None,
        float,
        "VALUE",
        "Stop at a value this good.",
        check=finite_number,
        steers=False,
    )
    best_possible: float | None = option(
        None,
        float,
        "VALUE",
        "A value that cannot be beaten, such as an accuracy of 1. No gap reaches past it, and the run stops there.",
        check=finite_number,
        sticks=True,
        steers=False,
    )
    patience: int | None = option(
        None,
        int,
        "N",
        "Stop after this many evaluations in a row that gain next to nothing.",
        check=_count,
        steers=False,
    )
    tolerance: float | None = option(
        None,
        float,
        "GAP",
        "Stop at a gap this small.",
        check=positive_number,
    )
    min_volume: float | None = option(
        None,
        float,
        "SHARE",
        "Stop when this share of the space is all that is not ruled out.",
        check=_share,
        steers=False,
    )
    starts: int | None = option(
        None,
        int,
        "N",
        "Stop a fit when this many local searches have converged.",
        check=_count,
    )


@dataclass(frozen=True, kw_only=True)
class SourceOptions:
    """Where a study's earlier results come from. These are not stored."""

    prior: Any = option(
        None,
        list[str],
        "FILE",
        "A list of (x, value) that is already known, or an earlier `Result`.",
        shell_help="An earlier store, or a table of old results. Repeats.",
    )
    store: Any = option(
        None,
        str,
        "FILE",
        "Keep every trial in this file. The same call or command then goes on where it stopped.",
    )
    trust_old_trials: bool = option(
        False,
        bool,
        None,
        "The store's trials still hold, though the objective was edited. It also takes back those just set aside.",
        flag="--trust-old-trials",
        check=flag,
    )


SEARCH_OPTIONS = declared(SearchOptions)
SOURCE_OPTIONS = declared(SourceOptions)
