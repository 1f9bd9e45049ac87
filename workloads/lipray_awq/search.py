"""The joint search of the exponents, through lipray's public API."""

import math
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor

import lipray
from lipray.words import counted
from lipray_awq.grids import Grid
from lipray_awq.network import Checkpoint
from lipray_awq.objective import Axes, ScaleLoss
from lipray_awq.progress import progress, say
from lipray_awq.rounding import Quantizer
from lipray_awq.scaling import Profile
from lipray_awq.settings import Settings
from lipray_awq.stages import Recipe
from lipray_awq.sweep import BlockSweep

# How far a general method may take an exponent from AWQ's.
_REACH = 0.2
_TRIALS_PER_DIMENSION = 5  # a little over two passes of the sweep


def search(
    settings: Settings,
    axes: Axes,
    args: tuple[Checkpoint, Quantizer, dict[str, Profile], Tensor],
    folder: Path,
    grids: dict[str, Grid] | None = None,
) -> tuple[dict[str, float], int]:
    """The best exponents found from AWQ's, and the evaluations that the store holds."""
    budget = search_budget(settings, len(axes.names))
    if not budget or not axes.names:
        return axes.exponents(axes.start), 0
    # Each size has grids, and so losses, of its own.
    suffix = f"-{Recipe('nearest', layers=grids).key()}" if grids else ""
    store = store_path(settings, folder, suffix)
    result = _run_trials(settings, axes.start, (*args, settings.loss, *([grids] if grids else [])), store, budget)
    # The loss is rough but repeatable, so the lowest trial is the answer, even if a method took it for noisy.
    best = min(_with_a_value(result), key=lambda trial: trial.value, default=None)
    return axes.exponents(best.x if best else axes.start), result.nfev


def store_path(settings: Settings, folder: Path, suffix: str = "") -> Path:
    return folder / f"{settings.method}-{settings.loss}{suffix}.db"


def _run_trials(
    settings: Settings, start: list[float], args: tuple[Any, ...], store: Path, budget: int
) -> lipray.Result:
    """Run what the store lacks, on the job's workers. The first of `args` is the checkpoint."""
    method, box = _method_and_box(settings, start)
    done = 0
    if store.exists():
        stored = lipray.load(store)
        budget = max(budget, stored.nfev)
        done = len(_with_a_value(stored))
    checkpoint, *rest = args
    if settings.workers and not settings.gpus_per_worker:
        # Ray lets a worker without a share see every GPU, and each would put its model on the first.
        checkpoint = checkpoint.on_cpu()
    with progress("search", budget, done, settings.time_limit) as step, warnings.catch_warnings():
        # That advice is for callers of `minimize`. This command needs no flag to try again.
        warnings.filterwarnings("ignore", r"(?s).*retry.failed", lipray.LiprayWarning)
        result = lipray.minimize(
            ScaleLoss,
            box,
            args=(checkpoint, *rest),
            x0=start,
            method=method,
            budget=budget,
            seed=settings.seed,
            store=store,
            retry_failed=True,  # a failure is nearly always the machine's, such as a lack of memory
            time_limit=settings.time_limit,
            callback=lambda _: step(),
            progress=False,
            **settings.worker_options,
        )
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        _report_failures(result)
    return result


def _with_a_value(result: lipray.Result) -> list[Any]:
    return [trial for trial in result.trials if trial.status == "ok"]


def _report_failures(result: lipray.Result) -> None:
    errors = [trial.error for trial in result.trials if trial.error]
    report = result.message
    if errors:
        failed = counted(len(errors), "evaluation")
        report = f"{failed} failed, and the same command tries them again. The last said:\n{errors[-1]}"
    if result.stop_reason == "failures":
        raise RuntimeError(f"The search stopped. {report}")
    if errors:
        say(f"Warning: {report}")


def check_method(settings: Settings, dimensions: int) -> None:
    """Let the method refuse this budget or dimension now, and not after the baselines."""
    if dimensions and (budget := search_budget(settings, dimensions)):
        start = [0.5] * dimensions
        method, box = _method_and_box(settings, start)
        with lipray.Study(box, budget=budget, method=method, x0=start, seed=settings.seed) as study:
            study.ask()


def search_budget(settings: Settings, dimensions: int) -> int:
    if settings.budget is not None:
        return settings.budget
    return _TRIALS_PER_DIMENSION * dimensions if settings.searches else 0


def _method_and_box(settings: Settings, start: list[float]) -> tuple[Any, list[tuple[float, float]]]:
    if settings.method == "sweep":
        width = max(BlockSweep.width, math.ceil((settings.workers or 1) / 2))
        return BlockSweep(width), [(0.0, 1.0)] * len(start)
    # Partitions start from a box's centre, so AWQ's answer is put there. The objective clamps to [0, 1].
    box = [(exponent - _REACH, exponent + _REACH) for exponent in start]
    if settings.method == "sequool-adaptive":
        # As in the paper, Algorithm 2 chooses among all the axes here: the loss varies along each of them.
        return lipray.methods.SequOOLAdaptive(subspace=False), box
    return settings.method, box
