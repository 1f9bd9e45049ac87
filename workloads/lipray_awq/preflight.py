"""Opening the model on the driver, and refusing one that the job could not finish."""

import hashlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from transformers import AutoConfig, AutoTokenizer

from lipray_awq.families import Family, family_of
from lipray_awq.network import Checkpoint, matrix
from lipray_awq.settings import Settings


@dataclass(frozen=True)
class Subject:
    """The model to quantise. Its fingerprint is from samples of its weights, so that a copy elsewhere matches."""

    checkpoint: Checkpoint
    tokenizer: Any
    family: Family
    blocks: int
    vocabulary: int
    bytes: int
    fingerprint: str


def examine(settings: Settings) -> Subject:
    folder, trusted = Path(settings.model).expanduser(), settings.trust_remote_code
    # Workers have working folders of their own.
    name = str(folder.resolve()) if folder.is_dir() else settings.model
    if (folder.exists() or name.startswith(("/", ".", "~"))) and not (folder / "config.json").is_file():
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
    _check_shapes(shapes, settings)
    digest = hashlib.sha256()
    for path, parameter in model.named_parameters():
        if not parameter.isfinite().all():
            raise ValueError(f"{path} of {name} holds a NaN or an infinity.")
        digest.update(parameter.flatten()[:: max(parameter.numel() // 256, 1)].float().numpy().tobytes())
    size = sum(parameter.nbytes for parameter in model.parameters())
    return Subject(checkpoint, tokenizer, family, len(blocks), config.vocab_size, size, digest.hexdigest()[:16])


def _check_shapes(shapes: dict[str, tuple[int, int]], settings: Settings) -> None:
    common = math.gcd(*(inputs for _, inputs in shapes.values()))
    for path, (outputs, inputs) in shapes.items():
        if inputs % settings.group_size:
            sizes = [size for size in (128, 64, 32, 16) if common % size == 0] or [common]
            raise ValueError(
                f"--group-size {settings.group_size} does not divide the {inputs} inputs of {path}. "
                f"Use {' or '.join(map(str, sizes[:2]))}."
            )
        if settings.autoawq and outputs % 8:
            raise ValueError(
                f"AutoAWQ's format packs outputs in eights, and {path} has {outputs}. Leave out --autoawq."
            )
