"""The estimated gap, the forecast and the tolerance, judged on runs of families that shaped nothing.

    python benchmarks/gap.py DATA [--calibration]

Figures are shares of a run's gain, from the median of its first ten values to its best. Each rival is given its best
constant for the very runs of its row, which favours it. Standard errors are from a bootstrap over problems.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from multiprocessing import Pool

import numpy as np
from gap_runs import CALIBRATION, HELD_OUT, Case
from gap_traces import PROCESSES, Trace, arguments, traces

from lipray.bounds.estimate import AT_MOST, LIKELY
from lipray.bounds.evidence import Evidence

SETS = {
    "tuning tasks": ("tuning", "reactions"),
    "curve fits": ("fits as residuals", "fits as a sum"),
    "BBOB": ("BBOB",),
}
STAGES = (0.25, 0.5, 1.0)
CONFIDENCES = (0.5, 0.8, 0.95, 0.99)
TOLERANCE = 0.01
ASKED_EVERY = 20
MULTIPLES = np.r_[0, np.geomspace(1e-4, 1e3, 141)]
RESAMPLES = 200
STOPPED_GROUPS = (*SETS["tuning tasks"], *SETS["curve fits"], "BBOB", "tuning, new tasks")


@dataclass(frozen=True)
class Verdict:
    """One run's figures by name; NaN where none is given."""

    case: Case
    figures: dict[str, float]


def judge(trace: Trace) -> Verdict:
    length = len(trace)
    middle = length // 2
    gain = trace.gain(length) or np.nan
    stages = {int(stage * length): stage for stage in STAGES}
    figures = {"likely": np.nan, "at most": np.nan}
    figures |= {f"{name} {stage}": np.nan for name in ("gap", "regret") for stage in STAGES}
    evidence = Evidence(trace.problem())
    for count, best in trace.replay(evidence):
        if count in stages and (gap := evidence.gap(best)):
            so_far = trace.gain(count) or np.nan
            figures[f"gap {stages[count]}"] = gap.value / so_far
            figures[f"regret {stages[count]}"] = trace.regret(count) / so_far
        if count == middle and (forecast := evidence.forecast(best, length - middle)):
            figures |= {"likely": forecast.likely / gain, "at most": forecast.at_most / gain}
    figures["second quarter"] = trace.gain_between(length // 4, middle) / gain
    figures["second half"] = trace.gain_between(middle, length) / gain
    if trace.case.group in STOPPED_GROUPS:
        figures |= stops(trace) | at_other_confidences(trace)
    return Verdict(trace.case, figures)


def stops(trace: Trace) -> dict[str, float]:
    """What a tolerance saves, whether the stop leaves more regret than that, and whether going on would have got more.

    The methods judged here take no notice of it, so a prefix is its run.
    """
    length = len(trace)
    tolerance = TOLERANCE * trace.gain(length)
    evidence = Evidence(trace.problem(tolerance=tolerance))
    stop = next((count for count, best in trace.replay(evidence) if evidence.gap_within(best, tolerance)), length)
    early = stop_by_the_forecast(trace, tolerance)
    return {
        "saved by the forecast": 1 - early / length,
        "forgone by the forecast": trace.gain_between(early, length) > tolerance,
        "saved": 1 - stop / length,
        "stopped": stop < length,
        "left": stop < length and trace.regret(stop) > tolerance,
        "forgone": trace.gain_between(stop, length) > tolerance,
        "beyond the budget": trace.regret(length) > tolerance,
    }


def stop_by_the_forecast(trace: Trace, tolerance: float) -> int:
    """When a user would stop who asks every so often whether the rest of the budget can gain more than `tolerance`."""
    evidence = Evidence(trace.problem())
    for count, best in trace.replay(evidence):
        if count % ASKED_EVERY == 0 and count < len(trace):
            forecast = evidence.forecast(best, len(trace) - count)
            if forecast and forecast.at_most <= tolerance:
                return count
    return len(trace)


def at_other_confidences(trace: Trace) -> dict[str, float]:
    """Whether the final gap covers the regret."""
    covered = {}
    for confidence in CONFIDENCES:
        evidence = Evidence(trace.problem(confidence=confidence))
        *_, (count, best) = trace.replay(evidence)
        gap = evidence.gap(best)
        covered[f"covered at {confidence}"] = float(gap.value >= trace.regret(count)) if gap else np.nan
    return covered


Columns = dict[str, np.ndarray]


def gap_row(runs: Columns, stage: float = 1.0) -> dict[str, float]:
    given = np.isfinite(runs[f"gap {stage}"])
    gaps = runs[f"gap {stage}"][given]
    regrets = runs[f"regret {stage}"][given]
    covered = np.count_nonzero(gaps >= regrets)
    fixed = np.sort(regrets)[covered - 1] if covered else np.nan
    return {"given": given.mean(), "covered": covered / len(gaps), "median": np.median(gaps), "fixed share": fixed}


def forecast_row(runs: Columns) -> dict[str, float]:
    given = np.isfinite(runs["at most"])
    gains = runs["second half"][given]
    row = {"given": given.mean()}
    for name, level in (("at most", AT_MOST), ("likely", LIKELY)):
        rival = quantile_loss(MULTIPLES[:, None] * runs["second quarter"][given], gains, level).min()
        own = quantile_loss(runs[name][given], gains, level)
        row |= {f"within {name}": np.mean(gains <= runs[name][given]), f"{name}: loss": own}
        row |= {f"{name}: over the rival's": own / rival}
    return row


def quantile_loss(forecasts: np.ndarray, outcomes: np.ndarray, level: float) -> np.ndarray:
    misses = outcomes - forecasts
    return np.maximum(level * misses, (level - 1) * misses).mean(axis=-1)


def means_row(*names: str) -> Callable[[Columns], dict[str, float]]:
    return lambda runs: {name: np.nanmean(runs[name]) for name in names}


def print_table(title: str, rows: dict[str, list[Verdict]], figures: Callable[[Columns], dict[str, float]]) -> None:
    for k, (label, verdicts) in enumerate(rows.items()):
        runs = {name: np.array([one.figures[name] for one in verdicts], float) for name in verdicts[0].figures}
        with warnings.catch_warnings(action="ignore"):  # a resample may have no gain at all
            found = figures(runs)
            resampled = [figures({name: runs[name][draw] for name in runs}) for draw in resamples(verdicts)]
            cells = [f"{found[name]:.3g} ± {error([row[name] for row in resampled]):.2g}" for name in found]
        if k == 0:
            print(f"\n| {title} | runs | {' | '.join(found)} |")
        print(f"| {label} | {len(verdicts)} | {' | '.join(cells)} |")


def resamples(verdicts: list[Verdict]) -> Iterator[np.ndarray]:
    """A problem's runs are drawn together. The reactions are one problem, so each of their runs is drawn alone."""
    rng = np.random.default_rng(0)
    units = np.array([str(one.case if one.case.group == "reactions" else one.case.problem) for one in verdicts])
    members = [np.flatnonzero(units == unit) for unit in np.unique(units)]
    for _ in range(RESAMPLES):
        yield np.concatenate([members[k] for k in rng.integers(len(members), size=len(members))])


def error(resampled: list[float]) -> float:
    """Half of the middle 68%, which a ratio's rare huge values do not sway."""
    return np.ptp(np.nanquantile(resampled, [0.16, 0.84])) / 2


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--calibration", action="store_true", help="judge the calibration runs instead")
    given = parser.parse_args()
    recorded = traces(CALIBRATION if given.calibration else HELD_OUT, given)
    with Pool(PROCESSES) as pool:
        report(pool.map(judge, recorded, chunksize=4))


def report(verdicts: list[Verdict]) -> None:
    def of(*groups: str) -> list[Verdict]:
        return [one for one in verdicts if one.case.group in groups]

    families = sorted({one.case.family for one in of("tuning")})
    sets = {name: of(*groups) for name, groups in SETS.items()}
    rows = sets | {group: of(group) for group in sorted({one.case.group for one in verdicts} - set(sets))}
    rows |= {family: [one for one in of("tuning") if one.case.family == family] for family in families}
    print_table("the final gap", rows, gap_row)
    for stage in STAGES[:-1]:
        print_table(f"the gap after {stage:.0%}", sets, lambda runs, stage=stage: gap_row(runs, stage))
    print_table("confidence", sets, means_row(*(f"covered at {confidence}" for confidence in CONFIDENCES)))
    print_table("the forecast of the second half", rows, forecast_row)
    stopped = sets | {group: found for group in STOPPED_GROUPS if (found := of(group))}
    print_table("the tolerance", stopped, means_row("saved", "stopped", "left", "forgone", "beyond the budget"))
    print_table("a stop by the forecast", stopped, means_row("saved by the forecast", "forgone by the forecast"))


if __name__ == "__main__":
    main()
