"""GPTQ (Frantar and others, 2022): round column by column, and let the later columns make up for each error.

It is written as LDLQ (Chee and others, 2023), which gives the same weights from one factorisation and no inverse.
"""

import torch
from torch import Tensor

from lipray_awq.devices import LIMITS, products
from lipray_awq.grids import Grid, Ladder, Matrix

_COLUMNS = 64  # that take the earlier errors in one product; it changes only the speed
_ROUNDS_UNCHECKED = 3  # a check makes the host wait for the GPU
_LEAST_DAMPING = 1e-20  # for a layer whose inputs are all zero


def damp(hessian: Tensor, damping: float) -> Tensor:
    """Add this share of its mean diagonal to the diagonal, in place: a copy could take gigabytes."""
    hessian.diagonal().add_(damping * hessian.diagonal().mean() + _LEAST_DAMPING)
    return hessian


class Compensation:
    """GPTQ for the layers that read one input x. `hessian` is the mean of xxᵀ.

    Columns go in order of activation size, the largest first. The grid's scales are fixed before that, so the result
    is an ordinary matrix of the grid.

    Attributes:
        damped: `hessian` itself, which is damped in place.
    """

    @products(quick=False)
    def __init__(self, hessian: Tensor, damping: float) -> None:
        self._order = hessian.diagonal().argsort(descending=True, stable=True).flip(0)
        self._back = self._order.argsort()
        self.damped = damp(hessian, damping)
        # In this order the Hessian is UᵀDU, and row k of U says how much of each later column's error k takes.
        upper = torch.linalg.cholesky(hessian.index_select(0, self._order).index_select(1, self._order)).mT
        roots = upper.diagonal().clone()
        self._feed = upper.div_(roots[:, None])
        self._pivots = roots.square()

    @products(quick=False)
    def aim(self, weights: Tensor, drift: Tensor) -> Tensor:
        """The weights that best give the unquantised model's output from inputs that earlier rounding has moved.

        The aim is that of GPTAQ (Li and others, 2025) and Qronos (Zhang and others, 2025). Here one ridge step
        takes up all of `drift`, the mean of (that output − Wx)xᵀ, before any rounding.
        """
        solve = torch.linalg.solve_triangular
        step = solve(self._feed, drift.index_select(1, self._order), upper=True, left=False).div_(self._pivots)
        step = solve(self._feed.mT, step, upper=False, left=False)
        return weights + step.T.index_select(0, self._back).T

    def round(self, weights: Tensor, grid: Grid) -> Matrix:
        # Damped here too, or channels that this text leaves idle are clipped hard, at a cost on other text.
        levels = grid.fit(weights, self.damped)
        together = LIMITS[weights.device.type].columns
        settle, count = (_in_turn, _COLUMNS) if together == 1 else (_together, together)
        # A column that has been rounded holds its error from then on.
        columns = weights.T.contiguous().index_select(0, self._order)
        for end in range(len(columns), 0, -count):
            batch = slice(max(end - count, 0), end)
            targets = torch.addmm(columns[batch], self._feed[batch, end:], columns[end:])
            settle(columns[batch], targets, self._feed[batch, batch].triu(1), levels.ladder(self._order[batch]))
        columns = columns.index_select(0, self._back)
        return levels.matrix((weights - columns.T).contiguous())


@products(quick=False)  # a CPU's quick products take long to start
def _in_turn(columns: Tensor, targets: Tensor, feed: Tensor, ladder: Ladder) -> None:
    """Turn a batch of columns into their errors, from the last back. `feed` is zero for those yet to come."""
    across = columns.T
    for column, target, shares, own in reversed(list(zip(columns, targets, feed, ladder.columns(), strict=True))):
        column.sub_(own.nearest(target.addmv_(across, shares)))


def _together(columns: Tensor, targets: Tensor, feed: Tensor, ladder: Ladder) -> None:
    """The same errors in far fewer kernels: all columns are rounded again and again, until none changes.

    After k rounds the last k columns are final. Most errors are too small to tip a neighbour, so few rounds are needed.
    """
    errors = columns - ladder.nearest(targets)
    for done in range(1, len(columns)):
        earlier, errors = errors, columns - ladder.nearest(torch.addmm(targets, feed, errors))
        if done % _ROUNDS_UNCHECKED == 0 and torch.equal(earlier, errors):
            break
    columns.copy_(errors)
