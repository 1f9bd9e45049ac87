"""Where the stages run: in this process, or on a GPU worker, since a cluster's head may have no GPU."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager
from typing import Any

import torch

import lipray
from lipray.integrations.ray import connection
from lipray_awq.settings import Settings

Stage = Callable[..., Iterator[Any]]


class StageRunner:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._actor: Any = None

    def run(self, stage: Stage, *args: Any) -> Generator[Any, None, None]:
        if not self._settings.gpus_per_worker:
            yield from stage(*args)
            return
        import ray

        if self._actor is None:
            # A whole GPU at least: GPTQ needs more memory than a worker of the search.
            share = {"num_cpus": self._settings.cpus_per_worker, "num_gpus": max(self._settings.gpus_per_worker, 1)}
            self._actor = ray.remote(**share)(_Relay).remote()
        try:
            for reference in self._actor.run.remote(stage, args):
                yield ray.get(reference)
        except ray.exceptions.RayError as error:
            raise RuntimeError(f"A stage failed on its worker. The same command goes on from here.\n{error}") from None

    def close(self) -> None:
        """Give the GPU back, for the search's workers or for good."""
        if self._actor is not None:
            import ray

            ray.kill(self._actor)
            self._actor = None
        torch.cuda.empty_cache()


class _Relay:
    def run(self, stage: Stage, args: tuple[Any, ...]) -> Iterator[Any]:
        # Ray drives a generator by `send`, which `yield from` would pass on to iterators that lack it.
        for item in stage(*args):  # noqa: UP028
            yield item


@contextmanager
def stage_runner(settings: Settings) -> Iterator[StageRunner]:
    """A job with workers has one Ray from start to end."""
    if settings.workers is None:
        yield StageRunner(settings)
        return
    with connection(settings.address), closing(StageRunner(settings)) as runner:
        # One trivial trial, so that workers which do not fit are refused now and not after the first stages.
        probe = lipray.minimize(sum, [(0.0, 1.0)], budget=1, method="random", progress=False, **settings.worker_options)
        if probe.stop_reason == "interrupted":
            raise KeyboardInterrupt
        yield runner
