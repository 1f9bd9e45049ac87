"""What a study keeps of related ones, and how far its own results bear each of them out."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np

from lipray.errors import is_number
from lipray.results.front import losses
from lipray.results.status import Status
from lipray.results.trial import Trial, has_result, quantities
from lipray.space.parameters import Choice, Parameter
from lipray.space.related import RelatedStudy, is_scale
from lipray.space.space import Space
from lipray.words import percent

if TYPE_CHECKING:
    from lipray.results.summary import Summary
    from lipray.study.settings import Settings

# These bound the size of the store, and the cost of a proposal.
MOST_ROWS = 160
_MOST_CELLS = 20_000
_FEWEST_ROWS = 20
_MOST_EDITS = 3
_LONG_LIST = 200  # of a longer Choice, only the values that were tried are kept


class Kept(TypedDict):
    """A related study in the store, the best rows first. `values` has a list for each goal, in this study's sign."""

    name: str
    space: dict[str, Any]
    points: list[list[Any]]
    values: dict[str, list[float | None]]
    feasible: list[bool]


class Row(NamedTuple):
    """One result: its point by name, and its values by the names of this study's goals."""

    x: dict[str, Any]
    values: dict[str, float]
    feasible: bool


def own_rows(trials: Iterable[Trial], settings: "Settings") -> list[Row]:
    """Of trials that have this study's parameters and goals."""
    rules = settings.rules

    def row(trial: Trial) -> Row:
        value, metrics = quantities(trial)
        breaks = rules.on_metrics and not rules.absent_metric(metrics) and rules.breaches(trial.x, value, metrics)
        return Row(settings.space.named(trial.x), {settings.value_name: value} | trial.values, not breaks)  # type: ignore[arg-type]

    return [row(trial) for trial in trials if has_result(trial)]


def kept(name: str, space: Space, rows: Sequence[Row], settings: "Settings") -> Kept | None:
    """The best rows and a spread of the others, in a space that holds them. None if no row has a place and a value."""
    rows = [row for row in rows if _has_a_place(row.x, space) and any(map(is_number, row.values.values()))]
    if not rows:
        return None
    goals = [goal.name for goal in settings.all_goals]
    costs = losses(settings.all_goals, np.array([[row.values.get(goal) for goal in goals] for row in rows], float))
    # With several goals, the rows near the front have few others that beat them, which their ranks' product reflects.
    ranks = (np.argsort(np.argsort(costs, axis=0, kind="stable"), axis=0) + 1.0)[:, ~np.isnan(costs).all(0)]
    order = np.lexsort((ranks.prod(1), [not row.feasible for row in rows]))
    if len(order) > (most := min(MOST_ROWS, max(_MOST_CELLS // len(space.names), _FEWEST_ROWS))):
        spread = np.linspace(most // 4, len(order) - 1, most - most // 4).astype(int)
        order = np.append(order[: most // 4], order[spread])
    rows = [rows[k] for k in order]
    parameters = {
        key: _holding(parameter, [row.x[key] for row in rows if key in row.x], key in space.conditions.switches)
        for key, parameter in space.parameters.items()
    }
    return Kept(
        name=name,
        space=Space(parameters).to_json(),
        points=[[row.x.get(key) for key in space.names] for row in rows],
        values={goal: [row.values.get(goal) for row in rows] for goal in goals},
        feasible=[row.feasible for row in rows],
    )


def _has_a_place(x: dict[str, Any], space: Space) -> bool:
    def is_placed(parameter: Parameter, value: Any) -> bool:
        return parameter.holds(value) if isinstance(parameter, Choice) else value > 0 or not parameter.log

    is_whole = len(x) == len(space.names) or not space.lacking(x)
    return is_whole and all(is_placed(space.parameters[name], value) for name, value in x.items())


def _holding(parameter: Parameter, tried: list[Any], is_switch: bool) -> Parameter:
    """Only what a model of these values needs of it."""
    if not isinstance(parameter, Choice):
        low, high = min([parameter.low, *tried]), max([parameter.high, *tried])
        kind: Any = type(parameter)
        return kind(low, high, log=parameter.log, when=parameter.when)
    options = parameter.options
    if len(options) > _LONG_LIST and not is_switch:
        options = tuple(options[k] for k in sorted({int(parameter.number(value)) for value in tried}) or [0])
    return Choice(options, ordered=parameter.ordered, when=parameter.when)


def related_studies(settings: "Settings", trials: Sequence[Trial]) -> tuple[RelatedStudy, ...]:
    """Those that the user named, and the latest groups of the study's own outdated trials."""
    if settings.method["name"] != "auto":
        return ()
    groups = defaultdict[str | None, list[Trial]](list)
    for trial in trials:
        if trial.status is Status.OUTDATED:
            groups[trial.error].append(trial)
    outdated = [
        kept(f"outdated trials {group[0].id} to {group[-1].id}", settings.space, own_rows(group, settings), settings)
        for group in list(groups.values())[-_MOST_EDITS:]
    ]
    return tuple(_for_models(study, settings) for study in [*settings.related, *outdated] if study)


def _for_models(study: Kept, settings: "Settings") -> RelatedStudy:
    theirs = Space.from_json(study["space"]).parameters
    space = Space({name: _joined(p, settings.space.parameters.get(name)) for name, p in theirs.items()})
    numbers = np.array([space.numbers_of(space.from_list(row)) for row in study["points"]])
    goals = settings.all_goals
    values = [goal.sign * np.array(study["values"][goal.name], float) - (goal.aim or 0.0) for goal in goals]
    aimed = tuple(k for k, goal in enumerate(goals) if goal.aim is not None)
    return RelatedStudy(study["name"], space, numbers, np.column_stack(values), np.array(study["feasible"]), aimed)


def _joined(theirs: Parameter, ours: Parameter | None) -> Parameter:
    """Their Choice with ours added, so that its model knows what it has not tried, and what we know of the choices."""
    if not (isinstance(theirs, Choice) and isinstance(ours, Choice)) or (is_scale(theirs) and is_scale(ours)):
        return theirs
    if all(map(ours.holds, theirs.options)):
        return replace(ours, when=theirs.when, default=theirs.default)
    texts = set(map(str, theirs.options))
    more = [value for value in ours.options if not theirs.holds(value) and str(value) not in texts]
    return replace(theirs, values=[*theirs.options, *more], ordered=theirs.ordered and not more)


def trust_in_related(summary: "Summary") -> dict[str, float]:
    """By name, the chance that each related study helps to predict this one's results."""
    if not (studies := related_studies(summary.settings, summary.trials)):
        return {}
    from lipray.models.transfer import Transfer  # its models are slow to import
    from lipray.results.observations import Observations

    seen = Observations(summary)
    values = np.column_stack([seen.costs(goal.name) for goal in summary.settings.all_goals])
    trust = Transfer(seen.domain, studies).trust(seen.points, values)
    return {study.name: round(chance, 2) for study, chance in zip(studies, trust.tolist(), strict=True)}


def trust_sentence(trust: dict[str, float]) -> str | None:
    listed = ", ".join(f"{name} {percent(chance)}" for name, chance in trust.items())
    return f"Trust in the related studies (estimated): {listed}." if trust else None
