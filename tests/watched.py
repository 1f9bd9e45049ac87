"""A real run that goes only as far as a test lets it, and commands that watch it."""

import subprocess
import sys
from contextlib import contextmanager

from processes import Script

SOURCE = """
    import pathlib, time, lipray

    def train(x):
        trial = lipray.current_trial()
        trial.report(0.25 + trial.id, step=7)
        while trial.id >= max(int(path.suffix[1:]) for path in pathlib.Path().glob("allowed.*")):
            time.sleep(0.02)
        if trial.id == 1:
            raise MemoryError("no room \\x1b[2J<b>")
        return {"loss": 100.0 - trial.id}

    options = {"budget": 8, "method": "random", "prune": False, "store": "run.db"}
    lipray.optimize(train, {"rate": (0, 1)}, goals={"loss": "minimize"}, **options)
"""


def allow(folder, trials):
    (folder / f"allowed.{trials}").touch()


@contextmanager
def ended(process):
    with process:
        try:
            yield process
        finally:
            process.kill()


def run(folder, trials):
    """It finishes so many of its 8 trials, and then stays in the next. Trial 1 fails, and trial k gives 100 - k."""
    allow(folder, trials)
    return ended(Script(folder, SOURCE).start())


def command(folder, *words, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return ended(subprocess.Popen([sys.executable, "-m", "lipray", *words], cwd=folder, **options))
