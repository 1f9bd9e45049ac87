import json
import subprocess
import sys

import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoTokenizer

import tiny_models
from lipray_awq import export, stages
from lipray_awq.cli import main
from lipray_awq.rounding import Quantizer
from lipray_awq.settings import Settings
from lipray_awq.text import load_texts

TOKENS = tiny_models.tokens(4)

# For each folder named on standard input, writes what plain transformers makes of its ids.safetensors.
PLAIN = """
import sys
sys.modules["lipray"] = sys.modules["lipray_awq"] = None
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

torch.set_num_threads(1)
for folder in map(str.strip, sys.stdin):
    model, info = AutoModelForCausalLM.from_pretrained(folder, output_loading_info=True)
    assert not any(info.values()), info
    ids = load_file(folder + "/ids.safetensors")["ids"]
    with torch.no_grad():
        output = model(ids, labels=ids)
    prompt = AutoTokenizer.from_pretrained(folder)("The", return_tensors="pt")["input_ids"]
    more = model.generate(prompt, min_new_tokens=3, max_new_tokens=3)[0, prompt.shape[1] :]
    save_file({"logits": output.logits[:4], "loss": output.loss, "more": more}, folder + "/found.safetensors")
    print("done", flush=True)
"""


def build(checkpoint, quantizer):
    profiles, exponents = tiny_models.calibrate(checkpoint, TOKENS, quantizer)
    return tiny_models.rounded(checkpoint, TOKENS, stages.Recipe("gptq", exponents, 0.3), profiles, quantizer)


@pytest.fixture(scope="module")
def in_plain_transformers():
    """One process serves all the tests, since it takes seconds to import transformers."""
    with subprocess.Popen(
        [sys.executable, "-c", PLAIN], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as plain:

        def found(folder, ids):
            save_file({"ids": ids.contiguous()}, folder / "ids.safetensors")
            print(folder, file=plain.stdin, flush=True)
            assert "done\n" in plain.stdout
            return load_file(folder / "found.safetensors")

        yield found


def test_each_family_loads_without_lipray_and_gives_the_same_logits(in_plain_transformers, tmp_path):
    for k, variant in enumerate(tiny_models.VARIANTS):
        model, quantizer, out = tiny_models.model(variant), Quantizer(2 + k % 7, 16), tmp_path / f"{variant}-out"
        checkpoint = tiny_models.save(model, tmp_path / variant)
        blocks = build(checkpoint, quantizer)
        saved = tiny_models.write(checkpoint, blocks, quantizer, out)
        tiny_models.tokenizer().save_pretrained(out)
        packed = [name for name in load_file(out / "model.safetensors") if name.endswith("weight_packed")]
        assert (saved.format, len(packed)) == (
            ("dense", 0) if variant == "gpt2" else ("compressed-tensors", saved.layers)
        )
        model = tiny_models.load(checkpoint, blocks)
        found = in_plain_transformers(out, TOKENS)
        torch.testing.assert_close(found["logits"], model(TOKENS).logits, atol=1e-5, rtol=0, msg=variant)
        assert len(found["more"]) == 3


def test_the_checkpoint_has_the_reported_perplexity(
    in_plain_transformers, arguments, trained, text_file, tmp_path, capsys
):
    """A packed bfloat16 model, and the real distilgpt2, which is stored in float32 but may be computed in bfloat16."""
    tiny_models.save(tiny_models.load(trained).bfloat16(), tmp_path / "half")
    jobs = {tmp_path / "half": {}, "distilbert/distilgpt2": {"group_size": 128, "rounding": "nearest", "budget": 0}}
    sizes = {"seq_len": 32, "calibration_tokens": 128, "eval_tokens": 512, "search_tokens": 64}
    for k, (model, options) in enumerate(jobs.items()):
        out = tmp_path / f"out{k}"
        assert main(arguments(model, out=out, dtype="auto", json=True, **sizes, **options)) == 0
        perplexity = json.loads(capsys.readouterr().out)["perplexity"]
        texts = load_texts(Settings("", out, (str(text_file),), **sizes), AutoTokenizer.from_pretrained(out))
        found = in_plain_transformers(out, texts.held_out[str(text_file)])
        assert float(found["loss"].exp()) == pytest.approx(perplexity["lipray"], rel=0.005)
    assert perplexity["unquantized"] < perplexity["awq"] < perplexity["rtn"]  # distilgpt2's


@pytest.mark.parametrize(("variant", "size"), [("qwen2", "33kB"), ("mistral", "38kB"), ("opt", "44kB")])
def test_a_checkpoint_of_mixed_widths_is_the_model_that_was_measured(
    in_plain_transformers, run, text_file, tmp_path, variant, size
):
    """With a tied embedding, and with a head of its own."""
    checkpoint = tiny_models.save(tiny_models.model(variant), tmp_path / variant)
    sizes = {"seq_len": 32, "calibration_tokens": 128, "eval_tokens": 128, "search_tokens": 64}
    summary = run(checkpoint.name, size=size, bits=None, group_size=None, budget=None, embedding_bits=8, **sizes)
    assert len(set(summary["grids"].values())) > 2
    texts = load_texts(Settings("", tmp_path, (str(text_file),), **sizes), tiny_models.tokenizer())
    found = in_plain_transformers(tmp_path / "out", texts.held_out[str(text_file)])
    assert float(found["loss"].exp()) == pytest.approx(summary["perplexity"]["lipray"], rel=1e-5)


def test_a_large_checkpoint_is_cut_into_files(in_plain_transformers, trained, tmp_path, monkeypatch):
    blocks = build(trained, tiny_models.QUANTIZER)
    tiny_models.tokenizer().save_pretrained(tmp_path)
    tiny_models.write(trained, blocks, tiny_models.QUANTIZER, tmp_path)
    monkeypatch.setattr(export, "_SHARD_BYTES", 20_000)
    tiny_models.write(trained, blocks, tiny_models.QUANTIZER, tmp_path)
    assert [path.name[-18:] for path in tmp_path.glob("model*.safetensors")] == ["-00002.safetensors"] * 2
    export.load_saved(tmp_path, 3, trusted=False)
    wanted = tiny_models.load(trained, blocks)(TOKENS).logits
    torch.testing.assert_close(in_plain_transformers(tmp_path, TOKENS)["logits"], wanted, atol=1e-4, rtol=0)
    with pytest.raises(RuntimeError, match=r"no tensor model\.layers\.3"):
        export.load_saved(tmp_path, 4, trusted=False)


def test_autoawqs_format(trained, tmp_path):
    quantizer = Quantizer(4, 16)
    blocks = build(trained, quantizer)
    tiny_models.write(trained, blocks, quantizer, tmp_path, autoawq=True)
    tensors, rounded = load_file(tmp_path / "model.safetensors"), blocks[1]["mlp.up_proj.weight"]
    for name, values in (("qweight", rounded.codes), ("qzeros", rounded.zero)):
        words = tensors[f"model.layers.1.mlp.up_proj.{name}"]
        assert words.dtype == torch.int32
        for nibble, column in enumerate((0, 2, 4, 6, 1, 3, 5, 7)):
            assert ((words >> 4 * nibble) & 15).tolist() == values[column::8].T.tolist()
    assert torch.equal(tensors["model.layers.1.mlp.up_proj.scales"], rounded.step.T.half())
    assert json.loads((tmp_path / "config.json").read_text())["quantization_config"]["quant_method"] == "awq"


def test_a_model_with_nothing_packed_or_with_a_nan_is_not_saved(trained, tmp_path):
    blocks = build(trained, tiny_models.QUANTIZER)
    blocks[2]["mlp.up_proj.weight"].step[0, 0] = torch.nan
    for tensors, message in (([{}] * 4, "No layer"), (blocks, "2.mlp.up_proj.weight_scale is not finite")):
        with pytest.raises(RuntimeError, match=message):
            tiny_models.write(trained, tensors, tiny_models.QUANTIZER, tmp_path)
    assert not [path for name in ("config.json", "*.safetensors") for path in tmp_path.rglob(name)]
