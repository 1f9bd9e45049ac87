"""The files that a sweep leaves."""

from collections.abc import Sequence
from pathlib import Path

from lipray_bench import tables
from lipray_bench.cells import Run
from lipray_bench.fronts import split_by_goals


def write_outputs(runs: Sequence[Run], folder: str | Path) -> str:
    """Write table.md, runs.csv, and each of the plots that some of the runs suit. Returns the tables."""
    from lipray_bench import plots

    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    text = tables.all_tables(runs)
    (folder / "table.md").write_text(text, encoding="utf-8")
    tables.write_runs(runs, folder / "runs.csv")
    single, several = split_by_goals(runs)
    scored = single if any(run.optimum is not None for run in single) else []
    for name, plot, shown in [
        ("regret.png", plots.plot_regrets, single),
        ("targets.png", plots.plot_targets, scored),
        ("hypervolume.png", plots.plot_missed_hypervolumes, several),
    ]:
        if shown:
            plot(shown, folder / name)
        else:
            (folder / name).unlink(missing_ok=True)
    return text
