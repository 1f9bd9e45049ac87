"""Which Ray a run uses: one that is connected, a cluster, or a private one."""

import os
import threading
from collections.abc import Iterator, Mapping
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from lipray.runtime.local_ray import Shared, private_ray, quiet_start
from lipray.runtime.network import own_ip_toward

_LOOPBACK = ("127.0.0.1", "localhost")


class _Keeper:
    """Holds a Ray for all the runs of this process. It is a thread because Ray dies with the one that started it."""

    def __init__(self, address: str, shared: Shared | None, resources: Mapping[str, float]) -> None:
        self.private = address == "local"
        self.users = 0
        self._done = threading.Event()
        opening = private_ray(self._done, shared, **resources) if self.private else _attached(address)
        self._ready: Future[None] = Future()
        self._thread = threading.Thread(target=self._hold, args=(opening,), name="lipray-ray", daemon=True)
        self._thread.start()
        try:
            self._ready.result()
        except BaseException:
            self.release()
            raise

    def _hold(self, opening: AbstractContextManager[None]) -> None:
        try:
            with opening:
                self._ready.set_result(None)
                self._done.wait()
        except BaseException as error:
            if self._ready.done():
                raise
            self._ready.set_exception(error)

    def release(self) -> None:
        self._done.set()
        self._thread.join()


_lock = threading.Lock()
_keeper: _Keeper | None = None


@contextmanager
def connected(address: str | None = None, shared: Shared | None = None, **resources: float) -> Iterator[bool]:
    """Be connected to Ray, and yield whether it is a private one. A Ray that the user started stays up.

    `shared` and `resources` are those of a private one.
    """
    global _keeper
    import ray

    with _lock:
        if ray.is_initialized():
            _refuse_another(address)
        else:
            _keeper = _Keeper(address or os.environ.get("RAY_ADDRESS") or _submitted_to() or "local", shared, resources)
        if keeper := _keeper:
            keeper.users += 1
    try:
        yield bool(keeper and keeper.private)
    finally:
        with _lock:
            if keeper:
                keeper.users -= 1
                if not keeper.users:
                    _keeper = None
                    keeper.release()


def _refuse_another(address: str | None) -> None:
    import ray

    if address in (None, "auto", "local") or "://" in str(address):
        return
    current = ray.get_runtime_context().gcs_address
    if str(address).rpartition(":")[2] != current.rpartition(":")[2] or not _same_host(str(address), current):
        raise ValueError(
            f"address is {address!r}, but this process is already connected to the Ray at {current}. "
            "Leave address out, or call ray.shutdown() first."
        )


def _same_host(asked: str, current: str) -> bool:
    host = asked.rpartition(":")[0]
    # A name may stand for any address, so only two different numeric ones are known to differ.
    return host in _LOOPBACK or not host.replace(".", "").isdigit() or host == current.rpartition(":")[0]


def _submitted_to() -> str | None:
    """The cluster whose head this is. `ray submit` sets no address, but the launcher leaves its file there."""
    from lipray.runtime.ray_internals import started_cluster_address

    address = started_cluster_address() if Path("~/ray_bootstrap_config.yaml").expanduser().exists() else None
    return address if address and own_ip_toward(address) else None


@contextmanager
def _attached(address: str) -> Iterator[None]:
    import ray

    from lipray.runtime import ray_internals

    # Ray itself would go on trying for many minutes.
    if address != "auto" and "://" not in address and not own_ip_toward(address):
        raise ValueError(
            f"No Ray cluster answers at {address!r}. Give the head's host:port, as `ray start --head` printed it, "
            "or leave address and RAY_ADDRESS unset for a private local Ray."
        )
    on_loopback = address.rpartition(":")[0] in _LOOPBACK and ray_internals.runs_on_loopback(address)
    with ray_internals.messages_off_stdout(silent=False):
        try:
            with quiet_start(), ray_internals.loopback_only() if on_loopback else nullcontext():
                ray.init(address=address, log_to_driver=False, configure_logging=False)
            yield
        finally:
            ray.shutdown()
