"""How a model is rounded, and the stages that round it to nearest, measure it and pack it."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, Literal

import torch
from torch import Tensor

from lipray_awq.devices import joined, moved
from lipray_awq.embedding import round_table
from lipray_awq.families import group_name
from lipray_awq.folding import fold
from lipray_awq.formats import Packer
from lipray_awq.grids import Grid, Matrix, Tensors
from lipray_awq.network import Network
from lipray_awq.rounding import Quantizer
from lipray_awq.scaling import Profile, scale_and_round
from lipray_awq.stack import group_grid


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


def round_tables(recipe: Recipe, network: Network, _: int, last: Tensor) -> Tensors:
    """A task: the embedding and the head as they would be saved. `last` is the unquantised last block's output."""
    features = network.features([network.take_states(last)])
    dtype = recipe.dtype or network.weights.dtype
    tables: Tensors = {}
    for path, grid in recipe.tables.items():
        pieces = round_table(network, f"{path}.weight", grid, features, recipe.damping)
        tables[f"{path}.weight"] = joined([moved(rounded.stored(dtype), "cpu") for _, rounded in pieces])
    return tables


def round_to_nearest(
    quantizer: Quantizer, recipe: Recipe, network: Network, block: int, profiles: dict[str, Profile]
) -> Tensors:
    """A task: the block's tensors as they would be saved."""
    rounded: list[tuple[Matrix, Tensor | None]] = []
    for group in network.family.groups:
        if recipe.exponents is None:
            rounded.append((quantizer.nearest(network.original(block, group)), None))
        else:
            name = group_name(block, group)
            grid = group_grid(network, block, group, recipe.layers, quantizer)
            rounded.append(scale_and_round(network, block, group, profiles[name], recipe.exponents.get(name), grid))
    return fold(network, block, rounded, recipe.dtype or network.weights.dtype)


def measure(
    tokens: Tensor, kept: int, network: Network, piece: int, hidden: Tensor | None, changes: Tensors, outer: Tensors
) -> tuple[dict[str, Any] | None, Tensor | None]:
    """A step of a chain. The first needs the changes to the `outer` tensors too.

    The last gives each sequence's cross-entropy, and the features of the first `kept`.
    """
    if hidden is None:
        network.install_outer(outer)
        hidden = network.embed(tokens)
    hidden = hidden.to(network.dtype)
    if piece < len(network.blocks):
        network.focus(piece, changes)
        return None, network.push(piece, hidden)
    network.release()
    network.install_outer(changes)
    pairs = zip(network.batches(hidden), network.batches(tokens), strict=True)
    losses = torch.cat([network.cross_entropy(network.features([batch]), ids) for batch, ids in pairs])
    return {"losses": losses.tolist(), "features": network.features(network.batches(hidden[:kept]))}, None


def pack(packer: Packer, network: Network, piece: int, changes: Tensors) -> Any:
    """A task, on the CPU, since its result goes straight to the disk."""
    return packer(network.weights.completed(piece, changes))
