"""What a matrix can be rounded onto. Matrices have one row for each output, and are computed with in float32."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor


class Matrix(Protocol):
    """A rounded matrix. It travels between processes, so it must pickle."""

    def dense(self) -> Tensor:
        """The values that an engine decodes."""

    def split(self, rows: list[int]) -> Sequence["Matrix"]:
        """The layers of a stack, which have these numbers of rows."""

    def rescaled(self, factors: Tensor) -> "Matrix":
        """With the same codes, and each row times its positive factor, from a column of them. It costs no bytes."""

    def stored(self, dtype: torch.dtype) -> "Matrix":
        """On the CPU, with scales as exact as the file holds them. `dtype` is the format's."""


class Levels(Protocol):
    """The values that each weight of one matrix may take, once its scales are fixed."""

    def nearest(self, column: int, values: Tensor) -> Tensor:
        """For each row, the allowed value of this column that is nearest. GPTQ calls it for each column."""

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
