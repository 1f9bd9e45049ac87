"""A Ray of lipray's own: on loopback, behind a random token, silent, and gone when the run ends."""

import logging
import os
import secrets
import site
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from lipray.runtime.guard import guard_marked

_MARKER = "LIPRAY_PRIVATE_RAY"
_LONGEST_TEMP_ROOT = 23  # Ray's sockets add up to 80 bytes to it, and macOS takes 103 in all
_SHORT_TEMP_ROOT = "/tmp"
_OBJECT_STORE = 80 << 20  # it starts faster, and larger objects go to disk
_START_SECONDS = 120  # Ray's own 30 are too few on a loaded machine
_START_ATTEMPTS = 3


def usable_cores() -> int:
    """The cores that this process may use, under an affinity mask, a container's quota or a SLURM allocation."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(int(quota) // int(period))
    with suppress(KeyError, ValueError):
        limits.append(int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ["SLURM_CPUS_ON_NODE"]))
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
def quiet_environment(home: Path) -> Iterator[None]:
    """Under this, Ray processes that are started stay on loopback, contact nobody, and need the token in `home`."""
    import ray  # noqa: F401  (imported first, so that it keeps none of these settings for later connections)

    from lipray.runtime import ray_internals

    # Without this file, Ray asks three cloud metadata services where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    (home / "token").write_text(secrets.token_hex(32))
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
        _MARKER: home.name,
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


@contextmanager
def private_ray(abandoned: threading.Event | None = None, **resources: float) -> Iterator[None]:
    """Start Ray, which lives as long as this block and the thread that entered it.

    A start that fails is tried again, unless `abandoned` has been set.
    """
    abandoned = abandoned or threading.Event()
    with ExitStack() as stack:
        for attempt in range(1, _START_ATTEMPTS + 1):
            try:
                stack.enter_context(_started_once(abandoned, resources, is_retry=attempt > 1))
                break
            except (ValueError, TypeError):  # a wrong setting stays wrong
                raise
            except Exception as error:  # Ray's timeouts have no class of their own
                if attempt == _START_ATTEMPTS or abandoned.is_set():
                    raise RuntimeError(
                        f"Ray did not start in {attempt} attempt(s), and nothing was evaluated. The machine may be "
                        "overloaded or short of memory: try again later, or run without workers. "
                        f"The last attempt said: {error}"
                    ) from error
        yield


@contextmanager
def _started_once(abandoned: threading.Event, resources: Mapping[str, float], *, is_retry: bool) -> Iterator[None]:
    import ray

    from lipray.runtime import ray_internals

    deadline = time.monotonic() + _START_SECONDS

    def keep_waiting() -> bool:
        return time.monotonic() < deadline and not abandoned.is_set()

    system_config = {
        "worker_niceness": 0,
        "agent_register_timeout_ms": 1000 * _START_SECONDS,
        "raylet_start_wait_time_s": _START_SECONDS,
        "worker_register_timeout_seconds": _START_SECONDS,
    }
    with ExitStack() as stack:
        stack.callback(ray_internals.reload_token)
        home = stack.enter_context(private_home())
        stack.enter_context(ray_internals.messages_off_stdout(silent=True))
        stack.callback(ray.shutdown)
        with (
            quiet_environment(home),
            quiet_start(),
            environment({"RAY_gcs_server_port_wait_time_s": str(_START_SECONDS)}),
            ray_internals.patient_start(keep_waiting, choose_ports=is_retry),
        ):
            ray.init(
                address="local",
                **{"num_cpus": usable_cores(), **resources},
                include_dashboard=False,
                log_to_driver=False,
                configure_logging=False,
                object_store_memory=_OBJECT_STORE,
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
