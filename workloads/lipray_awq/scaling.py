"""AWQ (Lin and others, 2024) as autoawq does it: duo scaling, a grid for each exponent, and clipping."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lipray_awq.families import Group, group_name
from lipray_awq.grids import Grid, Matrix
from lipray_awq.network import Call, Network, calls_of, first
from lipray_awq.rounding import Quantizer, rows_at_once

# These three are autoawq's.
GRID = [k / 20 for k in range(20)]
_SCALE_FLOOR = 1e-4
_WEIGHT_FLOOR = 1e-6


@dataclass(frozen=True)
class Profile:
    """What the calibration text showed of one group's input channels.

    Attributes:
        activation: each channel's mean |x|.
        weight: its mean |w|, relative to the largest in each row's group of columns.
        gram: the mean of xxᵀ within each group of columns.
        exponent: the grid's choice; None for a group without a scale.
        neutral: the group's scales would overflow, so they stay at 1.
    """

    activation: Tensor
    weight: Tensor
    gram: Tensor
    exponent: float | None = None
    neutral: bool = False

    def scales(self, exponent: float | None) -> Tensor:
        if exponent is None or self.neutral:
            return torch.ones_like(self.activation)
        scales = (self.activation**exponent / (self.weight ** (1 - exponent) + _SCALE_FLOOR)).clamp(min=_SCALE_FLOOR)
        return scales / (scales.max() * scales.min()).sqrt()


def scale_and_round(
    network: Network, block: int, group: Group, profile: Profile, exponent: float | None, grid: Grid
) -> tuple[Matrix, Tensor]:
    """A group's weights, scaled, clipped and rounded to nearest, and the scales."""
    scales = profile.scales(exponent).to(network.device)
    per_group = scales.view(len(profile.gram), -1)
    gram = profile.gram.to(network.device) / per_group[:, :, None] / per_group[:, None, :]
    scaled = network.original(block, group) * scales
    if not isinstance(grid, Quantizer) or grid.group_size != per_group.shape[1]:
        return grid.fit(scaled, torch.block_diag(*gram)).matrix(scaled), scales
    # Comparing limits takes few digits, but more range than float16 has.
    gram = gram.bfloat16() if network.dtype == torch.bfloat16 else gram
    limits = grid.clip_limits(scaled, gram, unclipped=round(group.unclipped * len(scaled)))
    return grid.nearest(scaled, limits), scales


def profile_block(
    network: Network, block: int, hidden: list[Tensor], grid_batches: int, quantizer: Quantizer
) -> tuple[dict[str, Profile], list[Tensor]]:
    """The profiles of a block's groups, and its unquantised output. The grid uses only the first batches."""
    module = network.blocks[block]
    groups = network.family.groups
    readers = [module.get_submodule(group.layers[0]) for group in groups]
    judges = [module.get_submodule(group.judge or group.layers[0]) for group in groups]
    sums = [_Sums(quantizer.group_size) for _ in groups]
    kept: list[dict[torch.nn.Module, Call]] = []
    outputs = []
    for batch in hidden:
        calls, output = calls_of([*readers, *judges], module, network.call(block, batch))
        outputs.append(first(output))
        for reader, total in zip(readers, sums, strict=True):
            total.add(calls[reader][0][0])
        if len(kept) < grid_batches:
            kept.append(calls)

    profiles = {}
    for group, judge, total in zip(groups, judges, sums, strict=True):
        size = network.original(block, group).abs().unflatten(1, (-1, quantizer.group_size))
        relative = (size / (size.amax(-1, keepdim=True) + _WEIGHT_FLOOR)).mean(0).flatten()
        profile = Profile((total.size / total.count).cpu(), relative.cpu(), (total.gram / total.count).cpu())
        if group.source and _overflows(network, block, group, profile, total.peak):
            profile = replace(profile, exponent=0.0, neutral=True)
        elif group.source:
            errors = _grid_errors(network, block, group, profile, quantizer, judge, [calls[judge] for calls in kept])
            profile = replace(profile, exponent=GRID[int(errors.nan_to_num(torch.inf).argmin())])
        profiles[group_name(block, group)] = profile
    return profiles, outputs


class _Sums:
    """Running statistics of a layer's input."""

    def __init__(self, group_size: int) -> None:
        self._group_size = group_size
        self.count = 0
        self.size = self.gram = self.peak = torch.zeros(())

    def add(self, inputs: Tensor) -> None:
        rows = inputs.flatten(0, -2).float()
        groups = rows.unflatten(1, (-1, self._group_size)).transpose(0, 1)
        size = rows.abs()
        self.count += len(rows)
        self.size = self.size + size.sum(0)
        self.gram = self.gram + groups.mT @ groups
        self.peak = size.amax(0).clamp(min=self.peak.to(size.device))


def _overflows(network: Network, block: int, group: Group, profile: Profile, peak: Tensor) -> bool:
    """Whether some exponent would take a weight or an activation near the end of its type's range."""
    divided = peak
    for kind in ("weight", "bias"):
        if (tensor := network.stored(block, f"{group.source}.{kind}")) is not None:
            divided = torch.maximum(divided, tensor[-len(peak) :].abs().reshape(len(peak), -1).amax(1))
    multiplied = network.original(block, group).abs().amax(0)
    scales = torch.stack([profile.scales(exponent) for exponent in [*GRID, 1.0]]).to(peak.device)
    room = min(torch.finfo(network.dtype).max, torch.finfo(network.stored_type).max) / 2
    return not bool((torch.maximum(divided / scales, multiplied * scales) < room).all())


def _grid_errors(
    network: Network,
    block: int,
    group: Group,
    profile: Profile,
    quantizer: Quantizer,
    judge: torch.nn.Module,
    calls: list[Call],
) -> Tensor:
    """The squared error of the judge's output at each exponent, without clipping."""
    weights = network.original(block, group)
    wanted = [first(judge(*args, **kwargs)).float() for args, kwargs in calls]
    errors = torch.zeros(len(GRID), dtype=torch.float64)
    rounded = torch.empty_like(weights)
    count = rows_at_once(weights)
    for k, exponent in enumerate(GRID):
        scales = profile.scales(exponent).to(weights.device)
        for rows, rounded_rows in zip(weights.split(count), rounded.split(count), strict=True):
            torch.div(quantizer.nearest(rows * scales).dense(), scales, out=rounded_rows)
        network.install(block, group, rounded)
        for (args, kwargs), target in zip(calls, wanted, strict=True):
            errors[k] += float((target - first(judge(*args, **kwargs))).square_().sum())
    network.install(block, group, weights)
    return errors
