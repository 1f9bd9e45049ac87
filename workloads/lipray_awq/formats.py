"""What a job needs to know of a file format: the choices for each part of a model, their bytes, and how to save."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import torch

from lipray_awq.grids import Grid, Tensors
from lipray_awq.preflight import Part, Subject
from lipray_awq.settings import Settings

if TYPE_CHECKING:
    from lipray_awq.own_files import OwnFiles

# From all of a piece's tensors by their full names, to what a file holds of them. It must pickle.
Packer = Callable[[Tensors], dict[str, Any]]

# Each has `open_format(subject, settings) -> Format`, which raises ValueError for a model that it cannot hold.
_MODULES = {"compressed-tensors": "lipray_awq.compressed", "gguf": "lipray_awq.gguf.format"}


@dataclass(frozen=True)
class Choice:
    """One way to store a part, and the bytes that it adds to the file. Without a grid it stays unquantised."""

    grid: Grid | None
    bytes: int


@dataclass(frozen=True)
class Saved:
    """A written model: its format, how many layers are quantised, and the size of its weights' files."""

    format: str
    layers: int
    bytes: int


class Format(Protocol):
    """A file format, for one model. It stays on the driver."""

    @property
    def fuses(self) -> bool:
        """Whether layers that read the same input, such as q, k and v, must share a grid."""

    @property
    def dtype(self) -> torch.dtype:
        """The type in which it stores norms and biases."""

    @property
    def overhead(self) -> int:
        """At least the bytes of all that belongs to no part: the header, norms, biases, a vocabulary."""

    def choices(self, part: Part) -> list[Choice]:
        """Those that the format's engine loads. Layers need a grid. Of one width, `--bits` takes the first."""

    def engines(self, grids: dict[str, Grid]) -> str:
        """A sentence on which programs load a model with these grids, by the paths of their modules."""

    def output(self, folder: Path, own_files: "OwnFiles") -> "Output":
        """Where a model in this format is saved."""


class Output(Protocol):
    """A model in a format, in one folder. What describes it follows the source, except where a user has edited it."""

    def packer(self, grids: dict[str, Grid]) -> Packer:
        """For a model with these grids."""

    def save(self, pieces: Sequence[dict[str, Any]], grids: dict[str, Grid]) -> Saved:
        """Write the packed pieces one at a time, so that a kill leaves no file that looks whole and is not."""

    def is_saved(self) -> bool:
        """Whether the folder holds a whole model."""

    def refresh(self, saved: Saved) -> Saved:
        """Bring all but the weights of a saved model up to date with its source."""

    def load(self, blocks: int) -> None:
        """Load the saved model, which has so many blocks, in the memory that one takes. Raises if it cannot."""


def open_format(subject: Subject, settings: Settings) -> Format:
    opener: Callable[[Any, Settings], Format] = import_module(_MODULES[settings.format]).open_format
    return opener(subject, settings)
