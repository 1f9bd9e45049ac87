"""The Ray node by which a job lends its cores and GPUs to a joined run.

A child process starts and holds it, because Ray ends a process whose head does not answer, and the job must live on
to take over. The child reads its orders from its input, and leaves the cluster when that closes.
"""

import json
import os
import select
import subprocess
import sys
import time
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from lipray.runtime.guard import apart
from lipray.runtime.local_ray import (
    OBJECT_STORE,
    START_SECONDS,
    Shared,
    marked,
    private_home,
    quiet_environment,
    usable_cores,
)
from lipray.runtime.options import RunOptions

_LOG = "node.log"
_READY = "ready"
_LEAVING_SECONDS = 2.0
_POLL_SECONDS = 0.5
_SHOWN_OF_LOG = 1000
_SIGNS_OF_GPUS = ("CUDA_VISIBLE_DEVICES", "SLURM_JOB_GPUS", "SLURM_STEP_GPUS", "SLURM_GPUS_ON_NODE")


def allotted(options: RunOptions) -> dict[str, float]:
    """What this job lends, as Ray's keywords. Raises ValueError if that holds no worker."""
    resources: dict[str, float] = {"num_cpus": usable_cores()}
    if "SLURM_JOB_ID" in os.environ and not any(name in os.environ for name in _SIGNS_OF_GPUS):
        resources["num_gpus"] = 0  # a job that asked for none may still see those of its neighbours
    elif options.gpus_per_worker:
        from lipray.runtime.ray_internals import visible_gpus

        resources["num_gpus"] = visible_gpus()
    cpus, gpus = resources["num_cpus"], resources.get("num_gpus", 0)
    if cpus < options.cpus_per_worker or gpus < options.gpus_per_worker:
        raise ValueError(
            f"With join, each job must hold a worker. This one has {cpus} CPUs and {gpus} GPUs, for cpus_per_worker="
            f"{options.cpus_per_worker:g} and gpus_per_worker={options.gpus_per_worker:g}. Ask the scheduler for more."
        )
    return resources


class Node:
    """It starts in the background. All of its processes end with `close`, or with this process."""

    def __init__(self, head: str, shared: Shared, resources: Mapping[str, float], *, is_retry: bool) -> None:
        with ExitStack() as stack:
            self._home = stack.enter_context(private_home())
            with (self._home / _LOG).open("wb") as log:
                self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__],
                    env=os.environ | marked(self._home),
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=log,
                    stderr=log,
                    **apart(),
                )
            stack.callback(self._process.wait)
            stack.callback(self._process.kill)
            assert self._process.stdin
            orders = [head, shared, str(self._home), resources, is_retry]
            with suppress(OSError):  # `failure` says why it ended
                self._process.stdin.write(json.dumps(orders).encode() + b"\n")
            self._stack = stack.pop_all()

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def failure(self) -> str | None:
        """Why a node that has ended never joined. None if it did join."""
        if (self._home / _READY).exists():
            return None
        return (self._home / _LOG).read_text(errors="replace")[-_SHOWN_OF_LOG:].strip() or "It was killed."

    def close(self, *, tell_head: bool) -> None:
        """A head that is told runs the node's trials again at once, and not only when it misses the node."""
        assert self._process.stdin
        with self._stack, suppress(subprocess.TimeoutExpired):
            self._process.stdin.close()
            self._process.wait(_LEAVING_SECONDS if tell_head else 0)


def _hold(head: str, shared: list[str], home: str, resources: dict[str, float], is_retry: bool) -> None:
    from lipray.runtime import ray_internals

    ip, token = shared
    deadline = time.monotonic() + START_SECONDS
    with (
        quiet_environment(Path(home), token),
        ray_internals.fewest_services(),
        ray_internals.patient_start(lambda: time.monotonic() < deadline, choose_ports=is_retry),
    ):
        raylet = ray_internals.start_node(head, ip, home, object_store_memory=OBJECT_STORE, **resources)
    Path(home, _READY).touch()
    while raylet.poll() is None and not select.select([sys.stdin], [], [], _POLL_SECONDS)[0]:
        pass
    raylet.terminate()
    raylet.wait()


if __name__ == "__main__":
    _hold(*json.loads(sys.stdin.readline()))
    os._exit(0)  # Ray's threads may still be waiting for the head
