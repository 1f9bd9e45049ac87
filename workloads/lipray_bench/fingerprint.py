"""A digest of the code that some functions and classes can run, read from its source.

Each name that the code uses is followed to its definition, and so on. The digest holds no path, comment,
docstring or layout. How much of a module counts depends on whose it is:

- of this package, only the definitions that are reached, since none of them changes another;
- of lipray and of the user's code, every module that is reached, whole;
- of any other installed package, its version.
"""

import hashlib
import importlib
import json
import sys
from collections.abc import Iterable

from lipray_bench import sources

PACKAGE = __name__.partition(".")[0]

# Lookups by name would lead to every problem and solver. The caller names those that a cell uses.
_LOOKUPS = {
    f"{PACKAGE}.problems.PROBLEMS",
    f"{PACKAGE}.problems.SUITES",
    f"{PACKAGE}.problems.WRAPPERS",
    f"{PACKAGE}.solvers.make_solver",
    f"{PACKAGE}.solvers.modules_of",
}
# A peer only reads the fields of these, and the cache compares the fields themselves.
_PLAIN_DATA = {"lipray.Choice", "lipray.Float", "lipray.Int", "lipray.LiprayWarning"}
# Every result can draw itself, and no cell has it do so.
_DRAWING = {"lipray.report.figures.plot"}


class Fingerprint:
    """`own` names the packages whose source counts even if they are installed."""

    def __init__(self, own: Iterable[str] = ()) -> None:
        self._own = {"lipray", PACKAGE, *own}
        self._parts: dict[str, str] = {}
        self._seen: set[str] = set()
        self._waiting: list[str] = []

    def add(self, *dotted_names: str, lookups: bool = False) -> None:
        """Count these definitions, such as `mine.valley`, and all that they reach.

        With `lookups`, code that looks a problem or a solver up by name reaches every one. Add such code first.
        """
        skipped = _PLAIN_DATA | _DRAWING | (set() if lookups else _LOOKUPS)
        self._waiting.extend(dotted_names)
        while self._waiting:
            name = self._waiting.pop()
            if name not in self._seen:
                self._seen.add(name)
                self._follow(name, skipped)

    def reaches(self, package: str) -> bool:
        return any(name.startswith(f"{package}.") for name in self._parts)

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self._parts, sort_keys=True).encode()).hexdigest()

    def _follow(self, dotted_name: str, skipped: set[str]) -> None:
        package = dotted_name.partition(".")[0]
        if package in sys.stdlib_module_names:
            return
        if package not in self._own and (version := sources.installed_version(package)):
            self._parts[package] = version
            return
        module, attributes = sources.split(dotted_name)
        if module is None:
            return
        name = ".".join([module.name, *attributes[:1]])
        if name in skipped:
            return
        if package == PACKAGE:
            self._count(module.name, module.side_effects)
            if attributes:
                self._count(name, module.definition(attributes[0]))
        elif module.name != "lipray":  # That one only names the others.
            self._count(module.name, module.whole)
            self._waiting.append(module.name.rpartition(".")[0] or module.name)
        if attributes:
            self._waiting.extend(".".join([home, *attributes[1:]]) for home in _homes(module, attributes[0]))

    def _count(self, name: str, code: sources.Code) -> None:
        if code.digest and name not in self._parts:
            self._parts[name] = code.digest
            self._waiting.extend(code.uses)


def _homes(module: sources.Module, attribute: str) -> Iterable[str]:
    """Where an attribute comes from, if the module imports it at its start or on first use."""
    if attribute in module.imports:
        return module.imports[attribute]
    if module.defines("__getattr__") and not module.defines(attribute):
        found = getattr(importlib.import_module(module.name), attribute, None)
        if hasattr(found, "__qualname__"):
            return [dotted_name_of(found)]
    return []


def dotted_name_of(definition: object) -> str:
    """The name of a function or class, or of an object's class."""
    named = definition if hasattr(definition, "__qualname__") else type(definition)
    return f"{named.__module__}.{getattr(named, '__qualname__', '')}"
