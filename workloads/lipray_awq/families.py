"""The supported architectures: where their blocks are, and which layers share a scale."""

from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Group:
    """Linear layers of one block that read the same input, and so share a scale.

    Attributes:
        source: the module whose last outputs are that input, and which takes 1/scale. None leaves the group unscaled.
        judge: the module by whose output error AWQ's grid picks the exponent; by default the first layer.
        unclipped: the share of the group's rows, from the top, that AWQ does not clip: queries and keys.
        follows: the search moves this exponent with that of the group before, instead of giving it a dimension.
        residual: the group's output is added to a stream that later blocks read as it is, without a norm between.
    """

    name: str
    layers: tuple[str, ...]
    source: str | None
    judge: str | None = None
    unclipped: float = 0.0
    follows: bool = False
    residual: bool = False


@dataclass(frozen=True)
class Family:
    """Module paths of an architecture.

    Attributes:
        tail: runs between the last block and the head.
        groups: the attention's inputs and its output, and then likewise the MLP's.
        transposed: its layers store a row for each input.
    """

    blocks: str
    tail: tuple[str, ...]
    groups: tuple[Group, ...]
    transposed: bool = False

    @property
    def packs(self) -> bool:
        """transformers would load transposed layers that are packed as random weights, without a word."""
        return not self.transposed

    @property
    def dimensions(self) -> int:
        """The search's, in each block."""
        return sum(group.source is not None and not group.follows for group in self.groups)

    def paths(self, block: int, group: Group) -> list[str]:
        """Those of a group's layers, in the whole model."""
        return [f"{self.blocks}.{block}.{layer}" for layer in group.layers]


def _llama(config: Any) -> Family:
    heads = config.num_attention_heads
    shared = config.num_key_value_heads
    qkv = ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj")
    groups = (
        Group("qkv", qkv, "input_layernorm", "self_attn", unclipped=(heads + shared) / (heads + 2 * shared)),
        # With grouped-query attention, one output of v feeds several inputs of o.
        Group("out", ("self_attn.o_proj",), "self_attn.v_proj" if shared == heads else None, residual=True),
        Group("up", ("mlp.gate_proj", "mlp.up_proj"), "post_attention_layernorm", "mlp"),
        Group("down", ("mlp.down_proj",), "mlp.up_proj", residual=True),
    )
    return Family("model.layers", ("model.norm",), groups)


def _opt(config: Any) -> Family:
    qkv = ("self_attn.q_proj", "self_attn.k_proj", "self_attn.v_proj")
    groups = (
        Group("qkv", qkv, "self_attn_layer_norm", "self_attn", unclipped=2 / 3),
        Group("out", ("self_attn.out_proj",), "self_attn.v_proj", follows=True, residual=True),
        Group("up", ("fc1",), "final_layer_norm"),
        Group("down", ("fc2",), "fc1" if config.activation_function == "relu" else None, residual=True),
    )
    if not (config.do_layer_norm_before and config.layer_norm_elementwise_affine):
        # OPT-350m's norms feed the residual stream too, so they cannot take a scale.
        groups = (
            replace(groups[0], source=None),
            replace(groups[1], follows=False, residual=False),
            replace(groups[2], source=None),
            replace(groups[3], residual=False),
        )
    tail = ("model.decoder.final_layer_norm", "model.decoder.project_out")
    return Family("model.decoder.layers", tail, groups)


def _gpt2(config: Any) -> Family:
    groups = (
        Group("qkv", ("attn.c_attn",), "ln_1", "attn", unclipped=2 / 3),
        Group("out", ("attn.c_proj",), "attn.c_attn", residual=True),
        Group("up", ("mlp.c_fc",), "ln_2", "mlp"),
        # A scale does not pass through a GELU.
        Group("down", ("mlp.c_proj",), None, residual=True),
    )
    return Family("transformer.h", ("transformer.ln_f",), groups, transposed=True)


FAMILIES = {
    "llama": _llama,
    "mistral": _llama,
    "qwen2": _llama,
    "qwen3": _llama,
    "smollm3": _llama,
    "opt": _opt,
    "gpt2": _gpt2,
}


def family_of(config: Any) -> Family:
    if config.model_type not in FAMILIES:
        raise ValueError(f"The architecture {config.model_type!r} is not supported. These are: {', '.join(FAMILIES)}.")
    return FAMILIES[config.model_type](config)


def group_name(block: int, group: Group) -> str:
    return f"{block}.{group.name}"
