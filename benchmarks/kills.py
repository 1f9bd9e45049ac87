"""Kill drivers, actors and programs or fill the disk, at random moments; resume, and check that nothing was lost.

    python benchmarks/kills.py [--seconds N] [--share 0.1] [--folder out/kills] [SCENARIO ...]

The folder keeps each finished study's tally, so the benchmark can be run in pieces of about `--seconds`.
Each driver is forked from this process, which has done the imports, so that a kill costs little.
The disk that fills is a small tmpfs, in a mount namespace of the benchmark's own: that needs Linux's `unshare`.
"""

import argparse
import gc
import io
import json
import math
import multiprocessing
import os
import random
import secrets
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

import lipray
from lipray.cli import main as command_line
from results import Table, arguments, publish


class Scenario(NamedTuple):
    objective: str
    workers: int | None
    budget: int
    trial_seconds: float  # about what a trial and its commit take, so that a kill can fall anywhere in them
    kills: dict[str, int]


SCENARIOS = {
    "function": Scenario("function", None, 60, 0.01, {"driver": 220}),
    "pruned": Scenario("training", None, 60, 0.03, {"driver": 220}),
    "goals": Scenario("goals", None, 40, 0.03, {"driver": 120}),
    "fit": Scenario("fit", None, 60, 0.01, {"driver": 220}),
    "program": Scenario("program", None, 60, 0.05, {"driver": 90, "program": 30}),
    "queue": Scenario("queue", None, 30, 0.15, {"driver": 120}),
    "function on a full disk": Scenario("function", None, 60, 0.01, {"disk": 60}),
    "queue on a full disk": Scenario("queue", None, 30, 0.15, {"disk": 60}),
    "pruned on actors": Scenario("training", 2, 120, 0.05, {"driver": 5, "actor": 15}),
    "goals on actors": Scenario("goals", 2, 80, 0.05, {"driver": 5, "actor": 15}),
    "fit on actors": Scenario("fit", 2, 120, 0.05, {"driver": 5, "actor": 15}),
    "program on actors": Scenario("program", 2, 120, 0.05, {"driver": 8, "actor": 20, "program": 12}),
    "queue on actors": Scenario("queue", 2, 60, 0.15, {"driver": 8, "actor": 20}),
}
SPACE = {"a": (0, 1), "b": (0, 1)}
GOALS = {"distance": "minimize", "a and b": "maximize"}
PROGRAM = """
echo "$LIPRAY_TRIAL_ID $PPID $$" >> {root}/calls
sleep 600 > /dev/null 2>&1 &
sleep 0.03
awk 'BEGIN { printf "%.12f\\n", ({a} - 0.3)^2 + ({b} - 0.6)^2 }' > value.txt
"""
# Submits a job, which needs room for its result. The exit status is that of `echo`, which fails on a full disk.
SUBMIT = """
echo "$LIPRAY_TRIAL_ID $(cut -d ' ' -f 4 /proc/$PPID/stat) $$" >> {root}/calls
(
    sleep 0.1
    until awk 'BEGIN { printf "%.12f\\n", ({a} - 0.3)^2 + ({b} - 0.6)^2 }' > value.txt; do sleep 0.05; done
    touch done
) > /dev/null 2>&1 &
sleep 0.03
echo "Submitted batch job $!"
"""
STORE = "disk/run.db"
TAG = "LIPRAY_BENCHMARK_TAG"
PATIENCE = 30  # seconds for processes to end; Ray's agents would stay for 60 by themselves


class Call(NamedTuple):
    trial: int
    worker: int
    program: int


def true_value(x: dict) -> float:
    return (x["a"] - 0.3) ** 2 + (x["b"] - 0.6) ** 2


def true_result(kind: str, x: dict) -> list[float]:
    """The goals, the residuals, or the one value."""
    if kind == "goals":
        return [true_value(x), x["a"] + x["b"]]
    if kind == "fit":  # no point fits exactly, since that would stop the run
        return [x["a"] - 0.3, x["b"] - 0.6, 1 + x["a"] * x["b"]]
    return [true_value(x)]


class Stored(NamedTuple):
    x: dict
    status: str
    result: list[float | None]
    seed: int
    curve: list


def stored(trial: lipray.Trial) -> Stored:
    result = list(trial.values.values()) or [trial.value] if trial.residuals is None else trial.residuals.tolist()
    return Stored(trial.x, trial.status, result, trial.seed, trial.curve)


def is_right(kind: str, trial: Stored) -> bool:
    if trial.status != "ok":
        return trial.status == "pruned"
    return math.dist(trial.result, true_result(kind, trial.x)) < 1e-9


class Objective:
    def __init__(self, kind: str, on_actor: bool) -> None:
        self.kind = kind
        self.epochs = 8 if kind == "training" else 0
        self.pause = 0.01 if on_actor else 0.001
        if on_actor:
            subprocess.Popen(["sleep", "600"])

    def __call__(self, x: dict) -> list[float]:
        trial = lipray.current_trial()
        with open("calls", "a") as calls:
            calls.write(f"{trial.id} {os.getpid()} 0\n")
        time.sleep(self.pause)
        for epoch in range(self.epochs):
            trial.report(true_value(x) + (1 + x["a"]) / (1 + epoch), step=epoch)
            time.sleep(self.pause)
        return true_result(self.kind, x)


def drive(scenario: Scenario, folder: Path, seed: int, tag: str, retry_failed: bool) -> None:
    """What a user would run, again and again."""
    os.chdir(folder)
    os.environ[TAG] = tag
    log = os.open("output", os.O_WRONLY | os.O_CREAT | os.O_APPEND)
    for stream in (1, 2):
        os.dup2(log, stream)
    options = {"budget": scenario.budget, "seed": seed, "store": STORE, "retries": 100}
    if scenario.workers:
        options["workers"] = scenario.workers
    if scenario.objective in ("program", "queue"):
        flags = [f"--{name}={value}" for name, value in options.items()]
        flags += ["--param=a=0:1", "--param=b=0:1", "--result=value.txt", "--ordered"]
        flags += ["--retry-failed"] if retry_failed else []
        is_queued = scenario.objective == "queue"
        flags += ["--wait-for=done", "--job-alive=test ! -e done"] if is_queued else []
        sys.exit(command_line(["run", *flags, "--", "sh", "-c", SUBMIT if is_queued else PROGRAM]))

    def acknowledge(trial: lipray.Trial) -> None:
        with open("acknowledged", "a") as file:
            file.write(f"{trial.id}\n")

    options |= {"args": (scenario.objective, bool(scenario.workers)), "ordered": True, "callback": acknowledge}
    if scenario.objective == "goals":
        lipray.optimize(Objective, SPACE, goals=GOALS, **options)
    else:
        lipray.minimize(Objective, SPACE, residuals=scenario.objective == "fit", **options)


class Study:
    """One study under fire, and the tally of what happened to it."""

    def __init__(self, scenario: Scenario, folder: Path, seed: int) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        self.disk = (folder / STORE).parent
        self.disk.mkdir(parents=True)
        if "disk" in scenario.kills:
            subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", self.disk], check=True)
        self.disk_was_full = False
        self.scenario = scenario
        self.folder = folder
        self.seed = seed
        self.tag = secrets.token_hex(8)
        self.rng = random.Random(seed)
        self.tally: Counter[str] = Counter()
        self.in_flight: Counter[int] = Counter()
        self.committed: dict[int, Stored] = {}
        self.older_processes = set(psutil.pids())
        self.driver = None
        self.calls_before_start = 0

    def start(self, *, retry_failed: bool = False) -> None:
        self.calls_before_start = len(self.calls())
        self.disk_was_full = False
        args = (self.scenario, self.folder, self.seed, self.tag, retry_failed)
        self.driver = multiprocessing.get_context("fork").Process(target=drive, args=args)
        self.driver.start()

    def lines(self, name: str) -> list[str]:
        file = self.folder / name
        return file.read_text().split("\n")[:-1] if file.exists() else []

    def calls(self) -> list[Call]:
        return [Call(*map(int, line.split())) for line in self.lines("calls")]

    def results(self) -> dict[int, Stored]:
        try:
            trials = lipray.load(self.folder / STORE).trials
        except lipray.StoreError:
            if self.calls():
                raise
            return {}  # killed before its first commit
        return {trial.id: stored(trial) for trial in trials if trial.status != "pending"}

    def tagged(self) -> list[psutil.Process]:
        found = []
        for pid in set(psutil.pids()) - self.older_processes:
            with suppress(psutil.Error):
                environment = (process := psutil.Process(pid)).environ()
                may_outlive = self.scenario.objective == "queue" and "LIPRAY_TRIAL_ID" in environment
                if environment.get(TAG) == self.tag and not may_outlive:
                    found.append(process)
        return found

    def wait_for_a_moment(self, victim: str) -> None:
        if victim == "driver" and self.rng.random() < 0.2:  # while it opens the store, replays, or starts Ray
            time.sleep(self.rng.uniform(0, 4 if self.scenario.workers else 0.1))
            return
        goal = len(self.lines("calls")) + self.rng.randint(1, 3)
        while len(self.lines("calls")) < goal and self.driver.is_alive():
            time.sleep(0.005)
        time.sleep(self.rng.uniform(0, self.scenario.trial_seconds))

    def kill(self, victim: str) -> bool:
        """Whether it hit. The run may have ended first, or the victim."""
        self.wait_for_a_moment(victim)
        if victim == "driver":
            return self.kill_driver()
        if not self.driver.is_alive():
            return False
        if victim == "disk":
            return self.fill_disk()
        call = self.calls()[-1]
        try:
            process = psutil.Process(call.worker if victim == "actor" else call.program)
            if process.environ().get(TAG) != self.tag:  # it has ended, and its id may be another's
                return False
            process.kill()
        except psutil.Error:
            return False
        if victim == "actor":
            with suppress(psutil.Error):
                while process.status() != "zombie":
                    time.sleep(0.005)
            call = next(later for later in reversed(self.calls()) if later.worker == call.worker)
        self.in_flight[call.trial] += 1
        return True

    def fill_disk(self) -> bool:
        """For a moment. Half of the time, the driver is killed and started again while it is full."""
        self.disk_was_full = True
        with suppress(OSError), (self.disk / "filler").open("wb", buffering=0) as filler:
            while True:
                filler.write(bytes(1 << 16))
        self.driver.join(self.rng.uniform(0, 0.6))
        if self.rng.random() < 0.5 and self.kill_driver():
            self.disk_was_full = True
            self.driver.join(self.rng.uniform(0, 0.3))
        (self.disk / "filler").unlink()
        return True

    def is_running(self) -> bool:
        """A run that a full disk has ended is started again."""
        if self.driver.exitcode and self.disk_was_full:
            self.tally["runs ended by the disk"] += 1
            self.check_after_driver()
            self.start()
        return self.driver.is_alive()

    def kill_driver(self) -> bool:
        self.driver.kill()
        self.driver.join()
        if self.driver.exitcode != -signal.SIGKILL:
            return False
        self.check_after_driver()
        self.start()
        return True

    def check_after_driver(self) -> None:
        deadline = time.monotonic() + PATIENCE
        while (left := self.tagged()) and time.monotonic() < deadline:
            time.sleep(0.02)
        self.tally["processes left"] += len(left)
        for process in left:
            with suppress(psutil.Error):
                process.kill()
        results = self.results()
        lost = {trial for trial, result in self.committed.items() if results.get(trial) != result}
        lost |= set(map(int, self.lines("acknowledged"))) - results.keys()
        self.tally["results lost"] += len(lost)
        self.committed = {trial: result for trial, result in results.items() if result.status != "failed"}
        # A worker has one trial in flight, its last. Any other that is not stored had finished, and is lost.
        calls = self.calls()[self.calls_before_start :]
        last = {call.worker: call.trial for call in calls}
        unstored = {call.trial for call in calls} - results.keys()
        if self.scenario.objective != "queue":  # whose jobs outlive a kill, and must never run again
            self.tally["results lost"] += len(unstored - set(last.values()))
        self.in_flight.update(unstored)

    def finish(self, *, retry_failed: bool = False) -> None:
        while self.is_running() or (self.driver.exitcode and self.disk_was_full):
            self.driver.join()
        self.check_after_driver()
        if retry_failed:
            self.start(retry_failed=True)
            self.finish()
        elif self.driver.exitcode:
            raise RuntimeError(f"A run ended with status {self.driver.exitcode}. See {self.folder}/output.")


def one_study(scenario: Scenario, folder: Path, seed: int, due: Counter[str], deadline: float) -> Counter[str]:
    study = Study(scenario, folder / "killed", seed)
    study.start()
    while due.total() and study.is_running() and time.monotonic() < deadline:
        victim = study.rng.choice(list(due.elements()))
        if study.kill(victim):
            study.tally[f"{victim} kills"] += 1
            due -= Counter([victim])
    # A killed program fails its trial. Trying that again is a new epoch, so only the values can be compared.
    is_exact = "program" not in scenario.kills
    study.finish(retry_failed=not is_exact)
    results = study.results()
    repeats = Counter(call.trial for call in study.calls()) - Counter(results.keys())
    tally = study.tally
    tally["studies"] = 1
    tally["trials"] = len(results)
    tally["pruned"] = sum(status == "pruned" for _, status, *_ in results.values())
    tally["ran again"] = repeats.total()
    tally["ran again, though not in flight"] = (repeats - study.in_flight).total()
    if scenario.objective == "queue":
        tally["jobs submitted twice"] = repeats.total()
    right = [is_right(scenario.objective, trial) for trial in results.values()]
    tally["wrong or missing trials"] = scenario.budget - sum(right)
    if is_exact:
        whole = Study(scenario._replace(kills={}), folder / "whole", seed)
        whole.start()
        whole.finish()
        tally["studies unlike one never killed"] = int(whole.results() != results)
    if "disk" in scenario.kills:
        subprocess.run(["umount", "--lazy", study.disk], check=True)
    return tally


def warm_up() -> None:
    """Do the lazy imports, so that no driver has to."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        lipray.minimize(true_value, SPACE, budget=40, store=Path(folder, "function.db"))
        lipray.optimize(lambda x: true_result("goals", x), SPACE, goals=GOALS, budget=20)
        lipray.least_squares(lambda x: true_result("fit", x), SPACE, budget=20)
        command_line(["run", "--param=a=0:1", "--budget=1", f"--store={folder}/program.db", "--", "echo", "{a}"])
    gc.freeze()  # a child's collections would copy every page


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--seconds", type=float, default=math.inf, help="kill nothing after this long")
    parser.add_argument("--share", type=float, default=1.0, help="of the full number of kills")
    parser.add_argument("--folder", type=Path, default=Path("out/kills"))
    parser.add_argument("--in-namespace", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    scratch = tempfile.TemporaryDirectory()
    if given.tiny:
        given.scenarios, given.share, given.folder = ["function"], 0.01, Path(scratch.name)
    if not given.in_namespace and any("disk" in SCENARIOS[name].kills for name in given.scenarios):
        os.execvp("unshare", ["unshare", "--map-root-user", "--mount", sys.executable, *sys.argv, "--in-namespace"])
    deadline = time.monotonic() + given.seconds
    warm_up()
    total = Counter[str]()
    for name in given.scenarios:
        scenario = SCENARIOS[name]
        folder = given.folder.resolve() / name.replace(" ", "-")
        file = folder / "tally.json"
        tally = Counter(json.loads(file.read_text()) if file.exists() else {})
        while time.monotonic() < deadline:
            due = +Counter(
                {who: math.ceil(given.share * n) - tally[f"{who} kills"] for who, n in scenario.kills.items()}
            )
            if not due:
                break
            tally.update(one_study(scenario, folder, tally["studies"], due, deadline))
            file.write_text(json.dumps(tally))
        print(f"{name}: {', '.join(f'{count} {what}' for what, count in tally.items())}", flush=True)
        total.update(tally)
    scratch.cleanup()
    sys.argv = [word for word in sys.argv if word != "--in-namespace"]
    method = (
        "Studies get `kill -9` or a full disk, as counted below, at random moments, and are resumed until they end. "
        f"Each is then compared with the same study left in peace. The scenarios: {'; '.join(given.scenarios)}. "
        "A queue of jobs is a stand-in."
    )
    publish(given, [Table("Kills", method, ["what", "count"], list(total.items()), "Running trials start again.")])


if __name__ == "__main__":
    main()
