"""llama.cpp's programs, and tiny models with tokenizers that it can take, for the tests of --format gguf."""

import json
import shutil
import subprocess

import numpy as np
import pytest
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

import tiny_models
from lipray_awq.gguf.writing import ModelFile, packed

needed = pytest.mark.skipif(not shutil.which("llama-perplexity"), reason="llama.cpp's programs are not on PATH")
CONTEXT = 64
_CHUNKS = 16


def run(*command):
    done = subprocess.run(list(map(str, command)), stdin=subprocess.DEVNULL, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode(errors="replace")[-2000:]
    return done.stdout.decode(errors="replace")


def tokenize(model, text):
    path = model.with_suffix(".txt")
    path.write_bytes(text.encode())
    return json.loads(run("llama-tokenize", "-m", model, "--file", path, "--ids", "--no-escape", "--log-disable"))


def generate(model, prompt, count):
    options = ["--predict", count, "--temp", 0, "--threads", 1, "--ctx-size", CONTEXT, "--no-warmup", "-no-cnv"]
    # A thread of its own prints the text, and on a busy machine the program may exit before that has finished.
    for _ in range(20):
        if (text := run("llama-completion", "-m", model, "--prompt", prompt, *options)).endswith("\n\n"):
            break
    return text


def quantize(model, tokenizer, text_file, kind, folder):
    """llama-quantize's file, with an importance matrix and an unquantised embedding."""
    whole, importance, rounded = (folder / f"{name}.gguf" for name in ("whole", "importance", "rounded"))
    ModelFile("tiny", model.config, tokenizer).write(whole, [packed(dict(model.named_parameters()))])
    options = ["--ctx-size", CONTEXT, "--chunks", 16, "--threads", 1, "--no-ppl"]
    run("llama-imatrix", "-m", whole, "--file", text_file, "-o", importance, *options)
    run("llama-quantize", "--imatrix", importance, "--token-embedding-type", "f16", "--pure", whole, rounded, kind, 1)
    return rounded


def divergence(path, model):
    """The KL divergence between a transformers model and llama.cpp's run of a file, on the same tokens."""
    logits = path.with_suffix(".logits")
    options = ["--ctx-size", CONTEXT, "--batch-size", CONTEXT, "--chunks", _CHUNKS, "--threads", 1, "--no-warmup"]
    run("llama-perplexity", "-m", path, "--file", tiny_models.TRAINED_SAMPLE, *options, "--kl-divergence-base", logits)
    # After a header and the tokens, each scored position has a scale, a minimum, and 16 bits for each word.
    tokens = torch.tensor(np.fromfile(logits, np.int32, _CHUNKS * CONTEXT, offset=20)).long().view(_CHUNKS, -1)
    rows = np.fromfile(logits, np.uint16, offset=20 + 4 * tokens.numel()).reshape(_CHUNKS * (CONTEXT // 2 - 1), -1)
    scale, minimum = rows[:, :4].copy().view(np.float32).T[..., None]
    theirs = torch.tensor(rows[:, 4 : 4 + model.config.vocab_size] * scale + minimum).log_softmax(-1)
    with torch.no_grad():
        ours = model(tokens).logits[:, CONTEXT // 2 : -1].flatten(0, 1).float().log_softmax(-1)
    return float((ours.exp() * (ours - theirs)).sum(-1).mean())


def save(model, folder):
    """With the tiny models' tokenizer, whose last byte makes way for a merge, since llama.cpp needs one."""
    words = tiny_models.tokenizer().get_vocab()
    words["qz"] = words.pop("ÿ")
    bytewise = Tokenizer(models.BPE(words, [("q", "z")]))
    bytewise.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    bytewise.decoder = decoders.ByteLevel()
    model.save_pretrained(folder)
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=bytewise, eos_token="<|endoftext|>")
    tokenizer.save_pretrained(folder)
    return folder


def learned_merges(text, splitter, alphabet=()):
    """Words and merges that run across spaces and digits, so that the tokens show where a text was cut first."""
    learner = Tokenizer(models.BPE())
    learner.pre_tokenizer = splitter
    trainer = trainers.BpeTrainer(vocab_size=len(alphabet) + 150, initial_alphabet=list(alphabet), show_progress=False)
    learner.train_from_iterator([text, *text.split(" ")], trainer)
    learned = json.loads(learner.to_str())["model"]
    return list(learned["vocab"]), [tuple(merge) for merge in learned["merges"]]
