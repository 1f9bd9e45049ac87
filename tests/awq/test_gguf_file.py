import itertools

import gguf
import pytest
import torch
from tokenizers import Regex, Tokenizer, models, normalizers, pre_tokenizers, processors
from transformers import AutoConfig, AutoTokenizer, GPT2Tokenizer, LlamaTokenizer, PreTrainedTokenizerFast

import llama_programs
import tiny_models
from lipray_awq.gguf.architecture import Architecture
from lipray_awq.gguf.blocks import NARROW_TYPES, WIDE_TYPES
from lipray_awq.gguf.fitting import BlockGrid
from lipray_awq.gguf.writing import ModelFile, packed, tensor_bytes

# Between two runs of one model. A wrong rotary setting or row order gives 0.009 or more.
SAME = 2e-5
LONG = {"original_max_position_embeddings": 16, "factor": 4.0, "rope_theta": 500.0}
LLAMA3 = LONG | {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0}
MODELS = {
    "llama with biases": ("llama-full-attention", {}),
    "llama 3, tied": ("llama", {"rope_parameters": LLAMA3}),
    "mistral, linear": (
        "mistral",
        {"sliding_window": None, "head_dim": 16, "rope_parameters": {"rope_type": "linear", "factor": 4.0}},
    ),
    "qwen2, yarn": ("qwen2", {"use_sliding_window": False, "rope_parameters": LONG | {"rope_type": "yarn"}}),
    "qwen3": ("qwen3", {"head_dim": 16}),
    "smollm3": ("smollm3", {"num_hidden_layers": 4, "no_rope_layer_interval": 4}),
}
TEXT = "It's 12345 o'clock, I'LL say:  camelCase  2024\n\n\tnaïve 日本語 🙂 (x+=10)/\nwhole end.\n"
WORDS = r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}%s| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+"
SPACES = r"|\s+(?!\S)|\s+"
UPPER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]"
LOWER = r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
LEAD = r"[^\r\n\p{L}\p{N}]?"
TEKKEN = f"{LEAD}{UPPER}*{LOWER}+|{LEAD}{UPPER}+{LOWER}*" + r"|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n/]*|\s*[\r\n]+"


def written(model, folder, tensors=None, tokenizer=None):
    tokenizer = tokenizer or AutoTokenizer.from_pretrained(llama_programs.save(model, folder))
    file = ModelFile("tiny", model.config, tokenizer)
    file.write(folder / "tiny.gguf", [packed(dict(model.requires_grad_(False).named_parameters()) | (tensors or {}))])
    return file, folder / "tiny.gguf"


@llama_programs.needed
@pytest.mark.parametrize("name", MODELS)
def test_llama_cpp_computes_what_transformers_does(name, tmp_path):
    variant, changes = MODELS[name]
    model = tiny_models.model(variant, **changes)
    _, path = written(model, tmp_path)
    assert llama_programs.divergence(path, model) < SAME


@llama_programs.needed
def test_llama_cpp_runs_every_block_type_from_a_file_of_the_counted_size(tmp_path):
    model = tiny_models.model("llama", hidden_size=256, intermediate_size=256, head_dim=64).requires_grad_(False)
    kinds = itertools.cycle(reversed(WIDE_TYPES + NARROW_TYPES))
    rounded = {}
    size = 0
    for name, weights in model.named_parameters():
        if weights.ndim == 2:
            kind = next(kinds)
            weights /= 4
            rounded[name] = BlockGrid(kind).fit(weights, torch.eye(256)).matrix(weights).stored(torch.float32)
            weights.copy_(rounded[name].dense())
            size += tensor_bytes(weights.shape, kind.ggml)
    file, path = written(model, tmp_path, rounded)
    shapes = {name: weights.shape for name, weights in model.named_parameters()}
    assert path.stat().st_size == size + file.bytes_without_matrices(shapes)
    # llama.cpp may round the activations to 8 bits.
    assert llama_programs.divergence(path, model) < 1e-3


def split_at(pattern):
    return [pre_tokenizers.Split(Regex(pattern), "isolated"), pre_tokenizers.ByteLevel(False, use_regex=False)]


def byte_level(folder, splits, ignore_merges=False, normalizer=None, opening=False):
    """The tokenizer as its tokenizer.json has it, and as transformers loads it."""
    whole = pre_tokenizers.ByteLevel(False, use_regex=False)
    words, merges = llama_programs.learned_merges(TEXT.replace("whole", ""), whole, pre_tokenizers.ByteLevel.alphabet())
    words = {word: k for k, word in enumerate([*words, "whole"])}
    rules = Tokenizer(models.BPE(words, merges, ignore_merges=ignore_merges))
    rules.pre_tokenizer = pre_tokenizers.Sequence(splits)
    rules.normalizer = normalizer
    rules.add_special_tokens(["<s>", "</s>"])
    rules.add_tokens(["<think>"])
    if opening:
        rules.post_processor = processors.TemplateProcessing("<s> $A", special_tokens=[("<s>", len(words))])
    PreTrainedTokenizerFast(tokenizer_object=rules, bos_token="<s>", eos_token="</s>").save_pretrained(folder)
    return rules, AutoTokenizer.from_pretrained(folder)


def vocabulary_file(tokenizer, folder, **changes):
    """The embedding has spare rows, as Qwen's has."""
    model = tiny_models.model("llama", vocab_size=len(tokenizer) + 3, num_hidden_layers=1, **changes)
    return written(model, folder, tokenizer=tokenizer)[1]


@llama_programs.needed
@pytest.mark.parametrize(
    "options",
    [
        {"splits": [pre_tokenizers.ByteLevel(False)]},
        {"splits": [pre_tokenizers.Digits(True), pre_tokenizers.ByteLevel(False)]},
        {"splits": split_at(WORDS % "{1,3}" + SPACES), "ignore_merges": True, "opening": True},
        {"splits": split_at(WORDS % "{1,3}" + SPACES)},
        {"splits": split_at(WORDS % "" + SPACES), "normalizer": normalizers.NFC()},
        {"splits": split_at(TEKKEN + SPACES), "ignore_merges": True},
    ],
    ids=["gpt-2", "SmolLM2", "Llama 3", "Llama 3's splits", "Qwen", "Mistral's Tekken"],
)
def test_llama_cpp_cuts_text_as_a_byte_level_tokenizer_does(options, tmp_path):
    rules, tokenizer = byte_level(tmp_path, **options)
    text = TEXT + "<think>a</s>b"
    assert llama_programs.tokenize(vocabulary_file(tokenizer, tmp_path), text) == rules.encode(text).ids


@llama_programs.needed
def test_llama_cpp_cuts_text_as_a_sentencepiece_tokenizer_does(tmp_path):
    words, merges = llama_programs.learned_merges(TEXT.encode("ascii", "ignore").decode(), pre_tokenizers.Metaspace())
    words = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), *sorted(words)]
    LlamaTokenizer({word: k for k, word in enumerate(words)}, merges, add_bos_token=True).save_pretrained(tmp_path)
    tokenizer = AutoTokenizer.from_pretrained(tmp_path)
    text = TEXT + "clocks, a camel's case"
    assert llama_programs.tokenize(vocabulary_file(tokenizer, tmp_path), text) == tokenizer(text)["input_ids"]


@llama_programs.needed
def test_a_tokenizer_in_the_older_files_is_taken_as_transformers_loads_it(tmp_path):
    rules, _ = byte_level(tmp_path / "new", [pre_tokenizers.ByteLevel(False)])
    rules.model.save(str(tmp_path))
    tokenizer = GPT2Tokenizer.from_pretrained(tmp_path)
    assert llama_programs.tokenize(vocabulary_file(tokenizer, tmp_path), TEXT) == tokenizer(TEXT)["input_ids"]


def test_a_scale_beyond_float16_is_not_saved(tmp_path):
    huge = torch.full((32, 64), 1e5)
    matrix = BlockGrid(NARROW_TYPES[0]).fit(huge, torch.eye(64)).matrix(huge).rescaled(torch.full((32, 1), 1e3))
    with pytest.raises(RuntimeError, match=r"0\.mlp\.down_proj\.weight is not finite"):
        written(
            tiny_models.model("llama"), tmp_path, {"model.layers.0.mlp.down_proj.weight": matrix.stored(torch.half)}
        )


def test_the_file_has_the_chat_templates_and_each_token_that_ends_a_turn(tmp_path):
    _, tokenizer = byte_level(tmp_path, [pre_tokenizers.ByteLevel(False)])
    tokenizer.chat_template = {"default": "{{ messages }}", "tools": "{{ tools }}"}
    fields = gguf.GGUFReader(vocabulary_file(tokenizer, tmp_path, eos_token_id=[7, tokenizer.eos_token_id])).fields
    assert fields["tokenizer.chat_template"].contents() == "{{ messages }}"
    assert fields["tokenizer.chat_template.tools"].contents() == "{{ tools }}"
    assert fields["tokenizer.ggml.eos_token_id"].contents() == tokenizer.eos_token_id
    assert fields["tokenizer.ggml.eot_token_id"].contents() == 7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"splits": split_at(r"\w+")}, "pre-tokenizer is none of"),
        ({"splits": [pre_tokenizers.ByteLevel(add_prefix_space=True)]}, "pre-tokenizer is none of"),
        ({"splits": [pre_tokenizers.ByteLevel(False)], "normalizer": normalizers.Lowercase()}, "the rule Lowercase"),
    ],
)
def test_a_tokenizer_that_llama_cpp_cannot_follow_is_refused(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ModelFile("tiny", AutoConfig.for_model("llama"), byte_level(tmp_path, **options)[1])


@pytest.mark.parametrize(
    ("kind", "changes", "message"),
    [
        ("opt", {}, "takes the architectures llama, .*not 'opt'"),
        ("llama", {"hidden_act": "gelu"}, "the activation 'gelu'"),
        ("qwen3", {"attention_bias": True}, "attention_bias"),
        ("qwen2", {"head_dim": 8}, "head_dim 8"),
        ("smollm3", {"no_rope_layer_interval": 2}, "no_rope_layers"),
        ("qwen2", {"rope_parameters": LLAMA3}, "the rope_type 'llama3'"),
        ("llama", {"rope_parameters": LONG | {"rope_type": "yarn", "beta_fast": 8}}, "beta_fast = 8"),
    ],
)
def test_a_model_that_llama_cpp_would_compute_differently_is_refused(kind, changes, message):
    with pytest.raises(ValueError, match=message):
        Architecture(AutoConfig.for_model(kind, **changes))


@pytest.mark.parametrize(
    ("kind", "changes", "length"),
    [("mistral", {}, 512), ("qwen2", {}, 4096), ("qwen2", {"use_sliding_window": True}, 512)],
)
def test_the_context_ends_where_a_sliding_window_would_begin(kind, changes, length):
    config = AutoConfig.for_model(kind, sliding_window=512, max_position_embeddings=4096, **changes)
    assert Architecture(config).context_length == length
