"""Shihab, Akter and Sharma, "Certificate-Guided Pruning for Stochastic Lipschitz Optimization" (arXiv 2601.20231).

This follows a summary of the paper, which names its problems but gives no scaling, noise or budgets. Those are ours,
as is the needle's formula. Levy's optimum is near the centre, which favours the solvers that start there.
"""

from pathlib import Path
from typing import Any

import numpy as np

import lipray
from lipray_bench import tables
from lipray_bench.papers.report import Experiment, Report, RunCells
from lipray_bench.plots import COLOURS, figure_at
from lipray_bench.problems import make_problem

CGP = "cgp,lipschitz=known,noise=known"
HYBRID = "cgp-hybrid,lipschitz=known,noise=known"
NOISE = "range_noise=0.01"
VOLUME_PROBLEMS = ("cone,noise=0.01", "needle,noise=0.01", "branin")
CHECKPOINTS = (12, 25, 50, 100, 200)


def experiments(full: bool) -> list[Experiment]:
    seeds = 30 if full else 5
    slow = ["gp-ucb"] if full else []
    first_guess = (make_problem("branin").lipschitz or 0) / 100
    learning = f"cgp-adaptive,noise=known,initial_lipschitz={first_guess:.4g}"
    solvers = [CGP, "cgp-adaptive,noise=known", HYBRID, "auto", "turbo", "cma-es", "random", *slow]
    many = ["cgp-tr", "turbo", "auto", "cma-es", "random"]
    listed = [
        Experiment("functions", [f"pruning-paper,{NOISE}"], solvers, seeds, 200),
        Experiment("svm", ["svm-digits"], ["cgp-adaptive", "cgp-hybrid", "auto", "turbo", "random", *slow], seeds, 60),
        Experiment("learned-constant", [f"branin,{NOISE}"], [CGP, learning], 30, 200),
        Experiment("rover", ["rover"], many, seeds, 2000 if full else 1000),
    ]
    if full:
        hundred = [f"{name},d=100,shift,{NOISE}" for name in ("ackley", "levy", "rosenbrock")]
        return [*listed, Experiment("d100", hundred, many, seeds, 2000)]
    smooth = [f"branin,{NOISE}", f"rosenbrock,d=4,{NOISE}"]
    return [*listed, Experiment("gp-ucb", smooth, [CGP, HYBRID, "gp-ucb"], 3, 60)]


def regenerate(report: Report, full: bool, run_cells: RunCells) -> None:
    report.add_sweeps(experiments(full), run_cells)
    add_volumes(report, 30 if full else 5)


def active_volumes(text: str, seed: int) -> list[float]:
    """The share of the box that "cgp" has not ruled out at each checkpoint, given the problem's own constants."""
    problem = make_problem(text, seed)
    volumes = []
    objective = problem.objective(seed)
    known: dict[str, Any] = {"lipschitz": problem.lipschitz, "noise": problem.noise}
    with lipray.Study(problem.space, budget=CHECKPOINTS[-1], method="cgp", seed=seed, **known) as study:
        for count, trial in enumerate(iter(study.ask, None), 1):
            study.tell(trial, objective(trial.x))
            if count in CHECKPOINTS and (volume := study.result().volume) is not None:
                volumes.append(volume.value)
    return volumes


def add_volumes(report: Report, seeds: int) -> None:
    volumes = {text: np.array([active_volumes(text, s) for s in range(1, seeds + 1)]) for text in VOLUME_PROBLEMS}
    medians = {text: np.median(runs, axis=0).tolist() for text, runs in volumes.items()}
    header = ["active after", *map(str, CHECKPOINTS)]
    text = tables.markdown(header, [[name, *(f"{v:.1%}" for v in row)] for name, row in medians.items()])
    report.add("volume", f'the active set under "cgp", median of {seeds} seeds', text, medians)
    tables.write_csv(report.folder / "volume.csv", header, [[name, *row] for name, row in medians.items()])
    _plot_volumes(volumes, report.folder / "volume.png")


def _plot_volumes(volumes: dict[str, np.ndarray], path: Path) -> None:
    with figure_at(path, 6, 4) as figure:
        axes = figure.add_subplot(xlabel="evaluations", ylabel="share of the box not ruled out", yscale="log")
        for (name, runs), colour in zip(volumes.items(), COLOURS, strict=False):
            low, middle, high = np.quantile(runs, [0.25, 0.5, 0.75], axis=0)
            axes.plot(CHECKPOINTS, middle, "o-", color=colour, label=name)
            axes.fill_between(CHECKPOINTS, low, high, color=colour, alpha=0.15, linewidth=0)
        axes.legend(title="median and quartiles")
