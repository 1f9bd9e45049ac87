"""lipray's GGUF files against those of llama-quantize with an importance matrix, by llama-perplexity's KL divergence.

    python benchmarks/quantize_gguf.py WIKITEXT_FOLDER [CASE ...] [--peers-only]

The folder holds valid.txt and test.txt, and llama.cpp's programs must be on PATH. Files go to out/quantize-gguf, so a
run that is stopped goes on where it was.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from lipray_awq.gguf.writing import ModelFile, packed
from lipray_awq.job import quantize
from lipray_awq.settings import Settings
from lipray_awq.text import load_texts

OUT = Path("out/quantize-gguf")
CONTEXT = 256  # llama-perplexity scores the second half of each
TOKENS = {
    "SmolLM2-135M": {"calibration_tokens": 8192, "search_tokens": 1024},
    "SmolLM2-360M": {"calibration_tokens": 4096, "search_tokens": 512},
}
SCORED_SEQUENCES = {"SmolLM2-135M": 16, "SmolLM2-360M": 8}
TEXTS = ("WikiText-2", "Python")
RESAMPLES = 10_000
THREADS = str(torch.get_num_threads())
RUNNING = ["--ctx-size", str(CONTEXT), "--threads", THREADS]


@dataclass(frozen=True)
class Case:
    """A job's options, and llama-quantize's types from its size up. The sizes are those of the peer's own files."""

    model: str
    options: dict[str, Any]
    peers: tuple[str, ...]


CASES = {
    "135M-91MB": Case("SmolLM2-135M", {"size": 90_890_000}, ("IQ4_XS", "IQ4_NL")),
    "135M-105MB": Case("SmolLM2-135M", {"size": 105_000_000}, ("Q5_0", "Q4_K_M")),
    "360M-227MB": Case("SmolLM2-360M", {"size": 226_650_000, "tuning": False}, ("IQ4_XS",)),
}


def run(*command: object) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{done.stderr[-2000:]}")
    return done.stdout


def make(path: Path, *command: object) -> Path:
    """Run a command that writes a file, given where it has `...`, unless the file is there."""
    if not path.exists():
        partial = path.with_name(f"partial-{path.name}")
        run(*(partial if word is ... else word for word in command))
        partial.rename(path)
    return path


class Model:
    """One model's texts, its unquantised GGUF and that file's logits."""

    def __init__(self, name: str, wikitext: Path) -> None:
        self.folder = OUT / name
        self.sequences = SCORED_SEQUENCES[name]
        # The job's own held-out text decides nothing, so it is kept short.
        self.settings = Settings(
            f"HuggingFaceTB/{name}",
            self.folder / "job",
            (str(wikitext / "valid.txt"),),
            seq_len=CONTEXT,
            eval_tokens=2 * CONTEXT,
            format="gguf",
            **TOKENS[name],
        )
        self.unquantized = self.folder / "F16.gguf"
        if not self.unquantized.exists():
            self._prepare(wikitext)

    def _prepare(self, wikitext: Path) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        tokenizer = AutoTokenizer.from_pretrained(self.settings.model)
        reference = self.folder / "python-docs.txt"
        reference.write_bytes(subprocess.check_output([sys.executable, "examples/python_docs.py"]))
        # One sequence is spare, since text that is joined may come to fewer tokens.
        sources = (str(wikitext / "test.txt"), str(reference))
        scored = replace(self.settings, eval=sources, eval_tokens=(self.sequences + 1) * CONTEXT)
        sets = dict(zip(TEXTS, load_texts(scored, tokenizer).held_out.values(), strict=True))
        texts = load_texts(self.settings, tokenizer)
        for name, rows in (sets | {"calibration": [*texts.calibration, texts.check[0]]}).items():
            (self.folder / f"{name}.txt").write_text("".join(map(tokenizer.decode, rows)), encoding="utf-8")
        model = AutoModelForCausalLM.from_pretrained(self.settings.model).requires_grad_(False).half()
        partial = self.folder / "partial.gguf"
        ModelFile(self.folder.name, model.config, tokenizer).write(partial, [packed(dict(model.named_parameters()))])
        partial.rename(self.unquantized)

    def peer(self, kind: str) -> Path:
        chunks = ["--file", self.folder / "calibration.txt", "--chunks", self.settings.calibration_tokens // CONTEXT]
        gather = ["llama-imatrix", "-m", self.unquantized, *chunks, "--no-ppl", *RUNNING]
        importance = make(self.folder / "imatrix.gguf", *gather, "-o", ...)
        path = self.folder / f"{kind}.gguf"
        return make(path, "llama-quantize", "--imatrix", importance, self.unquantized, ..., kind, THREADS)

    def ours(self, name: str, options: dict[str, Any]) -> Path:
        """A model's jobs share a folder, and so the work that does not depend on the size."""
        path = self.folder / f"{name}.gguf"
        if not path.exists():
            started = time.process_time()
            summary = quantize(replace(self.settings, **options))
            summary["cpu_minutes"] = (time.process_time() - started) / 60
            path.with_suffix(".json").write_text(json.dumps(summary))
            shutil.move(self.settings.out / "model.gguf", path)
        summary = json.loads(path.with_suffix(".json").read_text())
        print(f"\n{name} took {summary['cpu_minutes']:.1f} CPU-minutes. {summary['engines']}")
        return path

    def scores(self, path: Path, text: str) -> np.ndarray:
        """Each sequence's KL divergence and log perplexity, from the running means that the tool prints."""
        chunks = ["--file", self.folder / f"{text}.txt", "--chunks", self.sequences]
        record = ["llama-perplexity", "-m", self.unquantized, *chunks, *RUNNING, "--kl-divergence-base", ...]
        logits = make(self.folder / f"{text}.logits", *record)
        log = path.with_name(f"{path.stem}-{text}.json")
        if not log.exists():
            printed = run("llama-perplexity", "-m", path, *RUNNING, "--kl-divergence-base", logits, "--kl-divergence")
            log.write_text(json.dumps(printed))
        rows = re.findall(r"^ *\d+ +(\S+) ± +\S+ +\S+ ± +\S+ +(\S+) ±", json.loads(log.read_text()), re.MULTILINE)
        perplexity, divergence = np.array(rows, dtype=float).T
        totals = np.array([divergence, np.log(perplexity)]) * np.arange(1, self.sequences + 1)
        return np.diff(totals, prepend=0)


def with_interval(resampled: np.ndarray, digits: int) -> str:
    low, high = np.quantile(resampled[1:], (0.025, 0.975))
    return f"{resampled[0]:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def report(name: str, model: Model, peers_only: bool) -> None:
    """Intervals are from a paired bootstrap over the sequences."""
    files = {kind: model.peer(kind) for kind in CASES[name].peers}
    if not peers_only:
        files["lipray"] = model.ours(name, CASES[name].options)
    resamples = np.random.default_rng(0).integers(model.sequences, size=(RESAMPLES, model.sequences))
    draws = np.vstack([np.arange(model.sequences), resamples])
    print(f"\n{name}\n| text | file | MB | KL | perplexity | lipray's KL is lower by, % |")
    for text in TEXTS:
        means = {kind: model.scores(path, text)[:, draws].mean(-1) for kind, path in files.items()}
        for kind, (divergence, loss) in means.items():
            cells = [text, kind, f"{files[kind].stat().st_size / 1e6:.2f}"]
            cells += [with_interval(divergence, 4), with_interval(np.exp(loss), 2)]
            if "lipray" in means and kind != "lipray":
                cells.append(with_interval(100 * (1 - means["lipray"][0] / divergence), 0))
            print("| " + " | ".join(cells) + " |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wikitext", type=Path)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--peers-only", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.cases or CASES:
        report(name, Model(CASES[name].model, arguments.wikitext), arguments.peers_only)


if __name__ == "__main__":
    main()
