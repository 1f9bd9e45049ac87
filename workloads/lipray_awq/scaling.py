"""AWQ (Lin and others, 2024) as autoawq does it: duo scaling, a grid for each exponent, and clipping."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from lipray_awq.devices import rows_at_once
from lipray_awq.families import Group, group_name
from lipray_awq.grids import Grid, Matrix
from lipray_awq.network import Call, Network, calls_of, first
from lipray_awq.rounding import Quantizer
from lipray_awq.shelf import shelved

# These three are autoawq's.
GRID = [k / 20 for k in range(20)]
_SCALE_FLOOR = 1e-4
_WEIGHT_FLOOR = 1e-6
_QUICK_STRIDE = 4  # between the exponents that a quick search starts from


@shelved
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


def survey(
    quantizer: Quantizer, tokens: Tensor, kept: int, network: Network, block: int, hidden: Tensor | None
) -> tuple[dict[str, Any], Tensor | None]:
    """A step of a chain through the unquantised model.

    It gives the block's `profiles`, without exponents, and its `inputs` on the first `kept` sequences. The step after
    the last block gives the head's `inputs`, before their norm.
    """
    hidden = network.embed(tokens) if hidden is None else hidden.to(network.dtype)
    inputs = hidden[:kept].clone()
    if block == len(network.blocks):
        return {"inputs": inputs}, None
    module = network.focus(block)
    groups = network.family.groups
    sums = [_Sums(quantizer.group_size) for _ in groups]
    with ExitStack() as hooks:
        for group, total in zip(groups, sums, strict=True):
            reader = module.get_submodule(group.layers[0])
            hooks.enter_context(reader.register_forward_pre_hook(lambda _, args, total=total: total.add(args[0])))
        network.push(block, hidden)

    profiles = {}
    for group, total in zip(groups, sums, strict=True):
        size = network.original(block, group).abs_().unflatten(1, (-1, quantizer.group_size))
        relative = size.div_(size.amax(-1, keepdim=True) + _WEIGHT_FLOOR).mean(0).flatten()
        profile = Profile(total.size / total.count, relative, total.gram / total.count)
        if group.source and _overflows(network, block, group, profile, total.peak):
            profile = replace(profile, exponent=0.0, neutral=True)
        profiles[group_name(block, group)] = profile
    return {"profiles": profiles, "inputs": inputs}, hidden


def choose_exponents(
    quantizer: Quantizer, quick: bool, network: Network, block: int, inputs: Tensor, profiles: dict[str, Profile]
) -> dict[str, float]:
    """A task: the exponent on the grid with the least error, for each of the block's groups that takes a scale."""
    module = network.focus(block)
    batches = network.batches(network.take_states(inputs))
    exponents = {}
    for group in network.family.groups:
        name = group_name(block, group)
        if group.source and not profiles[name].neutral:
            judge = module.get_submodule(group.judge or group.layers[0])
            calls = [calls_of([judge], module, network.call(block, batch))[0][judge] for batch in batches]
            error = _grid_error(network, block, group, network.take(profiles[name]), quantizer, judge, calls)
            exponents[name] = GRID[_least(error, _QUICK_STRIDE if quick else 1)]
            network.install(block, group, network.original(block, group))
    return exponents


def with_exponents(profiles: dict[str, Profile], exponents: dict[str, float]) -> dict[str, Profile]:
    return {name: replace(each, exponent=exponents.get(name, each.exponent)) for name, each in profiles.items()}


def _least(error: Callable[[int], float], stride: int) -> int:
    """The best of the grid's places at this stride, and then of its neighbours at ever shorter ones."""
    best = min(range(stride // 2, len(GRID), stride), key=error)
    while stride := stride // 2:
        best = min((k for k in (best - stride, best, best + stride) if 0 <= k < len(GRID)), key=error)
    return best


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
    scales = torch.stack([profile.scales(exponent) for exponent in [*GRID, 1.0]])
    room = min(torch.finfo(network.dtype).max, torch.finfo(network.weights.dtype).max) / 2
    return not bool((torch.maximum(divided / scales, multiplied * scales) < room).all())


def _grid_error(
    network: Network,
    block: int,
    group: Group,
    profile: Profile,
    quantizer: Quantizer,
    judge: torch.nn.Module,
    calls: list[Call],
) -> Callable[[int], float]:
    """The squared error of the judge's output at a place on the grid, without clipping."""
    weights = network.original(block, group)
    wanted = [first(judge(*args, **kwargs)).float() for args, kwargs in calls]
    rounded = torch.empty_like(weights, dtype=network.dtype)
    count = rows_at_once(weights)

    @cache
    def error(place: int) -> float:
        scales = profile.scales(GRID[place])
        for rows, rounded_rows in zip(weights.split(count), rounded.split(count), strict=True):
            rounded_rows.copy_(quantizer.simulate(rows * scales).div_(scales))
        network.install(block, group, rounded)
        outputs = (first(judge(*args, **kwargs)) for args, kwargs in calls)
        total = sum((target - got).square_().sum().double() for target, got in zip(wanted, outputs, strict=True))
        return float(torch.nan_to_num(total, torch.inf))

    return error
