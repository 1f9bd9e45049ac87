"""A real cluster of several nodes on this machine, with GPUs that are declared but do not exist."""

import importlib
import os
import signal
import sys
import time
from contextlib import closing

import pytest
import ray
from ray.cluster_utils import Cluster

import lipray
import tiny_models
from lipray.integrations.ray import connection
from lipray.runtime import capacity, ray_internals
from lipray.runtime.local_ray import environment, private_home, quiet_environment
from lipray_awq.placement import StageRunner
from lipray_awq.settings import Settings
from lipray_awq.shelf import Shelf
from processes import wait_until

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


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs a path that only one process can follow")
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


@pytest.mark.filterwarnings("ignore:There are 2 GPUs")
def test_a_slurm_allocations_late_nodes_are_waited_for(cluster, monkeypatch):
    """The node starts only once the run has looked, and found no room."""
    live_nodes, looks = capacity._live_nodes, []

    def look():
        nodes = live_nodes()
        looks.append(nodes)
        if len(looks) == 5:
            cluster.add_node(num_cpus=2, wait=False, **NODE)
        return nodes

    with connection(cluster.address):
        with pytest.raises(ValueError, match="do not fit"):
            run(cluster, sum, budget=1, workers=1, cpus_per_worker=2)
        monkeypatch.setenv("SLURM_JOB_NUM_NODES", str(len(live_nodes()) + 1))
        monkeypatch.setattr(capacity, "_live_nodes", look)
        assert run(cluster, sum, budget=1, workers=1, cpus_per_worker=2).nfev == 1
        with pytest.raises(ValueError, match="do not fit"):
            run(cluster, sum, budget=1, workers=1, cpus_per_worker=3)


def test_a_quantisers_stage_goes_on_from_its_last_block_when_its_node_is_lost(cluster, tmp_path, capsys):
    """Only these two nodes have the CPUs for it."""
    nodes = [cluster.add_node(num_cpus=4, num_gpus=1, **NODE) for _ in range(2)]
    raylets = {node.node_id: node.all_processes["raylet"][0].process for node in nodes}
    checkpoint = tiny_models.save(tiny_models.model("llama"), tmp_path / "model")
    shelf = Shelf(tmp_path / "shelf")

    def step(_, block, state):
        return (ray.get_runtime_context().get_node_id(), state), block + 10

    def inputs(block):
        if block == 1 and len(raylets) == 2:
            raylets.pop(shelf[0][0]).kill()
            wait_until(lambda: not next(node for node in ray.nodes() if node["NodeID"] == shelf[0][0])["Alive"])
        return ()

    settings = Settings("model", tmp_path, (), seq_len=32, workers=1, cpus_per_worker=4, gpus_per_worker=1)
    with connection(cluster.address), closing(StageRunner(settings, checkpoint)) as runner:
        runner.chain("chain", shelf, step, 2, inputs)
        assert shelf[0][0] not in raylets
        assert shelf[1] == (*raylets, 10)
        with pytest.raises(RuntimeError, match="ZeroDivisionError"):
            runner.spread("tasks", shelf, lambda *_: 1 / 0, [2], lambda _: ())
    assert capsys.readouterr().err.count("worker was lost") == 1
