"""Fit the distributions of the regret and of the next gain, and print lipray/bounds/constants.py.

    python benchmarks/gap_calibrate.py DATA [--check]

Each is fitted on the calibration runs to say, for a ladder of thresholds, whether the outcome exceeds them. The loss is
least for the true chances, and weighs most those near the level that is reported (the beta family of Buja, Stuetzle
and Shen, 2005). Most powers may have only the sign that their feature's meaning gives them.
"""

import itertools
import math
from collections import Counter
from multiprocessing import Pool
from typing import NamedTuple

import numpy as np
from gap_runs import CALIBRATION, Case
from gap_traces import PROCESSES, Trace, arguments, traces
from scipy.optimize import minimize

from lipray.bounds import constants
from lipray.bounds.evidence import Evidence
from lipray.bounds.remainder import RESOLUTION, Product, Remainder, Source

STAGES = (0.06, 0.125, 0.25, 0.5, 0.7, 1.0)  # of a run's length
HORIZONS = (0.1, 1.0, math.inf)  # of the trials so far, as far as the run goes
# Each threshold, in the features' unit, with its weight. Small gains matter less.
THRESHOLDS = {RESOLUTION: 0.3, 1e-8: 0.3, 1e-6: 0.3, 1e-4: 0.4, 1e-3: 0.7} | dict.fromkeys(
    (0.004, 0.015, 0.05, 0.12, 0.3, 0.7, 1.5), 1.0
)
# How much each group counts, whatever its number of runs. Each family of tuning tasks counts as a group.
WEIGHTS = {
    "tuning": 1.1,
    "pruned": 0.3,
    "reactions": 0.7,
    "fits as residuals": 1.0,
    "fits as a sum": 1.5,
    "BBOB": 2.5,
    "other methods": 1.2,
    "noisy": 0.5,
    "mixed": 0.5,
    "landscapes": 0.5,
    "workers": 0.15,
    "10 and 30 dimensions": 0.3,
}
FOCUSED_WEIGHT = 3.0
LEAST_CHANCE = 1e-3  # limits what one surprise can cost
RIDGES = (1e-3, 2e-4, 1e-3, 2e-4)
START = (2.0, -8.0, -1.0, -2.0)
NUDGE = 1e-6


class Design(NamedTuple):
    """The features of the odds and the size nearby, and of those elsewhere; and the loss.

    The loss weighs most the chances near 1 / `focus`, and has so much of the plain log loss beside that.
    """

    names: tuple[list[str], ...]
    focus: int
    log_loss: float


# Cross-validation over the calibration families chose these.
REGRET = Design(
    (
        ["stepped share", "stall", "fit"],
        ["runners-up", "flatness", "recent gain", "scatter"],
        ["roughness", "arrivals", "best elsewhere", "share at an end", "fit"],
        ["opening", "trials", "dimension", "scatter", "inactive share"],
    ),
    focus=14,
    log_loss=0.15,
)
GAIN = Design(
    (
        ["horizon", "stall", "records", "latest values", "error near the best"],
        ["horizon", "runners-up", "flatness", "recent gain"],
        ["horizon", "roughness", "fit", "median value", "upper quartile"],
        ["horizon", "dimension", "stepped share", "trials"],
    ),
    focus=7,
    log_loss=0.3,
)
FALLING = ("stall", "arrivals", "trials")
EITHER_WAY = ("stepped share", "inactive share", "fit", "upper quartile")


class Observation(NamedTuple):
    case: Case
    logs: dict[str, float]
    outcome: float


def observations(trace: Trace) -> tuple[list[Observation], list[Observation]]:
    """The regret at each stage that has features, and the gains from there on, in the features' unit."""
    evidence = Evidence(trace.problem())
    stages = {int(stage * len(trace)) for stage in STAGES}
    regrets = []
    gains = []
    for count, _ in trace.replay(evidence):
        if count in stages and (reading := evidence.reading):
            regrets.append(Observation(trace.case, reading.logs, trace.regret(count) / reading.unit))
            for n in sorted({int(min(max(share * count, 1), len(trace) - count)) for share in HORIZONS} - {0}):
                gain = trace.gain_between(count, count + n)
                gains.append(Observation(trace.case, reading.ahead(n), gain / reading.unit))
    return regrets, gains


class Fitting:
    """It varies each product's logarithm at the mean and its standardised powers, and then the two widths."""

    def __init__(self, design: Design, rows: list[Observation]) -> None:
        names = design.names
        self._design = design
        self._names = names
        groups = [(row.case.group, row.case.group == "tuning" and row.case.family) for row in rows]
        counts = Counter(groups)
        weights = np.array([WEIGHTS[group[0]] / counts[group] for group in groups])
        self._weights = weights / weights.sum()
        self._is_above = np.array([[row.outcome > threshold for row in rows] for threshold in THRESHOLDS])
        self._logs = [np.array([[row.logs[name] for name in own] for row in rows]) for own in names]
        self._matrices = [np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)]) for x in self._logs]
        self._cuts = np.cumsum([1 + len(own) for own in names])
        ridges = [[0.0] + [ridge] * len(own) for ridge, own in zip(RIDGES, names, strict=True)]
        self._ridges = np.concatenate([*ridges, [0.0, 0.0]])

    def solve(self) -> Remainder:
        starts = [[start] + [0.1] * len(own) for start, own in zip(START, self._names, strict=True)]
        free = (None, None)
        limits = [limit for own in self._names for limit in (free, *map(_limits, own))] + [free, free]
        start = np.concatenate([*starts, [0.0, 0.0]])
        found = minimize(self._loss, start, jac=True, bounds=limits, method="L-BFGS-B", tol=1e-9).x
        *parts, widths = np.split(found, self._cuts)
        products = list(map(_rounded_product, parts, self._names, self._logs))
        nearby, elsewhere = np.exp(widths).round(2).tolist()
        return Remainder(Source(*products[:2], nearby), Source(*products[2:], elsewhere))

    def _loss(self, fitted: np.ndarray) -> tuple[float, np.ndarray]:
        *parts, widths = np.split(fitted, self._cuts)
        inner = [*(matrix @ part for matrix, part in zip(self._matrices, parts, strict=True)), *widths]
        losses = self._row_losses(inner)
        slopes = [
            (self._row_losses([*inner[:k], inner[k] + NUDGE, *inner[k + 1 :]]) - losses) / NUDGE
            for k in range(len(inner))
        ]
        by_product = [slope @ matrix for slope, matrix in zip(slopes, self._matrices, strict=False)]
        gradient = np.concatenate([*by_product, [slope.sum() for slope in slopes[-2:]]])
        return losses.sum() + self._ridges @ fitted**2, gradient + 2 * self._ridges * fitted

    def _row_losses(self, inner: list[np.ndarray]) -> np.ndarray:
        """Given the logarithms of the four products and of the two widths."""
        logs = dict(zip("abcd", inner, strict=False))
        a, b, c, d = (Product(1.0, {name: 1.0}) for name in logs)
        remainder = Remainder(Source(a, b, math.exp(inner[4])), Source(c, d, math.exp(inner[5])))
        chances = remainder.chance_above(logs, np.log(list(THRESHOLDS))[:, None])
        below = 1 - chances
        focus = self._design.focus
        focused = focus / (focus + 1) * below ** (focus + 1)
        focused += np.where(self._is_above, 0.0, 1 / (focus + 1) - below**focus)
        surprises = -np.log(np.where(self._is_above, chances, below) + LEAST_CHANCE)
        return self._weights * (
            list(THRESHOLDS.values()) @ (FOCUSED_WEIGHT * focused + self._design.log_loss * surprises)
        )


def _limits(name: str) -> tuple[float | None, float | None]:
    if name in EITHER_WAY:
        return None, None
    return (None, 0) if name in FALLING else (0, None)


def _rounded_product(part: np.ndarray, names: list[str], logs: np.ndarray) -> Product:
    powers = np.round(part[1:] / logs.std(axis=0), 2)
    factor = math.exp(part[0] - powers @ logs.mean(axis=0))
    return Product(float(f"{factor:.3g}"), dict(zip(names, powers.tolist(), strict=True)))


def source_code(regret: Remainder, gain: Remainder) -> str:
    lines = [
        '"""The distributions of the regret and of the next gain, as benchmarks/gap_calibrate.py prints them."""',
        "",
        "from lipray.bounds.remainder import Product, Remainder, Source",
        "",
    ]
    for name, remainder in (("REGRET", regret), ("GAIN", gain)):
        lines.append(f"{name} = Remainder(")
        for where, source in remainder._asdict().items():
            lines.append(f"    {where}=Source(")
            for what, product in (("odds", source.odds), ("size", source.size)):
                powers = [f'                "{feature}": {power},' for feature, power in product.powers.items()]
                lines += [
                    f"        {what}=Product(",
                    f"            {product.factor},".replace("e-0", "e-"),
                    "            {",
                ]
                lines += [*powers, "            },", "        ),"]
            lines += [f"        width={source.width},", "    ),"]
        lines.append(")")
    return "\n".join(lines)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--check", action="store_true", help="fail unless the fit gives the shipped constants")
    given = parser.parse_args()
    recorded = traces(CALIBRATION, given)
    with Pool(PROCESSES) as pool:
        found = zip(*pool.map(observations, recorded, chunksize=8), strict=True)
        fittings = map(Fitting, (REGRET, GAIN), (list(itertools.chain(*rows)) for rows in found))
        regret, gain = pool.map(Fitting.solve, fittings)
    print(source_code(regret, gain))
    if given.check and (regret, gain) != (constants.REGRET, constants.GAIN):
        raise SystemExit("These are not the constants of lipray/bounds/constants.py.")


if __name__ == "__main__":
    main()
