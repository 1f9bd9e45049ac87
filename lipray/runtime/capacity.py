"""How many workers a Ray has room for, and what each of them asks of it."""

import math
import os
import time

import ray

from lipray.errors import warn
from lipray.runtime import ray_internals
from lipray.runtime.options import MAX_WORKERS, RunOptions
from lipray.runtime.pool import WorkersLost

_SHARES_PER_UNIT = 10_000  # Ray counts resources in these
_ROUNDING_SLACK = 1e-6
_POLL_SECONDS = 0.5
_JOIN_SECONDS = 120.0  # for SLURM's nodes to start Ray, from a slow shared disk
_INFEASIBLE_SECONDS = 15.0  # three rounds of the autoscaler
_NO_LAUNCH_SECONDS = 600.0  # where the autoscaler gives no verdict, or there is none


class Capacity:
    """Refuses what the cluster can never give: at once if it is fixed, else when its autoscaler adds nothing.

    Under `join`, jobs come and go, so it takes what there is.

    Attributes:
        resources: the options of each actor.
    """

    def __init__(self, options: RunOptions, *, private: bool) -> None:
        self._options = options
        self._private = private
        self._may_grow = not private and ray_internals.cluster_may_grow()
        self._asked = options.workers if isinstance(options.workers, int) else 1
        self._cpus = self._shared_cpus() if private and not options.join else options.cpus_per_worker
        self._gpus = options.gpus_per_worker
        self._hopeful_at = self._feasible_at = time.monotonic()
        self.resources = {"num_cpus": self._cpus, "num_gpus": self._gpus}

        if not private:
            self._wait_for_slurm_nodes()
        if self._room() < self._asked and not options.join:
            if not self._may_grow:
                raise ValueError(f"{self._shortfall()} Ask for fewer workers, or for smaller shares.")
            warn(f"{self._shortfall()} The run uses what there is, and any nodes that an autoscaler adds.")
        keeps_callers_gpus = private and options.workers == 1
        if (gpus := ray.cluster_resources().get("GPU")) and not self._gpus and not keeps_callers_gpus:
            warn(f"There are {gpus:g} GPUs, and the workers were given none. Set gpus_per_worker to use them.")

    def workers(self) -> int:
        """How many actors to keep. Raises WorkersLost once it is clear that not one will ever fit."""
        fixed = self._options.workers
        if self._options.join:
            return min(self._room(), fixed if isinstance(fixed, int) else MAX_WORKERS)
        if not self._may_grow:
            return fixed if isinstance(fixed, int) else min(self._room(), MAX_WORKERS)
        room = self._room()
        self._give_up_if_hopeless(room)
        # An actor that does not fit yet makes an autoscaler add a node.
        return fixed if isinstance(fixed, int) else min(room + 1, MAX_WORKERS)

    def _shared_cpus(self) -> float:
        """On a private Ray, more workers than cores share them."""
        each = self._options.cpus_per_worker
        total = ray.cluster_resources().get("CPU", 0)
        if each <= total < each * self._asked:
            return min(math.floor(_SHARES_PER_UNIT * total / self._asked) / _SHARES_PER_UNIT, 1.0)
        return each

    def _wait_for_slurm_nodes(self) -> None:
        """A job script goes on while `srun` is still starting Ray on the allocation's other nodes."""
        allotted = os.environ.get("SLURM_JOB_NUM_NODES", "")
        expected = int(allotted) if allotted.isdecimal() else 0
        deadline = time.monotonic() + _JOIN_SECONDS
        while len(_live_nodes()) < expected and self._room() < self._asked and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _give_up_if_hopeless(self, room: int) -> None:
        now = time.monotonic()
        report = None if room else ray_internals.autoscaler_report()
        if report is None or report.adding_nodes:
            self._hopeful_at = self._feasible_at = now
            return
        if not any(map(self._is_own_request, report.infeasible)):
            self._feasible_at = now
        if now - self._feasible_at > _INFEASIBLE_SECONDS or now - self._hopeful_at > _NO_LAUNCH_SECONDS:
            raise WorkersLost(
                f"{self._shortfall()} No autoscaler is adding a node that could hold one. "
                "Ask for smaller shares, or give the cluster a larger type of node."
            )

    def _is_own_request(self, resources: dict[str, float]) -> bool:
        own = {"CPU": self._cpus, "GPU": self._gpus}
        return all(abs(resources.get(name, 0) - share) < 1 / _SHARES_PER_UNIT for name, share in own.items())

    def _shortfall(self) -> str:
        totals = ray.cluster_resources()
        return (
            f"{self._asked} worker(s) with cpus_per_worker={self._options.cpus_per_worker:g} and "
            f"gpus_per_worker={self._gpus:g} do not fit: {'this machine' if self._private else 'the cluster'} has "
            f"{totals.get('CPU', 0):g} CPUs and {totals.get('GPU', 0):g} GPUs, with room for {self._room()}."
        )

    def _room(self) -> int:
        return sum(
            min(_fit(node.get("CPU", 0), self._cpus), _gpu_fit(node.get("GPU", 0), self._gpus))
            for node in _live_nodes()
        )


def _live_nodes() -> list[dict[str, float]]:
    """The resources of each."""
    return [node["Resources"] for node in ray.nodes() if node["Alive"]]


def _fit(have: float, share: float) -> int:
    return math.floor(have / share + _ROUNDING_SLACK) if share else MAX_WORKERS


def _gpu_fit(have: float, share: float) -> int:
    """A fraction of a GPU cannot span two."""
    return int(have) * _fit(1, share) if 0 < share < 1 else _fit(have, share)
