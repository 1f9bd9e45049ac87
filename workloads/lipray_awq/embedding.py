"""Rounding the embedding and the head."""

import torch
from torch import Tensor

from lipray_awq.gptq import Compensation
from lipray_awq.grids import Grid, Matrix
from lipray_awq.network import Network


def table_hessian(network: Network, path: str, features: Tensor) -> Tensor:
    """What an error in this table costs. In a tied one, the head's errors cost far more than the embedding's."""
    if not network.is_head(f"{path}.weight"):
        return torch.eye(network.stored_outer(f"{path}.weight").shape[1], device=network.device)
    rows = features.float()
    return rows.T @ rows / len(rows)


def round_table(network: Network, path: str, grid: Grid, features: Tensor, damping: float | None) -> Matrix:
    """By GPTQ, or to nearest without a `damping`. `features` are the unquantised head's inputs."""
    weights = network.stored_outer(f"{path}.weight")
    if damping is None or not network.is_head(f"{path}.weight"):
        return grid.fit(weights, torch.eye(weights.shape[1], device=weights.device)).matrix(weights)
    return Compensation(table_hessian(network, path, features), damping).round(weights, grid)
