"""Kill a run with SIGKILL at random moments, resume it each time, and compare it with one that was never killed.

    python benchmarks/kills.py [KILLS] [FOLDER]

The folder keeps the count, so the benchmark itself can be stopped between kills and go on.
"""

import json
import os
import random
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path

import psutil

import lipray

BUDGET = 1200


def search(store: str) -> None:
    def objective(x):
        with open(f"{store}.calls", "a") as calls:
            calls.write(f"{lipray.current_trial().id}\n")
        time.sleep(0.05 * x[0])
        return sum(abs(x - 0.3) ** 1.5)

    lipray.minimize(objective, [(0, 1)] * 3, budget=BUDGET, workers=2, seed=0, ordered=True, store=store)


def start(store: Path) -> subprocess.Popen:
    return subprocess.Popen([sys.executable, __file__, "--search", store], env=os.environ | {"KILLS_RUN": str(store)})


def calls(store: Path) -> list[int]:
    log = Path(f"{store}.calls")
    return list(map(int, log.read_text().split())) if log.exists() else []


def survivors(store: Path) -> int:
    found = psutil.process_iter(["environ", "status"])
    return sum((p.info["environ"] or {}).get("KILLS_RUN") == str(store) and p.info["status"] != "zombie" for p in found)


def kill_once(store: Path, rng: random.Random) -> dict:
    before, process = len(calls(store)), start(store)
    if rng.random() < 0.2:  # while it replays, or starts Ray
        time.sleep(rng.uniform(0.2, 4))
    else:
        goal = before + rng.randint(1, 20)
        while len(calls(store)) < goal and process.poll() is None:
            time.sleep(0.01)
        time.sleep(rng.uniform(0, 0.05))
    assert process.poll() is None, "the run ended before its kill"
    process.kill()
    killed_at = time.monotonic()
    process.wait()
    while survivors(store):
        time.sleep(0.05)
    seconds, started = time.monotonic() - killed_at, set(calls(store)[before:])
    stored = {trial.id for trial in lipray.load(store).trials if trial.status == "ok"} if started else set()
    return {"seconds": seconds, "in_flight": sorted(started - stored)}


def main(kills: int, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    killed, whole, tally = folder / "killed.db", folder / "whole.db", folder / "kills.json"
    record = json.loads(tally.read_text()) if tally.exists() else []
    while len(record) < kills:
        record.append(kill_once(killed, random.Random(len(record))))
        tally.write_text(json.dumps(record))
    for store in (killed, whole):
        start(store).wait()
    one, other = ([(list(t.x), t.value, t.seed) for t in lipray.load(store).trials] for store in (killed, whole))
    repeats = Counter(calls(killed)) - Counter(range(BUDGET))
    in_flight = Counter(trial for kill in record for trial in kill["in_flight"])
    print(f"{len(record)} kills; the same {len(one)} trials: {one == other}")
    print(f"{repeats.total()} ran again; of those, not in flight at a kill: {(repeats - in_flight).total()}")
    print(f"most in flight at one kill: {max(len(kill['in_flight']) for kill in record)}")
    print(f"the last process ended at most {max(kill['seconds'] for kill in record):.2f} s after a kill")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--search"]:
        search(sys.argv[2])
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 50, Path(sys.argv[2] if sys.argv[2:] else "out/kills").resolve())
