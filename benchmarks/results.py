"""What the scripts here have in common: their arguments, and the result files that docs/benchmarks.md is made from."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

import lipray

FOLDER = Path(__file__).parent / "results"


@dataclass(frozen=True)
class Table:
    """One section of the page. `method` says what was measured and how, and `losses` where lipray falls short."""

    title: str
    method: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    losses: str = ""


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tiny", action="store_true", help="only check that it runs, with no outside data")
    parser.add_argument("--save", action="store_true", help="keep the figures in benchmarks/results")
    return parser


def mean_and_error(values: ArrayLike, digits: int = 3) -> str:
    """The mean of independent values, and its standard error."""
    values = np.asarray(values, float)
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def ratio_and_error(top: ArrayLike, bottom: ArrayLike) -> str:
    """The ratio of two means, and its standard error by the delta method on the pairs."""
    top, bottom = np.asarray(top, float), np.asarray(bottom, float)
    share = top.mean() / bottom.mean()
    error = np.std(top - share * bottom, ddof=1) / np.sqrt(len(top)) / bottom.mean() if len(top) > 1 else np.nan
    return f"{share:.2f} ± {error:.2f}"


def markdown(table: Table) -> str:
    lines = [table.columns, ["---"] * len(table.columns), *table.rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(given: argparse.Namespace, tables: Iterable[Table], name: str = "", hardware: str = "") -> None:
    """Print the tables. With --save, also keep them under the script's name, with its command and this machine."""
    tables = list(tables)
    for table in tables:
        print(f"{table.title}\n\n{markdown(table)}\n", flush=True)
    if given.save and not given.tiny:
        script = Path(sys.argv[0])
        # A folder of data is this machine's own affair.
        words = [Path(word).name.upper() if os.path.isabs(word) else word for word in sys.argv[1:]]
        result = {
            "command": " ".join(["python", f"benchmarks/{script.name}", *words]),
            "hardware": hardware or f"{os.cpu_count()} {platform.machine()} cores",
            "release": lipray.__version__,
            "tables": [asdict(table) for table in tables],
        }
        FOLDER.mkdir(exist_ok=True)
        text = json.dumps(result, indent=1, ensure_ascii=False, default=str)
        (FOLDER / f"{name or script.stem}.json").write_text(text + "\n", encoding="utf-8")
