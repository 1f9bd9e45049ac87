"""The pool of Ray actors. They live for the whole run, and are replaced when they die, overrun or lose their GPU."""

import math
import pickle
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import ray
from ray.exceptions import ActorUnavailableError, OutOfMemoryError, RayError

from lipray.errors import warn
from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.runtime import ray_internals
from lipray.runtime.capacity import Capacity
from lipray.runtime.channel import Receiver
from lipray.runtime.evaluation import Job, JobResult, ReportListener
from lipray.runtime.options import RunOptions
from lipray.runtime.pool import WorkersLost
from lipray.runtime.shipping import Parcel, users_sources
from lipray.runtime.worker import PRINTED, Worker, WorkerSetup, pack_job

_RESIZE_SECONDS = 1.0  # between looks at the cluster's size
_LONG_IDLE_SECONDS = 0.2  # an actor that waited longer is pinged with its job
_SILENT_WAIT_SECONDS = 30.0  # for the first worker, before a warning
_PREEMPTION_SECONDS = 5.0  # a scheduler ends a job's processes one by one, so a node may leave after its worker
_FAILED_STARTS = 5  # in a row, before no more actors are started


@dataclass(eq=False)
class _Actor:
    handle: Any
    name: str = ""
    job: Job | None = None
    since: float = 0.0  # on the monotonic clock: when it became idle or busy, or crashed
    ping: Any = None


class ActorPool:
    """See `Pool`."""

    blocks = False
    renews = True

    def __init__(self, parcel: Parcel, options: RunOptions, on_report: ReportListener, *, private: bool) -> None:
        self._capacity = Capacity(options, private=private)
        self._timeout = options.timeout
        self._on_report = on_report
        if options.join or not private:
            parcel.sources = users_sources()
        self._parcel = ray.put(parcel)
        self._actor_class = ray.remote(Worker).options(**self._capacity.resources, enable_task_events=False)
        self._receiver = Receiver(_own_address())
        gpus_exist = options.join or bool(ray.cluster_resources().get("GPU"))  # a later job may bring some
        self._setup = WorkerSetup.for_run(options, self._receiver.address, private=private, gpus_exist=gpus_exist)
        self._starting: dict[Any, _Actor] = {}  # these two by the reference of the call that is awaited
        self._running: dict[Any, _Actor] = {}
        self._idle: dict[str, _Actor] = {}
        self._crashed: list[tuple[_Actor, JobResult]] = []  # until it is known whether their nodes went too
        self._may_be_preempted = options.join
        self._size = 0
        self._resize_at = 0.0
        self._failed_starts = 0
        self._ever_up = False
        self._empty_since = time.monotonic()
        self._start_failure: str | None = None

    @property
    def idle(self) -> list[str]:
        return list(self._idle)

    @property
    def busy(self) -> int:
        return len(self._running) + len(self._crashed)

    def submit(self, job: Job, worker: str) -> None:
        actor = self._idle.pop(worker)
        now = time.monotonic()
        # An actor may have died while it was idle, which must not count against this point.
        actor.ping = actor.handle.ping.remote() if now - actor.since > _LONG_IDLE_SECONDS else None
        actor.job = job
        actor.since = now
        self._running[actor.handle.evaluate.remote(pack_job(job))] = actor

    def collect(self, timeout: float, wanted: int) -> list[JobResult]:
        if wanted:
            self._resize(wanted)
        ready = self._wait(timeout)
        self._take_messages()  # first, while the jobs that sent them still count as running
        results = [self._finished(reference) for reference in ready if reference in self._running]
        for reference in ready:
            if reference in self._starting:
                self._started(reference)
        return [result for result in results if result] + self._settle_crashes() + self._end_overdue()

    def replace(self, worker: str) -> None:
        if actor := self._idle.pop(worker, None):
            ray.kill(actor.handle)

    def close(self) -> None:
        try:
            for actor in [*self._starting.values(), *self._running.values(), *self._idle.values()]:
                ray.kill(actor.handle)
            self._running.clear()
            self._take_messages()
        finally:
            self._receiver.close()

    def _wait(self, timeout: float) -> list[Any]:
        awaited = [*self._running, *self._starting]
        if not awaited:
            time.sleep(timeout)
            return []
        ready, rest = ray.wait(awaited, timeout=timeout)
        if ready and rest:
            ready += ray.wait(rest, num_returns=len(rest), timeout=0)[0]
        return ready

    def _take_messages(self) -> None:
        if not (messages := self._receiver.receive()):
            return
        attempts = {(actor.name, actor.job.id) for actor in self._running.values() if actor.job}
        printed = []
        for kind, *body in messages:
            if kind == PRINTED:
                printed += body
                continue
            worker, trial_id, step, value = body
            if (worker, trial_id) in attempts:  # a late one is in the result's curve
                self._on_report(trial_id, step, value)
        _show("".join(printed))

    def _resize(self, wanted: int) -> None:
        now = time.monotonic()
        up = len(self._idle) + self.busy
        if now >= self._resize_at:
            size = self._capacity.workers()
            if size > self._size:  # the new node may be sound, where another was not
                self._failed_starts = 0
            self._size = size
            self._resize_at = now + _RESIZE_SECONDS
        while self._starting and up + len(self._starting) > self._size:
            _, newest = self._starting.popitem()
            ray.kill(newest.handle)
        if self._failed_starts < _FAILED_STARTS:
            for _ in range(min(self._size, wanted) - up - len(self._starting)):
                handle = self._actor_class.remote()
                self._starting[handle.start.remote(self._parcel, self._setup)] = _Actor(handle)
        elif not up and not self._starting:
            raise WorkersLost(f"No worker could be started. {self._start_failure}")
        if up:
            self._empty_since = now
        elif now - self._empty_since > _SILENT_WAIT_SECONDS:
            self._empty_since = math.inf
            free = ray.available_resources()
            warn(f"No worker is ready yet: they are loading, or waiting for resources. Free: {free}")

    def _started(self, reference: Any) -> None:
        actor = self._starting.pop(reference)
        try:
            actor.name, failure = ray.get(reference)
        except RayError as error:
            ray.kill(actor.handle)
            if not _lost_node(error):
                self._note_failed_start(f"It died while starting: {error}", 1)
            return
        if failure is not None:
            ray.kill(actor.handle)
            # The first workers' failure is the objective's own, and trying again would only repeat it.
            weight = 1 if self._ever_up else _FAILED_STARTS
            self._note_failed_start(f"The objective could not be loaded:\n{failure}", weight)
            return
        self._failed_starts = 0
        self._ever_up = True
        self._make_idle(actor)

    def _note_failed_start(self, failure: str, weight: int) -> None:
        self._failed_starts += weight
        self._start_failure = failure
        if self._failed_starts == _FAILED_STARTS and (self._idle or self._running):
            warn(f"A worker could not be started, so the run goes on with fewer. {failure}")

    def _finished(self, reference: Any) -> JobResult | None:
        actor = self._running.pop(reference)
        try:
            pickled = ray.get(reference)
        except ActorUnavailableError:
            # Ray needs some seconds to tell a lost node from a crash. This call ends when it knows.
            self._running[actor.handle.ping.options(max_task_retries=-1).remote()] = actor
            return None
        except RayError as error:
            cause = "it ran out of memory" if isinstance(error, OutOfMemoryError) else "it crashed or was killed"
            blameless = _lost_node(error) or (actor.ping is not None and _failed(actor.ping))
            lost = self._cut_off(actor, None, death=None if blameless else cause)
            if blameless or not self._may_be_preempted:
                return lost
            actor.since = time.monotonic()
            self._crashed.append((actor, lost))
            return None
        if pickled is None:  # it answered that ping, so only the connection was lost, and the result with it
            return self._cut_off(actor, None)
        result: JobResult = pickle.loads(pickled)
        _show(result.printed)
        if result.broke_worker:
            ray.kill(actor.handle)
        else:
            self._make_idle(actor)
        return result

    def _settle_crashes(self) -> list[JobResult]:
        settled = []
        while self._crashed and self._crashed[0][0].since < time.monotonic() - _PREEMPTION_SECONDS:
            actor, lost = self._crashed.pop(0)
            settled.append(lost if ray_internals.node_is_alive(actor.handle) else lost._replace(death=None))
        return settled

    def _make_idle(self, actor: _Actor) -> None:
        actor.job = None
        actor.since = time.monotonic()
        self._idle[actor.name] = actor

    def _end_overdue(self) -> list[JobResult]:
        if self._timeout is None:
            return []
        limit = time.monotonic() - self._timeout
        overdue = [reference for reference, actor in self._running.items() if actor.since < limit]
        measurement = Measurement(Status.TIMEOUT, error=f"It was killed at the timeout of {self._timeout} s.")
        return [self._cut_off(self._running.pop(reference), measurement) for reference in overdue]

    def _cut_off(self, actor: _Actor, measurement: Measurement | None, death: str | None = None) -> JobResult:
        assert actor.job
        ray.kill(actor.handle)
        now = time.time()
        started = now - (time.monotonic() - actor.since)
        return JobResult(actor.job.id, measurement, actor.name, started, now, death=death)


def _own_address() -> str | None:
    """The address by which the nodes know the driver's: loopback in a private Ray. A Ray client has no node."""
    if ray.util.client.ray.is_connected():
        return None
    own = ray.get_runtime_context().get_node_id()
    return next((node["NodeManagerAddress"] for node in ray.nodes() if node["NodeID"] == own), None)


def _show(text: str) -> None:
    if text and sys.stderr:
        with suppress(OSError, ValueError):  # a closed terminal must not cost a result
            print(text, end="", file=sys.stderr, flush=True)


def _failed(reference: Any) -> bool:
    try:
        ray.get(reference, timeout=0)
    except RayError:
        return True
    return False


def _lost_node(error: RayError) -> bool:
    text = str(error).lower()
    return bool(getattr(error, "preempted", False)) or "node has died" in text or "node was terminated" in text
