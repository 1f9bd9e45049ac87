"""The global part: expected improvement under a Gaussian process of the whole domain."""

import copy

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri

from lipray.methods.auto.part import Context, Part
from lipray.methods.protocol import Outcome, Proposal
from lipray.methods.shared.history import Rows
from lipray.models.gp import GaussianProcess
from lipray.models.gp_table import TableProcess
from lipray.models.network import rank_scores
from lipray.models.sobol import SobolPoints
from lipray.space.domain import Domain
from lipray.space.parameters import Array

# These bound the cost of a proposal.
_CAPACITY = 160  # rows in the model
_MODELLED_MARGINS = 12
_CANDIDATES = 96  # in each round of mutation
_TUNING_STEPS = 10
_ROWS_PER_SKIPPED_TUNING = 12
_LARGEST_GRID = 10_000  # points, all of which are scored
_MOST_GRID_WORK = 250_000  # such points times rows

# Tuned on the reaction tables.
_FEW_LEVELS = 5
_COARSE_SHARE = 0.75
_TABLE_DESIGN_SIZE = 5
_TIE_BREAK = 1e-6  # far above rounding errors, and below any real difference

# Tuned on BBOB and on the tuning and design tasks of lipray_bench.
_DESIGN_SIZES = (3, 10)  # the fewest and the most space-filling points that come first
_LINEAR_SHARE = 0.4  # of the values, which `compress` leaves nearly as they are
_NOISY_NUGGET = 1e-3
_PARENTS = 5
_REFINEMENTS = (0.6, 0.2)  # the reach of the later rounds of mutation
_LOG_STEP_SIZES = (-1.5, -0.2)  # in length scales, to the base 10
_LEAST_LEVEL_STEP = 0.7  # in levels
_PENDING_MARGIN = 0.1  # until a point is feasible, a pending one is taken to miss by this much
# After DYCORS (Regis and Shoemaker, 2013): in many dimensions few axes move, and the reach follows success.
_MANY_AXES = 15
_MOST_MOVED_AXES = 20
_WIDEN = 1.5
_NARROW = 0.85
_LEAST_REACH = 0.03


def log_expected_improvement(gain: Array, deviation: Array) -> Array:
    """Accurate far into the tail (Ament and others, 2023), where the plain formula is 0 for every candidate."""
    certain = 6.0  # from this many deviations on, the improvement is the gain itself
    z = np.clip(gain / deviation, -1e6, 1e6)
    near = np.minimum(z, certain)
    tail = np.log1p(near * np.sqrt(np.pi / 2) * erfcx(-near / np.sqrt(2))) - near**2 / 2 - np.log(2 * np.pi) / 2
    return np.log(deviation) + np.where(z > certain, np.log(np.maximum(z, certain)), tail)


def compress(values: Array) -> Array:
    """Linear near the lowest value and logarithmic far above it, so that disasters do not hide the differences."""
    excess = values - values.min()
    return np.log1p(excess / np.quantile(excess[excess > 0], _LINEAR_SHARE)) if excess.any() else excess


def _is_nearly_all_categories(domain: Domain) -> bool:
    """As in a table of experiments: mostly unordered choices, and the rest mostly of a few levels."""
    coarse = domain.categorical | ((domain.levels > 0) & (domain.levels <= _FEW_LEVELS))
    return bool(domain.categorical.mean() >= 0.5 and coarse.mean() >= _COARSE_SHARE)


class GlobalGP(Part):
    """Bayesian optimisation on a bounded selection of the history. Margins and failures have models of their own."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._categorical = self._domain.categorical & (self._domain.levels > 2)
        self._models: dict[str | int, GaussianProcess] = {}
        self._rows: Rows = np.empty(0, np.intp)
        self._read = 0
        self._tuned_at = 0
        fewest, most = _DESIGN_SIZES
        self._design_size = max(fewest, min(2 * self._domain.dim + 1, most, self._problem.budget // 4))
        self._is_a_table = _is_nearly_all_categories(self._domain)
        if self._is_a_table:
            self._design_size = min(self._design_size, _TABLE_DESIGN_SIZE)
        self._grid = self._domain.grid() if self._is_a_table and self._domain.size <= _LARGEST_GRID else None
        self._reach = 1.0
        self._sobol: SobolPoints | None = None

    def sees_noise(self) -> bool:
        return bool(self._models) and self._models["value"].nugget > _NOISY_NUGGET

    def ask(self, pending: Array, remaining: int) -> Proposal:
        history = self._history
        self._context.turns.global_moved()
        if not len(history) and not len(pending) and not self._is_a_table:
            return Proposal(self._domain.centre)
        if history.best is not None and len(history) >= self._design_size:
            repeat = history.noisy and self._domain.size < np.inf
            for point in self._candidates(pending):
                if repeat or history.is_new(point, pending):
                    return Proposal(point, "model", repeat)
        self._sobol = self._sobol or SobolPoints(self._domain, self._rng)
        return Proposal(self._sobol.next())

    def tell(self, outcome: Outcome, row: int) -> None:
        is_best = row == self._history.best
        self._context.turns.record("global", won=is_best and outcome.evaluated)
        # In many dimensions doubt is everywhere, so each miss draws the search closer to the best, in cycles.
        if outcome.tag == "model" and self._domain.dim > _MANY_AXES:
            self._reach *= _WIDEN if is_best else _NARROW
            if not _LEAST_REACH < self._reach < 1:
                self._reach = 1.0

    def recommended(self) -> int | None:
        """The feasible row with the lowest predicted value, at a discount for doubt."""
        history = self._history
        rows = history.ranked(np.append(self._rows, np.arange(self._read, len(history))))[: 2 * _CAPACITY]
        rows = rows[np.isfinite(history.values[rows])]
        if not (feasible := rows[history.violations[rows] == 0]).size:
            return None
        model = copy.copy(self._models.get("value") or self._new_model())
        values = self._warp(history.values[rows])
        model.tune(history.points[rows], values, _TUNING_STEPS)
        model.fit(history.points[rows], values)
        mean, deviation = model.predict(history.points[feasible])
        return int(feasible[np.argmin(mean + deviation)])

    def _new_model(self) -> GaussianProcess:
        return TableProcess(self._domain) if self._is_a_table else GaussianProcess(self._categorical)

    def _warp(self, values: Array) -> Array:
        """Between categories there is no slope to follow, so a close win deserves no more weight than a wide one."""
        return ndtri(0.5 + rank_scores(values) / np.sqrt(12)) if self._is_a_table else compress(values)

    def _candidates(self, pending: Array) -> Array:
        """Snapped, allowed points, the most promising first. The history must hold a value."""
        history = self._history
        rows = self._select()
        valued = rows[np.isfinite(history.values[rows])]
        if tune := len(history) > self._tuned_at + len(rows) // _ROWS_PER_SKIPPED_TUNING:
            self._tuned_at = len(history)
        objective = self._fitted("value", valued, self._warp(history.values[valued]), tune)
        limits = [self._fitted(name, where, margins, tune) for name, where, margins in self._limits(rows, valued)]

        feasible = history.violations[valued] == 0
        means = objective.predict(history.points[valued])[0]
        parents = history.points[valued[np.lexsort((means, history.violations[valued]))[:_PARENTS]]]
        target = means[feasible].min() if feasible.any() else -np.inf
        pending = pending[-_CAPACITY // 2 :]
        objective.believe(np.vstack([history.points[np.setdiff1d(rows, valued)], pending]), at_least=target)
        if not feasible.any():
            for limit in limits:
                limit.believe(pending, at_least=_PENDING_MARGIN)

        def acquisition(points: Array) -> Array:
            score = np.zeros(len(points))
            if feasible.any():
                mean, deviation = objective.predict(points)
                score += log_expected_improvement(target - mean, deviation)
            for limit in limits:
                mean, deviation = limit.predict(points)
                score += log_ndtr(-mean / deviation)
            return score

        if self._grid is not None and len(self._grid) * len(rows) <= _MOST_GRID_WORK:
            # Untried categories all tie, and their order in the space must not decide.
            return self._grid[np.argsort(_TIE_BREAK * self._rng.random(len(self._grid)) - acquisition(self._grid))]
        # An idle axis stays put, unless it might come to life under another category.
        idle = self._context.idle
        pinned = idle if not (self._domain.categorical & ~idle).any() else np.zeros_like(idle)
        lengths = self._reach * np.minimum(objective.lengths, 1.0)
        points = self._mutants(parents, lengths)
        if self._reach > 0.5:
            points = np.vstack([self._domain.sample(2 * _CANDIDATES, self._rng), points])
        points[:, pinned] = parents[0, pinned]
        scores = acquisition(points)
        for reach in _REFINEMENTS:
            mutants = self._mutants(points[np.argsort(-scores)[:_PARENTS]], reach * lengths)
            mutants[:, pinned] = parents[0, pinned]
            points = np.vstack([points, mutants])
            scores = np.append(scores, acquisition(mutants))
        return points[np.argsort(-scores)]

    def _select(self) -> Rows:
        """Take in the new rows. Past capacity, keep the best, and a random few of the rest."""
        history = self._history
        rows = np.append(self._rows, np.arange(self._read, len(history)))
        if len(rows) > _CAPACITY:
            best, others = np.split(history.ranked(rows), [_CAPACITY // 2])
            rows = np.append(best, self._rng.choice(others, _CAPACITY // 3, replace=False))
        self._rows = rows
        self._read = len(history)
        return rows

    def _limits(self, rows: Rows, valued: Rows) -> list[tuple[str | int, Rows, Array]]:
        """What must stay at or below 0: the margins that are most often broken, and a sign for failure."""
        margins = self._history.margins[valued]
        breaches = (margins > 0).sum(0)
        limits: list[tuple[str | int, Rows, Array]] = []
        for j in np.argsort(-breaches, kind="stable")[: min(_MODELLED_MARGINS, np.count_nonzero(breaches))]:
            sizes = np.abs(margins[:, j])
            limits.append((int(j), valued, np.arcsinh(margins[:, j] / np.median(sizes[sizes > 0]))))
        if len(valued) < len(rows):
            limits.append(("failure", rows, np.where(np.isnan(self._history.values[rows]), 1.0, -1.0)))
        return limits

    def _fitted(self, name: str | int, rows: Rows, values: Array, tune: bool) -> GaussianProcess:
        if name not in self._models:
            self._models[name] = self._new_model()
            tune = True
        model = self._models[name]
        points = self._history.points[rows]
        if tune:
            model.tune(points, values, _TUNING_STEPS)
        model.fit(points, values)
        return model

    def _mutants(self, parents: Array, reach: Array) -> Array:
        """Copies of the parents, the first most often, with some axes moved by steps of many sizes."""
        rng = self._rng
        domain = self._domain
        shape = (_CANDIDATES, domain.dim)
        points = parents[(len(parents) * rng.random(_CANDIDATES) ** 2).astype(int)]
        moved = rng.random(shape) < min(1, _MOST_MOVED_AXES / domain.dim) * rng.random((_CANDIDATES, 1))
        moved[np.arange(_CANDIDATES), rng.integers(domain.dim, size=_CANDIDATES)] = True
        sizes = reach * 10 ** rng.uniform(*_LOG_STEP_SIZES, (_CANDIDATES, 1))
        sizes = np.maximum(sizes, np.where(domain.levels > 0, _LEAST_LEVEL_STEP / np.maximum(domain.levels, 1), 0))
        steps = np.where(moved & ~domain.categorical, sizes * rng.standard_normal(shape), 0.0)
        redrawn = moved & domain.categorical & (rng.random(shape) < 2 / (1 + moved.sum(1, keepdims=True)))
        return domain.repair(np.where(redrawn, rng.random(shape), points + steps), parents[0])
