"""Five textbook designs, and a random one. Their constraints are outputs, and `optimum` is the best known."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import lipray
from lipray_bench.problems.problem import Problem


def _design(model: Callable[..., dict[str, float]], space: dict[str, Any], best: list[float]) -> Problem:
    argmin = dict(zip(space, best, strict=True))
    outputs = model(**argmin)
    constraints = tuple(name for name in outputs if name != "value")
    return Problem(lambda x: model(**x), space, optimum=outputs["value"], argmin=argmin, constraints=constraints)


def three_bar_truss() -> Problem:
    def volume(outer: float, middle: float) -> dict[str, float]:
        root = math.sqrt(2)
        stiffness = root * outer**2 + 2 * outer * middle
        return {
            "value": 100 * (2 * root * outer + middle),
            "stress_1": (root * outer + middle) / stiffness - 1,
            "stress_2": middle / stiffness - 1,
            "stress_3": 1 / (outer + root * middle) - 1,
        }

    return _design(volume, {"outer": (0.001, 1), "middle": (0.001, 1)}, [0.78867514, 0.40824829])


def spring() -> Problem:
    def weight(wire: float, coil: float, turns: float) -> dict[str, float]:
        return {
            "value": (turns + 2) * coil * wire**2,
            "deflection": 1 - coil**3 * turns / (71785 * wire**4),
            "shear": (4 * coil**2 - wire * coil) / (12566 * wire**3 * (coil - wire)) + 1 / (5108 * wire**2) - 1,
            "surge": 1 - 140.45 * wire / (coil**2 * turns),
            "diameter": (wire + coil) / 1.5 - 1,
        }

    space = {"wire": (0.05, 2), "coil": (0.25, 1.3), "turns": (2, 15)}
    return _design(weight, space, [0.051689061, 0.356717736, 11.288966])


def pressure_vessel() -> Problem:
    def cost(shell: float, head: float, radius: float, length: float) -> dict[str, float]:
        material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return {
            "value": material + shell**2 * (3.1661 * length + 19.84 * radius),
            "shell_stress": 0.0193 * radius - shell,
            "head_stress": 0.00954 * radius - head,
            "capacity": 1 - math.pi * radius**2 * (length + 4 / 3 * radius) / 1_296_000,
        }

    plate = lipray.Float(0.0625, 6.1875, step=0.0625)
    space = {"shell": plate, "head": plate, "radius": (10, 200), "length": (10, 200)}
    return _design(cost, space, [0.8125, 0.4375, 42.0984455958, 176.636595844])


def welded_beam() -> Problem:
    load = 6000
    span = 14
    young = 30e6
    rigidity = 12e6

    def cost(weld: float, seam: float, height: float, width: float) -> dict[str, float]:
        direct = load / (math.sqrt(2) * weld * seam)
        arm = math.hypot(seam, weld + height) / 2
        inertia = 2 * math.sqrt(2) * weld * seam * (seam**2 / 12 + (weld + height) ** 2 / 4)
        twisting = load * (span + seam / 2) * arm / inertia
        bar = 0.04811 * height * width * (span + seam)
        euler = 4.013 * young * height * width**3 / (6 * span**2)
        return {
            "value": 1.10471 * weld**2 * seam + bar,
            "shear": math.sqrt(direct**2 + direct * twisting * seam / arm + twisting**2) / 13600 - 1,
            "bending": 6 * load * span / (width * height**2) / 30000 - 1,
            "weld_width": weld - width,
            "material": (0.10471 * weld**2 + bar) / 5 - 1,
            "least_weld": 0.125 - weld,
            "deflection": 4 * load * span**3 / (young * height**3 * width) / 0.25 - 1,
            "buckling": 1 - euler * (1 - height / (2 * span) * math.sqrt(young / (4 * rigidity))) / load,
        }

    space = {"weld": (0.1, 2), "seam": (0.1, 10), "height": (0.1, 10), "width": (0.1, 2)}
    return _design(cost, space, [0.20572964, 3.47048867, 9.03662391, 0.20572964])


def speed_reducer() -> Problem:
    def weight(face: float, module: float, teeth: int, l1: float, l2: float, d1: float, d2: float) -> dict[str, float]:
        gears = 0.7854 * face * module**2 * (3.3333 * teeth**2 + 14.9334 * teeth - 43.0934)
        shafts = 7.4777 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2) - 1.508 * face * (d1**2 + d2**2)
        pitch = module * teeth
        return {
            "value": gears + shafts,
            "bending": 27 / (face * module * pitch) - 1,
            "contact": 397.5 / (face * pitch**2) - 1,
            "deflection_1": 1.93 * l1**3 / (pitch * d1**4) - 1,
            "deflection_2": 1.93 * l2**3 / (pitch * d2**4) - 1,
            "stress_1": math.sqrt((745 * l1 / pitch) ** 2 + 16.9e6) / (110 * d1**3) - 1,
            "stress_2": math.sqrt((745 * l2 / pitch) ** 2 + 157.5e6) / (85 * d2**3) - 1,
            "size": pitch / 40 - 1,
            "narrow_face": 5 * module / face - 1,
            "wide_face": face / (12 * module) - 1,
            "shaft_1": (1.5 * d1 + 1.9) / l1 - 1,
            "shaft_2": (1.1 * d2 + 1.9) / l2 - 1,
        }

    gears = {"face": (2.6, 3.6), "module": (0.7, 0.8), "teeth": lipray.Int(17, 28)}
    shafts = {"l1": (7.3, 8.3), "l2": (7.3, 8.3), "d1": (2.9, 3.9), "d2": (5.0, 5.5)}
    return _design(weight, gears | shafts, [3.5, 0.7, 17, 7.3, 7.71531992, 3.35021467, 5.28665447])


def sizing(d: int = 8, limits: int = 24, integers: int = 0, seed: int = 1) -> Problem:
    """A random geometric program: sums of products of powers, as in the sizing of structures and circuits.

    It is convex in the logarithms, and built around a point that meets the conditions for a minimum.
    """
    rng = np.random.default_rng([seed, d, limits])
    best = np.exp(rng.uniform(0, 2, d))
    best[:integers] = np.ceil(best[:integers]) + 1
    space: dict[str, Any] = {f"x{k}": (x / rng.uniform(1.2, 8), x * rng.uniform(1.2, 8)) for k, x in enumerate(best)}
    space |= {f"x{k}": lipray.Int(1, int(2 * best[k])) for k in range(integers)}
    powers = rng.choice([-2, -1, -0.5, 1, 2], (limits, 2, d)) * (rng.random((limits, 2, d)) < 2.5 / d)
    shares = rng.dirichlet([0.5, 0.5], limits)
    active = min(limits, 3 * d // 4)
    loads = np.append(np.ones(active), rng.uniform(0.4, 0.9, limits - active))
    units = 10 ** rng.uniform(-1, 4, limits)
    pull = -rng.uniform(0.05, 0.4, active) @ np.einsum("jt,jtk->jk", shares, powers)[:active]
    spread = rng.choice([-1, 0, 1], d)

    def cost(**x: float) -> dict[str, float]:
        logs = np.log(np.array(list(x.values())) / best)
        margins = units * (loads * (shares * np.exp(powers @ logs)).sum(axis=1) - 1) - 1e-9
        value = np.exp((pull + spread / 2) @ logs) + np.exp((pull - spread / 2) @ logs)
        return {"value": float(value)} | {f"g{j}": margin for j, margin in enumerate(margins.tolist())}

    return _design(lambda **x: cost(**{name: x[name] for name in space}), space, best.tolist())


DESIGNS = {
    make.__name__.replace("_", "-"): make
    for make in (three_bar_truss, spring, pressure_vessel, welded_beam, speed_reducer)
}
