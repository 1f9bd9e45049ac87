"""The bytes of each block type, as ggml lays them out. The gguf package reads them, but cannot write given codes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lipray_awq.gguf.blocks import BlockMatrix

Bytes = NDArray[np.integer[Any]]  # uint8, which NumPy's annotations lose in a shift


@dataclass(frozen=True)
class _Blocks:
    """A matrix's fields, with a row for each block. The scales are the two bytes of a float16."""

    codes: Bytes
    step_scale: Bytes
    step_multiples: Bytes  # counted from the least that the type has
    offset_scale: Bytes
    offset_multiples: Bytes


def pack(matrix: BlockMatrix) -> Bytes:
    """A row of bytes for each row of the matrix."""
    count = matrix.step.scale.numel()
    # The types with several groups in a block subtract their offset.
    offset_scale = -matrix.offset.scale if matrix.type.has_multiples else matrix.offset.scale
    blocks = _Blocks(
        matrix.codes.reshape(count, -1).numpy(),
        matrix.step.scale.numpy().astype("<f2").reshape(count, 1).view(np.uint8),
        (matrix.step.multiple.int() - matrix.type.multiples[0]).reshape(count, -1).numpy().astype(np.uint8),
        offset_scale.numpy().astype("<f2").reshape(count, 1).view(np.uint8),
        matrix.offset.multiple.reshape(count, -1).numpy().astype(np.uint8),
    )
    return np.hstack(_LAYOUTS[matrix.type.name](blocks)).reshape(len(matrix.codes), -1)


def _bits(values: Bytes, width: int, stride: int) -> Bytes:
    """The low `width` bits of each value. Values that lie `stride` apart share a byte, the first lowest."""
    shifts = np.arange(0, 8, width, dtype=np.uint8)
    fields = (values & (2**width - 1)).reshape(len(values), -1, len(shifts), stride)
    return np.bitwise_or.reduce(fields << shifts[:, None], axis=2).reshape(len(values), -1)


def _signed(values: Bytes, zero: int) -> Bytes:
    """In two's complement, from values that are counted so that `zero` stands for 0."""
    return values - np.uint8(zero)


def _six_bit_pairs(blocks: _Blocks) -> Bytes:
    """Eight multiples of each kind in 12 bytes: the first four whole, and the rest in the bits left over."""
    steps = blocks.step_multiples
    offsets = blocks.offset_multiples
    whole = [multiples[:, :4] | (multiples[:, 4:] >> 4 << 6) for multiples in (steps, offsets)]
    return np.hstack([*whole, _bits(np.hstack([steps[:, 4:], offsets[:, 4:]]), 4, 4)])


_LAYOUTS: dict[str, Callable[[_Blocks], list[Bytes]]] = {
    "IQ4_NL": lambda b: [b.step_scale, _bits(b.codes, 4, 16)],
    "Q5_0": lambda b: [b.step_scale, _bits(b.codes >> 4, 1, 1), _bits(b.codes, 4, 16)],
    "Q5_1": lambda b: [b.step_scale, b.offset_scale, _bits(b.codes >> 4, 1, 1), _bits(b.codes, 4, 16)],
    "Q8_0": lambda b: [b.step_scale, _signed(b.codes, 127)],
    "Q2_K": lambda b: [
        b.step_multiples | (b.offset_multiples << 4),
        _bits(b.codes, 2, 32),
        b.step_scale,
        b.offset_scale,
    ],
    "Q3_K": lambda b: [
        _bits(b.codes >> 2, 1, 32),
        _bits(b.codes, 2, 32),
        _bits(b.step_multiples, 4, 8),
        _bits(b.step_multiples >> 4, 2, 4),
        b.step_scale,
    ],
    "IQ4_XS": lambda b: [
        b.step_scale,
        _bits(b.step_multiples >> 4, 2, 1),
        _bits(b.step_multiples, 4, 1),
        _bits(b.codes, 4, 16),
    ],
    "Q4_K": lambda b: [b.step_scale, b.offset_scale, _six_bit_pairs(b), _bits(b.codes, 4, 32)],
    "Q5_K": lambda b: [
        b.step_scale,
        b.offset_scale,
        _six_bit_pairs(b),
        _bits(b.codes >> 4, 1, 32),
        _bits(b.codes, 4, 32),
    ],
    "Q6_K": lambda b: [_bits(b.codes, 4, 64), _bits(b.codes >> 4, 2, 32), _signed(b.step_multiples, 128), b.step_scale],
}
