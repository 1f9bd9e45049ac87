"""A short tuning of a quantised model's row scales and norms toward the unquantised model's output.

The codes stay as they are, so it costs no bytes. The loss is the KL divergence, never the text's own
cross-entropy, which would be fine-tuning.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recomputed

from lipray_awq.folding import for_storage
from lipray_awq.grids import Tensors
from lipray_awq.network import Network, matrix
from lipray_awq.weights import Weights

Factors = dict[str, Tensor]  # of one piece of the model, by the name of the weight

# Adam's rate is this times the root of the divergence, since finer grids need smaller corrections.
# That is 0.002 for SmolLM2-135M at 3 bits.
_RATE = 0.0045
_BETAS = (0.8, 0.95)  # short memories, for a few dozen steps
_EPSILON = 1e-8  # Adam's usual one
MOST_KEPT_WEIGHTS = 1 << 29  # in a larger model, the backward pass computes each block again, to save memory


def lessons(network: Network, _: int, tokens: Tensor, last: Tensor | None) -> tuple[Tensor, Tensor]:
    """A task: sequences and the unquantised model's features. Every other one is written by that model.

    GPTQ has already fitted the calibration text, so that text alone teaches little, and nothing for other text.
    `last` is the last block's output on the rest, where GPTQ has left it.
    """
    written, features = network.hold_all().sample(tokens[1::2, 0], tokens.shape[1])
    given = (
        network.forward(tokens[::2]) if last is None else network.features(network.batches(network.take_states(last)))
    )
    network.release()
    tokens = network.take(tokens)
    wanted = features.new_empty((len(tokens), *features.shape[1:]))
    tokens[1::2] = written
    wanted[1::2] = features
    wanted[::2] = given.view_as(wanted[::2])
    return tokens, wanted


def divergence(network: Network, _: int, features: Tensor, wanted: Tensor, outer: Tensors) -> float:
    """A task: in nats a token, of the model with these features and outer tensors from the unquantised one."""
    head = network.head
    network.install_outer(outer)
    return network.divergence(network.take_states(features), network.take_states(wanted), head)


def _gradient(network: Network, features: Tensor, head: Tensor, wanted: Tensor) -> Tensor:
    """Of the summed divergence with respect to the features. By hand, so that no logits need be kept."""
    pieces = zip(network.logits(features, None, head.dtype), network.logits(wanted, head, head.dtype), strict=True)
    return torch.cat([got.softmax(-1).sub_(target.softmax(-1)) @ network.head for got, target in pieces])


class Tuner:
    """The steps of a chain, one for each lesson. The last gives each piece's `Factors`.

    There is a factor for each row of the blocks' rounded matrices, and for each weight of the norms. Hooks put them
    on the modules' outputs, which spares the backward pass the gradients of the matrices. A factor for each group of
    a row, at the same rate, made SmolLM2-135M worse. The state is their logarithms, and Adam's two moments.
    """

    def __init__(self, model: Sequence[Tensors], divergence: float, steps: int) -> None:
        self._model = model
        self._rate = _RATE * math.sqrt(max(divergence, 0))
        self._steps = steps
        self._modules: dict[tuple[int, str], nn.Module] = {}

    def __call__(
        self, network: Network, step: int, state: Tensor | None, sequence: Tensor, wanted: Tensor
    ) -> tuple[list[Factors] | None, Tensor]:
        if not self._modules:
            self._load(network)
        sizes = [len(matrix(module)) for module in self._modules.values()]
        state = torch.zeros((3, sum(sizes)), device=network.device) if state is None else state
        logs, mean, square = state
        leaf = logs.clone().requires_grad_()
        with network.unfused(), self._scaled(leaf.expm1().to(network.dtype).split(sizes)):
            got = self._forward(network, sequence[None])
            (gradient,) = torch.autograd.grad(
                got, leaf, _gradient(network, got.detach(), self._head, network.take_states(wanted))
            )
        gradient = gradient.nan_to_num(0, 0, 0)  # float16 may overflow
        mean.lerp_(gradient, 1 - _BETAS[0])
        square.lerp_(gradient.square(), 1 - _BETAS[1])
        first, second = (1 - beta ** (step + 1) for beta in _BETAS)
        logs -= self._rate * (1 - step / self._steps) / first * mean / ((square / second).sqrt() + _EPSILON)
        if step + 1 < self._steps:
            return None, state
        factors: list[Factors] = [{} for _ in range(len(self._model))]
        for (piece, name), each in zip(self._modules, logs.exp().split(sizes), strict=True):
            factors[piece][name] = each.clone()
        return factors, state

    def _load(self, network: Network) -> None:
        network.hold_all(self._model)
        self._head = network.head
        if self._model[-1]:
            network.install_outer(self._model[-1])
        for piece, outer in enumerate([*network.blocks, network.tail]):
            rounded = self._model[piece].keys() if outer is not network.tail else ()
            for path, module in outer.named_modules():
                name = f"{path}.weight"
                if (weight := getattr(module, "weight", None)) is not None and (name in rounded or weight.ndim == 1):
                    self._modules[piece, network.tail_names[name] if outer is network.tail else name] = module
        self._recomputes = (
            sum(each.numel() for block in network.blocks for each in block.parameters()) > MOST_KEPT_WEIGHTS
        )

    @contextmanager
    def _scaled(self, gains: Sequence[Tensor]) -> Iterator[None]:
        """A gain is a factor less 1, which half precision holds better."""

        def scale(gain: Tensor, module: nn.Module, _: Any, output: Tensor) -> Tensor:
            bias = getattr(module, "bias", None)
            return torch.addcmul(output, output if bias is None else output - bias, gain)

        with ExitStack() as hooks:
            for module, gain in zip(self._modules.values(), gains, strict=True):
                hooks.enter_context(module.register_forward_hook(partial(scale, gain)))
            yield

    def _forward(self, network: Network, sequence: Tensor) -> Tensor:
        """The head's input."""
        hidden = [network.embed(sequence)]
        for block in range(len(network.blocks)):
            advance = partial(network.advance, block)
            hidden = recomputed(advance, hidden, use_reentrant=False) if self._recomputes else advance(hidden)
        return network.features(hidden)


def applied(weights: Weights, piece: int, tensors: Tensors, factors: Factors, dtype: torch.dtype) -> Tensors:
    """A piece with the factors in its scales and norms, as it would be saved."""
    changed: Tensors = {}
    for name, each in factors.items():
        value = tensors[name] if name in tensors else weights.read(weights.prefix(piece) + name)
        changed[name] = value * each if isinstance(value, Tensor) else value.rescaled(each[:, None])
    return tensors | for_storage(changed, dtype)
