"""Getting an objective, and the user's modules that it needs, to workers that may not share the driver's disk."""

import os
import site
import sys
import sysconfig
import tempfile
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from lipray.runtime.choices import GivenObjects

_LARGEST_SOURCE = 1 << 20
_MOST_SOURCE = 50 << 20


@dataclass
class Parcel:
    """A pickled objective with its args, and what a worker needs to unpickle it.

    Attributes:
        loaded: the source of each module of the user's that the driver has loaded, by its name.
        sources: the user's modules by relative path, for a node that cannot see the originals.
    """

    payload: bytes
    folder: str
    paths: list[str]
    loaded: dict[str, bytes]
    sources: dict[str, bytes] = field(default_factory=dict)

    def open(self) -> tuple[Any, tuple[Any, ...]]:
        from ray import cloudpickle

        from lipray.runtime.ray_internals import node_folder

        with suppress(OSError):
            os.chdir(self.folder)
        sys.path[:0] = [path for path in self.paths if path not in sys.path]
        if self.sources:
            # A worker is ended by a kill, so its copies go where they are removed with the node.
            self._copies = tempfile.TemporaryDirectory(prefix="lipray-code-", dir=node_folder())
            for name, source in self.sources.items():
                path = Path(self._copies.name, name)
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(source)
            sys.path.append(self._copies.name)
        return cloudpickle.loads(self.payload)


class PinnedModules:
    """An import hook: a worker runs the code that its run began with, though the file is edited or an older copy."""

    def __init__(self, sources: dict[str, bytes]) -> None:
        self._sources = sources

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path) if name in self._sources else None
        if spec and isinstance(spec.loader, SourceFileLoader):
            spec.loader = _PinnedLoader(name, spec.loader.path, self._sources[name])
        return spec


class _PinnedLoader(SourceFileLoader):
    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self._source, self.path)


def pack(objective: Any, args: tuple[Any, ...]) -> Parcel:
    """Raises ValueError, naming the culprit, if the objective cannot be pickled."""
    from ray import cloudpickle

    roots = {module: _import_root(module) for module in _users_modules()}
    # A module that was loaded straight from a file cannot be found by its name, so its code travels in the pickle.
    unfindable = [module for module, root in roots.items() if root is None]
    unfindable = [m for m in unfindable if m.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in unfindable:
        cloudpickle.register_pickle_by_value(module)
    try:
        payload = cloudpickle.dumps((objective, args))
    except Exception as error:
        raise ValueError(
            f"The objective cannot be sent to workers, because {_culprit(objective, args)} cannot be pickled "
            f"({error}). Make the objective a class that creates this in its __init__: each worker builds its own."
        ) from None
    finally:
        for module in unfindable:
            cloudpickle.unregister_pickle_by_value(module)
    paths = [os.path.abspath(path) for path in sys.path if isinstance(path, str) and not _is_installed(path)]
    paths += [str(root) for root in roots.values() if root]
    loaded = {}
    for module in (module for module, root in roots.items() if root):
        with suppress(OSError):
            loaded[module.__name__] = Path(str(module.__file__)).read_bytes()
    return Parcel(payload, os.getcwd(), list(dict.fromkeys(paths)), loaded)


def users_sources() -> dict[str, bytes]:
    """The user's loaded modules and the Python files beside them, which a function may import only when called."""
    script = getattr(sys.modules["__main__"], "__file__", None)
    places = {(root, Path(str(m.__file__)).parent) for m in _users_modules() if (root := _import_root(m))}
    if script and not _is_installed(script):
        beside_script = Path(script).resolve().parent
        places.add((beside_script, beside_script))
    sources: dict[str, bytes] = {}
    room = _MOST_SOURCE
    for root, folder in sorted(places):
        files = [*folder.glob("*.py")]
        for package in folder.glob("*/__init__.py"):
            if not package.parent.name.startswith("lipray"):
                files += package.parent.rglob("*.py")
        for file in files:
            name = file.relative_to(root).as_posix()  # the node may run another system
            with suppress(OSError):
                if name not in sources and (size := file.stat().st_size) <= min(_LARGEST_SOURCE, room):
                    sources[name] = file.read_bytes()
                    room -= size
    return sources


def _is_installed(path: str) -> bool:
    libraries = (sysconfig.get_path("stdlib"), site.getusersitepackages())
    return os.path.abspath(path).startswith(libraries) or "site-packages" in path or "dist-packages" in path


def _users_modules() -> list[ModuleType]:
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and name == vars(module).get("__name__") != "__main__"
        and name.partition(".")[0] not in ("lipray", "lipray_awq", "lipray_bench")
        and isinstance(file := vars(module).get("__file__"), str)
        and file.endswith(".py")
        and not _is_installed(file)
    ]


def _import_root(module: ModuleType) -> Path | None:
    """The folder from which the module's name leads to its file."""
    path = Path(str(module.__file__)).with_suffix("")
    if path.name == "__init__":
        path = path.parent
    names = module.__name__.split(".")
    if path.is_absolute() and list(path.parts[-len(names) :]) == names:
        return path.parents[len(names) - 1]
    return None


def _culprit(objective: Any, args: tuple[Any, ...]) -> str:
    from ray import cloudpickle

    objective, args, objects = args if objective is GivenObjects else (objective, args, {})
    suspects = {f"args[{k}]": arg for k, arg in enumerate(args)}
    suspects |= {f"the choice {label!r} of {name!r}": held for name in objects for label, held in objects[name].items()}
    function = getattr(objective, "func", objective)
    if code := getattr(function, "__code__", None):
        suspects |= {name: function.__globals__[name] for name in code.co_names if name in function.__globals__}
        with suppress(ValueError):
            cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
            suspects |= {name: cell.cell_contents for name, cell in cells}
    owner = getattr(function, "__self__", function)
    suspects |= {f"its attribute {name}": held for name, held in getattr(owner, "__dict__", {}).items()}
    for name, suspect in suspects.items():
        try:
            cloudpickle.dumps(suspect)
        except Exception:
            return f"{name}, a {type(suspect).__name__},"
    return f"something that {getattr(function, '__qualname__', type(function).__name__)} uses"
