"""Real actors on one private Ray."""

import importlib
import os
import signal
import subprocess
import threading
import time

import numpy as np
import psutil
import pytest
import ray

import lipray
from lipray.runtime import ray_internals
from processes import wait_until

pytestmark = pytest.mark.usefixtures("shared_ray")

BOX = [(0, 1)] * 2


def run(objective, **options):
    return lipray.minimize(objective, BOX, **{"budget": 8, "method": "random", "seed": 0, "workers": 2} | options)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == "zombie"
    except psutil.NoSuchProcess:
        return True


def meet(folder, count):
    """Hold each worker until `count` of them have a trial."""
    (folder / str(os.getpid())).touch()
    wait_until(lambda: len(list(folder.iterdir())) >= count)


def test_a_class_is_built_once_on_each_of_more_workers_than_cores(tmp_path, capfd):
    workers = int(ray.cluster_resources()["CPU"]) + 1 if os.cpu_count() <= 4 else 3

    class Model:
        def __init__(self, table):
            self.table, self.built = table, time.time()

        def __call__(self, x):
            from threadpoolctl import threadpool_info

            meet(tmp_path, workers)
            x[:], self.table[0] = 9, 9
            print("hello from", lipray.current_trial().id)
            threads = [pool["num_threads"] for pool in threadpool_info()]
            return {"value": 1, "built": self.built, "pid": os.getpid(), "home": os.environ["HOME"], "threads": threads}

    result = run(Model, workers=workers, budget=12, args=(np.zeros(100_000),))
    assert len({(t.metrics["pid"], t.metrics["built"], t.worker) for t in result.trials}) == workers
    assert all(t.x.max() <= 1 and t.metrics["home"] == os.environ["HOME"] for t in result.trials)
    assert {count for t in result.trials for count in t.metrics["threads"]} == {1}
    output, errors = capfd.readouterr()
    assert output == "" and "hello from 11" in errors
    wait_until(lambda: all(is_gone(t.metrics["pid"]) for t in result.trials))
    assert ray.is_initialized()


def test_a_slow_trial_holds_up_no_other(tmp_path):
    def objective(x):
        if lipray.current_trial().id == 0:
            wait_until((tmp_path / "19").exists)
        (tmp_path / str(lipray.current_trial().id)).touch()
        return 1

    assert [trial.status for trial in run(objective, budget=20).trials] == ["ok"] * 20


@pytest.mark.parametrize("method", ["auto", "sequool"])
def test_ordered_runs_agree_whatever_order_trials_finish_in(method):
    def objective(x, slow):
        time.sleep(0.05 * (lipray.current_trial().id % 3 == slow))
        return ((x - 0.3) ** 2).sum()

    first, second = (run(objective, method=method, budget=60, target=1e-3, ordered=True, args=(k,)) for k in (0, 1))
    assert [list(trial.x) for trial in first.trials] == [list(trial.x) for trial in second.trials]
    assert first.stop_reason == "target"


def test_a_hang_is_killed_with_its_children(tmp_path):
    def objective(x):
        import ctypes

        if lipray.current_trial().id == 1:
            child = subprocess.Popen(["sh", "-c", f"sleep 600 & echo $! > {tmp_path}/grandchild; wait"])
            (tmp_path / "pids").write_text(f"{os.getpid()} {child.pid} ")
            ctypes.PyDLL(None).sleep(600)  # holds the interpreter's lock
        return 1

    result = run(objective, workers=None, timeout=3, budget=3)
    assert [trial.status for trial in result.trials] == ["ok", "timeout", "ok"]
    pids = ((tmp_path / "pids").read_text() + (tmp_path / "grandchild").read_text()).split()
    wait_until(lambda: all(is_gone(int(pid)) for pid in pids))


def test_a_killed_workers_point_is_retried_then_failed(tmp_path, capfd):
    def objective(x):
        trial = lipray.current_trial()
        with open(tmp_path / str(trial.id), "a") as attempts:
            attempts.write("x")
        if trial.id == 2 or (trial.id == 4 and (tmp_path / "4").read_text() == "x"):
            os.kill(os.getpid(), signal.SIGKILL)
        return 1

    result = run(objective, retries=1)
    assert [trial.id for trial in result.trials if trial.status != "ok"] == [2]
    assert "died 2 time(s)" in result.trials[2].error
    assert [len((tmp_path / str(k)).read_text()) for k in range(8)] == [1, 1, 2, 1, 2, 1, 1, 1]
    assert capfd.readouterr().out == ""


def test_with_actors_killed_at_random_every_trial_is_accounted_for():
    rng, kills = np.random.default_rng(0), []

    def kill_sometimes(trial):
        if rng.random() < 0.1 and len(kills) < 4 and not is_gone(pid := int(trial.worker.rpartition(":")[2])):
            kills.append(threading.Timer(rng.uniform(0, 0.02), os.kill, (pid, signal.SIGKILL)))
            kills[-1].start()

    result = run(lambda x: time.sleep(0.02) or x[0], budget=80, callback=kill_sometimes, retries=4)
    assert len(kills) == 4
    assert [(trial.id, trial.value) for trial in result.trials] == [(k, t.x[0]) for k, t in enumerate(result.trials)]
    assert result.nfev == 80


def test_a_callback_that_raises_costs_no_running_evaluation(tmp_path):
    def objective(x):
        meet(tmp_path / "met", 2)
        wait_until(lambda: lipray.current_trial().id == 0 or (tmp_path / "raised").exists())
        return 1

    def faulty(trial):
        (tmp_path / "raised").touch()
        raise KeyError("my slip")

    (tmp_path / "met").mkdir()
    with pytest.raises(KeyError, match="my slip"):
        run(objective, callback=faulty, store=tmp_path / "s.db")
    assert [trial.status for trial in lipray.load(tmp_path / "s.db").trials] == ["ok", "ok"]


def test_a_module_beside_the_script_runs_on_workers(tmp_path, monkeypatch):
    (tmp_path / "beside.py").write_text("def cost(x):\n    import beside_too\n    return beside_too.ANSWER\n")
    (tmp_path / "beside_too.py").write_text("ANSWER = 42\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert run(importlib.import_module("beside").cost, workers=1, budget=1).fun == 42


def test_what_cannot_run_is_refused_with_nothing_spent(tmp_path):
    lock = threading.Lock()

    class Unbuildable:
        def __init__(self):
            raise FileNotFoundError("weights.bin")

        def __call__(self, x):
            return 1

    with pytest.raises(ValueError, match=r"lock, a lock, cannot be pickled.*class"):
        run(lambda x: lock.locked())
    with pytest.raises(ValueError, match="0 GPUs"):
        run(sum, gpus_per_worker=1)
    with pytest.raises(ValueError, match="do not fit"):
        run(sum, cpus_per_worker=10_000)
    with pytest.raises(ValueError, match="already connected"):
        run(sum, address="127.0.0.1:1")
    with pytest.raises(RuntimeError, match=r"weights\.bin"):
        run(Unbuildable, workers=1, store=tmp_path / "s.db")
    assert lipray.load(tmp_path / "s.db").trials == []


def test_the_private_ray_is_a_fixed_cluster_on_loopback():
    assert ray_internals.runs_on_loopback(ray.get_runtime_context().gcs_address)
    assert not ray_internals.cluster_may_grow()
    assert ray_internals.started_cluster_address() != ray.get_runtime_context().gcs_address


def test_the_upload_under_uv_can_be_switched_off():
    with ray_internals.no_uv_upload():
        assert ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV is False
