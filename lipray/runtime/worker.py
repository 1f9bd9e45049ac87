"""What runs inside a Ray actor."""

import math
import os
import pickle
import signal
import socket
import sys
from collections.abc import Mapping
from functools import partial
from importlib.machinery import PathFinder
from typing import Any, NamedTuple

from lipray.runtime.channel import Address, Sender
from lipray.runtime.evaluation import Job, describe_error, evaluate, prepared
from lipray.runtime.gpu import context_is_broken, names_a_gpu_error
from lipray.runtime.guard import guard_own_children
from lipray.runtime.local_ray import set_environment, worker_environment
from lipray.runtime.options import RunOptions
from lipray.runtime.printing import LoggingSetup, Printer
from lipray.runtime.shipping import Parcel, PinnedModules

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)

REPORT = "report"
PRINTED = "printed"


class WorkerSetup(NamedTuple):
    """What the driver tells each new worker.

    Attributes:
        environment: variables to set, or with None to remove.
        threads: the limit for the numeric libraries that are loaded already.
    """

    environment: Mapping[str, str | None]
    threads: int
    logging: LoggingSetup
    driver: Address | None

    @classmethod
    def for_run(cls, options: RunOptions, driver: Address | None, *, private: bool, gpus_exist: bool) -> "WorkerSetup":
        environment = worker_environment() if private else {}
        threads = max(1, math.floor(options.cpus_per_worker))
        for name in _THREAD_VARIABLES:
            # A worker with no CPU share only waits, for a job that may inherit its environment and use many cores.
            environment[name] = str(threads) if options.cpus_per_worker else os.environ.get(name)
        if gpus_exist and not options.gpus_per_worker and not stands_in_for_the_caller(options, private=private):
            environment["CUDA_VISIBLE_DEVICES"] = ""  # Ray leaves them all visible, so that all would take the first
        return cls(environment, threads, LoggingSetup.of_this_process(), driver)


def stands_in_for_the_caller(options: RunOptions, *, private: bool) -> bool:
    """A lone worker on this machine, as `timeout` implies, competes with nobody for its GPUs."""
    return private and options.workers == 1


class Greeting(NamedTuple):
    """A worker's name, and the traceback if the objective could not be built."""

    name: str
    failure: str | None


class Worker:
    """Builds the objective once, then evaluates one job at a time."""

    def start(self, parcel: Parcel, setup: WorkerSetup) -> Greeting:
        from threadpoolctl import threadpool_limits

        self._name = f"{socket.gethostname()}:{os.getpid()}"
        self._parcel = parcel  # it owns the copies of the user's modules
        set_environment(setup.environment)
        threadpool_limits(setup.threads)
        guard_own_children()
        _restore_signals()
        self._sender = Sender(setup.driver)
        self._printer = Printer(partial(self._sender.send, PRINTED))
        setup.logging.apply()
        sys.meta_path.insert(sys.meta_path.index(PathFinder), PinnedModules(parcel.loaded))
        try:
            self._function = prepared(*parcel.open())
        except BaseException as error:
            return Greeting(self._name, describe_error(error))
        return Greeting(self._name, None)

    def ping(self) -> None:
        """Shows that the worker was alive when its next job came."""

    def evaluate(self, packed_job: list[Any]) -> bytes:
        """The pickled `JobResult`."""
        fields, x = packed_job
        job = Job(*pickle.loads(fields))._replace(x=x)
        result = evaluate(self._function, job, self._name, partial(self._sender.send, REPORT, self._name))
        is_broken = names_a_gpu_error(result.measurement) or context_is_broken()
        result = result._replace(printed=self._printer.finish(), broke_worker=is_broken)
        return pickle.dumps(result, pickle.HIGHEST_PROTOCOL)


def pack_job(job: Job) -> list[Any]:
    """Ray's pickler is slow with classes. Only the point needs it, for choices of a class that the script defines."""
    return [pickle.dumps(tuple(job._replace(x=None))), job.x]


def _restore_signals() -> None:
    """Undo Ray's settings, which the objective's children would inherit.

    Its SIGTERM handler keeps a forked child alive in C code. In the worker it would fail a point that is not to blame.
    """
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
