import json
import re

import gguf
import pytest
import torch
from transformers import AutoTokenizer

import llama_programs
import tiny_models
from lipray_awq.cli import main
from lipray_awq.sizes import read_size


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return llama_programs.save(tiny_models.trained(), tmp_path_factory.mktemp("model"))


@pytest.fixture
def run(model, text_file, tmp_path, capsys):
    """Returns the exit code, and the summary or else the error."""

    def run(*flags, model=model, out=tmp_path / "out"):
        sizes = ["--seq-len=64", "--calibration-tokens=1024", "--search-tokens=256", "--eval-tokens=128"]
        options = ["--format=gguf", "--dtype=float32", "--json", f"--calibration={text_file}", f"--out={out}"]
        code = main([str(model), *sizes, *options, *flags])
        printed = capsys.readouterr()
        return code, printed.err if code else json.loads(printed.out)

    return run


def types(path):
    return {tensor.name: tensor.tensor_type.name for tensor in gguf.GGUFReader(path).tensors if len(tensor.shape) == 2}


def test_a_size_is_met_from_the_least_that_is_named(run, tmp_path):
    code, error = run("--size=1KB")
    assert code == 2
    assert not (tmp_path / "out").exists()
    least = read_size(re.search(r"in this format is (.+?)\. Ask", error)[1])
    path = tmp_path / "out" / "model.gguf"
    for size in (least, least + 5000):
        code, summary = run(f"--size={size}B", "--no-tuning")
        assert code == 0
        assert size - 1000 < path.stat().st_size == summary["saved"]["bytes"] <= size
        assert sorted(types(path).values()) == sorted(summary["grids"].values())
    assert len(set(types(path).values())) > 1
    assert sorted(file.name for file in path.parent.iterdir()) == ["README.md", "lipray", "lipray.json", "model.gguf"]


@llama_programs.needed
def test_llama_cpp_runs_the_tuned_model_and_finds_it_closer_than_its_own(run, model, text_file, tmp_path):
    code, summary = run("--bits=4", "--embedding-bits=16", "--tuning")
    assert code == 0
    assert summary["kept"] == "tuned"
    path = tmp_path / "out" / "model.gguf"
    assert set(types(path).values()) == {"IQ4_NL", "F16"}
    assert re.fullmatch(r"the object[ -~\n]{8,}", llama_programs.generate(path, "the object", 8))

    original = tiny_models.trained().requires_grad_(False)
    peer = llama_programs.quantize(original, AutoTokenizer.from_pretrained(model), text_file, "IQ4_NL", tmp_path)
    assert llama_programs.divergence(path, original) < 0.85 * llama_programs.divergence(peer, original)


@llama_programs.needed
def test_wide_rows_get_the_k_types_and_scales_fold_into_them(run, tmp_path):
    wide = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "num_hidden_layers": 1}
    original = tiny_models.model("llama-full-attention", **wide).to(torch.bfloat16)
    code, _ = run("--bits=6", "--embedding-bits=5", model=llama_programs.save(original, tmp_path / "wide"))
    assert code == 0
    path = tmp_path / "out" / "model.gguf"
    found = types(path)
    assert found.pop("token_embd.weight") == found.pop("output.weight") == "Q5_K"
    assert set(found.values()) == {"Q6_K"}
    assert llama_programs.divergence(path, original.float()) < 0.015


@pytest.mark.parametrize(
    ("variant", "changes", "message"),
    [("opt", {}, "not 'opt'"), ("llama", {"intermediate_size": 48}, "down_proj.weight have 48 weights")],
)
def test_a_model_that_gguf_cannot_hold_is_refused_before_any_work(run, variant, changes, message, tmp_path):
    code, error = run(model=llama_programs.save(tiny_models.model(variant, **changes), tmp_path / "model"))
    assert code == 2
    assert message in error
    assert not (tmp_path / "out").exists()
