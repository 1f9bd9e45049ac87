"""The job's heavy stages. Each loads the model, touches no file, and yields as it goes, so it can run on any node."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from lipray_awq.embedding import round_table
from lipray_awq.families import Group, group_name
from lipray_awq.folding import fold, for_storage, load_block, load_outer
from lipray_awq.formats import Tensors
from lipray_awq.gptq import compensated
from lipray_awq.grids import Grid, Matrix
from lipray_awq.network import Checkpoint, Network, calls_of, first, inputs_of
from lipray_awq.rounding import Quantizer
from lipray_awq.scaling import Profile, profile_block, scale_and_round
from lipray_awq.stack import group_grid

_Inputs = dict[str, Tensor]  # of one batch, by the name of the module in its block

_HEAD_TOKENS = 2048  # for the head's Hessian, which a few directions dominate
_STRIP = 256  # columns of the Hessian in one product; it changes only the speed


@dataclass(frozen=True)
class Recipe:
    """How to quantise a model: with each scaled group's exponent, or without AWQ's scales and clipping.

    Attributes:
        layers: by path, the grids of the layers that do not take the job's quantiser.
        tables: likewise those of the embedding and the head, which else stay as they are.
        dtype: the type to store in, if not the model's own.
    """

    rounding: Literal["none", "nearest", "gptq"]
    exponents: dict[str, float] | None = None
    damping: float | None = None
    layers: dict[str, Grid] = field(default_factory=dict)
    tables: dict[str, Grid] = field(default_factory=dict)
    dtype: torch.dtype | None = None

    def key(self) -> str:
        """Under which a job stores what this recipe gave."""
        facts: dict[str, Any] = {"rounding": self.rounding, "exponents": self.exponents, "damping": self.damping}
        if grids := self.layers | self.tables:
            facts["grids"] = {path: grid.name for path, grid in grids.items()}
        return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def calibrate(
    checkpoint: Checkpoint, quantizer: Quantizer, tokens: Tensor, grid_sequences: int
) -> Iterator[dict[str, Profile]]:
    """Each block's profiles, on the inputs of the unquantised model."""
    network = Network(checkpoint, tokens.shape[1])
    hidden = network.embed(tokens[:grid_sequences])
    grid_batches = len(hidden)
    if len(tokens) > grid_sequences:
        hidden += network.embed(tokens[grid_sequences:])
    for block in range(len(network.blocks)):
        profiles, hidden = profile_block(network, block, hidden, grid_batches, quantizer)
        yield profiles


def build(
    checkpoint: Checkpoint,
    quantizer: Quantizer,
    recipe: Recipe,
    profiles: dict[str, Profile],
    tokens: Tensor,
    measured: Tensor,
) -> Iterator[Any]:
    """The rounded tables, if any; each block's tensors as they would be saved; and the `measured` sequences' losses."""
    network = Network(checkpoint, tokens.shape[1])
    exact = network.embed(tokens) if recipe.rounding == "gptq" else []
    if recipe.tables:
        features = network.forward(tokens[: max(_HEAD_TOKENS // tokens.shape[1], 1)])
        tables: Tensors = {
            f"{path}.weight": round_table(network, path, grid, features, recipe.damping)
            for path, grid in recipe.tables.items()
        }
        yield load_outer(network, for_storage(tables, recipe.dtype or network.stored_type))
    if recipe.rounding == "gptq":
        actual = network.embed(tokens) if recipe.tables else exact
        blocks = _compensated_blocks(network, quantizer, recipe, profiles, exact, actual)
        del exact, actual
        yield from blocks
    elif recipe.rounding == "nearest":
        for block in range(len(network.blocks)):
            yield _nearest_block(network, block, quantizer, recipe, profiles)
    yield from network.losses(measured)


def _nearest_block(
    network: Network, block: int, quantizer: Quantizer, recipe: Recipe, profiles: dict[str, Profile]
) -> Tensors:
    rounded: list[tuple[Matrix, Tensor | None]] = []
    for group in network.family.groups:
        if recipe.exponents is None:
            rounded.append((quantizer.nearest(network.original(block, group)), None))
        else:
            name = group_name(block, group)
            grid = group_grid(network, block, group, recipe.layers, quantizer)
            rounded.append(scale_and_round(network, block, group, profiles[name], recipe.exponents.get(name), grid))
    return load_block(network, block, fold(network, block, rounded, recipe.dtype or network.stored_type))


def _compensated_blocks(
    network: Network,
    quantizer: Quantizer,
    recipe: Recipe,
    profiles: dict[str, Profile],
    exact: list[Tensor],
    actual: list[Tensor],
) -> Iterator[Tensors]:
    """GPTQ, group by group, from the first block's input. The unquantised model runs alongside as the target."""
    assert recipe.exponents is not None and recipe.damping is not None
    for block in range(len(network.blocks)):
        wanted, exact = _block_inputs(network, block, exact)
        rounded: list[tuple[Matrix, Tensor | None]] = []
        for group in network.family.groups:
            name = group_name(block, group)
            grid = group_grid(network, block, group, recipe.layers, quantizer)
            weights = network.original(block, group)
            scales = profiles[name].scales(recipe.exponents.get(name)).to(network.device)
            hessian, drift = _moments(network, block, group, wanted, actual)
            hessian = hessian / scales / scales[:, None]
            result = compensated(grid, weights * scales, hessian, drift / scales, recipe.damping)
            network.install(block, group, result.dense().div_(scales))
            rounded.append((result, scales))
        tensors = load_block(network, block, fold(network, block, rounded, recipe.dtype or network.stored_type))
        del wanted
        actual = network.advance(block, actual)
        yield tensors


def _block_inputs(network: Network, block: int, hidden: list[Tensor]) -> tuple[list[_Inputs], list[Tensor]]:
    """For each batch, what the groups read and the streams that they add to; and the block's output."""
    module = network.blocks[block]
    names = {name for group in network.family.groups for name in (group.layers[0], group.residual) if name}
    readers = {name: module.get_submodule(name) for name in names}
    inputs = []
    outputs = []
    for batch in hidden:
        calls, output = calls_of(list(readers.values()), module, network.call(block, batch))
        outputs.append(first(output))
        inputs.append({name: calls[reader][0][0].flatten(0, -2) for name, reader in readers.items()})
    return inputs, outputs


def _moments(
    network: Network, block: int, group: Group, wanted: list[_Inputs], hidden: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """The means of xxᵀ and of dxᵀ, where x is the group's input now and d is what its output lacks.

    d is measured against the unquantised model, whose inputs are `wanted`. For a group that adds to the residual
    stream it includes the stream's own error, which on five blocks of SmolLM2-135M lowered the KL by a tenth.
    """
    module = network.blocks[block]
    names = [name for name in (group.layers[0], group.residual) if name]
    readers = [module.get_submodule(name) for name in names]
    weights = network.original(block, group)
    width = weights.shape[1]
    hessian, cross = torch.zeros((2, width, width), device=network.device)
    drift = torch.zeros_like(weights)
    count = 0
    for exact, batch in zip(wanted, hidden, strict=True):
        got, *stream = (each.flatten(0, -2) for each in inputs_of(readers, module, network.call(block, batch)))
        rows = got.float()
        # It is symmetric, so only the strips from the diagonal on are computed.
        for start in range(0, width, _STRIP):
            hessian[start : start + _STRIP, start:].addmm_(rows[:, start : start + _STRIP].T, rows[:, start:])
        # These products need few digits, but float16 lacks the range for them.
        rough = rows if got.dtype == torch.float16 else got
        cross += (exact[group.layers[0]] - got).to(rough).T @ rough
        if group.residual:
            drift += (exact[group.residual] - stream[0]).to(rough).T @ rough
        count += len(rows)
    return (hessian.triu() + hessian.triu(1).T) / count, (drift + weights @ cross) / count
