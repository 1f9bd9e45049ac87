"""Writing a quantised model: packed for compressed-tensors, in AutoAWQ's format, or dense."""

import json
import os
import re
import shutil
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer, GenerationConfig

from lipray.files import sync, write_atomically
from lipray_awq.companions import CONFIG, GENERATION, config_file, source_companions, weight_facts
from lipray_awq.families import family_of
from lipray_awq.folding import assign
from lipray_awq.formats import Quantized, Saved, Tensors
from lipray_awq.network import Checkpoint
from lipray_awq.rounding import Quantizer, Rounded, SymmetricQuantizer

_AUTOAWQ_ORDER = [0, 2, 4, 6, 1, 3, 5, 7]  # of the eight outputs in a word, as autoawq's GEMM format has them
_WEIGHTS = re.compile(r"model(-\d+-of-\d+)?\.safetensors(\.index\.json)?")


def save(
    checkpoint: Checkpoint, tokenizer: Any, quantizer: Quantizer, blocks: list[Tensors], folder: Path, autoawq: bool
) -> Saved:
    """A whole checkpoint outside a job, for blocks whose layers all have one grid."""
    files = source_companions(checkpoint.name, tokenizer)
    config = files.pop(CONFIG)
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / name, content)
    return write(checkpoint, config, Quantized(blocks), folder, autoawq=autoawq, default=quantizer)


def write(
    checkpoint: Checkpoint,
    config: bytes,
    quantized: Quantized,
    folder: Path,
    *,
    autoawq: bool,
    default: Quantizer | None = None,
) -> Saved:
    """Write the weights, and then `config` with what it must say of them."""
    model = checkpoint.load()
    family = family_of(model.config)
    if autoawq:
        model = model.half()
    facts = weight_facts(model)
    tensors = {
        f"{family.blocks}.{block}.{name}": value
        for block, changed in enumerate(quantized.blocks)
        for name, value in changed.items()
    }
    count = sum(isinstance(value, Rounded) for value in tensors.values())
    if not count:
        raise RuntimeError(f"No layer of {checkpoint.name} was quantised, so nothing was saved.")
    tensors |= quantized.outer
    assign(model, {name: value for name, value in tensors.items() if isinstance(value, Tensor) or not family.packs})
    if family.packs:
        rounded = {name.removesuffix(".weight"): value for name, value in tensors.items() if isinstance(value, Rounded)}
        grids = {path: quantized.grids.get(path, default) for path in rounded}
        facts["quantization_config"] = _pack(model, rounded, grids, autoawq)
    for name, tensor in model.state_dict().items():
        if not tensor.isfinite().all():
            raise RuntimeError(f"{name} is not finite in {tensor.dtype}, so nothing was saved.")

    staging = folder / ".saving"
    shutil.rmtree(staging, ignore_errors=True)
    # The source's own is copied. transformers refuses to save many that it loads.
    model.generation_config = GenerationConfig()
    model.save_pretrained(staging)
    (staging / GENERATION).unlink(missing_ok=True)
    (staging / CONFIG).write_bytes(config_file(config, facts))
    size = sum(path.stat().st_size for path in staging.glob("*.safetensors"))
    _publish(staging, folder)
    if autoawq:
        return Saved("autoawq", count, size)
    return Saved("compressed-tensors" if family.packs else "dense", count, size)


def load_saved(folder: Path, *, trusted: bool) -> None:
    """Load a checkpoint as its users will, and run it. Its weights stay packed but for one block's."""
    prompt = AutoTokenizer.from_pretrained(folder, trust_remote_code=trusted)("a b", return_tensors="pt")["input_ids"]
    if json.loads((folder / CONFIG).read_bytes()).get("quantization_config", {}).get("quant_method") == "awq":
        # transformers needs another package for this format.
        AutoConfig.from_pretrained(folder, trust_remote_code=trusted)
        for path in list(folder.glob("model*.safetensors")) or [folder / "model.safetensors"]:
            with safe_open(path, "pt"):
                pass
        return
    model, found = AutoModelForCausalLM.from_pretrained(
        folder, dtype="auto", trust_remote_code=trusted, output_loading_info=True
    )
    for fault, names in found.items():
        if names:
            raise RuntimeError(f"transformers reports {fault}, such as {min(names)}.")
    del model.get_submodule(family_of(model.config).blocks)[1:]
    with torch.no_grad():
        if model(prompt, use_cache=False).logits.isnan().any():
            raise RuntimeError("Its predictions are not numbers.")


def _pack(model: Any, rounded: dict[str, Rounded], grids: dict[str, Any], autoawq: bool) -> dict[str, Any]:
    """Put the rounded matrices, by path, in place of the model's weights. Returns the config that describes them."""
    targets: dict[Quantizer, list[str]] = {}
    for path, value in rounded.items():
        grid = grids[path]
        weight = model.get_submodule(path).weight
        # A tied head holds the embedding's weight.
        for name, layer in [(name, m) for name, m in model.named_modules() if getattr(m, "weight", None) is weight]:
            targets.setdefault(grid, []).append(name)
            if isinstance(grid, SymmetricQuantizer):
                weight.data = _signed(value.codes, grid.bits)
                layer.register_buffer("weight_scale", value.step.clone())
                continue
            del layer.weight
            for key, packed in (_autoawq(value) if autoawq else _packed(value, grid.bits)).items():
                layer.register_buffer(key, packed.contiguous())
    covered = {name for names in targets.values() for name in names}
    dense = [name for name, layer in model.named_modules() if type(layer) is torch.nn.Linear and name not in covered]
    return _autoawq_config(next(iter(targets)), dense) if autoawq else _packed_config(targets, dense)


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
    return (codes.short() - 2 ** (bits - 1)).to(torch.int8)


def _packed(rounded: Rounded, bits: int) -> dict[str, Tensor]:
    from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32

    return {
        "weight_packed": pack_to_int32(_signed(rounded.codes, bits), bits),
        "weight_zero_point": pack_to_int32(_signed(rounded.zero, bits), bits, packed_dim=0),
        "weight_scale": rounded.step,
        "weight_shape": torch.tensor(rounded.codes.shape),
    }


def _packed_config(targets: dict[Quantizer, list[str]], dense: list[str]) -> dict[str, Any]:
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
        "ignore": dense,
    }


def _autoawq(rounded: Rounded) -> dict[str, Tensor]:
    def nibbles(values: Tensor) -> Tensor:
        eights = values.T.unflatten(1, (-1, 8))[..., _AUTOAWQ_ORDER].long()
        return (eights << torch.arange(0, 32, 4)).sum(-1).to(torch.int32)

    return {"qweight": nibbles(rounded.codes), "qzeros": nibbles(rounded.zero), "scales": rounded.step.T.half()}


def _autoawq_config(quantizer: Quantizer, dense: list[str]) -> dict[str, Any]:
    return {
        "quant_method": "awq",
        "version": "gemm",
        "bits": quantizer.bits,
        "group_size": quantizer.group_size,
        "zero_point": True,
        "modules_to_not_convert": dense,
    }
