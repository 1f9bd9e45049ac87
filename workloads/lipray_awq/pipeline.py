"""What each stage takes from the ones before it. A method runs only what its shelves lack."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from lipray_awq import harm, scaling, sequential, stages, tuning
from lipray_awq.allocation import Harm
from lipray_awq.embedding import HEAD_TOKENS
from lipray_awq.families import group_name
from lipray_awq.formats import Packer
from lipray_awq.grids import Tensors
from lipray_awq.placement import STATE, StageRunner
from lipray_awq.rounding import Quantizer
from lipray_awq.scaling import Profile
from lipray_awq.shelf import Lazy, Shelf
from lipray_awq.stages import Recipe
from lipray_awq.text import Texts
from lipray_awq.weights import Weights
from lipray_awq.workspace import Workspace

Model = Sequence[Tensors]  # what differs from the original in each block, and then outside them

_UNQUANTISED = Recipe("none")


class Pipeline:
    """`sequences` of the calibration text serve for AWQ's grid and the parts' harm."""

    def __init__(
        self,
        weights: Weights,
        quantizer: Quantizer,
        texts: Texts,
        sequences: int,
        workspace: Workspace,
        runner: StageRunner,
    ) -> None:
        self._weights = weights
        self._blocks = weights.blocks
        self._quantizer = quantizer
        self._texts = texts
        self._sequences = sequences
        self._head_sequences = max(HEAD_TOKENS // texts.calibration.shape[1], 1)
        self._workspace = workspace
        self._runner = runner

    def _survey(self, *, whole: bool = False) -> Shelf:
        """Of the whole calibration text, or of the part whose inputs to each block the later stages need."""
        kept = max(self._sequences, self._head_sequences)
        tokens = self._texts.calibration[: None if whole else kept]
        step = partial(scaling.survey, self._quantizer, tokens, kept)
        shelf = self._workspace.shelf(f"survey-{len(tokens)}")
        return self._runner.chain("AWQ's statistics", shelf, step, self._blocks + 1)

    def profiles(self, sequences: int, *, quick: bool) -> Sequence[dict[str, Profile]]:
        """Each block's, with the exponents that so many sequences choose. Unless `quick`, they are autoawq's."""
        survey = self._survey(whole=not quick)
        found = self._runner.spread(
            "AWQ's grid",
            self._workspace.shelf("quick-grid" if quick else "grid"),
            partial(scaling.choose_exponents, self._quantizer, quick),
            range(self._blocks),
            lambda block: (_inputs(survey, block, sequences), survey[block]["profiles"]),
        )
        return Lazy(lambda block: scaling.with_exponents(survey[block]["profiles"], found[block]), self._blocks)

    def harm(self, candidates: list[harm.Candidate], profiles: Mapping[str, Profile]) -> Harm:
        blocks = self._blocks
        tokens = self._texts.calibration[: self._sequences]
        inputs = partial(_inputs, self._survey(), count=len(tokens))
        gradients = self._runner.chain(
            "the gradients",
            self._workspace.shelf("gradients"),
            harm.backward,
            blocks + 1,
            lambda k: (inputs(blocks - k),),
        )

        def signals(k: int) -> tuple[Any, ...]:
            if k < blocks:
                return inputs(k), gradients[blocks - 1 - k], self._of_block(profiles, k)
            return inputs(k), gradients[blocks], {}

        task = partial(harm.weigh, candidates, tokens)
        # The tables take longest, so they go first.
        order = [blocks, *range(blocks)]
        found = self._runner.spread("weighing the parts", self._workspace.shelf("harm"), task, order, signals)
        return {name: each for k in order for name, each in found[k].items()}

    def round(self, stage: str, recipe: Recipe, profiles: Mapping[str, Profile]) -> Model:
        blocks = self._blocks
        if recipe.rounding == "none":
            return [{}] * (blocks + 1)
        shelf = self._workspace.shelf(recipe.key(), "rounded")
        if recipe.tables and blocks not in shelf:
            last = _inputs(self._survey(), blocks, self._head_sequences)
            task = partial(stages.round_tables, recipe)
            self._runner.spread(f"{stage}, rounding the embedding", shelf, task, [blocks], lambda _: (last,))
        model = Lazy(lambda k: shelf[k] if k < blocks or recipe.tables else {}, blocks + 1)
        title = f"{stage}, rounding"
        if recipe.rounding == "gptq":
            step = partial(sequential.compensate, self._quantizer, recipe, self._texts.calibration)
            self._runner.chain(
                title, shelf, step, blocks, lambda k: (self._of_block(profiles, k), {} if k else model[-1])
            )
        else:
            task = partial(stages.round_to_nearest, self._quantizer, recipe)
            scaled = recipe.exponents is not None
            self._runner.spread(
                title, shelf, task, range(blocks), lambda k: (self._of_block(profiles, k) if scaled else {},)
            )
        return model

    def measure(self, title: str, model: Model, *place: str) -> dict[str, Any]:
        """The `losses` on each sequence of the check and held-out texts, and the check text's `features`."""
        blocks = self._blocks
        step = partial(stages.measure, torch.cat(self._texts.sets[1:]), len(self._texts.check))
        shelf = self._workspace.shelf(*place, "measured")
        return self._runner.chain(title, shelf, step, blocks + 1, lambda k: (model[k], {} if k else model[-1]))[blocks]

    def tune(self, key: str, model: Model, dtype: torch.dtype) -> tuple[Model, dict[str, Any]]:
        """The tuned model, the check text's `kl` before and after, and the tuned model's `losses`."""
        tokens = self._texts.calibration
        _, streams = self._workspace.shelf(key, "rounded").get(STATE, (0, None))
        lessons = self._runner.spread(
            "tuning, writing text",
            self._workspace.shelf(key, "lessons"),
            tuning.lessons,
            [0],
            lambda _: (tokens, streams[0][::2].clone() if streams else None),
        )
        steps = len(tokens)
        before, _ = self._divergence("tuning, the start", model, key)
        shelf = self._workspace.shelf(key, "factors")
        self._runner.chain(
            "tuning",
            shelf,
            tuning.Tuner(model, before, steps),  # unnamed, so that its copy of the head goes with it
            steps,
            lambda k: tuple(each[k].clone() for each in lessons[0]),
        )
        tuned = Lazy(lambda k: tuning.applied(self._weights, k, model[k], shelf[steps - 1][k], dtype), len(model))
        after, losses = self._divergence("tuned, measuring", tuned, key, "tuned")
        return tuned, {"kl": [before, after], "losses": losses}

    def _divergence(self, title: str, model: Model, *place: str) -> tuple[float, list[float]]:
        wanted = self.measure("tuning, the target", self.round("", _UNQUANTISED, {}), _UNQUANTISED.key())
        got = self.measure(title, model, *place)
        shelf = self._workspace.shelf(*place, "divergence")
        inputs = got["features"], wanted["features"], model[-1]
        self._runner.spread("tuning, the KL divergence", shelf, tuning.divergence, [0], lambda _: inputs)
        return shelf[0], list(got["losses"])

    def pack(self, model: Model, packer: Packer, *place: str) -> Sequence[Any]:
        """Each piece as its file holds it."""
        shelf = self._workspace.shelf(*place)
        order = [self._blocks, *range(self._blocks)]
        self._runner.spread("packing", shelf, partial(stages.pack, packer), order, lambda k: (model[k],))
        return Lazy(shelf.__getitem__, len(model))

    def _of_block(self, profiles: Mapping[str, Profile], block: int) -> dict[str, Profile]:
        return {name: profiles[name] for name in (group_name(block, group) for group in self._weights.family.groups)}


def _inputs(survey: Shelf, block: int, count: int) -> Tensor:
    """A copy, since a slice would travel to a worker with all that it was cut from."""
    return survey[block]["inputs"][:count].clone()
