"""What differs between a CPU and a GPU, and moving nested values between them."""

import ctypes
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")  # tensors in dicts, lists, tuples and dataclasses

_FIRST_BFLOAT16_GPU = 8  # CUDA's compute capability of Ampere
_LEAST_ROWS = 32


@dataclass(frozen=True)
class Limits:
    """How much is done at once. A CPU is quickest on what stays in its cache, and a GPU on few, large kernels.

    Attributes:
        batch_tokens: in a forward pass.
        logits: a loss makes about three float32 copies of them.
        tile: logits again, where the vocabulary can be cut too.
        fitted_weights: whose ranges are chosen together.
        table_weights: in a piece of the embedding or the head.
        columns: that GPTQ rounds together.
        kept_bytes: of a layer's inputs, which GPTQ keeps so as not to compute them twice.
    """

    batch_tokens: int
    logits: int
    tile: int
    fitted_weights: int
    table_weights: int
    columns: int
    kept_bytes: int = 1 << 31


LIMITS = {
    "cpu": Limits(
        batch_tokens=2048, logits=6 << 20, tile=1 << 20, fitted_weights=1 << 17, table_weights=1 << 22, columns=1
    ),
    "cuda": Limits(
        batch_tokens=8192, logits=1 << 26, tile=1 << 26, fitted_weights=1 << 24, table_weights=1 << 26, columns=256
    ),
}


def rows_at_once(weights: Tensor) -> int:
    return max(LIMITS[weights.device.type].fitted_weights // weights.shape[1], _LEAST_ROWS)


def fastest_type(device: torch.device, stored: torch.dtype) -> torch.dtype:
    """Half precision where the hardware has it. Emulated bfloat16 is several times slower than float32."""
    if device.type == "cuda":
        if stored == torch.float16 or torch.cuda.get_device_capability()[0] < _FIRST_BFLOAT16_GPU:
            return torch.float16
        return torch.bfloat16
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)()
    return torch.bfloat16 if native else torch.float32


@contextmanager
def products(*, quick: bool) -> Iterator[None]:
    """Quick products of float32 matrices may round their inputs to half precision, but add up in float32."""
    before = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("medium" if quick else "highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(before)


def trim_heap() -> None:
    """Give freed main memory back. glibc keeps it, in more and more fragments as the blocks go by."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def moved(tree: Tree, device: torch.device | str, *, copy: bool = False) -> Tree:
    return _mapped(lambda tensor: tensor.to(device, copy=copy), tree)


def joined(pieces: Sequence[Tree]) -> Tree:
    """One matrix from pieces of its rows."""
    return _mapped(lambda *tensors: torch.cat(tensors), *pieces)


def _mapped(function: Callable[..., Tensor], first: Any, *others: Any) -> Any:
    if isinstance(first, Tensor):
        return function(first, *others)
    if isinstance(first, dict):
        return {key: _mapped(function, first[key], *(other[key] for other in others)) for key in first}
    if isinstance(first, list | tuple):
        return type(first)(_mapped(function, *items) for items in zip(first, *others, strict=True))
    if is_dataclass(first) and not isinstance(first, type):
        parts = ({field.name: getattr(tree, field.name) for field in fields(tree)} for tree in (first, *others))
        return replace(first, **_mapped(function, *parts))
    return first
