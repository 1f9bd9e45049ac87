from dataclasses import replace

import numpy as np
import pytest
import torch

import tiny_models
from lipray_awq import losses, objective, sequential, stages
from lipray_awq.network import Checkpoint, Network
from lipray_awq.objective import ScaleLoss
from lipray_awq.rounding import Quantizer
from tiny_models import QUANTIZER

TOKENS = tiny_models.tokens(8)


@pytest.fixture(scope="module")
def profiles(trained):
    return tiny_models.calibrate(trained, TOKENS)[0]


def test_a_step_requantises_only_what_changed_and_starts_at_its_block(trained, profiles, monkeypatch):
    loss = ScaleLoss(trained, QUANTIZER, profiles, TOKENS, "mixed")
    start, rounded, ran = np.array(loss.axes.start), [], []
    loss(start)
    names, real = {id(profile): name for name, profile in profiles.items()}, objective.scale_and_round
    monkeypatch.setattr(objective, "scale_and_round", lambda *args: rounded.append(names[id(args[3])]) or real(*args))
    for index, block in enumerate(loss.network.blocks):
        block.register_forward_hook(lambda *_, index=index: ran.append(index))

    def work(*changed):
        del rounded[:], ran[:]
        loss([0.77 if name in changed else exponent for name, exponent in zip(loss.axes.names, start, strict=True)])
        return rounded, ran

    assert work("1.up") == (["1.up"], [1, 2])
    assert work("1.up") == ([], [])
    assert work("1.up", "2.qkv") == (["2.qkv"], [2])
    assert work() == ([], [1, 2])
    assert work("0.down") == (["0.down"], [0, 1, 2])


@pytest.mark.parametrize("name", ["mixed", "perplexity", "kl"])
def test_a_step_gives_the_same_loss_as_a_fresh_model(trained, profiles, name):
    loss, rng = ScaleLoss(trained, QUANTIZER, profiles, TOKENS, name), np.random.default_rng(0)
    x, values = np.array(loss.axes.start), set()
    for step in range(30):
        x[rng.integers(len(x), size=2)] = rng.choice([0.1, 0.4, 0.7])
        values.add(value := loss(x))
        if step % 6 == 5:
            assert value == ScaleLoss(trained, QUANTIZER, profiles, TOKENS, name)(x)
    assert len(values) > 20


def test_running_out_of_memory_half_way_through_a_step_spoils_no_later_one(trained, profiles, monkeypatch):
    loss = ScaleLoss(trained, QUANTIZER, profiles, TOKENS, "mixed")
    start, install = loss.axes.start, loss.network.install
    expected = loss(start)

    def cut_short(*args):
        install(*args)
        raise torch.OutOfMemoryError

    with monkeypatch.context() as patch, pytest.raises(torch.OutOfMemoryError):
        patch.setattr(loss.network, "install", cut_short)
        loss([0.77] * len(start))
    assert loss(start) == expected


@pytest.mark.parametrize("variant", tiny_models.VARIANTS)
def test_the_blocks_and_the_folded_scales_reproduce_the_model(variant, tmp_path):
    model = tiny_models.model(variant)
    checkpoint = tiny_models.save(model, tmp_path)
    network = Network(checkpoint, 32).hold_all()
    plain = network.cross_entropy(network.forward(TOKENS), TOKENS).mean()
    assert float(plain) == pytest.approx(model(TOKENS, labels=TOKENS).loss.item(), rel=1e-5)

    # The objective divides by the scales where they stand. The built model has them folded into other layers.
    profiles, _ = tiny_models.calibrate(checkpoint, TOKENS)
    loss = ScaleLoss(checkpoint, QUANTIZER, profiles, TOKENS, "perplexity")
    x = np.linspace(0.2, 0.9, len(loss.axes.names))
    recipe = stages.Recipe("nearest", loss.axes.exponents(x))
    with tiny_models.pipeline(checkpoint, TOKENS) as pipeline:
        folded = pipeline.measure("", pipeline.round("", recipe, profiles))["losses"]
    assert np.mean(folded) == pytest.approx(np.log(loss(x)), rel=1e-6)
    assert np.mean(folded) != pytest.approx(float(plain), rel=1e-5)


def test_the_sampled_vocabulary_is_close_to_the_whole(tmp_path, monkeypatch):
    network = Network(tiny_models.save(tiny_models.model("llama", vocab_size=20_000), tmp_path), 32).hold_all()
    features = network.forward(TOKENS)
    disturbed = features + torch.randn(features.shape, generator=torch.Generator().manual_seed(0))
    sampled = losses.loss_function("mixed", network, TOKENS)
    monkeypatch.setattr(losses, "_SAMPLED_WORDS", 20_000)
    whole = losses.loss_function("mixed", network, TOKENS)
    assert len(sampled._head) < 3200 < len(whole._head)
    assert sampled(disturbed) == pytest.approx(whole(disturbed), abs=0.005)
    assert whole(disturbed) > whole(features) + 0.02
    assert losses.loss_function("kl", network, TOKENS)(features) == pytest.approx(0, abs=1e-5)


def test_bfloat16_copes_with_logits_far_from_zero(tmp_path):
    model = tiny_models.model("llama")
    model.lm_head.weight.data += 20
    tiny_models.save(model, tmp_path)
    network = Network(Checkpoint(str(tmp_path), "bfloat16"), 32).hold_all()
    found = network.cross_entropy(network.forward(TOKENS), TOKENS).mean()
    assert float(found) == pytest.approx(model(TOKENS, labels=TOKENS).loss.item(), abs=0.003)


@pytest.mark.parametrize("variant", tiny_models.VARIANTS)
def test_gptqs_streams_are_the_outputs_of_the_original_block_and_of_the_saved_one(variant, tmp_path):
    checkpoint = tiny_models.save(tiny_models.model(variant), tmp_path)
    profiles, exponents = tiny_models.calibrate(checkpoint, TOKENS[:2])
    network, recipe = Network(checkpoint, 32), stages.Recipe("gptq", exponents, 1.0)
    for kept_bytes in (0, 1 << 30):
        network.limits = replace(network.limits, kept_bytes=kept_bytes)
        tensors, streams = sequential.compensate(QUANTIZER, recipe, TOKENS, network, 0, None, profiles, {})
        for changes, stream in zip(({}, tensors), streams, strict=True):
            network.focus(0, changes)
            torch.testing.assert_close(stream, network.push(0, network.embed(TOKENS)), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("variant", ["llama", "opt", "gpt2"])
def test_aiming_at_the_residual_stream_makes_up_for_an_error_in_it(variant, tmp_path):
    checkpoint = tiny_models.save(tiny_models.model(variant), tmp_path).on_cpu()
    profiles, _ = tiny_models.calibrate(checkpoint, TOKENS)
    network = Network(checkpoint, 32)
    exact = network.embed(TOKENS)
    recipe = stages.Recipe("gptq", {}, 0.01)

    def error(family):
        network.family = family
        streams = exact.clone(), exact + 0.1
        _, (wanted, got) = sequential.compensate(Quantizer(8, 16), recipe, TOKENS, network, 0, streams, profiles, {})
        return (got - wanted).norm()

    unaware = replace(network.family, groups=tuple(replace(group, residual=False) for group in network.family.groups))
    assert error(network.family) < 0.5 * error(unaware)
