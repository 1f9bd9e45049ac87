"""What the option `related` names: results and stores of similar problems."""

import math
import os
import reprlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lipray.errors import is_number, warn
from lipray.results.related import Kept, Row, kept, own_rows
from lipray.results.result import Result, summary_of
from lipray.results.status import Status
from lipray.results.summary import Summary
from lipray.results.trial import Trial, quantities, with_measurement
from lipray.space.parameters import Choice, Parameter
from lipray.space.related import is_scale
from lipray.space.space import Space
from lipray.study.earlier import stored_result
from lipray.study.priors import Prior
from lipray.study.settings import Settings
from lipray.study.store import store_path

MOST_STUDIES = 32


class RelatedTable(NamedTuple):
    """The rows of a file of old results, with this study's parameters and goals."""

    path: Path
    rows: list[Prior]


def read_related(settings: Settings, stored: Sequence[Kept], own_path: Path | None) -> list[Kept]:
    """What is to be kept of `settings.related`, which is as the user gave it. A file that is gone may be `stored`."""
    given = settings.related
    if given and (method := settings.method["name"]) != "auto":
        raise ValueError(
            f"related needs the method 'auto', and {method!r} cannot use it. Drop method, or pass related=[] "
            "(--related ''). Any method can start from a study's best point, with x0."
        )
    if len(given) > MOST_STUDIES:
        raise ValueError(f"related has {len(given):,} studies, and the most is {MOST_STUDIES}. Give the most alike.")
    paths = [_path(entry) for entry in given]
    studies: dict[str, Kept] = {}
    for k, (entry, path) in enumerate(zip(given, paths, strict=True)):
        name = _short_name(path, paths) if path else f"related[{k}]"
        if path and path == own_path:
            warn(f"related leaves out {name}, which is this study's own store.")
        else:
            study = _gone(path, stored) if path and not path.exists() else None
            study = study or _read(entry, name, settings)
            studies[study["name"]] = study
    return list(studies.values())


def _path(entry: Any) -> Path | None:
    if isinstance(entry, RelatedTable):
        return entry.path
    return store_path(entry) if isinstance(entry, str | os.PathLike) else None


def _short_name(path: Path, paths: Sequence[Path | None]) -> str:
    """As much of its end as tells it from the others. That holds when the folder moves, and shows no more of it."""
    others = [other for other in paths if other and other != path]
    ends = (path.parts[-count:] for count in range(1, len(path.parts) + 1))
    return "/".join(next(end for end in ends if all(other.parts[-len(end) :] != end for other in others)))


def _gone(path: Path, stored: Sequence[Kept]) -> Kept | None:
    return next((study for study in stored if path.as_posix().endswith(f"/{study['name']}")), None)


def _read(entry: Any, name: str, settings: Settings) -> Kept:
    if isinstance(entry, dict) and entry.keys() == Kept.__required_keys__:
        return Kept(**entry)  # type: ignore[typeddict-item]
    if isinstance(entry, RelatedTable):
        space = settings.space
        trials = [with_measurement(Trial(0, space.read(r.x, r.source)), r.measurement) for r in entry.rows]
        rows = own_rows(trials, settings)
    elif isinstance(entry, Result | str | os.PathLike):
        summary = summary_of(entry if isinstance(entry, Result) else stored_result(entry))
        space = summary.settings.space
        _require_shared_parameter(name, space, settings.space)
        rows = _rows(summary, _shared_goals(name, summary, settings))
    else:
        raise ValueError(f"{name} must be a Result or the path of a store, not {reprlib.repr(entry)}.")
    if (study := kept(name, space, rows, settings)) is None:
        raise ValueError(f"The related study {name} has no result, so there is nothing to learn from. Leave it out.")
    return study


def _require_shared_parameter(name: str, theirs: Space, ours: Space) -> None:
    both = [key for key in ours.varied_names if key in theirs.varied_names]
    if any(_overlap(theirs.parameters[key], ours.parameters[key]) for key in both):
        return
    if both:
        cause = f"Both vary {reprlib.repr(both)}, but over values that do not meet"
    else:
        cause = f"It varies {reprlib.repr(theirs.varied_names)}, and this study {reprlib.repr(ours.varied_names)}"
    raise ValueError(f"The related study {name} shares no parameter with this one. {cause}. Leave it out.")


def _overlap(one: Parameter, other: Parameter) -> bool:
    def span(parameter: Any) -> Any:
        return parameter.options if isinstance(parameter, Choice) else (parameter.low, parameter.high)

    if is_scale(one) and is_scale(other):
        return max(min(span(one)), min(span(other))) < min(max(span(one)), max(span(other)))
    listed, holder = (one, other) if isinstance(one, Choice) else (other, one)
    return any(map(holder.holds, span(listed)))


def _shared_goals(name: str, summary: Summary, settings: Settings) -> dict[str, tuple[str, float]]:
    """For each of this study's goals that the other has: its name there, and the factor that gives this study's sign.

    One name is one quantity, also as a metric there. A lone value without a name is matched as better or worse.
    """
    theirs = summary.settings
    if shared := [goal for goal in settings.goal_names if goal in theirs.goal_names or _is_measured(goal, summary)]:
        return {goal: (goal, 1.0) for goal in shared}
    are_plain = not (settings.several_goals or theirs.several_goals) and settings.aim is None and theirs.aim is None
    if are_plain and not (settings.goals and theirs.goals):
        return {settings.value_name: (theirs.value_name, settings.sign * theirs.sign)}
    there, here = ([goal.name for goal in each.all_goals] for each in (theirs, settings))
    raise ValueError(
        f"The related study {name} shares no goal with this one. It has {there}, and this study "
        f"{here}. Give a goal the name of a goal or a metric there, or leave it out."
    )


def _is_measured(metric: str, summary: Summary) -> bool:
    return any(is_number(trial.metrics.get(metric)) for trial in summary.trials)


def _rows(summary: Summary, goals: dict[str, tuple[str, float]]) -> list[Row]:
    """A pruned trial has the value at which it would have ended."""
    settings = summary.settings
    estimates = _estimates(summary) if any(trial.status is Status.PRUNED for trial in summary.trials) else {}
    rows = []
    for trial in (trial for trial in summary.trials if trial.status.means.finished):
        value, others = quantities(trial)
        known: dict[str, Any] = {settings.value_name: estimates.get(trial.id, value)} | others
        values = {goal: factor * known[key] for goal, (key, factor) in goals.items() if is_number(known.get(key))}
        rows.append(Row(settings.space.named(trial.x), values, trial.status is Status.OK))
    return rows


def _estimates(summary: Summary) -> dict[int, float]:
    from lipray.results.observations import Observations  # its models are slow to import

    settings = summary.settings
    if settings.several_goals:
        return {}
    seen = Observations(summary)
    values = (settings.sign * seen.costs(settings.value_name)).tolist()
    return {trial.id: value for trial, value in zip(seen.trials, values, strict=True) if math.isfinite(value)}
