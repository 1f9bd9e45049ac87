"""Where the stages run: in this process, or on Ray's workers, which need no disk in common with it.

A stage is one of two kinds. Its *tasks* are independent, and are spread over the workers. Or it is a *chain*, whose
steps each take the state that the one before left on the device. Each result goes to a shelf as it comes, and so does
a chain's state, so a stage that is run again does only what is missing.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from typing import Any

import torch

import lipray
from lipray.integrations.ray import connection
from lipray_awq.devices import moved, products
from lipray_awq.needs import Room, room_here
from lipray_awq.network import Checkpoint, Network
from lipray_awq.progress import progress, say
from lipray_awq.settings import Settings
from lipray_awq.shelf import Shelf

Task = Callable[..., Any]  # task(network, k, *inputs) gives result k
Step = Callable[..., tuple[Any, Any]]  # step(network, k, state, *inputs) gives result k or None, and the next state
Inputs = Callable[[int], tuple[Any, ...]]

_ATTEMPTS = 4  # enough for a few preemptions, and few enough for a stage that crashes every worker
STATE = "state"  # on a chain's shelf: its next step, and the state for that


class Worker:
    def __init__(self, checkpoint: Checkpoint, seq_len: int) -> None:
        self._checkpoint = checkpoint
        self._seq_len = seq_len
        self._step: Any = None
        self._state: Any = None

    @cached_property
    def _network(self) -> Network:
        return Network(self._checkpoint, self._seq_len)

    def room(self) -> Room:
        return room_here(self._network)

    def run(self, task: Task, k: int, inputs: tuple[Any, ...]) -> Any:
        try:
            return moved(self._call(task, k, *inputs), "cpu")
        finally:
            self.end()

    def begin(self, step: Step, state: Any) -> None:
        self._step = step
        self._state = self._network.take(state)

    def advance(self, k: int, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        """The state that comes back is a copy for the disk. The next step takes the one on the device."""
        result, self._state = self._call(self._step, k, self._state, *inputs)
        return moved((result, self._state), "cpu")

    def end(self) -> None:
        self._step = self._state = None
        self._network.release()
        self._network.install_outer({})

    def _call(self, function: Callable[..., Any], *args: Any) -> Any:
        network = self._network
        with products(quick=network.dtype != torch.float32):
            return function(network, *args)


class StageRunner:
    """Chains run on a worker only if it has a GPU, since a cluster's head may have none. Else this process is quicker.

    Tasks run on the workers, unless only this process has a GPU. A lone one runs where the chains do.
    """

    def __init__(self, settings: Settings, checkpoint: Checkpoint) -> None:
        self._settings = settings
        self._checkpoint = checkpoint
        self._here = Worker(checkpoint, settings.seq_len)
        self._actors: list[Any] = []
        self.spreads = 0  # over this many workers
        if settings.workers and settings.gpus_per_worker:
            # A whole GPU each: a stage needs more memory than a share of one may have.
            self.spreads = max(int(settings.workers * min(settings.gpus_per_worker, 1)), 1)
        elif settings.workers and checkpoint.device().type == "cpu":
            self.spreads = settings.workers

    def room(self) -> Room:
        """What the stages have, where the chains run."""
        return self._retrying(lambda: self._on_first("room"))

    def spread(self, title: str, shelf: Shelf, task: Task, keys: Iterable[int], inputs: Inputs) -> Shelf:
        keys = list(keys)

        def attempt() -> None:
            if not (missing := [k for k in keys if k not in shelf]):
                return
            results: Iterator[tuple[int, Any]] = ((k, self._here.run(task, k, inputs(k))) for k in missing)
            if self.spreads and (len(keys) > 1 or self._settings.gpus_per_worker):
                results = self._on_all(task, missing, inputs)
            with progress(title, len(keys), len(keys) - len(missing)) as done:
                for k, result in results:
                    shelf[k] = result
                    del result
                    done()

        self._retrying(attempt)
        return shelf

    def chain(self, title: str, shelf: Shelf, step: Step, count: int, inputs: Inputs = lambda _: ()) -> Shelf:
        def attempt() -> None:
            start, state = shelf.get(STATE, (0, None))
            if start == count:
                return
            try:
                self._on_first("begin", step, state)
                with progress(title, count, start) as done:
                    for k in range(start, count):
                        result, state = self._on_first("advance", k, inputs(k))
                        if result is not None:
                            shelf[k] = result
                        shelf[STATE] = k + 1, state
                        del result, state
                        done()
            finally:
                if self._settings.gpus_per_worker:
                    self._actors[0].end.remote()
                else:
                    self._here.end()

        self._retrying(attempt)
        return shelf

    def _on_first(self, method: str, *args: Any) -> Any:
        if not self._settings.gpus_per_worker:
            return getattr(self._here, method)(*args)
        import ray

        return ray.get(getattr(self.start()[0], method).remote(*args))

    def _on_all(self, task: Task, keys: list[int], inputs: Inputs) -> Iterator[tuple[int, Any]]:
        """A worker gets its first task once it has started, so one that waits for a node holds nothing up.

        It then has its next one queued, so as not to wait while a result is written. The last go to whoever is free.
        """
        import ray

        actors = self.start()
        waiting = keys[::-1]
        running: dict[Any, tuple[Any, int | None]] = {actor.room.remote(): (actor, None) for actor in actors}
        while waiting or any(k is not None for _, k in running.values()):
            (reference,), _ = ray.wait(list(running))
            actor, finished = running.pop(reference)
            result = ray.get(reference)
            while waiting and sum(actor is owner for owner, _ in running.values()) < 1 + (len(waiting) > len(actors)):
                k = waiting.pop()
                running[actor.run.remote(task, k, inputs(k))] = actor, k
            if finished is not None:
                yield finished, result

    def start(self) -> list[Any]:
        """The workers. They take seconds to start, which an early call spends on other stages."""
        if self.spreads and not self._actors:
            import ray

            gpus = self._settings.gpus_per_worker and max(self._settings.gpus_per_worker, 1)
            # Ray lets a worker without a share see every GPU.
            checkpoint = self._checkpoint if gpus else self._checkpoint.on_cpu()
            kind = ray.remote(num_cpus=self._settings.cpus_per_worker, num_gpus=gpus)(Worker)
            self._actors = [kind.remote(checkpoint, self._settings.seq_len) for _ in range(self.spreads)]
            for actor in self._actors:
                actor.room.remote()  # which opens the model
        return self._actors

    def _retrying(self, attempt: Callable[[], Any]) -> Any:
        if not self.spreads:
            return attempt()
        from ray import exceptions

        lost = (exceptions.RayActorError, exceptions.ObjectLostError, exceptions.NodeDiedError)
        left = _ATTEMPTS
        while True:
            left -= 1
            try:
                return attempt()
            except exceptions.RayError as error:
                # After an error on a GPU, every later call in that process may fail too.
                self.close()
                if not isinstance(error, lost) or not left:
                    message = f"A stage failed on its worker. The same command goes on from here.\n{error}"
                    raise RuntimeError(message) from None
            say("Warning: a worker was lost. The stage goes on from its last block as soon as another is free.")

    def close(self) -> None:
        """Give the CPUs and GPUs back, for the search's workers or for good."""
        torch.cuda.empty_cache()
        while self._actors:
            import ray

            ray.kill(self._actors.pop())


@contextmanager
def stage_runner(settings: Settings, checkpoint: Checkpoint) -> Iterator[StageRunner]:
    """A job with workers has one Ray from start to end."""
    if settings.workers is None:
        yield StageRunner(settings, checkpoint)
        return
    with connection(settings.address), closing(StageRunner(settings, checkpoint)) as runner:
        # One trivial trial, so that workers which do not fit are refused now and not after the first stages.
        probe = lipray.minimize(sum, [(0.0, 1.0)], budget=1, method="random", progress=False, **settings.worker_options)
        if probe.stop_reason == "interrupted":
            raise KeyboardInterrupt
        runner.start()
        yield runner
