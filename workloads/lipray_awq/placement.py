"""Where a stage runs: in this process, or on a GPU worker, since a cluster's head may have no GPU."""

from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any

from lipray_awq.settings import Settings


@contextmanager
def cluster(settings: Settings) -> Iterator[None]:
    """One Ray for the whole job, if it has workers."""
    if settings.workers is None:
        yield
        return
    from lipray.integrations.ray import connection

    with connection(settings.address):
        yield


def run_stage(settings: Settings, stage: Callable[..., Iterator[Any]], *args: Any) -> Generator[Any, None, None]:
    if not settings.gpus_per_worker:
        yield from stage(*args)
        return
    import ray

    # A task's process ends with it, which frees its GPU memory for the next stage.
    task = ray.remote(num_cpus=settings.cpus_per_worker, num_gpus=settings.gpus_per_worker, max_calls=1)(_relay)
    for reference in task.remote(stage, args):
        yield ray.get(reference)


def _relay(stage: Callable[..., Iterator[Any]], args: tuple[Any, ...]) -> Iterator[Any]:
    yield from stage(*args)
