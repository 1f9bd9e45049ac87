"""The paper's job at its true size: OPT-1.3B's shape with random weights, through to a saved checkpoint.

python benchmarks/quantize_opt.py [FLAGS OF lipray quantize]

By default it makes a few evaluations on a few tokens, on two CPU actors. It prints each process's peak memory.
"""

import json
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import torch
from quantize_judge import OUT, other_text
from transformers import AutoModelForCausalLM, AutoTokenizer, OPTConfig

MODEL = OUT / "opt-1.3b-random"
JOB = OUT / "opt-1.3b"
SHAPE = {"hidden_size": 2048, "ffn_dim": 8192, "num_hidden_layers": 24, "num_attention_heads": 32}
FLAGS = (
    "--bits 3 --group-size 128 --rounding nearest --loss perplexity --budget 4 --workers 2 "
    "--seq-len 16 --calibration-tokens 32 --search-tokens 16 --eval-tokens 32"
)


def make_model():
    """Any tokenizer whose ids fit OPT's 50,272 words will do."""
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(OPTConfig(**SHAPE), dtype=torch.float16)
    model.to_empty(device="cpu").tie_weights()
    numbers = torch.randn(1 << 27, generator=torch.Generator().manual_seed(0)).mul_(0.02).half()
    for k, (name, parameter) in enumerate(model.named_parameters()):
        parameter.data.view(-1).copy_(numbers[1009 * k :][: parameter.numel()])
        if name.endswith("norm.weight"):
            parameter.data.mul_(10).exp_()
    model.save_pretrained(MODEL)
    AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M").save_pretrained(MODEL)


def gpu_memory():
    """Bytes by process, where there is a GPU."""
    if not torch.cuda.is_available():
        return {}
    query = ["nvidia-smi", "--query-compute-apps=pid,used_memory", "--format=csv,noheader,nounits"]
    rows = (line.split(",") for line in subprocess.check_output(query, text=True).splitlines())
    return {int(pid): int(mebibytes) << 20 for pid, mebibytes in rows}


def watch(job):
    """For each process: its name, its CPU seconds, and its peaks of main and GPU memory."""
    seen = {}
    while job.poll() is None:
        on_gpu = gpu_memory()
        with suppress(psutil.Error):
            for process in [job, *job.children(recursive=True)]:
                facts = seen.setdefault(process.pid, {"main": 0, "gpu": 0})
                facts["name"] = "driver" if process is job else process.name()
                facts["seconds"] = sum(process.cpu_times()[:2])
                facts["main"] = max(facts["main"], process.memory_info().rss)
                facts["gpu"] = max(facts["gpu"], on_gpu.get(process.pid, 0))
        time.sleep(0.5)
    return list(seen.values())


def main(*flags):
    if not (MODEL / "tokenizer.json").exists():
        make_model()
    started = time.monotonic()
    command = [sys.executable, "scripts/quantize.py", MODEL, "--out", JOB, "--calibration", other_text()]
    job = psutil.Popen([*command, *FLAGS.split(), *flags])
    processes = watch(job)
    for facts in processes:
        if facts["main"] > 1e9:
            memory = f"{facts['main'] / 1e9:.1f} GB of main memory, {facts['gpu'] / 1e9:.1f} GB of the GPU's"
            print(f"{facts['name']}: {facts['seconds']:.0f} CPU seconds, at most {memory}")
    if job.returncode:
        sys.exit(job.returncode)
    summary = json.loads((JOB / "lipray.json").read_text())
    print(f"{summary['dimensions']} dimensions, {summary['evaluations']} evaluations, {summary['saved']}")
    print(f"{(time.monotonic() - started) / 60:.1f} minutes")


if __name__ == "__main__":
    main(*sys.argv[1:])
