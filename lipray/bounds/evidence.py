"""All that the feasible results say about the optimum, whichever method chose the points."""

import math

import numpy as np
from numpy.typing import NDArray

from lipray.bounds.certificate import Certificate
from lipray.bounds.cones import Cones, Metric
from lipray.bounds.envelope import Envelope, confidence_radius, steepest_pair, telling_rows
from lipray.bounds.estimate import NOT_TOLD, TOO_FEW, TOO_LARGE, Estimate, estimate_floor, forecast_gains, within_reach
from lipray.bounds.gap import Forecast, Gap, Kind, Volume
from lipray.bounds.order import TrialOrder
from lipray.bounds.volume import active_share
from lipray.models.samples import Samples
from lipray.space.parameters import Array
from lipray.space.problem import Problem

# Each figure is worked out again when the number of results has grown by this factor.
_STOP_GROWTH = 1.1
_DISPLAY_GROWTH = 1.3
_VOLUME_GROWTH = 1.04
_VOLUME_COORDINATES = 60_000
_MOST_LEARNED_FROM = 1000
_SLOPE_MARGIN = 2.0


class Evidence:
    """Minimising, on the unit cube. `answer` is always one of the added points.

    What `gap_within` and `volume_within` answer depends on the results and on their own calls, and on no other call.

    Attributes:
        no_gap_reason: why the last call of `gap` gave None.
        no_forecast_reason: the same for `forecast`.
    """

    def __init__(self, problem: Problem) -> None:
        self.samples = Samples(problem.domain.dim)
        self.no_gap_reason: str | None = TOO_FEW
        self.no_forecast_reason: str | None = TOO_FEW
        self._problem = problem
        self._order = TrialOrder(problem.domain.dim)
        self._results = 0
        self._trials = 0  # the results, and the trials without a value
        self._certificate: Certificate | None = None
        if problem.lipschitz is not None:
            self._certificate = Certificate(Envelope(problem, self.samples, problem.lipschitz))
        self._contradiction: tuple[Array, Array, float] | None = None
        self._estimate = Estimate()
        self._estimated_at = 0
        self._stop_checked_at = 0
        self._stopped_on = Estimate()
        self._volume: tuple[int, Volume | None] = (0, None)
        self._volume_checked_at = 0

    def add(self, point: Array, value: float, trial_id: int | None = None) -> None:
        """Take in one feasible result. One that was known beforehand has no `trial_id`."""
        row = self.samples.add(point, value)
        if trial_id is not None:
            self._order.add(trial_id, row, value)
        self._results += 1
        self._trials += 1
        if self._certificate is None:
            return
        self._certificate.update(row)
        envelope = self._certificate.envelope
        points = self.samples.points
        if envelope.awaits_noise:
            return
        if envelope.steepest > envelope.slope and not envelope.noise_is_given:
            envelope.remeasure()
        if envelope.inconsistent_row is not None:
            self._contradiction = (
                points[envelope.inconsistent_row].copy(),
                points[envelope.inconsistent_row].copy(),
                math.inf,
            )
        elif envelope.steepest > envelope.slope:
            first, second = envelope.steepest_rows
            self._contradiction = (
                points[first].copy(),
                points[second].copy(),
                envelope.steepest / envelope.metric.unit,
            )
        if self._contradiction:
            self._certificate = None

    def add_valueless(self, point: Array, last_report: float | None = None) -> None:
        """Count a finished trial that failed or was infeasible, or one that was pruned after `last_report`."""
        self._trials += 1
        self._order.add_valueless(point, last_report)

    @property
    def contradiction(self) -> tuple[Array, Array, float] | None:
        """Two points, and the slope between them that voids the user's constant; one point twice voids the noise."""
        return self._contradiction

    @property
    def kind(self) -> Kind:
        """The strength of every figure: "certified" while the user's constant and noise level both stand."""
        return "certified" if self._certificate and self._certificate.envelope.noise_is_given else "estimated"

    def recommended(self) -> Array | None:
        """The point with the best proved value, where there is a certificate."""
        certificate = self._usable_certificate()
        return self.samples.points[certificate.envelope.best].copy() if certificate else None

    def gap(self, answer: Array, *, thorough: bool = True) -> Gap | None:
        """The gap at `answer`. Without `thorough` it may be a looser or older one, cheap enough for every result."""
        if not self._results:
            return None
        top = self._top(answer)
        tolerance = self._problem.tolerance
        if certificate := self._usable_certificate():
            level = None if tolerance is None else _level(top, tolerance)
            found = certificate.bound(level) if thorough else certificate.glance()
            self.no_gap_reason = None
            bound: float | None = min(found, float(certificate.envelope.lows[certificate.envelope.best]))
        elif self._certificate:
            bound = None
            self.no_gap_reason = "too few points have been repeated to measure the noise"
        else:
            bound = self._estimated_bound(answer, thorough)
        if bound is None and self._is_near_the_limit(top, tolerance or 0.0):
            bound = -math.inf
            self.no_gap_reason = None
        if bound is not None:
            bound = within_reach(bound, top, self._problem)
        if bound is not None and not math.isfinite(top - bound):
            bound = None
            self.no_gap_reason = TOO_LARGE
        return None if bound is None else Gap(top - bound, bound, self.kind)

    def forecast(self, answer: Array, n: int, *, thorough: bool = True) -> Forecast | None:
        """What `n` more trials would gain over `answer`. `thorough` is as for `gap`."""
        estimate = self._latest(thorough)
        features = estimate.features
        top = self._top(answer)
        room = top - within_reach(-math.inf, top, self._problem)
        if self._usable_certificate() and (gap := self.gap(answer, thorough=thorough)):
            room = min(room, gap.value)
        elif estimate.bound is not None and estimate.bound <= top and estimate.tells(top):
            room = min(room, top - estimate.bound)
        self.no_forecast_reason = None
        if room == 0 or features is None:
            return Forecast(n, 0.0, 0.0)
        if isinstance(features, str):
            self.no_forecast_reason = features
            return None
        likely, at_most = forecast_gains(features, n)
        return Forecast(n, min(likely, room), min(at_most, room))

    @property
    def estimate(self) -> Estimate:
        """From all the trials so far."""
        if self._estimated_at != self._trials:
            self._estimate = estimate_floor(self.samples, self._problem, self._order)
            self._estimated_at = self._trials
        return self._estimate

    def gap_within(self, answer: Array, tolerance: float) -> Kind | None:
        """Whether the gap is at most `tolerance`, and on what strength. It is asked after every result."""
        if self._is_near_the_limit(self._top(answer), tolerance):
            return self.kind
        if certificate := self._usable_certificate():
            envelope = certificate.envelope
            level = _level(self._top(answer), tolerance)
            return self.kind if envelope.lows[envelope.best] >= level and certificate.reaches(level) else None
        if self._certificate or self._stop_checked_at < self._trials <= _STOP_GROWTH * self._stop_checked_at:
            return None
        self._stop_checked_at = self._trials
        self._stopped_on = Estimate()
        top = self._top(answer)
        if not self.estimate.tells(top) or self.estimate.uncut < _level(top, tolerance):
            return None
        self._stopped_on = self.estimate
        return "estimated"

    def volume(self) -> Volume | None:
        """The share of the allowed points that is not ruled out.

        Without a user's constant that stands, it is estimated from twice the steepest slope in the results.
        """
        if self._volume[0] != self._results:
            self._volume = (self._results, self._measure_volume())
        return self._volume[1]

    def volume_within(self, share: float) -> Kind | None:
        """Whether at most `share` is not ruled out, and on what strength. It is asked after every result."""
        if self._results <= _VOLUME_GROWTH * self._volume_checked_at:
            return None
        self._volume_checked_at = self._results
        volume = self._measure_volume(share)
        return volume.kind if volume and volume.value + volume.error <= share else None

    def ruled_out(self, points: Array) -> NDArray[np.bool_]:
        """For each row, whether it is proved that the optimum is not there. An estimate rules nothing out."""
        if not (certificate := self._usable_certificate()) or self.kind != "certified":
            return np.zeros(len(points), bool)
        envelope = certificate.envelope
        floors = envelope.cones().floor(envelope.metric.places(points))[0]
        return (floors > envelope.ceiling) | ~envelope.domain.allowed(points, lenient=True)

    def _usable_certificate(self) -> Certificate | None:
        certificate = self._certificate
        return certificate if certificate and self._results and not certificate.envelope.awaits_noise else None

    def _row(self, answer: Array) -> int:
        if (row := self.samples.row(answer)) is None:
            raise ValueError("A gap is known only at a point that has a result.")
        return row

    def _noise(self) -> float:
        given = self._problem.noise
        return max(0.0 if given is None or isinstance(given, str) else given, self.samples.measured_noise or 0.0)

    def _top(self, answer: Array) -> float:
        """How high the answer's true value may be."""
        row = self._row(answer)
        if self._certificate:
            return float(self._certificate.envelope.highs[row])
        return float(self.samples.means[row]) + 2 * self._noise() / math.sqrt(self.samples.counts[row])

    def _is_near_the_limit(self, top: float, tolerance: float) -> bool:
        """Whether the best possible value alone puts the gap within the tolerance."""
        limit = self._problem.best_possible
        return limit is not None and 0 <= top - limit <= tolerance

    def _latest(self, thorough: bool) -> Estimate:
        return self.estimate if thorough or self._trials > _DISPLAY_GROWTH * self._estimated_at else self._estimate

    def _estimated_bound(self, answer: Array, thorough: bool) -> float | None:
        mean = float(self.samples.means[self._row(answer)])
        # Results that were pending at a stop do not undo it, unless they fall below its bound.
        estimate = self._stopped_on if self._stopped_on.bound is not None else self._latest(thorough)
        if estimate.bound is not None and mean < estimate.bound:
            estimate = self.estimate
        tells = estimate.tells(self._top(answer))
        self.no_gap_reason = None if tells else estimate.reason or NOT_TOLD
        return estimate.bound if tells else None

    def _measure_volume(self, rare: float = 0.0) -> Volume | None:
        domain = self._problem.domain
        most = max(64, _VOLUME_COORDINATES // (domain.dim + 8))
        if certificate := self._usable_certificate():
            envelope = certificate.envelope
            return Volume(
                *active_share(domain, envelope.metric, envelope.cones(most), envelope.ceiling, rare), self.kind
            )
        if self._certificate or len(self.samples) < min(domain.size, 10 + 2 * domain.dim):
            return None
        rows = telling_rows(self.samples.means, min(most, _MOST_LEARNED_FROM))
        metric = Metric(domain, user_units=False)
        places = metric.places(self.samples.points[rows])
        means = self.samples.means[rows]
        radii = confidence_radius(self._noise(), rows + 1, self.samples.counts[rows], self._problem.confidence)
        slope = _SLOPE_MARGIN * steepest_pair(places, means - radii, means + radii)[0]
        if not 0 < slope < math.inf:
            return None
        cones = Cones(places, means - radii, slope)
        return Volume(*active_share(domain, metric, cones, float((means + radii).min()), rare), "estimated")


def _level(top: float, tolerance: float) -> float:
    """The least bound whose gap, once rounded, is within the tolerance."""
    level = top - tolerance
    return level if top - level <= tolerance else math.nextafter(level, math.inf)
