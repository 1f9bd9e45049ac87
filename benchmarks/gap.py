"""How often the estimated gap is given, how often it covers the true regret, and how wide it is beside its rivals.

    python benchmarks/gap.py

Widths are shares of a function's typical regret, that of the median uniform point. Each rival is multiplied by the
least factor that gives it lipray's coverage on these very runs, which favours the rival.
"""

from dataclasses import dataclass
from multiprocessing import Pool

import numpy as np
from gap_rivals import rival_widths
from gap_traces import METHODS, Run, Trace, record_missing, runs

from lipray.bounds.estimate import estimate_floor

HEADLINE = ("paper", "bbob-even", "others", "bbob-odd")
STAGES = (0.25, 0.5, 1.0)
ROUNDING = 1e-10  # a smaller regret counts as none, for every rule


@dataclass(frozen=True)
class Verdict:
    """One run: its gap (NaN where none is given) and its regret at each stage, and the rivals' final gaps."""

    run: Run
    gaps: list[float]
    regrets: list[float]
    rivals: dict[str, float]


def judge(run: Run) -> Verdict:
    trace, gaps, regrets = Trace(run), [], []
    unit = trace.typical_regret
    for stage in STAGES:
        samples, regret = trace.first(round(stage * len(trace.values)))
        bound = estimate_floor(samples, trace.problem).bound
        gaps.append(np.nan if bound is None else (samples.means.min() - bound) / unit)
        regrets.append(regret / unit if regret > ROUNDING * unit else 0.0)
    rivals = rival_widths(run) if run.group in HEADLINE else {}
    return Verdict(run, gaps, regrets, {name: width / unit for name, width in rivals.items()})


def row(label: str, verdicts: list[Verdict], stage: int = -1) -> str:
    given = [verdict for verdict in verdicts if not np.isnan(verdict.gaps[stage])]
    gaps, regrets = np.array([(verdict.gaps[stage], verdict.regrets[stage]) for verdict in given]).T
    covered = int((gaps >= regrets).sum())
    cells = [label, len(verdicts), f"{len(given) / len(verdicts):.0%}", f"{covered / len(given):.1%}"]
    cells.append(f"{np.median(gaps):.2g}")
    for name in given[0].rivals if stage == -1 else ():
        widths = np.maximum([verdict.rivals[name] for verdict in given], 1e-300)
        scaled = np.sort(regrets / widths)[covered - 1] * np.median(widths)
        cells.append(f"{scaled:.2g}" if scaled < 1e100 else "no factor suffices")
    return "| " + " | ".join(map(str, cells)) + " |"


if __name__ == "__main__":
    record_missing(wanted := runs("report"))
    with Pool(2) as pool:
        verdicts = pool.map(judge, wanted, chunksize=4)
    headline = [verdict for verdict in verdicts if verdict.run.group in HEADLINE]
    print("| runs | count | given | covered | median width |", " | ".join(headline[0].rivals), "|")
    print(row("all", headline))
    for method in METHODS:
        print(row(method, [verdict for verdict in headline if verdict.run.method == method]))
    for group in dict.fromkeys(run.group for run in wanted):
        print(row(group, [verdict for verdict in verdicts if verdict.run.group == group]))
    for stage, share in enumerate(STAGES[:-1]):
        print(row(f"all, after {share:.0%} of the budget", headline, stage))
