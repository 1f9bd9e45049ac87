"""How many workers a Ray has room for, and what each of them asks of it."""

import math

import ray

from lipray.errors import warn
from lipray.runtime import ray_internals
from lipray.runtime.options import MAX_WORKERS, RunOptions


class Capacity:
    """Refuses at once what a fixed cluster can never give.

    Attributes:
        resources: the options of each actor.
    """

    def __init__(self, options: RunOptions, *, private: bool) -> None:
        self._workers, self._cpus, self._gpus = options.workers, options.cpus_per_worker, options.gpus_per_worker
        self._may_grow = not private and ray_internals.cluster_may_grow()
        totals = ray.cluster_resources()
        cpus, gpus = totals.get("CPU", 0), totals.get("GPU", 0)
        if private and isinstance(self._workers, int) and self._cpus <= cpus < self._cpus * self._workers:
            self._cpus = math.floor(1e4 * cpus / self._workers) / 1e4  # more workers than cores share them
            self._cpus = min(self._cpus, 1.0)
        self.resources = {"num_cpus": self._cpus, "num_gpus": self._gpus}

        asked = self._workers if isinstance(self._workers, int) else 1
        if (room := self._room()) < asked:
            shortfall = (
                f"{asked} worker(s) with cpus_per_worker={options.cpus_per_worker:g} and "
                f"gpus_per_worker={self._gpus:g} do not fit: {'this machine' if private else 'the cluster'} has "
                f"{cpus:g} CPUs and {gpus:g} GPUs, with room for {room}."
            )
            if not self._may_grow:
                raise ValueError(f"{shortfall} Ask for fewer workers, or for smaller shares.")
            warn(f"{shortfall} The run uses what there is, while the autoscaler adds nodes.")
        if gpus and not self._gpus:
            warn(f"There are {gpus:g} GPUs, and the workers were given none. Set gpus_per_worker to use them.")

    def workers(self) -> int:
        """How many actors to keep. One that does not fit yet makes an autoscaler add a node."""
        return self._workers if isinstance(self._workers, int) else min(self._room() + self._may_grow, MAX_WORKERS)

    def _room(self) -> int:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        return sum(
            min(_fit(node.get("CPU", 0), self._cpus), _gpu_fit(node.get("GPU", 0), self._gpus)) for node in nodes
        )


def _fit(have: float, share: float) -> int:
    return math.floor(have / share + 1e-6) if share else MAX_WORKERS


def _gpu_fit(have: float, share: float) -> int:
    """A fraction of a GPU cannot span two."""
    return int(have) * _fit(1, share) if 0 < share < 1 else _fit(have, share)
