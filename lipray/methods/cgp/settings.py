"""The settings of the four pruning methods."""

from dataclasses import dataclass

import numpy as np

from lipray.errors import positive_number, whole_number
from lipray.methods.cgp.hybrid import HybridSearch
from lipray.methods.cgp.knowledge import Knowledge
from lipray.methods.cgp.pruning import PruningSearch
from lipray.methods.cgp.regions import RegionSearch
from lipray.methods.protocol import Search
from lipray.space.problem import Problem

MOST_PARAMETERS = 1_000
MOST_HYBRID_PARAMETERS = 100
MOST_CATEGORIES = 1_000
MOST_EVALUATIONS = 1_000_000

# For the default number of regions; tuned on the paper's functions.
_BUDGET_PER_REGION_AND_AXIS = 30
_MOST_DEFAULT_REGIONS = 4


@dataclass(frozen=True)
class CGP:
    """Certificate-guided pruning (Shihab, Akter and Sharma, 2026): evaluate where the Lipschitz floor is lowest.

    Departures from the paper:
        - The confidence radius holds for every budget at once, so that a run can be extended.
        - The next point minimises the floor itself. The paper's score, which also counts distance, stalls.
        - A point is repeated only when its radius, and not its distance, is what keeps the floor low.
          Repeating every uncertain point would leave no budget for new ones.
        - Every fourth point is sought near the best one, while that place is still active. Above a few dimensions
          the lowest floor is always in a far corner.
        - A constant that the results contradict is doubled, as in `CGPAdaptive`.
    """

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        if problem.lipschitz is None:
            raise ValueError(
                "method='cgp' needs lipschitz, a bound on the objective's slope. "
                "Give one, or use method='cgp-adaptive', which learns it."
            )
        _require_limits("cgp", problem)
        return PruningSearch(Knowledge(problem, problem.lipschitz), rng)


@dataclass(frozen=True)
class CGPAdaptive:
    """`CGP` with a learned constant, which doubles whenever two results contradict it (the paper's Algorithm 2).

    Departures from the paper:
        - The test allows for rᵢ + rⱼ of noise. With the paper's 2·(rᵢ + rⱼ) it hardly ever fires.
        - Every tenth point is a Sobol point, since a constant that is too small may never be contradicted otherwise.

    Attributes:
        initial_lipschitz: a first guess, in the units of `lipschitz`. By default the run's `lipschitz`, or else the
            steepest slope among ten Sobol points.
    """

    initial_lipschitz: float | None = None

    def __post_init__(self) -> None:
        if self.initial_lipschitz is not None:
            object.__setattr__(self, "initial_lipschitz", positive_number("initial_lipschitz", self.initial_lipschitz))

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        _require_limits("cgp-adaptive", problem)
        return PruningSearch(Knowledge(problem, self.initial_lipschitz or problem.lipschitz, guessed=True), rng)


@dataclass(frozen=True)
class CGPTrustRegion:
    """Pruning inside trust regions, for many dimensions (the paper's Algorithm 3). It learns a missing constant.

    Departures from the paper:
        - A region steps by a ridge-fitted quadratic model, within its active set. In many dimensions the floor alone
          only says to go far from every sample.
        - A region that has collapsed, or that only a learned constant rules out, is parked and not eliminated.
          The paper restarts only after an elimination, which is rare in many dimensions.
        - A region does not shrink while noise is all that its model fails to explain.
        - Under noise and with `lipschitz`, the run ends on repeats of its best point, as that of `CGPHybrid` does.

    Attributes:
        regions: how many are active at once. By default one for each 30·d evaluations, from 1 to 4.
    """

    regions: int | None = None

    def __post_init__(self) -> None:
        if self.regions is not None:
            object.__setattr__(self, "regions", whole_number("regions", self.regions, 1, 100))

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        _require_limits("cgp-tr", problem)
        affordable = problem.budget // (_BUDGET_PER_REGION_AND_AXIS * problem.domain.dim)
        count = self.regions or min(max(affordable, 1), _MOST_DEFAULT_REGIONS)
        return RegionSearch(Knowledge(problem, problem.lipschitz), rng, count)


@dataclass(frozen=True)
class CGPHybrid:
    """`CGP`, then GP-UCB inside the active set if the objective is smooth there. It learns a missing constant.

    Departures from the paper:
        - After the switch, pruning keeps one point in four (one in two with a `tolerance`), so that the gap closes.
        - A smoothness test that fails is tried again later.
        - Under noise, the last evaluations repeat the model's best point, so that the certificate recommends it.
    """

    def start(self, problem: Problem, rng: np.random.Generator) -> Search:
        _require_limits("cgp-hybrid", problem, MOST_HYBRID_PARAMETERS)
        return HybridSearch(Knowledge(problem, problem.lipschitz), rng)


def _require_limits(name: str, problem: Problem, most_parameters: int = MOST_PARAMETERS) -> None:
    domain = problem.domain
    for what, count, most in (
        ("parameters", domain.dim, most_parameters),
        ("unordered choices in all", int(domain.levels[domain.categorical].sum()), MOST_CATEGORIES),
        ("evaluations", problem.budget, MOST_EVALUATIONS),
    ):
        if count > most:
            raise ValueError(f"{name!r} takes at most {most:,} {what}, not {count:,}. Use fewer, or method='random'.")
