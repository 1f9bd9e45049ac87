"""What tells one objective from another when a store is opened again."""

import functools
import hashlib
import inspect
import json
import os
from typing import Any

from lipray.results.plain import plain_data

# Stores hold what `identity` gave, so these three can never change.
_LONGEST_ARGS = 2000
_SHOWN_OF_LONG_ARGS = 80
_DEEPEST = 10


def check_objective(objective: Any, args: tuple[Any, ...]) -> None:
    """Refuse an objective that could never be called."""
    if not callable(objective):
        raise ValueError(f"The objective must be a function or a class, not {objective!r}.")
    is_class = isinstance(objective, type)
    if is_class and not any("__call__" in vars(base) for base in objective.__mro__):
        raise ValueError(f"The class {objective.__name__} needs a __call__(self, x) method to be an objective.")
    if inspect.iscoroutinefunction(objective):
        raise ValueError("The objective cannot be async. Wrap it: lambda x: asyncio.run(objective(x)).")
    try:
        signature = inspect.signature(objective, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*(args if is_class else (None, *args)))
    except TypeError as error:
        given = f"built with the {len(args)} args" if is_class else f"called with the point and the {len(args)} args"
        raise ValueError(
            f"The objective cannot be {given}: {error}. Named parameters arrive as one dict; pass the rest in args=."
        ) from None


def identity(objective: Any, args: tuple[Any, ...]) -> dict[str, Any]:
    """Its name and its plain arguments, not its code, which may be mended in mid-study: `inputs.py` watches that."""
    found: dict[str, Any] = {}
    if isinstance(objective, functools.partial):
        found["bound arguments"] = _fingerprint([objective.args, objective.keywords])
        objective = objective.func
    if is_own_objective(objective):
        found |= plain_data(objective.identity)
    else:
        named = objective if hasattr(objective, "__qualname__") else type(objective)
        found |= {"objective": named.__qualname__, "module": getattr(named, "__module__", None)}
    return found | {"args": _fingerprint(args)}


def is_own_objective(objective: Any) -> bool:
    """Whether it is one of lipray's, such as a program, which state their own identity and inputs."""
    return isinstance(getattr(objective, "identity", None), dict) and type(objective).__module__.startswith("lipray")


def _fingerprint(data: Any) -> Any:
    plain = _plain(data)
    text = json.dumps(plain, sort_keys=True)
    if len(text) <= _LONGEST_ARGS:
        return plain
    return f"{text[:_SHOWN_OF_LONG_ARGS]}... (SHA-256 {hashlib.sha256(text.encode()).hexdigest()})"


def _plain(data: Any, depth: int = 0) -> Any:
    """Plain data as it is, and anything else by its type, since its text may hold an address in memory."""
    if isinstance(data, list | tuple) and depth < _DEEPEST:
        return [_plain(entry, depth + 1) for entry in data]
    if isinstance(data, dict) and depth < _DEEPEST and all(isinstance(key, str | int) for key in data):
        return {str(key): _plain(entry, depth + 1) for key, entry in data.items()}
    if data is None or isinstance(data, str | int | float) or getattr(data, "shape", None) == ():
        return plain_data(data)
    return os.fsdecode(data) if isinstance(data, os.PathLike) else f"<{type(data).__name__}>"
