"""The estimated gap and the forecast, judged on runs that shaped nothing.

    python benchmarks/gap.py DATA [--side practice] [--fit]

`--fit` prints the constants of lipray/bounds/estimate.py, from the practice runs. Figures are shares of a run's gain,
from the median of its first ten values to its best. Standard errors are from a bootstrap over problems, in which a
BBOB function counts as one.
"""

import argparse
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gap_runs import cases, recorded
from scipy.stats import norm
from sklearn.linear_model import QuantileRegressor

from lipray.bounds import estimate
from lipray.bounds.evidence import Evidence
from lipray.bounds.features import SMALLEST, Features
from lipray.bounds.gain import run_gain
from lipray.space.domain import Domain
from lipray.space.problem import Problem
from lipray.space.space import Space

STAGES = (0.25, 0.5, 0.75, 1.0)
SOLVED = 1e-3  # the most regret of a converged fit or a solved design
TOLERANCE = 0.01
RESAMPLES = 300
Run = dict[str, Any]
Columns = dict[str, np.ndarray]


def replay(run: Run, **options: Any) -> Iterator[tuple[int, Evidence, np.ndarray]]:
    """After each trial from the first result on: their number, what a study would know, and its best point."""
    if run["case"].group == "fits":
        options |= {"residuals": True, "best_possible": 0.0}
    options["metric_constraints"] = int(run["case"].group == "designs")
    evidence = Evidence(Problem(Domain(Space(run["space"])), len(run["values"]), **options))
    for turn, (point, value, report) in enumerate(zip(run["points"], run["values"], run["last reports"], strict=True)):
        if np.isfinite(value):
            evidence.add(point, float(value), turn)
        else:
            evidence.add_valueless(point, report)
        if len(evidence.samples):
            yield turn + 1, evidence, evidence.samples.points[evidence.samples.means.argmin()]


def regret(run: Run, count: int) -> float:
    """The true regret of the point that looked best after so many trials."""
    return max(run["exact"][np.nanargmin(run["values"][:count])] - run["optimum"], 0.0)


def later_gain(run: Run, count: int) -> float:
    return np.nanmin(run["values"][:count]) - np.nanmin(run["values"])


def judge(run: Run) -> dict[str, float]:
    """The last gap, the forecast of the second half, and a stop at a tolerance. NaN where there is none."""
    values = run["values"][np.isfinite(run["values"])]
    length = len(run["values"])
    gain = np.float64(run_gain(values.tolist(), values.min()))
    figures = dict.fromkeys(("gap", "likely", "at most", "second half"), np.nan)
    for count, evidence, best in replay(run):
        if count == length // 2 and (forecast := evidence.forecast(best, length - count)):
            figures |= {"likely": forecast.likely, "at most": forecast.at_most, "second half": later_gain(run, count)}
        if count == length and (gap := evidence.gap(best)):
            figures["gap"] = gap.value
    stop = next((count for count, evidence, best in replay(run) if evidence.gap_within(best, TOLERANCE * gain)), length)
    figures |= {"regret": regret(run, length), "regret at the stop": regret(run, stop) if stop < length else 0.0}
    return {name: figure / (gain or 1.0) for name, figure in figures.items()} | {"saved": 1 - stop / length}


def gap_row(runs: Columns) -> dict[str, float]:
    given = np.isfinite(runs["gap"])
    gaps = runs["gap"][given]
    covered = np.mean(gaps >= runs["regret"][given])
    return {"given": given.mean(), "covered": covered, "median": np.median(gaps), "widest": gaps.max(initial=0)}


def forecast_row(runs: Columns) -> dict[str, float]:
    given = np.isfinite(runs["at most"])
    held = {name: np.mean(runs["second half"][given] <= runs[name][given]) for name in ("at most", "likely")}
    return {"given": given.mean(), **held, "median of at most": np.median(runs["at most"][given])}


def tolerance_row(runs: Columns) -> dict[str, float]:
    return {"saved": runs["saved"].mean(), "stopped too soon": np.mean(runs["regret at the stop"] > TOLERANCE)}


def print_table(title: str, rows: dict[str, list[Run]], figures: Callable[[Columns], dict[str, float]]) -> None:
    rng = np.random.default_rng(0)
    print(f"\n{title}")
    for label, runs in rows.items():
        columns = {name: np.array([run["figures"][name] for run in runs]) for name in runs[0]["figures"]}
        problems = np.array([re.sub(r"^(bbob-\d+),.*", r"\1", run["case"].problem) for run in runs])
        members = [np.flatnonzero(problems == problem) for problem in np.unique(problems)]
        picks = rng.integers(len(members), size=(RESAMPLES, len(members)))
        draws = [np.concatenate([members[k] for k in picked]) for picked in picks]
        resampled = [figures({name: column[draw] for name, column in columns.items()}) for draw in draws]
        errors = {name: error([row[name] for row in resampled]) for name in resampled[0]}
        cells = (f"{name} {figure:.3g} ± {errors[name]:.2g}" for name, figure in figures(columns).items())
        print(f"  {label} ({len(runs)} runs): {', '.join(cells)}")


def error(resampled: list[float]) -> float:
    """Half of the middle 68%, which a median's rare leaps do not sway."""
    return np.ptp(np.nanquantile(resampled, [0.16, 0.84])) / 2


def report(runs: list[Run]) -> None:
    """A design run that found nothing feasible has no answer, and so is left out."""
    groups: dict[str, list[Run]] = {}
    for run in runs:
        if np.isfinite(run["values"]).any():
            groups.setdefault(run["case"].group, []).append(run | {"figures": judge(run)})
    solved = {
        f"{group}, solved": [run for run in groups[group] if run["figures"]["regret"] <= SOLVED]
        for group in ("fits", "designs")
        if group in groups
    }
    print_table("The last gap", groups | solved, gap_row)
    print_table("The forecast of the second half: how often the gain stayed within", groups, forecast_row)
    print_table(f"A tolerance of {TOLERANCE:.0%} of the gain", groups, tolerance_row)


def fit(runs: list[Run]) -> None:
    regrets, gains = [], []
    for run in runs:
        length = len(run["values"])
        for count, evidence, _ in replay(run):
            if count in [int(stage * length) for stage in STAGES] and isinstance(
                found := evidence.estimate.features, Features
            ):
                if count >= length // 2 and found.remainder is None:
                    regrets.append((found.by_name, regret(run, count) / found.unit))
                if count < length:
                    gains.append((found.ahead(length - count), later_gain(run, count) / found.unit))
    law = power_law(regrets, estimate.REGRET, estimate.REGRET_LEVEL)
    print(f"REGRET = {law}")
    print(f"AT_MOST = {power_law(gains, estimate.AT_MOST, estimate.AT_MOST_LEVEL)}")
    print(f"LIKELY = {power_law(gains, estimate.LIKELY, 0.5)}")
    ratios = [np.log(max(outcome, SMALLEST) / law(features)) for features, outcome in regrets]
    print(f"LOG_SPREAD = {np.diff(np.quantile(ratios, [0.8, 0.99]))[0] / (norm.ppf(0.99) - norm.ppf(0.8)):.2g}")


def power_law(rows: list[tuple[dict[str, float], float]], like: estimate.PowerLaw, level: float) -> estimate.PowerLaw:
    """Quantile regression of the outcome's logarithm on those of the features that `like` has."""
    features, outcomes = zip(*rows, strict=True)
    logs = np.log([[each[name] for name in like.powers] for each in features])
    model = QuantileRegressor(quantile=level, alpha=0).fit(logs, np.log(np.maximum(outcomes, SMALLEST)))
    powers = dict(zip(like.powers, model.coef_.round(2).tolist(), strict=True))
    return estimate.PowerLaw(float(f"{np.exp(model.intercept_):.2g}"), powers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", help="the folder of public data that docs/bench.md describes")
    parser.add_argument("--folder", default="out/gap", help="where the runs are kept")
    parser.add_argument("--side", choices=("practice", "report"), default="report")
    parser.add_argument("--fit", action="store_true")
    given = parser.parse_args()
    side = "practice" if given.fit else given.side
    runs = recorded(list(cases(side, given.data)), given.data, f"{given.folder}/{side}")
    with warnings.catch_warnings(action="ignore"):  # a resample may have no gap at all
        (fit if given.fit else report)(runs)


if __name__ == "__main__":
    main()
