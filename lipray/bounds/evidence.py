"""All that the feasible results say about the optimum, whichever method chose the points."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lipray.bounds.certificate import Certificate
from lipray.bounds.cones import Cones, Metric
from lipray.bounds.course import Course
from lipray.bounds.envelope import Envelope, confidence_radius, steepest_pair, telling_rows
from lipray.bounds.estimate import TOO_FEW, Reading, estimate_floor, within_reach
from lipray.bounds.gap import Forecast, Gap, Kind, Volume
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


@dataclass(frozen=True)
class _Fit:
    """An estimated bound, with the number of trials and the lowest mean at the time."""

    trials: int = 0
    bound: float | None = None
    reason: str | None = TOO_FEW
    lowest: float = math.inf
    reading: Reading | str | None = TOO_FEW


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
        self._course = Course(problem.domain.dim)
        self._results = 0
        self._trials = 0  # the results, and the trials without a value
        self._certificate: Certificate | None = None
        if problem.lipschitz is not None:
            self._certificate = Certificate(Envelope(problem, self.samples, problem.lipschitz))
        self._contradiction: tuple[Array, Array, float] | None = None
        self._fit = _Fit()
        self._stop_fit = 0
        self._stopped_on = _Fit()
        self._volume: tuple[int, Volume | None] = (0, None)
        self._volume_checked_at = 0

    def add(self, point: Array, value: float, trial_id: int | None = None) -> None:
        """Take in one feasible result. One that was known beforehand has no `trial_id`."""
        row = self.samples.add(point, value)
        if trial_id is not None:
            self._course.add(trial_id, row)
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

    def add_valueless(self, trial_id: int, point: Array, last_report: float | None = None) -> None:
        """Count a finished trial that failed or was infeasible, or one that was pruned after `last_report`."""
        self._trials += 1
        if last_report is not None and math.isfinite(last_report):
            self._course.add_pruned(trial_id, point, last_report)
        else:
            self._course.add_failed()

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
            bound = self._estimated_bound(float(self.samples.means[self._row(answer)]), thorough)
        if bound is None and self._is_near_the_limit(top, tolerance or 0.0):
            bound = -math.inf
            self.no_gap_reason = None
        if bound is not None:
            bound = within_reach(bound, top, self._problem)
        if bound is not None and not math.isfinite(top - bound):
            bound = None
            self.no_gap_reason = "it is too large for a float"
        return None if bound is None else Gap(top - bound, bound, self.kind)

    def forecast(self, answer: Array, n: int, *, thorough: bool = True) -> Forecast | None:
        """What `n` more trials would gain over `answer`. `thorough` is as for `gap`."""
        reading = self._latest_fit(thorough).reading
        top = self._top(answer)
        room = top - within_reach(-math.inf, top, self._problem)
        if self._usable_certificate() and (gap := self.gap(answer, thorough=thorough)):
            room = min(room, gap.value)
        self.no_forecast_reason = None
        if room == 0 or reading is None:
            return Forecast(n, 0.0, 0.0)
        if isinstance(reading, str):
            self.no_forecast_reason = reading
            return None
        likely, at_most = reading.gains(n)
        return Forecast(n, min(likely, room), min(at_most, room))

    @property
    def reading(self) -> Reading | None:
        """The features that the estimate and the forecast rest on, for their calibration."""
        reading = self._refit().reading
        return reading if isinstance(reading, Reading) else None

    def gap_within(self, answer: Array, tolerance: float) -> Kind | None:
        """Whether the gap is at most `tolerance`, and on what strength. It is asked after every result."""
        if self._is_near_the_limit(self._top(answer), tolerance):
            return self.kind
        if certificate := self._usable_certificate():
            envelope = certificate.envelope
            level = _level(self._top(answer), tolerance)
            return self.kind if envelope.lows[envelope.best] >= level and certificate.reaches(level) else None
        if self._certificate or self._stop_fit < self._trials <= _STOP_GROWTH * self._stop_fit:
            return None
        self._stop_fit = self._trials
        self._stopped_on = _Fit()
        fit = self._refit()
        if fit.bound is None or min(fit.bound, fit.lowest) < _level(self._top(answer), tolerance):
            return None
        self._stopped_on = fit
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

    def _refit(self) -> _Fit:
        if self._fit.trials != self._trials:
            estimate = estimate_floor(self.samples, self._problem, self._course)
            lowest = float(self.samples.means.min())
            self._fit = _Fit(self._trials, estimate.bound, estimate.reason, lowest, estimate.reading)
        return self._fit

    def _latest_fit(self, thorough: bool) -> _Fit:
        return self._refit() if thorough or self._trials > _DISPLAY_GROWTH * self._fit.trials else self._fit

    def _estimated_bound(self, mean: float, thorough: bool) -> float | None:
        # Results that were pending at a stop do not undo it, unless they fall below its bound.
        if self._stopped_on.bound is not None and mean >= min(self._stopped_on.bound, self._stopped_on.lowest):
            fit = self._stopped_on
        else:
            fit = self._latest_fit(thorough)
        self.no_gap_reason = fit.reason if fit.bound is None else None
        if fit.bound is None:
            return None
        bound = min(fit.bound, fit.lowest)
        return bound if mean >= bound else mean - (fit.lowest - bound)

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
