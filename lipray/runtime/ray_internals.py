"""Every use of Ray's private API. Each has a test, and pyproject.toml bounds Ray's version."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import ray
import ray._private.ray_constants
import ray._private.utils
import ray._private.worker


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def loopback_only() -> AbstractContextManager[None]:
    """Stop Ray from probing for this machine's public address. The variable for that is read only on import."""
    return _replaced(ray._private.ray_constants, "ENABLE_RAY_CLUSTER", False)


def no_uv_upload() -> AbstractContextManager[None]:
    """Under `uv run`, Ray would upload the current folder, stores and all."""
    return _replaced(ray._private.ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)


def reload_token() -> None:
    """Make this process read the authentication mode and the token from its environment again."""
    ray._raylet.Config.initialize("")
    ray._raylet.AuthenticationTokenLoader.instance().reset_cache()


def messages_off_stdout(*, silent: bool) -> AbstractContextManager[None]:
    """Ray prints workers' deaths to standard output, which belongs to the results. Drop them, or move them."""
    original = ray._private.worker.print_to_stdstream

    def divert(data: dict[str, Any], ignore_prefix: bool) -> None:
        if not silent:
            original(data | {"is_err": True}, ignore_prefix)

    return _replaced(ray._private.worker, "print_to_stdstream", divert)


def started_cluster_address() -> str | None:
    """The address that the last `ray start` on this machine left behind."""
    return ray._private.utils.read_ray_address()


def runs_on_loopback(address: str) -> bool:
    """Whether every node of the cluster at `address` is known by a loopback address."""
    nodes = ray._raylet.GcsClient(address=address).get_all_node_info(timeout=30)
    return all(node.node_manager_address == "127.0.0.1" for node in nodes.values())


def cluster_may_grow() -> bool:
    """Whether an autoscaler runs the cluster: only the launcher and KubeRay give nodes a type."""
    from ray.autoscaler.v2.sdk import get_cluster_resource_state

    if ray.util.client.ray.is_connected():  # a client cannot tell
        return True
    state = get_cluster_resource_state(ray._private.worker.global_worker.gcs_client)
    return any(node.ray_node_type_name for node in state.node_states)
