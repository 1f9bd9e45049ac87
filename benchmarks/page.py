"""Writes docs/benchmarks.md from the result files."""

import json
from pathlib import Path

from results import FOLDER, Table, markdown

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
# The searches first, then trust in the answer, the engine and the quantiser. Any other follows.
ORDER = (
    "equal_time",
    "equal_trials",
    "head_start",
    "first_batches",
    "candidates",
    "search_cv",
    "early_stopping",
    "fits",
    "gap",
    "noise",
    "predictions",
    "engine",
    "kills",
    "report",
    "quantize",
)
OPENING = """# Benchmarks

<!-- Written by benchmarks/page.py from benchmarks/results. -->

Each table has its method, the command that made it and the hardware. A figure after ± is a standard error. The search
was tuned on other tasks and seeds than those reported, unless a table says otherwise. [Sweeps](bench.md) describes the
suites, the peers' settings and the public data, whose folder stands as DATA in the commands.
"""


def place(path: Path) -> tuple[int, str]:
    return next((k for k, name in enumerate(ORDER) if path.stem.startswith(name)), len(ORDER)), path.stem


def text() -> str:
    parts = [OPENING.rstrip()]
    for path in sorted(FOLDER.glob("*.json"), key=place):
        result = json.loads(path.read_text(encoding="utf-8"))
        for table in (Table(**table) for table in result["tables"]):
            parts += [f"## {table.title}", table.method, markdown(table)]
            parts += [f"**Where it falls short.** {table.losses}"] if table.losses else []
            parts.append(f"`{result['command']}`, on {result['hardware']}.")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
