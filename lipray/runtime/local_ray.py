"""A Ray of lipray's own: behind a random token, silent, and gone when the run ends. Only `join` leaves loopback."""

import logging
import os
import re
import secrets
import site
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import NamedTuple

from lipray.runtime.guard import guard_marked

_MARKER = "LIPRAY_PRIVATE_RAY"
_LONGEST_TEMP_ROOT = 23  # Ray's sockets add up to 80 bytes to it, and macOS takes 103 in all
_SHORT_TEMP_ROOT = "/tmp"
OBJECT_STORE = 80 << 20  # it starts faster, and larger objects go to disk
START_SECONDS = 120  # Ray's own 30 are too few on a loaded machine
START_ATTEMPTS = 3


class Shared(NamedTuple):
    """Opens a node to other machines: its address on their network, and the token that all nodes have."""

    ip: str
    token: str


def usable_cores() -> int:
    """The cores that this process may use, under an affinity mask, a container's quota or a scheduler's allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(int(quota) // int(period))
    for name in ("SLURM_CPUS_PER_TASK", "NSLOTS", "LSB_DJOB_NUMPROC"):  # the others are Grid Engine's and LSF's
        with suppress(KeyError, ValueError):
            limits.append(int(os.environ[name]))
    with suppress(KeyError, ValueError):
        # The tasks of one `srun` share the node's cores. Their numbers are written as in "4(x2),3".
        tasks = re.findall(r"(?<![x\d])\d+", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "1"))
        sharing = 1 if "SLURM_CPUS_PER_TASK" in os.environ else max(map(int, tasks))
        limits.append(int(os.environ["SLURM_CPUS_ON_NODE"]) // sharing)
    return max(1, min(limits))


def set_environment(values: Mapping[str, str | None]) -> None:
    """None removes a variable."""
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _current(*names: str) -> dict[str, str | None]:
    return {name: os.environ.get(name) for name in names}


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    before = _current(*values)
    set_environment(values)
    try:
        yield
    finally:
        set_environment(before)


def worker_environment() -> dict[str, str | None]:
    """What a worker of a private Ray must set, so that an objective's programs do not inherit its marker."""
    return _current("SPT_NOENV", _MARKER)


@contextmanager
def quiet_environment(home: Path, token: str | None = None) -> Iterator[None]:
    """Ray processes that start under this contact nobody, need the token, and stay on loopback unless given an IP."""
    import ray  # noqa: F401  (imported first, so that it keeps none of these settings for later connections)

    from lipray.runtime import ray_internals

    # Without this file, Ray asks three cloud metadata services where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    (home / "token").write_text(token or secrets.token_hex(32))
    private = {"HOME": str(home), "USERPROFILE": str(home), "PYTHONUSERBASE": site.getuserbase()}
    users_own = _current(*private)
    settings = {
        "RAY_ADDRESS": None,
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": None,
        "RAY_AUTH_TOKEN_PATH": str(home / "token"),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9/",
        "SPT_NOENV": "1",  # else a worker's title overwrites its environment, and the marker with it
        **marked(home),
    }
    with (
        environment({**private, **settings}),
        ray_internals.loopback_only(),
        # Only the head's own processes read that file. Tasks need the real home, for their caches and credentials.
        ray_internals.around_raylet_start(lambda: environment(users_own)),
    ):
        ray_internals.reload_token()
        yield


@contextmanager
def private_home() -> Iterator[Path]:
    """A folder that only this user can read. It is removed, and the Ray that was started in it is ended."""
    root = tempfile.gettempdir()
    if len(os.fsencode(root)) > _LONGEST_TEMP_ROOT and os.access(_SHORT_TEMP_ROOT, os.W_OK):
        root = _SHORT_TEMP_ROOT
    home = Path(tempfile.mkdtemp(prefix="lipray-", dir=root))
    with guard_marked(f"{_MARKER}={home.name}", home):
        yield home


def marked(home: Path) -> dict[str, str]:
    """The variable by which a process ends with a `private_home`."""
    return {_MARKER: home.name}


@contextmanager
def private_ray(
    abandoned: threading.Event | None = None, shared: Shared | None = None, **resources: float
) -> Iterator[None]:
    """Start Ray, which lives as long as this block and the thread that entered it.

    A start that fails is tried again, unless `abandoned` has been set.
    """
    abandoned = abandoned or threading.Event()
    with ExitStack() as stack:
        for attempt in range(1, START_ATTEMPTS + 1):
            try:
                stack.enter_context(_started_once(abandoned, shared, resources, is_retry=attempt > 1))
                break
            except (ValueError, TypeError):  # a wrong setting stays wrong
                raise
            except Exception as error:  # Ray's timeouts have no class of their own
                if attempt == START_ATTEMPTS or abandoned.is_set():
                    raise RuntimeError(
                        f"Ray did not start in {attempt} attempt(s), and nothing was evaluated. The machine may be "
                        "overloaded or short of memory: try again later, or run without workers. "
                        f"The last attempt said: {error}"
                    ) from error
        yield


@contextmanager
def _started_once(
    abandoned: threading.Event, shared: Shared | None, resources: Mapping[str, float], *, is_retry: bool
) -> Iterator[None]:
    import ray

    from lipray.runtime import ray_internals

    deadline = time.monotonic() + START_SECONDS

    def keep_waiting() -> bool:
        return time.monotonic() < deadline and not abandoned.is_set()

    system_config = {
        "worker_niceness": 0,
        "agent_register_timeout_ms": 1000 * START_SECONDS,
        "raylet_start_wait_time_s": START_SECONDS,
        "worker_register_timeout_seconds": START_SECONDS,
    }
    if shared:  # each server of metrics would open a port, and ask the name server what its machine is called
        system_config["enable_metrics_collection"] = False
    with ExitStack() as stack:
        stack.callback(ray_internals.reload_token)
        home = stack.enter_context(private_home())
        stack.enter_context(ray_internals.messages_off_stdout(silent=True))
        stack.callback(ray.shutdown)
        with (
            quiet_environment(home, shared.token if shared else None),
            ray_internals.fewest_services() if shared else nullcontext(),
            quiet_start(),
            environment({"RAY_gcs_server_port_wait_time_s": str(START_SECONDS)}),
            ray_internals.patient_start(keep_waiting, choose_ports=is_retry),
        ):
            ray.init(
                address="local",
                **{"num_cpus": usable_cores(), **resources},
                include_dashboard=False,
                log_to_driver=False,
                configure_logging=False,
                object_store_memory=OBJECT_STORE,
                _node_ip_address=shared.ip if shared else None,
                _temp_dir=str(home),
                _system_config=system_config,
            )
        yield


@contextmanager
def quiet_start() -> Iterator[None]:
    """Hold back what `ray.init` logs, its signal handler, and its upload of the current folder under `uv run`."""
    from lipray.runtime import ray_internals

    logger = logging.getLogger("ray")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with (
            ray_internals.no_uv_upload(),
            ray_internals.no_native_signal_handler(),
            # Older releases of Ray warn without this, and hide the GPUs from a lone worker that asks for none.
            environment({"RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}),
        ):
            yield
    finally:
        logger.setLevel(level)
