"""The compressed-tensors format: what transformers loads of it, and its bytes."""

import math
from pathlib import Path

from lipray_awq.checkpoint_folder import CheckpointFolder
from lipray_awq.formats import Choice
from lipray_awq.grids import Grid
from lipray_awq.own_files import OwnFiles
from lipray_awq.preflight import Part, Subject
from lipray_awq.rounding import Quantizer, SymmetricQuantizer
from lipray_awq.serving import engines
from lipray_awq.settings import BITS, Settings

_SMALL_GROUP = 16  # for a layer that no usual size divides
_SHAPE_BYTES = 16  # a packed layer stores its shape as two int64
# A tensor's entry in a safetensors header, besides its name: the longest suffix, type, shape and offsets.
_ENTRY_BYTES = 110
_TENSORS_OF_A_PACKED_LAYER = 4
_HEADER_BYTES = 256  # the header's length, metadata and padding


class CompressedTensors:
    """Layers are packed. transformers cannot load a packed embedding, so that has a byte for each weight."""

    fuses = True

    def __init__(self, subject: Subject, settings: Settings) -> None:
        self._subject = subject
        self._settings = settings
        self.dtype = subject.weights.dtype
        self._tied = all(part.kind != "head" for part in subject.parts)

    @property
    def overhead(self) -> int:
        paths = [path for part in self._subject.parts for path in part.shapes]
        entries = _TENSORS_OF_A_PACKED_LAYER * sum(len(path) + _ENTRY_BYTES for path in paths)
        others = sum(len(name) + _ENTRY_BYTES + size for name, size in self._subject.other_bytes.items())
        return _HEADER_BYTES + entries + others

    def choices(self, part: Part) -> list[Choice]:
        shapes = list(part.shapes.values())
        outputs, inputs = shapes[0]
        number = self.dtype.itemsize
        offered = (self._settings.group_size,) if self._settings.is_uniform else self._settings.group_sizes
        sizes = [size for size in offered if inputs % size == 0] or [math.gcd(inputs, _SMALL_GROUP)]
        unquantised = [] if part.kind == "layers" else [Choice(None, outputs * inputs * number)]
        if part.kind == "embedding":
            copies = 2 if self._tied else 1  # a tied head stores the steps again
            return unquantised + [
                Choice(SymmetricQuantizer(8, size), outputs * (inputs + copies * number * inputs // size))
                for size in dict.fromkeys([inputs, *sizes])
            ]
        grids = [Quantizer(bits, size) for bits in BITS for size in sizes]
        return unquantised + [Choice(grid, sum(self._packed_bytes(grid, *s) for s in shapes)) for grid in grids]

    def _packed_bytes(self, grid: Quantizer, outputs: int, inputs: int) -> int:
        def packed(count: int) -> int:
            return 4 * math.ceil(count * grid.bits / 32)

        steps_and_zeros = inputs // grid.group_size * (outputs * self.dtype.itemsize + packed(outputs))
        return outputs * packed(inputs) + steps_and_zeros + _SHAPE_BYTES

    def engines(self, grids: dict[str, Grid]) -> str:
        tables = [path for part in self._subject.parts if part.kind != "layers" for path in part.shapes]
        layers = [grid for path, grid in grids.items() if path not in tables and isinstance(grid, Quantizer)]
        return engines(layers, packs=self._subject.weights.family.packs, tables=any(path in grids for path in tables))

    def output(self, folder: Path, own_files: OwnFiles) -> CheckpointFolder:
        return CheckpointFolder(self._subject, folder, own_files)


def open_format(subject: Subject, settings: Settings) -> CompressedTensors:
    if not subject.weights.family.packs and (settings.size or settings.rounds_embedding):
        flag = "--size" if settings.size else "--embedding-bits"
        raise ValueError(
            f"transformers cannot load {subject.weights.config.model_type} models packed, "
            f"so they are saved at full size. Leave out {flag}."
        )
    return CompressedTensors(subject, settings)
