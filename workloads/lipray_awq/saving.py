"""When the job writes its model: once on trial, and then only if what the folder holds is out of date."""

import shutil
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from lipray_awq import export
from lipray_awq.formats import Format, Quantized, Saved, Tensors
from lipray_awq.grids import Grid, Matrix
from lipray_awq.preflight import Subject
from lipray_awq.settings import Settings
from lipray_awq.workspace import Workspace


class Saver:
    def __init__(self, settings: Settings, subject: Subject, file_format: Format, workspace: Workspace) -> None:
        self._settings = settings
        self._subject = subject
        self._format = file_format
        self._workspace = workspace

    def try_saving(self, grids: dict[str, Grid]) -> None:
        """Whatever would stop a model with these grids from being written should do so before the long stages."""
        trial = self._workspace.folder / "trial"
        model = self._stand_in(grids)
        try:
            trial.mkdir(exist_ok=True)
            self._write(model, trial, autoawq=False)
            if self._settings.autoawq:
                self._write(model, trial / "autoawq", autoawq=True)
        finally:
            shutil.rmtree(trial, ignore_errors=True)

    def _stand_in(self, grids: dict[str, Grid]) -> Quantized:
        """A model of the right shapes, which costs next to nothing to make."""
        prefix = f"{self._subject.family.blocks}."
        shapes = {path: shape for part in self._subject.parts for path, shape in part.shapes.items()}
        made: dict[tuple[str, tuple[int, int]], Matrix] = {}
        blocks: list[Tensors] = [{} for _ in range(self._subject.blocks)]
        outer: Tensors = {}
        for path, grid in grids.items():
            kind = grid.name, shapes[path]
            if kind not in made:
                weights = torch.linspace(-1, 1, shapes[path][1]).repeat(shapes[path][0], 1)
                made[kind] = grid.fit(weights, torch.eye(weights.shape[1])).matrix(weights)
            block, _, name = path.removeprefix(prefix).partition(".")
            tensors, name = (blocks[int(block)], name) if path.startswith(prefix) else (outer, path)
            tensors[f"{name}.weight"] = made[kind].stored(self._format.dtype)
        return Quantized(blocks, outer, grids)

    def save(self, key: str, model: Callable[[], Quantized]) -> dict[str, Any]:
        """Write the model that has this key, unless it is there already. An AutoAWQ copy is written along with it."""
        out = self._settings.out
        folders = {"saved": out}
        if self._settings.autoawq or (out / "autoawq").exists():
            folders["saved autoawq"] = out / "autoawq"
        if not all(self._holds(entry, key, folder) for entry, folder in folders.items()):
            quantized = model()
            for entry in folders:
                self._workspace.put(entry, None)
            for entry, folder in folders.items():
                saved = self._write(quantized, folder, autoawq=folder != out)
                self._workspace.put(entry, {"key": key, "saved": asdict(saved)})
        return self._workspace.get("saved")["saved"]

    def _holds(self, entry: str, key: str, folder: Path) -> bool:
        return (self._workspace.get(entry) or {}).get("key") == key and self._format.is_saved(folder)

    def _write(self, model: Quantized, folder: Path, *, autoawq: bool) -> Saved:
        if autoawq:
            return export.write(self._subject.checkpoint, self._subject.tokenizer, model, folder, autoawq=True)
        saved = self._format.save(model, folder)
        if self._settings.size and saved.bytes > self._settings.size:
            raise RuntimeError(f"The weights take {saved.bytes:,} bytes, more than --size. This is a fault in lipray.")
        return saved
