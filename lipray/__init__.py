"""An optimiser for expensive black boxes, on Ray, that says how far the optimum may still be."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lipray.moved import MovedModules
from lipray.version import __version__

if TYPE_CHECKING:
    from lipray import integrations as integrations
    from lipray import methods
    from lipray.api import least_squares, maximize, minimize, optimize
    from lipray.bounds.fit import fit_bound
    from lipray.errors import Infeasible, LiprayWarning, Pruned, StoreError, Waiting
    from lipray.results.result import Result
    from lipray.results.trial import Trial
    from lipray.runtime.current import current_trial
    from lipray.space.parameters import Choice, Float, Int
    from lipray.study.study import Study, load

__all__ = [
    "Choice",
    "Float",
    "Infeasible",
    "Int",
    "LiprayWarning",
    "Pruned",
    "Result",
    "StoreError",
    "Study",
    "Trial",
    "Waiting",
    "__version__",
    "current_trial",
    "fit_bound",
    "least_squares",
    "load",
    "maximize",
    "methods",
    "minimize",
    "optimize",
]

# Names load on first use, so that a worker or `lipray --help` pays only for what it needs.
_HOMES = {
    "api": ["least_squares", "maximize", "minimize", "optimize"],
    "bounds.fit": ["fit_bound"],
    "runtime.current": ["current_trial"],
    "errors": ["Infeasible", "LiprayWarning", "Pruned", "StoreError", "Waiting"],
    "space.parameters": ["Choice", "Float", "Int"],
    "results.result": ["Result"],
    "study.study": ["Study", "load"],
    "results.trial": ["Trial"],
}

sys.meta_path.append(MovedModules())


def _load(name: str) -> Any:
    if name in ("methods", "integrations"):
        return import_module(f"lipray.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"lipray.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'lipray' has no attribute {name!r}")


if not TYPE_CHECKING:  # a checker would let any misspelt name pass
    __getattr__ = _load


def __dir__() -> list[str]:
    return __all__
