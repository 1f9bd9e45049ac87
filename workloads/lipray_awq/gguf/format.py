"""GGUF as a `formats.Format`."""

import json
from collections import Counter
from pathlib import Path

import torch
from gguf import GGMLQuantizationType

from lipray_awq.companions import GENERATION
from lipray_awq.formats import Choice
from lipray_awq.gguf.blocks import NARROW_TYPES, types_for
from lipray_awq.gguf.fitting import BlockGrid
from lipray_awq.gguf.output import FILE_NAME, GgufOutput
from lipray_awq.gguf.writing import ModelFile, tensor_bytes
from lipray_awq.grids import Grid
from lipray_awq.own_files import OwnFiles
from lipray_awq.preflight import Part, Subject
from lipray_awq.settings import Settings


def open_format(subject: Subject, settings: Settings) -> "Gguf":
    return Gguf(subject)


class Gguf:
    fuses = False
    dtype = torch.float32

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        config = subject.weights.config
        generation = json.loads(subject.companions.get(GENERATION, b"{}"))
        self._file = ModelFile(Path(subject.checkpoint.name).name, config, subject.tokenizer, generation)
        self._longest_context = config.max_position_embeddings
        shapes = subject.weights.shapes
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
        return " ".join([sentence, *self._file.vocabulary.differences()])

    def output(self, folder: Path, own_files: OwnFiles) -> GgufOutput:
        return GgufOutput(self._subject, self._file, folder, own_files)
