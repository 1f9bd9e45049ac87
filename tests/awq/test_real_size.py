"""What lets a large model be quantised: a block at a time, on the right device, in known memory, and resumably."""

import re
import shutil
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch

import llama_programs
import tiny_models
from lipray.runtime.local_ray import private_ray
from lipray_awq import needs, network, placement, shelf
from lipray_awq.cli import main
from lipray_awq.devices import LIMITS
from lipray_awq.gguf.blocks import NARROW_TYPES
from lipray_awq.gguf.fitting import BlockGrid
from lipray_awq.gptq import Compensation
from lipray_awq.rounding import Quantizer
from lipray_awq.stack import _Stack
from mock_gpu import GPU, mock_gpu

SMALL = {"calibration_tokens": 128, "search_tokens": 64, "eval_tokens": 64, "budget": None}
SIZED = SMALL | {"bits": None, "group_size": None}


def saved(variant, folder, **changes):
    return llama_programs.save(tiny_models.model(variant, **changes), folder / "model")


@pytest.fixture
def estimates(monkeypatch):
    """The `Needs` of each job."""
    seen, check = [], needs.Needs.check
    monkeypatch.setattr(needs.Needs, "check", lambda self: seen.append(self) or check(self))
    return seen


def test_the_mock_gpu_catches_what_cuda_would_and_counts():
    with mock_gpu(memory=10_000) as usage:
        here, there = torch.ones(100), torch.ones(100, device="cuda")
        for fault in (lambda: here + there, there.numpy, lambda: here[there.long()], lambda: torch.cat([here, there])):
            with pytest.raises((RuntimeError, TypeError)):
                fault()
        assert ((there * 2).device, there.cpu().device.type, usage.returned) == (GPU, "cpu", 0)
        (there.cpu() + 1).to(GPU)
        assert (usage.returned, usage.live) == (400, 400)
        with pytest.raises(torch.OutOfMemoryError):
            there.repeat(30)


@pytest.mark.parametrize(
    ("variant", "options"),
    [
        ("mistral", SIZED | {"size": "30kB", "group_size": 32, "tuning": True, "dtype": "auto"}),
        ("llama", SIZED | {"format": "gguf", "size": "20kB", "budget": 2}),
        ("opt-350m", SMALL | {"bits": 4, "autoawq": True, "budget": 2, "loss": "perplexity", "dtype": "float16"}),
        ("gpt2", SMALL),
    ],
)
def test_no_tensor_is_on_the_wrong_device_or_goes_to_the_cpu_and_back(run, tmp_path, variant, options):
    model = saved(variant, tmp_path, num_hidden_layers=1)
    with mock_gpu() as usage:
        summary = run(model, **options)
    assert "of the GPU's memory" in summary["log"]
    assert usage.kernels > 1000
    assert usage.returned == 0


def test_the_devices_memory_does_not_grow_with_the_depth_and_is_as_the_job_said(run, estimates, tmp_path):
    peaks = []
    for blocks in (2, 5):
        wide = {"hidden_size": 128, "intermediate_size": 448, "head_dim": 32, "vocab_size": 1000}
        model = saved("mistral", tmp_path / str(blocks), num_hidden_layers=blocks, **wide)
        with mock_gpu(narrower=32) as usage:
            LIMITS["cuda"] = replace(LIMITS["cuda"], columns=448)  # it only saves the test's time
            run(model, out=tmp_path / f"out{blocks}", bits=4, group_size=32, no_tuning=True, **SMALL)
        peaks.append(usage.peak)
    assert peaks[1] < 1.02 * peaks[0]
    assert 0.5 * estimates[0].stages() < peaks[0]


@pytest.mark.parametrize("mixed", [False, True])
def test_columns_that_are_rounded_together_come_out_as_in_turn_in_fewer_kernels(mixed):
    draw = torch.Generator().manual_seed(0)
    weights, mixing, inputs = (torch.randn(shape, generator=draw) for shape in ((48, 320), (320, 320), (900, 320)))
    hessian = (inputs @ mixing).T @ (inputs @ mixing)
    grid = _Stack([Quantizer(3, 32), BlockGrid(NARROW_TYPES[0])], [16, 32]) if mixed else Quantizer(3, 32)
    in_turn = Compensation(hessian.clone(), 1.0).round(weights, grid).dense()
    kernels = []
    for columns in (1, LIMITS["cuda"].columns):
        with mock_gpu() as usage:
            LIMITS["cuda"] = replace(LIMITS["cuda"], columns=columns)
            found = Compensation(hessian.to(GPU), 1.0).round(weights.to(GPU), grid).dense().cpu()
        kernels.append(usage.kernels)
        assert (found == in_turn).all(1).sum() >= 46
    assert kernels[1] < kernels[0] / 3


@pytest.mark.parametrize("options", [SMALL | {"baselines": True}, SIZED | {"size": "42kB"}], ids=["bits", "size"])
def test_a_job_that_is_stopped_at_every_few_writes_repeats_only_the_block_in_flight(
    run, arguments, tmp_path, monkeypatch, capsys, options
):
    steps, writes = Counter(), Counter()
    call, write = placement.Worker._call, shelf.Shelf.__setitem__
    monkeypatch.setattr(placement.Worker, "_call", lambda *args: steps.update([out]) or call(*args))
    out = tmp_path / "whole"
    whole = run(out=out, **options)

    def failing(*args):
        writes.update([out])
        if writes[out] % 11 == 0:
            raise KeyboardInterrupt
        write(*args)

    monkeypatch.setattr(shelf.Shelf, "__setitem__", failing)
    out, stops = tmp_path / "out", 0
    while main(arguments(**options)) == 130:
        stops += 1
    capsys.readouterr()
    assert stops > 3
    assert steps[out] <= steps[tmp_path / "whole"] + stops
    assert run(**options) | {"log": ""} == whole | {"log": ""}
    assert (out / "model.safetensors").read_bytes() == (tmp_path / "whole" / "model.safetensors").read_bytes()
    assert not (out / "lipray" / "blocks").exists()


def test_a_job_goes_on_in_the_type_of_another_machine(arguments, tmp_path, monkeypatch):
    model, written, write = saved("llama", tmp_path), [], shelf.Shelf.__setitem__

    def stopping(self, key, value):
        write(self, key, value)
        if key == placement.STATE and value[0] == 1:
            written.append(key)
            raise KeyboardInterrupt

    monkeypatch.setattr(shelf.Shelf, "__setitem__", stopping)
    monkeypatch.setattr(network, "fastest_type", lambda *_: (torch.float32, torch.bfloat16)[len(written) % 2])
    options = SIZED | {"size": "36kB", "group_size": 32, "tuning": True, "dtype": "auto"}
    while (code := main(arguments(model, **options))) == 130:
        pass
    assert (code, len(written)) == (0, 7)


def test_two_workers_share_the_stages_and_give_the_same_weights(run, tmp_path, monkeypatch):
    options = SIZED | {"size": "42kB", "tuning": True}
    run(out=tmp_path / "here", **options)
    spread, on_all = [], placement.StageRunner._on_all
    monkeypatch.setattr(placement.StageRunner, "_on_all", lambda *args: spread.append(args[1]) or on_all(*args))
    with private_ray(num_cpus=2, num_gpus=2):
        run(workers=2, gpus_per_worker=1, **options)
    assert {getattr(task, "func", task).__name__ for task in spread} >= {"choose_exponents", "weigh", "pack"}
    assert len({(tmp_path / out / "model.safetensors").read_bytes() for out in ("here", "out")}) == 1


def test_what_cannot_fit_is_refused_with_the_flag_that_helps(refusal, run, estimates, tmp_path, monkeypatch):
    model = saved("llama", tmp_path, num_hidden_layers=1)
    for name, size in {"stages": 2e9, "tuning": 9e9, "search": 9e9}.items():
        monkeypatch.setattr(needs.Needs, name, lambda _, size=size: size)
    with mock_gpu(memory=10**9):
        error = refusal(model, **SMALL)
        assert re.search(r"2\.0 GB of the GPU's memory, where there is 1\.0 GB.*--calibration-tokens", error)
    with mock_gpu(memory=4 * 10**9):
        assert "--no-tuning" in refusal(model, **SMALL | {"tuning": True})
        assert "--budget 0" in refusal(model, **SMALL | {"budget": 5})
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
        assert "--out on a larger disk" in refusal(model, **SMALL)
    monkeypatch.setattr(needs, "_main_memory", lambda: 4 * 10**9)
    summary = run(model, **SMALL)
    assert (summary["tuning"], "The tuning is left out" in summary["log"]) == (None, True)
    summary = run(model, rounding="nearest", **SMALL)
    assert (summary["evaluations"], "The search is left out" in summary["log"]) == (0, True)


def test_baselines_are_measured_on_request_with_autoawqs_grid(run, tmp_path):
    options = SMALL | {"no_tuning": True}
    assert list(run(**options)["perplexity"]) == ["unquantized", "gptq", "lipray"]
    later, fresh = run(baselines=True, **options), run(out=tmp_path / "fresh", baselines=True, **options)
    assert later["perplexity"] == fresh["perplexity"] == run(**options)["perplexity"]
    assert {"rtn", "awq"} <= later["perplexity"].keys()
