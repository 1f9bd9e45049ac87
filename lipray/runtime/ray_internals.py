"""Every use of Ray's private API. Each has a test, and pyproject.toml bounds Ray's version."""

import json
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import ray
import ray._private.accelerators
import ray._private.node
import ray._private.parameter
import ray._private.ray_constants
import ray._private.services
import ray._private.state
import ray._private.utils
import ray._private.worker

_POLL_SECONDS = 0.1
_QUERY_SECONDS = 30  # as Ray's own `get_node_with_retry`
_AGENT_PORTS = ("metrics_agent_port", "metrics_export_port", "dashboard_agent_listen_port", "runtime_env_agent_port")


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


def no_native_signal_handler() -> AbstractContextManager[None]:
    """Ray's own handler of SIGTERM aborts the driver, which would cut short its last commit."""
    return _replaced(ray._private.ray_constants, "RAY_DISABLE_FAILURE_SIGNAL_HANDLER", True)


@contextmanager
def fewest_services() -> Iterator[None]:
    """Start a node without the autoscaler's monitor, the dashboard, and the agent's servers for logs and jobs."""
    with (
        _replaced(ray._private.node.Node, "start_monitor", lambda node: None),
        _replaced(ray._private.node.Node, "start_api_server", lambda node, **options: None),
        _replaced(ray._private.utils, "get_dashboard_dependency_error", ImportError),
    ):
        yield


def start_node(head: str, ip: str, folder: str, **resources: float) -> subprocess.Popen[bytes]:
    """Add a node to the cluster at `head`, and return its raylet. `ray start` would probe a public DNS server."""
    ports = {"min_worker_port": 0, "max_worker_port": 0, "dashboard_agent_listen_port": 0}  # any that are free
    parameters = ray._private.parameter.RayParams(
        gcs_address=head, node_ip_address=ip, temp_dir=folder, include_log_monitor=False, **ports, **resources
    )
    node = ray._private.node.Node(parameters, head=False, shutdown_at_exit=False)
    return node.all_processes[ray._private.ray_constants.PROCESS_TYPE_RAYLET][0].process


def node_folder() -> str | None:
    """Where the Ray node of this process keeps its files."""
    node = ray._private.worker._global_node
    return node.get_session_dir_path() if node else None


def node_is_alive(actor: Any) -> bool:
    """Whether the node of an actor is still up, though the actor may be dead."""
    own = ray._private.state.actors(actor._actor_id.hex()).get("Address", {}).get("NodeID")
    return not any(node["NodeID"] == own and not node["Alive"] for node in ray.nodes())


def visible_gpus() -> int:
    """As many as a node that is started here would have."""
    manager = ray._private.accelerators.get_accelerator_manager_for_resource("GPU")
    present = manager.get_current_node_num_accelerators()
    visible = manager.get_current_process_visible_accelerator_ids()
    return present if visible is None else min(present, len(visible))


def around_raylet_start(context: Callable[[], AbstractContextManager[None]]) -> AbstractContextManager[None]:
    """Start each raylet under `context()`. It is the parent of all workers, which inherit its environment."""
    original = ray._private.services.start_raylet

    def start(*args: Any, **kwargs: Any) -> Any:
        with context():
            return original(*args, **kwargs)

    return _replaced(ray._private.services, "start_raylet", start)


@contextmanager
def patient_start(keep_waiting: Callable[[], bool], *, choose_ports: bool) -> Iterator[None]:
    """Wait for a new node while its raylet lives and `keep_waiting()` holds. Ray's own wait is fixed at 30 s.

    A raylet also ends if its agents are slow to tell it their ports. With `choose_ports` it need not wait for them,
    at the small risk that another process takes one first.
    """
    services = ray._private.services
    start_raylet = services.start_raylet
    start_process = services.start_ray_process
    get_node = services.get_node
    ports = _free_ports(_AGENT_PORTS) if choose_ports else {}
    raylets = []

    def start(*args: Any, **kwargs: Any) -> Any:
        raylets.append(start_raylet(*args, **kwargs | ports))
        return raylets[-1]

    def start_with_port(command: list[str], process_type: str, **kwargs: Any) -> Any:
        if ports and process_type == ray._private.ray_constants.PROCESS_TYPE_RAYLET:
            # Ray gives this port to the agent alone.
            command = [*command, f"--dashboard_agent_listen_port={ports['dashboard_agent_listen_port']}"]
        return start_process(command, process_type, **kwargs)

    def wait_for_node(*args: Any) -> Any:
        while True:
            try:
                return get_node(*args)
            except RuntimeError:  # the node has not registered yet
                if any(raylet.process.poll() is not None for raylet in raylets):
                    raise ChildProcessError("Ray's node manager ended while it was starting.") from None
                if not keep_waiting():
                    raise TimeoutError("Ray's node manager did not answer in time.") from None
                time.sleep(_POLL_SECONDS)

    with (
        _replaced(services, "start_raylet", start),
        _replaced(services, "start_ray_process", start_with_port),
        _replaced(services, "get_node", wait_for_node),
    ):
        yield


def _free_ports(names: tuple[str, ...]) -> dict[str, int]:
    with ExitStack() as held:
        return {name: held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for name in names}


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
    nodes = ray._raylet.GcsClient(address=address).get_all_node_info(timeout=_QUERY_SECONDS)
    return all(node.node_manager_address == "127.0.0.1" for node in nodes.values())


def cluster_may_grow() -> bool:
    """Whether the launcher or KubeRay made the cluster. Only they give nodes a type, with an autoscaler or without."""
    from ray.autoscaler.v2.sdk import get_cluster_resource_state

    if ray.util.client.ray.is_connected():  # a client cannot tell
        return True
    state = get_cluster_resource_state(ray._private.worker.global_worker.gcs_client)
    return any(node.ray_node_type_name for node in state.node_states)


@dataclass(frozen=True)
class AutoscalerReport:
    """What the autoscaler last said.

    Attributes:
        adding_nodes: it has asked for nodes that are not up yet.
        infeasible: the resources of each waiting request for which it can add no node. Only version 2 lists them.
    """

    adding_nodes: bool
    infeasible: list[dict[str, float]]


def autoscaler_report() -> AutoscalerReport | None:
    """None for a Ray client, which cannot ask."""
    from ray.core.generated.autoscaler_pb2 import GetClusterStatusReply

    if ray.util.client.ray.is_connected():
        return None
    gcs = ray._private.worker.global_worker.gcs_client
    state = GetClusterStatusReply.FromString(gcs.get_cluster_status(timeout_s=_QUERY_SECONDS)).autoscaling_state
    status = gcs.internal_kv_get(ray._private.ray_constants.DEBUG_AUTOSCALING_STATUS.encode(), None, _QUERY_SECONDS)
    version_1 = json.loads(status or "{}").get("autoscaler_report", {})
    launches = (
        state.pending_instances,
        state.pending_instance_requests,
        state.failed_instance_requests,  # a cloud that is short of machines is asked again
        version_1.get("pending_nodes"),
        version_1.get("pending_launches"),
    )
    infeasible = [dict(request.resources_bundle) for request in state.infeasible_resource_requests]
    return AutoscalerReport(any(launches), infeasible)
