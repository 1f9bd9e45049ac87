"""A GPU that is not there: tensors stay on the CPU, and those that would be on the device are tagged and counted.

It raises where CUDA would for a tensor in the wrong place. It knows nothing of kernels' workspaces, speed or rounding.
"""

import weakref
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from lipray_awq.devices import LIMITS
from lipray_awq.network import Checkpoint

GPU, CPU = torch.device("cuda", 0), torch.device("cpu")
# CUDA lets these take tensors from both sides.
_ACROSS = {"copy_", "__getitem__", "__setitem__", "__set__", "_has_compatible_shallow_copy_type"}


@dataclass
class Usage:
    """In bytes, but for `kernels`. `returned` went to the CPU, and came back as it was or as what was made of it."""

    memory: int
    live: int = 0
    peak: int = 0
    kernels: int = 0
    returned: int = 0

    def free(self, size):
        self.live -= size

    def place(self, tensor):
        storage = tensor.untyped_storage()
        if _tag(tensor) != "gpu" and not tensor.is_meta:
            storage.tag = "gpu"
            self.live += storage.nbytes()
            weakref.finalize(storage, self.free, storage.nbytes())
            self.peak = max(self.peak, self.live)
            if self.live > self.memory:
                raise torch.OutOfMemoryError("CUDA out of memory.")
        return tensor


def _tag(tensor):
    return getattr(tensor.untyped_storage(), "tag", None)


def _tensors(*values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(*value)


def _is_gpu(place):
    return _tag(place) == "gpu" if isinstance(place, torch.Tensor) else torch.device(place).type == "cuda"


class _Calls(TorchFunctionMode):
    """What Python code sees: devices, moves between them, and errors."""

    def __init__(self, usage):
        super().__init__()
        self.usage = usage

    def __torch_function__(self, function, _, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if name == "__get__":
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            field = getattr(function.__self__, "__name__", "")
            return answers[field] if field in answers and _is_gpu(args[0]) else function(*args)
        if name in ("to", "cpu", "cuda"):
            return self.move(*args, **kwargs) if name == "to" else self.move(args[0], name)
        if name in ("device", "_parse_to"):
            return function(*args, **kwargs)
        self.check(name, list(_tensors(*args, *kwargs.values())))
        if kwargs.get("device") is not None and _is_gpu(kwargs["device"]):
            return self.usage.place(function(*args, **kwargs | {"device": "cpu"}))
        return function(*args, **kwargs)

    def check(self, name, tensors):
        here = [_is_gpu(tensor) for tensor in tensors]
        if not any(here):
            return
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy.")
        strays = any(tensor.ndim and not on for tensor, on in zip(tensors, here, strict=True))
        writes = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        if (name not in _ACROSS and (strays or (writes and not here[0]))) or (name == "__getitem__" and not here[0]):
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")

    def move(self, tensor, *args, device=None, dtype=None, copy=False, **rest):
        for each in args:
            device = each if isinstance(each, str | torch.device | torch.Tensor) else device
            dtype = each if isinstance(each, torch.dtype) else getattr(each, "dtype", dtype)
        if isinstance(device, str | torch.device) and torch.device(device).type == "meta":
            return tensor.to("meta", dtype)
        if device is None or _is_gpu(device) == _is_gpu(tensor):
            return tensor.to(dtype or tensor.dtype, copy=copy, **rest)
        result = torch.empty_like(tensor.as_subclass(torch.Tensor), device="meta", dtype=dtype)
        result = torch.empty_strided(result.shape, result.stride(), dtype=result.dtype).copy_(tensor)
        if _is_gpu(device):
            self.usage.returned += result.nbytes * (_tag(tensor) == "from gpu")
            return self.usage.place(result)
        result.untyped_storage().tag = "from gpu"
        return result


class _Kernels(TorchDispatchMode):
    """Each operation's results are where its inputs are, in the backward pass and inside torch's functions too."""

    def __init__(self, usage):
        super().__init__()
        self.usage = usage

    def __torch_dispatch__(self, operation, _, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        if operation is not torch.ops.aten.copy_.default:
            tags = {_tag(tensor) for tensor in _tensors(*args)}
            self.usage.kernels += "gpu" in tags and not operation.is_view
            for tensor in _tensors(result):
                if "gpu" in tags:
                    self.usage.place(tensor)
                elif "from gpu" in tags:
                    tensor.untyped_storage().tag = "from gpu"
        return result


@contextmanager
def mock_gpu(memory=1 << 40, narrower=1):
    """Gives the `Usage` of a GPU with so many bytes.

    For a model whose widths, vocabulary and tokens are `narrower` times fewer, what is done at once shrinks to match,
    so that its bytes times `narrower`² are the real model's.
    """
    usage, real = Usage(memory), LIMITS["cuda"]
    areas = ("logits", "tile", "fitted_weights", "table_weights", "kept_bytes")
    limits = replace(
        real,
        batch_tokens=real.batch_tokens // narrower,
        columns=max(real.columns // narrower, 2),
        **{name: getattr(real, name) // narrower**2 for name in areas},
    )
    stand_ins = {
        "get_device_capability": lambda *_: (9, 0),
        "mem_get_info": lambda: (memory - usage.live, memory),
        "memory_reserved": lambda: usage.live,
    }
    with ExitStack() as stack:
        stack.enter_context(mock.patch.dict(LIMITS, cuda=limits))
        stack.enter_context(mock.patch.multiple(torch.cuda, **stand_ins))
        stack.enter_context(mock.patch.object(Checkpoint, "device", lambda self: GPU if self.may_use_gpu else CPU))
        stack.enter_context(_Kernels(usage))
        stack.enter_context(_Calls(usage))
        yield usage
