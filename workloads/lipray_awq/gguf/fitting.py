"""Choosing the steps and offsets of a block type for a matrix.

Each group tries several ranges, refits each by weighted least squares, and keeps the one with the least error. That is
llama-quantize's approach too. The weight of an input is its entry on the Hessian's diagonal.
"""

from dataclasses import dataclass
from functools import cache, partial
from itertools import product

import torch
from torch import Tensor

from lipray_awq.devices import joined, products, rows_at_once
from lipray_awq.gguf.blocks import BlockMatrix, BlockType, Scaled
from lipray_awq.grids import Ladder

# By how many levels a group's range may pass the type's, or fall short of it. It is clipped to fit.
_OVERHANGS = (0.0, -1.5, -1.0, -0.5, 0.5, 1.0, 1.5, 2.2, 3.0)
_MOST_CLIPPED_BITS = 6  # with more, a search gains too little for its time


@dataclass(frozen=True)
class BlockGrid:
    """A block type as a `grids.Grid`."""

    type: BlockType

    @property
    def name(self) -> str:
        return self.type.name

    @property
    def bits(self) -> int:
        return (len(self.type.levels) - 1).bit_length()

    @products(quick=False)  # an error is a small difference of large products
    def fit(self, weights: Tensor, hessian: Tensor) -> "_Levels":
        importance = hessian.diagonal().reshape(-1, 1, self.type.group_size)
        importance = importance / importance.sum(-1, keepdim=True)
        rows = rows_at_once(weights)
        overhangs = _OVERHANGS if self.bits <= _MOST_CLIPPED_BITS else _OVERHANGS[:1]
        pieces = [_Groups(self.type, piece, importance).fit(overhangs) for piece in weights.split(rows)]
        return _Levels(self.type, *joined(pieces))


class _Levels:
    """The `grids.Levels` of a matrix whose steps and offsets are fixed."""

    def __init__(self, block_type: BlockType, step: Scaled, offset: Scaled) -> None:
        self._type = block_type
        self._step = step
        self._offset = offset
        self._by_group = step.values().T.contiguous(), offset.values().T.contiguous()

    def ladder(self, columns: Tensor) -> Ladder:
        step, offset = (each[columns // self._type.group_size] for each in self._by_group)
        levels = self._type.levels
        uneven = () if isinstance(levels, range) else ((slice(None), partial(_nearest_levels, self._type)),)
        lowest, highest = (torch.full_like(step, end) for end in (levels[0], levels[-1]))
        return Ladder(step, _reciprocal(step), offset, lowest, highest, uneven)

    def matrix(self, weights: Tensor) -> BlockMatrix:
        groups = weights.unflatten(1, (-1, self._type.group_size)) - self._offset.values()[..., None]
        codes = _nearest_codes(self._type, groups.mul_(_reciprocal(self._step.values())[..., None]))
        return BlockMatrix(self._type, codes.flatten(1).contiguous(), self._step, self._offset)


class _Groups:
    """Some rows of a matrix, indexed by group, place in the group and row. A group's importances sum to 1."""

    def __init__(self, block_type: BlockType, weights: Tensor, importance: Tensor) -> None:
        self._type = block_type
        self._weights = weights.T.contiguous().unflatten(0, (-1, block_type.group_size))
        self._importance = importance
        self._low = self._weights.amin(1, keepdim=True)
        self._high = self._weights.amax(1, keepdim=True)
        self._mean = importance @ self._weights
        self._mean_square = importance @ self._weights.square()

    def fit(self, overhangs: tuple[float, ...]) -> tuple[Scaled, Scaled]:
        """The steps and offsets, as the type stores them."""
        tries = [self._refit(*start) for overhang in overhangs for start in self._ranges(overhang)]
        steps, offsets, errors = (torch.stack(column) for column in zip(*tries, strict=True))
        best = errors.min(0, keepdim=True).indices
        step = self._as_stored(steps.gather(0, best)[0])
        offset = self._as_stored(offsets.gather(0, best)[0])
        return self._best_multiples(step, offset) if self._type.has_multiples else (step, offset)

    def _ranges(self, overhang: float) -> list[tuple[Tensor, Tensor]]:
        """Two steps and offsets: one for each end of the levels."""
        levels = self._type.levels
        stretch = 1 + overhang / len(levels)
        if not self._type.has_offset:
            extreme = torch.where(self._high > -self._low, self._high, self._low)
            return [(extreme / (end * stretch), torch.zeros_like(extreme)) for end in (levels[0], levels[-1])]
        low = self._allowed_offsets(self._low)
        step = (self._high - low) / (levels[-1] * stretch)
        return [(step, low), (step, self._high - levels[-1] * step)]

    def _refit(self, step: Tensor, offset: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """With the codes that these give, the best step and offset, and their mean squared error."""
        levels = self._levels(step, offset)
        cross = self._importance @ (levels * self._weights)
        if not self._type.has_offset:
            step = cross * _reciprocal(self._importance @ levels.square_())
            return step, offset, self._mean_square - step * cross
        mean = self._importance @ levels
        square = self._importance @ levels.square_()
        slope = (cross - mean * self._mean) * _reciprocal(square - mean.square())
        offset = self._allowed_offsets(self._mean - slope * mean)
        cross = cross - offset * mean
        step = (cross * _reciprocal(square)).clamp(min=0)
        return step, offset, self._mean_square - offset * (2 * self._mean - offset) - step * cross

    def _allowed_offsets(self, offsets: Tensor) -> Tensor:
        """The groups of a block share their offset's sign."""
        return offsets.clamp(max=0) if self._type.has_multiples else offsets

    def _as_stored(self, values: Tensor) -> Scaled:
        """The largest of each block takes the largest multiple."""
        multiples = self._type.multiples
        blocks = values[:, 0].T.unflatten(1, (-1, self._type.block_size // self._type.group_size))
        extreme = blocks.gather(2, blocks.abs().argmax(2, keepdim=True))
        scale = (extreme / max(multiples[0], multiples[-1], key=abs)).half().float()
        multiple = (blocks * _reciprocal(scale)).round().clamp(multiples[0], multiples[-1])
        return Scaled(scale[..., 0], multiple.flatten(1).to(torch.int8))

    def _best_multiples(self, step: Scaled, offset: Scaled) -> tuple[Scaled, Scaled]:
        """The nearest multiple is not always the best, so its neighbours are tried too."""
        moves = product((0, -1, 1), (0, -1, 1) if self._type.has_offset else (0,))
        tries = [(self._moved(step, by_step), self._moved(offset, by_offset)) for by_step, by_offset in moves]
        best = torch.stack([self._error(*pair) for pair in tries]).min(0, keepdim=True).indices
        steps, offsets = (torch.stack([each.multiple for each in column]) for column in zip(*tries, strict=True))
        return Scaled(step.scale, steps.gather(0, best)[0]), Scaled(offset.scale, offsets.gather(0, best)[0])

    def _moved(self, scaled: Scaled, move: int) -> Scaled:
        multiples = self._type.multiples
        return Scaled(scaled.scale, (scaled.multiple.int() + move).clamp(multiples[0], multiples[-1]).to(torch.int8))

    def _error(self, step: Scaled, offset: Scaled) -> Tensor:
        steps, offsets = (scaled.values().T[:, None].contiguous() for scaled in (step, offset))
        miss = self._levels(steps, offsets).mul_(steps).add_(offsets).sub_(self._weights)
        return (self._importance @ miss.square_())[:, 0].T

    def _levels(self, step: Tensor, offset: Tensor) -> Tensor:
        shifted = self._weights - offset if self._type.has_offset else self._weights
        return _nearest_levels(self._type, shifted * _reciprocal(step))


def _reciprocal(values: Tensor) -> Tensor:
    """0 for 0, so that a group of zeros stays one."""
    return values.reciprocal().nan_to_num_(posinf=0, neginf=0)


def _nearest_levels(block_type: BlockType, values: Tensor) -> Tensor:
    """It overwrites `values`."""
    levels = block_type.levels
    if isinstance(levels, range):
        return values.round_().clamp_(levels[0], levels[-1])
    return _look_up(_tables(levels, values.device)[1], levels, values)


def _nearest_codes(block_type: BlockType, values: Tensor) -> Tensor:
    """It overwrites `values`."""
    levels = block_type.levels
    if isinstance(levels, range):
        return _nearest_levels(block_type, values).sub_(levels[0]).to(torch.uint8)
    return _look_up(_tables(levels, values.device)[0], levels, values)


@cache
def _tables(levels: tuple[int, ...], device: torch.device) -> tuple[Tensor, Tensor]:
    """The nearest code and level in each half unit. Levels are whole, so no half unit has two."""
    table = torch.tensor(levels, dtype=torch.float32, device=device)
    middles = torch.arange(levels[0] + 0.25, levels[-1] + 0.5, 0.5, device=device)
    codes = (middles[:, None] - table).abs().argmin(1)
    return codes.to(torch.uint8), table[codes]


def _look_up(table: Tensor, levels: tuple[int, ...], values: Tensor) -> Tensor:
    halves = values.nan_to_num_().clamp_(levels[0], levels[-1]).sub_(levels[0]).mul_(2).int()
    return table.index_select(0, halves.flatten()).view(values.shape)
