"""The folder of public data that some problems read. None of it comes with lipray."""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lipray.files import write_atomically

Folder = str | os.PathLike[str]


def data_file(data: Folder | None, *parts: str) -> Path:
    """A file in the data folder, or an error that says what is missing."""
    inside = Path(*parts)
    remedy = "docs/bench.md says where to get it."
    if data is None:
        raise ValueError(f"it reads {inside}. Give the folder that holds it, with --data or data=. {remedy}")
    path = Path(data).absolute() / inside
    if not path.is_file():
        raise ValueError(f"there is no file {path}. {remedy}")
    return path


def kept(kind: str, identity: str, compute: Callable[[], Any]) -> Any:
    """Plain data that takes seconds to compute, by way of the user's cache folder."""
    key = hashlib.sha256(identity.encode()).hexdigest()
    path = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache", "lipray", f"{kind}-{key[:24]}.json")
    with contextlib.suppress(OSError, ValueError):
        return json.loads(path.read_text(encoding="utf-8"))
    data = compute()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, json.dumps(data).encode(), durably=False)
    return data


def file_digest(path: Folder) -> str:
    status = os.stat(path)
    return _digest(os.path.abspath(path), status.st_mtime_ns, status.st_size)


@functools.cache
def _digest(path: str, modified: int, size: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
