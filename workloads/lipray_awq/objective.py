"""The objective of the search: from a vector of exponents to the whole model's loss."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from lipray_awq.families import Family, group_name
from lipray_awq.grids import Grid
from lipray_awq.losses import loss_function
from lipray_awq.network import Checkpoint, Network, matrix
from lipray_awq.rounding import Quantizer
from lipray_awq.scaling import Profile, scale_and_round
from lipray_awq.stack import group_grid

_SPARE_GROUPS = 12  # three blocks, which covers a round of the sweep


class Axes:
    """The search's dimensions, in the order of the blocks.

    Attributes:
        names: the group that each dimension sets.
        start: AWQ's exponents for them.
    """

    def __init__(self, family: Family, profiles: Mapping[str, Profile]) -> None:
        self.names: list[str] = []
        self.start: list[float] = []
        self._links: dict[str, tuple[int, float]] = {}
        for block in range(len(profiles) // len(family.groups)):
            for group in family.groups:
                name = group_name(block, group)
                if (exponent := profiles[name].exponent) is None:
                    continue
                if not group.follows:
                    self.names.append(name)
                    self.start.append(exponent)
                self._links[name] = len(self.names) - 1, exponent - self.start[-1]

    def exponents(self, x: Sequence[float]) -> dict[str, float]:
        """Every scaled group's exponent. One that follows another keeps the distance that AWQ gave it."""
        return {name: round(min(max(float(x[k]) + gap, 0.0), 1.0), 6) for name, (k, gap) in self._links.items()}


class ScaleLoss:
    """A class objective, so each worker loads the model once.

    It remembers the last point. A call requantises only the groups whose exponent differs from it, and starts the
    forward pass at the first block that holds one. The weights that it last replaced are kept too, since a search
    mostly takes its last step back.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        quantizer: Quantizer,
        profiles: dict[str, Profile],
        tokens: Tensor,
        loss: str,
        grids: dict[str, Grid] | None = None,
    ) -> None:
        self.network = Network(checkpoint, tokens.shape[1]).hold_all()
        self.axes = Axes(self.network.family, profiles)
        self._quantizer = quantizer
        self._grids = grids or {}
        self._profiles = profiles
        self._loss = loss_function(loss, self.network, tokens)
        self._installed: dict[str, float | None] = {}
        self._spare: OrderedDict[tuple[str, float | None], Tensor] = OrderedDict()
        # The input of each block, as far as it is still valid, and then the last one's output.
        self._hidden = [self.network.batches(self.network.embed(tokens))]

    def __call__(self, x: Sequence[float]) -> float:
        exponents = self.axes.exponents(x)
        network = self.network
        for block in range(len(network.blocks)):
            self._update(block, exponents)
        for block in range(len(self._hidden) - 1, len(network.blocks)):
            self._hidden.append(network.advance(block, self._hidden[block]))
        return self._loss(network.features(self._hidden[-1]))

    def forget(self) -> None:
        """Drop every cache, so that the next call does all of the work."""
        self._installed.clear()
        self._spare.clear()

    def _update(self, block: int, exponents: dict[str, float]) -> None:
        for group in self.network.family.groups:
            name = group_name(block, group)
            exponent = exponents.get(name)
            if name in self._installed and self._installed[name] == exponent:
                continue
            del self._hidden[block + 1 :]
            weights = self._spare.pop((name, exponent), None)
            if weights is None:
                grid = group_grid(self.network, block, group, self._grids, self._quantizer)
                rounded, scales = scale_and_round(self.network, block, group, self._profiles[name], exponent, grid)
                weights = rounded.dense().div_(scales)
            if name in self._installed:
                replaced = torch.cat([matrix(layer) for layer in self.network.layers(block, group)])
                # Taken off the list first, since running out of memory could leave the group half installed.
                self._spare[name, self._installed.pop(name)] = replaced
                if len(self._spare) > _SPARE_GROUPS:
                    self._spare.popitem(last=False)
            self.network.install(block, group, weights)
            self._installed[name] = exponent
