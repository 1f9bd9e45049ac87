"""Noticing that a process can no longer use its GPU. After such an error, only a new process can."""

import re
import sys

from lipray.results.measurement import Measurement

# As torch, CuPy, JAX, TensorFlow and Numba word them. A needless replacement costs only the start of a worker.
_GPU_ERROR = re.compile(r"(CUDA|HIP) error|CUDA_ERROR_|(cuda|hip)Error|CU(BLAS|DNN|SOLVER|SPARSE)_STATUS_|CUFFT_")
_OUT_OF_MEMORY = re.compile(r"out.of.memory|MemoryAllocation", re.IGNORECASE)


def context_is_broken() -> bool:
    """Asks torch, if it has used a GPU here. So it also sees an error that the objective caught, or has yet to meet."""
    cuda = sys.modules.get("torch.cuda")
    try:
        if cuda and cuda.is_initialized():
            cuda.synchronize()
    except RuntimeError:
        return True
    return False


def names_a_gpu_error(measurement: Measurement | None) -> bool:
    """Running out of memory is not among them: the context outlives that."""
    error = (measurement and measurement.error) or ""
    return any(_GPU_ERROR.search(line) and not _OUT_OF_MEMORY.search(line) for line in error.splitlines())
