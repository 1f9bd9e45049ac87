"""The whole job: baselines, widths, the search, GPTQ, tuning and saving. A stage that is stored is not run again."""

import json
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import Any

from lipray.files import write_atomically
from lipray_awq.allocation import Harm, Menu
from lipray_awq.formats import Format, Packer, open_format
from lipray_awq.grids import Grid
from lipray_awq.harm import Candidate
from lipray_awq.needs import Needs
from lipray_awq.objective import Axes
from lipray_awq.own_files import OwnFiles
from lipray_awq.pipeline import Model, Pipeline
from lipray_awq.placement import StageRunner, stage_runner
from lipray_awq.preflight import Subject, examine
from lipray_awq.progress import is_out_of_memory, say
from lipray_awq.rounding import Quantizer
from lipray_awq.saving import Saver, has_autoawq_copy
from lipray_awq.scaling import Profile
from lipray_awq.search import check_method, search, store_path
from lipray_awq.settings import Settings
from lipray_awq.stages import Recipe
from lipray_awq.summary import Losses, model_card, public_name, scores
from lipray_awq.text import Texts, load_texts
from lipray_awq.workspace import FOLDER, WEIGHTS_DIGEST, Workspace, open_workspace, refuse_if_foreign

_IDENTITY = ("dtype", "seed", "seq_len", "calibration_tokens", "search_tokens", "eval_tokens")
# Where layers differ, AWQ's grid runs before their widths are known. Its choice matters little after GPTQ.
_GRID_BITS = 4
_GRID_GROUP = 64
_QUICK_SHARE = 0.25  # of --search-tokens, for such a grid, or a quick one
_UNTUNED_BITS = 4  # from here on, the tuning has gained 2% of the KL at most, for two fifths of the time


def quantize(settings: Settings) -> dict[str, Any]:
    """Run the job, or what is left of it, and return what `--json` prints."""
    refuse_if_foreign(settings.out)
    if store_path(settings, settings.out / FOLDER).exists():
        settings = replace(settings, wants_search=True)
    subject = examine(settings)
    file_format = open_format(subject, settings)
    menu = Menu(subject.parts, file_format, settings)
    if settings.rounds_embedding and has_autoawq_copy(settings.out):
        raise ValueError(f"{settings.out} has an AutoAWQ copy, which cannot take --embedding-bits. Give a new folder.")
    check_method(settings, subject.weights.blocks * subject.weights.family.dimensions)
    texts = load_texts(settings, subject.tokenizer)
    if max(int(tokens.max()) for tokens in texts.sets) >= (words := subject.weights.config.vocab_size):
        raise ValueError(f"The tokenizer of {settings.model} gives ids past the model's {words:,} words.")
    for warning in subject.warnings + menu.warnings:
        say(f"Warning: {warning}")
    with stage_runner(settings, subject.checkpoint) as runner:
        needs = Needs(subject, menu, texts, settings, runner.room(), runner.spreads)
        settings = needs.check()
        fingerprint, digest = subject.digests()
        identity = _identity(settings)
        identity |= {"the model's fingerprint": fingerprint, "the text's fingerprint": texts.digest()}
        with open_workspace(settings.out, identity | {WEIGHTS_DIGEST: digest}) as workspace:
            _follow_config(workspace, subject.computation)
            return _Job(settings, subject, file_format, menu, texts, workspace, runner, needs).run()


def _follow_config(workspace: Workspace, computation: dict[str, Any]) -> None:
    """Stages that ran under another config, such as another rope base, were fitted to another model."""
    stored = workspace.get("computation") or {}
    if changed := [key for key, value in computation.items() if stored.get(key, value) != value]:
        aside = workspace.start_again()
        say(f"The model's config has changed ({', '.join(changed)}), so the stages run again.")
        say(f"Their earlier results are in {aside}.")
    workspace.put("computation", computation)


def _identity(settings: Settings) -> dict[str, Any]:
    """The options that every stored result depends on. The size is not among them."""
    grids: dict[str, Any]
    if settings.is_uniform:
        grids = {"--bits": settings.bits, "--group-size": settings.group_size}
    else:
        grids = {"--format": settings.format, "--group-size": " or ".join(map(str, settings.group_sizes))}
    return grids | {f"--{name.replace('_', '-')}": getattr(settings, name) for name in _IDENTITY}


class _Job:
    def __init__(
        self,
        settings: Settings,
        subject: Subject,
        file_format: Format,
        menu: Menu,
        texts: Texts,
        workspace: Workspace,
        runner: StageRunner,
        needs: Needs,
    ) -> None:
        self._needs = needs
        self._runner = runner
        self._settings = settings
        self._subject = subject
        self._format = file_format
        self._menu = menu
        self._texts = texts
        self._workspace = workspace
        self._own_files = OwnFiles(workspace)
        self._saver = Saver(settings, subject, file_format, workspace, self._own_files)
        self._plan = menu.smallest()  # the only one, unless there is a size
        self._quantizer = Quantizer(settings.bits, settings.group_size)
        if not settings.is_uniform:
            inputs = (inputs for part in menu.parts if part.kind == "layers" for _, inputs in part.shapes.values())
            self._quantizer = Quantizer(_GRID_BITS, math.gcd(_GRID_GROUP, *inputs))
        self._pipeline = Pipeline(subject.weights, self._quantizer, texts, settings.search_sequences, workspace, runner)
        self._profiles: Mapping[str, Profile] = {}
        self._recipes: dict[str, Recipe] = {}
        self._losses: dict[str, Losses] = {}
        self._best = ""  # the best rounding so far, on the check text

    def run(self) -> dict[str, Any]:
        settings = self._settings
        texts = self._texts
        tokens = {
            "calibration": texts.calibration.numel(),
            "search": texts.calibration[: settings.search_sequences].numel(),
            "check": texts.check.numel(),
            "held_out": next(iter(texts.held_out.values())).numel(),
        }
        say("Tokens: " + ", ".join(f"{count:,} {name.replace('_', '-')}" for name, count in tokens.items()) + ".")
        if self._workspace.get("grid") is None:
            self._saver.try_saving(self._grids())
        self._measure("unquantized", Recipe("none"))
        if settings.is_uniform and self._has_baselines():
            self._measure("rtn", self._recipe("nearest"))
        self._calibrate()
        if settings.size:
            self._plan = self._menu.least_harm(self._harm(), settings.size)
        engines = self._format.engines(self._grids())
        say(engines)

        axes = Axes(self._subject.weights.family, self._profiles)
        awq = axes.exponents(axes.start)
        found, evaluations = self._round(axes)
        tuned = self._tune() if self._tunes() else None
        kept = "tuned" if tuned and tuned["kl_after"] < tuned["kl_before"] else self._best
        saved = self._save(tuned=kept == "tuned")
        sources = [", ".join(map(public_name, text.split(", "))) for text in texts.held_out]
        summary = {
            "model": public_name(settings.model),
            "size": settings.size,
            "bits": None if settings.size else settings.bits,
            "group_size": settings.group_size if settings.is_uniform else None,
            "method": settings.method,
            "dimensions": len(axes.names),
            "evaluations": evaluations,
            "tokens": tokens,
            "kept": kept,
            **scores(self._losses | {"lipray": self._losses[kept]}, sources),
            "tuning": tuned,
            "saved": saved | {"original_bytes": self._subject.bytes},
            "engines": engines,
            "grids": {name: choice.grid.name if choice.grid else None for name, choice in self._plan.items()},
            "neutral": [name for name, profile in self._profiles.items() if profile.neutral],
            "exponents": {"awq": awq, "search": found, "lipray": self._recipes[self._best].exponents},
        }
        figures = settings.out / "lipray.json"
        self._own_files.write(settings.out / "README.md", model_card(summary).encode(), lambda: _card_of(figures))
        write_atomically(figures, json.dumps(summary, indent=2).encode())
        self._workspace.clear()
        return summary

    def _has_baselines(self) -> bool:
        """Whether AWQ itself is measured: where the saved model may be its, on request, or if that is paid for."""
        settings = self._settings
        paid = f"losses {self._recipe('nearest').key()}" in self._workspace
        return settings.baselines or settings.searches or settings.rounding == "nearest" or paid

    def _save(self, *, tuned: bool) -> dict[str, Any]:
        key = self._recipes[self._best].key()
        model = cache(self._tuned_model if tuned else partial(self._build, self._best))

        def pack(output: str, packer: Packer) -> Sequence[Any]:
            return self._pipeline.pack(model(), packer, key, "tuned" if tuned else "untuned", output)

        return self._saver.save(f"{key} tuned" if tuned else key, self._grids(), pack)

    def _tunes(self) -> bool:
        """By default where it has been seen to pay, or has been paid for already."""
        if self._settings.tuning is not None:
            return self._settings.tuning
        if self._settings.rounding != "gptq":
            return False
        pays = self._mean_bits() < _UNTUNED_BITS
        return self._tuning_key() in self._workspace or (pays and self._needs.has_room_to_tune())

    def _mean_bits(self) -> float:
        grids = self._menu.grids(self._plan, "layers")
        sizes = {path: math.prod(shape) for part in self._menu.parts for path, shape in part.shapes.items()}
        return sum(grid.bits * sizes[path] for path, grid in grids.items()) / sum(sizes[path] for path in grids)

    def _grids(self) -> dict[str, Grid]:
        return self._menu.grids(self._plan, "embedding", "layers", "head")

    def _recipe(self, rounding: Any, exponents: dict[str, float] | None = None) -> Recipe:
        return Recipe(
            rounding,
            exponents,
            self._settings.damping if rounding == "gptq" else None,
            layers={} if self._settings.is_uniform else self._menu.grids(self._plan, "layers"),
            tables=self._menu.grids(self._plan, "embedding", "head"),
            dtype=self._format.dtype,
        )

    def _calibrate(self) -> None:
        """The grid is autoawq's where that is a baseline. Else a quick one serves, since GPTQ hardly minds."""
        settings = self._settings
        quick = not self._has_baselines()
        if self._workspace.get("grid") is None or (self._workspace.get("quick grid") and not quick):
            sequences = math.ceil(
                (1 if settings.is_uniform and not quick else _QUICK_SHARE) * settings.search_sequences
            )
            blocks = self._pipeline.profiles(sequences, quick=quick)
            self._workspace.put("quick grid", True)  # until the exponents are stored
            self._workspace.put_profiles(blocks)
            self._workspace.put("quick grid", quick)
        self._profiles = self._workspace.profiles()
        for part in self._subject.parts:
            if part.name in self._profiles and self._profiles[part.name].neutral:
                paths = ", ".join(part.shapes)
                say(f"Warning: neutral scales for {paths}, where a dead or huge channel would overflow.")

    def _harm(self) -> Harm:
        """Of every grid that the format has, so that another size or embedding can use it too."""
        if self._workspace.get("harm") is None:
            offered = [(part, self._format.choices(part)) for part in self._menu.parts]
            candidates = [Candidate(part, [each.grid for each in choices if each.grid]) for part, choices in offered]
            self._workspace.put(
                "harm", self._pipeline.harm([each for each in candidates if each.grids], self._profiles)
            )
        return self._workspace.get("harm")

    def _round(self, axes: Axes) -> tuple[dict[str, float], int]:
        """Measure each way of rounding. Returns the searched exponents, and the search's evaluations."""
        settings = self._settings
        awq = found = axes.exponents(axes.start)
        evaluations = 0
        searches = settings.searches
        if self._has_baselines():
            self._measure("awq", self._recipe("nearest", awq))
        if searches:
            self._runner.close()
            searched = self._texts.calibration[: settings.search_sequences]
            args = self._subject.checkpoint, self._quantizer, dict(self._profiles), searched
            found, evaluations = search(settings, axes, args, self._workspace.folder, self._recipes["awq"].layers)
            self._measure("search", self._recipe("nearest", found))
        if settings.rounding == "gptq":
            self._measure("gptq", self._recipe("gptq", awq))
            if searches and self._beats("search", "awq"):
                self._measure("search+gptq", self._recipe("gptq", found))
        return found, evaluations

    def _beats(self, stage: str, other: str) -> bool:
        return fmean(self._losses[stage].check) < fmean(self._losses[other].check)

    def _measure(self, stage: str, recipe: Recipe) -> None:
        """Find a stage's losses, and keep it if it is the best so far on the check text."""
        self._recipes[stage] = recipe
        stored = self._workspace.get(f"losses {recipe.key()}")
        if stored is None:
            self._build(stage)
        else:
            self._losses[stage] = self._by_text(stored)
        if stage == "unquantized":
            return
        loser, self._best = (
            (self._best, stage) if not self._best or self._beats(stage, self._best) else (stage, self._best)
        )
        if loser and (key := self._recipes[loser].key()) != self._recipes[self._best].key():
            self._workspace.clear(key)

    def _by_text(self, losses: list[float]) -> Losses:
        rest = iter(losses)
        check, *held_out = (list(islice(rest, len(tokens))) for tokens in self._texts.sets[1:])
        return Losses(check, held_out)

    def _build(self, stage: str) -> Model:
        """A model that is built again is measured again, since another machine or version may round differently."""
        recipe = self._recipes[stage]
        model = self._pipeline.round(stage, recipe, self._profiles)
        losses = list(self._pipeline.measure(f"{stage}, measuring", model, recipe.key())["losses"])
        if not all(map(math.isfinite, losses)):
            raise RuntimeError(f"The {stage} model's loss is not finite. Try --dtype float32, in a new folder.")
        if self._workspace.get(f"losses {recipe.key()}") not in (None, losses):
            self._saver.outdate(recipe.key())
        self._workspace.put(f"losses {recipe.key()}", losses)
        self._losses[stage] = self._by_text(losses)
        return model

    def _tune(self) -> dict[str, Any] | None:
        """The check text's KL divergence before and after tuning the best stage, or None if that cannot be had."""
        if self._workspace.get(self._tuning_key()) is None:
            self._build(self._best)
            try:
                self._tuned_model()
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
                say("Warning: the tuning ran out of memory, so the model is saved without it. --no-tuning skips it.")
                return None
        found = self._workspace.get(self._tuning_key())
        if not all(map(math.isfinite, [*found["kl"], *found["losses"]])):
            say("Warning: the tuned model's loss is not finite, so the model is saved without tuning.")
            self._losses.pop("tuned", None)
            return None
        self._losses["tuned"] = self._by_text(found["losses"])
        return {"stage": self._best, "kl_before": found["kl"][0], "kl_after": found["kl"][1]}

    def _tuning_key(self) -> str:
        return f"tuning {self._recipes[self._best].key()}"

    def _tuned_model(self) -> Model:
        model = self._build(self._best)
        tuned, found = self._pipeline.tune(self._recipes[self._best].key(), model, self._format.dtype)
        self._workspace.put(self._tuning_key(), found)
        self._losses["tuned"] = self._by_text(found["losses"])
        return tuned


def _card_of(figures: Path) -> bytes | None:
    """The model card that went with a folder's figures."""
    with suppress(OSError, ValueError, KeyError):
        return model_card(json.loads(figures.read_bytes())).encode()
    return None
