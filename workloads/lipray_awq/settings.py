"""The options of a job, and the checks that need no model."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lipray.methods import NAMES

METHODS = ("sweep", *(name for name in NAMES if name != "cgp"))
BITS = tuple(range(2, 9))
UNQUANTISED_BITS = 16
_CHOICES = {
    "bits": BITS,
    "format": ("compressed-tensors", "gguf"),
    "method": METHODS,
    "loss": ("mixed", "perplexity", "kl"),
    "rounding": ("gptq", "nearest"),
    "dtype": ("auto", "float32", "bfloat16", "float16"),
}
_LEAST = {"group_size": 2, "seq_len": 4, "budget": 0, "workers": 1, "gpus_per_worker": 0, "seed": 0, "damping": 0.001}


@dataclass(frozen=True)
class Settings:
    """The flags of `lipray quantize`, which documents them."""

    model: str
    out: Path
    calibration: tuple[str, ...]
    eval: tuple[str, ...] = ()
    bits: int = 4
    group_size: int = 128
    rounding: str = "gptq"
    damping: float = 1.0
    autoawq: bool = False
    seq_len: int = 512
    calibration_tokens: int = 65_536
    search_tokens: int = 4096
    eval_tokens: int = 32_768
    method: str = "sweep"
    loss: str = "mixed"
    budget: int | None = None
    time_limit: float | None = None
    seed: int = 0
    workers: int | None = None
    cpus_per_worker: float = 1
    gpus_per_worker: float = 0
    address: str | None = None
    dtype: str = "auto"
    trust_remote_code: bool = False
    format: str = "compressed-tensors"
    size: int | None = None
    group_sizes: tuple[int, ...] = (128, 64, 32)  # those that `size` chooses among: what vLLM's kernels take
    embedding_bits: int | None = None
    tuning: bool | None = None

    def __post_init__(self) -> None:
        if self.method == "cgp":
            raise ValueError(
                "--method cgp needs a Lipschitz constant, and this loss jumps. Use cgp-adaptive or cgp-tr."
            )
        for name, choices in _CHOICES.items():
            self._require(name, getattr(self, name) in choices, f"one of {', '.join(map(str, choices))}")
        tokens = {
            "calibration_tokens": 2 * self.seq_len,
            "eval_tokens": 2 * self.seq_len,
            "search_tokens": self.seq_len,
        }
        for name, least in (_LEAST | tokens).items():
            value = getattr(self, name)
            reason = f" with --seq-len {self.seq_len}" if name in tokens else ""
            self._require(name, value is None or least <= value < math.inf, f"at least {least}{reason}")
        for name in ("time_limit", "cpus_per_worker"):
            self._require(name, getattr(self, name) is None or 0 < getattr(self, name) < math.inf, "a number above 0")
        self._require("bits", self.bits == 4 or not self.autoawq, "4 with --autoawq")
        self._require("size", self.size is None or self.size > 0, "above 0")
        widths = (None, *BITS, UNQUANTISED_BITS)
        self._require("embedding_bits", self.embedding_bits in widths, "16, or a width that the format has, such as 8")
        if self.autoawq and (not self.is_uniform or self.rounds_embedding):
            raise ValueError(
                "AutoAWQ's format has 4-bit layers and an unquantised embedding. "
                "Leave out --autoawq, or else --size, --format and --embedding-bits."
            )
        self._require("seed", self.seed < 2**63, "below 2**63")
        if self.workers is None and (self.gpus_per_worker or self.address):
            raise ValueError(
                "--gpus-per-worker and --address need --workers. Without it, the job runs in this process."
            )

    @property
    def is_uniform(self) -> bool:
        """Whether every layer gets `bits` in groups of `group_size`."""
        return self.size is None and self.format == "compressed-tensors"

    @property
    def rounds_embedding(self) -> bool:
        return self.embedding_bits not in (None, UNQUANTISED_BITS)

    @property
    def search_sequences(self) -> int:
        return min(self.search_tokens, self.calibration_tokens) // self.seq_len

    @property
    def worker_options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("workers", "cpus_per_worker", "gpus_per_worker")}

    def _require(self, name: str, holds: bool, rule: str) -> None:
        if not holds:
            raise ValueError(f"--{name.replace('_', '-')} must be {rule}, not {getattr(self, name)!r}.")
