"""What each stage of `lipray quantize` wins back on WikiText-2, and the paper's table of methods.

    python benchmarks/quantize.py WIKITEXT_FOLDER [RUN ...]

The folder holds valid.txt and test.txt. Jobs go to out/quantize, so a run that is stopped goes on where it was.
"""

import json
import subprocess
import sys
from pathlib import Path

from lipray_awq.job import quantize
from lipray_awq.settings import Settings
from lipray_awq.summary import table

OUT = Path("out/quantize")
SMOL = {"model": "HuggingFaceTB/SmolLM2-135M", "group_size": 64, "search_tokens": 2048}
GPT2 = {"model": "distilbert/distilgpt2", "group_size": 128, "search_tokens": 4096}
SIZES = {"seq_len": 128, "calibration_tokens": 8192, "eval_tokens": 12_288}
PAPER = GPT2 | {"out": OUT / "methods", "bits": 3, "search_tokens": 2048, "rounding": "nearest", "budget": 300}
RUNS = {
    "smol-3": SMOL | {"bits": 3},
    "smol-4": SMOL | {"bits": 4},
    "gpt2-3": GPT2 | {"bits": 3},
    "gpt2-4": GPT2 | {"bits": 4},
    **{
        method: PAPER | {"method": method}
        for method in ("sweep", "sequool", "sequool-subspace", "sequool-adaptive", "cgp-tr", "auto")
    },
}


def main(wikitext: str, *names: str) -> None:
    other = OUT / "python-docs.txt"
    if not other.exists():
        OUT.mkdir(parents=True, exist_ok=True)
        other.write_bytes(subprocess.check_output([sys.executable, "examples/python_docs.py"]))
    for name in names or RUNS:
        texts = {"calibration": (f"{wikitext}/valid.txt",), "eval": (f"{wikitext}/test.txt", str(other))}
        summary = quantize(Settings(**{"out": OUT / name} | SIZES | texts | RUNS[name]))
        (OUT / f"{name}.json").write_text(json.dumps(summary))
        print(f"{name}\n{table(summary)}\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
