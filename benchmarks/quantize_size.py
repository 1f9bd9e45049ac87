"""What `lipray quantize` loses on SmolLM2-135M, in 101 MB and at 4 bits, as plain transformers measures it."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from quantize_shapes import python_reference, quantize, tiny_models
from transformers import AutoModelForCausalLM, AutoTokenizer

from lipray_awq.settings import Settings
from lipray_awq.text import load_texts
from results import Table, arguments, publish

MODEL = "HuggingFaceTB/SmolLM2-135M"
JOBS = ("--size 101MB", "--bits 4 --group-size 64")
TOKENS = {"seq_len": 128, "calibration_tokens": 8192, "search_tokens": 2048, "eval_tokens": 8192}
TINY_TOKENS = {"seq_len": 16, "calibration_tokens": 64, "search_tokens": 32, "eval_tokens": 64}
METHOD = (
    "SmolLM2-135M (269 MB) is calibrated on 8,192 tokens of WikiText-2, with one seed. Plain transformers measures the "
    "KL divergence from it, in nats a token, and the rise in perplexity, on 8,192 tokens each of the test split and of "
    "Python's language reference. Brackets are 95% intervals."
)
COLUMNS = ("job", "MB", "WikiText-2: KL", "perplexity, +%", "Python's reference: KL", "perplexity, +%")
LOSSES = "Text unlike the calibration text loses more. No other quantiser or larger model is compared."


@torch.no_grad()
def judged(settings: Settings) -> list[str]:
    """For each held-out text, the saved model's KL divergence and its perplexity's increase."""
    models = [
        AutoModelForCausalLM.from_pretrained(name, dtype=torch.float32) for name in (settings.out, settings.model)
    ]
    cells = []
    for tokens in load_texts(settings, AutoTokenizer.from_pretrained(settings.model)).held_out.values():
        rows = []
        for ids in tokens.split(1):
            got, wanted = (model(ids).logits[0, :-1].log_softmax(-1) for model in models)
            difference = wanted - got
            rows.append([(wanted.exp() * difference).sum(-1).mean(), difference.gather(1, ids[0, 1:, None]).mean()])
        divergence, extra_loss = map(resampled, np.array(rows).T)
        cells += [interval(divergence, 4), interval(100 * np.expm1(extra_loss), 1)]
    return cells


def resampled(values: np.ndarray) -> np.ndarray:
    """The mean over the sequences, and then 2,000 bootstrap means."""
    return np.append(values.mean(), np.random.default_rng(0).choice(values, (2000, len(values))).mean(1))


def interval(means: np.ndarray, digits: int) -> str:
    low, high = np.quantile(means[1:], (0.025, 0.975))
    return f"{means[0]:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def row(job: str, model: str, out: Path, wikitext: Path, tokens: dict[str, int]) -> list[str]:
    calibration, test = str(wikitext / "valid.txt"), str(wikitext / "test.txt")
    flags = " ".join(f"--{name.replace('_', '-')} {count}" for name, count in tokens.items())
    summary = quantize(model, out, f"{job} {flags}", f"--eval={test}", calibration=calibration)
    settings = Settings(model, out, (calibration,), (test, str(python_reference(out.parent))), **tokens)
    return [f"`{job}`", f"{summary['saved']['bytes'] / 1e6:.1f}", *judged(settings)]


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("wikitext", nargs="?", type=Path, help="a folder with WikiText-2's valid.txt and test.txt")
    given = parser.parse_args()
    if given.tiny:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            tiny_models.save(tiny_models.trained(), folder / "model")
            half = len(tiny_models.TEXT) // 2
            (folder / "valid.txt").write_text(tiny_models.TEXT[:half], encoding="utf-8")
            (folder / "test.txt").write_text(tiny_models.TEXT[half:], encoding="utf-8")
            rows = [row("--bits 4 --group-size 16", str(folder / "model"), folder / "out", folder, TINY_TOKENS)]
    elif given.wikitext:  # a job that is stopped goes on where it was
        rows = [row(job, MODEL, Path("out/quantize", str(k)), given.wikitext, TOKENS) for k, job in enumerate(JOBS)]
    else:
        parser.error("Name WikiText-2's folder.")
    publish(given, [Table("Quantising a small model", METHOD, COLUMNS, rows, LOSSES)])


if __name__ == "__main__":
    main()
