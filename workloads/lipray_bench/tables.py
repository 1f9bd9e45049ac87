"""A sweep as Markdown tables, CSV and JSON."""

import csv
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from lipray_bench.cells import Run
from lipray_bench.fronts import MissedHypervolume, missed_hypervolumes, split_by_goals
from lipray_bench.measures import scaled_regrets, solved_fits
from lipray_bench.scores import grouped, mean_over_seeds, median_regrets, summarize

CSV_COLUMNS = (
    *("problem", "solver", "seed", "budget", "evaluations", "rounds", "value", "optimum"),
    *("regret", "score", "cpu_seconds", "gap", "gap_kind", "error"),
)


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table that is aligned, so that it reads well in a terminal too."""
    lines = [[str(cell).replace("|", "\\|") for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "".join("| " + " | ".join(map(str.ljust, line, widths)) + " |\n" for line in lines)


def solver_table(runs: Sequence[Run]) -> str:
    """The solvers, best first: by score, or by rank where no optimum is known."""
    summaries = sorted(summarize(runs).items(), key=lambda item: (-(_finite(item[1].score) or 0), item[1].rank))
    rows = [
        [name, _figure(s.score, ".3f"), _figure(s.score_error, ".3f"), f"{s.rank:.2f}", _figure(s.cpu_ms), s.errors]
        for name, s in summaries
    ]
    return markdown(["solver", "score", "standard error", "mean rank", "CPU ms per evaluation", "crashed"], rows)


def problem_table(runs: Sequence[Run]) -> str:
    solvers = list(grouped(runs, "solver"))
    unknown = {run.problem for run in runs if run.optimum is None}
    rows = [
        [
            f"{problem} (value)" if problem in unknown else problem,
            *(_figure(medians.get(name, math.nan)) for name in solvers),
        ]
        for problem, medians in median_regrets(runs).items()
    ]
    return markdown(["median regret", *solvers], rows)


def front_tables(runs: Sequence[Run]) -> list[str]:
    """The hypervolume that each solver misses: on each problem, and over all of them."""
    missed = MissedHypervolume(runs)
    solvers = list(grouped(runs, "solver"))
    by_problem = []
    for problem, same in grouped(runs, "problem").items():
        own = grouped(same, "solver")
        by_problem.append([problem, *(_figure(mean_over_seeds(own.get(name, []), missed).mean) for name in solvers)])
    summaries = summarize(runs)
    by_solver = [
        [name, _figure(mean), _figure(error, ".2g"), _figure(summaries[name].cpu_ms), summaries[name].errors]
        for name, (mean, error) in sorted(missed_hypervolumes(runs).items(), key=lambda item: item[1].mean)
    ]
    return [
        markdown(["mean missed hypervolume", *solvers], by_problem),
        markdown(
            ["solver", "mean missed hypervolume", "standard error", "CPU ms per evaluation", "crashed"], by_solver
        ),
    ]


def all_tables(runs: Sequence[Run]) -> str:
    """The problems' and the solvers' tables, and those of fronts, fits and tuning tasks if there are any."""
    single, several = split_by_goals(runs)
    found = [problem_table(single), solver_table(single)] if single else []
    if several:
        found.extend(front_tables(several))
    if fits := solved_fits(runs):
        rows = [
            [name, f"{s.solved} of {s.runs}", _figure(s.evaluations, "g"), _figure(s.rounds, "g")]
            for name, s in fits.items()
        ]
        found.append(markdown(["solver", "fits solved", "median evaluations", "median rounds"], rows))
    if regrets := scaled_regrets(runs):
        rows = [[name, _figure(mean), _figure(error, ".2g")] for name, (mean, error) in regrets.items()]
        found.append(markdown(["solver", "mean scaled regret", "standard error"], rows))
    return "\n".join(found)


def as_json(runs: Sequence[Run]) -> dict[str, Any]:
    """The tables' figures. What is undefined or infinite is null."""
    single, several = split_by_goals(runs)
    parts = {
        "solvers": {name: asdict(summary) for name, summary in summarize(single).items()},
        "median_regrets": median_regrets(single),
        "missed_hypervolumes": {name: mean._asdict() for name, mean in missed_hypervolumes(several).items()},
        "solved_fits": {name: solved._asdict() for name, solved in solved_fits(runs).items()},
        "scaled_regrets": {name: mean._asdict() for name, mean in scaled_regrets(runs).items()},
    }
    return {
        title: {name: {key: _finite(value) for key, value in row.items()} for name, row in part.items()}
        for title, part in parts.items()
        if part
    }


def write_runs(runs: Sequence[Run], path: Path) -> None:
    several = split_by_goals(runs)[1]
    missed = MissedHypervolume(several)
    columns = [*CSV_COLUMNS, "missed_hypervolume"] if several else CSV_COLUMNS

    def cell(run: Run, column: str) -> Any:
        if column == "missed_hypervolume":
            return missed(run) if run.reference else None
        if column == "error":
            return run.error and last_line(run.error)
        return None if column == "regret" and run.optimum is None else getattr(run, column)

    write_csv(path, columns, ([cell(run, column) for column in columns] for run in runs))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def safe(cell: Any) -> Any:
        if isinstance(cell, str):  # A spreadsheet would run such text as a formula.
            return f"'{cell}" if cell.lstrip().startswith(tuple("=+-@")) else cell
        return None if cell is None else _finite(cell)

    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([map(safe, row) for row in (header, *rows)])


def last_line(error: str) -> str:
    return error.strip().splitlines()[-1]


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _figure(number: float, style: str = ".3g") -> str:
    if math.isnan(number):
        return ""
    return "none" if math.isinf(number) else format(number, style)
