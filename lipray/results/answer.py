"""Which trial is the answer so far. A running search and a reader of its store both decide that here."""

import math
from collections import deque
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from lipray.bounds.evidence import Evidence
from lipray.bounds.gain import OPENING, run_gain
from lipray.bounds.gap import Gap
from lipray.models.samples import Samples
from lipray.results.comparability import Comparability
from lipray.results.draws import Draws, Winner
from lipray.results.front import Front, FrontKeeper
from lipray.results.known_points import Contradiction, KnownPoints
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import Array, Choice
from lipray.words import counted

if TYPE_CHECKING:
    from lipray.study.settings import Settings

_NEXT_TO_NOTHING = 1e-6  # of a run's gain
_CLEARLY = 4  # standard deviations of the noise
_ALLOWED_DRAWS = 512
_NAMED = 3


class Answer(NamedTuple):
    """The first trial at the recommended point, and the mean of `size` values seen there, in the user's sign.

    Attributes:
        repeats: the same as `size` if those values all came after the point was chosen; otherwise 0.
    """

    trial: Trial
    point: Array
    value: float
    standard_error: float | None = None
    size: int = 1
    repeats: int = 0


class Leaderboard:
    """The feasible trials of a study, with the evidence that they give.

    With several goals it has a front, and no answer or evidence.

    Attributes:
        winner: under noise, the point that the study has chosen and repeats.
    """

    def __init__(self, settings: "Settings") -> None:
        self.settings = settings
        self.evidence = Evidence(settings.problem())
        self.draws = Draws()
        self.winner: Winner | None = None
        self._first_at: list[Trial] = []
        self.lowest = math.inf
        self._lowest_row = 0
        self._keeper = FrontKeeper(settings.goals, settings.domain.dim) if settings.several_goals else None
        self._opening: list[float] = []
        self._advances = 0
        self._reports = Comparability()
        self._known = [KnownPoints(settings.domain.dim) for _ in range(max(len(settings.goals), 1))]
        self._branches: dict[str, bool] = {}  # whether any trial of each has worked
        # Where the search stood before each of the last `patience` evaluations.
        self._stood_at: deque[float | None] = deque(maxlen=settings.patience or 0)

    def add(self, trial: Trial, point: Array) -> None:
        """Take in a trial that has ended, in whatever way."""
        if trial.status.means.finished:
            self.draws.add(trial, point)
            for branch in self._branches_of(trial):
                self._branches[branch] = self._branches.get(branch, False) or trial.status.worked
        if trial.prior:
            self._stood_at.clear()
        elif trial.status.means.finished:
            self._stood_at.append(self._standing)
            if not trial.status.means.evidence:
                self.evidence.add_valueless(point, self._last_report(trial))
        if not trial.status.means.evidence:
            return
        values = [goal.loss(trial.values[goal.name]) for goal in self.settings.goals] if self._keeper else None
        for known, value in zip(self._known, values or [self.settings.sign * (trial.value or 0.0)], strict=True):
            known.add(trial, point, value)
        vars(self).pop("contradicted_prior", None)
        if self._keeper is None:
            self._add_value(trial, point)
        elif self._keeper.add(trial, point):
            self._advances += 1

    def _branches_of(self, trial: Trial) -> list[str]:
        """Each choice that it makes, and each side of a condition that it is on, in words."""
        if self.settings.space.is_box:
            return []
        parameters = self.settings.space.parameters
        choices = [f"with {name}={x!r}" for name, x in trial.x.items() if isinstance(parameters[name], Choice)]
        sides = [f"{'with' if name in trial.x else 'without'} {name}" for name, p in parameters.items() if p.when]
        return choices + sides

    @property
    def unknown_branch(self) -> str | None:
        """A clause on a part of the space that has no result. The optimum may be there, so there is no gap."""
        if failed := next((branch for branch, has_worked in self._branches.items() if not has_worked), None):
            return f"every trial {failed} failed"
        return self.untried_choices

    @property
    def untried_choices(self) -> str | None:
        """A clause that names them."""
        untried = [choice for choice in self._choices if f"with {choice}" not in self._branches]
        if not untried:
            return None
        more = f" and {counted(len(untried) - _NAMED, 'other choice')}" if len(untried) > _NAMED else ""
        return f"{', '.join(untried[:_NAMED])}{more} {'was' if len(untried) == 1 else 'were'} never tried"

    @cached_property
    def _choices(self) -> list[str]:
        """In words. Constraints and conditions may bar some, so there a sample shows which can be tried."""
        space, domain = self.settings.space, self.settings.domain
        choices = {name: p for name, p in space.parameters.items() if isinstance(p, Choice) and p.levels > 1}
        options = {name: list(choice.options) for name, choice in choices.items()}
        if limited := [name for name, choice in choices.items() if choice.when or domain.constrained]:
            points = [space.decode(point) for point in domain.sample(_ALLOWED_DRAWS, np.random.default_rng(0))]
            options |= {name: [x[name] for x in points if name in x] for name in limited}
        return list(dict.fromkeys(f"{name}={option!r}" for name, each in options.items() for option in each))

    @cached_property
    def contradicted_prior(self) -> Contradiction | None:
        """As `KnownPoints.contradiction`, for any goal."""
        return next(filter(None, (known.contradiction() for known in self._known)), None)

    def _last_report(self, trial: Trial) -> float | None:
        if trial.status is Status.PRUNED and trial.curve and self._reports.is_the_value and self._reports.sign:
            return self._reports.sign * trial.curve[-1][1]
        return None

    def _add_value(self, trial: Trial, point: Array) -> None:
        assert trial.value is not None
        value = self.settings.sign * trial.value
        if trial.curve:
            self._reports.add(trial.curve, value)
        if len(self._opening) < OPENING:
            self._opening.append(value)
        samples = self.evidence.samples
        self.evidence.add(point, value, None if trial.prior else trial.id)
        if len(samples) > len(self._first_at):
            if value < self.lowest:
                self._lowest_row = len(self._first_at)
            self._first_at.append(trial)
        self.lowest = min(self.lowest, value)

    @property
    def _standing(self) -> float | None:
        """A number that falls as the search gains; None before the first feasible result."""
        if self._keeper:
            return -self._advances or None
        return self.lowest if self._opening else None

    @property
    def has_stalled(self) -> bool:
        """Whether the last `patience` evaluations gained next to nothing, or added nothing to the front."""
        now = self._standing
        if len(self._stood_at) != self.settings.patience or self._stood_at[0] is None or now is None:
            return False
        negligible = 0.0 if self._keeper else _NEXT_TO_NOTHING * run_gain(self._opening, self.lowest)
        return self._stood_at[0] - now <= negligible

    @property
    def samples_by_goal(self) -> list[Samples]:
        return self._keeper.samples if self._keeper else [self.evidence.samples]

    def front(self) -> Front | None:
        """None with one goal."""
        return self._keeper.front() if self._keeper else None

    @property
    def has_finals(self) -> bool:
        """Whether the study picks the answer under noise. Other methods than "auto" have their own rules."""
        return self.settings.method["name"] == "auto" and not self._keeper

    @property
    def noise(self) -> float:
        """The standard deviation as given, or as repeats have shown it; else 0. Of several goals, the largest."""
        given = self.settings.noise
        return max(known.measured_noise for known in self._known) if given in (None, "auto") else float(given or 0.0)

    @property
    def untested(self) -> Array | None:
        """The point to repeat as a test for noise, while nothing is known of that."""
        noise = self.settings.noise
        is_open = noise == "auto" or (noise is None and self.settings.method["name"] == "auto")
        return self._known[0].untested if is_open else None

    @property
    def target(self) -> float | None:
        """As minimised."""
        settings = self.settings
        return settings.lowest_possible if settings.target is None else settings.sign * settings.target

    def first_at(self, point: Array) -> Trial:
        """Of a point that has a feasible result."""
        return self._first_at[cast(int, self.evidence.samples.row(point))]

    def leaders(self, count: int) -> list[Array]:
        """The points with the best means. A mean of many is worth more than one lucky draw."""
        samples = self.evidence.samples
        rows = np.argsort(samples.means + 2 * self.noise / np.sqrt(samples.counts), kind="stable")
        return list(islice(filter(self.draws.is_sound, (samples.points[row] for row in rows)), count))

    @property
    def winner_stands(self) -> bool:
        """Not if a result that came after the choice is clearly better."""
        if (winner := self.winner) is None:
            return False
        samples = self.evidence.samples
        bar = min(winner.lowest, samples.means[samples.row(winner.point)] - _CLEARLY * self.noise)
        return bool(samples.means.min() >= bar)

    def answer(self, favoured: Array | None = None) -> Answer | None:
        """The winner, else the certificate's point, else the method's favourite, else the one with the best mean."""
        samples = self.evidence.samples
        if not len(samples):
            return None
        winner = self.winner if self.winner_stands else None
        point = winner.point if winner else self.evidence.recommended()
        if point is None and self.settings.noise != 0:
            point = favoured
        row = None if point is None else samples.row(point)
        if row is None:
            leaders = self.leaders(1) if samples.measured_noise else []
            row = samples.row(leaders[0]) if leaders else self._lowest_row
        assert row is not None
        trial, point = self._first_at[row], samples.points[row]
        if not (noise := self.noise):
            return Answer(trial, point, self.settings.sign * float(samples.means[row]) + 0.0)
        is_given = isinstance(self.settings.noise, float)
        fresh = winner and self.draws.mean(point, noise, is_given=is_given, since=winner.chosen_at)
        mean = fresh or self.draws.mean(point, noise, is_given=is_given)
        assert mean
        return Answer(trial, point, mean.value, mean.standard_error, mean.size, mean.size if fresh else 0)

    def gap(self, answer: Answer | None, *, thorough: bool = True) -> Gap | None:
        """The gap in the user's sign."""
        if answer and (branch := self.unknown_branch):
            self.evidence.no_gap_reason = branch
            return None
        gap = answer and self.evidence.gap(answer.point, thorough=thorough)
        return Gap(float(gap.value), self.settings.sign * float(gap.bound) + 0.0, gap.kind) if gap else None

    def contradiction(self) -> str | None:
        """A message, if the data speak against the user's constants."""
        possible = self.settings.lowest_possible
        if possible is not None and self.lowest < possible and not self.settings.noise:
            return (
                f"A trial gave {self.settings.sign * self.lowest:.6g}, which beats "
                f"best_possible={self.settings.sign * possible:g}. Correct that option, or the objective."
            )
        if (found := self.evidence.contradiction) is None:
            return None
        rows = [self.evidence.samples.row(point) for point in found[:2]]
        first, second = (
            f"trial {trial.id} ({self.settings.space.describe(trial.x)})"
            for trial in (self._first_at[row] for row in rows if row is not None)
        )
        if rows[0] == rows[1]:
            cause = f"The values at {first} differ by more than noise={self.settings.noise} allows"
        else:
            cause = (
                f"The data contradict lipschitz={self.settings.lipschitz}: the slope between {first} and {second} "
                f"is at least {found[2]:.6g}"
            )
        return f"{cause}. The certificate is void, and the gap is only estimated."
