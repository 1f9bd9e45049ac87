"""Writing a model as a GGUF file, and counting that file's bytes beforehand."""

import math
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
from gguf import GGMLQuantizationType, LlamaFileType
from torch import Tensor

from lipray_awq.gguf.architecture import Architecture
from lipray_awq.gguf.blocks import BlockMatrix
from lipray_awq.gguf.packing import pack
from lipray_awq.gguf.vocabulary import Vocabulary
from lipray_awq.weights import require_finite

Description = dict[str, gguf.GGUFValue]
Packed = dict[str, tuple[str, Tensor]]  # by a tensor's name: that of its type, and a row of bytes for each of its rows
_Layout = tuple[tuple[int, ...], GGMLQuantizationType]

_PLAIN_TYPES = {
    torch.float32: GGMLQuantizationType.F32,
    torch.float16: GGMLQuantizationType.F16,
    torch.bfloat16: GGMLQuantizationType.BF16,
}


def tensor_bytes(shape: tuple[int, ...], kind: GGMLQuantizationType) -> int:
    """With the padding that follows it in a file."""
    return _padded(math.prod(gguf.quant_shape_to_byte_shape(shape, kind)))


class ModelFile:
    """The GGUF file of one model. Tensors go by their names in the checkpoint, and a tied head is left out."""

    def __init__(self, title: str, config: Any, tokenizer: Any, generation: dict[str, Any] | None = None) -> None:
        self.architecture = Architecture(config)
        self.vocabulary = Vocabulary(tokenizer, config, generation or {})
        self._title = title

    def bytes_without_matrices(self, shapes: Mapping[str, tuple[int, ...]]) -> int:
        """The header, whose size does not depend on the tensors' types, and the vectors."""
        named = dict(zip(self.architecture.tensor_names(list(shapes)), shapes.values(), strict=True))
        named |= {name: tuple(tensor.shape) for name, tensor in self.architecture.extra_tensors().items()}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "header"
            self._start(path, {name: (shape, GGMLQuantizationType.F32) for name, shape in named.items()}).close()
            header = _padded(path.stat().st_size)
        return header + sum(
            tensor_bytes(shape, GGMLQuantizationType.F32) for shape in named.values() if len(shape) == 1
        )

    def description(self) -> Description:
        """What the file says of the model, besides its tensors."""
        writer = gguf.GGUFWriter(None, self.architecture.name)
        writer.add_type(gguf.GGUFType.MODEL)
        writer.add_name(self._title)
        writer.add_quantization_version(gguf.GGML_QUANT_VERSION)
        self.architecture.describe(writer)
        self.vocabulary.describe(writer)
        return writer.kv_data[0]

    def write(self, path: Path, pieces: Sequence[Packed], description: Description | None = None) -> None:
        """A piece is fetched only for its turn."""
        layouts = {name: _layout(*value) for piece in pieces for name, value in piece.items()}
        names = dict(zip(layouts, self.architecture.tensor_names(list(layouts)), strict=True))
        extra = packed(self.architecture.extra_tensors())
        named = {names[name]: layout for name, layout in layouts.items()}
        named |= {name: _layout(*value) for name, value in extra.items()}
        with closing(self._start(path, named, description)) as writer:
            for piece in chain(pieces, [extra]):
                for name, (_, rows) in piece.items():
                    data = rows.numpy() if rows.ndim == 2 else rows.view(torch.float32).numpy()
                    writer.write_tensor_data(self.architecture.reordered(names.get(name, name), data))

    def copy(self, path: Path, tensors: list[gguf.ReaderTensor], description: Description) -> None:
        """Write another file's tensors under this description."""
        layouts = {each.name: (tuple(reversed(each.shape.tolist())), each.tensor_type) for each in tensors}
        with closing(self._start(path, layouts, description)) as writer:
            for tensor in tensors:
                writer.write_tensor_data(np.asarray(tensor.data))

    def _start(
        self, path: Path, layouts: dict[str, _Layout], description: Description | None = None
    ) -> gguf.GGUFWriter:
        """A writer that has written all but the tensors' data."""
        writer = gguf.GGUFWriter(path, self.architecture.name)
        writer.kv_data[0].update(description or self.description())
        writer.add_file_type(_file_type(list(layouts.values())))
        for name, (shape, kind) in layouts.items():
            in_bytes = gguf.quant_shape_to_byte_shape(shape, kind)
            writer.add_tensor_info(name, in_bytes, np.dtype(np.uint8), math.prod(in_bytes), kind)
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
        return writer


def _padded(size: int) -> int:
    return gguf.GGUFWriter.ggml_pad(size, gguf.GGUF_DEFAULT_ALIGNMENT)


def packed(tensors: Mapping[str, Any], *, halve: bool = False) -> Packed:
    """If `halve`, a matrix in float32 that has not been rounded is stored in float16."""
    result = {}
    for name, value in tensors.items():
        if isinstance(value, BlockMatrix):
            require_finite(name, value.step.scale)
            require_finite(name, value.offset.scale)
            result[name] = value.type.name, torch.from_numpy(pack(value))
            continue
        if value.ndim == 1:
            value = value.float()  # llama.cpp takes norms and biases in no other type
        elif halve and value.dtype == torch.float32:
            value = value.half()
        require_finite(name, value)
        result[name] = _PLAIN_TYPES[value.dtype].name, value.contiguous().view(torch.uint8)
    return result


def _layout(kind: str, rows: Tensor) -> _Layout:
    return tuple(gguf.quant_shape_from_byte_shape(rows.shape, GGMLQuantizationType[kind])), GGMLQuantizationType[kind]


def _file_type(layouts: list[_Layout]) -> LlamaFileType:
    """The label that programs show: that of the type with the most weights."""
    commonest = max(
        dict.fromkeys(kind for _, kind in layouts),
        key=lambda wanted: sum(math.prod(shape) for shape, kind in layouts if kind == wanted),
    )
    labels = (f"MOSTLY_{commonest.name}", f"MOSTLY_{commonest.name}_S", "ALL_F32")
    return next(LlamaFileType[label] for label in labels if label in LlamaFileType.__members__)
