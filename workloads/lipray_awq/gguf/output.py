"""A GGUF file, as a `formats.Output`."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gguf
import numpy as np

from lipray.files import replacing
from lipray_awq.formats import Packer, Saved
from lipray_awq.gguf.writing import Description, ModelFile, packed
from lipray_awq.grids import Grid
from lipray_awq.own_files import OwnFiles

if TYPE_CHECKING:
    from lipray_awq.preflight import Subject

FILE_NAME = "model.gguf"


class GgufOutput:
    def __init__(self, subject: "Subject", file: ModelFile, folder: Path, own_files: OwnFiles) -> None:
        self._subject = subject
        self._file = file
        self._path = folder / FILE_NAME
        self._own_files = own_files

    def packer(self, grids: dict[str, Grid]) -> Packer:
        return partial(packed, halve=True)

    def save(self, pieces: Sequence[dict[str, Any]], grids: dict[str, Grid]) -> Saved:
        layers = sum(path.startswith(f"{self._subject.weights.family.blocks}.") for path in grids)
        description = self._description(self._present())
        # A kill leaves a draft, which is as large as the model.
        for draft in self._path.parent.glob(".*.partial"):
            draft.unlink()
        with replacing(self._path) as draft:
            self._file.write(draft, pieces, description)
        self._own_files.settle(self._path)
        return Saved("gguf", layers, self._path.stat().st_size)

    def is_saved(self) -> bool:
        return self._path.is_file()

    def refresh(self, saved: Saved) -> Saved:
        present = self._present()
        if present and _text(description := self._description(present)) != _text(present):
            with replacing(self._path) as draft:
                self._file.copy(draft, gguf.GGUFReader(self._path).tensors, description)
        self._own_files.settle(self._path)
        return replace(saved, bytes=self._path.stat().st_size)

    def load(self, blocks: int) -> None:
        """The reader maps each tensor onto the file, and fails if that is too short."""
        weights = self._subject.weights
        names = [name for piece in [*range(blocks), weights.blocks] for name in weights.names(piece)]
        wanted = self._file.architecture.tensor_names(names)
        if missing := set(wanted) - {tensor.name for tensor in gguf.GGUFReader(self._path).tensors}:
            raise RuntimeError(f"{FILE_NAME} has no tensor {min(missing)}.")

    def _present(self) -> Description | None:
        """That of the saved file, if there is one that can be read."""
        try:
            fields = gguf.GGUFReader(self._path).fields
        except (FileNotFoundError, ValueError, IndexError):
            return None
        return {
            key: gguf.GGUFValue(field.contents(), *field.types[:2])
            for key, field in fields.items()
            if not key.startswith("GGUF.") and key != gguf.Keys.General.FILE_TYPE
        }

    def _description(self, present: Description | None) -> Description:
        """The source's, or the saved file's own if it was edited."""
        source = self._file.description()
        if present and not self._own_files.has(self._path) and _text(_lasting(present)) == _text(_lasting(source)):
            self._own_files.note(self._path, _text(present))
        self._own_files.note(self._path, _text(source))
        return present if present and self._own_files.is_edited(self._path, _text(present)) else source


def _text(description: Description) -> bytes:
    """The same before and after a file has held it, which rounds numbers to float32."""

    def plain(value: Any) -> Any:
        return np.float32(value).item() if isinstance(value, int | float) else value

    return json.dumps({key: plain(entry.value) for key, entry in description.items()}, sort_keys=True).encode()


def _lasting(description: Description) -> Description:
    """The keys that releases without `OwnFiles` wrote as this one does, wherever the model's folder is."""
    ends = ("eot", "eom", "fim_pad", "fim_rep", "fim_sep")
    others = {gguf.Keys.General.NAME, *(f"tokenizer.ggml.{end}_token_id" for end in ends)}
    return {key: entry for key, entry in description.items() if key not in others}
