"""lipray as a method of `scipy.optimize.minimize`."""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, Unpack

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse import issparse

import lipray
from lipray.errors import warn
from lipray.space.rules import Rules
from lipray.space.space import Space
from lipray.study.keywords import SciPyKeywords

__all__ = ["lipray_method"]

_EVALUATIONS_PER_PARAMETER = 100
_NO_EQUALITY = (
    "lipray keeps to an equality only as a LinearConstraint. Write it as one, solve it for one variable, or allow a "
    "band around it."
)


def lipray_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    maxfev: int | None = None,
    tol: float | None = None,
    disp: bool = False,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    **options: Unpack[SciPyKeywords],
) -> OptimizeResult:
    """Pass it as `scipy.optimize.minimize(fun, x0, bounds=..., method=lipray_method, options={"maxfev": 100})`.

    Args:
        maxfev: the budget; 100 for each parameter by default.
        tol: stop when the gap is this small.
        jac, hess, hessp: not used.
        options: any other option of `lipray.minimize`, such as `seed`, `workers` or `store`.

    The result has SciPy's usual fields, and `gap` and `stop_reason`.
    """
    for name in {"maxiter", "maxfun", "budget"} & options.keys():
        raise TypeError(f"lipray_method has no option {name!r}. Give the most evaluations as maxfev.")
    x0 = np.asarray(x0, float)
    box = _box(bounds, len(x0))
    start = np.clip(x0, *box.T)
    listed = [constraints] if isinstance(constraints, Mapping | LinearConstraint | NonlinearConstraint) else constraints
    linear = [c for c in listed or [] if isinstance(c, LinearConstraint)]
    measured = _Measured([_nonlinear(c) for c in listed or [] if not isinstance(c, LinearConstraint)], start)
    texts = [text for constraint in linear for text in _linear_texts(constraint, len(x0))]
    if tol is not None:
        options.setdefault("tolerance", tol)
    options.setdefault("progress", bool(disp))

    @wraps(fun, updated=())  # a store knows its objective by name
    def objective(x: np.ndarray, *args: Any) -> Any:
        metrics = measured.metrics(x)  # first, since it raises where keep_feasible forbids the call
        return {**metrics, "value": fun(x, *args)}

    result = lipray.minimize(
        objective if measured.texts else fun,
        box,
        budget=_EVALUATIONS_PER_PARAMETER * len(x0) if maxfev is None else maxfev,
        x0=_starts(x0, start, box, texts),
        constraints=texts + measured.texts,
        callback=callback and _after_each_trial(callback),
        args=args,
        **options,
    )
    return OptimizeResult(
        x=start if result.x is None else result.x,
        fun=math.nan if result.fun is None else result.fun,
        success=result.success,
        status=0 if result.success else 1,
        message=result.message,
        nfev=result.nfev,
        nit=result.nfev,
        stop_reason=result.stop_reason,
        gap=result.gap,
    )


def _starts(x0: np.ndarray, clipped: np.ndarray, box: np.ndarray, linear: list[str]) -> list[np.ndarray]:
    if barred := Rules(Space(box), linear).barred_by(clipped):
        warn(f"x0 breaks the linear constraint {barred.text!r}, so it is not evaluated.")
        return []
    if (clipped != x0).any():
        warn(f"x0 lies outside the bounds, so the search starts at {clipped.tolist()}.")
    return [clipped]


def _box(bounds: Any, count: int) -> np.ndarray:
    if bounds is None:
        raise ValueError("lipray searches a box. Pass bounds=[(low, high), ...], with finite ends.")
    if isinstance(bounds, Bounds):
        bounds = np.column_stack([bounds.lb, bounds.ub])
    box = np.array(list(bounds), float)  # None becomes NaN
    if box.ndim != 2 or box.shape[1] != 2 or len(box) not in (1, count):
        raise ValueError(f"bounds must have a (low, high) pair for each of the {count} entries of x0, not {bounds!r}.")
    for k in np.flatnonzero(~np.isfinite(box).all(axis=1)):
        raise ValueError(f"lipray searches a box, and x[{k}] lacks a finite bound. Give it both.")
    return np.broadcast_to(box, (count, 2))


def _sides(term: str, low: float, high: float) -> list[str]:
    if low == high:
        return [f"{term} == {float(low)!r}"]
    return [f"{term} {sign} {float(end)!r}" for sign, end in ((">=", low), ("<=", high)) if math.isfinite(end)]


def _linear_texts(constraint: LinearConstraint, count: int) -> list[str]:
    rows = constraint.A.toarray() if issparse(constraint.A) else np.asarray(constraint.A)
    if rows.shape[1] != count:
        raise ValueError(
            f"A LinearConstraint needs a column for each of the {count} entries of x0, not {rows.shape[1]}."
        )
    terms = [" + ".join(f"{float(a)!r} * x[{k}]" for k, a in enumerate(row) if a) or "0 * x[0]" for row in rows]
    return [text for sides in zip(terms, constraint.lb, constraint.ub, strict=True) for text in _sides(*sides)]


def _nonlinear(constraint: Any) -> NonlinearConstraint:
    if isinstance(constraint, NonlinearConstraint):
        return constraint
    kind = str(constraint.get("type")).lower() if isinstance(constraint, Mapping) else None
    if kind == "eq":
        raise ValueError(_NO_EQUALITY)
    if kind != "ineq" or "fun" not in constraint:
        raise ValueError(
            'A constraint must be a LinearConstraint, a NonlinearConstraint or {"type": "ineq", "fun": ...}, '
            f"not {constraint!r}."
        )
    return NonlinearConstraint(lambda x: constraint["fun"](x, *constraint.get("args", ())), 0, math.inf)


class _Measured:
    """Constraints that are functions. Each entry of each becomes a metric; one call at the start counts them."""

    def __init__(self, constraints: list[NonlinearConstraint], start: np.ndarray) -> None:
        self.texts: list[str] = []
        self._functions = [constraint.fun for constraint in constraints]
        self._kept_feasible: dict[str, tuple[float, float]] = {}
        for k, constraint in enumerate(constraints):
            values = np.ravel(constraint.fun(start.copy()))
            _, *columns = np.broadcast_arrays(values, constraint.lb, constraint.ub, constraint.keep_feasible)
            for entry, (low, high, keep_feasible) in enumerate(zip(*columns, strict=True)):
                if low == high:
                    raise ValueError(_NO_EQUALITY)
                name = f"constraint{k}[{entry}]"
                self.texts += _sides(name, low, high)
                if keep_feasible:
                    self._kept_feasible[name] = (low, high)

    def metrics(self, x: np.ndarray) -> dict[str, float]:
        """The entries at `x`. It raises `lipray.Infeasible` at the first broken one that has `keep_feasible`."""
        metrics = {}
        for k, function in enumerate(self._functions):
            for entry, value in enumerate(np.ravel(function(x.copy()))):
                name = f"constraint{k}[{entry}]"
                metrics[name] = value
                if (ends := self._kept_feasible.get(name)) and not ends[0] <= value <= ends[1]:
                    raise lipray.Infeasible(f"{name} is {value:g}, and keep_feasible forbids the objective there.")
        return metrics


def _after_each_trial(callback: Callable[..., Any]) -> Callable[[lipray.Trial], bool]:
    """SciPy's callbacks get the best point so far, in one of two forms, and stop a run by raising StopIteration."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in function
        wants_result = False
    best = OptimizeResult(fun=math.inf)

    def after(trial: lipray.Trial) -> bool:
        if trial.status.means.evidence and trial.value < best.fun:
            best.update(x=trial.x, fun=trial.value)
        try:
            if "x" in best and wants_result:
                callback(intermediate_result=OptimizeResult(x=best.x.copy(), fun=best.fun))
            elif "x" in best:
                callback(best.x.copy())
        except StopIteration:
            return True
        return False

    return after
