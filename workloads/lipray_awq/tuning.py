"""A short tuning of a quantised model's row scales and norms toward the unquantised model's output.

The codes stay as they are, so it costs no bytes. The loss is the KL divergence, never the text's own
cross-entropy, which would be fine-tuning.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recomputed

from lipray_awq.folding import for_storage, load_block, load_outer
from lipray_awq.formats import Quantized, Tensors
from lipray_awq.grids import Matrix
from lipray_awq.network import Checkpoint, Network, matrix

# Adam's rate is this times the root of the divergence, since finer grids need smaller corrections.
# That is 0.002 for SmolLM2-135M at 3 bits.
_RATE = 0.0045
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
    lessons = _lessons(network, tokens)
    wanted_check = network.forward(check)
    _load(network, model)
    before = _divergence(network, network.forward(check), head, wanted_check)

    factors = _Factors(network, model)
    logs = list(factors.logs.values())
    optimizer = torch.optim.Adam(logs, _RATE * math.sqrt(max(before, 0)), _BETAS, foreach=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(tokens))
    with factors.in_place():
        for sequence, features in lessons:
            got = factors.forward(sequence[None])
            gradients = torch.autograd.grad(got, logs, _gradient(network, got.detach(), head, features))
            for log, gradient in zip(logs, gradients, strict=True):
                log.grad = gradient.nan_to_num(0, 0, 0)  # float16 may overflow
            optimizer.step()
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


def _lessons(network: Network, tokens: Tensor) -> list[tuple[Tensor, Tensor]]:
    """Sequences and the unquantised model's features. Every other one is written by that model.

    GPTQ has already fitted the calibration text, so that text alone teaches little, and nothing for other text.
    """
    given = tokens[::2]
    written = network.sample(tokens[1::2, 0], tokens.shape[1])
    kinds = zip(given, network.forward(given).unflatten(0, (len(given), -1)), strict=True), zip(*written, strict=True)
    return [lesson for pair in zip_longest(*kinds) for lesson in pair if lesson]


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
    """A factor for each row of the blocks' rounded matrices, and for each weight of the norms.

    Hooks put them on the modules' outputs, which spares the backward pass the gradients of the matrices. A factor
    for each group of a row, at the same rate, made SmolLM2-135M worse.

    Attributes:
        logs: their logarithms, which are what is tuned.
    """

    def __init__(self, network: Network, model: Quantized) -> None:
        self._network = network
        self._model = model
        self.logs: dict[nn.Module, Tensor] = {}
        self._blocks = [self._start(*pair) for pair in zip(network.blocks, model.blocks, strict=True)]
        self._tail = self._start(network.tail, {})
        weights = sum(parameter.numel() for block in network.blocks for parameter in block.parameters())
        self._recomputes = weights > _MOST_KEPT_WEIGHTS

    def _start(self, outer: nn.Module, tensors: Tensors) -> dict[str, Tensor]:
        """The logarithms of one block, by the name of the weight."""
        logs = {}
        for path, module in outer.named_modules():
            name = f"{path}.weight"
            weight = getattr(module, "weight", None)
            if weight is not None and (name in tensors or weight.ndim == 1):
                log = torch.zeros(len(matrix(module)), device=self._network.device, requires_grad=True)
                logs[name] = self.logs[module] = log
        return logs

    @contextmanager
    def in_place(self) -> Iterator[None]:
        with ExitStack() as hooks:
            for module in self.logs:
                hooks.enter_context(module.register_forward_hook(self._scale_output))
            yield

    def _scale_output(self, module: nn.Module, _: Any, output: Tensor) -> Tensor:
        bias = getattr(module, "bias", None)
        product = output if bias is None else output - bias
        return output + product * self.logs[module].expm1().to(output.dtype)

    def forward(self, sequence: Tensor) -> Tensor:
        """The head's input."""
        hidden = self._network.embed(sequence)
        for block in range(len(self._blocks)):
            advance = partial(self._network.advance, block)
            hidden = recomputed(advance, hidden, use_reentrant=False) if self._recomputes else advance(hidden)
        return self._network.features(hidden)

    def applied(self, dtype: torch.dtype) -> Quantized:
        """The model with the factors in its scales and norms, as it would be saved."""
        network = self._network
        blocks = []
        for block, (tensors, logs) in enumerate(zip(self._model.blocks, self._blocks, strict=True)):
            changed = {name: _times(tensors.get(name, network.stored(block, name)), log) for name, log in logs.items()}
            blocks.append(tensors | for_storage(changed, dtype))
        names = network.tail_names
        norms = {names[name]: _times(network.stored_outer(names[name]), log) for name, log in self._tail.items()}
        return replace(self._model, blocks=blocks, outer=self._model.outer | for_storage(norms, dtype))


def _times(value: Matrix | Tensor | None, log: Tensor) -> Matrix | Tensor:
    assert value is not None
    factors = log.detach().exp().cpu()
    return value.cpu() * factors if isinstance(value, Tensor) else value.rescaled(factors[:, None])
