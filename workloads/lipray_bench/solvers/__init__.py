"""The solvers by name: lipray's methods, their peers, and the user's own."""

import dataclasses
import importlib.util
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import lipray.methods
from lipray_bench import spec
from lipray_bench.problems import Problem
from lipray_bench.solvers import fitters, frugal, lab, optimistic, peers, samplers, transfer, turbo
from lipray_bench.solvers.methods import MethodSolver
from lipray_bench.task import Answer, Task


class FunctionSolver(NamedTuple):
    """A function that takes a task, and its options."""

    function: Callable[..., Any]
    options: dict[str, Any]
    needs_residuals: bool = False
    handles_goals: bool = True
    on_the_clock: bool = True
    needs: str | None = None

    def check(self, problem: Problem, budget: int) -> None:
        if problem.clock and not self.on_the_clock:
            able = ", ".join(name for name, peer in PEERS.items() if peer.on_the_clock)
            raise ValueError(f"it does not run on the clock. These peers do: {able}.")
        if self.needs and not getattr(problem, self.needs):
            raise ValueError(f"it needs a problem with {self.needs!r}.")
        if problem.goals and not self.handles_goals:
            raise ValueError("it takes one value, and the problem has several goals. Try optuna-tpe or optuna-nsga2.")
        if self.needs_residuals and not problem.residuals:
            raise ValueError("it needs residuals, and the problem has none. Give it a fit, such as nist.")

    def solve(self, task: Task, problem: Problem) -> None:
        self.function(task, **self.options)


@dataclasses.dataclass(frozen=True)
class Instrument:
    """Decorates a solver that measures more than a regret. It is given the task and the problem itself.

    It returns before the task ends it, with a dict of plain data, which becomes the run's `notes`.
    """

    function: Callable[..., dict[str, Any]]
    options: dict[str, Any] = dataclasses.field(default_factory=dict)

    def check(self, problem: Problem, budget: int) -> None:
        pass

    def solve(self, task: Task, problem: Problem) -> Answer:
        notes = self.function(task, problem, **self.options)
        # A new cell then equals a stored one, and notes that cannot be stored fail their own cell only.
        return Answer(notes=json.loads(json.dumps(notes, default=lambda array: array.tolist())))


class Peer(NamedTuple):
    solve: Callable[..., None]
    modules: tuple[str, ...] = ("scipy",)
    install: str = "'lipray[bench]'"
    needs_residuals: bool = False
    handles_goals: bool = False
    on_the_clock: bool = False
    needs: str | None = None  # a field of the problem

    @property
    def installed(self) -> bool:
        return all(importlib.util.find_spec(module) for module in self.modules)


METHODS = lipray.methods.NAMES
_CLASSES = {
    "auto": "Auto",
    "cgp": "CGP",
    "cgp-adaptive": "CGPAdaptive",
    "cgp-tr": "CGPTrustRegion",
    "cgp-hybrid": "CGPHybrid",
    "sequool": "SequOOL",
    "sequool-subspace": "SequOOLSubspace",
    "sequool-adaptive": "SequOOLAdaptive",
    "random": "Random",
}
PEERS = {
    "direct": Peer(peers.direct),
    "dual-annealing": Peer(peers.dual_annealing),
    "slsqp": Peer(peers.slsqp),
    "cobyqa": Peer(peers.cobyqa),
    "cma-es": Peer(peers.cma_es, ("cma",)),
    "lq-cma-es": Peer(peers.lq_cma_es, ("cma",)),
    "optuna-tpe": Peer(samplers.optuna_tpe, ("optuna",), handles_goals=True, on_the_clock=True),
    "optuna-nsga2": Peer(samplers.optuna_nsga2, ("optuna",), handles_goals=True),
    "optuna-gp": Peer(samplers.optuna_gp, ("optuna", "torch"), handles_goals=True),
    "smac": Peer(samplers.smac, ("smac", "ConfigSpace", "sklearn"), "smac"),
    "cfo": Peer(frugal.cfo, ("flaml",), on_the_clock=True),
    "blendsearch": Peer(frugal.blendsearch, ("flaml", "optuna"), on_the_clock=True),
    "asha": Peer(
        samplers.asha, ("ray", "optuna", "pandas", "pyarrow"), "'ray[tune]'", on_the_clock=True, needs="curve"
    ),
    "syne-quantiles": Peer(transfer.quantiles, ("syne_tune", "xgboost"), "syne-tune", needs="related"),
    "syne-zero-shot": Peer(transfer.zero_shot, ("syne_tune", "xgboost"), "syne-tune", needs="related"),
    "baybe": Peer(lab.baybe, ("baybe", "botorch"), "baybe"),
    "sklearn-gp": Peer(lab.sklearn_gp, ("sklearn",), needs="features"),
    "dfo-ls": Peer(fitters.dfo_ls, ("dfols", "scipy"), "DFO-LS", needs_residuals=True),
    "least-squares": Peer(fitters.least_squares, needs_residuals=True),
    "ngopt": Peer(peers.ngopt, ("nevergrad",)),
    "pybads": Peer(peers.pybads, ("pybads",), "pybads"),
    "dlib": Peer(peers.dlib, ("dlib",), "dlib-bin"),
    "gp-ucb": Peer(peers.gp_ucb, ("bayes_opt",)),
    "soo": Peer(optimistic.soo),
    "resoo": Peer(optimistic.resoo),
    "turbo": Peer(turbo.turbo),
}


def method_class(method: Any) -> type:
    """The class of a method, given its name or itself."""
    return getattr(lipray.methods, _CLASSES[method]) if isinstance(method, str) else type(method)


def make_solver(text: str) -> MethodSolver | FunctionSolver | Instrument:
    name, options = spec.parse(text)
    if name in METHODS:
        return MethodSolver.from_options(name, method_class(name), options)
    if name in PEERS:
        if not PEERS[name].installed:
            raise ValueError(f"The solver {name!r} is not installed. Run: pip install {PEERS[name].install}")
        solve = PEERS[name].solve
    elif spec.is_import_name(name):
        solve = spec.imported(name)
    else:
        raise spec.unknown("solver", name, [*METHODS, *PEERS])
    if isinstance(solve, Instrument):
        spec.check_options(name, solve.function, options, skip=2)
        return Instrument(solve.function, options)
    if hasattr(solve, "start"):
        return MethodSolver.from_options(name, solve, options)
    if not callable(solve):
        raise ValueError(f"{name!r} is neither a lipray method nor a function that takes a lipray_bench.Task.")
    spec.check_options(name, solve, options, skip=1)
    if name in PEERS:
        peer = PEERS[name]
        return FunctionSolver(solve, options, peer.needs_residuals, peer.handles_goals, peer.on_the_clock, peer.needs)
    return FunctionSolver(solve, options)


def modules_of(text: str) -> tuple[str, ...]:
    """The packages that do a solver's work."""
    name = spec.parse(text)[0]
    return PEERS[name].modules if name in PEERS else ("lipray",)
