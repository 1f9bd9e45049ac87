"""A sweep's plots: regret or missed hypervolume on each problem, and the share of targets reached on all of them."""

import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy import stats

from lipray_bench.cells import TARGETS, Run, targets_reached
from lipray_bench.fronts import MissedHypervolume
from lipray_bench.scores import grouped

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
DASHES = ("-", "--", ":", "-.")
LEAST_REGRET = TARGETS[-1] / 100
STEPS = 200
# A hypervolume is dearer than a regret, so it is drawn at fewer steps.
HYPERVOLUME_STEPS = 20
LEAST_HYPERVOLUME = 1e-6


@contextmanager
def figure_at(path: Path, width: float, height: float) -> Iterator[Figure]:
    style = {"font.size": 9, "axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False}
    with matplotlib.rc_context(style):  # type: ignore[arg-type]
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        figure.savefig(path, dpi=120)


def plot_regrets(runs: Sequence[Run], path: Path) -> None:
    def regrets(run: Run, steps: Any) -> Any:
        curve = run.regret_after(steps)
        return curve if run.optimum is None else np.maximum(curve, LEAST_REGRET)

    _plot_problems(runs, path, regrets, STEPS, lambda run: "value" if run.optimum is None else "regret")


def plot_missed_hypervolumes(runs: Sequence[Run], path: Path) -> None:
    missed = MissedHypervolume(runs)

    def curve(run: Run, steps: Any) -> Any:
        return [max(missed(run, step), LEAST_HYPERVOLUME) for step in steps]

    _plot_problems(runs, path, curve, HYPERVOLUME_STEPS, lambda run: "missed hypervolume")


def _plot_problems(
    runs: Sequence[Run], path: Path, curve: Callable[[Run, Any], Any], count: int, label: Callable[[Run], str]
) -> None:
    """A panel for each problem: the median over the seeds, in a band from the first quartile to the third."""
    problems = grouped(runs, "problem")
    styles = _styles(runs)
    columns = min(len(problems), 4 if len(problems) > 6 else 3)
    rows = math.ceil(len(problems) / columns)
    with figure_at(path, max(3.2 * columns, 7), max(2.5 * rows, 3.5) + 0.8) as figure:
        for index, (problem, same) in enumerate(problems.items()):
            axes = figure.add_subplot(rows, columns, index + 1)
            steps = np.unique(np.linspace(1, same[0].budget, count).round())
            medians = []
            for solver, own in grouped(same, "solver").items():
                curves = np.array([curve(run, steps) for run in own])
                low = np.quantile(curves, 0.25, axis=0, method="lower")
                high = np.quantile(curves, 0.75, axis=0, method="higher")
                medians.append(np.median(curves, axis=0))
                _draw(axes, steps, medians[-1], low, high, styles[solver])
            if label(same[0]) != "value" and np.isfinite(medians).any():
                axes.set_yscale("log")
            else:
                _zoom_past_the_start(axes, np.array(medians))
            axes.set_title(textwrap.fill(problem.replace(",", ", "), 36), fontsize=9, parse_math=False)
            axes.set(xlabel="evaluations", ylabel=label(same[0]), xlim=(0, same[0].budget))
        _legend(figure, styles, "median and quartiles over the seeds")


def plot_targets(runs: Sequence[Run], path: Path) -> None:
    """The mean share of targets reached as the budget is spent, with its 95% interval over the seeds."""
    styles = _styles(runs)
    budgets = {run.budget for run in runs}
    shares = np.linspace(0, 1, STEPS + 1)
    with figure_at(path, 7, 4.8) as figure:
        axes = figure.add_subplot()
        for solver, own in grouped((run for run in runs if run.optimum is not None), "solver").items():
            curves = np.array(
                [
                    np.mean([targets_reached(run.regret_after(shares * run.budget)) for run in same], axis=0)
                    for same in grouped(own, "seed").values()
                ]
            )
            mean = curves.mean(axis=0)
            reach = stats.t.ppf(0.975, len(curves) - 1) * stats.sem(curves) if len(curves) > 1 else 0
            spent = shares * max(budgets) if len(budgets) == 1 else shares
            _draw(axes, spent, mean, np.maximum(mean - reach, 0), np.minimum(mean + reach, 1), styles[solver])
        axes.set(xlabel="evaluations" if len(budgets) == 1 else "share of the budget", ylim=(0, None))
        axes.set_ylabel("share of the targets reached")
        _legend(figure, styles, "mean and 95% interval over the seeds")


def _styles(runs: Sequence[Run]) -> dict[str, dict[str, Any]]:
    return {
        solver: {"color": COLOURS[k % len(COLOURS)], "linestyle": DASHES[k // len(COLOURS) % len(DASHES)]}
        for k, solver in enumerate(grouped(runs, "solver"))
    }


def _draw(axes: Any, x: Any, line: Any, low: Any, high: Any, style: dict[str, Any]) -> None:
    axes.plot(x, line, linewidth=1.4, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.12, linewidth=0)
    axes.grid(alpha=0.25)
    axes.margins(x=0)


def _zoom_past_the_start(axes: Any, medians: Any) -> None:
    """On a linear scale, the first few poor values would flatten all the rest."""
    later = medians[:, medians.shape[1] // 10 :]
    later = later[np.isfinite(later)]
    if later.size and (span := np.ptp(later)):
        axes.set_ylim(later.min() - 0.15 * span, later.max() + 0.15 * span)


def _legend(figure: Figure, styles: dict[str, dict[str, Any]], title: str) -> None:
    handles = [Line2D([], [], **style) for style in styles.values()]
    fitting = int(figure.get_figwidth() / (0.7 + 0.07 * max(map(len, styles))))
    legend = figure.legend(handles, list(styles), loc="outside lower center", ncols=max(fitting, 1), title=title)
    for text in legend.get_texts():
        text.set_parse_math(False)
