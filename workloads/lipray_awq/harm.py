"""How much each part of a model minds being rounded, estimated from one backward pass.

To second order, an error δ in a layer's output adds ½(g·δ)² to the KL divergence, where g is the gradient there of the
log probability of words drawn from the model itself. Rounding each part alone and measuring the whole model does
only slightly better, at a cost that grows with the square of the number of blocks.
"""

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lipray_awq.allocation import Harm
from lipray_awq.embedding import round_table, table_hessian
from lipray_awq.families import group_name
from lipray_awq.gptq import Compensation, damp
from lipray_awq.grids import Grid
from lipray_awq.network import Network, draw_words
from lipray_awq.preflight import Part
from lipray_awq.scaling import Profile
from lipray_awq.settings import Settings

_TRIED_BITS = 3  # coarse enough to stand out from the arithmetic's noise
_SAMPLED_ROWS = 64  # by which a part's other grids are compared with the tried one
_LEAST_ERROR = 1e-30  # for a matrix of zeros

_Signals = dict[nn.Module, tuple[list[Tensor], list[Tensor]]]  # by batch: a layer's inputs, and its outputs' gradients


@dataclass(frozen=True)
class Candidate:
    """A part, and the grids that it could get."""

    part: Part
    grids: list[Grid]

    @property
    def tried(self) -> Grid:
        return min(self.grids, key=lambda grid: abs(grid.bits - _TRIED_BITS))

    def harm(self, divergence: float, sample: Tensor, damped: Tensor) -> dict[str, float]:
        """From the tried grid's divergence, that of each grid, in proportion to its error on a sample of rows."""
        misses = torch.stack([grid.fit(sample, damped).matrix(sample).dense() - sample for grid in self.grids])
        found = (misses @ damped).mul_(misses).sum((1, 2)).clamp(min=_LEAST_ERROR).tolist()
        errors = {grid.name: error for grid, error in zip(self.grids, found, strict=True)}
        return {name: divergence * error / errors[self.tried.name] for name, error in errors.items()}


def sampled(rows: int) -> slice:
    return slice(0, rows, max(rows // _SAMPLED_ROWS, 1))


def backward(network: Network, step: int, gradient: Tensor | None, inputs: Tensor) -> tuple[Tensor, Tensor]:
    """A step of a chain from the head back: the gradient at these `inputs` of the head, or of the next block down."""
    batches = network.batches(network.take_states(inputs))
    if gradient is None:
        generator = torch.Generator().manual_seed(0)
        gradient = torch.cat([_last_gradient(network, batch, generator) for batch in batches])
    else:
        block = len(network.blocks) - step
        network.focus(block)
        pairs = zip(batches, network.batches(gradient.to(network.dtype)), strict=True)
        gradient = torch.cat([_gradients(network, block, *pair, [])[0] for pair in pairs])
    return gradient, gradient


def weigh(
    candidates: list[Candidate],
    tokens: Tensor,
    network: Network,
    piece: int,
    inputs: Tensor,
    gradient: Tensor,
    profiles: dict[str, Profile],
) -> Harm:
    """A task: the harm of a block's parts, from its inputs and the gradient at its output.

    For the embedding and the head, those are the last block's output and the gradient at the first one's input.
    """
    inputs, gradient, profiles = network.take_states(inputs), network.take_states(gradient), network.take(profiles)
    if piece < len(network.blocks):
        network.focus(piece)
        return _block_harm(network, piece, candidates, profiles, _signals(network, piece, inputs, gradient), tokens)
    features = network.features([inputs])
    tables = [candidate for candidate in candidates if candidate.part.kind != "layers"]
    return {table.part.name: _table_harm(network, table, tokens, features, gradient) for table in tables}


def _last_gradient(network: Network, hidden: Tensor, generator: torch.Generator) -> Tensor:
    hidden = hidden.detach().requires_grad_()
    features = network.features([hidden])
    pieces = []
    for logits in network.logits(features.detach()):
        chances = logits.softmax(-1)
        pieces.append(network.head[draw_words(chances, generator)] - chances.to(network.head) @ network.head)
    return torch.autograd.grad(features, hidden, torch.cat(pieces))[0]


def _gradients(network: Network, block: int, hidden: Tensor, gradient: Tensor, outputs: list[Tensor]) -> list[Tensor]:
    """From that at a block's output, those at the `outputs` that hooks collect meanwhile, or else at its input."""
    start = hidden.detach().requires_grad_()
    with network.unfused():
        found = torch.autograd.grad(network.advance(block, [start]), outputs or [start], gradient)
    return [each.nan_to_num(0, 0, 0) for each in found]  # float16 may overflow


def _signals(network: Network, block: int, hidden: Tensor, gradient: Tensor) -> _Signals:
    signals: _Signals = {layer: ([], []) for group in network.family.groups for layer in network.layers(block, group)}
    outputs: list[Tensor] = []
    order: list[nn.Module] = []

    def note(layer: nn.Module, args: tuple[Any, ...], output: Tensor) -> None:
        signals[layer][0].append(args[0].detach().flatten(0, -2))
        order.append(layer)
        outputs.append(output)

    with ExitStack() as hooks:
        for layer in signals:
            hooks.enter_context(layer.register_forward_hook(note))
        for pair in zip(network.batches(hidden), network.batches(gradient), strict=True):
            for found, layer in zip(_gradients(network, block, *pair, outputs), order, strict=True):
                signals[layer][1].append(found.flatten(0, -2))
            del outputs[:], order[:]
    return signals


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
        scales = profile.scales(profile.exponent)
        inputs = torch.cat(signals[layers[0]][0])
        gptq = Compensation(_hessian(inputs / scales), Settings.damping)
        scaled = network.original(block, group).mul_(scales).split(network.rows(block, group))
        for candidate in candidates:
            if members := [paths.index(path) for path in candidate.part.shapes if path in paths]:
                weights = torch.cat([scaled[k] for k in members])
                miss = gptq.round(weights, candidate.tried).dense().sub_(weights).div_(scales)
                miss = nn.functional.linear(inputs, miss.to(inputs))
                gradients = torch.cat([torch.cat(signals[layers[k]][1]) for k in members], 1)
                sample = weights[sampled(len(weights))].contiguous()
                harm[candidate.part.name] = candidate.harm(_cost(miss, gradients, tokens), sample, gptq.damped)
                del weights, miss, gradients
        del gptq, scaled
    return harm


def _hessian(inputs: Tensor) -> Tensor:
    return (inputs.T @ inputs).div_(len(inputs))


def _table_harm(
    network: Network, candidate: Candidate, tokens: Tensor, features: Tensor, gradient: Tensor
) -> dict[str, float]:
    """A tied table does harm at both ends of the model."""
    (path,) = candidate.part.shapes
    name = f"{path}.weight"
    pieces = round_table(network, name, candidate.tried, features, Settings.damping)
    miss = network.table(name, (rounded.dense().sub_(piece) for piece, rounded in pieces))
    divergence = _head_cost(network, miss, features) if name == network.weights.head else 0.0
    if name == network.weights.embedding:
        exact = network.embed(tokens)
        network.embedding += miss
        divergence += _cost(network.embed(tokens) - exact, gradient, tokens)
    network.release()
    sample = network.take(network.weights.read(name, sampled(len(miss)))).float().contiguous()
    return candidate.harm(divergence, sample, damp(table_hessian(network, name, features), Settings.damping))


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
    effects = miss.float().mul_(gradients).reshape(*tokens.shape, -1).sum(1)
    return float(effects.square().sum()) / 2 / tokens[:, 1:].numel()
