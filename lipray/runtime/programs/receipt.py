"""What a folder's commands have done so far, so that a later attempt at its trial need not pay for it again."""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from lipray.files import write_atomically

RECEIPT = ".lipray-receipt"
# The guard of a program creates this file just after it has ended the program, when lipray is killed.
CUT_OFF = ".lipray-cut-off"


@dataclass
class Receipt:
    """
    Attributes:
        work: a digest of the point, the commands and the templates.
        finished: how many commands have ended well.
        sizes: of the files that are read, at that moment.
    """

    work: str
    finished: int = 0
    sizes: dict[str, int] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path, work: str) -> "Receipt | None":
        """None unless the folder holds a receipt for this very work."""
        try:
            receipt = cls(**json.loads((folder / RECEIPT).read_bytes()))
        except (OSError, ValueError, TypeError):
            return None
        return receipt if receipt.work == work else None

    def save(self, folder: Path, *, durably: bool = False) -> None:
        write_atomically(folder / RECEIPT, json.dumps(asdict(self)).encode(), durably=durably)

    def files_are_whole(self, folder: Path) -> bool:
        """A power cut may have shortened them."""
        try:
            return all((folder / name).stat().st_size == size for name, size in self.sizes.items())
        except OSError:
            return False


def void_receipt(folder: Path) -> None:
    with suppress(OSError):
        (folder / RECEIPT).unlink()
