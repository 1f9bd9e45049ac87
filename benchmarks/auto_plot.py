"""Draws docs/images/bbob.png from the runs of auto.py, with the two peers that score best there."""

import argparse
from pathlib import Path

import numpy as np
from auto import EXPERIMENTS, runs_of

from lipray_bench import score_after
from lipray_bench.plots import COLOURS, figure_at
from lipray_bench.scores import grouped

PANELS = {"d2": "2 dimensions", "d5": "5 dimensions", "rounded": "5, rounded to 4 digits", "noisy": "5, with 1% noise"}
NAMES = {"auto": "lipray", "slsqp": "SLSQP", "lq-cma-es": "lq-CMA-ES"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--tag", help="reuse the method's runs that were kept under this tag")
tag = parser.parse_args().tag

with figure_at(Path("docs/images/bbob.png"), 9.5, 2.9) as figure:
    panels = figure.subplots(1, len(PANELS), sharey=True)
    for axes, (name, title) in zip(panels, PANELS.items(), strict=True):
        steps = np.arange(1, EXPERIMENTS[name].budget + 1)
        by_solver = grouped(runs_of(EXPERIMENTS[name]._replace(peers=tuple(NAMES)[1:]), tag), "solver")
        for (solver, runs), colour in zip(by_solver.items(), COLOURS, strict=False):
            width = 2.4 if solver == "auto" else 1.2
            axes.plot(steps, score_after(runs, steps), color=colour, linewidth=width, label=NAMES[solver])
        axes.set(title=title, xlabel="evaluations", xlim=(0, steps[-1]))
    panels[0].set(ylabel="share of BBOB targets reached", ylim=(0, None))
    panels[-1].legend(loc="upper left")
