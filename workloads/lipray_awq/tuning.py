"""A short tuning of a quantised model's scales and norms toward the unquantised model's output.

The codes stay as they are, so it costs no bytes. The loss is the KL divergence, never the text's own
cross-entropy, which would be fine-tuning.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint as recomputed
from transformers.pytorch_utils import Conv1D

from lipray_awq.folding import for_storage, load_block, load_outer
from lipray_awq.formats import Quantized, Tensors
from lipray_awq.network import Checkpoint, Network, first

# Adam's rate is this times the root of the divergence, since finer grids need smaller corrections.
# That is 0.004 for SmolLM2-135M at 3 bits.
_RATE = 0.008
_BETAS = (0.8, 0.95)  # short memories, for a few dozen steps
_MOST_KEPT_WEIGHTS = 1 << 29  # in a larger model, the backward pass computes each block again, to save memory


def tune(
    checkpoint: Checkpoint, model: Quantized, dtype: torch.dtype, tokens: Tensor, check: Tensor, held_out: Tensor
) -> Iterator[Any]:
    """One step for each sequence of `tokens`, which yields None.

    Then come the divergence on `check` before and after, each block's tensors, the outer tensors, and the tuned
    model's loss on each sequence of `check` and `held_out`.
    """
    network = Network(checkpoint, tokens.shape[1])
    head = network.head
    wanted = network.forward(tokens).unflatten(0, (len(tokens), -1))
    wanted_check = network.forward(check)
    _load(network, model)
    before = _divergence(network, network.forward(check), head, wanted_check)

    factors = _Factors(network, model)
    optimizer = torch.optim.Adam(factors.logs, _RATE * math.sqrt(max(before, 0)), _BETAS)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(tokens))
    for sequence, features in zip(tokens.split(1), wanted, strict=True):
        got = factors.forward(sequence)
        got.backward(_gradient(network, got.detach(), head, features))
        for log in factors.logs:
            if log.grad is not None:
                log.grad.nan_to_num_(0, 0, 0)  # float16 may overflow
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()
        yield None

    tuned = factors.applied(dtype)
    _load(network, tuned)
    features = network.forward(check)
    yield before, _divergence(network, features, head, wanted_check)
    yield from tuned.blocks
    yield tuned.outer
    yield from network.cross_entropy(features, check).tolist()
    yield from network.losses(held_out)


def _load(network: Network, model: Quantized) -> None:
    load_outer(network, model.outer)
    for block, tensors in enumerate(model.blocks):
        load_block(network, block, tensors)


def _divergence(network: Network, features: Tensor, head: Tensor, wanted: Tensor) -> float:
    """In nats a token, from the model that has this `head` and these `wanted` features."""
    total = 0.0
    for got, target in zip(network.logits(features), network.logits(wanted, head), strict=True):
        expected = target.log_softmax(-1)
        total += float((expected.exp() * (expected - got.log_softmax(-1))).sum())
    return total / len(features)


def _gradient(network: Network, features: Tensor, head: Tensor, wanted: Tensor) -> Tensor:
    """Of the summed divergence with respect to the features. By hand, so that no logits need be kept."""
    pieces = zip(network.logits(features), network.logits(wanted, head), strict=True)
    return torch.cat([(got.softmax(-1) - target.softmax(-1)).to(features) @ network.head for got, target in pieces])


class _Factors:
    """A factor for each free scale of the blocks' matrices, and for each weight of the norms.

    Attributes:
        logs: their logarithms, which are what is tuned.
    """

    def __init__(self, network: Network, model: Quantized) -> None:
        self._network = network
        self._model = model
        self._blocks = [self._start(*pair) for pair in zip(network.blocks, model.blocks, strict=True)]
        self._tail = self._start(network.tail, {})
        self.logs = [log for logs in (*self._blocks, self._tail) for log in logs.values()]
        weights = sum(parameter.numel() for block in network.blocks for parameter in block.parameters())
        self._recomputes = weights > _MOST_KEPT_WEIGHTS

    def _start(self, module: nn.Module, tensors: Tensors) -> dict[str, Tensor]:
        shapes: dict[str, tuple[int, ...]] = {}
        for name, parameter in module.named_parameters():
            value = tensors.get(name)
            if value is not None and not isinstance(value, Tensor):
                shapes[name] = parameter.shape[1 if _is_turned(module, name) else 0], value.free_scales
            elif parameter.ndim == 1 and name.endswith("weight"):
                shapes[name] = parameter.shape
        device = self._network.device
        return {name: torch.zeros(shape, device=device, requires_grad=True) for name, shape in shapes.items()}

    def forward(self, sequence: Tensor) -> Tensor:
        """The head's input, with the factors in place."""
        (hidden,) = self._network.embed(sequence)
        for block in range(len(self._blocks)):
            advance = partial(self._advance, block)
            hidden = recomputed(advance, hidden, use_reentrant=False) if self._recomputes else advance(hidden)
        tail = self._network.tail
        return functional_call(tail, _scaled(tail, self._tail), (hidden,))[0, :-1]

    def _advance(self, block: int, hidden: Tensor) -> Tensor:
        module = self._network.blocks[block]
        return first(functional_call(module, _scaled(module, self._blocks[block]), *self._network.call(block, hidden)))

    def applied(self, dtype: torch.dtype) -> Quantized:
        """The model with the factors in its scales and norms, as it would be saved."""
        network = self._network
        blocks = []
        for block, (tensors, logs) in enumerate(zip(self._model.blocks, self._blocks, strict=True)):
            changed: Tensors = {}
            for name, log in logs.items():
                value = tensors[name] if name in tensors else network.stored(block, name)
                assert value is not None
                factors = log.detach().exp().cpu()
                changed[name] = value.cpu() * factors if isinstance(value, Tensor) else value.rescaled(factors)
            blocks.append(tensors | for_storage(changed, dtype))
        norms: Tensors = {
            network.tail_names[name]: network.stored_outer(network.tail_names[name]) * log.detach().exp()
            for name, log in self._tail.items()
        }
        return replace(self._model, blocks=blocks, outer=self._model.outer | for_storage(norms, dtype))


def _is_turned(module: nn.Module, name: str) -> bool:
    return isinstance(module.get_submodule(name.rpartition(".")[0]), Conv1D)


def _scaled(module: nn.Module, logs: dict[str, Tensor]) -> dict[str, Tensor]:
    """The module's parameters times their factors."""
    scaled = {}
    for name, log in logs.items():
        parameter = module.get_parameter(name)
        if log.ndim == 1:
            product = parameter * log.exp()
        elif _is_turned(module, name):
            product = (parameter.unflatten(0, (log.shape[1], -1)) * log.exp().T[:, None]).flatten(0, 1)
        else:
            product = (parameter.unflatten(1, (log.shape[1], -1)) * log.exp()[..., None]).flatten(1)
        scaled[name] = product.to(parameter.dtype)
    return scaled
