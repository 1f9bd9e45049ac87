"""Each paper's tables and plots, regenerated."""

from pathlib import Path

from lipray_bench.papers import bounds, partition, pruning
from lipray_bench.papers.report import Report, RunCells


def regenerate(name: str, full: bool, folder: Path, run_cells: RunCells) -> Report:
    report = Report(folder)
    folder.mkdir(parents=True, exist_ok=True)
    if name == "bounds":  # It takes seconds at the paper's size.
        bounds.regenerate(report)
    else:
        {"pruning": pruning, "partition": partition}[name].regenerate(report, full, run_cells)
    (folder / "tables.md").write_text(report.text, encoding="utf-8")
    return report
