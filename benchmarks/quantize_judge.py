"""What the quantisation benchmarks share: their texts, a judge that uses plain transformers, and stored results."""

import argparse
import hashlib
import json
import multiprocessing
import os
import subprocess
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from lipray_awq.job import quantize
from lipray_awq.settings import Settings
from lipray_awq.text import load_texts

OUT = Path("out/quantize")
TEXTS = ("WikiText-2", "Python's reference")
SIZES = {"seq_len": 128, "calibration_tokens": 8192, "search_tokens": 2048, "eval_tokens": 8192}  # make quantize's
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def parser(doc, eval_tokens=SIZES["eval_tokens"]):
    found = argparse.ArgumentParser(description=doc)
    found.add_argument("wikitext", help="a folder with valid.txt and test.txt")
    found.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M")
    found.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    found.add_argument("--eval-tokens", type=int, default=eval_tokens)
    found.add_argument("--search-tokens", type=int, default=SIZES["search_tokens"])
    found.add_argument("--processes", type=int, default=1)
    return found


def other_text():
    path = OUT / "python-docs.txt"
    if not path.exists():
        OUT.mkdir(parents=True, exist_ok=True)
        path.write_bytes(subprocess.check_output([sys.executable, "examples/python_docs.py"]))
    return str(path)


def settings_of(given, name, **options):
    sources = {"calibration": (f"{given.wikitext}/valid.txt",), "eval": (f"{given.wikitext}/test.txt", other_text())}
    tokens = {"eval_tokens": given.eval_tokens, "search_tokens": given.search_tokens}
    return Settings(given.model, OUT / name, **SIZES | sources | tokens | options)


def texts_of(settings):
    return load_texts(settings, AutoTokenizer.from_pretrained(settings.model))


def quantize_unmeasured(settings):
    """lipray's job, with next to no held-out text of its own, since `judge` measures the model."""
    brief = replace(settings, eval_tokens=2 * settings.seq_len)
    same_tokens = torch.equal(texts_of(brief).calibration, texts_of(settings).calibration)
    return quantize(brief if same_tokens else settings)


def load(name):
    return AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32).to(DEVICE).eval()


def last_states(original, batches):
    """The unquantised model's, which are stored, since many models are judged on one text."""
    digest = hashlib.sha256(original.name_or_path.encode() + torch.cat(batches).cpu().numpy().tobytes()).hexdigest()
    path = OUT / f"original-{digest[:16]}.pt"
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}")
        torch.save(torch.cat([original.base_model(ids).last_hidden_state for ids in batches]), partial)
        partial.rename(path)
    return torch.load(path, DEVICE).split(len(batches[0]))


@torch.no_grad()
def judge(settings):
    """For each held-out text and sequence: the saved model's loss, the unquantised model's, and the KL divergence."""
    model = load(settings.out)
    original = load(settings.model)
    found = {}
    for text, tokens in zip(TEXTS, texts_of(settings).held_out.values(), strict=True):
        rows = []
        batches = tokens.to(DEVICE).split(16 if DEVICE == "cuda" else 1)
        for ids, states in zip(batches, last_states(original, batches), strict=True):
            logits = model(ids).logits, original.lm_head(states)
            got, wanted = (each[:, :-1].float().log_softmax(-1) for each in logits)
            losses = [-each.gather(2, ids[:, 1:, None]).mean((1, 2)) for each in (got, wanted)]
            rows.append(torch.stack([*losses, (wanted.exp() * (wanted - got)).sum(-1).mean(-1)]))
        found[text] = dict(zip(("loss", "original", "kl"), torch.cat(rows, 1).tolist(), strict=True))
    return found


def run_all(make, tasks, processes):
    """By the name of its folder, what `make(settings, *rest)` returns for each task, with its model's figures.

    Stored results are not made again. Each step has a process of its own, since the peers patch transformers.
    """

    def in_new_process(function, *args):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(function, *args).result()

    def result(task):
        path = OUT / f"{task[0].out.name}.json"
        if not path.exists():
            try:
                path.write_text(json.dumps(in_new_process(make, *task) | in_new_process(judge, task[0])))
            except Exception:  # the other runs go on
                print(f"{path.stem} failed:\n{traceback.format_exc()}", file=sys.stderr)
                return {}
        return {path.stem: json.loads(path.read_text())}

    with ThreadPoolExecutor(processes) as threads:
        return {name: found for each in threads.map(result, tasks) for name, found in each.items()}


def resampled(runs, text, key):
    """The mean over runs and sequences, and then 2,000 bootstrap means. Equal shapes get equal draws, so they pair."""
    values = np.array([run[text][key] for run in runs])
    rng = np.random.default_rng(0)
    seeds = rng.integers(len(values), size=(2000, len(values), 1))
    sequences = rng.integers(values.shape[1], size=(2000, *values.shape))
    return np.append(values.mean(), values[seeds, sequences].mean((1, 2)))


def interval(means, digits):
    low, high = np.quantile(means[1:], (0.025, 0.975))
    return f"{means[0]:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def increase(runs, text):
    """Of the perplexity over the unquantised model's, in percent."""
    return 100 * np.expm1(resampled(runs, text, "loss") - resampled(runs, text, "original"))


def print_table(rows, ours):
    """A line for the runs of each label, with how far below theirs the KL of `ours` is."""
    print("| | " + " | ".join(f"{text}: KL | perplexity, +% | {ours} is lower by, %" for text in TEXTS) + " |")
    for label, runs in rows.items():
        cells = [f"{label} ({len(runs)} seeds)"]
        for text in TEXTS:
            divergence = resampled(runs, text, "kl")
            lead = 100 * (1 - resampled(rows[ours][: len(runs)], text, "kl") / divergence)
            cells += [interval(divergence, 4), interval(increase(runs, text), 1), interval(lead, 1)]
        print("| " + " | ".join(cells) + " |")
