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

from lipray_awq.companions import source_companions, weight_facts
from lipray_awq.families import Family, family_of, group_name
from lipray_awq.network import MERGE_ADVICE, Checkpoint, matrix
from lipray_awq.serving import serving_warnings
from lipray_awq.settings import Settings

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
        fingerprint: of samples of its weights, as every release has stored it. A copy elsewhere matches.
        digest: of all of its weights.
        computation: the settings of its config that every stage's result depends on.
        companions: its files besides the weights, by name.
        facts: what a saved config must say of its weights.
        parts: the embedding, each block's groups, and the head unless it is tied.
        other_bytes: the size of every other tensor, by name.
    """

    checkpoint: Checkpoint
    tokenizer: Any
    companions: dict[str, bytes]
    family: Family
    blocks: int
    vocabulary: int
    bytes: int
    fingerprint: str
    digest: str
    computation: dict[str, Any]
    facts: dict[str, Any]
    warnings: list[str]
    config: Any
    dtype: torch.dtype
    parts: list[Part]
    other_bytes: dict[str, int]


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

    checkpoint = Checkpoint(name, settings.dtype, trusted)
    model = checkpoint.load()
    blocks = model.get_submodule(family.blocks)
    if not len(blocks):
        raise ValueError(f"{name} has no layer to quantise.")
    shapes = {path: matrix(blocks[0].get_submodule(path)).shape for group in family.groups for path in group.layers}
    if settings.is_uniform or len(settings.group_sizes) == 1:
        _check_shapes(shapes, settings)
    parts = _parts(model, family)
    in_parts = {f"{path}.weight" for part in parts for path in part.shapes}
    samples, whole = hashlib.sha256(), hashlib.sha256()
    for path, parameter in model.named_parameters():
        if not parameter.isfinite().all():
            raise ValueError(f"{path} of {name} holds a NaN or an infinity.")
        stride = max(parameter.numel() // _FINGERPRINT_SAMPLES, 1)
        samples.update(parameter.flatten()[::stride].float().numpy().tobytes())
        whole.update(parameter.flatten().view(torch.uint8).numpy())
    computation = {key: getattr(config, key, None) for key in _COMPUTING_KEYS.split()}
    return Subject(
        checkpoint,
        tokenizer,
        source_companions(name, tokenizer),
        family,
        blocks=len(blocks),
        vocabulary=config.vocab_size,
        bytes=sum(parameter.nbytes for parameter in model.parameters()),
        fingerprint=samples.hexdigest()[:16],
        digest=whole.hexdigest()[:16],
        computation=json.loads(json.dumps(computation)),
        facts=weight_facts(model),
        warnings=serving_warnings(shapes, settings) if family.packs and settings.is_uniform else [],
        config=config,
        dtype=model.dtype,
        parts=parts,
        other_bytes={name: tensor.nbytes for name, tensor in model.named_parameters() if name not in in_parts},
    )


def _parts(model: Any, family: Family) -> list[Part]:
    def shapes(paths: list[str]) -> dict[str, Any]:
        return {path: tuple(matrix(model.get_submodule(path)).shape) for path in paths}

    names = {module: name for name, module in model.named_modules()}
    embedding = model.get_input_embeddings()
    head = model.get_output_embeddings()
    parts = [Part("embedding", "embedding", shapes([names[embedding]]))]
    for block in range(len(model.get_submodule(family.blocks))):
        for group in family.groups:
            parts.append(Part(group_name(block, group), "layers", shapes(family.paths(block, group))))
    if head.weight is not embedding.weight:
        parts.append(Part("head", "head", shapes([names[head]])))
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
