import csv
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from lipray.integrations.ray import connection
from lipray_bench import sweep
from lipray_bench.cli import main
from lipray_bench.papers import bounds, partition, pruning
from lipray_bench.papers.report import Experiment
from lipray_bench.runner import plan

SCRIPT = Path(__file__).parents[2] / "scripts" / "sweep.py"
OWN = """
import dataclasses, os, time
import numpy as np
from lipray.methods import Proposal
from lipray_bench import Problem

def bowl(seed, d=2):
    return Problem(lambda x: float(np.sum((x - 0.1 * seed) ** 2)), [(-1, 1)] * d, optimum=0.0)

def centre(task):
    print("chatter")
    with open("calls", "a") as calls:
        calls.write(f"{task.seed}\\n")
    while task.seed == 3 and os.path.exists("hold"):
        time.sleep(0.05)
    task(task.bounds.mean(axis=1))

def raises(task):
    raise RuntimeError("first line\\n=HYPERLINK(1)")

def dies(task):
    os._exit(9)

def hangs(task):
    time.sleep(600)

@dataclasses.dataclass(frozen=True)
class Diagonal:
    step: float = 0.1

    def start(self, problem, rng):
        return Walk(self.step, problem.domain.dim)

class Walk:
    def __init__(self, step, dim):
        self.step, self.dim, self.asked = step, dim, 0

    def ask(self, pending, remaining):
        self.asked += 1
        return Proposal(np.full(self.dim, self.asked * self.step))

    def tell(self, outcome):
        assert self.step != 0.01, "a bug in the method"
"""


@pytest.fixture(autouse=True)
def own_module(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("mine", None)


def calls():
    return Path("calls").read_text().split() if Path("calls").exists() else []


def rows():
    with open("out/bench/runs.csv", newline="") as file:
        return list(csv.DictReader(file))


def test_a_users_problem_method_and_solver_run_by_import_name():
    walk, centre = sweep("mine:bowl,d=3", ["mine:Diagonal,step=0.2", "mine:centre"], [2], "1d")
    assert (walk.evaluations, walk.regret, centre.regret) == pytest.approx((3, 0, 0.12))


def test_a_method_that_raises_fails_its_cell_though_a_study_would_go_on():
    (run,) = sweep("cone", "mine:Diagonal,step=0.01", [1], 5)
    assert "a bug in the method" in run.error


def test_only_exact_values_end_early():
    exact, noisy = sweep(["sphere,shift", "sphere,shift,noise=1e-30"], "slsqp", [1], 200, early_end=True)
    assert (exact.score, noisy.evaluations) == (1, 200)
    assert exact.evaluations < 50


def test_stored_cells_are_reused_and_a_tag_renews_all_but_the_peers():
    def computed(problem="cone,d=2,shift", **options):
        new = []
        sweep(problem, ["soo", "random"], [1], 9, folder="kept", progress=lambda run, *_: new.append(run), **options)
        return [run.solver for run in new]

    first = sweep("cone,d=2,shift", ["soo", "random"], [1], 9, folder="kept")
    assert sweep("cone,d=2,shift", ["soo", "random"], [1], 9, folder="kept") == first
    assert computed("cone,shift,d=2") == []
    assert computed(tag="edited") == ["random"]
    for path in Path("kept/cells").iterdir():
        path.write_text(path.read_text()[:20])
    assert computed() == ["soo", "random"]


@pytest.mark.parametrize(("stop", "code"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_killed_sweep_goes_on_where_it_stopped(stop, code):
    command = ["run", "-p", "cone", "-s", "mine:centre", "--seeds", "4", "--in-process"]
    Path("hold").touch()
    with subprocess.Popen(
        [sys.executable, SCRIPT, *command], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        while "3" not in calls() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(stop)
    assert process.returncode == code
    os.remove("hold")
    assert main(command) == 0
    assert calls() == ["1", "2", "3", "3", "4"]


def test_on_ray_a_solver_that_raises_dies_or_hangs_costs_one_cell(capfd):
    solvers = ["mine:raises", "mine:dies", "mine:centre", "random"]
    with connection():
        code = main(["run", "-p", "mine:bowl", *(f"-s{s}" for s in solvers), "--seeds", "1", "--budget", "5", "--json"])
        (hung,) = sweep("cone", "mine:hangs", [1], 5, timeout=0.5)
    assert code == 1
    assert [s["errors"] for s in json.loads(capfd.readouterr().out)["solvers"].values()] == [1, 1, 0, 0]
    assert rows()[0]["error"] == "'=HYPERLINK(1)"
    assert "worker died" in rows()[1]["error"]
    assert float(rows()[3]["regret"]) == sweep("mine:bowl", "random", [1], 5)[0].regret
    assert len(list(Path("out/bench/cells").iterdir())) == 2
    assert "timeout" in hung.error


def test_the_command_writes_a_table_a_csv_and_plots(capsys):
    problems = ["-p", "mine:bowl", "-p", "spring", "-p", "rover"]
    assert (
        main(["run", *problems, "-s", "mine:centre", "-s", "soo", "--seeds", "2-3,7", "--budget=2d", "--in-process"])
        == 0
    )
    out, err = capsys.readouterr()
    assert out == Path("out/bench/table.md").read_text()
    assert "rover (value)" in out
    assert "18 of 18 cells done" in err
    assert [(row["seed"], row["budget"]) for row in rows()[:6:2]] == [("2", "4"), ("2", "6"), ("2", "120")]
    assert {row["seed"] for row in rows()} == {"2", "3", "7"}
    for name in ("regret", "targets"):
        assert Path(f"out/bench/{name}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--seeds 0", "--seeds takes"),
        ("--seeds 5-2", "--seeds takes"),
        ("--seeds 1-99999999999999999999999", "--seeds takes"),
        ("--seeds 0-1 -p bbob-1", "at least 1"),
        ("--budget 0", "The budget must be"),
        ("--budget 1.5d", "The budget must be"),
        ("--workers none", "--workers must be"),
        ("--timeout 0", "above 0 seconds"),
        ("--in-process --timeout 5", "need Ray"),
        ("--out mine.py", "mine.py"),
        ("-s __main__:print", "Cannot import"),
        ("--no-such-flag", "No such option"),
    ],
)
def test_wrong_usage_exits_with_2_and_runs_nothing(extra, message, capsys):
    assert main(["run", "-p", "cone", "-s", "mine:centre", *extra.split()]) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert (out, calls()) == ("", [])


def test_the_list_names_problems_and_marks_our_own_baselines(capsys):
    assert main(["list"]) == 0
    out = capsys.readouterr().out
    assert "welded-beam" in out
    assert [line.split()[0] for line in out.splitlines() if "our own" in line] == ["soo", "resoo", "turbo"]


@pytest.mark.parametrize("paper", [pruning, partition])
def test_a_papers_experiments_are_valid_at_both_sizes(paper):
    def size(full):
        return sum(len(plan(e.problems, e.solvers, [1], e.budget)) * e.seeds for e in paper.experiments(full))

    assert size(full=True) > 2 * size(full=False)


def test_the_pruning_papers_command_reports_sweeps_and_volumes(monkeypatch, capsys):
    monkeypatch.setattr(pruning, "experiments", lambda full: [Experiment("tiny", ["needle"], [pruning.CGP], 2, 10)])
    monkeypatch.setattr(pruning, "CHECKPOINTS", (4, 16))
    assert main(["paper", "pruning", "--in-process", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["tiny"]["solvers"][pruning.CGP]["runs"] == 2
    early, late = figures["volume"]["cone,noise=0.01"]
    assert 0 < late < early <= 1
    assert {"tables.md", "volume.png", "regret.png"} <= {path.name for path in Path("out/bench/pruning").rglob("*")}


def test_the_bounds_papers_command_finds_the_surrogate_ahead_on_smooth_functions(monkeypatch, capsys):
    monkeypatch.setattr(bounds, "RUNS", 4)
    assert main(["paper", "bounds", "--json"]) == 0
    functions = json.loads(capsys.readouterr().out)["functions"]
    assert len(functions) == 10
    for name in ("branin", "camel", "goldstein-price", "rosenbrock", "sphere"):
        laws = functions[name]
        assert laws["linear"]["mean"] > max(laws["working-hotelling"]["mean"], laws["lipschitz"]["mean"])
        assert laws["linear"]["valid"] > 0.95
