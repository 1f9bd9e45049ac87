"""The job's own files inside the output folder, from which it goes on after a kill."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
from safetensors import safe_open

from lipray.files import replacing, sync, write_atomically
from lipray_awq.scaling import Profile
from lipray_awq.shelf import Lazy, Shelf
from lipray_awq.weights import write_tensors

FOLDER = "lipray"
WEIGHTS_DIGEST = "the digest of the model's weights"
BLOCKS = "blocks"
_FORMAT = 1
# What a job knows of its folder, and not of its model.
_LASTING = ("job", "written", "held", "saved", "saved autoawq")
_PROFILE_TENSORS = ("activation", "weight", "gram")


def refuse_if_foreign(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {out} is a file. Give a new or empty folder.")
    # On some systems a lock's file goes when it is released.
    if any((out / FOLDER / name).exists() for name in ("job.json", "lock")):
        return
    if found := next((path for path in out.rglob("*") if path != out / FOLDER or path.is_file()), None):
        raise ValueError(f"--out {out} holds something else ({found.name}). Give a new or empty folder.")


class Workspace:
    """`OUT/lipray`: named results in job.json, the calibration's tensors, the search's stores, and shelves."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.folder = folder
        self._path = folder / "job.json"
        identity = {"format": _FORMAT, **identity}
        self._state = json.loads(self._path.read_bytes()) if self._path.exists() else {"job": identity}
        # Earlier releases stored no digest.
        stored = {key: value for key, value in identity.items() if key == WEIGHTS_DIGEST} | self._state["job"]
        differing = [key for key in identity | stored if stored.get(key) != identity.get(key)]
        if changed := [f"{k}: {stored.get(k, 'not set')} there, {identity.get(k, 'not set')} now" for k in differing]:
            raise ValueError(
                f"--out {folder.parent} holds another job, and is untouched ({'; '.join(changed)}). "
                "Repeat that job's options, or give a new folder."
            )
        self.put("job", identity)

    def __contains__(self, key: str) -> bool:
        return key in self._state

    def get(self, key: str) -> Any:
        return self._state.get(key)

    def put(self, key: str, value: Any) -> None:
        self._state[key] = value
        write_atomically(self._path, json.dumps(self._state).encode())

    def shelf(self, *place: str) -> Shelf:
        return Shelf(self.folder.joinpath(BLOCKS, *place))

    def clear(self, *place: str) -> None:
        """Delete the shelves at this place, or all. They are moved first, so that a kill cannot leave half of one."""
        trash = self.folder / "trash"
        shutil.rmtree(trash, ignore_errors=True)
        if (path := self.folder.joinpath(BLOCKS, *place)).exists():
            shutil.rmtree(path.rename(trash))

    def start_again(self) -> Path:
        """Set every stage's results aside. Returns the folder that has them."""
        self.clear()
        aside = Path(tempfile.mkdtemp(prefix="earlier-", dir=self.folder))
        for path in [self._path, *self.folder.glob("profiles.safetensors")]:
            shutil.copy(path, aside)
        for path in list(self.folder.glob("*.db*")):
            path.rename(aside / path.name)
        lasting = {key: value for key, value in self._state.items() if key in _LASTING}
        self._state = lasting | {key: None for key in lasting if key.startswith("saved")}
        self.put("job", lasting["job"])
        return aside

    def profiles(self) -> Mapping[str, Profile]:
        return _Profiles(self.folder / "profiles.safetensors", self.get("grid") or {})

    def put_profiles(self, blocks: Sequence[dict[str, Profile]]) -> None:
        def tensors(block: int) -> dict[str, Any]:
            return {f"{name}.{key}": getattr(p, key) for name, p in blocks[block].items() for key in _PROFILE_TENSORS}

        with replacing(self.folder / "profiles.safetensors") as draft:
            write_tensors(draft, Lazy(tensors, len(blocks)), {})
        profiles = (item for block in blocks for item in block.items())
        self.put("grid", {name: {"exponent": p.exponent, "neutral": p.neutral} for name, p in profiles})


class _Profiles(Mapping[str, Profile]):
    """Each is read when it is wanted. Those of a large model take gigabytes."""

    def __init__(self, path: Path, grid: dict[str, dict[str, Any]]) -> None:
        self._path = path
        self._grid = grid

    def __getitem__(self, name: str) -> Profile:
        rest = self._grid[name]
        with safe_open(self._path, "pt") as file:
            return Profile(**{key: file.get_tensor(f"{name}.{key}").clone() for key in _PROFILE_TENSORS}, **rest)

    def __iter__(self) -> Iterator[str]:
        return iter(self._grid)

    def __len__(self) -> int:
        return len(self._grid)


@contextmanager
def open_workspace(out: Path, identity: dict[str, Any]) -> Iterator[Workspace]:
    """One job at a time may have a folder. `identity` is all that its stored results depend on."""
    refuse_if_foreign(out)
    folder = out / FOLDER
    folder.mkdir(parents=True, exist_ok=True)
    sync(out)
    try:
        lock = filelock.FileLock(folder / "lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"Another job is writing to {out}. Wait for it, or give a new folder.") from None
    with lock:
        yield Workspace(folder, identity)
