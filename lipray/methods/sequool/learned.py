"""SequOOL on learned directions (Sunkara and Tripathy, Algorithm 1)."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from lipray.methods.protocol import Findings
from lipray.methods.sequool.partition import Partition
from lipray.methods.sequool.search import BatchSearch, Plan, rough_key
from lipray.methods.sequool.tree import Rule, Tree, best_origin, whole_space
from lipray.models.subspace import NoSubspace, Subspace
from lipray.models.subspace_differences import Probing, learn_by_differences
from lipray.models.subspace_network import learn_by_network, least_samples
from lipray.parameters import Array

T = TypeVar("T")
# Given the search, a generator and the budget of the whole run.
Learner = Callable[[BatchSearch, np.random.Generator, int], Plan[Subspace]]

MOST_SAMPLES = 5_000
_MARKERS_TRIED = 200


def learn_then_search(
    search: BatchSearch, rng: np.random.Generator, learner: Learner, least_budget: int, rule: Rule
) -> Plan[None]:
    """Learn a subspace and search it, or say why not and search the whole space."""
    origin = best_origin(search)
    try:
        subspace = yield from _learn(search, rng, learner, least_budget)
    except NoSubspace as reason:
        search.learned = Findings(notes=(f"No subspace was learned: {reason}. The whole space is searched instead.",))
        yield from search.evaluate(search.problem.domain.repair(origin[None]))
        return (yield from whole_space(search, rule))
    search.learned = Findings(directions=subspace.directions, weights=subspace.weights)
    partition = Partition(search.problem.domain, origin, subspace.directions)
    yield from Tree(search, rule(partition, search.left)).grow()


def by_differences(search: BatchSearch, rng: np.random.Generator, budget: int, dimension: int | None) -> Plan[Subspace]:
    probing = learn_by_differences(search.problem.domain, rng, 2 * budget // 3, dimension)
    return (yield from _run(search, probing))


def by_network(
    search: BatchSearch, rng: np.random.Generator, budget: int, dimension: int | None, samples: int | None
) -> Plan[Subspace]:
    domain = search.problem.domain
    continuous = domain.levels == 0
    least = least_samples(int(continuous.sum()))
    points = domain.sample(samples or max(least, min(budget // 3, MOST_SAMPLES)), rng)
    values = (yield from search.evaluate(points))[:, 0]
    if (good := ~np.isnan(values)).sum() < least // 2:
        raise NoSubspace(f"only {good.sum()} of {len(points)} samples have a value")
    subspace = learn_by_network(points[good][:, continuous], values[good], rng, dimension)
    directions = np.zeros((len(subspace.directions), domain.dim))
    directions[:, continuous] = subspace.directions
    return replace(subspace, directions=directions)


def _learn(search: BatchSearch, rng: np.random.Generator, learner: Learner, least_budget: int) -> Plan[Subspace]:
    """Run the learner with a seed that a later epoch can read off the trials, so that it pays for nothing twice.

    The seed is made from a random first point, the marker. The first point drawn with it shows which one that was.
    """
    domain = search.problem.domain
    if (domain.levels == 0).sum() < 2:
        raise NoSubspace("that takes at least two continuous parameters")

    def seeded(marker: Array) -> tuple[np.random.Generator, Array]:
        own = np.random.default_rng(int.from_bytes(rough_key(marker)))
        return own, domain.repair(own.random(domain.dim))

    for marker in search.earlier[:_MARKERS_TRIED]:
        own, witness = seeded(marker)
        if search.was_told(witness):
            return (yield from learner(search, own, search.left + len(search.earlier)))
    if (budget := search.problem.budget) < least_budget:
        raise NoSubspace(f"that takes a budget of {least_budget}, and {budget} is left")
    marker = domain.sample(1, rng)[0]
    own, witness = seeded(marker)
    yield from search.evaluate(np.array([marker, witness]))
    return (yield from learner(search, own, budget))


def _run(search: BatchSearch, probing: Probing[T]) -> Plan[T]:
    try:
        points = next(probing)
        while True:
            points = probing.send((yield from search.evaluate(points)))
    except StopIteration as stop:
        return stop.value
