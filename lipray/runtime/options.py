"""The options of a run that need workers or a clock, each declared once, as in `study/options.py`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

from lipray.errors import flag, is_number, positive_number, seconds, whole_number
from lipray.study.options import checked, declared, option

MAX_WORKERS = 10_000
_SMALLEST_SHARE = 1e-4  # Ray counts resources in these


def _workers(name: str, value: Any) -> int | str:
    if isinstance(value, str) and value == "auto":
        return "auto"
    if is_number(value) and value >= 1:
        return whole_number(name, value, 1, MAX_WORKERS)
    raise ValueError(f'workers must be a whole number of at least 1, "auto" or None, not {value!r}.')


def _share(name: str, value: Any) -> float:
    if 0 < (share := positive_number(name, value, or_zero=True)) < _SMALLEST_SHARE:
        raise ValueError(f"{name} must be 0 or at least {_SMALLEST_SHARE}, not {value!r}.")
    return share


def _gpus(name: str, value: Any) -> float:
    if (share := _share(name, value)) > 1 and share % 1:
        raise ValueError(f"{name} above 1 must be a whole number, not {share}.")
    return share


def _address(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f'address must be text such as "10.0.0.5:6379", not {value!r}.')
    return value


def _callback(name: str, value: Any) -> Any:
    if not callable(value):
        raise ValueError(f"callback must be a function that takes a trial, not {value!r}.")
    return value


def _keep(name: str, value: Any) -> int | str:
    word = str(value).strip().casefold()
    if word == "all":
        return word
    if word == "best" or (word.isdecimal() and int(word) >= 1):
        return 1 if word == "best" else int(word)
    raise ValueError(f"keep must be all, best, or a whole number of at least 1, not {value!r}.")


def _arguments(name: str, value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)  # as SciPy does


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Make one with `RunOptions.read`, which checks them."""

    workers: int | Literal["auto"] | None = option(
        None,
        str,
        "N|auto",
        "Evaluate on this many Ray actors, or with auto on all that fit, and not in the calling process.",
        check=_workers,
    )
    cpus_per_worker: float = option(1.0, float, "N", "Each actor's CPUs (1).", check=_share)
    gpus_per_worker: float = option(0.0, float, "N", "Each actor's GPUs (0); fractions are allowed.", check=_gpus)
    address: str | None = option(None, str, "ADDRESS", "A running Ray cluster.", check=_address)
    join: bool = option(
        False,
        bool,
        None,
        "Share the run with every job that makes this call on this store. Each lends its cores and GPUs.",
        flag="--join/--no-join",
        check=flag,
    )
    timeout: float | None = option(
        None,
        str,
        "TIME",
        "Kill an evaluation that takes more seconds than this. A time may be written 90m or 2h.",
        check=seconds,
    )
    retries: int = option(
        2,
        int,
        "N",
        "How often a point is tried again after its worker died (2).",
        check=partial(whole_number, least=0),
    )
    time_limit: float | None = option(
        None,
        str,
        "TIME",
        "Plan to end after this many seconds, or a time such as 90m or 2h. A trial that is running then is finished.",
        check=seconds,
    )
    progress: bool | None = option(
        None,
        bool,
        None,
        "A progress line (on in a terminal or a notebook).",
        flag="--progress/--no-progress",
        check=flag,
    )
    keep: int | Literal["all", "best"] = option(
        "all",
        str,
        "all|best|N",
        "Keep only the folders of the failed trials and of the N best (all).",
        check=_keep,
    )
    retry_failed: bool = option(False, None, None, "First try the store's failed trials again.", check=flag)
    callback: Callable[[Any], Any] | None = option(
        None,
        None,
        None,
        "Called with each finished trial; it stops the run by returning True.",
        check=_callback,
    )
    args: tuple[Any, ...] = option(
        (),
        None,
        None,
        "Passed on to the objective, or to its constructor.",
        check=_arguments,
    )

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "RunOptions":
        run = cls(**checked(cls, given))
        if run.join and run.workers is None:
            run = replace(run, workers="auto")
        if run.workers == "auto" and not run.cpus_per_worker and not run.gpus_per_worker:
            raise ValueError('workers="auto" counts CPUs and GPUs, and a worker takes none. Give a number.')
        implies_an_actor = run.timeout or run.address or run.gpus_per_worker
        return replace(run, workers=1) if run.workers is None and implies_an_actor else run

    def lag(self, ordered: Any) -> int:
        """In ordered mode, trial k is proposed from the results up to k - lag."""
        if ordered is True and self.workers == "auto":
            raise ValueError('ordered=True needs one fixed number of workers. Give a number in place of "auto".')
        return 2 * self.workers if isinstance(self.workers, int) else 1


RUN_OPTIONS = declared(RunOptions)
