"""Whether a store's trials still hold after their objective was edited. docs/store.md gives the rules."""

import math
import statistics
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from scipy.special import stdtrit

from lipray.errors import is_number
from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.results.trial import Trial, quantities
from lipray.study.ledger import Ledger
from lipray.words import number

CODE = "the objective's code"
NO_CODE = "none"  # the digest of an objective that is all a library's
UNKNOWN_CODE = {CODE: "unknown"}  # the digests of results that were stored without any of the code

_MOST_REPEATS = 5
_LEVEL = 0.99  # of the last comparison
_EARLY_LEVEL = 0.9995  # of those before it
_NEGLIGIBLE = 1e-6  # a rewrite in single precision moves a value by less
_ROUNDING = 1e-12
_NAMES_SHOWN = 3


def changed_inputs(stored: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The names whose digests differ. A stored entry may hold two: from the start of a run, and from its end."""
    if not is_comparable(stored, now):
        return []
    return [name for name, digest in now.items() if digest not in stored.get(name, digest).split()]


def is_comparable(stored: Mapping[str, str], now: Mapping[str, str]) -> bool:
    """Not if the stored digests are of the older form, which had none for the code."""
    return bool(stored) and (CODE in stored) == (CODE in now)


class Verdict(Enum):
    HOLDS = auto()
    DIFFERS = auto()
    BROKEN = auto()  # the edited objective only fails, so nothing is known yet


class Check(NamedTuple):
    """One evaluation of a stored trial's point by the edited objective."""

    trial: Trial
    seed: int
    measurement: Measurement


class Edit:
    """A change of the objective that is yet to be judged, by evaluating the answer again.

    Attributes:
        verdict: None while another evaluation is needed.
        finding: what the evaluations showed, as a clause.
    """

    def __init__(self, ledger: Ledger, inputs: Mapping[str, str]) -> None:
        settings = ledger.settings
        self.inputs = dict(inputs)
        self.checks: list[Check] = []
        self._names = changed_inputs(ledger.inputs, inputs)
        self._is_unknown = ledger.inputs == UNKNOWN_CODE
        self._settings = settings
        self._results = [
            returned
            for trial in ledger.trials
            if trial.seed is not None and trial.status is not Status.OUTDATED
            if (returned := ledger.as_returned(trial.id)).status in (Status.OK, Status.INFEASIBLE)
            if settings.space.holds(trial.x) and not settings.rules.barred_by(trial.x)
        ]
        self.verdict = None if self._results else Verdict.DIFFERS
        self.finding = "no stored result could be checked"
        if self._results:
            best = ledger.result().best_trial
            ranked = sorted(self._results, key=lambda trial: not ledger.trials[trial.id].status.means.evidence)
            self._answer = next((trial for trial in ranked if best and trial.id == best.id), None) or min(
                ranked, key=lambda trial: math.inf if trial.value is None else settings.sign * trial.value
            )

    @property
    def change(self) -> str:
        if self._is_unknown:
            return "The store had no record of the objective's code"
        more = len(self._names) - _NAMES_SHOWN
        names = " and in ".join(self._names[:_NAMES_SHOWN]) + (f" and in {more} more" if more > 0 else "")
        return f"There was a change in {names}"

    @property
    def _failures(self) -> int:
        return sum(check.measurement.status.means.failure for check in self.checks)

    def next_check(self) -> tuple[Trial, int]:
        """The trial to evaluate, and the seed. Its own seed comes first, since that may repeat its noise too."""
        assert self._answer.seed is not None
        if self._failures < 2:
            return self._answer, (self._answer.seed + len(self.checks) - self._failures) % 2**31
        other = next((trial for trial in self._results if not self._is_at_the_answer(trial)), self._answer)
        return other, other.seed or 0

    def add(self, check: Check) -> None:
        self.checks.append(check)
        now = check.measurement
        subject = f"trial {self._answer.id}"
        if now.status.means.failure:
            self.verdict = Verdict.BROKEN if self._failures > 2 else None
        elif check.trial is not self._answer:
            self.verdict, self.finding = Verdict.DIFFERS, f"{subject} now fails"
        elif now.status is not self._answer.status:
            self.verdict, self.finding = Verdict.DIFFERS, f"{subject} is now {now.status.means.words}"
        else:
            self._compare(subject)

    def _compare(self, subject: str) -> None:
        new = [self._numbers(check.measurement) for check in self.checks if check.measurement.status.worked]
        old = [self._numbers(trial) for trial in self._results if self._is_at_the_answer(trial)]
        everywhere = [self._numbers(trial) for trial in self._results]
        self.verdict = Verdict.HOLDS
        for name, before in self._numbers(self._answer).items():
            olds, news, others = ([row[name] for row in rows if name in row] for rows in (old, new, everywhere))
            if not news or _is_the_same(before, news[0], others):
                continue
            agrees = self._agrees_within_noise(name, olds, news, len(others), is_last=len(new) >= _MOST_REPEATS)
            if agrees is None:
                self.verdict = None
            elif not agrees:
                was, now = _apart(statistics.fmean(olds), statistics.fmean(news))
                self.verdict, self.finding = Verdict.DIFFERS, f"the {name} of {subject} is now {now}, not {was}"
                return

    def _agrees_within_noise(
        self, name: str, old: list[float], new: list[float], rivals: int, *, is_last: bool
    ) -> bool | None:
        """A t-test of the two means. None if it takes another repeat to tell."""
        settings = self._settings
        given = settings.noise if name == settings.value_name or settings.several_goals else None
        freedom: float = len(old) + len(new) - 2
        if isinstance(given, float):
            noise, freedom, is_last = given, math.inf, True
        elif freedom:
            noise = math.sqrt(sum(statistics.pvariance(values) * len(values) for values in (old, new)) / freedom)
        else:
            return None
        goal = next((goal for goal in settings.all_goals if goal.name == name), None)
        shift = statistics.fmean(new) - statistics.fmean(old)
        allowed = stdtrit(freedom, _LEVEL if is_last else _EARLY_LEVEL) * math.sqrt(1 / len(old) + 1 / len(new))
        # The best of many draws was lucky, by about this much.
        if goal and goal.loss(statistics.fmean(new)) > goal.loss(statistics.fmean(old)):
            allowed += math.sqrt(2 * math.log(rivals) / len(old))
        if abs(shift) > allowed * noise:
            return False
        return True if is_last else None

    def _numbers(self, result: Trial | Measurement) -> dict[str, float]:
        """What decides the answer: the value or the goals, and the metrics that constraints name."""
        value, others = quantities(result)
        settings = self._settings
        named = {name: others.get(name) for name in (*settings.goal_names, *settings.rules.metrics)}
        named = named if settings.goals else {"value": value} | named
        return {name: float(entry) for name, entry in named.items() if is_number(entry) or isinstance(entry, bool)}  # type: ignore[arg-type]

    def _is_at_the_answer(self, trial: Trial) -> bool:
        return self._settings.space.to_list(trial.x) == self._settings.space.to_list(self._answer.x)


def _is_the_same(before: float, now: float, others: list[float]) -> bool:
    """But for rounding. The run's own spread sets the scale, so that neither an offset nor a value of 0 misleads."""
    spread = statistics.median(abs(other - before) for other in others)
    smaller, larger = sorted((spread, abs(before)))
    return abs(now - before) <= _NEGLIGIBLE * smaller + _ROUNDING * larger


def _apart(one: float, other: float) -> tuple[str, str]:
    digits = 6 if number(one) != number(other) else 15
    return number(one, digits), number(other, digits)
