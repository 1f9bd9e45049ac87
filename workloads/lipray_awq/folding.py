"""Turning a block's rounded groups into the tensors of an ordinary model, by moving each 1/scale into its source."""

import torch
from torch import Tensor

from lipray_awq.grids import Matrix, Tensors
from lipray_awq.network import Network


def fold(network: Network, block: int, rounded: list[tuple[Matrix, Tensor | None]], dtype: torch.dtype) -> Tensors:
    """From each group's rounded weights and scales, the block's tensors in the stored type."""
    tensors: Tensors = {}
    rows = {}
    for group, (stacked, _) in zip(network.family.groups, rounded, strict=True):
        counts = network.rows(block, group)
        for name, count, layer in zip(group.layers, counts, stacked.split(counts), strict=True):
            tensors[f"{name}.weight"] = layer
            rows[f"{name}.weight"] = count
    for group, (_, scales) in zip(network.family.groups, rounded, strict=True):
        if group.source is None or scales is None:
            continue
        for name in (f"{group.source}.weight", f"{group.source}.bias"):
            value = tensors.get(name, network.stored(block, name))
            if isinstance(value, Tensor):
                tensors[name] = _divide_last(value, scales)
            elif value is not None:
                # Scaling a row changes none of its codes, so the groups do not depend on each other.
                tensors[name] = value.rescaled(_divide_last(scales.new_ones(rows[name]), scales)[:, None])
    return for_storage(tensors, dtype)


def for_storage(tensors: Tensors, dtype: torch.dtype) -> Tensors:
    return {
        name: value.to(dtype) if isinstance(value, Tensor) else value.stored(dtype) for name, value in tensors.items()
    }


def _divide_last(tensor: Tensor, scales: Tensor) -> Tensor:
    return torch.cat([tensor[: -len(scales)], tensor[-len(scales) :] / scales])
