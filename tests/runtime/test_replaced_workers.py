"""When a worker is replaced, and what the new one runs. A GPU's errors are imitated, in torch's words."""

import importlib
import os
import sys
from types import SimpleNamespace

import pytest

import lipray
from lipray.results.measurement import Measurement
from lipray.results.status import Status
from lipray.runtime.gpu import names_a_gpu_error

STARTS = [[1.0], [0.1], [0.2], [0.9], [0.3]]
ERROR = "CUDA error: an illegal memory access was encountered"


def run(objective, **options):
    return lipray.minimize(objective, [(0, 1)], x0=STARTS, budget=len(STARTS), method="random", **options)


def spoiled_cuda():
    def synchronize():
        raise RuntimeError(ERROR)

    return SimpleNamespace(is_initialized=lambda: True, synchronize=synchronize)


def raising(x):
    if x[0] > 0.8:
        os.environ["SPOILED"] = "1"
    if "SPOILED" in os.environ:
        raise RuntimeError(ERROR)
    return x[0]


def catching(x):
    if x[0] > 0.8:
        sys.modules["torch.cuda"] = spoiled_cuda()
    return None if "torch.cuda" in sys.modules else x[0]


@pytest.mark.parametrize("objective", [raising, catching])
def test_only_the_points_that_spoil_a_worker_fail(objective, shared_ray):
    trials = run(objective, workers=1).trials
    assert [trial.value for trial in trials] == [None, 0.1, 0.2, None, 0.3]
    assert len({trial.worker for trial in trials}) == 3


def test_a_spoiled_calling_process_stops_the_run_with_its_budget_unspent(monkeypatch):
    with pytest.warns(lipray.LiprayWarning, match="trial 0, this process can no longer use its GPU.*workers=1"):
        result = run(lambda x: monkeypatch.setitem(sys.modules, "torch.cuda", spoiled_cuda()))
    assert (result.stop_reason, len(result.trials)) == ("failures", 1)


@pytest.mark.parametrize(
    ("error", "spoils"),
    [
        ("cupy_backends.cuda.api.runtime.CUDARuntimeError: cudaErrorIllegalAddress", True),
        ("XlaRuntimeError: INTERNAL: CUDA_ERROR_LAUNCH_FAILED", True),
        ("RuntimeError: cuDNN error: CUDNN_STATUS_EXECUTION_FAILED", True),
        ("RuntimeError: CUDA error: out of memory\nCUDA kernel errors might be asynchronously reported", False),
        ("torch.OutOfMemoryError: CUDA out of memory.", False),
        ("ValueError: the loss is nan", False),
    ],
)
def test_which_errors_spoil_a_process(error, spoils):
    assert names_a_gpu_error(Measurement(Status.FAILED, error=error)) == spoils


def test_a_new_worker_runs_the_code_that_the_run_began_with(shared_ray, tmp_path, monkeypatch):
    """The first trial ends its worker, and by then the file has been edited."""
    source = """
import os, pathlib

def height(x):
    path = pathlib.Path(__file__)
    if "return 1" + ".0" in path.read_text():
        path.write_text("def height(x): return 22.0")
        os._exit(1)
    return 1.0
"""
    (tmp_path / "edited_meanwhile.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    try:
        result = lipray.minimize(importlib.import_module("edited_meanwhile").height, [(0, 1)], budget=2, workers=1)
    finally:
        del sys.modules["edited_meanwhile"]
    assert "22.0" in (tmp_path / "edited_meanwhile.py").read_text().splitlines()[0]
    assert [trial.value for trial in result.trials] == [1.0, 1.0]
