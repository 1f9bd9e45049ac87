"""A phase's limits of cost and of time: what is left of them, and whether a point fits. See docs/time.md."""

import math
from collections import deque
from collections.abc import Iterable
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.special import erfcx, log_ndtr

from lipray.methods.protocol import Funds
from lipray.models.cost import CostModel
from lipray.results.costs import Charges
from lipray.results.status import Status
from lipray.results.stops import StopReason
from lipray.results.trial import Trial, has_result
from lipray.space.parameters import Array
from lipray.study.settings import Settings

# These bound the cost of the model.
_CAPACITY = 100
_REFIT_GROWTH = 1.05
_RECENT = 40  # trials, whose costs say how many more there will be
_SAFE_MARGIN = 10  # with room for so many of the dearest trial yet, any point fits

_THINKING_SECONDS = 0.02  # about what a proposal and its commit take, so no trial is quicker
_LEAST_SHARE = 0.002  # of a limit; a trial that costs less is no better bargain
_MOST_SHARE = 0.3  # of what is left, for one trial
_LAST_SHARE = 0.05  # of a limit; one trial may take all of that
_OVERDUE = 1.5  # a trial that has outrun its forecast needs at least this many times its age
_GRACE = 0.1  # the share of a limit by which a trial may overrun it, at
_SURELY = 1.28  # so many deviations: one time in ten
_FEWEST_TO_COMPARE = 4
_AMPLE = 3  # times the trials that another budget allows; a limit with such room changes nothing


class Account:
    """One limit, for the `cost_budget`. A running trial holds what it is expected to cost."""

    reason = StopReason.BUDGET

    def __init__(self, settings: Settings, metric: str | None, total: float) -> None:
        self._settings = settings
        self._metric = metric
        self._charges = Charges(metric, by_seconds=not settings.ordered)
        self._total = total
        self._spent = 0.0
        self._recent = deque[float](maxlen=_RECENT)
        self._known = deque[tuple[Array, float]](maxlen=_CAPACITY)  # what whole trials cost, or would have
        self._seen = 0
        self._fitted_at = 0
        self._dearest = 0.0
        self._longest = 0
        self._running: dict[int, Array] = {}
        self._width = 1

    @cached_property
    def _model(self) -> CostModel:
        return CostModel(self._settings.domain, np.random.default_rng(0))

    def started(self, trial_id: int, point: Array) -> None:
        self._running[trial_id] = point
        self._width = max(self._width, len(self._running))

    def heard(self, trial: Trial, point: Array | None) -> None:
        self._running.pop(trial.id, None)
        if not trial.status.means.costs_budget or (cost := self._charges.charge(trial)) is None:
            return
        if not trial.prior:
            self._spent += cost
            self._recent.append(cost + self._overhead)
        if has_result(trial):
            self._longest = max(self._longest, len(trial.curve))
        elif self._metric is None and trial.status is Status.PRUNED and trial.curve:
            cost *= max(self._longest / len(trial.curve), 1)
        elif self._metric is not None or trial.status is not Status.TIMEOUT:
            return  # its cost is a guess, or a quick failure's, which must not make its place look like a bargain
        if point is not None:
            self._known.append((point, max(cost, self._overhead, 1e-9 * self._total)))
            self._seen += 1
            self._dearest = max(self._dearest, cost)

    @property
    def _overhead(self) -> float:
        return _THINKING_SECONDS if self._metric is None else 0.0

    @property
    def _usual(self) -> float:
        return sum(self._recent) / len(self._recent) if self._recent else 0.0

    @property
    def room(self) -> float:
        """The most that one more trial may cost."""
        return self._total - self._spent - len(self._running) * self._usual

    @property
    def left(self) -> float:
        """For all further trials together."""
        return self.room

    @property
    def share_spent(self) -> float:
        return min(max(1 - self.room / self._total, 0.0), 1.0)

    @property
    def expected_trials(self) -> float:
        return max(self.left, 0.0) / self._usual if self._usual else math.inf

    @property
    def is_spent(self) -> bool:
        """Whether even half of the cheapest trial so far would not fit."""
        is_close = self.room < self._dearest
        return self.room <= 0 or (is_close and len(self._known) > 1 and self.room < min(c for _, c in self._known) / 2)

    def _fit(self, data: Iterable[tuple[Array, float]]) -> None:
        points, costs = map(np.array, zip(*data, strict=True))
        self._model.fit(self._settings.domain.unfolded(points), costs, self._seen)

    def _overdue(self) -> list[tuple[Array, float]]:
        """Running trials that have outlasted their forecast, with what they will then cost."""
        return []

    def log_costs(self, unfolded: Array) -> tuple[Array, Array]:
        if self._seen > _REFIT_GROWTH * self._fitted_at:
            self._fitted_at = self._seen
            self._fit(self._known)
            if overdue := self._overdue():
                self._fit([*self._known, *overdue])
        return self._model.predict(unfolded)

    def _log_cost(self, point: Array) -> tuple[float, float]:
        mean, deviation = self.log_costs(self._settings.domain.unfolded(point[None]))
        return float(mean[0]), float(deviation[0])

    @property
    def _known_logs(self) -> Array:
        return np.log([cost + self._overhead for _, cost in self._known])

    def fits(self, point: Array) -> bool:
        """Whether the trial is more likely than not to end within the limit, and unlikely to end far beyond it."""
        if self.room <= 0 or not self._known or self.room > _SAFE_MARGIN * self._dearest:
            return self.room > 0
        mean, deviation = self._log_cost(point)
        doubt = _SURELY * deviation * (len(self._known) >= _FEWEST_TO_COMPARE)
        return mean < math.log(self.room) + 1e-9 and mean + doubt < math.log(self.room + _GRACE * self._total + 1e-9)

    def price(self, point: Array) -> float:
        """What a whole trial there would cost, over what they have typically cost; 1 at the end of the limit."""
        if len(self._known) < _FEWEST_TO_COMPARE:
            return 1.0
        return math.exp((1 - self.share_spent) * (self._log_cost(point)[0] - self._known_logs.mean()))

    def log_weights(self, unfolded: Array, power: float) -> Array:
        """The chance to fit, over the cost to this power: what is gained for each unit, and cheap points first."""
        mean, deviation = self.log_costs(unfolded)
        expected = mean + deviation**2 / 2
        if not self._fitted_at:
            return -power * expected
        whole = self.left / max(1 - self.share_spent, 1e-9)
        most = min(self.room, max(_MOST_SHARE * self.left, _LAST_SHARE * whole))
        most, least = np.log(np.maximum([most, _LEAST_SHARE * whole], 1e-300))
        return log_ndtr((most - mean) / deviation) - power * np.logaddexp(expected, least)

    @property
    def spread(self) -> float:
        """The standard deviation of the logarithm of the costs so far."""
        if len(self._known) < _FEWEST_TO_COMPARE:
            return math.inf
        return float(self._known_logs.std())


class Deadline(Account):
    """The limit of time. Every worker has all that is left, and a trial that is still running says something too."""

    reason = StopReason.TIME_LIMIT

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings, None, 0.0)
        self.time_left = math.inf
        self._asked_at: dict[int, float] = {}
        self._earlier = 0.0

    def started(self, trial_id: int, point: Array) -> None:
        super().started(trial_id, point)
        if self.time_left < math.inf:
            self._asked_at[trial_id] = self.time_left
            if not self._total:
                self._total, self._earlier = self.time_left, self._spent

    def heard(self, trial: Trial, point: Array | None) -> None:
        self._asked_at.pop(trial.id, None)
        super().heard(trial, point)

    @property
    def room(self) -> float:
        return self.time_left

    @property
    def left(self) -> float:
        return max(self._width * self.time_left - len(self._running) * self._usual / 2, self.time_left)

    @property
    def share_spent(self) -> float:
        earlier = self._earlier if self._total else self._spent
        return 1 - self.time_left / ((self._total or self.time_left) + earlier / self._width)

    def _overdue(self) -> list[tuple[Array, float]]:
        if not (oldest := list(islice(self._asked_at, _CAPACITY // 2))):
            return []
        points = np.array([self._running[trial_id] for trial_id in oldest])
        ages = np.array([self._asked_at[trial_id] for trial_id in oldest]) - self.time_left
        mean, deviation = self._model.predict(self._settings.domain.unfolded(points))
        z = (np.log(np.maximum(ages, 1e-300)) - mean) / deviation
        # The mean of a normal variable beyond z, and at least a margin, since a model that was wrong is too sure.
        beyond = np.exp(mean + deviation * np.sqrt(2 / np.pi) / erfcx(np.maximum(z, 0) / np.sqrt(2)))
        return list(zip(points[z > 0], np.maximum(beyond, _OVERDUE * ages)[z > 0], strict=True))


class Spending:
    """All the limits of cost and time that a phase plans for. Most phases have none.

    Attributes:
        ran_out: the reason to give, while no further trial fits. The next result may change that.
    """

    def __init__(self, settings: Settings, *, has_deadline: bool) -> None:
        self._accounts: list[Account] = []
        self._deadline = Deadline(settings) if has_deadline else None
        if self._deadline:
            self._accounts.append(self._deadline)
        if settings.cost_budget and (settings.cost or not settings.ordered):
            self._accounts.append(Account(settings, settings.cost, settings.cost_budget))
        self.ran_out: StopReason | None = None
        self._refused: StopReason | None = None

    def __bool__(self) -> bool:
        return bool(self._accounts)

    def set_time_left(self, seconds: float | None) -> None:
        if self._deadline and seconds is not None:
            self._deadline.time_left = seconds

    def started(self, trial_id: int, point: Array) -> None:
        for account in self._accounts:
            account.started(trial_id, point)

    def heard(self, trial: Trial, point: Array | None) -> None:
        self.ran_out = None
        for account in self._accounts:
            account.heard(trial, point)

    @property
    def expected_trials(self) -> float:
        return min((account.expected_trials for account in self._accounts), default=math.inf)

    def is_spent(self) -> bool:
        self.ran_out = self.ran_out or next((account.reason for account in self._accounts if account.is_spent), None)
        return self.ran_out is not None

    def fits(self, point: Array) -> bool:
        self._refused = next((account.reason for account in self._accounts if not account.fits(point)), None)
        return self._refused is None

    def price(self, point: Array) -> float:
        return max((account.price(point) for account in self._accounts), default=1.0)

    def give_up(self) -> None:
        """No point that was tried fits."""
        self.ran_out = self._refused

    def funds(self, trials_left: float) -> Funds | None:
        """What a method is told: of the limit that runs out first, unless the budget of trials ends long before."""
        tightest = min(self._accounts, key=lambda account: account.expected_trials, default=None)
        if tightest is None or tightest.expected_trials > _AMPLE * trials_left:
            return None
        return Funds(tightest.share_spent, tightest.spread, tightest.log_weights)
