"""A method under the guards that all methods share. `methods/protocol.py` says what it may count on."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from lipray.methods.protocol import BarredResult, Findings, Method, Outcome, Proposal, Search
from lipray.methods.scalarised import for_problem
from lipray.results.related import related_studies
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import Array
from lipray.space.slices import Slice
from lipray.study.outcomes import Outcomes
from lipray.study.points import SeenPoints
from lipray.study.pruning import Plan, Pruner
from lipray.study.settings import Settings
from lipray.study.spending import Spending

# Free answers cost no budget, but they cost time. A method gets so many at first, and earns more.
_FIRST_FREE_ANSWERS = 100
_FREE_ANSWERS_PER_KNOWN_POINT = 3
_FREE_ANSWERS_PER_TRIAL = 30
_TRIES_IN_A_SLICE = 5
_MOST_TOO_DEAR = 5  # proposals in a row, after which a limit of cost or time counts as spent
# Under a budget of steps, the method gets fresh estimates when the results have grown by this factor and number.
_REFRESH_GROWTH = 1.25
_REFRESH_GAP = 4


class Pick(NamedTuple):
    """The next point to evaluate, in the user's units and in the cube."""

    x: Any
    point: Array
    tag: Any = None
    plan: Plan = Plan()


class NoPick(Enum):
    WAIT = auto()
    STOP_MET = auto()
    EXHAUSTED = auto()
    OUT_OF_BUDGET = auto()


@dataclass(slots=True)
class _Pending:
    """A trial whose result the method has not had. `repeat_tags` are those of later proposals of the same point."""

    point: Array
    tag: Any = None
    repeat_tags: list[Any] = field(default_factory=list)


class _NothingToChoose:
    """Stands in where there is no budget left or no free parameter, which a real method need not cope with."""

    def ask(self, pending: Array, remaining: int) -> None:
        return None

    def tell(self, outcome: Outcome) -> None:
        pass


class Proposer:
    """It snaps proposals to the levels, answers repeats and barred points for free, and fills in random points.

    Attributes:
        seen: the first trial at each point.
        is_noisy: the user said so, or repeats have shown it.
        changes: counts all that changed the method's state, so that an ask which gave nothing can be logged if needed.
    """

    def __init__(
        self,
        settings: Settings,
        trials: list[Trial],
        method: Method,
        pruner: Pruner,
        spending: Spending,
        rng: np.random.Generator,
    ) -> None:
        self._settings = settings
        self._trials = trials
        self._related = related_studies(settings, trials)
        self._method = method
        self._pruner = pruner
        self._spending = spending
        self._outcomes = Outcomes(settings, pruner)
        self._method_rng, own_rng = rng.spawn(2)
        self._search: Search = _NothingToChoose()
        self._pending: dict[int, _Pending] = {}
        self._heard: dict[int, Array] = {}  # kept only under a budget of steps
        self._barred: list[BarredResult] = []
        self._free_answers = 0
        self._planned = 0
        self._known_at_start = 0
        self._estimate_replaced = False
        self.seen = SeenPoints(settings.space, settings.domain, own_rng)
        self.changes = 0
        self.is_noisy = bool(settings.noise)

    @property
    def has_method(self) -> bool:
        return not isinstance(self._search, _NothingToChoose)

    def start(self, budget: int, known: int, x0: int) -> None:
        """A fresh search, which is then to be told `known` results. The method's errors here are the user's."""
        self._planned = budget
        self._known_at_start = known
        self._estimate_replaced = False
        self._free_answers = _FIRST_FREE_ANSWERS + _FREE_ANSWERS_PER_KNOWN_POINT * known
        if budget > 0 and self._settings.domain.dim > 0:
            problem = self._settings.problem(budget, known, x0)
            problem = replace(problem, related_studies=self._related)
            self._search = for_problem(self._method, problem).start(problem, self._method_rng)
            for result in self._barred:
                self._search.learn(result)  # type: ignore[attr-defined]  # the same kind of search took it before

    def findings(self) -> Findings:
        found = self._search.findings() if hasattr(self._search, "findings") else Findings()
        # A method takes the estimates of pruned trials for values, and they must not choose the answer.
        return replace(found, recommended=None) if self._pruner.has_pruned else found

    def sees_noise(self) -> bool:
        """Whether the method's models put some of what they see down to noise."""
        return hasattr(self._search, "sees_noise") and self._search.sees_noise()

    def asked(self, trial_id: int, point: Array, tag: Any = None) -> None:
        self.seen.add(point, trial_id)
        self._pending[trial_id] = _Pending(point, tag)
        self._planned -= 1
        self._free_answers += _FREE_ANSWERS_PER_TRIAL

    def tell(self, trial: Trial, point: Array) -> None:
        """Give the method a result, or a cancellation."""
        self.changes += 1
        entry = self._pending.pop(trial.id, None) or _Pending(point)
        if trial.status is Status.CANCELLED:
            self.seen.remove(point, trial.id)
        elif self._settings.step_budget:
            self._remember(trial, point)
        outcome = self._outcomes.of(trial, point, entry.tag)
        self._search.tell(outcome)
        for tag in entry.repeat_tags:
            self._search.tell(replace(outcome, tag=tag, evaluated=False))

    def tell_if_barred(self, trial: Trial) -> None:
        """A method may learn from a result at a point that the constraints on parameters now bar."""
        if hasattr(self._search, "learn") and (result := self._outcomes.barred(trial)):
            self._barred.append(result)
            self._search.learn(result)
            self.changes += 1

    def _remember(self, trial: Trial, point: Array) -> None:
        """A trial that ran a pruned one's point again takes its place."""
        first = self.seen.trial_at(point)
        if first in self._heard and self._trials[first].status is Status.PRUNED:
            del self._heard[first]
            self.seen.remove(point, first)
            self.seen.add(point, trial.id)
            self._pruner.repeated(first)
            self._estimate_replaced = True
        # The first value gives a scale to the estimates of trials that were pruned before it.
        if trial.value is not None and self._heard and all(self._trials[each].value is None for each in self._heard):
            self._estimate_replaced = True
        self._heard[trial.id] = point

    def _refresh_if_due(self, remaining: int) -> None:
        """Start the method afresh, since it cannot be told that an estimate, or the number of trials, has changed."""
        due_at = max(_REFRESH_GROWTH * self._known_at_start, self._known_at_start + _REFRESH_GAP)
        is_stale = self._pruner.has_pruned and (len(self._heard) >= due_at or self._estimate_replaced)
        is_as_planned = self._planned > 0 and abs(remaining - self._planned) <= _REFRESH_GAP + self._planned / 2
        if not is_stale and is_as_planned:
            return
        self.start(remaining, len(self._heard), x0=0)
        self.changes += 1
        self._pending = {trial_id: _Pending(entry.point) for trial_id, entry in self._pending.items()}
        for trial_id, point in self._heard.items():
            self._search.tell(self._outcomes.of(self._trials[trial_id], point))

    def propose(self, remaining: int, trials_left: float, part: Slice | None) -> Pick | NoPick:
        """`remaining` is a forecast, and `trials_left` what the budget of trials allows."""
        if self._spending and hasattr(self._search, "plan_for"):
            self._search.plan_for(self._spending.funds(trials_left))
        for _ in range(_MOST_TOO_DEAR):
            pick = self._proposed_in(part, remaining) if part else self._proposed(remaining)
            if not isinstance(pick, Pick) or self._spending.fits(pick.point):
                return pick
            self._search.tell(Outcome(pick.point, None, tag=pick.tag, evaluated=False))
            self.changes += 1
        self._spending.give_up()
        return NoPick.WAIT if self._pending else NoPick.OUT_OF_BUDGET

    def _proposed_in(self, part: Slice, remaining: int) -> Pick | NoPick:
        """A slice that has no new point left says nothing of the rest of the space."""
        space = self._settings.space
        self.changes += 1
        pick = None
        if self._settings.step_budget:
            self._refresh_if_due(remaining)
        if part.domain.dim and hasattr(self._search, "keep_to"):
            self._search.keep_to(part)
            for _ in range(_TRIES_IN_A_SLICE):
                if (proposal := self._ask(remaining)) and (pick := self._vetted(proposal, remaining)):
                    break
            self._search.keep_to(None)
        if pick is None and (point := self.seen.new_point_in(part)) is not None:
            pick = Pick(space.decode(point), point)
        if pick is None:
            return NoPick.EXHAUSTED if self.seen.all_seen() and not self._pending else NoPick.WAIT
        x = part.exact(pick.x)
        return pick._replace(x=x, point=space.encode(x))

    def _ask(self, remaining: int) -> Proposal | None:
        pending = np.array([entry.point for entry in self._pending.values()])
        return self._search.ask(pending.reshape(len(self._pending), self._settings.domain.dim), remaining)

    def _proposed(self, remaining: int) -> Pick | NoPick:
        space = self._settings.space
        out_of_points = NoPick.WAIT if self._pending else NoPick.EXHAUSTED
        if not self.is_noisy and self.seen.all_seen():
            return out_of_points
        if self._settings.step_budget:
            self._refresh_if_due(remaining)
        while self._free_answers > 0:
            if (proposal := self._ask(remaining)) is None:
                if self._pending:
                    return NoPick.WAIT
                break
            if pick := self._vetted(proposal, remaining):
                return pick
            self._free_answers -= 1
            self.changes += 1
        if self.seen.all_seen() or (point := self.seen.new_point()) is None:
            self.changes += 1
            return out_of_points
        x = space.decode(point)
        return Pick(x, space.encode(x))

    def _vetted(self, proposal: Proposal, remaining: int) -> Pick | None:
        """The proposal as a pick; None if it was answered for free."""
        space = self._settings.space
        domain = self._settings.domain
        point = np.asarray(proposal.point, float)
        if point.shape != (domain.dim,) or not np.isfinite(point).all():
            raise ValueError(f"A proposal must be {domain.dim} finite numbers, not {proposal.point!r}.")
        # Decoding and encoding may move a point by a rounding error, so a repeat is looked up as it stands first.
        earlier = self.seen.trial_at(point)
        if earlier is None:
            snapped = domain.balanced(point[None], in_proportion=True)[0]
            if domain.constrained and not domain.allowed(snapped):
                self._search.tell(Outcome(snapped, None, tag=proposal.tag, evaluated=False))
                return None
            x = space.decode(snapped)
            point = space.encode(x)
            if (earlier := self.seen.trial_at(point)) is None:
                return Pick(x, point, proposal.tag)
        trial = self._trials[earlier]
        if proposal.replicate and self._may_repeat(remaining) and not self._settings.rules.barred_by(trial.x):
            return Pick(trial.x, point + 0.0, proposal.tag)
        if earlier in self._pending:
            self._pending[earlier].repeat_tags.append(proposal.tag)
        else:
            self._search.tell(replace(self._outcomes.of(trial, point, proposal.tag), evaluated=False))
        return None

    def _may_repeat(self, remaining: int) -> bool:
        """With no word of noise, a small discrete space is better spent on seeing every point."""
        settings = self._settings
        if settings.noise is None and not self.is_noisy:
            return settings.domain.size > (settings.budget or len(self.seen) + remaining)
        return self.is_noisy
