"""Jobs that share one run. The job with the store's lock is the driver and Ray's head; the others lend it a node.

Ray does all of the scheduling. A job only watches the lock, to take over, and the head's file, to follow.
"""

import json
import math
import os
import platform
import secrets
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from lipray.errors import StoreError, warn
from lipray.results.result import Result
from lipray.results.stops import Ending, StopReason
from lipray.runtime.connection import connected
from lipray.runtime.head_file import Head, head_path, read_head, write_head
from lipray.runtime.interrupts import Interrupts
from lipray.runtime.local_ray import START_ATTEMPTS, Shared
from lipray.runtime.network import own_ip, own_ip_toward
from lipray.runtime.node import Node, allotted
from lipray.runtime.options import RUN_OPTIONS, RunOptions
from lipray.study.edits import changed_inputs
from lipray.study.follower import Follower
from lipray.study.gate import Gate
from lipray.study.ledger import Ledger
from lipray.study.lock import StoreInUse, is_locked
from lipray.study.settings import Settings
from lipray.study.store import Store
from lipray.study.study import read_ledger
from lipray.version import __version__
from lipray.words import counted

_POLL_SECONDS = 1.0
_TAKE_OVER_SECONDS = 5.0  # by then, a job of the run has taken a lock that came free
_DYING_SECONDS = 15.0  # a killed driver's Ray may answer a moment longer
_UNREACHABLE_SECONDS = 150.0  # NFS holds the lock of a machine that has lost power for 90
_NO_TIME = 1e-9
_SHARED_FILES = ("the file ", "the copied file ")  # all jobs see the same ones, and a run may write to some
_OWN_OPTIONS = ("progress", "callback", "args")  # each job's own, or part of the objective


class Member:
    """One job's part in a joined run.

    Args:
        inputs: the digests of the objective's code and data.
        settings_in: what this job's call would make of a stored study. It raises StoreError if that is another one.
    """

    def __init__(
        self,
        store: Path | None,
        options: RunOptions,
        inputs: Mapping[str, str],
        settings_in: Callable[[Ledger], Settings],
    ) -> None:
        _refuse_other_rays(options)
        if store is None:
            raise ValueError('join needs a store that all jobs can see. Give one, such as store="/shared/run.db".')
        self._store = store
        self._options = options
        self._inputs = inputs
        self._settings_in = settings_in
        self._call = _described(options, inputs)
        self._resources = allotted(options)
        self._shared = Shared(own_ip(), secrets.token_hex(32))
        self._follower = Follower(store)
        self._arrived = self._driving_since = time.time()
        self._began: float | None = None  # of the run that this job takes over
        self._has_lent = False
        self._node: Node | None = None
        self._failed_starts = 0

    def lend(self) -> Store | Result:
        """Lend this job's cores until it has the store, as the driver, or until the run is over."""
        with Interrupts() as interrupts:
            try:
                with interrupts.allowed():
                    return self._watch()
            except KeyboardInterrupt:
                if not self._ledger():
                    raise
                return self._result(Ending(StopReason.INTERRUPTED, "This job has left it. Any others go on."))
            finally:
                self._stop_node(tell_head=interrupts.received)

    def _watch(self) -> Store | Result:
        seen = None
        since = time.monotonic()
        while True:
            state = (is_locked(self._store), read_head(self._store))
            is_held, head = state
            if state != seen:
                self._stop_node(tell_head=False)
                self._failed_starts = 0
            if state != seen or self._node:
                seen, since = state, time.monotonic()
            waited = time.monotonic() - since
            if head and head.ended and (result := self._final_result(head)):
                return result
            if is_held:
                self._follow(head, waited)
            elif store := self._take_over(head, waited):
                return store
            time.sleep(_POLL_SECONDS)

    def _final_result(self, head: Head) -> Result | None:
        """That of a run that has ended, unless this call asks for something new."""
        ledger = self._ledger()
        if not ledger or not ledger.ending or ledger.ending.reason is StopReason.INTERRUPTED:
            return None
        reason = ledger.ending.reason
        if not self._has_lent:
            is_retry = reason is StopReason.FAILURES and self._options.retry_failed
            if is_retry or self._difference(head, ledger) or changed_inputs(ledger.inputs, self._inputs):
                return None
            if reason in (StopReason.TIME_LIMIT, StopReason.CALLBACK):
                warn(f"The joined run in {self._store} has ended. To go on, change an option, or leave out join.")
        return self._result()

    def _result(self, ending: Ending | None = None) -> Result:
        ledger = read_ledger(self._store)  # a follower does not know the trials' folders
        ledger.ending = ending or ledger.ending
        with suppress(StoreError):
            if _compared(own := self._settings_in(ledger)) == _compared(ledger.settings):
                ledger.settings = own  # the stored ones lack the objects among the choices
        return ledger.result()

    def _follow(self, head: Head | None, waited: float) -> None:
        if self._node and not self._node.has_ended:
            return
        if self._node:
            failure = self._node.failure()
            self._stop_node(tell_head=False)
            self._failed_starts = self._failed_starts + 1 if failure else 0
            if self._failed_starts == START_ATTEMPTS:
                raise RuntimeError(f"This job could not join the run in {self._store}, which goes on. {failure}")
        if head and head.address and head.token and (ip := own_ip_toward(head.address)):
            ledger = self._ledger()
            if difference := self._difference(head, ledger):
                raise StoreError(f"This job cannot join the run in {self._store}, which goes on. {difference}")
            if ledger:
                shared = Shared(ip, head.token)
                self._node = Node(head.address, shared, self._resources, is_retry=bool(self._failed_starts))
                self._has_lent = True
                self._announce(head.address)
        elif waited > _UNREACHABLE_SECONDS and not (head and head.is_starting):
            raise StoreError(
                f"No driver answers at {head.address}, though {self._store} is in use. The machines must reach all of "
                "each other's ports. If they have several networks, name the shared one, as in LIPRAY_INTERFACE=ib0."
                if head and head.address
                else f"{self._store} is in use by a run without join, or by an open Study. Only joined runs are shared."
            )

    def _announce(self, address: str) -> None:
        """The driver has the progress line."""
        wanted = self._options.progress
        if sys.stderr and (sys.stderr.isatty() if wanted is None else wanted):
            cores = counted(int(self._resources["num_cpus"]), "core")
            print(f"This job lends {cores} to the driver at {address}.", file=sys.stderr, flush=True)

    def _take_over(self, head: Head | None, waited: float) -> Store | None:
        if head and head.address and own_ip_toward(head.address):
            if waited > _DYING_SECONDS:
                raise _locks_are_local(self._store)
            return None
        began = None
        if head and head.began and not head.ended and (ledger := self._ledger()):
            if not self._difference(head, ledger):
                # The time in which no job ran does not count.
                began = head.began + max(self._arrived - self._store.stat().st_mtime, 0)
            elif waited < _TAKE_OVER_SECONDS:
                return None
        try:
            store = Store(self._store, write=True, create=True)
        except StoreInUse:
            return None
        if read_head(self._store) != head:  # another job has been the driver meanwhile
            store.close()
            return None
        self._began = began
        self._driving_since = time.time()
        return store

    def _difference(self, head: Head, ledger: Ledger | None) -> str | None:
        """How this job's call differs from the driver's."""
        ours, theirs = dict(self._call), dict(head.call)
        if ledger and ours["lipray"] == theirs.get("lipray"):
            try:
                ours |= _compared(self._settings_in(ledger))
            except StoreError as error:
                return str(error)
            theirs |= _compared(ledger.settings)
        for name in ours | theirs:
            if (here := ours.get(name)) != (there := theirs.get(name)):
                values = "" if name in self._inputs else f": {there!r:.300} there, {here!r:.300} here"
                return f"All jobs must make the same call, and they differ in {name}{values}."
        return None

    def _ledger(self) -> Ledger | None:
        """None if there is no study, or a commit is in the way. The first poll undoes one that a kill cut short."""
        return self._follower.ledger if self._follower.poll() or self._follower.poll() else None

    def _stop_node(self, *, tell_head: bool) -> None:
        node, self._node = self._node, None
        if node:
            node.close(tell_head=tell_head)

    @contextmanager
    def driving(self, gate: Gate) -> Iterator[RunOptions]:
        """Be the driver, for a job that has the store. Gives the options for what is left of the run."""
        options = self._options
        if self._began:
            left = self._began + (options.time_limit or math.inf) - time.time()
            options = replace(options, time_limit=options.time_limit and max(left, _NO_TIME), retry_failed=False)
        write_head(self._store, Head(self._call, self._shared.token, began=self._began))
        ended = False
        try:
            yield options
            ended = not gate.ledger.ending or gate.ledger.ending.reason is not StopReason.INTERRUPTED
        finally:
            with suppress(StoreError):  # the next driver finds the end for itself
                if self._has_the_file():
                    write_head(self._store, Head(self._call, began=self._began, ended=ended))

    @contextmanager
    def hosting(self) -> Iterator[bool]:
        """Start the head, and yield that it is lipray's own."""
        with connected("local", self._shared, **self._resources) as private:
            if not self._has_the_file():
                raise _locks_are_local(self._store)
            yield private

    def admit(self) -> None:
        """Let the other jobs in. They compare their calls with the store, so commit its settings first."""
        import ray

        self._began = self._began or self._driving_since
        address = ray.get_runtime_context().gcs_address
        write_head(self._store, Head(self._call, self._shared.token, address, self._began))

    def _has_the_file(self) -> bool:
        head = read_head(self._store)
        return head is None or head.token == self._shared.token


def _refuse_other_rays(options: RunOptions) -> None:
    if sys.platform != "linux":
        raise ValueError("join needs Linux, as Ray's clusters do.")
    ray = sys.modules.get("ray")
    others = {
        "address": options.address,
        "RAY_ADDRESS": os.environ.get("RAY_ADDRESS"),
        "the Ray that this process is connected to": ray and ray.is_initialized(),
    }
    for name in filter(others.get, others):
        raise ValueError(f"join makes a Ray cluster of its jobs, so it cannot be combined with {name}. Drop one.")


def _described(options: RunOptions, inputs: Mapping[str, str]) -> dict[str, Any]:
    """What a store does not say of a call."""
    versions = {"lipray": __version__, "Ray": version("ray"), "Python": platform.python_version()}
    chosen = {name: getattr(options, name) for name in RUN_OPTIONS if name not in _OWN_OPTIONS}
    held = {name: digest for name, digest in inputs.items() if not name.startswith(_SHARED_FILES)}
    return _as_stored(versions | chosen | held)


def _compared(settings: Settings) -> dict[str, Any]:
    stored: dict[str, Any] = settings.to_json() | {"launch": None}
    # These come first, so that a message names the one that differs.
    parameters = {f"the parameter {entry['name']}": entry for entry in stored["space"]["parameters"]}
    return _as_stored(parameters | stored)


def _as_stored(data: dict[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(data)))


def _locks_are_local(store: Path) -> StoreError:
    return StoreError(
        f"Another driver runs, and yet this job could lock {store}. So the disk's locks do not reach across machines, "
        "as under NFS's nolock or Lustre's localflock, and join needs that. Keep the store on another disk. "
        f"If no run is going, delete {head_path(store).name}."
    )
