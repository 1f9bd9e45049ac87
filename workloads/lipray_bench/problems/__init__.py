"""The problems by name, and the suites that group them."""

import functools
import inspect
import zlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from lipray_bench import spec
from lipray_bench.problems import fits, lists, published_designs, related, timed, trade_offs, untidy, wrappers, yahpo
from lipray_bench.problems.bbob import PAIRS, bbob, mixed_integer_bbob, paired_bbob
from lipray_bench.problems.data import Folder
from lipray_bench.problems.design import DESIGNS, sizing
from lipray_bench.problems.functions import FUNCTIONS
from lipray_bench.problems.goals import with_goal_scale
from lipray_bench.problems.learners import LEARNER_TASKS, slow_starter
from lipray_bench.problems.problem import Problem
from lipray_bench.problems.reactions import REACTIONS
from lipray_bench.problems.rover import rover
from lipray_bench.problems.trainings import TRAININGS
from lipray_bench.problems.tuning import TUNING_TASKS

BBOB = {f"bbob-{number}": functools.partial(bbob, number) for number in range(1, 25)}
MIXED_BBOB = {f"bbob-mixint-{number}": functools.partial(mixed_integer_bbob, number) for number in range(1, 25)}
PAIRED_BBOB = {f"bbob-biobj-{k}": functools.partial(paired_bbob, k) for k in range(1, len(PAIRS) + 1)}
PROBLEMS: dict[str, Callable[..., Problem]] = {
    **FUNCTIONS,
    "rover": rover,
    **TUNING_TASKS,
    **LEARNER_TASKS,
    **TRAININGS,
    "slow-starter": slow_starter,
    **yahpo.SCENARIOS,
    **DESIGNS,
    "sizing": sizing,
    "g-problem": published_designs.g_problem,
    "cec-design": published_designs.cec_design,
    **REACTIONS,
    "material-list": lists.materials,
    "nist-fit": fits.nist,
    "more-wild-fit": fits.more_wild,
    **BBOB,
    **MIXED_BBOB,
    **PAIRED_BBOB,
    **trade_offs.TRADE_OFFS,
}

Wrapper = Callable[[Problem, Any, np.random.Generator], Problem]
# In the order in which they apply. "low" takes "high" too.
WRAPPERS: dict[str, Wrapper] = {
    "time": timed.for_the_time_of,
    "seconds": timed.for_seconds,
    "workers": timed.on_workers,
    "overhead": timed.with_overhead,
    "thinking": timed.with_thinking,
    "related": related.with_related,
    "mislead": related.misleading,
    "low": wrappers.boxed,
    "shift": wrappers.shifted,
    "rotate": wrappers.rotated,
    "embed": wrappers.embedded,
    "candidates": lists.as_a_list,
    "idle": untidy.with_idle_floats,
    "integer": untidy.with_integer,
    "switch": untidy.with_switch,
    "cut": untidy.with_cut,
    "noise": wrappers.noisy,
    "range_noise": wrappers.noisy_by_range,
    "median_noise": wrappers.noisy_by_median,
    "relative_noise": wrappers.relatively_noisy,
    "digits": wrappers.rounded,
    "fail": untidy.failing,
}
WRAPPER_OPTIONS = (*WRAPPERS, "high")
_FLAGS = ("thinking", "shift", "rotate", "integer", "switch")
# A problem that takes an option of one of these names keeps it.
_YIELDING = WRAPPERS.keys() - {"low", "shift", "rotate", "embed", "noise", "range_noise", "relative_noise", "digits"}
_FOR_SEVERAL_GOALS = ("idle", "integer", "switch", "cut", "noise", "median_noise", "fail")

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
    "bbob-mixint": list(MIXED_BBOB),
    "tuning": list(TUNING_TASKS),
    "learners": list(LEARNER_TASKS),
    **yahpo.SUITES,
    "reactions": list(REACTIONS),
    "materials": [f"material-list,name={name}" for name in lists.MATERIALS],
    "nist": [f"nist-fit,name={name}" for name in fits.NIST_MODELS],
    "more-wild": [f"more-wild-fit,name={name}" for name in fits.MORE_WILD_NAMES],
    "design": list(DESIGNS),
    "design-practice": [
        *DESIGNS,
        *(f"g-problem,number={number}" for number in published_designs.G_NUMBERS),
        *("sizing,d=5,limits=8", "sizing,d=12,limits=36", "sizing,d=8,limits=12,integers=3"),
    ],
    "design-cec": [f"cec-design,number={number}" for number in published_designs.CEC_NUMBERS],
    **trade_offs.SUITES,
    "bbob-biobj": list(PAIRED_BBOB),
    "bbob-fronts": [f"{name},d={d}" for name in list(PAIRED_BBOB)[::5] for d in (2, 10)],
    "bbob-fronts-practice": [f"{name},d={d},instance=2" for name in list(PAIRED_BBOB)[2::10] for d in (2, 10)],
    "untidy-fronts-practice": [
        *(
            "bbob-biobj-4,d=3,idle=3,switch",
            "bbob-biobj-28,d=5,integer,fail=0.05",
            "bbob-biobj-8,d=4,median_noise=0.05",
        ),
        *("zdt,number=3,d=4,integer,idle=2", "constr,switch,median_noise=0.05,fail=0.05"),
        "lcbench,task=146212,goals=val_accuracy+time,median_noise=0.05",
    ],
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


class Recipe(NamedTuple):
    """How a problem is made: a function and its options, and then each wrapper with its option's value."""

    name: str
    build: Callable[..., Any]
    options: dict[str, Any]
    wrappers: list[tuple[Wrapper, Any]]


def recipe(text: str) -> Recipe:
    name, options = spec.parse(text)
    if spec.is_import_name(name):
        found = spec.imported(name)
    elif name in PROBLEMS:
        found = PROBLEMS[name]
    else:
        raise spec.unknown("problem", name, [*PROBLEMS, *SUITES])
    build = found if callable(found) else lambda: found
    if "low" in options or "high" in options:
        options["low"] = (options.get("low"), options.pop("high", None))
    chosen = [key for key in WRAPPERS if key in options and not (key in _YIELDING and spec.takes(build, key))]
    if sum(key.endswith("noise") for key in chosen) > 1:
        raise ValueError(f"Problem {text!r}: Give one of noise, range_noise, median_noise and relative_noise.")
    settings = {key: options.pop(key) for key in chosen}
    wrapping = [(WRAPPERS[key], value) for key, value in settings.items() if value or key not in _FLAGS]
    return Recipe(name, build, options, wrapping)


def make_problem(text: str, seed: int = 1, data: Folder | None = None) -> Problem:
    """The problem that `text` names. The seed picks its instance: the shift, the rotation, the split of the data.

    `data` is the folder of public data, for the problems that read it.
    """
    steps = recipe(text)
    rng = np.random.default_rng([seed, zlib.crc32(steps.name.encode())])
    try:
        problem = _built(steps, {"seed": seed} if data is None else {"seed": seed, "data": data})
        if problem.goals:
            problem = _ready_for_goals(problem, text, steps)
        for wrapper, setting in steps.wrappers:
            problem = wrapper(problem, setting, rng)
    except ValueError as error:
        raise ValueError(f"Problem {text!r}: {error}") from error
    return problem


def _ready_for_goals(problem: Problem, text: str, steps: Recipe) -> Problem:
    if len(problem.goals) < 2:
        raise ValueError(f"goals names two or more outputs, not {problem.goals!r}. Call a single one 'value'.")
    for option in spec.parse(text)[1]:
        if option not in steps.options and option not in _FOR_SEVERAL_GOALS:
            raise ValueError(f"{option} does not apply to several goals. These do: {', '.join(_FOR_SEVERAL_GOALS)}.")
    return problem if problem.goal_scale else with_goal_scale(problem)


def _built(steps: Recipe, offered: dict[str, Any]) -> Problem:
    spec.check_options(steps.name, steps.build, steps.options)
    signature = inspect.signature(steps.build)
    arguments = {key: value for key, value in offered.items() if key in signature.parameters} | steps.options
    remedy = "Name a lipray_bench.Problem, or a function that returns one."
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise ValueError(f"{error}. {remedy}") from None
    problem = steps.build(**arguments)
    if not isinstance(problem, Problem):
        raise ValueError(f"it gives a {type(problem).__name__}. {remedy}")
    return problem
