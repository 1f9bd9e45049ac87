"""GGUF as a `formats.Format`."""

import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from gguf import GGMLQuantizationType
from torch import Tensor

from lipray.files import sync
from lipray_awq.formats import Choice, Part, Quantized, Saved
from lipray_awq.gguf.blocks import NARROW_TYPES, BlockMatrix, types_for
from lipray_awq.gguf.fitting import BlockGrid
from lipray_awq.gguf.writing import ModelFile, tensor_bytes
from lipray_awq.grids import Grid
from lipray_awq.settings import Settings

if TYPE_CHECKING:
    from lipray_awq.preflight import Subject

FILE_NAME = "model.gguf"


def open_format(subject: "Subject", settings: Settings) -> "Gguf":
    return Gguf(subject)


class Gguf:
    fuses = False
    dtype = torch.float32

    def __init__(self, subject: "Subject") -> None:
        self._subject = subject
        model = subject.checkpoint.load()
        self._file = ModelFile(Path(subject.checkpoint.name).name, model.config, subject.tokenizer)
        self._longest_context = model.config.max_position_embeddings
        shapes = {name: tuple(parameter.shape) for name, parameter in model.named_parameters()}
        block_size = NARROW_TYPES[0].block_size
        for name, shape in shapes.items():
            if len(shape) == 2 and not types_for(shape[1]):
                raise ValueError(
                    f"GGUF rounds rows in blocks of {block_size}, and those of {name} have {shape[1]} weights. "
                    "Leave out --format."
                )
        self.overhead = self._file.bytes_without_matrices(shapes)

    def choices(self, part: Part) -> list[Choice]:
        shapes = list(part.shapes.values())

        def size(kind: GGMLQuantizationType) -> int:
            return sum(tensor_bytes(shape, kind) for shape in shapes)

        choices = [Choice(BlockGrid(kind), size(kind.ggml)) for kind in types_for(shapes[0][1])]
        return choices if part.kind == "layers" else [*choices, Choice(None, size(GGMLQuantizationType.F16))]

    def engines(self, grids: dict[str, Grid]) -> str:
        counts = Counter(grid.name for grid in grids.values()).most_common()
        types = ", ".join(f"{count} in {name}" for name, count in counts)
        sentence = f"llama.cpp loads {FILE_NAME}, whose matrices are {types}."
        context = self._file.architecture.context_length
        if context < self._longest_context:
            sentence += f" It has no sliding window for this model, so the file's context is {context:,} tokens."
        return sentence

    def save(self, model: Quantized, folder: Path) -> Saved:
        changed = dict(model.outer)
        for block, tensors in enumerate(model.blocks):
            changed |= {f"{self._subject.family.blocks}.{block}.{name}": value for name, value in tensors.items()}
        contents: dict[str, BlockMatrix | Tensor] = {}
        for name, parameter in self._subject.checkpoint.load().named_parameters():
            value = changed.get(name, parameter.data)
            assert isinstance(value, BlockMatrix | Tensor)
            if isinstance(value, Tensor) and value.ndim == 2 and value.dtype != torch.bfloat16:
                value = value.half()
            contents[name] = value
        layers = sum(isinstance(value, BlockMatrix) for tensors in model.blocks for value in tensors.values())
        if not layers:
            raise RuntimeError(f"No layer of {self._subject.checkpoint.name} was quantised, so nothing was saved.")

        folder.mkdir(parents=True, exist_ok=True)
        partial = folder / f".{FILE_NAME}.partial"
        try:
            self._file.write(partial, contents)
            sync(partial)
            os.replace(partial, folder / FILE_NAME)
        finally:
            partial.unlink(missing_ok=True)
        sync(folder)
        return Saved("gguf", layers, (folder / FILE_NAME).stat().st_size)

    def is_saved(self, folder: Path) -> bool:
        return (folder / FILE_NAME).is_file()
