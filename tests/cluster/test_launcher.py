"""`ray up`, `ray submit` and `ray job submit`, for real, in namespaces of their own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import lipray
from cluster.hosts import ISOLATED

ROOT = Path(__file__).parents[2]


def can_launch():
    tools = all(shutil.which(tool) for tool in ("unshare", "/usr/sbin/sshd", "ssh", "rsync", "ip"))
    return tools and os.geteuid() == 0 and subprocess.run([*ISOLATED, "true"], capture_output=True).returncode == 0


def test_the_cluster_file_passes_rays_schema_and_scales_from_zero():
    from ray.autoscaler._private.util import validate_config

    config = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    validate_config(config)
    assert config["available_node_types"]["gpu"]["min_workers"] == 0


@pytest.mark.timeout(600)
@pytest.mark.skipif(not can_launch(), reason="needs root, namespaces, openssh-server, rsync and iproute2")
def test_scripts_run_under_ray_submit_and_ray_job_submit(tmp_path):
    (study := tmp_path / "my-study").mkdir()
    (study / "model.py").write_text(
        "import ray\n"
        "def cost(x):\n"
        "    alive = sum(node['Alive'] for node in ray.nodes())\n"
        "    return {'value': x['a'] ** 2, 'nodes': alive, 'address': ray.get_runtime_context().gcs_address}\n"
    )
    (study / "study.toml").write_text('objective = "model:cost"\nworkers = "auto"\n[params]\na = "-1:1"\n')
    shutil.copy(ROOT / "scripts" / "study.py", study)
    store = tmp_path / "shared.db"
    commands = [
        f"ray submit cluster.yaml {ROOT}/scripts/study.py -- my-study/study.toml --budget 10 --store {store}",
        # The store outlives the first driver, so another goes on from it.
        f"ray job submit --address http://127.0.0.1:8265 --working-dir my-study "
        f"-- python study.py study.toml --budget 20 --store {store}",
        f"ray submit cluster.yaml {ROOT}/scripts/sweep.py -- run -p cone -s random --seeds 2 --budget 20",
        # The launcher's autoscaler has no node with a GPU to add.
        f"! ray submit cluster.yaml {ROOT}/scripts/study.py -- my-study/study.toml --budget 1 --gpus-per-worker 1 2>&1",
    ]
    launch = [*ISOLATED, sys.executable, str(Path(__file__).with_name("launched_cluster.py")), *commands]
    done = subprocess.run(launch, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "No autoscaler is adding a node" in done.stdout

    result = lipray.load(store)
    assert [trial.metrics for trial in result.trials] == [{"nodes": 3, "address": "127.0.0.1:6379"}] * 20
    assert len((tmp_path / "head" / "out" / "bench" / "runs.csv").read_text().splitlines()) == 3
