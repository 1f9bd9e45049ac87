"""A real cluster of several nodes on this machine, with GPUs that are declared but do not exist."""

import importlib
import os
import signal
import sys
import time

import pytest
import ray
from ray.cluster_utils import Cluster

import lipray
from lipray.runtime import ray_internals
from lipray.runtime.local_ray import environment, private_home, quiet_environment

BOX = [(0, 1)]
NODE = {"object_store_memory": 80 << 20}
QUICK_VERDICT = {"health_check_initial_delay_ms": 0, "health_check_period_ms": 500, "worker_niceness": 0}


@pytest.fixture(scope="module")
def cluster():
    with private_home() as home, quiet_environment(home), environment({"RAY_TMPDIR": str(home)}):
        cluster = Cluster(shutdown_at_exit=False)
        try:
            head = {"include_dashboard": False, "_system_config": QUICK_VERDICT}
            cluster.add_node(num_cpus=0, **head, **NODE)
            cluster.add_node(num_cpus=1, num_gpus=2, **NODE)
            yield cluster
        finally:
            cluster.shutdown()
    ray_internals.reload_token()


def run(cluster, objective, **options):
    return lipray.minimize(objective, BOX, address=cluster.address, method="random", **options)


def test_each_actor_sees_its_own_gpu_and_fractions_share_one(cluster, tmp_path):
    def objective(x):
        (tmp_path / str(os.getpid())).touch()
        while len(list(tmp_path.iterdir())) < 4:
            time.sleep(0.05)
        return {"value": 1, "devices": os.environ["CUDA_VISIBLE_DEVICES"]}

    result = run(cluster, objective, budget=4, workers="auto", gpus_per_worker=0.5, cpus_per_worker=0)
    assert sorted(trial.metrics["devices"] for trial in result.trials) == ["0", "0", "1", "1"]
    assert not ray.is_initialized()
    with pytest.raises(ValueError, match=r"3 worker.*2 GPUs, with room for 2"):
        run(cluster, objective, budget=4, workers=3, gpus_per_worker=0.6, cpus_per_worker=0)


def test_the_users_code_reaches_nodes_that_cannot_see_it(cluster, tmp_path, monkeypatch):
    (tmp_path / "my_model.py").write_text("def cost(x):\n    from my_parts import gear\n    return gear.TEETH\n")
    (tmp_path / "my_parts").mkdir()
    (tmp_path / "my_parts" / "__init__.py").touch()
    (tmp_path / "my_parts" / "gear.py").write_text("TEETH = 42\n")
    folder = os.open(tmp_path, os.O_RDONLY)
    monkeypatch.syspath_prepend(f"/proc/self/fd/{folder}")  # only this process can follow this path
    try:
        with pytest.warns(lipray.LiprayWarning, match="2 GPUs, and the workers were given none"):
            assert run(cluster, importlib.import_module("my_model").cost, budget=1, workers=1).fun == 42
    finally:
        del sys.modules["my_model"]
        os.close(folder)


@pytest.mark.filterwarnings("ignore:There are 2 GPUs")
def test_a_lost_node_costs_no_trial_and_a_new_one_gets_work(cluster, tmp_path):
    doomed, added = cluster.add_node(num_cpus=1, **NODE), []
    doomed_id = doomed.node_id

    def objective(x):
        node = ray.get_runtime_context().get_node_id()
        if node == doomed_id:
            (tmp_path / "doomed").write_text(str(lipray.current_trial().id))
            time.sleep(600)
        # The last trials wait for the new node, so that it has its turn however slowly it starts.
        (tmp_path / node).touch()
        while lipray.current_trial().id > 20 and len(list(tmp_path.iterdir())) < 3:
            time.sleep(0.05)
        while not (tmp_path / "doomed").exists():
            time.sleep(0.05)
        return {"value": x[0], "node": node}

    def swap_nodes(trial):
        if not added:
            os.kill(doomed.all_processes["raylet"][0].process.pid, signal.SIGKILL)
            added.append(cluster.add_node(num_cpus=1, wait=False, **NODE))

    result = run(cluster, objective, budget=30, workers="auto", retries=0, callback=swap_nodes)
    assert [trial.status for trial in result.trials] == ["ok"] * 30
    assert added[0].node_id in {trial.metrics["node"] for trial in result.trials}
