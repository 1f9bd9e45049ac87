import pytest
import torch
from safetensors.torch import load_file

import tiny_models
from lipray_awq import network, stages, tuning
from lipray_awq.rounding import Quantizer, Rounded

TOKENS = tiny_models.tokens(20)
SMALL = {"budget": 0, "calibration_tokens": 256, "search_tokens": 64, "eval_tokens": 64}


def divergence(checkpoint, model, tokens):
    original, changed = tiny_models.load(checkpoint), tiny_models.load(checkpoint, model)
    wanted, got = (each(tokens).logits[:, :-1].log_softmax(-1) for each in (original, changed))
    return float((wanted.exp() * (wanted - got)).sum(-1).mean())


@pytest.mark.parametrize(("variant", "recomputes"), [("llama", False), ("opt-350m", True), ("gpt2", False)])
def test_tuning_wins_back_a_wrong_scale_and_moves_no_code(variant, recomputes, tmp_path, monkeypatch):
    if recomputes:
        monkeypatch.setattr(tuning, "MOST_KEPT_WEIGHTS", 0)
    checkpoint = tiny_models.save(tiny_models.model(variant), tmp_path)
    fitted, check = TOKENS.split(16)
    blocks = tiny_models.rounded(checkpoint, fitted, stages.Recipe("nearest"), quantizer=Quantizer(8, 16))
    wrong = [{name: layer.rescaled(torch.tensor(1.2)) for name, layer in block.items()} for block in blocks]
    with tiny_models.pipeline(checkpoint, fitted, check=check) as pipeline:
        tuned, found = pipeline.tune("wrong", wrong, torch.float32)
        (before, after), tuned = found["kl"], list(tuned)
    assert before == pytest.approx(divergence(checkpoint, wrong, check), rel=0.01)
    assert after == pytest.approx(divergence(checkpoint, tuned, check), rel=0.01)
    assert after < 0.95 * before
    for old, new in zip(wrong[:-1], tuned[:-1], strict=True):
        assert any("norm" in name or "ln_" in name for name in new)
        for name, layer in old.items():
            assert isinstance(new[name], Rounded)
            assert torch.equal(new[name].codes, layer.codes)


@pytest.mark.parametrize("variant", tiny_models.VARIANTS)
def test_the_text_that_a_model_writes_comes_with_its_features(variant, tmp_path, monkeypatch):
    monkeypatch.setattr(network, "SAMPLED_TOKENS", 64)
    model = network.Network(tiny_models.save(tiny_models.model(variant), tmp_path).on_cpu(), 32).hold_all()
    tokens, features = model.sample(TOKENS[:3, 0], 32)
    assert torch.equal(tokens[:, 0], TOKENS[:3, 0])
    assert torch.allclose(features.flatten(0, 1), model.forward(tokens), atol=1e-4)


def test_words_are_drawn_by_their_chances():
    chances = torch.tensor([0.1, 0, 0.6, 0.3])
    words = network.draw_words(chances.expand(10_000, -1), torch.Generator().manual_seed(0))
    assert torch.allclose(words.bincount() / len(words), chances, atol=0.02)


def test_tuning_costs_no_bytes_and_no_tuning_leaves_it_out(run, tmp_path):
    options = SMALL | {"bits": 2, "calibration_tokens": 1024, "calibration": tiny_models.TRAINED_SAMPLE}
    file = tmp_path / "out" / "model.safetensors"
    tuned, tuned_tensors = run(**options), load_file(file)
    tuned_tensors = {name: tensor.clone() for name, tensor in tuned_tensors.items()}
    assert tuned["kept"] == "tuned"
    assert tuned["tuning"]["kl_after"] < tuned["tuning"]["kl_before"]
    assert "tuning" not in run(**options)["log"]
    plain = run(no_tuning=True, **options)
    assert (plain["kept"], plain["tuning"]) == (tuned["tuning"]["stage"], None)
    assert plain["saved"] == tuned["saved"]
    changed = {name for name, tensor in load_file(file).items() if not torch.equal(tensor, tuned_tensors[name])}
    assert changed == {name for name in tuned_tensors if name.endswith(("weight_scale", "norm.weight"))}


def test_tuning_that_harms_the_check_text_is_dropped(run, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "_RATE", 5)
    summary = run(**SMALL)
    assert summary["tuning"]["kl_after"] > summary["tuning"]["kl_before"]
    assert summary["perplexity"]["lipray"] == summary["perplexity"][summary["tuning"]["stage"]]
    assert "and was dropped" in (tmp_path / "out" / "README.md").read_text()


def test_a_model_too_large_to_tune_is_saved_untuned(run, tmp_path, monkeypatch):
    def short_of_memory(*_):
        raise torch.OutOfMemoryError("CUDA out of memory.")

    monkeypatch.setattr(tuning, "_gradient", short_of_memory)
    summary = run(**SMALL)
    assert "the tuning ran out of memory" in summary["log"]
    assert summary["tuning"] is None
    assert (tmp_path / "out" / "config.json").exists()
