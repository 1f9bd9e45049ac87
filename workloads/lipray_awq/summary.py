"""What each stage gained: perplexities, the share of AWQ's loss won back, and the table that shows them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lipray.words import counted
from lipray_awq.sizes import size_text

_RESAMPLES = 2000
_INTERVAL = (0.025, 0.975)
# The column beside each perplexity: its key, its title, its decimals and its meaning.
_WON_BACK = "won_back", "won back, %", 0, "Won back: the share of what AWQ loses, with a 95% bootstrap interval."
_INCREASE = "increase", "increase, %", 1, "Increase: over the unquantised model, with a 95% bootstrap interval."
_LABELS = {
    "unquantized": "unquantised",
    "rtn": "round to nearest",
    "awq": "AWQ",
    "search": "search alone",
    "gptq": "GPTQ",
    "search+gptq": "search and GPTQ",
    "tuned": "tuned",
}


@dataclass(frozen=True)
class Losses:
    """A model's mean cross-entropy on each sequence of the check text, and of each held-out text."""

    check: list[float]
    held_out: list[list[float]]


def public_name(source: str) -> str:
    """Of a model or a text, without the folders above it, since the figures are published with the model."""
    path = Path(source)
    return path.name if path.is_absolute() or source.startswith(("~", "..")) else source


def scores(losses: dict[str, Losses], sources: list[str]) -> dict[str, Any]:
    """The summary's figures. Those of the first held-out source are at its top level."""
    texts = [
        {"text": source, **_text_scores({stage: np.array(found.held_out[k]) for stage, found in losses.items()})}
        for k, source in enumerate(sources)
    ]
    check = {stage: float(np.exp(np.mean(found.check))) for stage, found in losses.items()}
    return texts[0] | {"check_perplexity": check, "other_texts": texts[1:]}


def _text_scores(losses: dict[str, Any]) -> dict[str, Any]:
    """Perplexities, and shares of them with 95% intervals from a paired bootstrap over the sequences."""
    count = len(losses["unquantized"])
    draws = np.vstack([np.arange(count), np.random.default_rng(0).integers(count, size=(_RESAMPLES, count))])
    perplexity = {stage: np.exp(values[draws].mean(1)) for stage, values in losses.items()}
    original = perplexity["unquantized"]
    return {
        "perplexity": {stage: float(values[0]) for stage, values in perplexity.items()},
        "won_back": _won_back(perplexity) if "awq" in losses else {},
        "increase": {stage: _share(perplexity[stage] / original - 1) for stage in losses if stage != "unquantized"},
    }


def _won_back(perplexity: dict[str, Any]) -> dict[str, Any]:
    """(AWQ − stage) / (AWQ − unquantised). Where AWQ has not clearly lost anything, that means nothing."""
    stages = [stage for stage in perplexity if stage not in ("unquantized", "rtn", "awq")]
    lost = perplexity["awq"] - perplexity["unquantized"]
    if lost[0] <= 0 or np.mean(lost > 0) < _INTERVAL[1]:
        return dict.fromkeys(stages)
    return {stage: _share((perplexity["awq"] - perplexity[stage])[lost > 0] / lost[lost > 0]) for stage in stages}


def _share(resampled: Any) -> dict[str, Any]:
    """The first entry is from the text as it is."""
    return {"share": float(resampled[0]), "interval": np.quantile(resampled, _INTERVAL).tolist()}


def table(summary: dict[str, Any]) -> str:
    """Markdown that also reads well in a terminal."""
    texts = [summary, *summary["other_texts"]]
    numbers = [f" {k}" if len(texts) > 1 else "" for k in range(1, len(texts) + 1)]
    key, title, digits, meaning = _WON_BACK if summary["bits"] and summary["won_back"] else _INCREASE
    rows = [["stage", "check", *(heading for number in numbers for heading in (f"held-out{number}", title))]]
    # The first release's figures must give its card again, to tell whether that was edited.
    labels = _LABELS if "grids" in summary else _LABELS | {"gptq": "GPTQ alone"}
    for stage, label in labels.items():
        if stage in summary["perplexity"]:
            row = [
                label + (" (saved)" if stage == summary["kept"] else ""),
                f"{summary['check_perplexity'][stage]:.2f}",
            ]
            for text in texts:
                row += [f"{text['perplexity'][stage]:.2f}", _percent(text[key].get(stage), digits)]
            rows.append(row)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
    sources = " ".join(f"Held-out{number}: {_code(text['text'])}." for number, text in zip(numbers, texts, strict=True))
    lines += ["", f"Perplexities. The check text chose the stage to save. {sources}", meaning]
    return "\n".join([*lines, *_notes(summary)])


def _notes(summary: dict[str, Any]) -> Iterator[str]:
    if "search" in summary["perplexity"]:
        yield (
            f"The search ({summary['method']}) made {counted(summary['evaluations'], 'evaluation')} "
            f"in {counted(summary['dimensions'], 'dimension')}."
        )
    if tuning := summary.get("tuning"):
        yield (
            f"Tuning, after {_LABELS[tuning['stage']]}, took the check text's KL divergence "
            f"from {tuning['kl_before']:.3g} to {tuning['kl_after']:.3g}, "
            f"and was {'kept' if summary['kept'] == 'tuned' else 'dropped'}."
        )
    saved = summary["saved"]
    form = "dense, because transformers cannot load this family packed" if saved["format"] == "dense" else "packed"
    grids = summary.get("grids", {})
    tables = {name: grid for name, grid in grids.items() if name in ("embedding", "head")}
    if summary["group_size"]:
        widths = f"to {summary['bits']} bits in groups of {summary['group_size']}"
    else:
        counts = Counter(grid for name, grid in grids.items() if name not in tables)
        widths = f"in {counts.total()} parts ({', '.join(f'{counts[grid]} as {grid}' for grid in sorted(counts))})"
    yield (
        f"{saved['layers']} layers are quantised {widths}, and saved {form}: "
        f"{saved['bytes'] / 1e6:,.1f} MB, from {saved['original_bytes'] / 1e6:,.1f} MB."
        + "".join(f" The {name} is saved as {grid}." for name, grid in tables.items() if grid)
    )
    if engines := summary.get("engines"):
        yield engines


def model_card(summary: dict[str, Any]) -> str:
    target = f"in {size_text(summary['size'])}" if summary.get("size") else f"at {summary['bits']} bits"
    return (
        f"# {_code(summary['model'])} {target}\n\n{table(summary)}\n\n"
        "Made by `lipray quantize`. `lipray.json` has these figures and the exponents. "
        "The folder `lipray` is needed only to go on with the job.\n"
    )


def _percent(found: dict[str, Any] | None, digits: int) -> str:
    if found is None:
        return ""
    share, low, high = (f"{100 * number:.{digits}f}" for number in (found["share"], *found["interval"]))
    return f"{share} ({low} to {high})"


def _code(name: str) -> str:
    """A user's name as a Markdown code span, which it cannot break out of."""
    return "`" + " ".join(name.replace("`", "'").split()) + "`"
