"""The widths that `--size` measures, beside those of cheap rules, each after the same GPTQ, untuned.

python benchmarks/quantize_allocation.py WIKITEXT_FOLDER

A rule stands in for the probes: it guesses each part's harm, and the same knapsack spends the same bytes.
"""

import shutil
from unittest import mock

import torch
from quantize_judge import DEVICE, OUT, load, parser, print_table, quantize_unmeasured, run_all, settings_of

from lipray_awq import job
from lipray_awq.gptq import Compensation
from lipray_awq.probes import grid_errors
from lipray_awq.sizes import read_size

RULES = ("measured", "even", "equal-parts", "ends", "own-error", "gradient")
# With SmolLM2-135M's embedding at 8 bits, these leave 3.5 and 4.5 bits for a code, beside groups of 64.
SIZES = ("79.5MB", "93MB")
FAVOUR = 4  # a harm this much larger earns a part about one bit more


def guessed_harm(rule, settings, checkpoint, candidates, profiles, tokens, folder):
    """The embedding gets its smallest grid, as it does when measured."""
    model = load(checkpoint.name).requires_grad_(False)
    inputs, gradients = inputs_and_gradients(model, candidates, tokens[: settings.search_sequences].to(DEVICE))
    harm = {}
    for candidate in candidates:
        part = candidate.part
        if part.kind != "layers":
            harm[part.name] = {grid.name: 0.0 for grid in candidate.grids}
            continue
        profile = profiles[part.name]
        scales = profile.scales(profile.exponent).to(DEVICE)
        weights = torch.cat([model.get_submodule(path).weight for path in part.shapes]) * scales
        rows = inputs[next(iter(part.shapes))] / scales
        hessian = rows.T @ rows / len(rows)
        if rule in ("own-error", "gradient"):
            miss = rows @ (Compensation(hessian, settings.damping).round(weights, candidate.probed).dense() - weights).T
        if rule == "own-error":
            guess = float(miss.square().sum() / (rows @ weights.T).square().sum())
        elif rule == "gradient":
            guess = float((miss * torch.cat([gradients[path] for path in part.shapes], 1)).square().sum())
        else:
            guess = 1 if rule == "equal-parts" else weights.numel()
        if rule == "ends" and is_favoured(part.name, model.config.num_hidden_layers):
            guess *= FAVOUR
        errors = grid_errors(weights, hessian, candidate.grids)
        unit = guess * 4.0**-candidate.probed.bits / errors[candidate.probed.name]
        harm[part.name] = {name: unit * error for name, error in errors.items()}
    return harm


def is_favoured(name, blocks):
    """After llama.cpp's mixtures: v and down, in the first and last eighth of the blocks and every third between."""
    block, kind = name.split(".")
    inner = int(block) - blocks // 8
    return kind in ("qkv", "down") and (inner < 0 or int(block) >= 7 * blocks // 8 or inner % 3 == 2)


def inputs_and_gradients(model, candidates, tokens):
    """Each layer's inputs, and the gradients at its outputs of the loss on labels drawn from the model (Fisher's)."""
    inputs = {}
    outputs = {}

    def note(path):
        def hook(_, args, output):
            inputs[path] = args[0].detach().flatten(0, 1)
            outputs[path] = output.requires_grad_()

        return hook

    for path in [path for each in candidates if each.part.kind == "layers" for path in each.part.shapes]:
        model.get_submodule(path).register_forward_hook(note(path))
    logits = model(tokens).logits.flatten(0, 1)
    labels = torch.multinomial(logits.detach().softmax(-1), 1, generator=torch.Generator(DEVICE).manual_seed(0))
    found = torch.autograd.grad(logits.log_softmax(-1).gather(1, labels).sum(), list(outputs.values()))
    return inputs, {path: gradient.flatten(0, 1) for path, gradient in zip(outputs, found, strict=True)}


def run(settings, rule):
    """It starts from the measured job of its seed, if there is one, whose AWQ grid and probes hold for any size."""
    if not settings.out.exists() and (done := next(OUT.glob(f"measured-*-{settings.seed}.json"), None)):
        shutil.copytree(done.with_suffix("") / "lipray", settings.out / "lipray")
    harm = job.measure_harm if rule == "measured" else lambda *args: guessed_harm(rule, *args)
    with mock.patch.object(job, "measure_harm", harm):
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
