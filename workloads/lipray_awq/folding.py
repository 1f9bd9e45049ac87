"""Turning a block's rounded groups into the tensors of an ordinary model, by moving each 1/scale into its source."""

from dataclasses import replace

import torch
from torch import Tensor
from transformers.pytorch_utils import Conv1D

from lipray_awq.network import Network, matrix
from lipray_awq.rounding import Rounded

# A block's changed parameters, by their names in it.
Tensors = dict[str, Rounded | Tensor]


def fold(network: Network, block: int, rounded: list[tuple[Rounded, Tensor | None]]) -> Tensors:
    """From each group's rounded weights and scales, the block's tensors, on the CPU and in the stored type."""
    tensors: Tensors = {}
    for group, (stacked, _) in zip(network.family.groups, rounded, strict=True):
        rows = [len(matrix(layer)) for layer in network.layers(block, group)]
        parts = (tensor.split(rows) for tensor in (stacked.codes, stacked.step, stacked.zero))
        for name, *part in zip(group.layers, *parts, strict=True):
            tensors[f"{name}.weight"] = Rounded(*part)
    for group, (_, scales) in zip(network.family.groups, rounded, strict=True):
        if group.source is None or scales is None:
            continue
        for name in (f"{group.source}.weight", f"{group.source}.bias"):
            value = tensors.get(name, network.stored(block, name))
            if isinstance(value, Rounded):
                # Scaling a row changes its steps and none of its codes, so the groups do not depend on each other.
                tensors[name] = replace(value, step=_divide_last(value.step, scales[:, None]))
            elif value is not None:
                tensors[name] = _divide_last(value, scales)
    return {name: _for_storage(value, network.stored_type) for name, value in tensors.items()}


def load_block(network: Network, block: int, tensors: Tensors) -> Tensors:
    """Make the running model the one that would be saved."""
    assign(network.blocks[block], tensors)
    return tensors


def assign(block: torch.nn.Module, tensors: Tensors) -> None:
    """Give a block's parameters these values, dense, on their own device and in their own type."""
    for name, value in tensors.items():
        parameter = block.get_parameter(name)
        if isinstance(value, Rounded):
            value = value.dense()
            if isinstance(block.get_submodule(name.rpartition(".")[0]), Conv1D):
                value = value.T.contiguous()
        parameter.data = value.to(parameter)


def _divide_last(tensor: Tensor, scales: Tensor) -> Tensor:
    return torch.cat([tensor[: -len(scales)], tensor[-len(scales) :] / scales])


def _for_storage(value: Rounded | Tensor, dtype: torch.dtype) -> Rounded | Tensor:
    if isinstance(value, Rounded):
        return Rounded(value.codes.cpu().clone(), value.step.to("cpu", dtype, copy=True), value.zero.cpu().clone())
    return value.to("cpu", dtype)
