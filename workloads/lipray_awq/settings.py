"""The options of a job, and the checks that need no model."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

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
_SOURCE = "a text, JSON or JSON Lines file, or a data set as NAME[:CONFIG[:SPLIT]]"


@dataclass(frozen=True)
class Settings:
    """Each field that is annotated with its help is an option of `lipray quantize`."""

    model: Annotated[str, "A hub name or a folder."]
    out: Annotated[Path, "A new folder for the model, or that of a job to go on with."]
    calibration: Annotated[tuple[str, ...], f"Text to fit on: {_SOURCE}. It repeats."]
    eval: Annotated[tuple[str, ...], "Text to report on. It repeats. By default, unused calibration text."] = ()
    size: Annotated[int | None, "The most that the weights may take, such as 100MB. It replaces --bits."] = None
    bits: Annotated[int, "Every layer's width, 2 to 8."] = 4
    group_size: Annotated[int, "Inputs that share a step and a zero. Unless it is given, --size chooses."] = 128
    embedding_bits: Annotated[
        int | None, "The embedding's and the head's width; by default 16, 8 in GGUF, or by --size."
    ] = None
    format: Annotated[str, "compressed-tensors, or gguf for llama.cpp."] = "compressed-tensors"
    autoawq: Annotated[bool, "Also write AutoAWQ's format, to OUT/autoawq."] = False
    rounding: Annotated[str, "gptq, or nearest as in the paper."] = "gptq"
    damping: Annotated[float, "GPTQ's; more fits the calibration text less."] = 1.0
    tuning: Annotated[bool | None, "Tune the scales and norms; by default after GPTQ, at low widths."] = None
    baselines: Annotated[bool, "Also measure AWQ and rounding to nearest, to compare GPTQ with."] = False
    seq_len: Annotated[int, "Tokens in a sequence."] = 512
    calibration_tokens: Annotated[int, "Tokens to fit on."] = 65_536
    search_tokens: Annotated[int, "Those of them that the grid and the search use."] = 4096
    eval_tokens: Annotated[int, "The most tokens to report on, a source."] = 32_768
    method: Annotated[str, f"The search's: {', '.join(METHODS)}."] = "sweep"
    loss: Annotated[str, "The search's: perplexity, kl, or mixed: cross-entropy and KL."] = "mixed"
    budget: Annotated[
        int | None, "The search's evaluations. By default none, or 5 a dimension with --bits and --rounding nearest."
    ] = None
    time_limit: Annotated[float | None, "Seconds of search in this call."] = None
    seed: Annotated[int, "For drawing the text, and for the method."] = 0
    workers: Annotated[int | None, "Ray actors; by default all runs in this process."] = None
    cpus_per_worker: Annotated[float, "Each actor's cores."] = 1
    gpus_per_worker: Annotated[float, "Each actor's GPUs; it may be a fraction."] = 0
    address: Annotated[str | None, "A running Ray cluster."] = None
    dtype: Annotated[str, "To compute in: auto, float32, bfloat16 or float16."] = "auto"
    trust_remote_code: Annotated[bool, "Let the model's own code run."] = False
    group_sizes: tuple[int, ...] = (128, 64, 32)  # those that `size` chooses among: what vLLM's kernels take
    wants_search: bool = False  # one of its options was given, or the folder holds one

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
    def searches(self) -> bool:
        """Unasked, only without GPTQ: after it, the searched exponents have not done better than AWQ's."""
        if self.budget is not None:
            return self.budget > 0
        return self.wants_search or (self.is_uniform and self.rounding == "nearest")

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
