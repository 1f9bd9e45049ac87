"""Opening the model on the driver, and refusing one that the job could not finish."""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import torch
from transformers import AutoConfig, AutoTokenizer
from transformers.utils import find_adapter_config_file

from lipray_awq.companions import source_companions
from lipray_awq.families import family_of, group_name
from lipray_awq.network import Checkpoint
from lipray_awq.serving import serving_warnings
from lipray_awq.settings import Settings
from lipray_awq.weights import MERGE_ADVICE, Weights, is_finite

_FINGERPRINT_SAMPLES = 256  # of each tensor; stored jobs depend on it
_USUAL_GROUP_SIZES = (128, 64, 32, 16)
_AUTOAWQ_PACKING = 8  # 4-bit outputs in a 32-bit word
# The keys of the supported families' configs that change what the same weights compute.
_COMPUTING_KEYS = (
    "model_type num_attention_heads num_key_value_heads rope_parameters no_rope_layers sliding_window layer_types "
    "hidden_act activation_function rms_norm_eps layer_norm_epsilon do_layer_norm_before scale_attn_weights "
    "scale_attn_by_inverse_layer_idx"
)


@dataclass(frozen=True)
class Part:
    """Matrices that are rounded onto one grid.

    Attributes:
        name: such as "3.qkv", or "3.self_attn.v_proj" in a format that does not fuse; or "embedding" or "head".
        kind: a head that is tied to the embedding is no part of its own.
        shapes: the outputs and inputs of each matrix, by its module's path in the model.
    """

    name: str
    kind: Literal["layers", "embedding", "head"]
    shapes: dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Subject:
    """The model to quantise.

    Attributes:
        computation: the settings of its config that every stage's result depends on.
        companions: its files besides the weights, by name.
        parts: the embedding, each block's groups, and the head unless it is tied.
        other_bytes: the size of every other tensor, by name.
    """

    checkpoint: Checkpoint
    tokenizer: Any
    companions: dict[str, bytes]
    weights: Weights
    computation: dict[str, Any]
    warnings: list[str]
    parts: list[Part]
    other_bytes: dict[str, int]

    @property
    def bytes(self) -> int:
        return sum(map(math.prod, self.weights.shapes.values())) * self.weights.dtype.itemsize

    def digests(self) -> tuple[str, str]:
        """Of samples of its weights, as every release has stored it, and of all of them. A copy elsewhere matches."""
        samples, whole = hashlib.sha256(), hashlib.sha256()
        for name in self.weights.shapes:
            numbers = self.weights.read(name).flatten()
            if not is_finite(numbers):
                raise ValueError(f"{name} of {self.checkpoint.name} holds a NaN or an infinity.")
            samples.update(numbers[:: max(len(numbers) // _FINGERPRINT_SAMPLES, 1)].float().numpy().tobytes())
            whole.update(numbers.view(torch.uint8).numpy())
        return samples.hexdigest()[:16], whole.hexdigest()[:16]


def examine(settings: Settings) -> Subject:
    folder = Path(settings.model).expanduser()
    trusted = settings.trust_remote_code
    # Workers have working folders of their own.
    name = str(folder.resolve()) if folder.is_dir() else settings.model
    is_local = folder.exists() or name.startswith(("/", ".", "~"))
    if any(folder.glob("adapter_model.*")) or ((folder.is_dir() or not is_local) and find_adapter_config_file(name)):
        raise ValueError(f"{settings.model} holds an adapter, which the quantised model would lack. {MERGE_ADVICE}")
    if is_local and not (folder / "config.json").is_file():
        raise ValueError(f"{settings.model} is no folder with a config.json. Give a model's folder or its hub name.")
    try:
        config = AutoConfig.from_pretrained(name, trust_remote_code=trusted)
        family = family_of(config)
        tokenizer = AutoTokenizer.from_pretrained(name, trust_remote_code=trusted)
    except OSError as error:
        raise ValueError(f"The model {name} could not be opened: {error}") from None
    except ValueError as error:
        if "trust_remote_code" not in str(error):
            raise
        raise ValueError(f"{name} needs code of its own to load. To let that run, pass --trust-remote-code.") from None
    if not tokenizer("a", add_special_tokens=False)["input_ids"]:
        raise ValueError(f"{name} has no tokenizer. Save one beside the model.")
    if getattr(config, "quantization_config", None):
        raise ValueError(f"{name} is quantised already. Start from the original model.")
    if settings.seq_len > config.max_position_embeddings:
        raise ValueError(f"--seq-len is {settings.seq_len}, but {name} takes at most {config.max_position_embeddings}.")
    if settings.autoawq and not family.packs:
        raise ValueError(f"AutoAWQ's format has no {config.model_type} models. Leave out --autoawq.")
    if not config.num_hidden_layers:
        raise ValueError(f"{name} has no layer to quantise.")

    checkpoint = Checkpoint(name, settings.dtype, trusted)
    weights = checkpoint.open()
    parts = _parts(weights)
    first = weights.prefix(0)
    shapes = {
        path.removeprefix(first): s for part in parts for path, s in part.shapes.items() if path.startswith(first)
    }
    if settings.is_uniform or len(settings.group_sizes) == 1:
        _check_shapes(shapes, settings)
    in_parts = {f"{path}.weight" for part in parts for path in part.shapes}
    others = {path: shape for path, shape in weights.shapes.items() if path not in in_parts}
    computation = {key: getattr(config, key, None) for key in _COMPUTING_KEYS.split()}
    return Subject(
        checkpoint,
        tokenizer,
        source_companions(name, tokenizer),
        weights,
        computation=json.loads(json.dumps(computation)),
        warnings=serving_warnings(shapes, settings) if family.packs and settings.is_uniform else [],
        parts=parts,
        other_bytes={path: math.prod(shape) * weights.dtype.itemsize for path, shape in others.items()},
    )


def _parts(weights: Weights) -> list[Part]:
    def shapes(paths: list[str], order: int = 1) -> dict[str, Any]:
        return {path: weights.shapes[f"{path}.weight"][::order] for path in paths}

    family = weights.family
    parts = [Part("embedding", "embedding", shapes([weights.embedding.removesuffix(".weight")]))]
    for block in range(weights.blocks):
        for group in family.groups:
            layers = shapes(family.paths(block, group), -1 if family.transposed else 1)
            parts.append(Part(group_name(block, group), "layers", layers))
    if weights.head != weights.embedding:
        parts.append(Part("head", "head", shapes([weights.head_path])))
    return parts


def _check_shapes(shapes: dict[str, tuple[int, int]], settings: Settings) -> None:
    common = math.gcd(*(inputs for _, inputs in shapes.values()))
    for path, (outputs, inputs) in shapes.items():
        if inputs % settings.group_size:
            sizes = [size for size in _USUAL_GROUP_SIZES if common % size == 0] or [common]
            raise ValueError(
                f"--group-size {settings.group_size} does not divide the {inputs} inputs of {path}. "
                f"Use {' or '.join(map(str, sizes[:2]))}."
            )
        if settings.autoawq and outputs % _AUTOAWQ_PACKING:
            raise ValueError(
                f"AutoAWQ's format packs outputs in eights, and {path} has {outputs}. Leave out --autoawq."
            )
