"""Tiny language models of the real architectures, with a tokenizer and text, for the tests of lipray_awq."""

import re
import tempfile
from contextlib import contextmanager
from pathlib import Path
from pydoc_data.topics import topics

import safetensors.torch
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

from lipray_awq import export
from lipray_awq.grids import dense
from lipray_awq.network import Checkpoint
from lipray_awq.pipeline import Pipeline
from lipray_awq.placement import StageRunner
from lipray_awq.rounding import Quantizer
from lipray_awq.settings import Settings
from lipray_awq.text import Texts
from lipray_awq.workspace import Workspace

TEXT = topics["specialnames"]
# `train` writes these. TEXT changes with Python's version, and the sample does not.
TRAINED_WEIGHTS = Path(__file__).parent / "awq" / "trained.safetensors"
TRAINED_SAMPLE = Path(__file__).parent / "awq" / "trained-sample.txt"
QUANTIZER = Quantizer(bits=3, group_size=16)

_LLAMA = {"intermediate_size": 64, "num_key_value_heads": 2, "head_dim": 8}
_OPT = {"ffn_dim": 64, "word_embed_proj_dim": 32}
VARIANTS = {
    "llama": ("llama", _LLAMA | {"tie_word_embeddings": True}),
    "llama-full-attention": ("llama", _LLAMA | {"num_key_value_heads": 4, "attention_bias": True, "mlp_bias": True}),
    "mistral": ("mistral", _LLAMA | {"sliding_window": 8}),
    "qwen2": (
        "qwen2",
        _LLAMA | {"tie_word_embeddings": True, "use_sliding_window": True, "sliding_window": 8, "max_window_layers": 1},
    ),
    "qwen3": ("qwen3", _LLAMA),
    "smollm3": ("smollm3", _LLAMA | {"no_rope_layer_interval": 2}),
    "opt": ("opt", _OPT),
    "opt-350m": ("opt", _OPT | {"do_layer_norm_before": False, "word_embed_proj_dim": 16}),
    "gpt2": ("gpt2", {}),
}


def tokenizer():
    """One token a byte."""
    vocabulary = {symbol: k for k, symbol in enumerate(["<|endoftext|>", *sorted(pre_tokenizers.ByteLevel.alphabet())])}
    bytewise = Tokenizer(models.BPE(vocabulary, []))
    bytewise.pre_tokenizer, bytewise.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=bytewise, eos_token="<|endoftext|>")


def tokens(rows, start=0, length=32):
    return torch.tensor(tokenizer()(TEXT[start : start + 2 * rows * length])["input_ids"][: rows * length]).view(
        rows, -1
    )


def model(variant, **changes):
    """Random weights, with uneven norms and biases, so that a scale folded into the wrong place shows."""
    kind, options = VARIANTS[variant]
    sizes = {"hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4, "max_position_embeddings": 64}
    words = {"vocab_size": 257, "bos_token_id": 0, "eos_token_id": 0, "pad_token_id": 0}
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        made = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **(sizes | words | options | changes)))
        for name, parameter in made.named_parameters():
            if parameter.ndim == 1 and name.endswith("weight"):
                parameter.log_normal_(0, 0.5)
            else:
                parameter.normal_(0, 0.1)
    return made.eval()


def trained():
    """A Llama that has learned enough English to have something to lose.

    Its weights are stored, since training magnifies a CPU's rounding until each machine has another model.
    """
    made = model("llama", num_hidden_layers=3)
    safetensors.torch.load_model(made, TRAINED_WEIGHTS)
    return made


def train():
    made = model("llama", num_hidden_layers=3)
    batches = tokens(1200).view(16, -1, 32).transpose(0, 1)
    optimizer = torch.optim.Adam(made.parameters(), 0.01)
    for batch in [*batches, *batches]:
        optimizer.zero_grad()
        made(batch, labels=batch).loss.backward()
        optimizer.step()
    safetensors.torch.save_model(made.half(), TRAINED_WEIGHTS)
    write_sample()


def write_sample():
    """Text drawn from the trained model, on which no other model can be expected to do better."""
    words = tokenizer()
    unwanted = [k for k in range(len(words)) if not re.fullmatch(r"[ -~\n]", words.decode([k]))]
    torch.manual_seed(0)
    openings = torch.tensor([words("t")["input_ids"]] * 400)
    rows = trained().generate(openings, do_sample=True, top_k=0, max_length=32, suppress_tokens=unwanted)
    TRAINED_SAMPLE.write_text("".join(words.batch_decode(rows)))


def save(made, folder):
    made.save_pretrained(folder)
    tokenizer().save_pretrained(folder)
    return Checkpoint(str(folder), "float32")


def load(checkpoint, changes=()):
    """The whole model in transformers, with the changes to each of its pieces."""
    made, weights = AutoModelForCausalLM.from_pretrained(checkpoint.name).requires_grad_(False), checkpoint.open()
    for piece, tensors in enumerate(changes):
        for name, value in tensors.items():
            made.get_parameter(weights.prefix(piece) + name).copy_(dense(value, transposed=weights.family.transposed))
    return made


@contextmanager
def pipeline(checkpoint, text, quantizer=QUANTIZER, check=None):
    """The stages without a job around them."""
    texts = Texts(text, text if check is None else check, {})
    with tempfile.TemporaryDirectory() as folder:
        runner = StageRunner(Settings("", Path(folder), (), seq_len=text.shape[1]), checkpoint)
        yield Pipeline(checkpoint.open(), quantizer, texts, len(text), Workspace(Path(folder), {}), runner)


def calibrate(checkpoint, text, quantizer=QUANTIZER):
    """The profiles, and AWQ's exponents."""
    with pipeline(checkpoint, text, quantizer) as stages:
        blocks = stages.profiles(len(text), quick=False)
        profiles = {name: profile for block in blocks for name, profile in block.items()}
    return profiles, {name: profile.exponent for name, profile in profiles.items() if profile.exponent is not None}


def rounded(checkpoint, text, recipe, profiles=None, quantizer=QUANTIZER):
    """The changes to each piece."""
    with pipeline(checkpoint, text, quantizer) as stages:
        return list(stages.round("", recipe, profiles))


def write(checkpoint, changes, quantizer, folder, autoawq=False):
    """A checkpoint whose rounded layers have one grid."""
    weights = checkpoint.open()
    names = [weights.prefix(k) + n for k, piece in enumerate(changes) for n, v in piece.items() if hasattr(v, "codes")]
    grids = {name.removesuffix(".weight"): quantizer for name in names}
    pack = export.packer(weights, grids, autoawq=autoawq)
    pieces = [pack(weights.completed(piece, tensors)) for piece, tensors in enumerate(changes)]
    return export.write(
        weights, Path(checkpoint.name, "config.json").read_bytes(), pieces, grids, folder, autoawq=autoawq
    )
