"""A running trial's reports, and the rule that says when to stop it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from lipray.errors import Pruned, is_number, warn
from lipray.results.measurement import Curve, read_number

# A curve's latest fall over the one before: up to the first ratio its trend counts in full, and from the second not at
# all. Real curves that are not yet levelling off would be carried far past the best ones. Tuned on practice recordings.
_LEVELLING = 0.4
_NOT_LEVELLING = 0.67


class Cutoff(NamedTuple):
    """At the report in this `position` (from 0), the minimised curve's level, less `momentum` times the fall that
    its `trend` promises, must be at most `most`. So a slow starter is not judged by its start alone.

    Reports are counted, since their steps may depend on a parameter, as iterations do on the size of a batch.
    """

    position: int
    most: float
    momentum: float = 0.0
    whole: int = 0


class StopRule(NamedTuple):
    """It is fixed when a trial is asked and travels with it, so a report waits for nobody and a run repeats exactly.

    Attributes:
        sign: the factor that turns a reported value into one to minimise.
        allowance: the most reports that the budget of steps leaves for the trial.
        may_finish: the allowance is that of a whole trial, so only a report beyond it prunes.
    """

    sign: float = 1.0
    cutoffs: tuple[Cutoff, ...] = ()
    allowance: int | None = None
    may_finish: bool = False


class CurveRecorder:
    """The reports of one attempt at a trial. `earlier` are those of the attempts before it.

    Attributes:
        curve: the reports that stand.
        verdict: why the trial is pruned, once it is.
    """

    def __init__(self, rule: StopRule, earlier: Curve | None = None) -> None:
        self._rule = rule
        self._is_first = True
        self._warned = False
        self.curve: Curve = list(earlier or [])
        self.verdict: str | None = None

    def record(self, value: Any, step: Any = None) -> tuple[float, float] | None:
        """Take one report, and return it if it is to be stored. Call `raise_if_pruned` after storing it."""
        if self.verdict:
            return None
        value = math.nan if value is None else read_number(value)
        step = self._read_step(step)
        if self._is_first:  # an attempt starts over, or goes on from a checkpoint
            rewind(self.curve, step)
            self._is_first = False
        if self.curve and step <= self.curve[-1][0]:
            self._warn_of_order(step)
            return None
        self.curve.append((step, value if math.isfinite(value) else math.nan))
        self.verdict = self._judge()
        return self.curve[-1]

    def raise_if_pruned(self) -> None:
        if self.verdict:
            raise Pruned(self.verdict)

    def _read_step(self, step: Any) -> float:
        if step is None:
            return self.curve[-1][0] + 1 if self.curve and not self._is_first else 0
        step = step.item() if hasattr(step, "item") else step
        if not is_number(step):
            raise TypeError(f"A report's step must be a finite number, such as the epoch, not {step!r}.")
        return step if isinstance(step, int) else float(step)

    def _judge(self) -> str | None:
        rule = self._rule
        step, value = self.curve[-1]
        if rule.allowance is not None and len(self.curve) > rule.allowance:
            return f"Its share of step_budget was spent at step {step:g}."
        for cutoff in (Cutoff(*entry) for entry in rule.cutoffs if entry[0] == len(self.curve) - 1):
            level, fall = trend([rule.sign * seen for _, seen in self.curve], len(self.curve), cutoff.whole)
            if not level - cutoff.momentum * fall <= cutoff.most:
                return f"It was pruned at step {step:g}, with {value:.6g}."
        if len(self.curve) == rule.allowance and not rule.may_finish:
            return f"It was pruned at step {step:g}, with {value:.6g}, to save steps for other trials."
        return None

    def _warn_of_order(self, step: float) -> None:
        if not self._warned:
            self._warned = True
            warn(
                f"A report at step {step:g} came after one at step {self.curve[-1][0]:g}, and is ignored, like any "
                "other that does not advance. Count the steps on through the whole trial, or leave step out."
            )


def trend(reports: Sequence[float], count: int, whole: int) -> tuple[float, float]:
    """The level of minimised reports after `count` of them, and how much further it seems set to fall.

    The level is the mean of the last third. If the falls from third to third shrink, they go on as a geometric series
    (Aitken's extrapolation) to a length of `whole` reports. Both are NaN if there are fewer than `count`.
    """
    if count > len(reports):
        return math.nan, math.nan
    size = count // 3
    if not size:
        return reports[count - 1], 0.0
    values = reports[count - 3 * size : count]
    first, second, third = (sum(values[start : start + size]) / size for start in (0, size, 2 * size))
    fall = second - third
    if not 0 < fall < _NOT_LEVELLING * (first - second):
        return third, 0.0
    ratio = fall / (first - second)
    trust = min((_NOT_LEVELLING - ratio) / (_NOT_LEVELLING - _LEVELLING), 1)
    thirds_left = max(whole - count, 0) / size + 0.5  # a mean stands for the middle of its third
    return third, trust * fall * ratio * (1 - ratio**thirds_left) / (1 - ratio)


def rewind(curve: Curve, step: float) -> None:
    """Drop the reports from `step` on, which a new attempt makes again."""
    while curve and curve[-1][0] >= step:
        curve.pop()
