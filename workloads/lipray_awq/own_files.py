"""Telling the files that the job wrote from those that a user has edited since, which stay as they are."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from lipray.files import write_atomically
from lipray_awq.progress import say
from lipray_awq.workspace import Workspace


class OwnFiles:
    """The digests of what the job has written, or is about to write, to each path of its folder."""

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._out = workspace.folder.parent
        self._written: dict[str, list[str]] = workspace.get("written") or {}
        self._named: set[str] = set()

    def has(self, path: Path) -> bool:
        return self._name(path) in self._written

    def note(self, path: Path, content: bytes) -> None:
        """Call it before writing, so that a kill cannot make the job's own file look edited."""
        digests = self._written.setdefault(self._name(path), [])
        if digests[-1:] != [digest := _digest(content)]:
            digests.append(digest)
            self._workspace.put("written", self._written)

    def settle(self, path: Path) -> None:
        """Call it after writing. From then on an earlier version is an edit too."""
        digests = self._written.get(self._name(path), [])
        if len(digests) > 1:
            del digests[:-1]
            self._workspace.put("written", self._written)

    def is_edited(self, path: Path, content: bytes) -> bool:
        name = self._name(path)
        if _digest(content) in self._written.get(name, []):
            return False
        if name not in self._named:
            self._named.add(name)
            say(f"{name} is not as the job wrote it, so the edits stay. For a new one, delete it and run this again.")
        return True

    def hold(self, path: Path, text: str | None) -> None:
        """Keep an edited file's text while the file is off the disk. None lets it go."""
        self._workspace.put("held", (self._workspace.get("held") or {}) | {self._name(path): text})

    def held(self, path: Path) -> str | None:
        return (self._workspace.get("held") or {}).get(self._name(path))

    def write(self, path: Path, content: bytes | None, earlier: Callable[[], bytes | None] | None = None) -> None:
        """Write a file, or for None remove it, unless it was edited.

        `earlier` gives what a release without this record would have written there.
        """
        present = path.read_bytes() if path.exists() else None
        if present is not None and earlier and not self.has(path) and present == earlier():
            self.note(path, present)
        if content is not None:
            self.note(path, content)
        if present != content and (present is None or not self.is_edited(path, present)):
            if content is None:
                path.unlink()
            else:
                path.parent.mkdir(parents=True, exist_ok=True)
                write_atomically(path, content)
        self.settle(path)

    def _name(self, path: Path) -> str:
        return path.relative_to(self._out).as_posix()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
