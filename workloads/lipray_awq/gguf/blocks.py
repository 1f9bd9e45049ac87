"""llama.cpp's block types, and a matrix that is rounded onto one."""

from dataclasses import dataclass, replace

import gguf
import torch
from gguf.quants import IQ4_NL
from torch import Tensor


@dataclass(frozen=True)
class BlockType:
    """A row is cut into blocks, and a block into groups. A weight is `step * levels[code] + offset`.

    A block stores a float16 scale. Its groups' steps are whole multiples of that, and likewise their offsets.

    Attributes:
        multiples: those that a group can store. A block of one group stores none.
        has_offset: without one, the step's sign says on which side the levels reach further.
    """

    name: str
    levels: range | tuple[int, ...]
    group_size: int = 32
    multiples: range = range(1, 2)
    has_offset: bool = False

    @property
    def ggml(self) -> gguf.GGMLQuantizationType:
        return gguf.GGMLQuantizationType[self.name]

    @property
    def block_size(self) -> int:
        return gguf.GGML_QUANT_SIZES[self.ggml][0]

    @property
    def bits(self) -> float:
        """For each weight, with its share of the scales."""
        weights, size = gguf.GGML_QUANT_SIZES[self.ggml]
        return 8 * size / weights


BLOCK_TYPES = {
    block_type.name: block_type
    for block_type in (
        BlockType("Q2_K", range(4), 16, range(16), has_offset=True),
        BlockType("Q3_K", range(-4, 4), 16, range(-32, 32)),
        BlockType("IQ4_XS", IQ4_NL.kvalues, 32, range(-32, 32)),
        BlockType("Q4_K", range(16), 32, range(64), has_offset=True),
        BlockType("Q5_K", range(32), 32, range(64), has_offset=True),
        BlockType("Q6_K", range(-32, 32), 16, range(-128, 128)),
        BlockType("IQ4_NL", IQ4_NL.kvalues),
        BlockType("Q4_1", range(16), has_offset=True),
        BlockType("Q5_0", range(-16, 16)),
        BlockType("Q5_1", range(32), has_offset=True),
        BlockType("Q8_0", range(-127, 128)),
    )
}


@dataclass(frozen=True)
class Scaled:
    """A number for each row and group, as its block's scale times a whole multiple."""

    scale: Tensor
    multiple: Tensor

    def values(self) -> Tensor:
        multiples = self.multiple.unflatten(1, (self.scale.shape[1], -1))
        return (self.scale.float()[..., None] * multiples).flatten(1)

    def rows(self, index: slice | Tensor) -> "Scaled":
        return Scaled(self.scale[index], self.multiple[index])

    def times(self, factors: Tensor) -> "Scaled":
        return Scaled(self.scale * factors[:, None], self.multiple)

    def stored(self) -> "Scaled":
        return Scaled(self.scale.to("cpu", torch.float16, copy=True), self.multiple.to("cpu", copy=True))


@dataclass(frozen=True)
class BlockMatrix:
    """A rounded matrix with one row for each output. Its offsets are zero where the type has none."""

    type: BlockType
    codes: Tensor
    step: Scaled
    offset: Scaled

    def dense(self) -> Tensor:
        levels = torch.tensor(self.type.levels, dtype=torch.float32, device=self.codes.device)
        groups = levels[self.codes.int()].unflatten(1, (-1, self.type.group_size))
        return (groups * self.step.values()[..., None] + self.offset.values()[..., None]).flatten(1)

    def rows(self, index: slice | Tensor) -> "BlockMatrix":
        return BlockMatrix(self.type, self.codes[index], self.step.rows(index), self.offset.rows(index))

    def scale_rows(self, factors: Tensor) -> "BlockMatrix":
        return replace(self, step=self.step.times(factors), offset=self.offset.times(factors))

    def stored(self) -> "BlockMatrix":
        return BlockMatrix(self.type, self.codes.to("cpu", copy=True), self.step.stored(), self.offset.stored())
