"""The points that were evaluated more than once, and how far their results scatter."""

import statistics
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

from lipray.results.digits import digits_between
from lipray.results.trial import Trial, has_result
from lipray.words import number

if TYPE_CHECKING:
    from lipray.study.settings import Settings

_LISTED = 30


class RepeatedPoint(NamedTuple):
    """`means` and `sds` (sample standard deviations) are by goal, or under "value"."""

    x: Any
    ids: list[int]
    means: dict[str, float]
    sds: dict[str, float]

    def mean_text(self, name: str) -> str:
        """With digits enough to show its scatter."""
        mean = self.means[name]
        return number(mean, max(digits_between(mean, mean + self.sds[name]) - 3, 6))


def repeated_points(trials: Iterable[Trial], settings: "Settings") -> list[RepeatedPoint]:
    """Those with two results or more. A result that breaks a constraint was measured too, and counts."""
    by_point: dict[tuple[Any, ...], list[Trial]] = {}
    for trial in (trial for trial in trials if has_result(trial) and trial.status.means.finished):
        point = tuple((value, isinstance(value, bool)) for value in settings.space.to_list(trial.x))
        by_point.setdefault(point, []).append(trial)
    return [_summed_up(repeats) for repeats in by_point.values() if len(repeats) > 1]


def _summed_up(repeats: list[Trial]) -> RepeatedPoint:
    results: list[dict[str, Any]] = [trial.values or {"value": trial.value} for trial in repeats]
    columns = {name: [result[name] for result in results] for name in results[0]}
    means = {name: statistics.mean(values) for name, values in columns.items()}
    sds = {name: statistics.stdev(values) for name, values in columns.items()}
    return RepeatedPoint(repeats[0].x, [trial.id for trial in repeats], means, sds)


def replicate_lines(trials: Iterable[Trial], settings: "Settings") -> list[str]:
    """A listing of the repeated points under a title; nothing if there are none."""
    points = repeated_points(trials, settings)
    lines = [f"  {_in_words(point, settings)}" for point in points[:_LISTED]]
    if len(points) > _LISTED:
        lines.append(f"  ... and {len(points) - _LISTED} more")
    return ["Repeated points (mean ± standard deviation):", *lines] if lines else []


def _in_words(point: RepeatedPoint, settings: "Settings") -> str:
    figures = ", ".join(f"{name} {point.mean_text(name)} ± {point.sds[name]:.2g}" for name in point.means)
    return f"trial {point.ids[0]}, {len(point.ids)} times: {figures}, at {settings.space.describe(point.x)}"
