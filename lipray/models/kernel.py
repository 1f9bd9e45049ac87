"""The kernel for a whole domain, with its categories and conditions."""

from collections.abc import Callable
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lipray.space.branches import condition_axes
from lipray.space.domain import Domain
from lipray.space.parameters import Array

# The priors' means and deviations, of logarithms. Tuned on lipray_bench's practice tasks.
_PRIOR_LENGTH = 0.3  # times the root of the number of active axes (Hvarfner, Hellsten and Nardi, 2024)
_CATEGORY_FACTOR = 0.7  # two categories are 1 apart, and two random places on an axis about half of that
_MAIN_EFFECTS = -1.0  # the variance of all active axes' main effects together, over the Matérn term's
_SWITCH_EFFECT = -1.0  # that of one categorical switch
_AMPLITUDE_DEVIATION = 0.4
_NUGGET_PRIOR = (-6.0, 3.0)
# Of a choice with features. Tuned on lists of YAHPO's practice tasks.
_MOST_AXES_OF_FEATURES = 3.0  # beside other parameters, all of its features count for at most so many
_OWN_SHARE = 0.05  # of the difference between two of its values, what the features do not tell
_FEATURE_FACTOR = 0.15
_FEATURE_EFFECTS = -0.3
_FEATURE_DEVIATIONS = (0.8, 0.6)  # of what is each feature's own, and of what all share


def squared_distances(a: Array, b: Array) -> Array:
    """Between each row of `a` and each row of `b`."""
    squares = -2 * a @ b.T
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.maximum(squares, 0, out=squares)


def matern(reach: Array, decay: Array) -> Array:
    """Matérn 5/2, where `reach` is √5 times the distance in length scales, and `decay` a multiple of exp(-reach)."""
    return decay * (1 + reach * (1 + reach / 3))


class Embedding(NamedTuple):
    """Points as rows of coordinates. An inactive axis is 0 in all of them, so it adds nothing to any term.

    Only the categories that the data hold have columns, so a choice of 100,000 costs no more than one of 100.

    Attributes:
        places: for the Matérn term, and `effects` for the main effects.
        unseen: for each categorical axis, whether the point's category has no column.
        level_axes, levels: the axis and the place of each category that has one.
    """

    places: Array
    effects: Array
    conditions: Array
    unseen: Array
    level_axes: NDArray[np.intp]
    levels: Array


class MixedKernel:
    """The sum of a Matérn 5/2 term with a length scale for each axis, and a parabola or a set of levels for each axis.

    These main effects carry what a parameter does from one category or branch to the others, however unlike those are
    otherwise. Each condition that holds multiplies the Matérn term by a factor, since some branches vary more.

    Each feature of a choice is like a further axis, and the choice's own axis is left with what they do not tell.
    There may be far more features than results, so their settings are tuned both together and one by one.

    Args:
        active: for a sample of the domain, which axes are active. By default all are.
        axes: true on those to model. By default all are.

    Attributes:
        settings: the logarithms of all that is tuned, in deviations from their priors' means.
        nugget: the variance of the noise, as a share of the signal's.
    """

    def __init__(
        self,
        domain: Domain,
        active: NDArray[np.bool_] | None = None,
        *,
        axes: NDArray[np.bool_] | bool = True,
        main_effects: bool = True,
    ) -> None:
        active = (np.ones((1, domain.dim), bool) if active is None else active) & axes
        self._domain = domain
        # A point has a column for each axis and then some for features. Each axis and each feature has its settings.
        features = {feature: k for k, feature in enumerate(dict.fromkeys(domain.feature_columns))}
        self._feature_axes = np.array([axis for axis, _ in features], np.intp)
        self._width = domain.dim + len(features)
        slots = np.r_[: domain.dim, [domain.dim + features[each] for each in domain.feature_columns]].astype(np.intp)
        column_axes = np.r_[: domain.dim, self._feature_axes][slots]
        is_modelled = np.broadcast_to(axes, domain.dim)[column_axes]
        self._columns = np.flatnonzero((~domain.categorical[column_axes] | (slots >= domain.dim)) & is_modelled)
        self._column_axes = column_axes[self._columns]
        self._ordered = slots[self._columns]
        self._categorical = np.flatnonzero(domain.categorical & axes)
        self._condition_axes = condition_axes(active | ~active.any(0))
        self._has_effects = main_effects

        spreads = np.ones(domain.dim)  # in units of a uniform axis's variance
        for axis, each in domain.features.items():
            spreads[axis] = max(12 * each.variances.sum(), 1)
        counts = np.minimum(spreads, _MOST_AXES_OF_FEATURES)
        companions = np.maximum(active @ counts @ active / np.maximum(active.sum(0), 1), 1)
        lengths = np.log(_PRIOR_LENGTH * np.sqrt(companions)) + np.where(domain.categorical, _CATEGORY_FACTOR, 0.0)
        effects = np.where(domain.switches & domain.categorical, _SWITCH_EFFECT, _MAIN_EFFECTS - np.log(companions))
        owners = self._feature_axes
        thinning = np.log(spreads / counts)[owners]
        lengths = np.append(lengths, lengths[owners] - _CATEGORY_FACTOR + _FEATURE_FACTOR + thinning / 2)
        effects = np.append(effects, effects[owners] + _FEATURE_EFFECTS - thinning)
        lengths[owners] -= np.log(_OWN_SHARE * counts[owners]) / 2
        effects[owners] += np.log(_OWN_SHARE * counts[owners])
        # Which of the lengths and effects each shared setting moves.
        belongs = np.r_[np.full(domain.dim, -1), owners][:, None] == np.array(list(domain.features), np.intp)
        self._shared = np.kron(np.eye(2), belongs) * _FEATURE_DEVIATIONS[1]
        deviations = np.tile(np.where(belongs.any(1), _FEATURE_DEVIATIONS[0], 1.0), 2)
        shared = np.zeros(self._shared.shape[1])
        amplitudes = np.zeros(len(self._condition_axes))
        nugget, nugget_deviation = _NUGGET_PRIOR
        self._prior_means = np.concatenate([lengths, effects, shared, amplitudes, [nugget]])
        self._prior_deviations = np.concatenate(
            [deviations, shared + 1, amplitudes + _AMPLITUDE_DEVIATION, [nugget_deviation]]
        )
        self._set(np.zeros(len(self._prior_means)))

    def at(self, settings: Array) -> "MixedKernel":
        other = copy(self)
        other._set(settings)  # noqa: SLF001  (a second constructor)
        return other

    def _set(self, settings: Array) -> None:
        self.settings = settings.copy()
        logs = self._prior_means + self._prior_deviations * settings
        width = self._width
        end = sum(self._shared.shape)
        logs[: 2 * width] += self._shared @ logs[2 * width : end]
        self._lengths = np.exp(logs[:width])
        self.lengths = self._lengths[: self._domain.dim]
        self.nugget = float(np.exp(logs[-1]))
        self._effect_sizes = np.exp(logs[width : 2 * width] / 2) * self._has_effects
        self._log_amplitudes = logs[end:-1]

    def embed(self, points: Array, like: Embedding | None = None) -> Embedding:
        """With the columns of `like`, or else with one for each category among the points.

        The points may come `with_features`, which then need not be those of their choices.
        """
        points = self._domain.with_features(points)
        active = self._domain.active(points[:, : self._domain.dim])
        if like is None:
            codes = np.unique((self._categorical + points[:, self._categorical].round(9))[active[:, self._categorical]])
            level_axes = codes.astype(np.intp)
            levels = codes - level_axes
        else:
            level_axes, levels = like.level_axes, like.levels
        at_level = active[:, level_axes] & (abs(points[:, level_axes] - levels) < 1e-8)
        unseen = active[:, self._categorical] - at_level @ (level_axes[:, None] == self._categorical).astype(float)
        in_use = active[:, self._column_axes]
        offsets = np.where(in_use, points[:, self._columns] - 0.5, 0.0)
        # Two categories are 1 apart. The slope and the bend have the mean 0, and the variances 3/4 and 1/3.
        places = np.hstack([offsets, at_level / np.sqrt(2)])
        effects = np.hstack([3 * offsets, np.where(in_use, 8 * offsets**2 - 2 / 3, 0.0), at_level])
        return Embedding(places, effects, active[:, self._condition_axes].astype(float), unseen, level_axes, levels)

    def gram(self, seen: Embedding) -> Array:
        """The covariance of the values at these points, with their noise."""
        return self.differentiable_gram(seen)[0]

    def covariances(self, points: Embedding, seen: Embedding) -> tuple[Array, Array]:
        """Between the points and the data, and of each point with itself."""
        places, effects, amplitudes = self._scaled(points)
        seen_places, seen_effects, seen_amplitudes = self._scaled(seen)
        squares = squared_distances(places, seen_places)
        squares += (points.unseen @ (self.lengths[self._categorical] ** -2 / 2))[:, None]
        reach = np.sqrt(5 * squares)
        term = matern(reach, np.exp(-reach)) * np.outer(amplitudes, seen_amplitudes)
        own = amplitudes**2 + (effects**2).sum(1) + points.unseen @ self._effect_sizes[self._categorical] ** 2
        return term + effects @ seen_effects.T, own

    def differentiable_gram(self, seen: Embedding) -> tuple[Array, Callable[[Array], Array]]:
        """`gram`, and the function from a gradient with respect to it to one with respect to the settings."""
        places, effects, amplitudes = self._scaled(seen)
        reach = np.sqrt(5 * squared_distances(places, places))
        decay = np.exp(-reach) * np.outer(amplitudes, amplitudes)
        term = matern(reach, decay)
        width = self._width

        def gradient(by_gram: Array) -> Array:
            stretch = by_gram * decay * (1 + reach) * (10 / 3)
            by_place = stretch.sum(1) @ places**2 - (places * (stretch @ places)).sum(0)
            place_axes, effect_axes = self._axes_of_columns(seen)
            by_effect = (effects * (by_gram @ effects)).sum(0)
            own = np.append(np.bincount(place_axes, by_place, width), np.bincount(effect_axes, by_effect, width))
            slopes = [
                own,
                own @ self._shared,
                2 * (by_gram * term).sum(1) @ seen.conditions,
                [self.nugget * by_gram.trace()],
            ]
            return np.concatenate(slopes) * self._prior_deviations

        return term + effects @ effects.T + self.nugget * np.eye(len(places)), gradient

    def _axes_of_columns(self, points: Embedding) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        place_axes = np.concatenate([self._ordered, points.level_axes])
        return place_axes, np.concatenate([self._ordered, place_axes])

    def _scaled(self, points: Embedding) -> tuple[Array, Array, Array]:
        place_axes, effect_axes = self._axes_of_columns(points)
        return (
            points.places / self._lengths[place_axes],
            points.effects * self._effect_sizes[effect_axes],
            np.exp(points.conditions @ self._log_amplitudes),
        )
