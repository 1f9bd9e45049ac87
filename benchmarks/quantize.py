"""What each stage of `lipray quantize` wins back on WikiText-2, and the paper's table of methods.

    python benchmarks/quantize.py WIKITEXT_FOLDER [RUN ...]

The folder holds valid.txt and test.txt. Jobs go to out/quantize, so a run that is stopped goes on where it was.
"""

import json
import subprocess
import sys

from quantize_judge import OUT, SIZES, other_text
from transformers import AutoTokenizer

from lipray_awq.job import quantize
from lipray_awq.settings import Settings
from lipray_awq.summary import table
from lipray_awq.text import load_texts

SMOL = {"model": "HuggingFaceTB/SmolLM2-135M", "group_size": 64}
GPT2 = {"model": "distilbert/distilgpt2", "group_size": 128, "budget": 300}
# The methods share the baselines of one folder.
PAPER = GPT2 | {"out": OUT / "gpt2-3", "bits": 3, "rounding": "nearest"}
RUNS = {
    "smol-3": SMOL | {"bits": 3, "budget": 450},
    "smol-4": SMOL | {"bits": 4, "budget": 211},
    "gpt2-3": GPT2 | {"bits": 3},
    "gpt2-4": GPT2 | {"bits": 4, "budget": 90},
    **{method: PAPER | {"method": method} for method in ("sequool", "sequool-subspace", "sequool-adaptive")},
}

PLAIN = """
import json, sys
sys.modules["lipray"] = sys.modules["lipray_awq"] = None
import torch, transformers
model = transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])
with torch.no_grad():
    losses = [model(ids, labels=ids).loss for ids in torch.tensor(json.load(sys.stdin)).split(1)]
print(float(torch.stack(losses).mean().exp()))
"""


def loaded_perplexity(settings: Settings) -> float:
    """The checkpoint's held-out perplexity in a process without lipray."""
    tokens = load_texts(settings, AutoTokenizer.from_pretrained(settings.out)).held_out[settings.eval[0]]
    command = [sys.executable, "-c", PLAIN, settings.out]
    return float(subprocess.check_output(command, input=json.dumps(tokens.tolist()), text=True))


def main(wikitext: str, *names: str) -> None:
    for name in names or RUNS:
        texts = {"calibration": (f"{wikitext}/valid.txt",), "eval": (f"{wikitext}/test.txt", other_text())}
        settings = Settings(**{"out": OUT / name, "tuning": False} | SIZES | texts | RUNS[name])
        result = OUT / f"{name}.json"
        if not result.exists():
            summary = quantize(settings)
            if settings.rounding == "gptq":
                summary["loaded"] = loaded_perplexity(settings)
            result.write_text(json.dumps(summary))
        summary = json.loads(result.read_text())
        print(f"\n{name}\n{table(summary)}", flush=True)
        if "loaded" in summary:
            print(f"In plain transformers its perplexity is {summary['loaded']:.2f}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
