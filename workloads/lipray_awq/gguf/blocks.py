"""llama.cpp's block types, and a matrix that is rounded onto one."""

from dataclasses import dataclass

import gguf
import torch
from gguf.quants import IQ4_NL
from torch import Tensor

from lipray_awq.shelf import shelved


@shelved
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
    def has_multiples(self) -> bool:
        return len(self.multiples) > 1


_Q8_0 = BlockType("Q8_0", range(-127, 128))
# In order of size. Q4_0 and Q4_1 are left out: in their bytes IQ4_NL, or a mix of it with Q5_0, loses less.
WIDE_TYPES = (
    BlockType("Q2_K", range(4), 16, range(16), has_offset=True),
    BlockType("Q3_K", range(-4, 4), 16, range(-32, 32)),
    BlockType("IQ4_XS", IQ4_NL.kvalues, 32, range(-32, 32)),
    BlockType("Q4_K", range(16), 32, range(64), has_offset=True),
    BlockType("Q5_K", range(32), 32, range(64), has_offset=True),
    BlockType("Q6_K", range(-32, 32), 16, range(-128, 128)),
    _Q8_0,
)
NARROW_TYPES = (
    BlockType("IQ4_NL", IQ4_NL.kvalues),
    BlockType("Q5_0", range(-16, 16)),
    BlockType("Q5_1", range(32), has_offset=True),
    _Q8_0,
)


def types_for(inputs: int) -> tuple[BlockType, ...]:
    """The types for rows of this width: in blocks of 256 if they fit, else of 32, else none."""
    return next((types for types in (WIDE_TYPES, NARROW_TYPES) if inputs % types[0].block_size == 0), ())


@shelved
@dataclass(frozen=True)
class Scaled:
    """A number for each row and group, as its block's scale times a whole multiple."""

    scale: Tensor
    multiple: Tensor

    def values(self) -> Tensor:
        multiples = self.multiple.unflatten(1, (self.scale.shape[1], -1))
        return (self.scale.float()[..., None] * multiples).flatten(1)

    def split(self, rows: list[int]) -> list["Scaled"]:
        return [Scaled(*part) for part in zip(self.scale.split(rows), self.multiple.split(rows), strict=True)]

    def rescaled(self, factors: Tensor) -> "Scaled":
        return Scaled(self.scale * factors, self.multiple)

    def stored(self) -> "Scaled":
        return Scaled(self.scale.to(torch.float16, copy=True), self.multiple.clone())


@shelved
@dataclass(frozen=True)
class BlockMatrix:
    """A `grids.Matrix` of a block type. Its offsets are zero where the type has none."""

    type: BlockType
    codes: Tensor
    step: Scaled
    offset: Scaled

    def dense(self) -> Tensor:
        levels = torch.tensor(self.type.levels, dtype=torch.float32, device=self.codes.device)
        groups = levels.index_select(0, self.codes.flatten().int()).view(len(self.codes), -1, self.type.group_size)
        return torch.addcmul(self.offset.values()[..., None], groups, self.step.values()[..., None]).flatten(1)

    def split(self, rows: list[int]) -> list["BlockMatrix"]:
        parts = zip(self.codes.split(rows), self.step.split(rows), self.offset.split(rows), strict=True)
        return [BlockMatrix(self.type, *part) for part in parts]

    def rescaled(self, factors: Tensor) -> "BlockMatrix":
        return BlockMatrix(self.type, self.codes, self.step.rescaled(factors), self.offset.rescaled(factors))

    def stored(self, dtype: torch.dtype) -> "BlockMatrix":
        """Every type's scales are float16."""
        return BlockMatrix(self.type, self.codes.clone(), self.step.stored(), self.offset.stored())
