"""The grid of evenly spaced levels in groups, and AWQ's clipping of their ranges."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lipray_awq.devices import rows_at_once
from lipray_awq.grids import Ladder
from lipray_awq.shelf import shelved

_CLIP_SHARES = [1 - k / 20 for k in range(10)]  # autoawq's grid
_LEAST_RANGE = 1e-5  # of a group, as in autoawq
# `fit` tries this many widths of a range, which cut up to so many levels and at most this share. At 3 bits that is
# about autoawq's grid.
_TRIED_STEPS = 10
_SHRINK_LEVELS = 3.6
_MOST_SHRINK = 0.6


@shelved
@dataclass(frozen=True)
class Rounded:
    """A matrix as `(codes - zero) * step`, with a step and a zero for each row and group of columns."""

    codes: Tensor
    step: Tensor
    zero: Tensor

    def dense(self) -> Tensor:
        codes = self.codes.view(*self.step.shape, -1).float()
        return (codes - self.zero[..., None]).mul_(self.step[..., None]).flatten(1)

    def split(self, rows: list[int]) -> list["Rounded"]:
        parts = (tensor.split(rows) for tensor in (self.codes, self.step, self.zero))
        return [Rounded(*part) for part in zip(*parts, strict=True)]

    def rescaled(self, factors: Tensor) -> "Rounded":
        return Rounded(self.codes, self.step * factors, self.zero)

    def stored(self, dtype: torch.dtype) -> "Rounded":
        return Rounded(self.codes.clone(), self.step.to(dtype, copy=True), self.zero.clone())


@dataclass(frozen=True)
class Quantizer:
    """Asymmetric group quantisation, as in AWQ (Lin and others, 2024). Matrices have one row for each output."""

    bits: int
    group_size: int

    @property
    def name(self) -> str:
        return f"{self.bits}g{self.group_size}"

    @property
    def top(self) -> int:
        return 2**self.bits - 1

    def nearest(self, weights: Tensor, limit: Tensor | None = None) -> Rounded:
        """Round to nearest, after clamping each row and group to ± its limit."""
        groups = self._groups(weights)
        if limit is not None:
            groups = _clamp(groups.clone(), -limit, limit)
        step, zero = self._levels(groups.amin(-1, keepdim=True), groups.amax(-1, keepdim=True))
        codes = (groups / step).round_().add_(zero).clamp_(0, self.top)
        return Rounded(codes.flatten(1).to(torch.uint8), step[..., 0], zero[..., 0].to(torch.uint8))

    def simulate(self, weights: Tensor) -> Tensor:
        """`nearest(weights).dense()`, without the codes."""
        groups = self._groups(weights)
        step, zero = self._levels(groups.amin(-1, keepdim=True), groups.amax(-1, keepdim=True))
        return _clamp((groups / step).round_(), -zero, self.top - zero).mul_(step).flatten(1)

    def clip_limits(self, weights: Tensor, gram: Tensor, unclipped: int = 0) -> Tensor:
        """For each row and group, the limit with the least error in its part of the output.

        `gram` holds the mean of xxᵀ within each group of inputs, so the error on every calibration token costs less
        than autoawq's on 512 of them. The first `unclipped` rows keep their whole range.
        """
        limits = self._groups(weights).abs().amax(-1, keepdim=True)
        rows = rows_at_once(weights)
        for start in range(unclipped, len(weights), rows):
            limits[start : start + rows] = self._best_limits(weights[start : start + rows], gram)
        return limits

    def _best_limits(self, weights: Tensor, gram: Tensor) -> Tensor:
        groups = self._groups(weights).transpose(0, 1).contiguous()
        low = groups.amin(-1, keepdim=True)
        high = groups.amax(-1, keepdim=True)
        largest = torch.maximum(-low, high)
        best = largest
        least = torch.full_like(largest, torch.inf)
        for share in _CLIP_SHARES:
            limit = largest * share
            step, zero = self._levels(low.clamp(-limit, limit), high.clamp(-limit, limit))
            # Rounding is monotonic, so clamping the weights is the same as clamping their codes.
            reach = (limit / step).round_()
            ends = torch.maximum(-zero, -reach), torch.minimum(self.top - zero, reach)
            miss = _clamp((groups / step).round_(), *ends).mul_(step).sub_(groups)
            error = torch.bmm(miss.to(gram.dtype), gram).float().mul_(miss).sum(-1, keepdim=True)
            best = torch.where(error < least, limit, best)
            least = torch.minimum(error, least)
        return best.transpose(0, 1)

    def fit(self, weights: Tensor, hessian: Tensor) -> "_Ranges":
        """Each group's range. Unlike AWQ's clipping, this may cut more from one end than from the other."""
        gram = self.diagonal_blocks(hessian).contiguous()
        found = [self._best_range(rows, gram) for rows in weights.split(rows_at_once(weights))]
        step, zero = (torch.cat(each) for each in zip(*found, strict=True))
        return _Ranges(step, zero.to(torch.uint8), self)

    def _best_range(self, weights: Tensor, gram: Tensor) -> tuple[Tensor, Tensor]:
        """The steps and zeros with the least error in each group's part of the output."""
        groups = self._groups(weights).transpose(0, 1).contiguous()
        low = groups.amin(-1, keepdim=True).clamp(max=0)
        high = groups.amax(-1, keepdim=True).clamp(min=0)
        shrink = min(_SHRINK_LEVELS / self.top, _MOST_SHRINK) / _TRIED_STEPS
        shares = 1 - shrink * torch.arange(_TRIED_STEPS, device=weights.device)
        steps = self._levels(low, high)[0] * shares.view(-1, 1, 1, 1)
        below = (self.top / 2 - (low + high) / 2 / steps).floor()
        zeros = torch.stack([below, below + 1], 1).clamp_(0, self.top)
        errors = []
        for step, lowest, highest in zip(steps, -zeros, self.top - zeros, strict=True):
            in_steps = groups / step
            codes = in_steps.round()
            for ends in zip(lowest, highest, strict=True):
                miss = codes.clamp_min(ends[0]).clamp_max_(ends[1]).sub_(in_steps)
                errors.append(torch.bmm(miss, gram).mul_(miss).sum(-1, keepdim=True))
        steps = steps.repeat_interleave(2, 0)
        best = (torch.stack(errors) * steps.square()).min(0, keepdim=True).indices
        return steps.gather(0, best)[0, ..., 0].T, zeros.flatten(0, 1).gather(0, best)[0, ..., 0].T

    def diagonal_blocks(self, square: Tensor) -> Tensor:
        count = len(square) // self.group_size
        return square.view(count, self.group_size, count, self.group_size).diagonal(dim1=0, dim2=2).permute(2, 0, 1)

    def _groups(self, weights: Tensor) -> Tensor:
        return weights.unflatten(1, (-1, self.group_size))

    def _levels(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
        step = (high - low).clamp(min=_LEAST_RANGE) / self.top
        return step, (-(low / step).round()).clamp(0, self.top)


def _clamp(values: Tensor, lowest: Tensor, highest: Tensor) -> Tensor:
    """In place. With bounds that are broadcast, a CPU does this four times as fast as `clamp_`."""
    return values.clamp_min_(lowest).clamp_max_(highest)


class SymmetricQuantizer(Quantizer):
    """Its zero is the middle level, and is not stored."""

    def fit(self, weights: Tensor, hessian: Tensor) -> "_Ranges":
        """The whole range, since this serves only for 8 bits. The steps are exact in both types of 16 bits."""
        middle = 2 ** (self.bits - 1)
        largest = self._groups(weights).abs().amax(-1).clamp(min=_LEAST_RANGE)
        step = (largest / (middle - 1)).bfloat16().float()
        return _Ranges(step, torch.full_like(step, middle, dtype=torch.uint8), self)


class _Ranges:
    """The levels of a matrix whose steps and zeros are fixed."""

    def __init__(self, step: Tensor, zero: Tensor, quantizer: Quantizer) -> None:
        self._step = step
        self._zero = zero
        self._quantizer = quantizer

    def ladder(self, columns: Tensor) -> Ladder:
        groups = columns // self._quantizer.group_size
        step = self._step.T[groups].contiguous()
        lowest = -self._zero.T[groups].float().contiguous()
        return Ladder(step, step.reciprocal(), torch.zeros_like(step), lowest, lowest + self._quantizer.top)

    def matrix(self, weights: Tensor) -> Rounded:
        groups = weights.unflatten(1, (-1, self._quantizer.group_size))
        codes = (groups / self._step[..., None]).round_().add_(self._zero[..., None]).clamp_(0, self._quantizer.top)
        return Rounded(codes.flatten(1).to(torch.uint8).contiguous(), self._step, self._zero)
