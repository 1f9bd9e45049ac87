"""The solvers by name: lipray's methods, their peers, and the user's own."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import lipray.methods
from lipray_bench import spec
from lipray_bench.solvers import optimistic, peers, turbo
from lipray_bench.solvers.methods import MethodSolver
from lipray_bench.task import Task

Solver = MethodSolver | Callable[[Task], Any]


class Peer(NamedTuple):
    solve: Callable[..., None]
    modules: tuple[str, ...] = ("scipy",)
    install: str = "'lipray[bench]'"

    @property
    def installed(self) -> bool:
        return all(importlib.util.find_spec(module) for module in self.modules)


METHODS = lipray.methods.NAMES
# The classes of the methods that have settings. The others go by name alone.
_SETTINGS = {
    "cgp-adaptive": "CGPAdaptive",
    "cgp-tr": "CGPTrustRegion",
    "sequool-subspace": "SequOOLSubspace",
    "sequool-adaptive": "SequOOLAdaptive",
}
PEERS = {
    "direct": Peer(peers.direct),
    "dual-annealing": Peer(peers.dual_annealing),
    "slsqp": Peer(peers.slsqp),
    "cobyqa": Peer(peers.cobyqa),
    "cma-es": Peer(peers.cma_es, ("cma",)),
    "lq-cma-es": Peer(peers.lq_cma_es, ("cma",)),
    "optuna-tpe": Peer(peers.optuna_tpe, ("optuna",)),
    "optuna-gp": Peer(peers.optuna_gp, ("optuna", "torch")),
    "ngopt": Peer(peers.ngopt, ("nevergrad",)),
    "pybads": Peer(peers.pybads, ("pybads",), "pybads"),
    "dlib": Peer(peers.dlib, ("dlib",), "dlib-bin"),
    "gp-ucb": Peer(peers.gp_ucb, ("bayes_opt",)),
    "soo": Peer(optimistic.soo),
    "resoo": Peer(optimistic.resoo),
    "turbo": Peer(turbo.turbo),
}


def make_solver(text: str) -> Solver:
    name, options = spec.parse(text)
    if name in METHODS:
        settings = getattr(lipray.methods, _SETTINGS[name]) if name in _SETTINGS else name
        return MethodSolver.from_options(name, settings, options)
    if name in PEERS:
        if not PEERS[name].installed:
            raise ValueError(f"The solver {name!r} is not installed. Run: pip install {PEERS[name].install}")
        solve = PEERS[name].solve
    elif spec.is_import_name(name):
        solve = spec.imported(name)
    else:
        raise spec.unknown("solver", name, [*METHODS, *PEERS])
    if hasattr(solve, "start"):
        return MethodSolver.from_options(name, solve, options)
    if not callable(solve):
        raise ValueError(f"{name!r} is neither a lipray method nor a function that takes a lipray_bench.Task.")
    spec.check_options(name, solve, options, skip=1)
    return functools.partial(solve, **options)


def modules_of(text: str) -> tuple[str, ...]:
    """The packages that do a solver's work."""
    name = spec.parse(text)[0]
    return PEERS[name].modules if name in PEERS else ("lipray",)
