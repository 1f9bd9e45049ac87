"""How much each part of a model minds being rounded, estimated from one backward pass.

To second order, an error δ in a layer's output adds ½(g·δ)² to the KL divergence, where g is the gradient there of the
log probability of words drawn from the model itself.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lipray_awq.allocation import Harm
from lipray_awq.embedding import round_table, table_hessian
from lipray_awq.families import group_name
from lipray_awq.gptq import Compensation, damped
from lipray_awq.grids import Grid
from lipray_awq.network import Checkpoint, Network, draw_words
from lipray_awq.preflight import Part
from lipray_awq.scaling import Profile
from lipray_awq.settings import Settings

_TRIED_BITS = 3  # coarse enough to stand out from the arithmetic's noise
_SAMPLED_ROWS = 64  # by which a part's other grids are compared with the tried one
_LEAST_ERROR = 1e-30  # for a matrix of zeros

_Signals = dict[nn.Module, tuple[Tensor, Tensor]]  # a layer's inputs, and the gradients at its outputs


@dataclass(frozen=True)
class Candidate:
    """A part, and the grids that it could get."""

    part: Part
    grids: list[Grid]

    @property
    def tried(self) -> Grid:
        return min(self.grids, key=lambda grid: abs(grid.bits - _TRIED_BITS))

    def harm(self, divergence: float, weights: Tensor, hessian: Tensor) -> dict[str, float]:
        """From the tried grid's divergence, that of each grid, in proportion to its error on a sample of rows."""
        sample = weights[:: max(len(weights) // _SAMPLED_ROWS, 1)].contiguous()
        hessian = damped(hessian, Settings.damping)
        misses = {grid.name: grid.fit(sample, hessian).matrix(sample).dense() - sample for grid in self.grids}
        errors = {name: max(float((miss @ hessian * miss).sum()), _LEAST_ERROR) for name, miss in misses.items()}
        return {name: divergence * error / errors[self.tried.name] for name, error in errors.items()}


def estimate_harm(
    checkpoint: Checkpoint, candidates: list[Candidate], profiles: dict[str, Profile], tokens: Tensor
) -> Iterator[Harm]:
    """That of each block's parts, from the last block back, and then that of the embedding and the head.

    Only one block's activations are held at a time, beside the input of each.
    """
    network = Network(checkpoint, tokens.shape[1])
    inputs = [network.embed(tokens)]
    for block in range(len(network.blocks)):
        inputs.append(network.advance(block, inputs[-1]))
    last = inputs.pop()
    features = network.features(last)
    generator = torch.Generator().manual_seed(0)
    gradients = [_last_gradient(network, batch, generator) for batch in last]
    for block in reversed(range(len(network.blocks))):
        signals, gradients = _backward(network, block, inputs.pop(), gradients)
        yield _block_harm(network, block, candidates, profiles, signals, tokens)
    tables = [candidate for candidate in candidates if candidate.part.kind != "layers"]
    yield {table.part.name: _table_harm(network, table, tokens, features, gradients) for table in tables}


def _last_gradient(network: Network, hidden: Tensor, generator: torch.Generator) -> Tensor:
    hidden = hidden.detach().requires_grad_()
    features = network.features([hidden])
    pieces = []
    for logits in network.logits(features.detach()):
        chances = logits.softmax(-1)
        pieces.append(network.head[draw_words(chances, generator)] - chances.to(network.head) @ network.head)
    return torch.autograd.grad(features, hidden, torch.cat(pieces))[0]


def _backward(
    network: Network, block: int, hidden: list[Tensor], gradients: list[Tensor]
) -> tuple[_Signals, list[Tensor]]:
    """From the gradients at a block's output, its layers' signals and the gradients at its input."""
    layers = [layer for group in network.family.groups for layer in network.layers(block, group)]
    seen: _Signals = {}

    def note(layer: nn.Module, args: tuple[Any, ...], output: Tensor) -> None:
        seen[layer] = args[0].detach(), output

    batches = []
    before = []
    with ExitStack() as hooks:
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(note))
        for batch, gradient in zip(hidden, gradients, strict=True):
            start = batch.detach().requires_grad_()
            found = torch.autograd.grad(
                network.advance(block, [start]), [start, *(seen[layer][1] for layer in layers)], gradient
            )
            at_input, *at_layers = (each.nan_to_num(0, 0, 0) for each in found)  # float16 may overflow
            before.append(at_input)
            batches.append({layer: (seen[layer][0], each) for layer, each in zip(layers, at_layers, strict=True)})

    def joined(layer: nn.Module, side: int) -> Tensor:
        return torch.cat([batch[layer][side].flatten(0, -2) for batch in batches])

    return {layer: (joined(layer, 0), joined(layer, 1)) for layer in layers}, before


def _block_harm(
    network: Network,
    block: int,
    candidates: list[Candidate],
    profiles: dict[str, Profile],
    signals: _Signals,
    tokens: Tensor,
) -> Harm:
    harm = {}
    for group in network.family.groups:
        paths = network.family.paths(block, group)
        layers = network.layers(block, group)
        profile = profiles[group_name(block, group)]
        scales = profile.scales(profile.exponent).to(network.device)
        inputs = signals[layers[0]][0].float() / scales
        hessian = inputs.T @ inputs / len(inputs)
        gptq = Compensation(hessian, Settings.damping)
        scaled = (network.original(block, group) * scales).split(network.rows(block, group))
        for candidate in candidates:
            if members := [paths.index(path) for path in candidate.part.shapes if path in paths]:
                weights = torch.cat([scaled[k] for k in members])
                gradients = torch.cat([signals[layers[k]][1] for k in members], 1)
                miss = inputs @ (gptq.round(weights, candidate.tried).dense() - weights).T
                harm[candidate.part.name] = candidate.harm(_cost(miss, gradients, tokens), weights, hessian)
    return harm


def _table_harm(
    network: Network, candidate: Candidate, tokens: Tensor, features: Tensor, gradients: list[Tensor]
) -> dict[str, float]:
    """A tied table does harm at both ends of the model."""
    (path,) = candidate.part.shapes
    name = f"{path}.weight"
    weights = network.stored_outer(name)
    rounded = round_table(network, path, candidate.tried, features, Settings.damping).dense()
    exact = torch.cat(network.embed(tokens))
    network.install_outer(name, rounded)
    divergence = _cost(torch.cat(network.embed(tokens)) - exact, torch.cat(gradients), tokens)
    network.install_outer(name, weights)
    if network.is_head(name):
        divergence += _head_cost(network, (rounded - weights).to(features), features)
    return candidate.harm(divergence, weights, table_hessian(network, path, features))


def _head_cost(network: Network, miss: Tensor, features: Tensor) -> float:
    """Half the variance of the logits' errors. In half precision, two models' logits would differ more by noise."""
    total = 0.0
    for logits, errors in zip(network.logits(features), network.logits(features, miss), strict=True):
        chances = logits.softmax(-1)
        errors -= (chances * errors).sum(-1, keepdim=True)
        total += float((chances * errors.square_()).sum())
    return total / 2 / len(features)


def _cost(miss: Tensor, gradients: Tensor, tokens: Tensor) -> float:
    """In nats a token. A row's error adds up over the tokens of a sequence, and rows are rounded independently."""
    effects = (miss.float() * gradients).reshape(*tokens.shape, -1).sum(1)
    return float(effects.square().sum()) / 2 / tokens[:, 1:].numel()
