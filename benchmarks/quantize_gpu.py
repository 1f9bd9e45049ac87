"""What `make gpu-check` runs: lipray's workers and `lipray quantize` on a GPU of 12 GB or more. Nothing is downloaded.

It exits with 1 if a check fails. With --mock it runs small, on GPUs that are only declared to Ray, faults that are
only raised, and tensors that are only counted. That tests this script, and says nothing of a GPU.
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
import traceback
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import torch
from quantize_shapes import NARROWER, job_memory, llama_programs, mock_gpu, quantize, random_model, tiny_models
from transformers import AutoModelForCausalLM

import lipray
from lipray.integrations.ray import connection
from lipray.runtime.local_ray import private_ray
from lipray_awq.network import Checkpoint

FAULTS = {1: "out of memory", 3: "device-side assert", 5: "timeout"}  # by trial
TIMEOUT = 15
MOST_QUALITY_GAP = 0.02  # in perplexity


def require(holds, fault):
    if not holds:
        raise AssertionError(fault)


class Work:
    """An objective that computes on its worker's GPU. With a `meeting`, it waits until two workers have come there."""

    def __init__(self, real, faults, meeting=None):
        self.real, self.faults, self.meeting = real, faults, meeting
        self.ones = torch.ones(1024, device="cuda" if real else "cpu")
        self.broken = False

    def __call__(self, x):
        if self.meeting:
            (self.meeting / str(os.getpid())).touch()
            while len(list(self.meeting.iterdir())) < 2:
                time.sleep(0.05)
        fault = self.faults.get(lipray.current_trial().id)
        (self.cause if self.real else self.imitate)(fault)
        total = float(self.ones.sum())
        return {"value": total, "process": os.getpid(), "devices": os.environ["CUDA_VISIBLE_DEVICES"]}

    def cause(self, fault):
        if fault == "out of memory":
            self.ones.new_empty(torch.cuda.mem_get_info()[1])
        elif fault == "device-side assert":
            self.ones[torch.tensor([1 << 20], device="cuda")].item()
        elif fault == "timeout":
            square = self.ones.new_zeros((4096, 4096))
            while True:
                square = square @ square

    def imitate(self, fault):
        self.broken |= fault == "device-side assert"
        if self.broken:
            raise RuntimeError("CUDA error: device-side assert triggered")
        if fault == "out of memory":
            raise torch.OutOfMemoryError("CUDA out of memory.")
        if fault == "timeout":
            time.sleep(1000)


def shares(folder, real):
    (meeting := folder / "meeting").mkdir()
    options = {"workers": 2, "gpus_per_worker": 0.5, "timeout": 120, "progress": False}
    trials = lipray.minimize(Work, [(0, 1)], args=(real, {}, meeting), budget=6, method="random", **options).trials
    require([trial.value for trial in trials] == [1024] * 6, [trial.error for trial in trials])
    processes, devices = ({trial.metrics[key] for trial in trials} for key in ("process", "devices"))
    require(len(processes) == 2 and "" not in devices, f"{len(processes)} workers ran, on the GPUs {devices}")
    return f"two workers with half a GPU each ran on GPU {' and '.join(sorted(devices))}"


def faults(folder, real):
    options = {"workers": 1, "gpus_per_worker": 1, "timeout": TIMEOUT if real else 2, "progress": False}
    trials = lipray.minimize(Work, [(0, 1)], args=(real, FAULTS), budget=7, method="random", **options).trials
    found = [(trial.status, trial.error) for trial in trials]
    require([status for status, _ in found] == ["ok", "failed", "ok", "failed", "ok", "timeout", "ok"], found)
    require(all(FAULTS[k] in trials[k].error for k in (1, 3)), found)
    processes = [trial.metrics["process"] for trial in trials[::2]]
    require(processes[0] == processes[1] and len(set(processes)) == 3, f"the workers were {processes}")
    return "each cost one trial; the worker outlived a lack of memory, and was replaced after an assert and a timeout"


def quality(folder, real):
    model = llama_programs.save(tiny_models.trained(), folder / "trained")
    tokens = f"--seq-len 32 --calibration-tokens {4096 if real else 512} --search-tokens 256 --eval-tokens 2048"
    report = []
    for k, flags in enumerate(["--size 45kB --tuning", "--format gguf --bits 4"]):
        with nullcontext() if real else mock_gpu():
            on_gpu = quantize(model, folder / f"gpu{k}", f"{flags} {tokens}")["perplexity"]["lipray"]
        with mock.patch.object(Checkpoint, "device", lambda _: torch.device("cpu")):
            on_cpu = quantize(model, folder / f"cpu{k}", f"{flags} {tokens} --dtype float32")["perplexity"]["lipray"]
        report.append(f"with {flags}, perplexity {on_gpu:.3f} on the GPU and {on_cpu:.3f} on the CPU")
        require(abs(on_gpu / on_cpu - 1) < MOST_QUALITY_GAP, report[-1])
    return "; ".join(report)


def memory(folder, real):
    used, said = job_memory(folder, "Llama-3-8B", 1, 1 if real else NARROWER, bytes_per_weight=0.9, eval_tokens=4096)
    report = f"one block of Llama-3-8B's shape with --size took {used:.1f} GB, where the job said {said:.1f}"
    require(used <= said, report)
    return report


def search(folder, real):
    model, _ = random_model(folder, "OPT-1.3B", 1 if real else 64, num_attention_heads=32 if real else 2)
    length, sequences = (2048, 8) if real else (16, 2)
    tokens = " ".join(f"--{name}-tokens {length * sequences}" for name in ("calibration", "search", "eval"))
    flags = (
        f"--bits 3 --group-size {128 if real else 32} --rounding nearest --loss perplexity --method sequool-adaptive "
        f"--budget {300 if real else 12} --time-limit 180 --seq-len {length} {tokens} --workers 1 --gpus-per-worker 1"
    )
    summary = quantize(model, folder / "opt", flags)
    # The first evaluation rounds the whole model.
    trials = lipray.load(folder / "opt" / "lipray" / "sequool-adaptive-perplexity.db").trials[1:]
    require(summary["dimensions"] == 72 and {trial.status for trial in trials} == {"ok"}, f"{len(trials)} trials ran")
    rate = len(trials) / (trials[-1].finished - trials[0].started)
    bare = forward_rate(model, torch.randint(256, (sequences, length)), "cuda" if real else "cpu")
    return f"72 dimensions: {rate:.2f} evaluations a second, beside {bare:.2f} bare forward passes on the same tokens"


@torch.no_grad()
def forward_rate(folder, tokens, device):
    model = AutoModelForCausalLM.from_pretrained(folder, dtype="auto" if device == "cuda" else "float32").to(device)
    seconds = []
    for _ in range(5):
        started = time.monotonic()
        float(sum(model(ids, labels=ids, use_cache=False).loss for ids in tokens.to(device).split(2)))
        seconds.append(time.monotonic() - started)
    return 1 / statistics.median(seconds)


def run_checks():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mock", action="store_true")
    checks = {check.__name__: check for check in (shares, faults, quality, memory, search)}
    parser.add_argument("--only", nargs="+", choices=checks, default=checks)
    parser.add_argument(
        "--tiny", action="store_true", help="only check that it runs: one check on the mock, without Ray"
    )
    given = parser.parse_args()
    if given.tiny:
        given.mock, given.only = True, ["memory"]
    real = not given.mock
    if real and not torch.cuda.is_available():
        sys.exit(
            f"torch {torch.__version__} finds no GPU. To test the check itself: make gpu-check GPU_CHECK_ARGS=--mock"
        )
    lines = [f"{torch.cuda.get_device_name() if real else 'A mock, and no GPU'}; torch {torch.__version__}"]
    Path("out").mkdir(exist_ok=True)
    cluster = nullcontext() if given.tiny else connection() if real else private_ray(num_cpus=2, num_gpus=1)
    with tempfile.TemporaryDirectory(dir="out") as scratch, cluster:
        for check in map(checks.get, given.only):
            started = time.monotonic()
            try:
                verdict = f"ok      {check.__name__}: {check(Path(scratch).absolute(), real)}"
            except Exception as error:
                traceback.print_exc()
                verdict = f"FAILED  {check.__name__}: {error}"
            lines.append(f"{verdict} ({time.monotonic() - started:.0f} s)")
            print(lines[-1], file=sys.stderr, flush=True)
    print("", *lines, sep="\n")
    if any(line.startswith("FAILED") for line in lines):
        sys.exit(1)


if __name__ == "__main__":
    run_checks()
