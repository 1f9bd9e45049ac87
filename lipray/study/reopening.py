"""What may change when a store is opened again, and what makes it another study."""

import reprlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from lipray.errors import StoreError
from lipray.methods.protocol import Method
from lipray.results.goals import Goal, read_goals
from lipray.space.parameters import Int, Parameter
from lipray.space.rules import Rules
from lipray.space.space import Space, SpaceLike
from lipray.study.earlier import with_best_points
from lipray.study.folders import trials_folder
from lipray.study.ledger import Ledger
from lipray.study.options import SEARCH_OPTIONS
from lipray.study.related import read_related
from lipray.study.settings import Settings, checked_settings, starting_points

_shown = reprlib.Repr()
_shown.maxstring = _shown.maxother = 200
_shown.maxlist = _shown.maxdict = 30


def settings_for(
    ledger: Ledger,
    path: Path | None,
    space: SpaceLike,
    direction: str | None,
    options: Mapping[str, Any],
    objective: dict[str, Any] | None,
    launch: Any,
) -> tuple[Settings, Method]:
    """A user's keywords, checked, and joined with what the store at `path` already says."""
    space = space if isinstance(space, Space) else Space(space)
    folder = None
    goals = _goals(ledger, options.get("goals"))
    options = {**options, "goals": goals, "x0": with_best_points(options.get("x0"), space)}
    if path and not ledger.is_new:
        stored = ledger.settings
        if objective and not has_results(ledger):
            stored = replace(stored, objective=None)  # it never worked, and mending it may have changed its name
        space = continued_space(stored, space, direction, objective, path, goals)
        if space.to_json() != stored.space.to_json():
            _refuse_gaps(ledger, space, path)
        options = _continued_options(stored, space, options)
        objective = stored.objective or objective
        launch = launch or stored.launch
        folder = stored.folder
    settings, method = checked_settings(space, direction, options)
    folder = trials_folder(path, folder) if path else None
    related = read_related(settings, [] if ledger.is_new else ledger.settings.related, path)
    return replace(settings, related=related, objective=objective, launch=launch, folder=folder), method


def _goals(ledger: Ledger, given: Any) -> tuple[Goal, ...]:
    """The given goals, or the stored ones. Their order matters to results without names, so it is the caller's."""
    if given is None:
        return () if ledger.is_new else ledger.settings.goals
    return read_goals("goals", given)


def has_results(ledger: Ledger) -> bool:
    """Whether the objective has ever worked."""
    return any(ledger.as_returned(trial.id).status.worked and not trial.prior for trial in ledger.trials)


def _continued_options(stored: Settings, space: Space, given: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(given)
    for name, option in SEARCH_OPTIONS.items():
        if option.sticks and options.get(name) is None:
            options[name] = getattr(stored, name)
    if stored.x0 and options.get("x0") is not None:
        options["x0"] = [
            x for x in starting_points(options["x0"], space) if not _is_left_out(x, stored, space, options)
        ]
    return options


def _is_left_out(x: Any, stored: Settings, space: Space, options: Mapping[str, Any]) -> bool:
    """Whether `x` is a stored starting point that the new bounds, steps or constraints no longer allow."""
    try:
        if stored.space.to_list(stored.space.read(x, "x0")) not in stored.x0:
            return False
    except ValueError:
        return False
    try:
        x = space.read_inside(x, "x0", on_steps=True)
    except ValueError:
        return True
    texts = options["constraints"]
    return Rules(space, texts if isinstance(texts, list | tuple) else [texts]).barred_by(x) is not None


def continued_space(
    stored: Settings,
    space: Space,
    direction: str | None,
    objective: dict[str, Any] | None,
    path: Any,
    goals: tuple[Goal, ...] = (),
) -> Space:
    """`space` in the stored order of parameters, or an error that shows how the two studies differ."""
    added = [name for name, p in space.parameters.items() if name not in stored.space.parameters and _may_join(p)]
    before = _kinds(stored.space)
    now = {name: kind for name, kind in _kinds(space).items() if space.is_box or name not in added}
    for name, parameter in stored.space.parameters.items():  # the shell takes `80` for an Int, and `20:100` for a Float
        if isinstance(parameter, Int) and parameter.low == parameter.high and now.get(name) == "Float":
            before[name] = "Float"
    differences: list[tuple[str, Any, Any]] = []
    if before != now:
        gone, new = (
            [f"{name} ({kind})" for name, kind in one.items() if other.get(name) != kind]
            for one, other in ((before, now), (now, before))
        )
        differences.append(("parameters", gone, new))
    if dict(goals) != dict(stored.goals):
        differences.append(("goals", dict(stored.goals), dict(goals)))
    elif not goals and (direction := direction or "minimize") != stored.direction:
        differences.append(("direction", stored.direction, direction))
    if objective and stored.objective:
        differences += [
            (key, stored.objective.get(key), objective.get(key))
            for key in stored.objective | objective
            if not _same(key, stored.objective.get(key), objective.get(key))
        ]
    if differences:
        lines = "".join(f"\n  {what}: {_shown.repr(a)} stored, {_shown.repr(b)} now" for what, a, b in differences)
        advice = _advice(stored, space, goals, path)
        raise StoreError(f"{path} holds another study, and is untouched:{lines}\n{advice}")
    return space if space.is_box else Space({name: space.parameters[name] for name in [*before, *added]})


def _advice(stored: Settings, space: Space, goals: tuple[Goal, ...], path: Any) -> str:
    """The way on. The stored results are advised as a `prior` only where they can be read as one."""
    before, now = _kinds(stored.space), _kinds(space)
    is_named = not space.is_box and not stored.space.is_box
    if is_named and (gone := [name for name in before if name not in now]):
        return (
            f"To go on without {gone[0]!r}, keep it in the space with the one value that it now has, as a Choice of "
            "one or a range whose ends are equal. Or use a new store."
        )
    if is_named and any(name not in before and not _may_join(space.parameters[name]) for name in now):
        return "To add a parameter, give it the default that the stored trials had. Or use a new store."
    if not before.items() <= now.items() or (not is_named and before != now):
        return "Use a new store."
    if (new := [goal.name for goal in goals if goal.name not in stored.goal_names]) and len(goals) > 1:
        condition = f"If these results have {' and '.join(map(repr, new))} as their metrics"
    elif stored.several_goals and not goals:
        return "Use a new store."
    else:
        condition = "If these results still hold"
    return f"Use a new store. {condition}, pass prior=lipray.load({str(path)!r}), or --prior on the command line."


def _may_join(parameter: Parameter) -> bool:
    """Whether stored trials can do without a value for it."""
    return parameter.has_default or parameter.when is not None


def _refuse_gaps(ledger: Ledger, space: Space, path: Path) -> None:
    """A new or changed condition may make a parameter active in trials that have no value for it."""
    if not space.conditions and not ledger.settings.space.conditions:
        return
    for trial in ledger.trials:
        if lacking := space.lacking(ledger.all_values(trial.id)):
            raise StoreError(
                f"{path} is untouched: {lacking[0]!r} would be active in trial {trial.id}, which has no value for it. "
                "Give it the default that the stored trials had, or use a new store."
            )


def _kinds(space: Space) -> dict[str, str]:
    where = " in a box" if space.is_box else ""
    return {name: type(parameter).__name__ + where for name, parameter in space.parameters.items()}


def _same(key: str, before: Any, now: Any) -> bool:
    # A script's function is `__main__.f` when it is run, and `script.f` when it is imported.
    return bool(before == now or (key == "module" and "__main__" in (before, now)))
