"""The optimum of a YAHPO task, which nobody has published, by an evolution that is far longer than any run."""

import numpy as np

from lipray.space.domain import Domain
from lipray.space.space import Space
from lipray_bench import make_problem, spec
from lipray_bench.problems.yahpo import Surrogate
from lipray_bench.solvers.methods import conditional_space

ISLANDS = 8
BROOD = 24
GENERATIONS = 60


def evolved_optimum(text: str, starts: np.ndarray, data: str) -> float:
    """Each island keeps its best point. The first begin at `starts`, in the unit cube, and the others at random."""
    problem = make_problem(text, 1, data)
    surrogate = Surrogate(problem.files)
    task = str(spec.parse(text)[1]["task"])
    space = Space(conditional_space(problem))
    domain = Domain(space)
    rng = np.random.default_rng(0)
    parents = np.vstack([starts, domain.sample(ISLANDS, rng)])[:ISLANDS]
    for _ in range(GENERATIONS):
        shape = (ISLANDS, BROOD, domain.dim)
        steps = rng.normal(size=shape) * 10 ** rng.uniform(-2.5, 0, (ISLANDS, BROOD, 1))
        is_moved = rng.random(shape) < rng.choice([0.15, 0.4, 1.0], (ISLANDS, BROOD, 1))
        is_moved[:, 0] = False
        broods = domain.snap(parents[:, None] + steps * is_moved)
        points = [space.decode(point) for point in broods.reshape(-1, domain.dim)]
        values = surrogate.error_rates(task, points).reshape(ISLANDS, BROOD)
        parents = broods[np.arange(ISLANDS), values.argmin(axis=1)]
    return float(values.min())
