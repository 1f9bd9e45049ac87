"""How much each part of a model minds being rounded, measured on the whole model through lipray's public API."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import lipray
from lipray_awq.allocation import Harm
from lipray_awq.embedding import round_table, table_hessian
from lipray_awq.families import Group, group_name
from lipray_awq.formats import Part
from lipray_awq.gptq import Compensation, damped
from lipray_awq.grids import Grid
from lipray_awq.losses import SampledLoss
from lipray_awq.network import Checkpoint, Network, input_of
from lipray_awq.scaling import Profile
from lipray_awq.search import run_trials
from lipray_awq.settings import Settings

_PROBED_BITS = 3  # coarse enough to stand out from the arithmetic's noise, and fine enough for harms to add up
_SAMPLED_ROWS = 64  # by which a part's other grids are compared with the probed one
_JUDGED_SHARE = 0.25  # of --search-tokens
_LEAST_ERROR = 1e-30  # for a matrix of zeros


@dataclass(frozen=True)
class Candidate:
    """A part, and the grids that it could get."""

    part: Part
    grids: list[Grid]

    @property
    def probed(self) -> Grid:
        return min(self.grids, key=lambda grid: abs(grid.bits - _PROBED_BITS))


def measure_harm(
    settings: Settings,
    checkpoint: Checkpoint,
    candidates: list[Candidate],
    profiles: dict[str, Profile],
    tokens: Tensor,
    folder: Path,
) -> Harm:
    """One trial for each part. They do not depend on the size, so another size reuses them."""
    fitted = tokens[: settings.search_sequences]
    judged = tokens[-max(round(_JUDGED_SHARE * len(fitted)), 1) :]
    names = [candidate.part.name for candidate in candidates]
    result = run_trials(
        "probes",
        settings,
        Probe,
        {"part": lipray.Choice(names)},
        args=(checkpoint, candidates, profiles, fitted, judged),
        store=folder / "probes.db",
        budget=len(names),
        x0=[{"part": name} for name in names],
        method="random",
    )
    harm = {trial.x["part"]: trial.metrics["harm"] for trial in result.trials if trial.value is not None}
    if missing := [name for name in names if name not in harm]:
        raise RuntimeError(f"{len(missing)} part(s) could not be measured, such as {missing[0]}. Run the job again.")
    return harm


class Probe:
    """A class objective: the KL divergence of the model in which one part alone is rounded, by GPTQ.

    The metric `harm` has the divergence for each of the part's grids, in proportion to its own error on a sample of
    rows. GPTQ is fitted on other tokens than those that judge it. Parts come in the order of the blocks, so a worker
    keeps only the input of the block that it has reached.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        candidates: list[Candidate],
        profiles: dict[str, Profile],
        fitted: Tensor,
        judged: Tensor,
    ) -> None:
        # One part's divergence is smaller than that which bfloat16's rounding alone causes.
        self._network = Network(checkpoint.exact(), judged.shape[1])
        self._candidates = {candidate.part.name: candidate for candidate in candidates}
        self._profiles = profiles
        self._fitted = fitted
        self._judged = judged
        self._divergence = SampledLoss(self._network, judged, kl_share=1.0)
        self._reached: tuple[int, list[Tensor], list[Tensor]] | None = None

    def __call__(self, x: dict[str, str]) -> dict[str, Any]:
        candidate = self._candidates[x["part"]]
        probe = self._probe_layers if candidate.part.kind == "layers" else self._probe_table
        divergence, errors = probe(candidate)
        per_error = max(divergence, 0) / errors[candidate.probed.name]
        return {"value": divergence, "harm": {name: per_error * error for name, error in errors.items()}}

    def _probe_table(self, candidate: Candidate) -> tuple[float, dict[str, float]]:
        network = self._network
        (path,) = candidate.part.shapes
        name = f"{path}.weight"
        weights = network.stored_outer(name)
        features = network.forward(self._fitted)
        rounded = round_table(network, path, candidate.probed, features, Settings.damping)
        try:
            network.install_outer(name, rounded.dense())
            divergence = self._divergence(network.forward(self._judged), network.head)
        finally:
            network.install_outer(name, weights)
        return divergence, grid_errors(weights, table_hessian(network, path, features), candidate.grids)

    def _probe_layers(self, candidate: Candidate) -> tuple[float, dict[str, float]]:
        network = self._network
        block, group, rows = self._place(candidate.part)
        fitted, hidden = self._inputs(block)
        profile = self._profiles[group_name(block, group)]
        scales = profile.scales(profile.exponent).to(network.device)
        reader = network.layers(block, group)[0]
        inputs = (input_of(reader, network.blocks[block], network.call(block, batch)) for batch in fitted)
        scaled = torch.cat([batch.flatten(0, -2) for batch in inputs]).float() / scales
        hessian = scaled.T @ scaled / len(scaled)
        original = network.original(block, group)
        weights = original[rows] * scales
        changed = original.clone()
        changed[rows] = Compensation(hessian, Settings.damping).round(weights, candidate.probed).dense() / scales
        try:
            network.install(block, group, changed)
            hidden = network.advance(block, hidden)
        finally:
            network.install(block, group, original)
        for later in range(block + 1, len(network.blocks)):
            hidden = network.advance(later, hidden)
        return self._divergence(network.features(hidden)), grid_errors(weights, hessian, candidate.grids)

    def _place(self, part: Part) -> tuple[int, Group, slice]:
        """The part's block and group, and its rows in the group's stacked weights."""
        family = self._network.family
        block = int(part.name.partition(".")[0])
        top = next(iter(part.shapes))
        group = next(group for group in family.groups if top in family.paths(block, group))
        start = sum(self._network.rows(block, group)[: family.paths(block, group).index(top)])
        return block, group, slice(start, start + sum(outputs for outputs, _ in part.shapes.values()))

    def _inputs(self, block: int) -> tuple[list[Tensor], list[Tensor]]:
        """The unquantised model's, of the fitted and of the judged tokens."""
        network = self._network
        if self._reached is None or self._reached[0] > block:
            self._reached = 0, network.embed(self._fitted), network.embed(self._judged)
        reached, fitted, judged = self._reached
        for passed in range(reached, block):
            fitted = network.advance(passed, fitted)
            judged = network.advance(passed, judged)
        self._reached = block, fitted, judged
        return fitted, judged


def grid_errors(weights: Tensor, hessian: Tensor, grids: list[Grid]) -> dict[str, float]:
    """Each grid's squared error in the outputs of a sample of rows, rounded to nearest."""
    sample = weights[:: max(len(weights) // _SAMPLED_ROWS, 1)].contiguous()
    hessian = damped(hessian, Settings.damping)
    misses = {grid.name: grid.fit(sample, hessian).matrix(sample).dense() - sample for grid in grids}
    return {name: max(float((miss @ hessian * miss).sum()), _LEAST_ERROR) for name, miss in misses.items()}
