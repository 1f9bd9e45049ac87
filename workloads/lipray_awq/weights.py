"""A model's files, read and written a tensor at a time."""

import json
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import torch
from accelerate import init_empty_weights
from safetensors import SafetensorError, safe_open
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM
from transformers.modeling_utils import str_to_torch_dtype
from transformers.utils import cached_file
from transformers.utils.logging import disable_progress_bar

from lipray_awq.families import family_of
from lipray_awq.grids import Tensors

MERGE_ADVICE = "Merge it into the model, as PEFT's merge_and_unload() does, and save that in a new folder."
# In the order in which transformers prefers them.
_FILES = ("model.safetensors", "model.safetensors.index.json", "pytorch_model.bin", "pytorch_model.bin.index.json")
_TYPE_NAMES = {dtype: name for name, dtype in str_to_torch_dtype.items()}
_ALIGNMENT = 8  # of a safetensors file's data


class Weights:
    """The tensors of a hub model or a folder, under the names and in the type that transformers would load.

    A model is handled in pieces: each block, by its number, and then all that is outside the blocks.

    Attributes:
        shapes: of the parameters, in the model's order. A tied head is left out.
        embedding, head: the names of those two, which are the same if they are tied.
        head_path: the head's module, even then.
    """

    def __init__(self, name: str, *, trusted: bool = False) -> None:
        disable_progress_bar()
        self._trusted = trusted
        self.config = AutoConfig.from_pretrained(name, trust_remote_code=trusted)
        self.family = family_of(self.config)
        self.blocks: int = self.config.num_hidden_layers
        self._files = _files(name, self.config)
        try:
            self._places = {key: path for path in self._files for key in self._keys_in(path)}
        except SafetensorError as error:
            raise ValueError(f"The weights of {name} are damaged: {error}") from None
        if adapted := sorted(key for key in self._places if "lora_" in key):
            raise ValueError(f"{name} has an adapter's weights, such as {adapted[0]}. {MERGE_ADVICE}")
        types = (self._tensor(key).dtype for key in self._places)
        self.dtype = self.config.dtype = self.config.dtype or next(each for each in types if each.is_floating_point)

        model = self.skeleton()
        self.architecture = type(model).__name__
        paths = {module: path for path, module in model.named_modules()}
        self.embedding = f"{paths[model.get_input_embeddings()]}.weight"
        self.head_path = paths[model.get_output_embeddings()]
        self.head = f"{self.head_path}.weight"
        self.shapes = {path: tuple(each.shape) for path, each in model.named_parameters(remove_duplicate=False)}
        prefix = f"{model.base_model_prefix}."
        # The files of a base model have its names without the prefix.
        keys = ((path, key) for path in self.shapes for key in (path.removeprefix(prefix), path))
        self._keys = {path: key for path, key in keys if key in self._places}
        self._tie()
        for path, shape in self.shapes.items():
            if path not in self._keys:
                raise ValueError(f"{name} is no complete causal language model: it has no weights for {path}.")
            if (found := tuple(self._tensor(self._keys[path]).shape)) != shape:
                raise ValueError(f"{path} of {name} has the shape {found}, and its config says {shape}.")

    def _tie(self) -> None:
        """Where the files hold a head of its own, transformers uses it, whatever the config says."""
        keys = [self._keys[path] for path in (self.embedding, self.head) if path in self._keys]
        tied = self.config.tie_word_embeddings and (len(keys) < 2 or torch.equal(*map(self._tensor, keys)))
        self.config.tie_word_embeddings = bool(tied)
        if tied and keys:
            self._keys[self.embedding] = keys[0]
            del self.shapes[self.head]
            self.head = self.embedding

    def skeleton(self) -> Any:
        """The model's modules, whose parameters have shapes and no memory."""
        with init_empty_weights(include_buffers=False):
            model = AutoModelForCausalLM.from_config(self.config, trust_remote_code=self._trusted)
        return model.eval().requires_grad_(False)

    def prefix(self, piece: int) -> str:
        """What the full names in a piece have before their own."""
        return f"{self.family.blocks}.{piece}." if piece < self.blocks else ""

    def names(self, piece: int) -> list[str]:
        """The full names in a piece."""
        if prefix := self.prefix(piece):
            return [name for name in self.shapes if name.startswith(prefix)]
        return [name for name in self.shapes if not name.startswith(f"{self.family.blocks}.")]

    def read(self, name: str, rows: slice = slice(None)) -> Tensor:
        """It may be mapped onto its file, so copy it before changing it."""
        return self._tensor(self._keys[name])[rows].to(self.dtype)

    def completed(self, piece: int, changes: Tensors) -> Tensors:
        """All of a piece's tensors, by their full names."""
        named = {self.prefix(piece) + name: value for name, value in changes.items()}
        return {name: named[name] if name in named else self.read(name) for name in self.names(piece)}

    def _keys_in(self, path: Path) -> list[str]:
        if path in self._pickled:
            return list(self._pickled[path])
        with safe_open(path, "pt") as file:
            return file.keys()

    def _tensor(self, key: str) -> Tensor:
        path = self._places[key]
        if path in self._pickled:
            return self._pickled[path][key]
        # Opened each time, so that what has been read leaves the process with its tensor.
        with safe_open(path, "pt") as file:
            return file.get_tensor(key)

    @cached_property
    def _pickled(self) -> dict[Path, dict[str, Tensor]]:
        """The files in torch's own format. Those from before its version 1.6 cannot be mapped, and are read whole."""
        paths = [path for path in self._files if path.suffix != ".safetensors"]
        return {path: torch.load(path, "cpu", weights_only=True, mmap=is_zipfile(path)) for path in paths}


def is_finite(tensor: Tensor) -> bool:
    """Without a temporary of the tensor's size."""
    return not tensor.is_floating_point() or bool(torch.stack(tensor.aminmax()).isfinite().all())


def require_finite(name: str, tensor: Tensor) -> None:
    if not is_finite(tensor):
        raise RuntimeError(f"{name} is not finite in {tensor.dtype}, so nothing was saved.")


def optional_file(model: str, name: str) -> Path | None:
    """A file of a hub model or a folder, downloaded if need be."""
    found = cached_file(model, name, _raise_exceptions_for_missing_entries=False)
    return Path(found) if found else None


def _files(model: str, config: Any) -> list[Path]:
    names = [named] if (named := getattr(config, "transformers_weights", None)) else _FILES
    path = next(filter(None, (optional_file(model, name) for name in names)), None)
    if path is None:
        raise ValueError(f"{model} has no weights: none of {', '.join(names)}.")
    if path.suffix != ".json":
        return [path]
    shards = sorted(set(json.loads(path.read_bytes())["weight_map"].values()))
    return [Path(str(cached_file(model, shard))) for shard in shards]


def write_tensors(path: Path, pieces: Sequence[dict[str, Tensor]], metadata: dict[str, str]) -> None:
    """A safetensors file. Its library wants every tensor at once, and here a piece is fetched only for its turn."""
    layouts = {name: (each.dtype, each.shape) for piece in pieces for name, each in piece.items()}
    # The widest types go first, so that every tensor is aligned.
    widths = sorted({dtype.itemsize for dtype, _ in layouts.values()}, reverse=True)
    header: dict[str, Any] = {"__metadata__": metadata}
    end = 0
    for name, (dtype, shape) in sorted(layouts.items(), key=lambda item: -item[1][0].itemsize):
        start, end = end, end + shape.numel() * dtype.itemsize
        header[name] = {"dtype": _TYPE_NAMES[dtype], "shape": list(shape), "data_offsets": [start, end]}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % _ALIGNMENT)
    with path.open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        for tensor in _in_order(pieces, widths):
            file.write(tensor.contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy())


def _in_order(pieces: Sequence[dict[str, Tensor]], widths: list[int]) -> Iterator[Tensor]:
    for width in widths:
        for piece in pieces:
            yield from (tensor for tensor in piece.values() if tensor.itemsize == width and tensor.numel())
