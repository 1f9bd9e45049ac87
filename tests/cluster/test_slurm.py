"""The docs' commands under a real SLURM, in namespaces with no way out."""

import pytest

from cluster.hosts import can_isolate, isolated

TOOLS = ("/usr/sbin/slurmctld", "/usr/sbin/slurmd", "/usr/sbin/munged", "sbatch")
pytestmark = [
    pytest.mark.timeout(600),
    pytest.mark.skipif(not can_isolate(*TOOLS), reason="needs root, namespaces, slurmctld, slurmd and munge"),
]


def tried(folder, *uses):
    seen = isolated("under_slurm.py", folder, *uses)
    assert seen["attempts to leave"] == 0
    return [seen[use] for use in uses]


def test_a_job_array_outlives_the_cancelling_of_a_lender_and_of_the_driver(tmp_path):
    (seen,) = tried(tmp_path, "array")
    assert seen["jobs at first"] == 3 and seen["statuses"] == ["ok"] * 8
    cancelled = [output for output in seen["outputs"] if "CANCELLED" in output]
    results = [output.partition("\nvalue")[2] for output in seen["outputs"] if output not in cancelled]
    assert len(cancelled) == len(results) == 2
    assert results[0] == results[1] and "The budget of 8 trials is spent" in results[0]


def test_one_task_on_each_node_lends_all_of_its_cores(tmp_path):
    (seen,) = tried(tmp_path, "nodes")
    assert seen["nodes"] == ["n1", "n1", "n2", "n2"] and seen["statuses"] == ["ok"] * 8
    assert seen["outputs"][0].count("The budget of 8 trials is spent") == 2


def test_queued_jobs_outlive_lipray_and_squeue_is_understood(tmp_path):
    seen, states = tried(tmp_path, "queue", "job_states")
    assert seen["statuses"] == ["ok"] * 3 and seen["values are the points"] and seen["submitted once"]
    assert states == {
        "running": "ALIVE",
        "held": "ALIVE",
        "unknown": "GONE",
        "cancelled": "GONE",
        "controller down": "UNKNOWN",
    }
