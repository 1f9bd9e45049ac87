"""The settings of the three SequOOL methods."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from lipray.errors import suggestion, whole_number
from lipray.methods.protocol import Search
from lipray.methods.sequool.learned import MOST_SAMPLES, by_differences, by_network, learn_then_search
from lipray.methods.sequool.lookahead import LookAhead
from lipray.methods.sequool.partition import Partition
from lipray.methods.sequool.search import BatchSearch
from lipray.methods.sequool.tree import in_turn, whole_space
from lipray.models.network import require_torch
from lipray.models.subspace_differences import differences_cost
from lipray.models.subspace_network import least_samples
from lipray.space.problem import Problem

MOST_PARAMETERS = 2_000
MOST_EVALUATIONS = 1_000_000
MOST_DIRECTIONS = 50
_LEARNERS = ("differences", "network")


@dataclass(frozen=True)
class SequOOL:
    """Optimistic search in a tree of cells, each cut in three (Bartlett, Gabillon and Valko, ALT 2019).

    Departures from the paper:
        - h_max is bisected on the exact cost, and a larger schedule follows one that leaves budget over. The paper's
          formula leaves half of the budget unspent.
        - The root lies at the best starting point, if there is one, so as to build on `x0`.
        - Workers that would be idle get the next cut of the cells that are being opened.
    """

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        _require_limits("sequool", problem)
        return BatchSearch(problem, whole_space)


@dataclass(frozen=True, kw_only=True)
class SequOOLSubspace:
    """Learn the few directions along which the objective varies, then run SequOOL on those.

    This is Algorithm 1 of Sunkara and Tripathy (ICML 2025).

    Departures from the paper:
        - A sketch of a few slopes finds the dimension, and sets the number of learning samples, which the paper fixes.
          Its rule for the dimension, 95% of the weights' variance, gives several times the true one.
        - The box reaches as far along each direction as the domain does, not as far as along the longest.
        - Where the budget allows, smaller trees around the best point follow the first, turned along the last move.
          One tree stalls in valleys, and often ends in a local minimum beside the best.
        - Between trees, the slope at the best point is checked for a direction that the learner missed, which would
          stall the search for good.
        - Where there is no subspace, the whole space is searched, from the best sample.

    Attributes:
        learner: "differences" needs a smooth objective. "network" does not, and needs torch.
        dimension: the number of directions. By default it is found.
        samples: how many random points the network is fitted to. By default a third of the budget.
    """

    learner: Literal["differences", "network"] = "differences"
    dimension: int | None = None
    samples: int | None = None

    def __post_init__(self) -> None:
        if self.learner not in _LEARNERS:
            raise ValueError(f"There is no learner {self.learner!r}. {suggestion(self.learner, _LEARNERS)}")
        _settle(self, "dimension", 1, MOST_DIRECTIONS, optional=True)
        _settle(self, "samples", 1, MOST_SAMPLES, optional=True)
        if self.samples is not None and self.learner != "network":
            raise ValueError("samples is for learner='network'. Finite differences take as many as they need.")

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        _require_limits("sequool-subspace", problem)
        continuous = _continuous_axes(problem, self.dimension)
        if self.learner == "network":
            require_torch("learner='network'", "learner='differences'")
            cost = least_samples(continuous)
            if self.samples is not None and self.samples < cost:
                raise ValueError(f"samples must be at least {cost} for {continuous} parameters, not {self.samples}.")
            cost = self.samples or cost
            learner = partial(by_network, dimension=self.dimension, samples=self.samples)
        else:
            cost = differences_cost(continuous, self.dimension or 1)
            learner = partial(by_differences, dimension=self.dimension)
        least = _require_budget("sequool-subspace", problem, cost if continuous > 1 else 0)
        return BatchSearch(problem, lambda search: learn_then_search(search, rng, learner, least, in_turn))


@dataclass(frozen=True, kw_only=True)
class SequOOLAdaptive:
    """SequOOL that picks each depth's axis by looking ahead on a network, which it refits as the tree deepens.

    These are Algorithms 2 and 3 of Sunkara and Tripathy (ICML 2025). They need torch.

    Departures from the paper, beside those of `SequOOLSubspace`:
        - The network has 32 units, and is fitted to the ranks of the values in and around the best cell. So it fits
          in a fraction of a second, and outliers cannot swamp it.
        - The refits' samples are scaled to the budget, and counted in the bisection of h_max.

    Attributes:
        subspace: cut along directions learned by finite differences; if false, along the parameters' own axes.
        dimension: the number of those directions. By default it is found.
        refit_every: the number of depths between refits (the paper's c).
        refit_samples: new random points in the best cell for each refit (the paper's T). By default they take a third
            of the budget in all, and at most 100 each time.
        lookahead_depth: from this depth on the axes are cut in turn, with no more refits.
    """

    subspace: bool = True
    dimension: int | None = None
    refit_every: int = 5
    refit_samples: int | None = None
    lookahead_depth: int = 60

    def __post_init__(self) -> None:
        if not isinstance(self.subspace, bool):
            raise ValueError(f"subspace must be True or False, not {self.subspace!r}.")
        _settle(self, "dimension", 1, MOST_DIRECTIONS, optional=True)
        _settle(self, "refit_every", 1, 1_000)
        _settle(self, "refit_samples", 0, MOST_SAMPLES, optional=True)
        _settle(self, "lookahead_depth", 1, 1_000)
        if self.dimension is not None and not self.subspace:
            raise ValueError("dimension is that of the learned subspace. Leave it out with subspace=False.")

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        _require_limits("sequool-adaptive", problem)
        require_torch("'sequool-adaptive'", "'sequool-subspace'")
        continuous = _continuous_axes(problem, self.dimension)
        cost = differences_cost(continuous, self.dimension or 1) if self.subspace and continuous > 1 else 0
        least = _require_budget("sequool-adaptive", problem, cost + (self.refit_samples or 0))

        def rule(partition: Partition, budget: int) -> LookAhead:
            return LookAhead(partition, rng, budget, self.refit_every, self.refit_samples, self.lookahead_depth)

        if not self.subspace:
            return BatchSearch(problem, partial(whole_space, rule=rule))
        learner = partial(by_differences, dimension=self.dimension)
        return BatchSearch(problem, lambda search: learn_then_search(search, rng, learner, least, rule))


def _settle(settings: object, name: str, least: int, most: int, *, optional: bool = False) -> None:
    """Check a whole-number field, and make it a plain int."""
    if (value := getattr(settings, name)) is not None or not optional:
        object.__setattr__(settings, name, whole_number(name, value, least, most))


def _continuous_axes(problem: Problem, dimension: int | None) -> int:
    continuous = int((problem.domain.levels == 0).sum())
    if dimension is not None and dimension > continuous:
        raise ValueError(
            f"dimension must be at most the number of continuous parameters, {continuous}, not {dimension}."
        )
    return continuous


def _require_budget(name: str, problem: Problem, learning: int) -> int:
    """The least budget that leaves a third for the search. A run that has results already goes on without learning."""
    least = math.ceil(1.5 * learning) + problem.x0 if learning else 0
    if problem.budget < least and not problem.known:
        raise ValueError(
            f"{name!r} spends {learning:,} evaluations or more on learning here, so it needs a budget of at least "
            f"{least:,}, not {problem.budget:,}. Raise it, or use method='sequool'."
        )
    return least


def _require_limits(name: str, problem: Problem) -> None:
    if problem.domain.dim > MOST_PARAMETERS:
        raise ValueError(
            f"{name!r} takes at most {MOST_PARAMETERS:,} parameters, not {problem.domain.dim:,}. "
            "Fix some of them, or use method='random'."
        )
    if problem.budget > MOST_EVALUATIONS:
        raise ValueError(
            f"{name!r} takes a budget of at most {MOST_EVALUATIONS:,}, not {problem.budget:,}. "
            "Lower it, or use method='random'."
        )
