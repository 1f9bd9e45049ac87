"""The joint search of the exponents, through lipray's public API."""

import math
from pathlib import Path
from typing import Any

from torch import Tensor

import lipray
from lipray_awq.network import Checkpoint
from lipray_awq.objective import Axes, ScaleLoss
from lipray_awq.progress import progress
from lipray_awq.rounding import Quantizer
from lipray_awq.scaling import Profile
from lipray_awq.settings import Settings
from lipray_awq.sweep import BlockSweep

# How far a general method may take an exponent from AWQ's.
_REACH = 0.2
_TRIALS_PER_DIMENSION = 5


def search(
    settings: Settings, axes: Axes, args: tuple[Checkpoint, Quantizer, dict[str, Profile], Tensor], folder: Path
) -> tuple[dict[str, float], int]:
    """The best exponents found from AWQ's, and the evaluations that the store holds."""
    budget = _budget(settings, len(axes.names))
    if not budget or not axes.names:
        return axes.exponents(axes.start), 0
    store = folder / f"{settings.method}-{settings.loss}.db"
    done = (
        sum(trial.status not in ("pending", "cancelled") for trial in lipray.load(store).trials)
        if store.exists()
        else 0
    )
    method, box = _method_and_box(settings, axes.start)
    with progress("search", max(budget, done), done, settings.time_limit) as step:
        result = lipray.minimize(
            ScaleLoss,
            box,
            args=(*args, settings.loss),
            x0=axes.start,
            method=method,
            budget=max(budget, done),
            seed=settings.seed,
            store=store,
            time_limit=settings.time_limit,
            callback=lambda _: step(),
            progress=False,
            **settings.worker_options,
        )
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if result.stop_reason == "failures":
            raise RuntimeError(f"The search failed. {result.message}")
    # The loss is rough but repeatable, so the lowest trial is the answer, even if a method took it for noisy.
    good = [(trial.value, trial.id, trial.x) for trial in result.trials if trial.status == "ok"]
    best = min(good)[2] if good else axes.start
    return axes.exponents(best), result.nfev


def check_method(settings: Settings, dimensions: int) -> None:
    """Let the method refuse this budget or dimension now, and not after the baselines."""
    if dimensions and (budget := _budget(settings, dimensions)):
        method, box = _method_and_box(settings, start := [0.5] * dimensions)
        with lipray.Study(box, budget=budget, method=method, x0=start, seed=settings.seed) as study:
            study.ask()


def _budget(settings: Settings, dimensions: int) -> int:
    return _TRIALS_PER_DIMENSION * dimensions if settings.budget is None else settings.budget


def _method_and_box(settings: Settings, start: list[float]) -> tuple[Any, list[tuple[float, float]]]:
    if settings.method == "sweep":
        return BlockSweep(width=max(3, math.ceil((settings.workers or 1) / 2))), [(0.0, 1.0)] * len(start)
    # Partitions start from a box's centre, so AWQ's answer is put there. The objective clamps to [0, 1].
    box = [(exponent - _REACH, exponent + _REACH) for exponent in start]
    if settings.method == "sequool-adaptive":
        # As in the paper, Algorithm 2 chooses among all the axes here: the loss varies along each of them.
        return lipray.methods.SequOOLAdaptive(subspace=False), box
    return settings.method, box
