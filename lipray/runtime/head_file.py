"""The file beside a store by which jobs find its driver. It holds Ray's token, so only its owner may read it."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from lipray.errors import StoreError
from lipray.files import replacing


@dataclass(frozen=True)
class Head:
    """What the last driver of a joined run said. Only the holder of the store's lock writes it.

    Attributes:
        call: what all jobs must agree on, beside the store's settings.
        token: None once the driver has left.
        address: None while Ray starts, and once the driver has left.
        began: when the run began, on the wall clock. None until a driver has committed its settings.
        ended: whether the run came to its end, so that no job is to take over.
    """

    call: dict[str, Any]
    token: str | None = None
    address: str | None = None
    began: float | None = None
    ended: bool = False

    @property
    def is_starting(self) -> bool:
        return bool(self.token and not self.address)


def head_path(store: Path) -> Path:
    return store.with_name(f"{store.name}.join")


def read_head(store: Path) -> Head | None:
    path = head_path(store)
    with suppress(OSError):
        os.listdir(path.parent)  # makes NFS look again
    try:
        with path.open("rb") as file:
            # Whoever wrote it chooses the code that this job runs.
            if not _is_private(os.fstat(file.fileno())):
                raise PermissionError
            found = json.load(file)
        return Head(**{field.name: found[field.name] for field in fields(Head) if field.name in found})
    except PermissionError:
        raise StoreError(
            f"{path} is not this user's alone, and only one user's jobs can share a run. If none is going, delete it."
        ) from None
    except (OSError, ValueError, TypeError):
        return None


def write_head(store: Path, head: Head) -> None:
    path = head_path(store)
    try:
        with replacing(path) as draft, open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            if not _is_private(os.fstat(file.fileno())):
                raise StoreError(f"The disk of {store} keeps no file private, and join needs one for Ray's token.")
            json.dump(asdict(head), file)
    except OSError as error:
        raise StoreError(f"Cannot write to {path}: {error.strerror}.") from None


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & 0o077
