"""`lipray quantize` at real size, on random weights: its memory, its use of workers, and what a kill costs.

    python benchmarks/quantize_scale.py depth | gpu [SHAPE [BLOCKS]] | opt [FLAGS] | workers | kills

It needs Linux.
"""

import io
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import psutil
from quantize_shapes import SHAPES, arguments, command, mock_gpu, random_model, summary_of

from lipray_awq import job  # noqa: F401  (so that forked jobs need not import it)
from lipray_awq.cli import main
from lipray_awq.needs import Needs
from lipray_awq.placement import StageRunner, Worker

NARROWER = 16
UNTUNED = "--budget 0 --no-tuning"
FEW_TOKENS = "--seq-len 16 --calibration-tokens 32 --search-tokens 16 --eval-tokens 32"
# The defaults, for a model that is NARROWER.
NARROW_TOKENS = "--seq-len 32 --calibration-tokens 4096 --search-tokens 256 --eval-tokens 2048"


def run(model, out, flags):
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as log:
        code = main(arguments(model, out, flags))
    if code:
        sys.exit(log.getvalue())


def peaks(model, out, flags):
    """For each large process of a job: its name, and its peaks of its own memory and of that with mapped files."""
    own, resident, names = Counter(), Counter(), {}
    driver = psutil.Popen(command(model, out, flags), stdout=subprocess.DEVNULL)
    while driver.poll() is None:
        with suppress(psutil.Error, OSError, KeyError):
            for process in [driver, *(driver.children(recursive=True) if "--workers" in flags else [])]:
                status = dict(
                    line.split(":", 1) for line in Path(f"/proc/{process.pid}/status").read_text().splitlines()
                )
                names[process.pid] = "driver" if process is driver else status["Name"].strip()
                own[process.pid] = max(own[process.pid], 1024 * int(status["RssAnon"].split()[0]))
                resident[process.pid] = 1024 * int(status["VmHWM"].split()[0])
        time.sleep(0.02)
    if driver.returncode:
        sys.exit(driver.returncode)
    return [(names[pid], own[pid], resident[pid]) for pid in names if own[pid] > 3e8]


def depth(folder):
    """Main memory at 4 blocks and at 32, at a quarter of every width."""
    for blocks in (4, 32):
        model, weights = random_model(folder, "Llama-3-8B", 4, num_hidden_layers=blocks)
        ((_, own, resident),) = peaks(model, folder / f"{blocks}", f"--bits 4 {UNTUNED} {FEW_TOKENS}")
        print(
            f"{blocks} blocks, {2 * weights / 1e6:.0f} MB: {own / 1e6:.0f} MB of its own, {resident / 1e6:.0f} in all"
        )


def gpu(folder, shape="Llama-3-8B", *depths):
    """The device's memory with --size, counted on a mock at a sixteenth of every width and of the tokens."""
    for blocks in map(int, depths or (4, SHAPES[shape]["num_hidden_layers"])):
        model, weights = random_model(folder, shape, NARROWER, num_hidden_layers=blocks)
        with (
            mock_gpu(narrower=NARROWER) as usage,
            mock.patch.object(Needs, "check", autospec=True, side_effect=Needs.check) as check,
        ):
            run(model, folder / f"{blocks}", f"--size {int(0.8 * weights)} --group-size 32 {UNTUNED} {NARROW_TOKENS}")
        peak, said = (size * NARROWER**2 / 1e9 for size in (usage.peak, check.call_args[0][0].stages()))
        print(
            f"{shape}, {blocks} blocks: {peak:.2f} GB, where the job said {said:.1f}; {usage.returned} bytes came back"
        )


def opt(folder, *flags):
    """Main memory on OPT-1.3B's shape."""
    model, _ = random_model(folder, "OPT-1.3B")
    flags = f"--bits 3 --rounding nearest {UNTUNED} {FEW_TOKENS} {' '.join(flags)}"
    for name, own, resident in peaks(model, folder / "out", flags):
        print(f"{name}: {own / 1e9:.2f} GB of its own, {resident / 1e9:.2f} with the files that it maps")
    print(summary_of(folder / "out")["saved"])


def workers(folder):
    """The seconds of the stages that are spread, once the workers have started, on one and on two."""
    import ray

    model, weights = random_model(folder, "Llama-3-8B", 8, num_hidden_layers=32)
    tokens = "--seq-len 128 --calibration-tokens 1024 --eval-tokens 256"
    flags = f"--size {int(0.7 * weights)} --rounding nearest {UNTUNED} {tokens}"
    spread, seconds = StageRunner.spread, {1: Counter(), 2: Counter()}

    def timed(runner, title, *args):
        ray.get([actor.room.remote() for actor in runner.start()])
        started = time.monotonic()
        shelf = spread(runner, title, *args)
        seconds[runner.spreads][title] += time.monotonic() - started
        return shelf

    for count, taken in seconds.items():
        started = time.monotonic()
        with mock.patch.object(StageRunner, "spread", timed):
            run(model, folder / f"{count}", f"{flags} --workers {count}")
        del taken["awq, rounding the embedding"]  # one task
        taken["all of those"] = taken.total()
        taken["the whole job"] = time.monotonic() - started
    for title, one in seconds[1].items():
        print(f"{title}: {one:.1f} s, then {seconds[2][title]:.1f} s, or {seconds[2][title] / one:.2f} of it")
    print("The same weights:", len({(folder / f"{n}" / "model.safetensors").read_bytes() for n in seconds}) == 1)


def kills(folder, wanted=20):
    """SIGKILL at random moments of a job with every stage but the search, and the steps that then run twice."""
    model, weights = random_model(folder, "Llama-3-8B", 32, num_hidden_layers=8)
    flags = f"--size {int(0.7 * weights)} --tuning --seq-len 32 --calibration-tokens 512 --eval-tokens 256"
    call = Worker._call  # noqa: SLF001

    def attempt(out, delay=None):
        """It is killed so long after its first step starts. Returns whether that came before its end."""
        working = multiprocessing.Event()

        def noted(*args):
            with (folder / f"{out}.steps").open("a") as steps:
                steps.write(".")
            working.set()
            return call(*args)

        with mock.patch.object(Worker, "_call", noted):
            process = multiprocessing.get_context("fork").Process(target=run, args=(model, folder / out, flags))
            process.start()
        while process.is_alive() and not working.wait(0.01):
            pass
        started = time.monotonic()
        process.join(delay)
        if killed := process.is_alive():
            os.kill(process.pid, signal.SIGKILL)
            process.join()
        elif process.exitcode:
            sys.exit(process.exitcode)
        return killed, time.monotonic() - started

    def result(out):
        return (folder / out / "model.safetensors").read_bytes(), summary_of(folder / out)

    _, seconds = attempt("whole")
    needed = (folder / "whole.steps").stat().st_size
    draw, total, jobs = random.Random(0), 0, 0
    while total < int(wanted):
        jobs += 1
        count = 0
        while attempt(f"job{jobs}", draw.uniform(0, seconds / 5))[0]:
            count += 1
        total += count
        again = (folder / f"job{jobs}.steps").stat().st_size - needed
        print(f"{count} kills: {again} of {needed} steps ran again. The same file and figures: ", end="")
        print(result(f"job{jobs}") == result("whole"), flush=True)


if __name__ == "__main__":
    checks = {check.__name__: check for check in (depth, gpu, opt, workers, kills)}
    if len(sys.argv) < 2 or sys.argv[1] not in checks:
        sys.exit(__doc__)
    Path("out").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir="out") as scratch:
        checks[sys.argv[1]](Path(scratch).absolute(), *sys.argv[2:])
