"""What a matrix can be rounded onto. Matrices have one row for each output, and are computed with in float32."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class Matrix(Protocol):
    """A rounded matrix: a dataclass of tensors that each have a row for each of its own."""

    def dense(self) -> Tensor:
        """The values that an engine decodes."""

    def split(self, rows: list[int]) -> Sequence["Matrix"]:
        """The layers of a stack, which have these numbers of rows."""

    def rescaled(self, factors: Tensor) -> "Matrix":
        """With the same codes, and each row times its positive factor, from a column of them. It costs no bytes."""

    def stored(self, dtype: torch.dtype) -> "Matrix":
        """With scales as exact as the file holds them. `dtype` is the format's."""


# Changed parameters by name, such as "mlp.up_proj.weight" in a block.
Tensors = dict[str, Matrix | Tensor]


def dense(value: Matrix | Tensor, *, transposed: bool) -> Tensor:
    """As a parameter holds it."""
    if isinstance(value, Tensor):
        return value
    return value.dense().T.contiguous() if transposed else value.dense()


class Ladder(NamedTuple):
    """The values that some columns of a matrix may take: `step * level + offset`. Its tensors have a row a column.

    Attributes:
        lowest, highest: the levels are the whole numbers between them,
        uneven: except in these rows of the matrix, where a function finds the nearest.
    """

    step: Tensor
    reciprocal: Tensor
    offset: Tensor
    lowest: Tensor
    highest: Tensor
    uneven: tuple[tuple[slice, Callable[[Tensor], Tensor]], ...] = ()

    def nearest(self, values: Tensor) -> Tensor:
        in_steps = (values - self.offset).mul_(self.reciprocal)
        levels = in_steps.round().clamp_(self.lowest, self.highest)
        for rows, snap in self.uneven:
            levels[..., rows] = snap(in_steps[..., rows])
        return torch.addcmul(self.offset, levels, self.step)

    def columns(self) -> Iterator["Ladder"]:
        return (Ladder._make((*column, self.uneven)) for column in zip(*self[:-1], strict=True))


class Levels(Protocol):
    """The values that each weight of one matrix may take, once its scales are fixed."""

    def ladder(self, columns: Tensor) -> Ladder:
        """Those of the columns that have these numbers."""

    def matrix(self, weights: Tensor) -> Matrix:
        """All the weights, each rounded to its nearest allowed value."""


class Grid(Protocol):
    """A way to store a matrix, such as 4 bits in groups of 64. It must pickle."""

    @property
    def name(self) -> str:
        """What users see, and what a job stores. No two grids of a format share it."""

    @property
    def bits(self) -> int:
        """Of a code, without the scales."""

    def fit(self, weights: Tensor, hessian: Tensor) -> Levels:
        """Choose the scales. `hessian` is the mean of xxᵀ over the inputs x, damped."""
