"""Published designs and test functions with several goals. Each constraint is an output that must be at most 0."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems import design
from lipray_bench.problems.goals import with_goal_scale
from lipray_bench.problems.parameters import value_at
from lipray_bench.problems.problem import Array, Problem
from lipray_bench.spec import count, one_of

# Under 1% of the speed reducer's box is feasible.
RANDOM_DESIGNS = 10_000


def _design(model: Callable[..., dict[str, float]], space: Mapping[str, Any], *goals: str) -> Problem:
    """The model's outputs other than the goals are the constraints."""
    outputs = model(**{name: value_at(0.5, parameter) for name, parameter in space.items()})
    constraints = tuple(name for name in outputs if name not in goals)
    problem = Problem(lambda x: model(**x), space, goals=goals, constraints=constraints)
    return with_goal_scale(problem, RANDOM_DESIGNS)


@functools.cache
def two_bar_truss() -> Problem:
    """Deb and Srinivasan (2006). The areas begin just above 0, where the stress is infinite."""

    def model(long_area: float, short_area: float, height: float) -> dict[str, float]:
        long_bar = math.hypot(4, height)
        short_bar = math.hypot(1, height)
        stress = max(20 * long_bar / long_area, 80 * short_bar / short_area) / height
        return {"volume": long_area * long_bar + short_area * short_bar, "stress": stress, "yielding": stress / 1e5 - 1}

    return _design(model, {"long_area": (1e-6, 0.01), "short_area": (1e-6, 0.01), "height": (1, 3)}, "volume", "stress")


@functools.cache
def bending_beam() -> Problem:
    """The welded beam's cost against its deflection, as in Deb and Sundar (2006)."""

    def model(weld: float, seam: float, height: float, width: float) -> dict[str, float]:
        direct = 6000 / (math.sqrt(2) * weld * seam)
        arm = math.hypot(seam, weld + height) / 2
        inertia = math.sqrt(2) * weld * seam * (seam**2 / 12 + (weld + height) ** 2 / 4)
        twisting = 6000 * (14 + seam / 2) * arm / inertia
        return {
            "cost": 1.10471 * weld**2 * seam + 0.04811 * height * width * (14 + seam),
            "deflection": 2.1952 / (width * height**3),
            "shear": math.sqrt(direct**2 + twisting**2 + direct * twisting * seam / arm) / 13600 - 1,
            "bending": 504_000 / (width * height**2) / 30000 - 1,
            "weld_width": (weld - width) / 4.875,
            "buckling": 1 - 64746.022 * (1 - 0.0282346 * height) * height * width**3 / 6000,
        }

    space = {"weld": (0.125, 5), "seam": (0.1, 10), "height": (0.1, 10), "width": (0.125, 5)}
    return _design(model, space, "cost", "deflection")


@functools.cache
def disc_brake() -> Problem:
    """Ray and Liew (2002), in the box of Tanabe and Ishibuchi (2020)."""

    def model(inner: float, outer: float, force: float, surfaces: int) -> dict[str, float]:
        area = (outer - inner) * (outer + inner)
        # (outer³ − inner³) / (outer² − inner²), in a form that holds where the radii are equal.
        lever = (outer**2 + outer * inner + inner**2) / (outer + inner)
        pressure = force / (3.14 * area) if area else math.inf
        return {
            "mass": 4.9e-5 * area * (surfaces - 1),
            "stopping_time": 9.82e6 / (force * surfaces * lever),
            "radii": 20 - (outer - inner),
            "pressure": pressure - 0.4,
            "temperature": 2.22e-3 * 3.14 * pressure * lever - 1,
            "torque": 900 - 2.66e-2 * force * surfaces * lever,
        }

    space = {"inner": (55, 80), "outer": (75, 110), "force": (1000, 3000), "surfaces": lipray.Int(11, 20)}
    return _design(model, space, "mass", "stopping_time")


@functools.cache
def car_side_impact() -> Problem:
    """Jain and Deb (2014): the thicknesses of seven parts, three goals and ten limits."""

    def model(x1: float, x2: float, x3: float, x4: float, x5: float, x6: float, x7: float) -> dict[str, float]:
        force = 4.72 - 0.5 * x4 - 0.19 * x2 * x3
        pillar = 10.58 - 0.674 * x1 * x2 - 0.67275 * x2
        door = 16.45 - 0.489 * x3 * x7 - 0.843 * x5 * x6
        upper_chest = 0.261 - 0.0159 * x1 * x2 - 0.06486 * x1 - 0.019 * x2 * x7 + 0.0144 * x3 * x5 + 0.0154464 * x6
        middle_chest = 0.214 - 0.0587118 * x1 + 0.03099 * x2 * x6 - 0.018 * x2 * x7 + 0.030408 * x3
        middle_chest += 0.00817 * x5 - 0.00364 * x5 * x6 - 0.018 * x2**2
        return {
            "weight": 1.98 + 4.9 * x1 + 6.67 * x2 + 6.98 * x3 + 4.01 * x4 + 1.78 * x5 + 1e-5 * x6 + 2.73 * x7,
            "force": force,
            "velocity": (pillar + door) / 2,
            "abdomen": 0.16 - 0.3717 * x2 * x4 - 0.0092928 * x3,
            "upper_chest": upper_chest / 0.32 - 1,
            "middle_chest": middle_chest / 0.32 - 1,
            "lower_chest": (0.74 - 0.61 * x2 - 0.031296 * x3 - 0.031872 * x7 + 0.227 * x2**2) / 0.32 - 1,
            "upper_rib": (28.98 + 3.818 * x3 - 4.2 * x1 * x2 + 1.27296 * x6 - 2.68065 * x7) / 32 - 1,
            "middle_rib": (33.86 + 2.95 * x3 - 5.057 * x1 * x2 - 3.795 * x2 - 3.4431 * x7 + 1.45728) / 32 - 1,
            "lower_rib": (46.36 - 9.9 * x2 - 4.4505 * x1) / 32 - 1,
            "pelvis": force / 4 - 1,
            "pillar": pillar / 9.9 - 1,
            "door": door / 15.7 - 1,
        }

    ranges = [(0.5, 1.5), (0.45, 1.35), (0.5, 1.5), (0.5, 1.5), (0.875, 2.625), (0.4, 1.2), (0.4, 1.2)]
    return _design(model, _numbered(ranges), "weight", "force", "velocity")


@functools.cache
def stressed_reducer() -> Problem:
    """The speed reducer's weight against its first shaft's stress, with the limits of Tanabe and Ishibuchi (2020)."""
    single = design.speed_reducer()

    def model(**x: float) -> dict[str, float]:
        outputs = single.function(x)
        # There the two stresses are margins to limits of 1,100 and 850.
        first = 1100 * (1 + outputs["stress_1"])
        second = 850 * (1 + outputs["stress_2"])
        goals = {"weight": outputs.pop("value"), "stress": first}
        return goals | outputs | {"stress_1": first / 1300 - 1, "stress_2": second / 1100 - 1}

    return _design(model, dict(single.space), "weight", "stress")  # type: ignore[arg-type]


@functools.cache
def roomy_vessel() -> Problem:
    """The pressure vessel's cost against its capacity, after Deb and Srinivasan (2006)."""
    single = design.pressure_vessel()

    def model(**x: float) -> dict[str, float]:
        outputs = single.function(x)
        return {"cost": outputs.pop("value")} | outputs

    return _design(model, dict(single.space), "cost", "capacity")  # type: ignore[arg-type]


@functools.cache
def osy() -> Problem:
    """Osyczka and Kundu (1995): a front of five pieces, each along other constraints."""

    def model(x1: float, x2: float, x3: float, x4: float, x5: float, x6: float) -> dict[str, float]:
        return {
            "f1": -(25 * (x1 - 2) ** 2 + (x2 - 2) ** 2 + (x3 - 1) ** 2 + (x4 - 4) ** 2 + (x5 - 1) ** 2),
            "f2": x1**2 + x2**2 + x3**2 + x4**2 + x5**2 + x6**2,
            "g1": 2 - x1 - x2,
            "g2": x1 + x2 - 6,
            "g3": x2 - x1 - 2,
            "g4": x1 - 3 * x2 - 2,
            "g5": (x3 - 3) ** 2 + x4 - 4,
            "g6": 4 - (x5 - 3) ** 2 - x6,
        }

    return _design(model, _numbered([(0, 10), (0, 10), (1, 5), (0, 6), (1, 5), (0, 10)]), "f1", "f2")


@functools.cache
def tnk() -> Problem:
    """Tanaka and others (1995): the front is a wavy constraint's edge, in several pieces."""

    def model(x1: float, x2: float) -> dict[str, float]:
        wave = 1 + 0.1 * math.cos(16 * math.atan2(x1, x2)) - x1**2 - x2**2
        return {"f1": x1, "f2": x2, "wave": wave, "circle": (x1 - 0.5) ** 2 + (x2 - 0.5) ** 2 - 0.5}

    return _design(model, _numbered([(0, math.pi)] * 2), "f1", "f2")


@functools.cache
def constr() -> Problem:
    """Deb and others (2002)."""

    def model(x1: float, x2: float) -> dict[str, float]:
        return {"f1": x1, "f2": (1 + x2) / x1, "g1": 6 - x2 - 9 * x1, "g2": 1 + x2 - 9 * x1}

    return _design(model, _numbered([(0.1, 1), (0, 5)]), "f1", "f2")


@functools.cache
def storm_drains() -> Problem:
    """Musselman and Talavage's plan for a city's storm water, as in Ray, Tai and Seow (2001): five goals."""
    # For each constraint: the factors of 1 / (storage · treatment) and of the overflow, the constant, and the limit.
    limits = [
        (0.00139, 4.94, -0.08, 1),
        (0.000306, 1.082, -0.0986, 1),
        (12.307, 49408.24, 4051.02, 50000),
        (2.098, 8046.33, -696.71, 16000),
        (2.138, 7883.39, -705.04, 10000),
        (0.417, 1721.26, -136.54, 2000),
        (0.164, 631.13, -54.48, 550),
    ]

    def model(storage: float, treatment: float, overflow: float) -> dict[str, float]:
        load = 1 / (storage * treatment)
        goals = {
            "network": 106780.37 * (treatment + overflow) + 61704.67,
            "storage_cost": 3000 * storage,
            "treatment_cost": 305700 * 2289 * treatment / (0.06 * 2289) ** 0.65,
            "flood_damage": 250 * 2289 * math.exp(-39.75 * treatment + 9.9 * overflow + 2.74),
            "flood_loss": 25 * (1.39 * load + 4940 * overflow - 80),
        }
        margins = [(a * load + b * overflow + c) / limit - 1 for a, b, c, limit in limits]
        return goals | {f"g{number}": margin for number, margin in enumerate(margins, 1)}

    space = {"storage": (0.01, 0.45), "treatment": (0.01, 0.1), "overflow": (0.01, 0.1)}
    return _design(model, space, "network", "storage_cost", "treatment_cost", "flood_damage", "flood_loss")


def _numbered(ranges: list[Any]) -> dict[str, Any]:
    return {f"x{number}": ends for number, ends in enumerate(ranges, 1)}


def dtlz2(goals: int = 3, d: int = 8) -> Problem:
    """Deb, Thiele, Laumanns and Zitzler (2002): the front is part of a sphere."""
    names = tuple(f"f{number}" for number in range(1, count("goals", goals, 2) + 1))

    def function(x: Array) -> dict[str, float]:
        angles = x[: goals - 1] * math.pi / 2
        radius = 1 + np.sum((x[goals - 1 :] - 0.5) ** 2)
        on_sphere = np.append(1, np.cumprod(np.cos(angles))) * np.append(np.sin(angles), 1)
        return dict(zip(names, radius * on_sphere[::-1], strict=True))

    return Problem(function, [(0, 1)] * count("d", d, goals), goals=names)


def zdt(number: int = 1, d: int = 6) -> Problem:
    """Zitzler, Deb and Thiele (2000): front 1 is convex, 2 is concave, and 3 has five pieces."""
    one_of("number", number, (1, 2, 3))

    def function(x: Array) -> dict[str, float]:
        distance = 1 + 9 * np.mean(x[1:])
        share = x[0] / distance
        shape = 1 - (share**2 if number == 2 else math.sqrt(share))
        if number == 3:
            shape -= share * math.sin(10 * math.pi * x[0])
        return {"f1": x[0], "f2": distance * shape}

    return Problem(function, [(0, 1)] * count("d", d, 2), goals=("f1", "f2"))


_REPORTED = (two_bar_truss, bending_beam, disc_brake, car_side_impact, stressed_reducer)
_PRACTICE = (roomy_vessel, osy, tnk, constr, storm_drains)
TRADE_OFFS: dict[str, Callable[..., Problem]] = {
    make.__name__.replace("_", "-"): make for make in (*_REPORTED, *_PRACTICE, dtlz2, zdt)
}
SUITES = {
    "design-fronts": list(TRADE_OFFS)[: len(_REPORTED)],
    "design-fronts-practice": list(TRADE_OFFS)[len(_REPORTED) : len(_REPORTED) + len(_PRACTICE)],
}
