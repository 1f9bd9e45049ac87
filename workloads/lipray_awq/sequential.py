"""GPTQ through a model, a block at a time. The unquantised model runs alongside as the target."""

import copy
from contextlib import ExitStack
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lipray_awq.families import Group, group_name
from lipray_awq.folding import fold
from lipray_awq.gptq import Compensation
from lipray_awq.grids import Matrix, Tensors
from lipray_awq.network import Network, answering, first, input_of, matrix
from lipray_awq.rounding import Quantizer
from lipray_awq.scaling import Profile
from lipray_awq.stack import group_grid
from lipray_awq.stages import Recipe

Streams = tuple[Tensor, Tensor]  # a block's input in the unquantised model, and in the quantised one

_STRIPS = 6  # that the Hessian is computed in; it changes only the speed


def compensate(
    quantizer: Quantizer,
    recipe: Recipe,
    tokens: Tensor,
    network: Network,
    block: int,
    streams: Streams | None,
    profiles: dict[str, Profile],
    outer: Tensors,
) -> tuple[Tensors, Streams]:
    """A step of a chain: the block's tensors as they would be saved. The first needs the rounded `outer` tables."""
    if streams is None:
        exact = network.embed(tokens)
        network.install_outer(outer)
        streams = exact, network.embed(tokens)
    streams = streams[0].to(network.dtype), streams[1].to(network.dtype)
    rounded = _Block(network, block, streams, quantizer, recipe, network.take(profiles)).round()
    return fold(network, block, rounded, recipe.dtype or network.weights.dtype), streams


@dataclass
class _Block:
    """It moves both streams on in place, by half a block at a time, so that no layer's inputs pile up."""

    network: Network
    block: int
    streams: Streams
    quantizer: Quantizer
    recipe: Recipe
    profiles: dict[str, Profile]

    def __post_init__(self) -> None:
        self._module = self.network.focus(self.block)
        self._original = copy.deepcopy(self._module)
        self._batches = list(zip(*map(self.network.batches, self.streams), strict=True))

    def round(self) -> list[tuple[Matrix, Tensor | None]]:
        qkv, out, up, down = self.network.family.groups
        rounded = [self._round_reader(qkv), self._round_writer(out)]
        with ExitStack() as stack:
            # The streams have the attention's output by now.
            nothing = torch.zeros((), dtype=self.network.dtype, device=self.network.device)
            for module in (self._original, self._module):
                stack.enter_context(answering(module.get_submodule(qkv.judge), (nothing, None)))
            rounded += [self._round_reader(up), self._round_writer(down)]
        return rounded

    def _inputs(self, module: nn.Module, group: Group, batch: Tensor) -> Tensor:
        return input_of(module.get_submodule(group.layers[0]), module, self.network.call(self.block, batch))

    def _round_reader(self, group: Group) -> tuple[Matrix, Tensor]:
        """Layers that read the stream. What their output lacks is their weights times their input's error."""
        weights = self.network.original(self.block, group)
        moments = _Moments(weights.shape[1], weights.shape[1], weights.device)
        for exact, actual in self._batches:
            got = self._inputs(self._module, group, actual)
            moments.add(got, self._inputs(self._original, group, exact) - got)
        moments.drift = weights @ moments.drift
        return self._round(group, weights, moments)

    def _round_writer(self, group: Group) -> tuple[Matrix, Tensor]:
        """The layer that adds to the stream.

        It makes up for the stream's own error too, which on five blocks of SmolLM2-135M lowered the KL by a tenth.
        """
        original = self._original.get_submodule(group.layers[0])
        outputs, inputs = matrix(original).shape
        moments = _Moments(inputs, outputs, self.network.device)
        keeps = self.streams[0].nbytes // outputs * inputs <= self.network.limits.kept_bytes
        kept = []
        for exact, actual in self._batches:
            wanted, got = self._inputs(self._original, group, exact), self._inputs(self._module, group, actual)
            lack = nn.functional.linear(wanted - got, matrix(original)).view_as(exact)
            moments.add(got, lack.add_(exact - actual) if group.residual else lack)
            self._move_on(self._original, group, exact, wanted)
            if keeps:
                kept.append(got)
        del wanted, got, lack
        rounded = self._round(group, self.network.original(self.block, group), moments)
        for k, (_, actual) in enumerate(self._batches):
            self._move_on(self._module, group, actual, kept[k] if keeps else self._inputs(self._module, group, actual))
        return rounded

    def _move_on(self, module: nn.Module, group: Group, stream: Tensor, inputs: Tensor) -> None:
        if group.residual or group is not self.network.family.groups[-1]:
            stream += module.get_submodule(group.layers[0])(inputs).view_as(stream)
        else:  # norms come between the stream and the block's output
            args, kwargs = self.network.call(self.block, stream)
            stream.copy_(first(module(*args, **kwargs)))

    def _round(self, group: Group, weights: Tensor, moments: "_Moments") -> tuple[Matrix, Tensor]:
        assert self.recipe.exponents is not None and self.recipe.damping is not None
        name = group_name(self.block, group)
        scales = self.profiles[name].scales(self.recipe.exponents.get(name))
        gptq = Compensation(moments.hessian().div_(scales).div_(scales[:, None]), self.recipe.damping)
        weights.copy_(gptq.aim(weights.mul_(scales), moments.drift.div_(moments.count * scales)))
        del moments.drift
        result = gptq.round(weights, group_grid(self.network, self.block, group, self.recipe.layers, self.quantizer))
        self.network.install(self.block, group, result.dense().div_(scales))
        return result, scales


class _Moments:
    """The sums of xxᵀ and of dxᵀ, where x is a group's input in the quantised model, and d is an error."""

    def __init__(self, inputs: int, errors: int, device: torch.device) -> None:
        self._upper = torch.zeros((inputs, inputs), device=device)
        self.drift = torch.zeros((errors, inputs), device=device)
        self.count = 0

    def add(self, inputs: Tensor, errors: Tensor) -> None:
        inputs = inputs.flatten(0, -2)
        rows = inputs.float()
        # It is symmetric, so only the strips from the diagonal on are computed.
        strip = -(-rows.shape[1] // _STRIPS)
        for start in range(0, rows.shape[1], strip):
            self._upper[start : start + strip, start:] += rows[:, start : start + strip].T @ rows[:, start:]
        # This product needs few digits, but float16 lacks the range for it.
        rough = rows if inputs.dtype == torch.float16 else inputs
        self.drift += errors.flatten(0, -2).to(rough).T @ rough
        self.count += len(rows)

    def hessian(self) -> Tensor:
        """The mean of xxᵀ, in the place of its sum."""
        upper = self._upper.triu_()
        return upper.add_(upper.triu(1).T).div_(self.count)
