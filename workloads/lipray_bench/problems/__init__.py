"""The problems by name, and the suites that group them."""

import functools
import inspect
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from lipray_bench import spec
from lipray_bench.problems import wrappers
from lipray_bench.problems.bbob import bbob
from lipray_bench.problems.design import DESIGNS
from lipray_bench.problems.functions import FUNCTIONS
from lipray_bench.problems.problem import Problem
from lipray_bench.problems.rover import rover
from lipray_bench.problems.tuning import TUNING_TASKS

BBOB = {f"bbob-{number}": functools.partial(bbob, number) for number in range(1, 25)}
PROBLEMS: dict[str, Callable[..., Problem]] = {**FUNCTIONS, "rover": rover, **TUNING_TASKS, **DESIGNS, **BBOB}
WRAPPER_OPTIONS = ("low", "high", "shift", "rotate", "embed", "noise", "range_noise", "relative_noise", "digits")

_ANY_DIMENSION = [
    f"{name},low=-5,high=5,shift"
    for name in (
        *("sphere", "rastrigin", "different-powers", "rosenbrock"),
        *("styblinski-tang", "ellipsoid", "sharp-ridge", "quartic"),
    )
]
_TWO_HIDDEN = [*(f"{text},d=2" for text in _ANY_DIMENSION), "branin,shift"]

SUITES = {
    "bbob": list(BBOB),
    "bbob-multimodal": list(BBOB)[14:],
    "tuning": list(TUNING_TASKS),
    "design": list(DESIGNS),
    "bounds-paper": [
        *("branin,low=-5,high=10", "camel", "goldstein-price", "shubert", "cross-in-tray", "holder-table"),
        *("rosenbrock,d=4", "rastrigin,d=4", "sphere,d=4", "ackley,d=4"),
    ],
    "pruning-paper": ["needle,shift", "branin", "hartmann-6", "ackley,d=10,shift", "levy,d=5", "rosenbrock,d=4"],
    "partition-5": [f"{text},embed=5" for text in _TWO_HIDDEN],
    "partition-72": [f"{text},embed=72" for text in (*_TWO_HIDDEN, "hartmann-6,shift")],
    "partition-dense": [f"{text},d=72" for text in _ANY_DIMENSION],
}


def expand(texts: Iterable[str]) -> list[str]:
    """The problems that these texts name. A suite hands its options on to each member."""
    found = []
    for text in texts:
        name, options = spec.parse(text)
        for member, own in map(spec.parse, SUITES.get(name, [name])):
            found.append(spec.join(member, own | options))
    return list(dict.fromkeys(found))


def make_problem(text: str, seed: int = 1) -> Problem:
    """The problem that `text` names. The seed picks its instance: the shift, the rotation, the split of the data."""
    name, options = spec.parse(text)
    wrapping = {key: options.pop(key) for key in WRAPPER_OPTIONS if key in options}
    if spec.is_import_name(name):
        make = spec.imported(name)
    elif name in PROBLEMS:
        make = PROBLEMS[name]
    else:
        raise spec.unknown("problem", name, [*PROBLEMS, *SUITES])
    try:
        problem = _built(name, make, options, seed)
        return _wrapped(problem, np.random.default_rng([seed, zlib.crc32(name.encode())]), **wrapping)
    except ValueError as error:
        raise ValueError(f"Problem {text!r}: {error}") from error


def _built(name: str, make: Any, options: dict[str, Any], seed: int) -> Problem:
    build = make if callable(make) else lambda: make
    spec.check_options(name, build, options)
    signature = inspect.signature(build)
    arguments = {"seed": seed, **options} if "seed" in signature.parameters else options
    remedy = "Name a lipray_bench.Problem, or a function that returns one."
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise ValueError(f"{error}. {remedy}") from None
    problem = build(**arguments)
    if not isinstance(problem, Problem):
        raise ValueError(f"it gives a {type(problem).__name__}. {remedy}")
    return problem


def _wrapped(problem: Problem, rng: np.random.Generator, **options: Any) -> Problem:
    if sum(key.endswith("noise") for key in options) > 1:
        raise ValueError("Give one of noise, range_noise and relative_noise.")
    if "low" in options or "high" in options:
        problem = wrappers.boxed(problem, options.get("low"), options.get("high"))  # type: ignore[arg-type]
    if options.get("shift"):
        problem = wrappers.shifted(problem, rng)
    if options.get("rotate"):
        problem = wrappers.rotated(problem, rng)
    if "embed" in options:
        problem = wrappers.embedded(problem, options["embed"], rng)
    if "noise" in options:
        problem = wrappers.noisy(problem, options["noise"])
    if "range_noise" in options:
        share = spec.number("range_noise", options["range_noise"], 0)
        problem = wrappers.noisy(problem, share * wrappers.value_range(problem))
    if "relative_noise" in options:
        problem = wrappers.relatively_noisy(problem, options["relative_noise"])
    if "digits" in options:
        problem = wrappers.rounded(problem, options["digits"])
    return problem
