"""Quantising to a size: the sizes that are read and refused, the knapsack, each part's harm, and the saved files."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pytest
import torch

import tiny_models
from lipray_awq import harm as harms
from lipray_awq import sequential
from lipray_awq.allocation import Menu
from lipray_awq.cli import main
from lipray_awq.formats import open_format
from lipray_awq.gptq import Compensation
from lipray_awq.harm import Candidate
from lipray_awq.network import Checkpoint, Network, matrix
from lipray_awq.preflight import examine
from lipray_awq.rounding import Quantizer
from lipray_awq.settings import Settings
from lipray_awq.sizes import read_size, size_text
from lipray_awq.stack import group_grid

SMALL = {"calibration_tokens": 256, "search_tokens": 128, "eval_tokens": 256, "no_tuning": True}
SIZED = SMALL | {"bits": None, "group_size": None, "budget": None}


def menu_of(checkpoint, **options):
    settings = Settings(checkpoint.name, None, (), seq_len=32, **options)
    subject = examine(settings)
    return Menu(subject.parts, open_format(subject, settings), settings)


def test_sizes_are_read_as_people_write_them():
    written = ["100MB", "100 mb", "1.5GB", ".5G", "96MiB", "4gib", "500kB", "1234", "0.1MB"]
    assert list(map(read_size, written)) == [1e8, 1e8, 1.5e9, 5e8, 96 << 20, 4 << 30, 5e5, 1234, 1e5]
    for wrong in ("", "MB", "0MB", "-5MB", "1,5GB", "1e8", "nan", "100Mbit", "4 bits"):
        with pytest.raises(ValueError, match="such as 100MB"):
            read_size(wrong)
    assert list(map(size_text, [999, 101_000_000, 61_230_001, 999_999_999])) == ["999B", "101MB", "61.24MB", "1000MB"]


def test_the_least_size_that_a_refusal_names_is_met(run, refusal, tmp_path):
    least = re.search(r"the least .* is (\S+)\. Ask", refusal(size="10kB", **SIZED))[1]
    assert "leave out --embedding-bits" in refusal(size=least, embedding_bits=16, **SIZED)
    summary = run(size=least, rounding="nearest", **SIZED)
    assert (tmp_path / "out" / "model.safetensors").stat().st_size <= read_size(least)
    assert {grid[0] for name, grid in summary["grids"].items() if name != "embedding"} == {"2"}


def test_the_knapsack_finds_the_plan_that_trying_them_all_would(tmp_path):
    checkpoint = tiny_models.save(tiny_models.model("llama", num_hidden_layers=1), tmp_path)
    settings = Settings(checkpoint.name, None, (), seq_len=32, size=10**6, group_sizes=(32,), group_size=32)
    subject = examine(settings)
    file_format = open_format(subject, settings)
    menu = Menu(subject.parts, file_format, settings)
    choices = {part.name: file_format.choices(part) for part in menu.parts}
    rng = np.random.default_rng(0)
    harm = {
        name: {choice.grid.name: rng.lognormal() / 4**choice.grid.bits for choice in offered if choice.grid}
        for name, offered in choices.items()
    }

    def total(plan):
        return sum(harm[name][choice.grid.name] for name, choice in plan.items() if choice.grid)

    plans = [dict(zip(choices, each, strict=True)) for each in itertools.product(*choices.values())]
    least = menu.bytes(menu.smallest())
    for size in (least, least + 1500, least + 4000, least + 27_000, 10**15):
        best = menu.least_harm(harm, size)
        assert menu.bytes(best) <= size
        assert total(best) == pytest.approx(min(total(plan) for plan in plans if menu.bytes(plan) <= size))


@pytest.mark.parametrize(
    ("variant", "dtype"), [("llama", "bfloat16"), ("qwen3", "float16"), ("opt-350m", "float32"), ("gpt2", "float32")]
)
def test_a_parts_harm_is_near_the_divergence_of_the_model_with_it_rounded(variant, dtype, tmp_path):
    """For one layer of a group too, and for tied and untied tables."""
    checkpoint = tiny_models.save(tiny_models.model(variant), tmp_path)
    tokens = tiny_models.tokens(40)
    profiles, _ = tiny_models.calibrate(checkpoint, tokens[:2])
    profiles = {name: replace(profile, exponent=None) for name, profile in profiles.items()}
    grids = [Quantizer(5, 16), Quantizer(7, 16)]
    parts = {part.name: part for part in menu_of(checkpoint, group_size=16).parts}
    path, shape = list(parts["1.qkv"].shapes.items())[-1]
    parts["1.v"] = replace(parts["1.qkv"], name="1.v", shapes={path: shape})
    candidates = [Candidate(part, grids) for part in parts.values()]
    with tiny_models.pipeline(Checkpoint(checkpoint.name, dtype), tokens) as pipeline:
        harm = pipeline.harm(candidates, profiles)
    assert harm.keys() == parts.keys()

    for name in {"1.v", "0.up", "1.down", "embedding", "head"} & parts.keys():
        assert 0.5 < harm[name]["5g16"] / divergence_with(checkpoint, parts[name], grids[0], tokens) < 2, name
        assert 10 < harm[name]["5g16"] / harm[name]["7g16"] < 30


def divergence_with(checkpoint, part, grid, tokens):
    model = tiny_models.load(checkpoint)
    layers = [model.get_submodule(path) for path in part.shapes]
    reader = model.lm_head if layers[0].weight is model.lm_head.weight else layers[0]
    seen = []
    with reader.register_forward_pre_hook(lambda _, args: seen.append(args[0].flatten(0, -2))):
        wanted = model(tokens).logits[:, :-1].log_softmax(-1)
    for layer in layers:
        weights = matrix(layer)
        hessian = seen[0].T @ seen[0] if seen[0].is_floating_point() else torch.eye(weights.shape[1])
        weights.copy_(Compensation(hessian, 1.0).round(weights.contiguous(), grid).dense())
    got = model(tokens).logits[:, :-1].log_softmax(-1)
    return float((wanted.exp() * (wanted - got)).sum(-1).mean())


def test_the_part_that_matters_gets_the_bits(run, tmp_path):
    model = tiny_models.model("llama")
    model.model.layers[0].mlp.down_proj.weight.data *= 1e-3
    summary = run(tiny_models.save(model, tmp_path / "model").name, size="33kB", rounding="nearest", **SIZED)
    bits = {name: int(grid[0]) for name, grid in summary["grids"].items()}
    assert bits["0.up"] == bits["0.down"] == 2
    assert min(bits["1.up"], bits["1.down"]) >= 4


def test_the_parts_are_weighed_once_for_every_size(run, arguments, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(sequential, "compensate", interrupt)
        assert main(arguments(size="42kB", **SIZED)) == 130
    monkeypatch.setattr(harms, "weigh", interrupt)
    small = run(size="42kB", **SIZED)
    assert small["evaluations"] == 0
    assert list(small["perplexity"]) == ["unquantized", "gptq", "lipray"]
    assert "vLLM cannot" in small["engines"]

    large = run(size="75kB", embedding_bits=16, **SIZED | {"budget": 3})
    assert (large["evaluations"], large["grids"]["embedding"]) == (3, None)
    assert "should vLLM" in large["engines"]
    assert large["engines"] in (tmp_path / "out" / "README.md").read_text()
    assert small["saved"]["bytes"] <= 42_000 < large["saved"]["bytes"] <= 75_000
    assert large["saved"]["bytes"] == (tmp_path / "out" / "model.safetensors").stat().st_size


def test_the_bytes_of_a_plan_are_those_of_its_tensors(run, tmp_path):
    """Only the header is guessed, and from above. These widths and sizes fill no whole words."""
    model = tiny_models.model("llama", hidden_size=48, intermediate_size=80, head_dim=12).bfloat16()
    checkpoint = tiny_models.save(model, tmp_path / "model")
    options = {"bits": 7, "group_size": 16, "embedding_bits": 8}
    run(checkpoint.name, rounding="nearest", budget=0, **SMALL, **options)
    file = (tmp_path / "out" / "model.safetensors").read_bytes()
    header = 8 + int.from_bytes(file[:8], "little")
    menu = menu_of(checkpoint, **options)
    norms = 5 * 48 * 2
    assert menu.bytes(menu.smallest()) - menu.overhead == len(file) - header - norms
    assert header + norms < menu.overhead < 1.5 * (header + norms)


def test_layers_with_grids_of_their_own_are_rounded_as_each_would_be_alone(trained):
    network = Network(trained.on_cpu(), 32)
    group = network.family.groups[0]
    grids = dict(zip(network.family.paths(0, group), [Quantizer(2, 16), Quantizer(6, 32)], strict=False))
    default = Quantizer(4, 16)
    inputs = torch.randn((100, 32), generator=torch.Generator().manual_seed(0))
    gptq = Compensation(inputs.T @ inputs, 0.1)
    weights, rows = network.original(0, group), network.rows(0, group)
    stacked = gptq.round(weights, group_grid(network, 0, group, grids, default))
    for layer, alone, grid in zip(stacked.split(rows), weights.split(rows), [*grids.values(), default], strict=True):
        assert (layer.codes == gptq.round(alone, grid).codes).float().mean() > 0.98


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bits": 4}, "not both"),
        ({"size": "lots"}, "such as 100MB"),
        ({"embedding_bits": 4}, "must be one of 8, 16 for this model and format, not 4"),
        ({"embedding_bits": 0}, "--embedding-bits must be 16, or"),
        ({"autoawq": True}, "Leave out --autoawq"),
        ({"group_size": 24}, "does not divide"),
        ({"format": "exl3"}, "--format must be one of"),
        ({"format": "gguf", "group_size": 32}, "Leave out --group-size"),
    ],
)
def test_options_that_do_not_go_with_a_size_are_refused(refusal, changes, message):
    assert message in refusal(**SIZED | {"size": "50kB"} | changes)


def test_a_family_that_is_saved_dense_takes_no_size(refusal, tmp_path):
    model = tiny_models.save(tiny_models.model("gpt2"), tmp_path / "gpt2")
    assert "saved at full size. Leave out --size" in refusal(model.name, size="1GB", **SIZED)
