"""The files that go with a model's weights: its config, tokenizer, chat templates and settings for generation."""

import json
import tempfile
from pathlib import Path
from typing import Any

import torch
from transformers.utils import cached_file

from lipray_awq.weights import Weights, optional_file

CONFIG = "config.json"
GENERATION = "generation_config.json"
_PATTERNS = (
    CONFIG,
    GENERATION,
    "tokenizer*.json",
    "tokenizer.model*",
    "tekken.json",
    "vocab.json",
    "merges.txt",
    "special_tokens_map.json",
    "added_tokens.json",
    "chat_template.*",
    "additional_chat_templates/*.jinja",
)
# These say where the source's weights were.
_PLACES = ("_name_or_path", "transformers_weights")


def companions_in(folder: Path, *more: str) -> dict[str, bytes]:
    paths = sorted(path for pattern in (*_PATTERNS, *more) for path in folder.glob(pattern) if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def source_companions(name: str, tokenizer: Any) -> dict[str, bytes]:
    """Byte for byte, once the tokenizer has been loaded. What transformers saves has other rules and keys."""
    optional_file(name, GENERATION)
    folder = Path(str(cached_file(name, CONFIG))).parent
    files = companions_in(folder, *tokenizer.vocab_files_names.values())
    if tokenizer.init_kwargs.get("auto_map"):
        files |= {path: data for path, data in as_transformers_saves(tokenizer).items() if path.endswith(".py")}
    for path in files.keys() & {CONFIG, GENERATION}:
        try:
            json.loads(files[path])
        except ValueError as error:
            raise ValueError(f"{path} of {name} is not JSON ({error}).") from None
    return files


def as_transformers_saves(*savers: Any) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        for saver in savers:
            saver.save_pretrained(folder)
        return companions_in(Path(folder), "*.py")


def saved_type(weights: Weights, *, autoawq: bool) -> torch.dtype:
    return torch.float16 if autoawq else weights.dtype


def weight_facts(weights: Weights, *, autoawq: bool) -> dict[str, Any]:
    """The keys of a config that must agree with the weights, whatever the source's config says."""
    return {
        "architectures": [weights.architecture],
        "dtype": str(saved_type(weights, autoawq=autoawq)).removeprefix("torch."),
        "tie_word_embeddings": weights.config.tie_word_embeddings,
    }


def config_file(base: bytes, facts: dict[str, Any]) -> bytes:
    """A config with its own keys, and these facts of the saved weights."""
    config = {key: value for key, value in json.loads(base).items() if key not in _PLACES} | facts
    if "torch_dtype" in config:  # the name in transformers 4
        config["torch_dtype"] = config["dtype"]
    return json.dumps(config, indent=2).encode() + b"\n"


def config_choices(config: bytes) -> bytes:
    """What a user may change in a saved config, without its layout."""
    fixed = ("architectures", "dtype", "torch_dtype", "tie_word_embeddings", "quantization_config")
    ignored = (*fixed, *_PLACES, "transformers_version")
    return json.dumps({k: v for k, v in json.loads(config).items() if k not in ignored}, sort_keys=True).encode()
