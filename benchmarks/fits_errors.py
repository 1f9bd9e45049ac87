"""Whether a fit's standard errors and outliers are right: on simulated data, and against NIST's certified errors.

DATA holds nist/, with NIST's 27 files. Without it, that table is left out.
Finished fits are kept in --folder, so the script can be stopped and started again. Empty it after a change to lipray.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from joblib import Memory
from scipy.optimize import least_squares

import lipray
from lipray_bench.problems import make_problem
from lipray_bench.problems.fits import NIST_MODELS, read_nist
from results import Table, arguments, mean_and_error, publish, ratio_and_error

FIRST_SEED = 21
TIMES = np.linspace(0.1, 10, 60)
SPOILT = 3  # of the 60 points, each by 10 sigma


class Model(NamedTuple):
    function: Callable[..., np.ndarray]
    box: list[tuple[float, float]]
    truth: list[float]
    sigma: float


# None of these shaped the method or its constants.
MODELS = [
    Model(lambda t, a, b, c: a / (1 + np.exp(b * (c - t))), [(1, 30), (0.2, 5), (1, 8)], [12, 1.1, 5.5], 0.2),
    Model(lambda t, a, b, c: a * t**c / (b**c + t**c), [(0.5, 10), (0.3, 8), (0.5, 4)], [3, 2.2, 1.6], 0.04),
    Model(
        lambda t, a, b, c, d, e: a * np.exp(-(((t - b) / c) ** 2)) + d + e * t,
        [(1, 20), (3, 8), (0.4, 3), (-3, 5), (-1, 1)],
        [7, 4.6, 1.3, 2, -0.2],
        0.15,
    ),
    Model(
        lambda t, a, b, c, d: a * np.exp(-b * t) + c * np.exp(-d * t),
        [(1, 20), (0.7, 4), (0.5, 10), (0.02, 0.5)],
        [8, 1.5, 4, 0.15],
        0.03,
    ),
]
# For each row: the loss, whether lipray is given sigma, the points that are spoilt, and the number of fits.
ROWS = {
    "soft_l1": ("soft_l1", True, SPOILT, 200),
    "soft_l1, sigma not given": ("soft_l1", False, SPOILT, 100),
    "huber": ("huber", True, SPOILT, 100),
    "cauchy": ("cauchy", True, SPOILT, 100),
    "the default, sigma not given": ("linear", False, SPOILT, 200),
    "the same, with no outliers": ("linear", False, 0, 200),
}


def fit_once(seed: int, loss: str, knows_sigma: bool, spoilt: int) -> dict[str, Any]:
    """Both solvers start in the middle of the box and stop by themselves. SciPy is always given sigma."""
    function, box, truth, sigma = MODELS[seed % len(MODELS)]
    rng = np.random.default_rng(seed)
    data = function(TIMES, *truth) + rng.normal(0, sigma, len(TIMES))
    bad = rng.choice(len(TIMES), spoilt, replace=False)
    data[bad] += 10 * sigma * rng.choice([-1, 1], spoilt)
    options = {"data": data, "on": TIMES, "sigma": sigma if knows_sigma else None, "loss": loss}
    result = lipray.least_squares(function, box, **options, budget=400, starts=1, seed=seed)
    calls = []

    def residuals(x: np.ndarray) -> np.ndarray:
        calls.append(x)
        return (function(TIMES, *x) - data) / sigma

    low, high = np.array(box, float).T
    peers_calls = []
    for scales in (1.0, "jac", high - low):  # its best setting is chosen afterwards
        calls.clear()
        peer = least_squares(residuals, (low + high) / 2, bounds=(low, high), loss=loss, x_scale=scales)
        peers_calls.append(len(calls))
    named = set(result.fit.outliers)
    return {
        "miss": np.sqrt(np.mean((result.x / truth - 1) ** 2)),
        "peers_miss": np.sqrt(np.mean((peer.x / truth - 1) ** 2)),
        "calls": result.nfev,
        "peers_calls": peers_calls,
        # An error that is not given counts as a miss.
        "held": np.mean(abs(result.x - truth) < 1.96 * np.nan_to_num(result.fit.errors, posinf=0)),
        "found": len(named & set(bad)) if "outlier" in result.message else 0,
        "accused": len(named - set(bad)),
    }


def with_outliers(fit: Callable[..., dict[str, Any]], most: int) -> Table:
    rows, dearer, total = [], 0, 0
    for name, (loss, knows_sigma, spoilt, count) in ROWS.items():
        fits = [fit(FIRST_SEED + k, loss, knows_sigma, spoilt) for k in range(min(count, most))]
        of = {key: np.array([each[key] for each in fits]) for key in fits[0]}
        peers_calls = of["peers_calls"][:, of["peers_calls"].mean(axis=0).argmin()]
        dearer += int((of["calls"] > peers_calls).sum())
        total += len(fits)
        rows.append(
            [
                f"{name} ({len(fits)})",
                f"{of['miss'].mean():.2%}; {of['peers_miss'].mean():.2%}",
                f"{of['calls'].mean():.0f}; {peers_calls.mean():.0f}",
                ratio_and_error(of["calls"], peers_calls),
                mean_and_error(100 * of["held"], 1),
                f"{of['found'].sum()} of {spoilt * len(fits)}",
                f"{of['accused'].sum()} of {(len(TIMES) - spoilt) * len(fits):,}",
            ]
        )
    return Table(
        "Fits with outliers",
        "Four models of three to five parameters are fitted to 60 simulated points, 5% of them off by 10 sigma. "
        "SciPy's `least_squares` has the same start and loss, the true sigma, and the best of three scalings. "
        "An interval is the answer ± 1.96 standard errors.",
        [
            "loss (fits)",
            "mean error of parameters: lipray; SciPy",
            "evaluations: lipray; SciPy",
            "their ratio",
            "% of intervals that hold the truth",
            "outliers named",
            "sound points named",
        ],
        rows,
        f"lipray needs more evaluations than SciPy in {dearer} of the {total} fits.",
    )


def miss_of_certified_errors(name: str, data: str) -> float:
    problem = make_problem(f"nist-fit,name={name}", FIRST_SEED, data)
    options = {"budget": 40 * (len(problem.start) + 1), "x0": problem.start, "seed": FIRST_SEED}
    with np.errstate(all="ignore"):
        result = lipray.least_squares(problem.function, problem.space, **options)
    return float(abs(result.fit.errors / read_nist(name, data).errors - 1).max())


def against_nist(misses: dict[str, float]) -> Table:
    worse = [f"{name} ({miss:.1%})" for name, miss in misses.items() if not miss < 0.01]
    return Table(
        "Standard errors of fits",
        "NIST certifies the standard errors of its regression problems. lipray has 40·(parameters + 1) evaluations.",
        ["problems", "all errors within 1% of NIST's", "within 10%"],
        [[len(misses), *(sum(miss < share for miss in misses.values()) for share in (0.01, 0.1))]],
        f"Off by more than 1%: {', '.join(worse)}." if worse else "",
    )


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("--data", metavar="DATA", help="the folder that holds nist/")
    parser.add_argument("--folder", default="out/fits_errors", help="where finished fits are kept")
    given = parser.parse_args()
    kept = Memory(None if given.tiny else given.folder, verbose=0).cache
    tables = [with_outliers(kept(fit_once), 2 if given.tiny else 200)]
    if given.data and not given.tiny:
        tables.append(against_nist({name: kept(miss_of_certified_errors)(name, given.data) for name in NIST_MODELS}))
    publish(given, tables)
