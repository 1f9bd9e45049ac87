"""The saved model follows its source, keeps a user's edits, and loads. By default only stages that pay are run."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import gguf
import pytest
import torch
from safetensors.torch import load_file, save_file
from tokenizers import AddedToken, Tokenizer, pre_tokenizers
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaTokenizer

import llama_programs
import tiny_models
from lipray_awq import export
from lipray_awq.cli import main
from lipray_awq.gguf.writing import ModelFile, packed

SMALL = {"calibration_tokens": 64, "search_tokens": 32, "eval_tokens": 64, "budget": None}
QUICK = SMALL | {"no_tuning": True}
GGUF = QUICK | {"format": "gguf", "bits": 4, "group_size": None}


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def config_of(folder):
    return json.loads((folder / "config.json").read_text())


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def source(tmp_path):
    """Laid out as SmolLM2 is, with a rule and a key that transformers 5 would not save."""
    folder = llama_programs.save(tiny_models.model("llama", num_hidden_layers=1), tmp_path / "source")
    rules = Tokenizer.from_file(str(folder / "tokenizer.json"))
    rules.pre_tokenizer = pre_tokenizers.Sequence([pre_tokenizers.Digits(True), pre_tokenizers.ByteLevel(False)])
    rules.save(str(folder / "tokenizer.json"))
    (folder / "tokenizer_config.json").write_text('{"tokenizer_class": "GPT2Tokenizer"}')
    config = {key: value for key, value in config_of(folder).items() if key not in ("rope_parameters", "dtype")}
    (folder / "config.json").write_text(json.dumps(config | {"rope_theta": 500.0, "torch_dtype": "float32"}))
    (folder / "chat_template.jinja").write_text("first")
    return folder


def test_a_checkpoint_has_its_sources_files_and_keys_and_nothing_private(run, source, out, tmp_path):
    edit(source / "generation_config.json", temperature=0.5, do_sample=False)
    edit(source / "config.json", _name_or_path=str(source))
    (source / "train.py").write_text("key = 'secret'")
    run(source, bits=4, autoawq=True, **QUICK)
    kept = {key: value for key, value in config_of(source).items() if key != "_name_or_path"}
    for folder, dtype in ((out, "float32"), (out / "autoawq", "float16")):
        for name in ("tokenizer.json", "tokenizer_config.json", "chat_template.jinja", "generation_config.json"):
            assert (folder / name).read_bytes() == (source / name).read_bytes()
        assert config_of(folder).items() >= (kept | {"torch_dtype": dtype}).items()
    assert not (out / "train.py").exists()
    for name in ("README.md", "lipray.json", "config.json"):
        assert str(tmp_path.parent) not in (out / name).read_text()


def test_the_output_follows_its_source_without_rounding_again(run, source, out):
    run(source, **QUICK)
    (source / "chat_template.jinja").unlink()
    edit(source / "tokenizer_config.json", chat_template="second")
    edit(source / "config.json", eos_token_id=9)
    assert "rounding" not in run(source, **QUICK)["log"]
    assert AutoTokenizer.from_pretrained(out).chat_template == "second"
    assert config_of(out)["eos_token_id"] == 9


def test_a_config_that_changes_the_model_runs_the_stages_again(run, source, out, tmp_path):
    options = QUICK | {"budget": 3}
    first = run(source, **options)
    edit(source / "config.json", rope_theta=5.0)
    second, fresh = run(source, **options), run(source, out=tmp_path / "fresh", **options)
    assert first["perplexity"] != second["perplexity"] == fresh["perplexity"]
    assert (out / "model.safetensors").read_bytes() == (tmp_path / "fresh" / "model.safetensors").read_bytes()
    assert config_of(out)["rope_theta"] == 5
    assert len(list(out.glob("lipray/earlier-*/sweep-mixed.db"))) == 1


def test_a_model_with_one_row_retrained_is_another_model(run, arguments, source, capsys):
    run(source, **QUICK)
    tensors = {name: tensor.clone() for name, tensor in load_file(source / "model.safetensors").items()}
    tensors["model.embed_tokens.weight"][5, 1:] += 1
    save_file(tensors, source / "model.safetensors", {"format": "pt"})
    assert main(arguments(source, **QUICK)) == 2
    assert "the digest of the model's weights" in capsys.readouterr().err


def test_edits_outlast_new_weights_and_an_interrupted_save(run, arguments, source, out, monkeypatch):
    run(source, **QUICK)
    (source / "chat_template.jinja").write_text("second")
    run(source, **QUICK)
    edits = {"README.md": "Mine.", "chat_template.jinja": "first", "autoawq/notes.txt": "Mine too."}
    (out / "autoawq").mkdir()
    for name, text in edits.items():
        (out / name).write_text(text)
    edit(out / "config.json", eos_token_id=9)

    def interrupted(_, folder):
        (folder / "config.json").unlink()
        raise KeyboardInterrupt

    with monkeypatch.context() as patched:
        patched.setattr(export, "_publish", interrupted)
        assert main(arguments(source, embedding_bits=8, **QUICK)) == 130
    assert "README.md is not as the job wrote it" in run(source, embedding_bits=8, **QUICK)["log"]
    assert {name: (out / name).read_text() for name in edits} == edits
    assert not (out / "autoawq" / "config.json").exists()
    assert (config_of(out)["eos_token_id"], config_of(out)["quantization_config"]["format"]) == (9, "mixed-precision")


def test_a_head_of_its_own_is_kept_though_the_config_says_tied(run, out, tmp_path):
    model = tiny_models.model("llama", tie_word_embeddings=False)
    source = Path(tiny_models.save(model, tmp_path / "source").name)
    edit(source / "config.json", tie_word_embeddings=True)
    run(source, bits=8, embedding_bits=8, **QUICK)
    tokens = tiny_models.tokens(2)
    wanted, found = (each(tokens).logits.detach() for each in (model, AutoModelForCausalLM.from_pretrained(out)))
    assert (found - wanted).norm() < 0.05 * wanted.norm()


def test_a_job_whose_output_would_not_load_fails_before_its_stages(arguments, source, capsys, monkeypatch):
    pack = export._packed
    monkeypatch.setattr(export, "_packed", lambda *args: pack(*args) | {"stray": torch.zeros(1)})
    assert main(arguments(source, **QUICK)) == 1
    errors = capsys.readouterr().err
    assert "does not load" in errors
    assert "measuring" not in errors


@pytest.mark.parametrize(("name", "options"), [("model.safetensors", QUICK), ("model.gguf", GGUF)], ids=["hf", "gguf"])
def test_a_saved_model_that_was_cut_short_is_written_again(run, source, out, name, options):
    run(source, **options)
    whole = (out / name).read_bytes()
    (out / name).write_bytes(whole[:-100])
    assert "does not load" in run(source, **options)["log"]
    assert (out / name).read_bytes() == whole


def test_an_unmerged_adapter_is_refused(refusal, source, tmp_path):
    (source / "adapter_config.json").write_text('{"peft_type": "LORA"}')
    assert "merge_and_unload" in refusal(source)
    (tmp_path / "alone").mkdir()
    shutil.move(source / "adapter_config.json", tmp_path / "alone")
    assert "merge_and_unload" in refusal(tmp_path / "alone")
    tensors = {name: tensor.clone() for name, tensor in load_file(source / "model.safetensors").items()}
    tensors["model.layers.0.self_attn.q_proj.lora_A"] = torch.ones((2, 32))
    save_file(tensors, source / "model.safetensors", {"format": "pt"})
    assert "merge_and_unload" in refusal(source)


def test_a_gguf_file_follows_its_source_until_it_is_edited(run, source, out):
    def read():
        reader = gguf.GGUFReader(out / "model.gguf")
        return reader.fields["tokenizer.chat_template"].contents(), [each.data.tobytes() for each in reader.tensors]

    run(source, **GGUF)
    _, tensors = read()
    (source / "chat_template.jinja").write_text("second, and much longer than the first")
    summary = run(source, **GGUF)
    assert "rounding" not in summary["log"]
    assert read() == ("second, and much longer than the first", tensors)
    assert summary["saved"]["bytes"] == (out / "model.gguf").stat().st_size
    (out / "model.gguf").write_bytes((out / "model.gguf").read_bytes().replace(b"second", b"edited"))
    assert run(source, embedding_bits=16, **GGUF)["grids"]["embedding"] is None
    assert read()[0].startswith("edited")


@llama_programs.needed
def test_llama_cpp_stops_at_the_end_tokens_and_one_too_many_is_named(run, source, out):
    edit(source / "generation_config.json", eos_token_id=[0, 1, 2, 3, 4, 5, 6])
    assert "as stop strings: &." in run(source, **GGUF)["engines"]
    command = ["llama-tokenize", "-m", out / "model.gguf", "--prompt", "a"]
    log = subprocess.run(command, capture_output=True, text=True, errors="replace", check=True).stderr
    assert {int(k) for k in re.findall(r"EOG token\s*= (\d+)", log)} == set(range(6))


@llama_programs.needed
@pytest.mark.parametrize("legacy", [False, True])
def test_a_space_after_special_tokens_is_named_where_llama_cpp_differs(legacy, tmp_path):
    words, merges = llama_programs.learned_merges("the user asks", pre_tokenizers.Metaspace())
    words = ["<unk>", "<s>", "</s>", *(f"<0x{byte:02X}>" for byte in range(256)), *sorted(words)]
    tokenizer = LlamaTokenizer({word: k for k, word in enumerate(words)}, merges, legacy=legacy)
    tokenizer.add_tokens([AddedToken("<turn>", normalized=False)], special_tokens=True)
    tokenizer.save_pretrained(tmp_path)
    model = tiny_models.model("llama", vocab_size=len(tokenizer), num_hidden_layers=1).requires_grad_(False)
    file = ModelFile("tiny", model.config, tokenizer)
    file.write(tmp_path / "tiny.gguf", [packed(dict(model.named_parameters()))])
    differs = llama_programs.tokenize(tmp_path / "tiny.gguf", "<turn>user") != tokenizer("<turn>user")["input_ids"]
    assert any("space after" in sentence for sentence in file.vocabulary.differences()) == differs == (not legacy)


@pytest.mark.parametrize(
    ("options", "searches", "tunes"),
    [
        ({"bits": 3}, False, True),
        ({"bits": 4}, False, False),
        ({"bits": 5, "method": "sweep"}, True, False),
        ({"rounding": "nearest"}, True, False),
        ({"bits": None, "group_size": None, "size": "1MB"}, False, False),
        ({"bits": 4, "group_size": None, "format": "gguf"}, False, False),
    ],
)
def test_only_stages_that_pay_run_unasked(run, source, options, searches, tunes):
    summary = run(source, **SMALL | options)
    assert (summary["evaluations"] > 0, summary["tuning"] is not None) == (searches, tunes)
