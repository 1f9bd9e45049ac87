"""How well the data determine each parameter of a fit, from the stored trials alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from lipray.models.jacobian import Jacobian, Surroundings, jacobian_at_origin, surroundings
from lipray.models.scales import sizes_at
from lipray.results.fit_errors import Mask, Spread, is_at_minimum, pressed_to_a_bound, spread_of
from lipray.results.fitted import FittedCurve, curves_of_data, fitted_curves
from lipray.results.outliers import outliers_among
from lipray.results.plain import plain_data
from lipray.results.status import Status
from lipray.results.trial import Trial
from lipray.space.parameters import Array, Choice, Float, Int
from lipray.space.space import Space

if TYPE_CHECKING:
    from lipray.study.settings import Settings

_NO_AXIS = -1
_UNFINISHED = 0.5  # a fit whose next step would remove this share of its value cannot tell outliers yet,
_GROSS = 100.0  # but for those that are this many times all the others together


@dataclass(frozen=True, eq=False)
class Fit:
    """The uncertainty of a least-squares answer. It is estimated, from the slopes of the residuals at `x`.

    Attributes:
        errors: each parameter's standard error, in the type of `x`, scaled by the residuals' variance as in SciPy's
            `curve_fit`, but never below what a known sigma implies. It is infinite for an `undetermined` parameter.
            It is NaN for one that is `at_bound` or `unmeasured`, and for one that was held: a choice, a fixed value,
            or steps that are wider than the error.
        correlations: a matrix in the order of `names`, with NaN where an error is not finite.
        residuals: those of the best trial, before any loss: fitted less measured, over sigma. Missing data have none.
        outliers: the measurements that lie too far from a fit of the others, as indices into `data`, and otherwise
            into `residuals`. In one sound fit of a hundred, there is one by chance.
        names: all parameters of the space, in its order.
        values: theirs at `x`; None for an inactive one.
        undetermined: the parameters that the data do not determine, alone or in some combination.
        at_bound: those that sit on a bound. The others' errors are with these held there.
        unmeasured: those for which too few trials lie near `x` to measure the slopes.
        degrees_of_freedom: the number of residuals, less that of the parameters that they determine.
        at_minimum: false if the slopes show a fit that is better by more than one standard error.
        sigma_is_known: the residuals are in units of their measurements' standard deviations, so their sum is χ².
        loss: the name of what was minimised.
    """

    errors: Any
    correlations: Array
    residuals: Array
    names: tuple[str, ...]
    values: tuple[Any, ...]
    undetermined: tuple[str, ...]
    at_bound: tuple[str, ...]
    unmeasured: tuple[str, ...]
    degrees_of_freedom: int
    at_minimum: bool
    sigma_is_known: bool
    loss: str
    outliers: tuple[Any, ...]
    _is_outlier: Mask
    _curves: list[FittedCurve]

    @property
    def covariance(self) -> Array:
        """A matrix in the order of `names`, as `curve_fit` gives it, with NaN where an error is not finite."""
        errors = self.errors
        errors = np.array([errors.get(name, math.nan) for name in self.names]) if isinstance(errors, dict) else errors
        errors = np.where(np.isfinite(errors), errors, math.nan)
        return self.correlations * np.outer(errors, errors)

    def to_dict(self) -> dict[str, Any]:
        """As data that JSON can hold: a number that is not finite is None."""
        errors = self.errors
        return {
            "errors": {k: _finite(e) for k, e in errors.items()} if isinstance(errors, dict) else _finite(errors),
            "correlations": _finite(self.correlations),
            "residuals": self.residuals.tolist(),
            "undetermined": list(self.undetermined),
            "at_bound": list(self.at_bound),
            "unmeasured": list(self.unmeasured),
            "degrees_of_freedom": self.degrees_of_freedom,
            "at_minimum": self.at_minimum,
            "sigma_is_known": self.sigma_is_known,
            "loss": self.loss,
            "outliers": plain_data(self.outliers),
        }

    def __repr__(self) -> str:
        named = {"undetermined": self.undetermined, "at_bound": self.at_bound, "unmeasured": self.unmeasured}
        named["outliers"] = self.outliers
        return f"Fit(errors={self.errors}{''.join(f', {key}={names}' for key, names in named.items() if names)})"


def _finite(numbers: Any) -> Any:
    plain = np.array(numbers, object)
    plain[~np.isfinite(numbers)] = None
    return plain.tolist()


def curves_of(fit: Fit) -> list[FittedCurve]:
    """For lipray's own outputs, like `outlier_mask`. As attributes they would be promised to users."""
    return fit._curves  # noqa: SLF001


def outlier_mask(fit: Fit) -> Mask:
    """An entry for each residual."""
    return fit._is_outlier  # noqa: SLF001


def fit_of(trials: Sequence[Trial], answer: Trial, settings: "Settings") -> Fit | None:
    """None if the answer has no residuals."""
    if (misfit := settings.misfit) is None or answer.residuals is None:
        return None
    space = settings.space
    sigma_is_known = misfit.loss.sigma_is_known
    residuals = np.array(answer.residuals, float)
    values = space.named(answer.x)
    space = space.with_room_at(answer.x)  # so that a parameter on a bound has an axis to be held by
    ranges = [
        _Range(name, axis, parameter, values[name])
        for axis, (name, parameter) in enumerate(zip(space.axis_names, space.axes, strict=True))
        if name in values and not isinstance(parameter, Choice)
    ]
    least_variance = 1.0 if sigma_is_known else 0.0
    near = _surroundings(trials, answer, space, [each.axis for each in ranges])
    ranges = [each._replace(scale=scale) for each, scale in zip(ranges, near.scales.tolist(), strict=True)]
    equivalent = misfit.loss.equivalent(residuals, len(ranges))
    if misfit.loss.is_robust:
        near = near._replace(residuals=near.residuals - residuals + equivalent)
    at_bound, free, spread, jacobian = _examined(near, answer, space, ranges, least_variance)
    freedom = max(len(residuals) - spread.rank, 0)
    variance = float(equivalent @ equivalent) / freedom if freedom else 0.0 if sigma_is_known else math.inf
    variance = max(variance, least_variance)
    undetermined = spread.undetermined if variance < math.inf else np.ones(len(free), bool)
    unmeasured = spread.unmeasured & ~undetermined
    known = ~undetermined & ~unmeasured

    covariance = spread.covariance[np.ix_(known, known)]
    deviations = np.sqrt(covariance.diagonal())
    errors = dict.fromkeys(values, math.nan) | dict.fromkeys(_names(free, undetermined), math.inf)
    for each, deviation in zip(compress(free, known), deviations.tolist(), strict=True):
        errors[each.name] = deviation * math.sqrt(variance) * each.units_per_scale
    correlations = np.full((len(space.names), len(space.names)), math.nan)
    positions = np.array([space.names.index(name) for name in _names(free, known)], int)
    correlations[np.ix_(positions, positions)] = np.clip(covariance / np.outer(deviations, deviations), -1, 1)
    correlations[positions, positions] = 1.0

    curves = fitted_curves(settings.launch, answer)
    if settings.data:
        curves = curves_of_data(misfit, settings.data, settings.on, residuals)
    is_outlier = np.zeros(len(residuals), bool)
    if jacobian:
        slopes = jacobian.mix[np.array([each in free for each in ranges])] @ (near.residuals - near.residuals[0])
        is_outlier = outliers_among(residuals, slopes, curves, sigma_is_known=sigma_is_known)
    if spread.shortfall > _UNFINISHED * (equivalent @ equivalent):
        is_outlier &= abs(residuals) > _GROSS * np.linalg.norm(equivalent)
    return Fit(
        errors=np.array(list(errors.values())) if space.is_box else errors,
        correlations=correlations,
        residuals=residuals,
        names=tuple(space.names),
        values=tuple(values.get(name) for name in space.names),
        undetermined=_names(free, undetermined),
        at_bound=_names(ranges, at_bound),
        unmeasured=_names(free, unmeasured),
        degrees_of_freedom=freedom,
        at_minimum=jacobian is None or is_at_minimum(jacobian, near.scales, spread, variance),
        sigma_is_known=sigma_is_known,
        loss=misfit.loss.name,
        outliers=misfit.indices(is_outlier),
        _is_outlier=is_outlier,
        _curves=curves,
    )


class _Range(NamedTuple):
    """An active parameter that has a slope. Its `scale` is a length in the cube."""

    name: str
    axis: int
    parameter: Float | Int
    value: float
    scale: float = 1.0

    @property
    def units_per_scale(self) -> float:
        return self.scale * self.parameter.width * (math.log(10) * self.value if self.parameter.log else 1.0)

    @property
    def step(self) -> float:
        """In scales."""
        return (self.parameter.step or 0.0) / self.units_per_scale

    @property
    def place(self) -> float:
        """In the cube, with the first and last levels counted as its ends."""
        ends = self.parameter.numbers(np.array([0.0, 1.0])).tolist()
        return ends.index(self.value) if self.value in ends else self.parameter.places(np.array([self.value]))[0]


def _names(ranges: list[_Range], chosen: Mask) -> tuple[str, ...]:
    return tuple(each.name for each in compress(ranges, chosen))


def _examined(
    near: Surroundings, answer: Trial, space: Space, ranges: list[_Range], least_variance: float
) -> tuple[Mask, list[_Range], Spread, Jacobian | None]:
    """Which of the ranges are on a bound, those that are free to move, their spread, and the slopes behind it."""
    offsets, residuals, scales = near
    unspanned = near.unspanned
    steps = np.array([each.step for each in ranges])
    if unspanned.all() or unspanned[steps == 0].any():
        nowhere = np.zeros(len(ranges), bool)
        moved = ranges + _dependent(space, answer, ranges)[0]
        none = np.zeros(len(moved), bool)
        return nowhere, moved, Spread(np.zeros((len(moved), len(moved))), none, ~none, len(ranges), 0.0), None
    jacobian = jacobian_at_origin(offsets, residuals)
    scatter = math.sqrt(max(residuals[0] @ residuals[0] / max(residuals.shape[1] - len(ranges), 1), least_variance))
    at_bound = pressed_to_a_bound(jacobian, np.array([each.place for each in ranges], float), scales)
    free = _not_held(jacobian, ~at_bound & ~unspanned, steps, scatter)
    moved = list(compress(ranges, free))
    dependent, sums = _dependent(space, answer, moved)
    return at_bound, moved + dependent, spread_of(jacobian, free, scatter, sums), jacobian


def _dependent(space: Space, answer: Trial, free: list[_Range]) -> tuple[list[_Range], Array]:
    """The parameters that equalities move along with the free ones, and by how much in scales: a row for each."""
    values = space.named(answer.x)
    found = []
    rows = []
    for system in space.systems:
        for name, slopes in zip(system.dependent, system.slopes, strict=True):
            by_name = dict(zip(system.free, slopes, strict=True))
            row = np.array([by_name.get(each.name, 0.0) * each.units_per_scale for each in free])
            if row.any():
                found.append(_Range(name, _NO_AXIS, cast(Float | Int, system.ranges[name]), values[name]))
                rows.append(row / found[-1].units_per_scale)
    return found, np.reshape(rows, (len(rows), len(free)))


def _surroundings(trials: Sequence[Trial], answer: Trial, space: Space, axes: list[int]) -> Surroundings:
    """Of the answer, from the trials that differ from it along `axes` only."""
    origin = space.encode(answer.x)
    others = [trial for trial in trials if trial.status is not Status.OUTDATED]
    others = [trial for trial in others if trial.value is not None and trial.id != answer.id and space.holds(trial.x)]
    others = [trial for trial in others if not space.missed_equality(trial.x, exactly=True)]
    others = [trial for trial in others if space.is_box or trial.x.keys() == answer.x.keys()]
    offsets = np.array([space.encode(trial.x) - origin for trial in others]).reshape(len(others), len(origin))
    comparable = np.count_nonzero(np.delete(offsets, np.array(axes, int), axis=1), axis=1) == 0
    kept = [answer, *compress(others, comparable)]
    offsets = np.vstack([np.zeros(len(axes)), offsets[comparable][:, axes]])
    values = np.array([trial.value for trial in kept], float)
    return surroundings(offsets, values, lambda row: kept[row].residuals, sizes_at(space, origin)[axes])


def _not_held(jacobian: Jacobian, free: Mask, steps: Array, scatter: float) -> Mask:
    """A stepped parameter has an error only if that is above half a step. Otherwise the data pick its level."""
    if not steps[free].any():
        return free
    spread = spread_of(jacobian, free, scatter)
    errors = np.where(spread.undetermined, math.inf, scatter * np.sqrt(spread.covariance.diagonal()))
    held = (steps[free] > 0) & (spread.unmeasured | (errors < steps[free] / 2))
    free = free.copy()
    free[free] = ~held
    return free
