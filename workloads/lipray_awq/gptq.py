"""GPTQ (Frantar and others, 2022): round column by column, and let the later columns make up for each error."""

import torch
from torch import Tensor

from lipray_awq.grids import Grid, Matrix

_COLUMNS = 64  # updated in one product; it changes only the speed
_LEAST_DAMPING = 1e-20  # for a layer whose inputs are all zero


def damped(hessian: Tensor, damping: float) -> Tensor:
    """With this share of its mean diagonal added to the diagonal."""
    result = hessian.clone()
    result.diagonal().add_(damping * hessian.diagonal().mean() + _LEAST_DAMPING)
    return result


class Compensation:
    """GPTQ for the layers that read one input x. `hessian` is the mean of xxᵀ.

    Columns go in order of activation size. The grid's scales are fixed first, so the result is an ordinary matrix of
    that grid.
    """

    def __init__(self, hessian: Tensor, damping: float) -> None:
        size = hessian.diagonal()
        self._order = size.argsort(descending=True, stable=True)
        self._damped = damped(hessian, damping)
        self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(self._damped[self._order][:, self._order]))
        spread = torch.linalg.cholesky(self._inverse, upper=True)
        self._spread = spread / spread.diagonal()[:, None]

    def aim(self, weights: Tensor, drift: Tensor) -> Tensor:
        """The weights that best give the unquantised model's output from inputs that earlier rounding has moved.

        The aim is that of GPTAQ (Li and others, 2025) and Qronos (Zhang and others, 2025). Here one ridge step
        takes up all of `drift`, the mean of (that output − Wx)xᵀ, before any rounding.
        """
        return weights + (drift[:, self._order] @ self._inverse)[:, self._order.argsort()]

    def round(self, weights: Tensor, grid: Grid) -> Matrix:
        # Damped here too, or channels that this text leaves idle are clipped hard, at a cost on other text.
        levels = grid.fit(weights, self._damped)
        order = self._order.tolist()
        columns = weights.T[self._order].contiguous()
        rounded = torch.empty_like(columns)
        for start in range(0, len(columns), _COLUMNS):
            end = min(start + _COLUMNS, len(columns))
            for k in range(start, end):
                # A column that has been rounded holds its error from then on.
                column = columns[k]
                column.addmv_(columns[start:k].T, self._spread[start:k, k], alpha=-1)
                rounded[k] = nearest = levels.nearest(order[k], column)
                column.sub_(nearest)
            columns[end:].addmm_(self._spread[start:end, end:].T, columns[start:end], alpha=-1)
        return levels.matrix(rounded[self._order.argsort()].T.contiguous())


def compensated(grid: Grid, weights: Tensor, hessian: Tensor, drift: Tensor, damping: float) -> Matrix:
    """GPTQ that aims at the unquantised model's output."""
    gptq = Compensation(hessian, damping)
    return gptq.round(gptq.aim(weights, drift), grid)
