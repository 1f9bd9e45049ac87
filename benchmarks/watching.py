"""What a watcher costs a run of a do-nothing objective on two actors: python benchmarks/watching.py [ROUNDS]"""

import os
import pty
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from engine import SPACE, steady_rate

import lipray
from lipray.integrations.ray import connection

COMMANDS = [None, "show", "report"]
SECONDS = 6  # from the first result


def drain(terminal: int) -> None:
    with suppress(OSError):
        while os.read(terminal, 65536):
            pass
    os.close(terminal)


def watcher(command: str, store: Path) -> psutil.Popen:
    """It has a terminal, and has begun to wait for the store."""
    ours, theirs = pty.openpty()
    line = [sys.executable, "-m", "lipray", command, store, "--watch"]
    process = psutil.Popen(line, stdout=theirs, stderr=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    os.read(ours, 1)
    threading.Thread(target=drain, args=(ours,)).start()
    return process


def one_run(command: str | None, store: Path) -> tuple[float, float, float]:
    """Trials a second, the driver's CPU for a trial in ms, and the watcher's share of a core."""
    watching = watcher(command, store) if command else None
    driver = psutil.Process()
    marks = []

    def mark(trial: lipray.Trial) -> bool:
        if trial.id % 20 == 0 or not marks:
            spent = [sum(process.cpu_times()[:2]) if process else 0.0 for process in (driver, watching)]
            marks.append([trial.id, trial.finished, *spent])
        return trial.finished > marks[0][1] + SECONDS

    options = {"budget": 10**6, "method": "random", "workers": 2, "callback": mark}
    result = lipray.minimize(lambda x: x["a"], SPACE, store=store, **options)
    if watching:
        watching.kill()
        watching.wait()
    trials, seconds, own, theirs = np.subtract(marks[-1], marks[0])
    return steady_rate([trial.finished for trial in result.trials]), 1000 * own / trials, theirs / seconds


def main(folder: Path, rounds: int) -> None:
    figures = np.empty((rounds, len(COMMANDS), 3))
    with connection():
        for turn in range(rounds):
            for k in np.roll(range(len(COMMANDS)), turn):
                figures[turn, k] = one_run(COMMANDS[k], folder / f"{turn}-{k}.db")
                print(COMMANDS[k], figures[turn, k].round(3), file=sys.stderr, flush=True)
    print(f"alone: {figures[:, 0, 0].mean():.0f} trials/s; load {os.getloadavg()[0]:.1f}")
    for k, command in enumerate(COMMANDS[1:], 1):
        ratios = figures[:, k, :2] / figures[:, 0, :2]
        rate, cpu = (f"{r.mean():.2f} ± {r.std(ddof=1) / np.sqrt(rounds):.2f}" for r in ratios.T)
        share = figures[:, k, 2].mean()
        print(f"{command} --watch: rate {rate} and driver's CPU {cpu} times that; it took {share:.0%} of a core")


if __name__ == "__main__":
    Path("out").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="out") as scratch:  # a real disk, since /tmp may be memory
        main(Path(scratch).resolve(), int(sys.argv[1]) if sys.argv[1:] else 4)
