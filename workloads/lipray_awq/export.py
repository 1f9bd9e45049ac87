"""Writing a quantised model: packed for compressed-tensors, in AutoAWQ's format, or dense."""

import json
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer
from transformers.utils import logging

from lipray.files import sync
from lipray_awq.companions import CONFIG, config_file, saved_type, weight_facts
from lipray_awq.families import family_of
from lipray_awq.formats import Packer, Saved
from lipray_awq.grids import Tensors, dense
from lipray_awq.rounding import Quantizer, Rounded, SymmetricQuantizer
from lipray_awq.shelf import Lazy
from lipray_awq.weights import Weights, require_finite, write_tensors

_AUTOAWQ_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]  # of the eight outputs in a word, as autoawq's GEMM format has them
_WEIGHTS = re.compile(r"model(-\d+-of-\d+)?\.safetensors(\.index\.json)?")
_SHARD_BYTES = 5 * 10**9  # a loader maps a whole file, which fails if that is larger than the memory
_PACKED_ROWS = 1024  # at once, since packing takes 12 bytes for each code


def packer(weights: Weights, grids: dict[str, Any], *, autoawq: bool) -> Packer:
    dtype = saved_type(weights, autoawq=autoawq)
    return partial(_pack, grids, dtype, weights.family.packs, _tied_head(weights), autoawq)


def _tied_head(weights: Weights) -> str | None:
    return weights.head_path if weights.head == weights.embedding else None


def _pack(
    grids: dict[str, Any], dtype: torch.dtype, packs: bool, tied_head: str | None, autoawq: bool, tensors: Tensors
) -> dict[str, Tensor]:
    packed = {}
    for name, value in tensors.items():
        path = name.removesuffix(".weight")
        if not (packs and isinstance(value, Rounded)):
            packed[name] = dense(value, transposed=True).to(dtype)
        elif isinstance(grid := grids[path], SymmetricQuantizer):
            packed[name] = _signed(value.codes, grid.bits)
            packed |= {f"{owner}.weight_scale": value.step for owner in (path, tied_head) if owner}
        else:
            parts = _autoawq(value) if autoawq else _packed(value, grid.bits)
            packed |= {f"{path}.{key}": part for key, part in parts.items()}
    for name, tensor in packed.items():
        require_finite(name, tensor)
    return packed


def write(
    weights: Weights,
    config: bytes,
    pieces: Sequence[dict[str, Tensor]],
    grids: dict[str, Any],
    folder: Path,
    *,
    autoawq: bool,
) -> Saved:
    """Write the packed pieces, and then `config` with what it must say of them."""
    count = sum(path.startswith(f"{weights.family.blocks}.") for path in grids)
    if not count:
        raise RuntimeError("No layer was quantised, so nothing was saved.")
    facts = weight_facts(weights, autoawq=autoawq)
    if weights.family.packs:
        facts["quantization_config"] = _quantization_config(weights, grids, autoawq)
    staging = folder / ".saving"
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir(parents=True)
    _write_shards(pieces, staging)
    (staging / CONFIG).write_bytes(config_file(config, facts))
    size = sum(path.stat().st_size for path in staging.glob("*.safetensors"))
    _publish(staging, folder)
    if autoawq:
        return Saved("autoawq", count, size)
    return Saved("compressed-tensors" if weights.family.packs else "dense", count, size)


def _write_shards(pieces: Sequence[dict[str, Tensor]], folder: Path) -> None:
    sizes = [sum(tensor.nbytes for tensor in piece.values()) for piece in pieces]
    shards: list[list[int]] = [[]]
    for k, size in enumerate(sizes):
        if shards[-1] and size + sum(sizes[other] for other in shards[-1]) > _SHARD_BYTES:
            shards.append([])
        shards[-1].append(k)
    places: dict[str, str] = {}
    for number, members in enumerate(shards, 1):
        name = f"model-{number:05}-of-{len(shards):05}.safetensors" if len(shards) > 1 else "model.safetensors"
        own = Lazy(lambda k, members=members: pieces[members[k]], len(members))  # type: ignore[misc]
        write_tensors(folder / name, own, {"format": "pt"})
        places |= {key: name for piece in own for key in piece}
    if len(shards) > 1:
        index = {"metadata": {"total_size": sum(sizes)}, "weight_map": places}
        (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=2), encoding="utf-8")


def load_saved(folder: Path, blocks: int, *, trusted: bool) -> None:
    """Load a checkpoint's first block as its users will, and run it. The other blocks must have the same tensors."""
    prompt = AutoTokenizer.from_pretrained(folder, trust_remote_code=trusted)("a b", return_tensors="pt")["input_ids"]
    config = AutoConfig.from_pretrained(folder, trust_remote_code=trusted)
    names: set[str] = set()
    for path in list(folder.glob("model*.safetensors")) or [folder / "model.safetensors"]:
        with safe_open(path, "pt") as file:
            names.update(file.keys())
    prefix = family_of(config).blocks
    first = [name.removeprefix(f"{prefix}.0.") for name in names if name.startswith(f"{prefix}.0.")]
    later = {f"{prefix}.{block}.{name}" for block in range(1, blocks) for name in first}
    if missing := later - names:
        raise RuntimeError(f"It has no tensor {min(missing)}.")
    if getattr(config, "quantization_config", {}).get("quant_method") == "awq":
        return  # transformers needs another package for this format
    config.num_hidden_layers = 1
    with _quietly():
        model, found = AutoModelForCausalLM.from_pretrained(
            folder, config=config, dtype="auto", trust_remote_code=trusted, output_loading_info=True
        )
    for fault, faulty in found.items():
        if faulty := set(faulty) - later:
            raise RuntimeError(f"transformers reports {fault}, such as {min(faulty)}.")
    with torch.no_grad():
        if model(prompt.to(model.device), use_cache=False).logits.isnan().any():
            raise RuntimeError("Its predictions are not numbers.")


@contextmanager
def _quietly() -> Iterator[None]:
    """transformers would list the tensors of the blocks that are left out."""
    before = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        yield
    finally:
        logging.set_verbosity(before)


def _quantization_config(weights: Weights, grids: dict[str, Any], autoawq: bool) -> dict[str, Any]:
    targets: dict[Quantizer, list[str]] = {}
    for path, grid in grids.items():
        targets.setdefault(grid, []).append(path)
        if f"{path}.weight" == weights.embedding and (head := _tied_head(weights)):
            targets[grid].append(head)
    covered = {name for names in targets.values() for name in names}
    layers = weights.skeleton().named_modules()
    plain = [name for name, layer in layers if type(layer) is torch.nn.Linear and name not in covered]
    return _autoawq_config(next(iter(targets)), plain) if autoawq else _packed_config(targets, plain)


def _publish(staging: Path, folder: Path) -> None:
    """Move the files into place. config.json marks a whole model, so it leaves the disk first and arrives last."""
    for path in staging.rglob("*"):
        sync(path)
    (folder / CONFIG).unlink(missing_ok=True)
    sync(folder)
    for path in list(folder.iterdir()):
        if _WEIGHTS.fullmatch(path.name) and not (staging / path.name).exists():
            path.unlink()
    for path in [path for path in staging.iterdir() if path.name != CONFIG]:
        os.replace(path, folder / path.name)
    sync(folder)
    os.replace(staging / CONFIG, folder / CONFIG)
    staging.rmdir()
    sync(folder)


def _signed(codes: Tensor, bits: int) -> Tensor:
    """compressed-tensors counts its levels from −2ᵇ⁻¹."""
    return (codes - 2 ** (bits - 1)).view(torch.int8)


def _packed(rounded: Rounded, bits: int) -> dict[str, Tensor]:
    from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32

    return {
        "weight_packed": torch.cat(
            [pack_to_int32(_signed(rows, bits), bits) for rows in rounded.codes.split(_PACKED_ROWS)]
        ),
        "weight_zero_point": pack_to_int32(_signed(rounded.zero, bits), bits, packed_dim=0),
        "weight_scale": rounded.step,
        "weight_shape": torch.tensor(rounded.codes.shape),
    }


def _packed_config(targets: dict[Quantizer, list[str]], plain: list[str]) -> dict[str, Any]:
    groups: dict[str, Any] = {}
    for grid, names in targets.items():
        symmetric = isinstance(grid, SymmetricQuantizer)
        weights = {
            "num_bits": grid.bits,
            "group_size": grid.group_size,
            "type": "int",
            "strategy": "group",
            "symmetric": symmetric,
        }
        groups[f"group_{len(groups)}"] = {
            "targets": names if len(targets) > 1 else ["Linear"],
            "weights": weights,
            "format": "naive-quantized" if symmetric else "pack-quantized",
        }
    mixed = any(isinstance(grid, SymmetricQuantizer) for grid in targets)
    return {
        "quant_method": "compressed-tensors",
        "format": "mixed-precision" if mixed else "pack-quantized",
        "quantization_status": "compressed",
        "config_groups": groups,
        "ignore": plain,
    }


def _autoawq(rounded: Rounded) -> dict[str, Tensor]:
    def nibbles(values: Tensor) -> Tensor:
        eights = values.T.unflatten(1, (-1, 8))[..., _AUTOAWQ_ORDER].long()
        return (eights << torch.arange(0, 32, 4)).sum(-1).to(torch.int32)

    return {"qweight": nibbles(rounded.codes), "qzeros": nibbles(rounded.zero), "scales": rounded.step.T.half()}


def _autoawq_config(quantizer: Quantizer, plain: list[str]) -> dict[str, Any]:
    return {
        "quant_method": "awq",
        "version": "gemm",
        "bits": quantizer.bits,
        "group_size": quantizer.group_size,
        "zero_point": True,
        "modules_to_not_convert": plain,
    }
