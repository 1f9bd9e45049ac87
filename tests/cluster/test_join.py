"""Which jobs may share a run, and when it is over. Nothing here leaves loopback."""

import os
import socket
import sys
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

import pytest

import lipray
import lipray.runtime.run
from lipray.cli import main
from lipray.runtime import joining, local_ray, node
from lipray.runtime.head_file import head_path, read_head, write_head
from lipray.runtime.options import RunOptions
from lipray.study.store import Store

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="join needs Linux")


def loss(x, scale=1):
    return scale * x[0]


def edited(x, scale=1):
    return -x[0]


edited.__qualname__ = loss.__qualname__


@pytest.fixture(autouse=True)
def on_loopback(monkeypatch):
    monkeypatch.setenv("LIPRAY_INTERFACE", "lo")
    monkeypatch.setattr(joining, "_POLL_SECONDS", 0.01)


def call(store, objective=loss, space=((0, 1),), **options):
    return lipray.minimize(
        objective, space, **{"budget": 3, "store": store, "join": True, "method": "random"} | options
    )


@pytest.fixture
def store(tmp_path):
    """That of a joined run that has ended."""
    call(tmp_path / "run.db", join=False)
    call(tmp_path / "run.db")
    return tmp_path / "run.db"


@contextmanager
def a_head(store, **changes):
    """What a job sees of a driver's Ray."""
    with socket.create_server(("127.0.0.1", 0), backlog=4096) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        write_head(store, replace(read_head(store), token="t", address=address, began=1.0, ended=False, **changes))
        yield


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"objective": sum}, "holds another study.*\n  objective: 'loss' stored, 'sum' now"),
        ({"objective": edited}, "differ in the objective's code.$"),
        ({"args": 2}, "holds another study.*\n  args"),
        ({"space": [(0, 1)] * 2}, "holds another study.*\n  parameters"),
        ({"space": [(0, 2)]}, "differ in the parameter x.0.: .*1.0.* there, .*2.0.* here"),
        ({"budget": 4}, "differ in budget: 3 there, 4 here"),
        ({"timeout": 9}, "differ in timeout: None there, 9.0 here"),
        ({"version": "9.9"}, "differ in lipray: '.*' there, '9.9' here"),
    ],
)
def test_a_job_with_another_call_is_refused_and_touches_nothing(store, monkeypatch, other, message):
    other = dict(other)
    monkeypatch.setattr(joining, "__version__", other.pop("version", joining.__version__))
    with closing(Store(store, write=True)), a_head(store):
        before = store.read_bytes(), head_path(store).read_bytes()
        with pytest.raises(lipray.StoreError, match=f"cannot join the run.*goes on.*{message}"):
            call(store, **other)
        assert (store.read_bytes(), head_path(store).read_bytes()) == before


def test_a_disk_whose_locks_are_local_gets_no_second_driver(store, monkeypatch):
    monkeypatch.setattr(joining, "_DYING_SECONDS", 0.05)
    with a_head(store), pytest.raises(lipray.StoreError, match="locks do not reach across machines"):
        call(store)


def test_a_job_that_finds_no_driver_says_why(store, monkeypatch):
    monkeypatch.setattr(joining, "_UNREACHABLE_SECONDS", 0.05)
    with closing(Store(store, write=True)):
        with pytest.raises(lipray.StoreError, match="in use by a run without join"):
            call(store, budget=9)
        with a_head(store):
            pass
        with pytest.raises(lipray.StoreError, match="No driver answers at 127"):
            call(store)


def test_a_job_whose_node_never_starts_says_why(store, monkeypatch):
    monkeypatch.setattr(node, "__name__", "absent")
    with closing(Store(store, write=True)), a_head(store), pytest.raises(RuntimeError, match="No module named absent"):
        call(store)


def test_a_worker_that_crashes_on_a_living_node_is_to_blame(tmp_path, monkeypatch):
    monkeypatch.setattr("lipray.runtime.actors._PREEMPTION_SECONDS", 0.2)
    with pytest.warns(lipray.LiprayWarning, match="worker died 1 time"):
        call(tmp_path / "run.db", lambda x: os._exit(1), budget=1, retries=0, workers=1)


def test_a_head_file_that_others_can_read_or_have_written_is_not_followed(store):
    head_path(store).chmod(0o666)
    with pytest.raises(lipray.StoreError, match="not this user's alone"):
        call(store)


@pytest.mark.parametrize(
    ("options", "environment", "message"),
    [
        ({"store": None}, {}, "join needs a store"),
        ({"address": "127.0.0.1:1"}, {}, "combined with address"),
        ({}, {"RAY_ADDRESS": "127.0.0.1:1"}, "combined with RAY_ADDRESS"),
        ({"ordered": True}, {}, "ordered=True needs one fixed number"),
        ({"cpus_per_worker": 2}, {"SLURM_CPUS_PER_TASK": "1"}, "has 1 CPUs"),
        ({"gpus_per_worker": 1}, {"SLURM_JOB_ID": "1"}, "and 0 GPUs"),
        ({}, {"LIPRAY_INTERFACE": "ib9"}, "'ib9'.*lo"),
    ],
)
def test_what_cannot_work_with_join_is_refused_by_name(tmp_path, options, environment, message):
    with local_ray.environment(environment), pytest.raises(ValueError, match=message):
        call(**{"store": tmp_path / "run.db"} | options)
    assert not list(tmp_path.iterdir())


def test_the_shell_takes_join_from_a_file_and_a_resume_must_ask_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study.toml").write_text('command = "echo {x}"\nbudget = 2\nparams.x = "0:1"\nstore = "run.db"\njoin = true\n')
    for words, joins in [("run study.toml --no-join", False), ("run study.toml", True), ("resume run.db", False)]:
        assert main(words.split()) == 0
        assert Path("run.db.join").exists() == joins
        Path("run.db.join").unlink(missing_ok=True)


def test_a_program_that_a_scheduler_ends_just_before_lipray_has_not_failed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("preempted").write_text("(sleep 0.1; kill $PPID) > /dev/null 2>&1 &\nkill $$\n")
    main(f"run --param x=0:1 --budget 1 --store run.db -- sh {tmp_path}/preempted {{x}}".split())
    assert [trial.status for trial in lipray.load("run.db").trials] == ["pending"]


def test_a_users_own_ray_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("ray.is_initialized", lambda: True)
    with pytest.raises(ValueError, match="the Ray that this process is connected to"):
        call(tmp_path / "run.db")


@pytest.mark.parametrize(
    ("environment", "lent"),
    [
        ({"SLURM_JOB_ID": "1", "SLURM_CPUS_ON_NODE": "6"}, {"num_cpus": 6, "num_gpus": 0}),
        ({"SLURM_JOB_ID": "1", "SLURM_CPUS_PER_TASK": "2", "CUDA_VISIBLE_DEVICES": "3"}, {"num_cpus": 2}),
        ({"SLURM_CPUS_ON_NODE": "8", "SLURM_STEP_TASKS_PER_NODE": "4(x12),3"}, {"num_cpus": 2}),
        ({"NSLOTS": "3"}, {"num_cpus": 3}),
    ],
)
def test_a_job_lends_only_what_is_allotted(monkeypatch, environment, lent):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(Path, "read_text", lambda _: "max 100000")
    with local_ray.environment({"CUDA_VISIBLE_DEVICES": None} | environment):
        assert node.allotted(RunOptions()) == lent


def test_all_jobs_have_one_time_limit_and_one_end(tmp_path, monkeypatch):
    store, given = tmp_path / "run.db", []

    class Driver(lipray.runtime.run.Driver):
        def __init__(self, gate, options, *args, **keywords):
            given.append(options)
            super().__init__(gate, options, *args, **keywords)

    monkeypatch.setattr("lipray.runtime.run.Driver", Driver)
    options = {"budget": 20, "time_limit": 1000, "retry_failed": True, "ordered": True, "workers": 3}
    first = call(store, callback=lambda trial: True, **options)
    assert first.stop_reason == "callback" and first.nfev < 20
    with pytest.warns(lipray.LiprayWarning, match="has ended. To go on"):
        assert call(store, **options).nfev == first.nfev
    assert len(given) == 1

    # As if the driver had been killed 300 s into the run, and no job had run for a day since.
    killed = time.time() - 86400
    os.utime(store, (killed, killed))
    write_head(store, replace(read_head(store), began=killed - 300, ended=False))
    monkeypatch.setattr(Driver, "has_work", lambda _: False)
    call(store, **options)
    assert given[1].time_limit == pytest.approx(700, abs=60) and not given[1].retry_failed

    call(store, **options | {"time_limit": 2000})
    assert given[2].time_limit == 2000 and given[2].retry_failed
