"""Earlier studies as starting points: what `x0` makes of a result or a store."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any

from lipray.errors import is_number, warn
from lipray.results.result import Result, summary_of
from lipray.space.parameters import Choice
from lipray.space.space import Space
from lipray.study.ledger import Ledger
from lipray.study.store import Store, StorePath
from lipray.words import counted


def stored_result(path: StorePath) -> Result:
    with closing(Store(path)) as store:
        return Ledger(store).result()


def with_best_points(x0: Any, space: Space) -> Any:
    """A user's `x0`, with each result and store replaced by its best point, or as in "old.db:5" by its best five."""
    entries = x0 if isinstance(x0, list | tuple) else [x0]
    if not any(map(_is_a_study, entries)):
        return x0
    return [x for entry in entries for x in (best_points(entry, space) if _is_a_study(entry) else [entry])]


def _is_a_study(entry: Any) -> bool:
    return isinstance(entry, Result | str | os.PathLike)


def file_and_count(entry: str) -> tuple[str, int | None]:
    counted_file = re.fullmatch(r"(.+):([0-9]{1,9})", entry)
    if not counted_file or os.path.exists(entry):
        return entry, None
    if not int(counted_file[2]):
        raise ValueError(f"x0 {entry!r} asks for no point. Write {counted_file[1]}:5 for five.")
    return counted_file[1], int(counted_file[2])


def best_points(study: Result | StorePath, space: Space) -> list[Any]:
    """Those that the space holds. With several goals, the best are those of the front."""
    if isinstance(study, Result):
        name, count, result = "the given result", None, study
    else:
        name, count = file_and_count(os.fspath(study))
        result = stored_result(name)
    if result.best_trial is None:
        raise ValueError(f"x0: {name} has no good trial, so there is no point to start from.")
    earlier = summary_of(result).settings
    good = [trial for trial in result.trials if trial.status.means.evidence]
    others = result.front if earlier.several_goals else sorted(good, key=lambda t: earlier.sign * (t.value or 0.0))
    distinct = {earlier.space.describe(trial.x): earlier.space.named(trial.x) for trial in [result.best_trial, *others]}
    return _those_that_fit(distinct.values(), count or 1, space, name)


def _those_that_fit(ranked: Iterable[Mapping[str, Any]], count: int, space: Space, name: str) -> list[Any]:
    points: dict[str, Any] = {}
    refusals = []
    for named in ranked:
        values = {key: _on_step(space, key, named[key]) for key in space.names if key in named}
        try:
            given = list(values.values()) if space.is_box else values
            x = space.read_inside(given, f"The best point of {name}", on_steps=True)
        except ValueError as error:
            refusals.append(str(error))
            continue
        points[space.describe(x)] = x
        if len(points) == count:
            break
    if not points:
        raise ValueError(refusals[0])
    if refusals:
        warn(f"x0 passes over {counted(len(refusals), 'point')} of {name} that this study's space does not hold.")
    return list(points.values())


def _on_step(space: Space, name: str, value: Any) -> Any:
    parameter = space.parameters[name]
    if isinstance(parameter, Choice) or not is_number(value) or not parameter.low <= value <= parameter.high:
        return value
    nearest = parameter.off_step(value)
    return value if nearest is None else nearest
