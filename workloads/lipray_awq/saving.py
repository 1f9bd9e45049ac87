"""When the job writes its model: once on trial, and then only if what the folder holds is out of date."""

import io
import math
import shutil
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from lipray_awq.checkpoint_folder import CheckpointFolder
from lipray_awq.devices import joined
from lipray_awq.formats import Format, Output, Packer, Saved
from lipray_awq.grids import Grid, Matrix, Tensors
from lipray_awq.own_files import OwnFiles
from lipray_awq.preflight import Subject
from lipray_awq.progress import is_out_of_memory, say
from lipray_awq.settings import Settings
from lipray_awq.workspace import Workspace

_MAIN = "saved"
_AUTOAWQ = "saved autoawq"
_FITTED_ROWS = 64  # at most, of a stand-in matrix


def has_autoawq_copy(out: Path) -> bool:
    return any(out.glob("autoawq/*.safetensors"))


class Saver:
    def __init__(
        self, settings: Settings, subject: Subject, file_format: Format, workspace: Workspace, own_files: OwnFiles
    ) -> None:
        self._settings = settings
        self._subject = subject
        self._format = file_format
        self._workspace = workspace
        self._own_files = own_files

    def try_saving(self, grids: dict[str, Grid]) -> None:
        """Whatever would stop a model with these grids from being saved should do so before the long stages.

        The blocks are alike, so the first stands for them all.
        """
        weights = self._subject.weights
        trial = self._workspace.folder / "trial"
        shutil.rmtree(trial, ignore_errors=True)
        try:
            trial.mkdir()
            for output in self._outputs(trial).values():
                pack = output.packer(grids)
                pieces = [pack(self._stand_in(piece, grids)) for piece in (0, weights.blocks)]
                saved = output.save(pieces, grids)
                del pieces
                self._check(output, saved, 1)
        finally:
            shutil.rmtree(trial, ignore_errors=True)

    def _stand_in(self, piece: int, grids: dict[str, Grid]) -> Tensors:
        """A piece of the right shapes, which costs next to nothing to make."""
        weights = self._subject.weights
        shapes = {f"{path}.weight": shape for part in self._subject.parts for path, shape in part.shapes.items()}
        changes: Tensors = {}
        for name in weights.names(piece):
            if grid := grids.get(name.removesuffix(".weight")):
                outputs, inputs = shapes[name]
                rows = torch.linspace(-1, 1, inputs).repeat(math.gcd(outputs, _FITTED_ROWS), 1)
                some: Matrix = grid.fit(rows, torch.eye(inputs)).matrix(rows).stored(self._format.dtype)
                changes[name.removeprefix(weights.prefix(piece))] = joined([some] * (outputs // len(rows)))
        return weights.completed(piece, changes)

    def save(self, key: str, grids: dict[str, Grid], pack: Callable[[str, Packer], Sequence[Any]]) -> dict[str, Any]:
        """Write the model that has this key, unless it is there already. Either way, it is loaded.

        `pack` gives its pieces, from the name of an output and that output's packer.
        """
        outputs = self._outputs(self._settings.out)
        if not all(self._holds(entry, key, output) for entry, output in outputs.items()):
            packed = {entry: pack(entry, output.packer(grids)) for entry, output in outputs.items()}
            for entry in outputs:
                self._workspace.put(entry, None)
            for entry, output in outputs.items():
                saved = output.save(packed[entry], grids)
                self._workspace.put(entry, {"key": key, "saved": asdict(saved)})
                self._check(output, saved, self._subject.weights.blocks)
        return self._workspace.get(_MAIN)["saved"]

    def outdate(self, key: str) -> None:
        """The model with this key has come out differently, so a saved one no longer has its figures."""
        if (self._workspace.get(_MAIN) or {}).get("key") == key:
            self._workspace.put(_MAIN, None)

    def _outputs(self, folder: Path) -> dict[str, Output]:
        """An AutoAWQ copy from an earlier run is kept up to date too."""
        outputs = {_MAIN: self._format.output(folder, self._own_files)}
        if self._settings.autoawq or (_AUTOAWQ in self._workspace and has_autoawq_copy(folder)):
            outputs[_AUTOAWQ] = CheckpointFolder(self._subject, folder / "autoawq", self._own_files, autoawq=True)
        return outputs

    def _holds(self, entry: str, key: str, output: Output) -> bool:
        stored = self._workspace.get(entry) or {}
        if stored.get("key") != key or not output.is_saved():
            return False
        saved = output.refresh(Saved(**stored["saved"]))
        self._workspace.put(entry, {"key": key, "saved": asdict(saved)})
        try:
            self._check(output, saved, self._subject.weights.blocks)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise
            say(f"{error}\nIt is written again.")
            return False
        return True

    def _check(self, output: Output, saved: Saved, blocks: int) -> None:
        if self._settings.size and saved.bytes > self._settings.size:
            raise RuntimeError(f"The saved model takes {saved.bytes:,} bytes, more than --size.")
        try:
            with redirect_stderr(io.StringIO()):  # the loaders' progress bars
                output.load(blocks)
        except Exception as error:
            raise RuntimeError(f"The saved model does not load: {str(error) or type(error).__name__}") from None
