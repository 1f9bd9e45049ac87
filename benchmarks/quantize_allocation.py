"""The widths that `--size` chooses, beside those of other rules, each after the same GPTQ, untuned.

python benchmarks/quantize_allocation.py WIKITEXT_FOLDER

A rule guesses each part's harm in lipray's place, and the same knapsack spends the same bytes.
"""

import json
import shutil
from contextlib import nullcontext
from unittest import mock

import torch
from quantize_judge import OUT, parser, print_table, quantize_unmeasured, run_all, settings_of, texts_of

from lipray_awq.families import group_name
from lipray_awq.gptq import Compensation
from lipray_awq.harm import sampled
from lipray_awq.network import Checkpoint, Network, input_of
from lipray_awq.pipeline import Pipeline
from lipray_awq.settings import Settings
from lipray_awq.sizes import read_size

RULES = ("lipray", "even", "equal-parts", "ends", "own-error")
# With SmolLM2-135M's embedding at 8 bits, these leave 3.5 and 4.5 bits for a code, beside groups of 64.
SIZES = ("79.5MB", "93MB")
FAVOUR = 4  # a harm this much larger earns a part about one bit more


def guessed_harm(rule, settings, candidates, profiles):
    """The embedding gets its smallest grid, as it does from lipray."""
    network = Network(Checkpoint(settings.model), settings.seq_len)
    candidates = {candidate.part.name: candidate for candidate in candidates}
    hidden = network.batches(network.embed(texts_of(settings).calibration[: settings.search_sequences]))
    harm = {}
    for block in range(len(network.blocks)):
        module = network.focus(block)
        for group in network.family.groups:
            name = group_name(block, group)
            scales = profiles[name].scales(profiles[name].exponent).to(network.device)
            reader = network.layers(block, group)[0]
            rows = torch.cat([input_of(reader, module, network.call(block, batch)) for batch in hidden])
            rows = rows.flatten(0, 1).float() / scales
            gptq = Compensation(rows.T @ rows / len(rows), Settings.damping)
            weights = network.original(block, group) * scales
            tried = candidates[name].tried
            guess = 1 if rule == "equal-parts" else weights.numel()
            if rule == "own-error":
                miss = gptq.round(weights, tried).dense() - weights
                guess = float((rows @ miss.T).square().sum() / (rows @ weights.T).square().sum())
            if rule == "ends" and is_favoured(name, len(network.blocks)):
                guess *= FAVOUR
            harm[name] = candidates[name].harm(guess, weights[sampled(len(weights))].contiguous(), gptq.damped)
        hidden = network.advance(block, hidden)
    return harm | {"embedding": {grid.name: 0.0 for grid in candidates["embedding"].grids}}


def is_favoured(name, blocks):
    """After llama.cpp's mixtures: v and down, in the first and last eighth of the blocks and every third between."""
    block, kind = name.split(".")
    inner = int(block) - blocks // 8
    return kind in ("qkv", "down") and (inner < 0 or int(block) >= 7 * blocks // 8 or inner % 3 == 2)


def run(settings, rule):
    """It starts from lipray's job of that seed, if there is one, whose AWQ grid holds for any size and rule."""
    if not settings.out.exists() and (done := next(OUT.glob(f"lipray-*MB-{settings.seed}.json"), None)):
        path = shutil.copytree(done.with_suffix("") / "lipray", settings.out / "lipray") / "job.json"
        if rule != "lipray":
            path.write_text(json.dumps(json.loads(path.read_text()) | {"harm": None}))
    guessing = mock.patch.object(Pipeline, "harm", lambda _, *args: guessed_harm(rule, settings, *args))
    with nullcontext() if rule == "lipray" else guessing:
        summary = quantize_unmeasured(settings)
    return {"bytes": summary["saved"]["bytes"], "grids": summary["grids"]}


def main():
    options = parser(__doc__, eval_tokens=4096)
    options.add_argument("--rules", nargs="+", default=RULES, choices=RULES)
    options.add_argument("--sizes", nargs="+", default=SIZES)
    given = options.parse_args()
    tasks = [
        (settings_of(given, f"{rule}-{size}-{seed}", size=read_size(size), seed=seed, tuning=False), rule)
        for rule in given.rules
        for size in given.sizes
        for seed in given.seeds
    ]
    results = run_all(run, tasks, given.processes)
    for size in given.sizes:
        rows = {rule: [results[f"{rule}-{size}-{seed}"] for seed in given.seeds] for rule in given.rules}
        sizes = [found["bytes"] for runs in rows.values() for found in runs]
        print(f"\n--size {size}: {min(sizes):,} to {max(sizes):,} bytes")
        print_table(rows, given.rules[0])


if __name__ == "__main__":
    main()
