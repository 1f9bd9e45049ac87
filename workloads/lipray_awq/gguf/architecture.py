"""A model's shape in llama.cpp's words, and the refusal of one that llama.cpp would compute differently."""

from dataclasses import dataclass
from typing import Any

import gguf
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

_NAMES = {"llama": "llama", "mistral": "llama", "qwen2": "qwen2", "qwen3": "qwen3", "smollm3": "smollm3"}
# These rotate neighbouring outputs of a head together, where transformers pairs its two halves.
_INTERLEAVED = ("llama", "smollm3")
_SMOLLM3_PERIOD = 4  # llama.cpp leaves every fourth block without rotary positions, whatever the file says
# A "dynamic" model is a plain one within its context length.
_ROPE_TYPES = ("default", "dynamic", "linear", "yarn")
_YARN_DEFAULTS = {"beta_fast": 32, "beta_slow": 1, "truncate": True, "attention_factor": None, "mscale": None}


@dataclass(frozen=True)
class Architecture:
    config: Any

    def __post_init__(self) -> None:
        if self.config.model_type not in _NAMES:
            raise ValueError(
                f"--format gguf takes the architectures {', '.join(_NAMES)}, not {self.config.model_type!r}. "
                "Leave out --format."
            )
        if unsupported := self._unsupported():
            raise ValueError(f"llama.cpp cannot run a {self.name} model with {unsupported}. Leave out --format.")

    @property
    def name(self) -> str:
        return _NAMES[self.config.model_type]

    @property
    def context_length(self) -> int:
        """llama.cpp has no sliding window for these models, so it agrees with them only within one."""
        config = self.config
        window = getattr(config, "sliding_window", None)
        slides = "sliding_attention" in (getattr(config, "layer_types", None) or ["sliding_attention"])
        if window and slides and config.model_type != "llama":
            return min(window, config.max_position_embeddings)
        return config.max_position_embeddings

    def describe(self, writer: gguf.GGUFWriter) -> None:
        config = self.config
        writer.add_block_count(config.num_hidden_layers)
        writer.add_context_length(self.context_length)
        writer.add_vocab_size(config.vocab_size)
        writer.add_embedding_length(config.hidden_size)
        writer.add_feed_forward_length(config.intermediate_size)
        writer.add_head_count(config.num_attention_heads)
        writer.add_head_count_kv(config.num_key_value_heads)
        writer.add_key_length(self._head_size)
        writer.add_value_length(self._head_size)
        writer.add_layer_norm_rms_eps(config.rms_norm_eps)
        rope = config.rope_parameters
        writer.add_rope_dimension_count(self._head_size)
        writer.add_rope_freq_base(rope["rope_theta"])
        if rope["rope_type"] in ("linear", "yarn"):
            writer.add_rope_scaling_type(gguf.RopeScalingType(rope["rope_type"]))
            writer.add_rope_scaling_factor(rope["factor"])
        if rope["rope_type"] == "yarn":
            writer.add_rope_scaling_orig_ctx_len(rope["original_max_position_embeddings"])

    def extra_tensors(self) -> dict[str, Tensor]:
        """Those that the checkpoint does not have: what Llama 3 divides each rotary frequency by."""
        rope = self.config.rope_parameters
        if rope["rope_type"] != "llama3":
            return {}
        plain = rope["rope_theta"] ** -(torch.arange(0, self._head_size, 2) / self._head_size)
        scaled, _ = ROPE_INIT_FUNCTIONS["llama3"](self.config)
        return {"rope_freqs.weight": plain / scaled}

    def tensor_names(self, paths: list[str]) -> list[str]:
        """llama.cpp's names for these parameters."""
        known = gguf.get_tensor_name_map(gguf.MODEL_ARCH[self.name.upper()], self.config.num_hidden_layers)
        names = []
        for path in paths:
            name = known.get_name(path, try_suffixes=(".weight", ".bias"))
            if name is None:
                raise ValueError(f"llama.cpp's {self.name} models have no {path}. Leave out --format.")
            names.append(name)
        return names

    def reordered(self, name: str, rows: NDArray[Any]) -> NDArray[Any]:
        """A tensor's rows, in the order that llama.cpp reads them."""
        if self.name in _INTERLEAVED and (".attn_q." in name or ".attn_k." in name):
            return rows[np.arange(len(rows)).reshape(-1, 2, self._head_size // 2).swapaxes(1, 2).ravel()]
        return rows

    @property
    def _head_size(self) -> int:
        config = self.config
        return getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads

    def _unsupported(self) -> str | None:
        config = self.config
        if config.hidden_act not in ("silu", "swish"):
            return f"the activation {config.hidden_act!r}"
        for bias in ("attention_bias", "mlp_bias"):
            if self.name in ("qwen3", "smollm3") and getattr(config, bias, False):
                return bias
        if self.name == "qwen2" and self._head_size * config.num_attention_heads != config.hidden_size:
            return f"head_dim {self._head_size}, which is not the hidden size over the heads"
        if self.name == "smollm3":
            rotated = [(block + 1) % _SMOLLM3_PERIOD != 0 for block in range(config.num_hidden_layers)]
            if [bool(flag) for flag in config.no_rope_layers[: len(rotated)]] != rotated:
                return f"no_rope_layers {config.no_rope_layers}"
        return self._unsupported_rope()

    def _unsupported_rope(self) -> str | None:
        rope = self.config.rope_parameters
        kind = rope["rope_type"]
        if kind not in _ROPE_TYPES and (kind, self.name) != ("llama3", "llama"):
            return f"the rope_type {kind!r}"
        fixed = {"partial_rotary_factor": 1} | (_YARN_DEFAULTS if kind == "yarn" else {})
        for key, default in fixed.items():
            if rope.get(key) not in (None, default):
                return f"the rope parameter {key} = {rope[key]}"
        return None
