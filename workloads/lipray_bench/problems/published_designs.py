"""Constrained problems from two packages: pymoo's G problems to tune on, and BOCoDe's CEC 2020 designs to report on.

A limit may be missed by a small share of its interquartile range over random points, so that a solver which
approaches it from outside is not at a loss.
"""

import importlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems.problem import Array, Problem

# Those without equalities.
G_NUMBERS = (1, 4, 6, 7, 8, 9, 10, 16, 18, 19, 24)
CEC_NUMBERS = (3, *range(13, 20), 21, 24, 25, 27, 28, 29, 32)

_TOLERANCE = 1e-4
_SAMPLE = 200
_INSTALL = {"pymoo.problems": "pymoo", "bocode": "torch pandas && pip install --no-deps bocode"}


def package(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ValueError(f"it needs a package ({error}). Run: pip install {_INSTALL[name]}") from error


def _problem(
    outputs: Callable[[Array], Array], parameters: list[Any], sample: Array, optimum: float, scaled: bool
) -> Problem:
    """`outputs` gives a row for each point: the value, then the margins. `scaled` divides each by its range."""
    seen = outputs(sample)
    high, low = np.nanquantile(np.where(np.isfinite(seen), seen, np.nan), [0.75, 0.25], axis=0)
    allowed = np.append(0, _TOLERANCE * (high - low)[1:])
    units = np.where(scaled & (high > low), high - low, 1.0)
    names = tuple(f"g{k}" for k in range(1, len(units)))
    space = {f"x{k}": parameter for k, parameter in enumerate(parameters, 1)}

    def function(x: dict[str, float]) -> dict[str, float]:
        row = (outputs(np.array([[x[name] for name in space]], float))[0] - allowed) / units
        return dict(zip(("value", *names), row.tolist(), strict=True))

    return Problem(function, space, optimum=optimum / float(units[0]), constraints=names, optimum_is_global=False)


def _parameter(bounds: tuple[float, float], kind: Any) -> Any:
    low, high = bounds
    if kind == "continuous":
        return float(low), float(high)
    return lipray.Int(math.ceil(low), math.floor(high)) if kind == "integer" else lipray.Choice(kind, ordered=True)


def g_problem(number: int, scaled: bool = False) -> Problem:
    source = package("pymoo.problems").get_problem(f"g{number}")
    sample = np.random.default_rng(0).uniform(source.xl, source.xu, (_SAMPLE, source.n_var))
    return _problem(
        lambda points: np.hstack(source.evaluate(points, return_values_of=["F", "G"])),
        list(zip(source.xl.tolist(), source.xu.tolist(), strict=True)),
        sample,
        float(np.min(source.pareto_front())),
        scaled,
    )


def cec_design(number: int, scaled: bool = False) -> Problem:
    source = package("bocode").get_problem(f"CEC2020_p{number}")()
    import torch

    def outputs(points: Array) -> Array:
        gains, margins = source.evaluate(torch.from_numpy(points))
        return np.column_stack([-gains.numpy(), margins.numpy()])

    kinds = source.resolved_variable_types()
    parameters = [_parameter(bounds, kind) for bounds, kind in zip(source.bounds, kinds, strict=True)]
    optimum = float(np.ravel(source.optimum)[0])  # it is that of the minimisation
    return _problem(outputs, parameters, source.sample(_SAMPLE, seed=0).numpy(), optimum, scaled)
