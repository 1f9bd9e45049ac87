"""Rounding the embedding and the head, in pieces of rows."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lipray_awq.gptq import Compensation
from lipray_awq.grids import Grid, Matrix
from lipray_awq.network import Network

HEAD_TOKENS = 2048  # for the head's Hessian, which a few directions dominate


def table_hessian(network: Network, name: str, features: Tensor) -> Tensor:
    """What an error in this table costs. In a tied one, the head's errors cost far more than the embedding's."""
    if name != network.weights.head:
        return torch.eye(network.weights.shapes[name][1], device=network.device)
    rows = features.float()
    return rows.T @ rows / len(rows)


def round_table(
    network: Network, name: str, grid: Grid, features: Tensor, damping: float | None
) -> Iterator[tuple[Tensor, Matrix]]:
    """Each piece, and what GPTQ rounds it to, or without a `damping` the nearest. `features` are the head's inputs."""
    if damping is None or name != network.weights.head:
        alike = torch.eye(network.weights.shapes[name][1], device=network.device)
        return ((piece, grid.fit(piece, alike).matrix(piece)) for piece in network.table_pieces(name))
    gptq = Compensation(table_hessian(network, name, features), damping)
    return ((piece, gptq.round(piece, grid)) for piece in network.table_pieces(name))
