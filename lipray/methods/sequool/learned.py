"""SequOOL on learned directions (Sunkara and Tripathy, Algorithm 1)."""

from collections.abc import Callable
from dataclasses import replace
from itertools import chain, repeat
from typing import TypeVar

import numpy as np

from lipray.methods.protocol import Findings
from lipray.methods.sequool.partition import Partition
from lipray.methods.sequool.schedule import Schedule
from lipray.methods.sequool.search import BatchSearch, Plan, seed_from
from lipray.methods.sequool.tree import Rule, Tree, best_origin, whole_space
from lipray.models.subspace import NoSubspace, Subspace
from lipray.models.subspace_differences import (
    Sketch,
    differences_cost,
    find_dimension,
    learn_by_differences,
    span_of_gradients,
)
from lipray.models.subspace_network import learn_by_network, least_samples
from lipray.models.subspace_slopes import Probing, missed_direction
from lipray.space.parameters import Array

T = TypeVar("T")
# Given the search, a generator and the budget of the whole run.
Learner = Callable[[BatchSearch, np.random.Generator, int], Plan[Subspace]]

MOST_SAMPLES = 10_000
_MARKERS_TRIED = 200  # bounds the cost of a resume
_NOTABLE_REST = 0.05  # of the squared slope; the user is told if the subspace leaves out more

# Tuned on the paper's problems.
_FIRST_SHARE = 0.4  # of the budget that learning leaves, for the first tree
_LATER_SHARE = 0.13  # and for each later one
_WEAKEST_VISIBLE = 0.05  # a direction's slope over the strongest one's, for a network to find it
_MOST_OUTSIDE = 0.3  # the share of the slope that a network's directions may miss
_ZOOM_PER_MOVE = 20  # the next box, over the last move
_LARGEST_ZOOM = 1 / 15
_RANDOM_SHRINK = (6, 50)  # the range of factors, after no move
_LEAST_CUTS = 12  # along each direction, or a tree is too shallow to be worth a restart
_STANDSTILL = 1e-7  # a move this small, as a share of the box, is none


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
    note = f"The learned subspace leaves out {100 * subspace.rest:.2g}% of the objective's squared slope."
    notes = (note,) if subspace.rest > _NOTABLE_REST else ()
    search.learned = Findings(directions=subspace.directions, weights=subspace.weights, notes=notes)
    yield from _search_subspace(search, rng, origin, subspace.directions, rule)


def _search_subspace(
    search: BatchSearch, rng: np.random.Generator, origin: Array, directions: Array, rule: Rule
) -> Plan[None]:
    """One tree over the whole subspace, then trees around the best point, for as long as each can be a deep one."""
    domain = search.problem.domain
    zoom = 1.0
    for allowance in chain([int(_FIRST_SHARE * search.left)], repeat(int(_LATER_SHARE * search.left))):
        partition = Partition(domain, origin, directions, zoom)
        depth = int(np.minimum(partition.cuts, _LEAST_CUTS).sum())
        cost = int(Schedule(depth, depth).cost())
        chosen = rule(partition, max(allowance, cost))
        least = cost + chosen.cost(depth)
        if search.left < max(allowance, least) + least:
            return (yield from Tree(search, rule(partition, search.left)).grow())
        yield from Tree(search, chosen).descend(max(allowance, least))
        move = directions @ (best_origin(search) - origin)
        origin = best_origin(search)
        missed = yield from _run(search, missed_direction(domain, rng, origin, directions))
        if missed is not None:
            directions = np.vstack([directions, missed])
            zoom = 1.0
        else:
            directions, zoom = _next_box(directions, move, rng, turn=zoom < 1)


def _next_box(directions: Array, move: Array, rng: np.random.Generator, *, turn: bool) -> tuple[Array, float]:
    """The axes and zoom of the tree that follows one which moved the best point by `move`.

    A tree stalls in a valley that runs across its axes, so the next has an axis along the move. After no move, the
    point is a local minimum, and a box of a random size may hold a better one.
    """
    share = (np.abs(move) / np.abs(directions).sum(1)).max()
    axes = rng.standard_normal((len(move), len(move)))
    if share > _STANDSTILL:
        axes[:, 0] = move
        zoom = min(_ZOOM_PER_MOVE * share, _LARGEST_ZOOM)
    else:
        zoom = np.exp(-rng.uniform(*np.log(_RANDOM_SHRINK)))
    return np.linalg.qr(axes)[0].T @ directions if turn else directions, float(zoom)


def by_differences(search: BatchSearch, rng: np.random.Generator, budget: int, dimension: int | None) -> Plan[Subspace]:
    probing = learn_by_differences(search.problem.domain, rng, 2 * budget // 3, dimension)
    return (yield from _run(search, probing))


def by_network(
    search: BatchSearch, rng: np.random.Generator, budget: int, dimension: int | None, samples: int | None
) -> Plan[Subspace]:
    """Where the objective has slopes, a few differences count the directions, and check those of the network.

    Whole gradients take the place of a network that misses a direction, or would miss so weak a one.
    """
    domain = search.problem.domain
    continuous = int((domain.levels == 0).sum())
    least = least_samples(continuous)
    planned = samples or max(least, min(budget // 3, MOST_SAMPLES))
    spare = 2 * budget // 3 - planned
    if dimension is not None or spare < differences_cost(continuous, 1):
        return (yield from _from_samples(search, rng, planned, dimension))
    sketch = Sketch(domain, rng.spawn(1)[0], spare)
    try:
        yield from _run(search, sketch.choose_step())
        dimension = yield from _run(search, find_dimension(sketch, spare))
    except NoSubspace:
        return (yield from _from_samples(search, rng, planned, None))
    spectrum = sketch.spectrum()[:dimension]
    if spectrum[-1] > _WEAKEST_VISIBLE * spectrum[0]:
        subspace = yield from _from_samples(search, rng, samples or max(least, planned - sketch.spent), dimension)
        if (yield from _run(search, sketch.share_outside(subspace.directions))) < _MOST_OUTSIDE:
            return subspace
    return (yield from _run(search, span_of_gradients(sketch, dimension)))


def _from_samples(search: BatchSearch, rng: np.random.Generator, count: int, dimension: int | None) -> Plan[Subspace]:
    domain = search.problem.domain
    continuous = domain.levels == 0
    least = least_samples(int(continuous.sum()))
    points = domain.sample(count, rng)
    values = (yield from search.evaluate(points))[:, 0]
    if (good := ~np.isnan(values)).sum() < least // 2:
        raise NoSubspace(f"only {good.sum()} of {len(points)} samples have a value")
    subspace = learn_by_network(points[good][:, continuous], values[good], rng, dimension)
    directions = np.zeros((len(subspace.directions), domain.dim))
    directions[:, continuous] = subspace.directions
    return replace(subspace, directions=directions)


def _learn(search: BatchSearch, rng: np.random.Generator, learner: Learner, least_budget: int) -> Plan[Subspace]:
    """Run the learner with a seed that a later phase can read off the trials, so that it pays for nothing twice.

    The seed is made from a random first point, the marker. The first point drawn with it shows which one that was.
    """
    domain = search.problem.domain
    if (domain.levels == 0).sum() < 2:
        raise NoSubspace("that takes at least two continuous parameters")

    def seeded(marker: Array) -> tuple[np.random.Generator, Array]:
        own = np.random.default_rng(seed_from(marker))
        return own, domain.repair(domain.drawn(1, own)[0])

    for marker in search.earlier[:_MARKERS_TRIED]:
        own, witness = seeded(marker)
        if paid := search.told_since(witness):
            return (yield from learner(search, own, search.left + paid + 2))
    if (budget := search.problem.budget) < least_budget:
        raise NoSubspace(f"that takes a budget of {least_budget}, and {budget} is left")
    marker = domain.sample(1, rng)[0]
    own, witness = seeded(marker)
    yield from search.evaluate(np.array([marker, witness]))
    return (yield from learner(search, own, budget - search.problem.x0))


def _run(search: BatchSearch, probing: Probing[T]) -> Plan[T]:
    try:
        points = next(probing)
        while True:
            points = probing.send((yield from search.evaluate(points)))
    except StopIteration as stop:
        return stop.value
