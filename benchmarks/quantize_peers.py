"""lipray beside llm-compressor and auto-round, at uniform widths and on the same calibration tokens.

pip install --no-deps --target out/peers llmcompressor==0.15.0 compressed-tensors==0.20.1 auto-round==0.16.1 \
    py-cpuinfo nvidia-ml-py
python benchmarks/quantize_peers.py WIKITEXT_FOLDER
"""

import sys
import time
from dataclasses import replace

import torch
from quantize_judge import DEVICE, load, parser, print_table, quantize_unmeasured, run_all, settings_of, texts_of
from transformers import AutoTokenizer

GROUP_SIZE = 64
# llm-compressor's: whether AWQ's scales come first, GPTQ's damping, and the observer.
RECIPES = {
    "gptq-mse": (False, 0.1, "memoryless_mse"),
    "gptq-imatrix": (False, 0.1, "imatrix_mse"),
    "gptq-imatrix-damped": (False, 0.3, "imatrix_mse"),
    "awq-gptq-imatrix": (True, 0.1, "imatrix_mse"),
    "awq-gptq-imatrix-damped": (True, 0.5, "imatrix_mse"),
}
TOOLS = ["auto-round", "lipray", "lipray-untuned", *RECIPES]


def with_llm_compressor(settings, scales_first, damping, observer):
    from datasets import Dataset
    from llmcompressor import oneshot
    from llmcompressor.modifiers.gptq import GPTQModifier
    from llmcompressor.modifiers.transform.awq import AWQModifier

    if DEVICE == "cpu":  # its AWQ pins memory, which needs a GPU and changes no value
        torch.Tensor.pin_memory = lambda tensor: tensor
    weights = {"num_bits": settings.bits, "group_size": GROUP_SIZE, "symmetric": False, "observer": observer}
    group = {"targets": ["Linear"], "weights": weights | {"type": "int", "strategy": "group"}}
    scheme = {"config_groups": {"layers": group}, "ignore": ["lm_head"]}
    recipe = [AWQModifier(duo_scaling="both")] if scales_first else []
    recipe.append(GPTQModifier(dampening_frac=damping, **scheme))
    tokens = texts_of(settings).calibration
    model = load(settings.model)
    oneshot(
        model=model,
        processor=AutoTokenizer.from_pretrained(settings.model),
        dataset=Dataset.from_dict({"input_ids": tokens.tolist(), "attention_mask": torch.ones_like(tokens).tolist()}),
        recipe=recipe,
        num_calibration_samples=len(tokens),
        max_seq_length=settings.seq_len,
        batch_size=16,
    )
    model.save_pretrained(settings.out, save_compressed=True)


def with_auto_round(settings):
    """Its defaults, such as 200 steps a block and symmetric groups, but for the width, the groups and the text."""
    from auto_round import AutoRound

    tokens = texts_of(settings).calibration
    text = {"dataset": list(tokens.split(1)), "nsamples": len(tokens), "seqlen": settings.seq_len}
    model, _ = AutoRound(settings.model, bits=settings.bits, group_size=GROUP_SIZE, **text).quantize()
    # It leaves the rounded values in an ordinary model.
    plain = load(settings.model)
    state = model.state_dict()
    plain.load_state_dict({name: state[name] for name in plain.state_dict()})
    plain.save_pretrained(settings.out)


def run(settings, tool):
    if not tool.startswith("lipray"):
        # Only here, since transformers cannot load asymmetric groups with the older compressed-tensors there.
        sys.path.insert(0, "out/peers")
    started = time.process_time()
    if tool == "auto-round":
        with_auto_round(settings)
    elif tool in RECIPES:
        with_llm_compressor(settings, *RECIPES[tool])
    else:
        quantize_unmeasured(replace(settings, tuning=tool == "lipray"))
    return {"seconds": time.process_time() - started}


def main():
    options = parser(__doc__)
    options.add_argument("--tools", nargs="+", default=TOOLS, choices=TOOLS)
    options.add_argument("--bits", type=int, nargs="+", default=[3, 4])
    given = options.parse_args()
    tasks = [
        (settings_of(given, f"{tool}-{bits}-{seed}", bits=bits, group_size=GROUP_SIZE, seed=seed, budget=0), tool)
        for seed in given.seeds
        for tool in given.tools
        for bits in given.bits
        if tool != "auto-round" or (bits, seed) == (3, given.seeds[0])
    ]
    results = run_all(run, tasks, given.processes)
    for bits in given.bits:
        names = {tool: [f"{tool}-{bits}-{seed}" for seed in given.seeds] for tool in given.tools}
        rows = {tool: runs for tool in names if (runs := [results[name] for name in names[tool] if name in results])}
        print(f"\n{bits} bits")
        print_table(rows, "lipray" if "lipray" in rows else next(iter(rows)))


if __name__ == "__main__":
    main()
