"""Lets a saved Tune or Optuna state find the public classes that it names by the modules in which they once lay.

Release 0.1 pickled parameters and the settings of methods. In any release, a user's own method names the protocol.
"""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_METHODS = ("auto", "cgp", "cgp.settings", "protocol", "random", "sequool", "sequool.settings")
_PUBLIC_HOMES = {
    "lipray.parameters": "lipray",
    **{f"lipray.{name}": "lipray.methods" for name in ("domain", "findings", "problem")},
    **{f"lipray.methods.{name}": "lipray.methods" for name in _METHODS},
}


class MovedModules:
    """An import hook. It comes last, so it is asked only for modules that do not exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if name in _PUBLIC_HOMES else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: getattr(import_module(_PUBLIC_HOMES[module.__name__]), name)
