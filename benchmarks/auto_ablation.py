"""The default method with one part taken out at a time. Finished runs are kept, as for auto.py.

python benchmarks/auto_ablation.py [PART ...]
"""

from dataclasses import dataclass

import numpy as np
from auto import EXPERIMENTS, parser_for, runs_of

from lipray.methods.auto.search import PARTS, AutoSearch

SEEDS = 3
# Where each part is meant to pay.
TESTS = {
    "Screening": EXPERIMENTS["integer"],
    "AxisSearch": EXPERIMENTS["d5"],
    "Restarts": EXPERIMENTS["d2"],
    "SmoothnessTest": EXPERIMENTS["d20"],
    "SubspaceLearner": EXPERIMENTS["d5"]._replace(problems="partition-72", budget=500),
}


@dataclass(frozen=True)
class Without:
    part: str

    def start(self, problem, rng):
        return AutoSearch(problem, rng, [part for part in PARTS if part.__name__ != self.part])


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(TESTS))
    arguments = parser.parse_args()
    for part in arguments.parts or TESTS:
        experiment = TESTS[part]._replace(peers=(), seeds=SEEDS)
        whole = runs_of(experiment, arguments)
        cut = runs_of(experiment._replace(method=f"auto_ablation:Without,part={part}"), arguments)
        figure = "value" if whole[0].optimum is None else "score"
        changes = np.array([getattr(b, figure) - getattr(a, figure) for a, b in zip(whole, cut, strict=True)])
        error = changes.std(ddof=1) / np.sqrt(len(changes))
        print(f"without {part}, on {experiment.problems}: {figure} {changes.mean():+.3f} ± {error:.3f}", flush=True)
