"""A checkpoint for transformers, as a `formats.Output`."""

import json
from collections.abc import Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from transformers import GenerationConfig

from lipray.files import write_atomically
from lipray_awq import export
from lipray_awq.companions import (
    CONFIG,
    GENERATION,
    as_transformers_saves,
    companions_in,
    config_choices,
    config_file,
    weight_facts,
)
from lipray_awq.formats import Packer, Saved
from lipray_awq.grids import Grid
from lipray_awq.own_files import OwnFiles
from lipray_awq.preflight import Subject


class CheckpointFolder:
    def __init__(self, subject: Subject, folder: Path, own_files: OwnFiles, *, autoawq: bool = False) -> None:
        self._subject = subject
        self._folder = folder
        self._config = folder / CONFIG
        self._own_files = own_files
        self._autoawq = autoawq

    def packer(self, grids: dict[str, Grid]) -> Packer:
        return export.packer(self._subject.weights, grids, autoawq=self._autoawq)

    def save(self, pieces: Sequence[dict[str, Any]], grids: dict[str, Grid]) -> Saved:
        config = self._base_config()
        self._copy_companions()
        # The config is off the disk while the weights are replaced.
        self._own_files.hold(self._config, None if config == self._subject.companions[CONFIG] else config.decode())
        saved = export.write(self._subject.weights, config, pieces, grids, self._folder, autoawq=self._autoawq)
        self._own_files.hold(self._config, None)
        self._own_files.settle(self._config)
        return saved

    def is_saved(self) -> bool:
        return self._config.exists()

    def refresh(self, saved: Saved) -> Saved:
        base = self._base_config()
        self._copy_companions()
        present = json.loads(self._config.read_bytes())
        facts = weight_facts(self._subject.weights, autoawq=self._autoawq)
        if "quantization_config" in present:
            facts["quantization_config"] = present["quantization_config"]
        if json.loads(config := config_file(base, facts)) != present:
            write_atomically(self._config, config)
        self._own_files.settle(self._config)
        return saved

    def load(self, blocks: int) -> None:
        export.load_saved(self._folder, blocks, trusted=self._subject.checkpoint.trust_remote_code)

    def _base_config(self) -> bytes:
        """The source's, or the folder's own if it was edited."""
        source = self._subject.companions[CONFIG]
        if self._config.exists() and not self._own_files.has(self._config):
            self._own_files.note(self._config, config_choices(self._earlier[CONFIG]))
        self._own_files.note(self._config, config_choices(source))
        if not self._config.exists():
            held = self._own_files.held(self._config)
            return held.encode() if held else source
        present = self._config.read_bytes()
        try:
            choices = config_choices(present)
        except ValueError as error:
            raise ValueError(f"{self._config} is not JSON ({error}). Mend it, or delete it for a new one.") from None
        return present if self._own_files.is_edited(self._config, choices) else source

    def _copy_companions(self) -> None:
        """A file that the source no longer has goes too: an old template would take the place of the new one."""
        wanted = self._subject.companions
        for name in sorted((wanted | companions_in(self._folder)).keys() - {CONFIG}):
            self._own_files.write(self._folder / name, wanted.get(name), partial(self._earlier_file, name))

    def _earlier_file(self, name: str) -> bytes | None:
        return self._earlier.get(name)

    @cached_property
    def _earlier(self) -> dict[str, bytes]:
        """What releases without `OwnFiles` wrote for this source."""
        subject = self._subject
        if GENERATION in subject.companions:
            generation = GenerationConfig.from_pretrained(subject.checkpoint.name)
        else:
            generation = GenerationConfig.from_model_config(subject.weights.config)
        files = as_transformers_saves(subject.tokenizer, subject.weights.config)
        return files | {GENERATION: generation.to_json_string().encode()}
