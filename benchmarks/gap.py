"""The estimated gap and the forecast, judged on runs that shaped nothing.

`--fit` prints the constants of lipray/bounds/estimate.py, from the practice runs. Figures are shares of a run's gain,
from the median of its first ten values to its best. Standard errors are from a bootstrap over problems, in which a
BBOB function counts as one.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from gap_runs import TINY_CASES, cases, recorded
from scipy.stats import norm

from lipray.bounds import estimate
from lipray.bounds.evidence import Evidence
from lipray.bounds.features import SMALLEST, Features
from lipray.bounds.gain import run_gain
from lipray.space.domain import Domain
from lipray.space.problem import Problem
from lipray.space.space import Space
from results import Table, arguments, publish

STAGES = (0.25, 0.5, 0.75, 1.0)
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
    return {
        "given": given.mean(),
        "covered": np.mean(runs["gap"][given] >= runs["regret"][given]),
        "median gap": np.median(runs["gap"][given]),
        "trials saved": runs["saved"].mean(),
        "stopped too soon": np.mean(runs["regret at the stop"] > TOLERANCE),
    }


def forecast_row(runs: Columns) -> dict[str, float]:
    given = np.isfinite(runs["at most"])
    return {
        "given": given.mean(),
        "gained at most `at_most`": np.mean(runs["second half"][given] <= runs["at most"][given]),
        "gained at most `likely`": np.mean(runs["second half"][given] <= runs["likely"][given]),
        "median `at_most`": np.median(runs["at most"][given]),
    }


def table(
    title: str, method: str, groups: dict[str, list[Run]], figures: Callable[[Columns], dict[str, float]], aim: float
) -> Table:
    """The second figure is a coverage. The groups in which it is under `aim` are the losses."""
    rng = np.random.default_rng(0)
    rows, short = [], []
    for label, runs in groups.items():
        columns = {name: np.array([run["figures"][name] for run in runs]) for name in runs[0]["figures"]}
        problems = np.array([re.sub(r"^(bbob-\d+),.*", r"\1", run["case"].problem) for run in runs])
        members = [np.flatnonzero(problems == problem) for problem in np.unique(problems)]
        picks = rng.integers(len(members), size=(RESAMPLES, len(members)))
        draws = [np.concatenate([members[k] for k in picked]) for picked in picks]
        resampled = [figures({name: column[draw] for name, column in columns.items()}) for draw in draws]
        found = figures(columns)
        cells = [percent(figure, error([row[name] for row in resampled])) for name, figure in found.items()]
        rows.append([label, len(runs), *cells])
        if list(found.values())[1] < aim:
            short.append(label)
    losses = f"It holds less often than the {aim:.0%} that it aims at for: {'; '.join(short)}." if short else ""
    return Table(title, method, ["runs", "count", *found], rows, losses)


def percent(share: float, error: float) -> str:
    if np.isnan(share):
        return ""
    return "under 0.5%" if 0 < share < 0.005 else f"{100 * share:.0f} ± {100 * error:.0f}%"


def error(resampled: list[float]) -> float:
    """Half of the middle 68%, which a median's rare leaps do not sway."""
    return np.ptp(np.nanquantile(resampled, [0.16, 0.84])) / 2


def tables(runs: list[Run]) -> list[Table]:
    """A design run that found nothing feasible has no answer, and so is left out."""
    groups: dict[str, list[Run]] = {}
    for run in runs:
        if np.isfinite(run["values"]).any():
            groups.setdefault(run["case"].group, []).append(run | {"figures": judge(run)})
    gap = (
        "Each run's last gap. The constants were fitted on other tasks, or on other instances of BBOB and of five "
        "designs. Covered: the optimum was no further off. Sizes are shares of the run's gain. The last two columns "
        "are for a `tolerance` of 1% of it. A tuning task's best known value stands for its optimum, which flatters."
    )
    forecast = (
        "The same runs' second half is forecast from their middle. `at_most` should hold nine times in ten, and "
        "`likely` about half of the time, or more where most runs gain nothing. Sizes are shares of the run's gain."
    )
    return [
        table("The estimated gap", gap, groups, gap_row, estimate.REGRET_LEVEL),
        table("The forecast", forecast, groups, forecast_row, 0.9),
    ]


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
    from sklearn.linear_model import QuantileRegressor

    features, outcomes = zip(*rows, strict=True)
    logs = np.log([[each[name] for name in like.powers] for each in features])
    model = QuantileRegressor(quantile=level, alpha=0).fit(logs, np.log(np.maximum(outcomes, SMALLEST)))
    powers = dict(zip(like.powers, model.coef_.round(2).tolist(), strict=True))
    return estimate.PowerLaw(float(f"{np.exp(model.intercept_):.2g}"), powers)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--data", help="the folder of public data that docs/bench.md describes")
    parser.add_argument("--practice", action="store_true", help="judge the runs that the constants are fitted on")
    parser.add_argument("--fit", action="store_true", help="print the constants")
    given = parser.parse_args()
    side = "practice" if given.fit or given.practice else "report"
    if given.save and side == "practice":
        parser.error("--save keeps only figures of runs that shaped nothing.")
    if given.tiny:
        runs = recorded(TINY_CASES, None, None)
    else:
        runs = recorded(list(cases(side, given.data)), given.data, f"out/gap/{side}")
    with warnings.catch_warnings(action="ignore"):  # a resample may have no gap at all
        if given.fit:
            fit(runs)
        else:
            publish(given, tables(runs))


if __name__ == "__main__":
    main()
