"""Shows the declared options to type checkers, editors and `help`, for functions that take them as `**options`.

A checker cannot derive keywords from a dataclass, so each is listed here with the type that a user may pass, and a test
holds the lists to the declarations. None always stands for the default.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, fields
from datetime import timedelta
from os import PathLike
from typing import Any, Literal, TypedDict, TypeVar

from numpy.typing import ArrayLike

from lipray.methods.protocol import Method
from lipray.results.result import Result
from lipray.results.trial import Trial
from lipray.space.space import SpaceLike

Time = float | str | timedelta
F = TypeVar("F", bound=Callable[..., Any])


class SharedKeywords(TypedDict, total=False):
    """Those of a search that every entry point takes. A new option of the search belongs here."""

    step_budget: int | None
    cost: str | None
    cost_budget: Time | None
    goals: Mapping[str, str | float] | None
    method: str | Method | None
    seed: int | None
    ordered: bool | None
    noise: float | Literal["auto"] | None
    lipschitz: float | None
    confidence: float | None
    prune: bool | None
    residuals: bool | None
    data: ArrayLike | None
    on: ArrayLike | None
    sigma: ArrayLike | None
    loss: str | None
    target: float | None
    best_possible: float | None
    patience: int | None
    tolerance: float | None
    min_volume: float | None
    starts: int | None
    related: Result | str | PathLike[str] | Sequence[Result | str | PathLike[str]] | None
    prior: Result | Iterable[Any] | None
    trust_old_trials: bool | None


class WorkerKeywords(TypedDict, total=False):
    """A new option of the workers belongs here."""

    workers: int | Literal["auto"] | None
    cpus_per_worker: float | None
    gpus_per_worker: float | None
    address: str | None
    join: bool | None
    timeout: Time | None
    retries: int | None
    time_limit: Time | None
    progress: bool | None
    keep: int | Literal["all", "best"] | None
    retry_failed: bool | None


class _StoreKeyword(TypedDict, total=False):
    store: str | PathLike[str] | None


class _SearchKeywords(SharedKeywords, total=False):
    budget: int | None
    constraints: str | Sequence[str] | None
    x0: Mapping[str, Any] | Iterable[Any] | float | Result | PathLike[str] | None


class StudyKeywords(_SearchKeywords, _StoreKeyword):
    """Of `Study`."""


class ReopeningKeywords(_SearchKeywords, total=False):
    """Of `Study.open`."""

    space: SpaceLike


class RunKeywords(StudyKeywords, WorkerKeywords, total=False):
    """Of `minimize` and its siblings."""

    callback: Callable[[Trial], object] | None
    args: Any


class SciPyKeywords(SharedKeywords, _StoreKeyword, WorkerKeywords):
    """Of `lipray_method`, which takes the others in SciPy's own forms."""


def with_keywords(*declarations: type) -> Callable[[F], F]:
    """Put the options in a function's signature, and their help at the end of its docstring."""

    def extend(function: F) -> F:
        signature = inspect.signature(function)
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        lines = [inspect.getdoc(function) or "", "", "Options:"]
        for option in (field for declaration in declarations for field in fields(declaration)):
            default = None if option.default is MISSING else option.default
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(option.name, keyword, default=default, annotation=option.type))
            lines.append(f"    {option.name}: {option.metadata['option'].help}")
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(lines)
        return function

    return extend
