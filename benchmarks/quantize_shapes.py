"""Models of real shapes with random weights, and jobs on them. Nothing is downloaded."""

import io
import json
import math
import subprocess
import sys
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from unittest import mock

import torch
from accelerate import init_empty_weights
from transformers import AutoConfig, AutoModelForCausalLM

from lipray_awq.cli import main
from lipray_awq.needs import Needs
from lipray_awq.shelf import Lazy
from lipray_awq.weights import write_tensors

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
import llama_programs  # noqa: E402
import tiny_models  # noqa: E402
from mock_gpu import mock_gpu  # noqa: E402

__all__ = ["llama_programs", "mock_gpu", "tiny_models"]

NARROWER = 16  # times, on the mock
_DEFAULT_TOKENS = {"seq-len": 512, "calibration-tokens": 65_536, "search-tokens": 4096}
_LLAMA = {"model_type": "llama", "dtype": "bfloat16", "max_position_embeddings": 8192, "num_key_value_heads": 8}
SHAPES = {
    "OPT-1.3B": {"model_type": "opt", "dtype": "float16", "num_hidden_layers": 24, "num_attention_heads": 32}
    | {"hidden_size": 2048, "ffn_dim": 8192, "vocab_size": 50272},
    "Llama-3-8B": _LLAMA
    | {"num_hidden_layers": 32, "num_attention_heads": 32}
    | {"hidden_size": 4096, "intermediate_size": 14336, "vocab_size": 128256},
    "Llama-3-70B": _LLAMA
    | {"num_hidden_layers": 80, "num_attention_heads": 64}
    | {"hidden_size": 8192, "intermediate_size": 28672, "vocab_size": 128256},
}
_WIDTHS = ("hidden_size", "ffn_dim", "intermediate_size", "vocab_size")


def random_model(folder, shape, narrower=1, **changes):
    """Saves it, with every width and the vocabulary `narrower` times smaller. Returns its folder and its weights."""
    options = SHAPES[shape] | changes
    options |= {key: options[key] // narrower for key in _WIDTHS if key in options}
    config = AutoConfig.for_model(**options)
    folder = Path(folder, f"{shape}-{narrower}-{config.num_hidden_layers}")
    with init_empty_weights():
        model = AutoModelForCausalLM.from_config(config)
    shapes = [(name, each.shape) for name, each in model.named_parameters()]
    shapes = [each for each in shapes if not (config.tie_word_embeddings and each[0] == "lm_head.weight")]
    sizes = [math.prod(size) for _, size in shapes]
    numbers = torch.randn(max(sizes) + 1009 * len(sizes), generator=torch.Generator().manual_seed(0))
    numbers = numbers.mul_(0.02).to(config.dtype)

    def tensor(k):
        name, size = shapes[k]
        values = numbers[1009 * k :][: sizes[k]].view(size)
        return {name: values.mul(10).exp() if name.endswith("norm.weight") else values}

    config.save_pretrained(folder)
    tiny_models.tokenizer().save_pretrained(folder)
    write_tensors(folder / "model.safetensors", Lazy(tensor, len(shapes)), {"format": "pt"})
    return folder, sum(sizes)


def python_reference(folder):
    path = Path(folder, "python-reference.txt")
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(subprocess.check_output([sys.executable, ROOT / "examples" / "python_docs.py"]))
    return path


def quantize(model, out, flags, *more, calibration=None):
    """Runs `lipray quantize`, by default on Python's language reference, and returns its summary."""
    text = calibration or python_reference(Path(out).parent)
    with redirect_stdout(io.StringIO()):
        if main([str(model), f"--out={out}", f"--calibration={text}", *flags.split(), *more]):
            raise RuntimeError("the job failed, as it says above")
    return json.loads(Path(out, "lipray.json").read_bytes())


@contextmanager
def _peak_memory(narrower):
    """Gives a function for the most bytes that tensors have held."""
    if narrower == 1:
        torch.cuda.reset_peak_memory_stats()
        yield torch.cuda.max_memory_allocated
        torch.cuda.empty_cache()
        return
    with mock_gpu(narrower=narrower) as usage:
        yield lambda: usage.peak


def job_memory(folder, shape, blocks, narrower, *, bytes_per_weight, eval_tokens):
    """The GB that a job with --size took on the GPU, and those that it announced. A narrower one runs on the mock."""
    model, weights = random_model(folder, shape, narrower, num_hidden_layers=blocks)
    tokens = _DEFAULT_TOKENS | {"eval-tokens": eval_tokens}
    flags = " ".join(f"--{name} {count // narrower}" for name, count in tokens.items())
    flags += f" --size {int(bytes_per_weight * weights)} --group-size 32 --no-tuning"
    with (
        _peak_memory(narrower) as peak,
        mock.patch.object(Needs, "check", autospec=True, side_effect=Needs.check) as check,
    ):
        quantize(model, Path(folder, "wide"), flags)
        return [size * narrower**2 / 1e9 for size in (peak(), check.call_args[0][0].stages())]
