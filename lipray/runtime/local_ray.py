"""A Ray of lipray's own: on loopback, behind a random token, silent, and gone when the run ends."""

import logging
import os
import secrets
import site
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from lipray.runtime.guard import guard_marked

_MARKER = "LIPRAY_PRIVATE_RAY"
_LONGEST_TEMP_ROOT = 24  # Ray's socket paths must fit in 107 bytes
_OBJECT_STORE = 80 << 20  # it starts faster, and larger objects go to disk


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


@contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    set_environment(values)
    try:
        yield
    finally:
        set_environment(before)


def worker_environment() -> dict[str, str | None]:
    """What a worker of a private Ray must set, so that objectives see the user's own environment."""
    return {name: os.environ.get(name) for name in ("HOME", "PYTHONUSERBASE", "SPT_NOENV", _MARKER)}


@contextmanager
def quiet_environment(home: Path) -> Iterator[None]:
    """Under this, Ray processes that are started stay on loopback, contact nobody, and need the token in `home`."""
    import ray  # noqa: F401  (imported first, so that it keeps none of these settings for later connections)

    from lipray.runtime import ray_internals

    # Without this file, Ray asks three cloud metadata services where it runs.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    (home / "token").write_text(secrets.token_hex(32))
    settings = {
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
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
    with environment(settings), ray_internals.loopback_only():
        ray_internals.reload_token()
        yield


@contextmanager
def private_home() -> Iterator[Path]:
    """A folder that only this user can read. It is removed, and the Ray that was started in it is ended."""
    root = tempfile.gettempdir()
    home = Path(
        tempfile.mkdtemp(prefix="lipray-", dir=root if len(os.fsencode(root)) <= _LONGEST_TEMP_ROOT else "/tmp")
    )
    with guard_marked(f"{_MARKER}={home.name}", home):
        yield home


@contextmanager
def private_ray(**resources: float) -> Iterator[None]:
    """Start Ray, which lives as long as this block and the thread that entered it."""
    import ray

    from lipray.runtime import ray_internals

    with ExitStack() as stack:
        stack.callback(ray_internals.reload_token)
        home = stack.enter_context(private_home())
        stack.enter_context(ray_internals.messages_off_stdout(silent=True))
        stack.callback(ray.shutdown)
        with quiet_environment(home), quiet_start():
            ray.init(
                address="local",
                **{"num_cpus": usable_cores()} | resources,
                include_dashboard=False,
                log_to_driver=False,
                configure_logging=False,
                object_store_memory=_OBJECT_STORE,
                _temp_dir=str(home),
                _system_config={"worker_niceness": 0},
            )
        yield


@contextmanager
def quiet_start() -> Iterator[None]:
    """Hold back what `ray.init` logs, and its upload of the current folder under `uv run`."""
    from lipray.runtime import ray_internals

    logger = logging.getLogger("ray")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with ray_internals.no_uv_upload():
            yield
    finally:
        logger.setLevel(level)
