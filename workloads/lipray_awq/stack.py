"""Layers that read one input are rounded as one stacked matrix, even where each has a grid of its own."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from lipray_awq.families import Group
from lipray_awq.grids import Grid, Ladder, Levels, Matrix
from lipray_awq.network import Network


def group_grid(network: Network, block: int, group: Group, grids: dict[str, Grid], default: Grid) -> Grid:
    """The grid of a group's stacked weights, from its layers' grids by path."""
    each = [grids.get(path, default) for path in network.family.paths(block, group)]
    if len({grid.name for grid in each}) == 1:
        return each[0]
    return _Stack(each, network.rows(block, group))


@dataclass(frozen=True)
class _Stack:
    grids: list[Grid]
    rows: list[int]

    @property
    def name(self) -> str:
        return "+".join(grid.name for grid in self.grids)

    @property
    def bits(self) -> int:
        return min(grid.bits for grid in self.grids)

    def fit(self, weights: Tensor, hessian: Tensor) -> Levels:
        layers = zip(self.grids, weights.split(self.rows), strict=True)
        return _StackedLevels([grid.fit(layer, hessian) for grid, layer in layers], self.rows)


@dataclass(frozen=True)
class _StackedLevels:
    levels: list[Levels]
    rows: list[int]

    def ladder(self, columns: Tensor) -> Ladder:
        ladders = [levels.ladder(columns) for levels in self.levels]
        places = [slice(*ends) for ends in pairwise([0, *accumulate(self.rows)])]
        uneven = tuple((rows, snap) for rows, each in zip(places, ladders, strict=True) for _, snap in each.uneven)
        tensors = (torch.cat(layers, 1) for layers in zip(*(each[:-1] for each in ladders), strict=True))
        return Ladder._make((*tensors, uneven))

    def matrix(self, weights: Tensor) -> Matrix:
        layers = zip(self.levels, weights.split(self.rows), strict=True)
        return _StackedMatrix([levels.matrix(layer) for levels, layer in layers], self.rows)


@dataclass(frozen=True)
class _StackedMatrix:
    layers: list[Matrix]
    rows: list[int]

    def dense(self) -> Tensor:
        return torch.cat([layer.dense() for layer in self.layers])

    def split(self, rows: list[int]) -> Sequence[Matrix]:
        assert rows == self.rows
        return self.layers

    def rescaled(self, factors: Tensor) -> Matrix:
        layers = zip(self.layers, factors.split(self.rows), strict=True)
        return _StackedMatrix([layer.rescaled(part) for layer, part in layers], self.rows)

    def stored(self, dtype: torch.dtype) -> Matrix:
        return _StackedMatrix([layer.stored(dtype) for layer in self.layers], self.rows)
