"""Folders that released versions left, finished or killed with SIGKILL, open whole and go on."""

import json
import zipfile
from pathlib import Path

import gguf
import pytest

import lipray
from lipray_awq.cli import main

COMMON = (
    "model --calibration text.txt --seq-len 32 --calibration-tokens 256 --search-tokens 64 --eval-tokens 128 "
    "--dtype float32 --json"
)
FLAGS = {"bits": "--bits 4 --group-size 32", "size": "--size 24kB", "gguf": "--format gguf --size 28kB"}
JOBS = ["aea06c5-bits", "0c5ecff-bits", "0c5ecff-size", "0c5ecff-gguf"]


@pytest.fixture
def again(tmp_path, monkeypatch, capsys):
    """Repeats the command that made a folder."""
    with zipfile.ZipFile(Path(__file__).with_name("released-jobs.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)

    def again(out, *more):
        code = main([*COMMON.split(), *FLAGS[out.name.split("-")[1]].split(), f"--out={out}", *more])
        printed = capsys.readouterr()
        assert code == 0, printed.err
        return json.loads(printed.out), printed.err

    return again


def weights(out):
    if (out / "model.gguf").exists():
        return [tensor.data.tobytes() for tensor in gguf.GGUFReader(out / "model.gguf").tensors]
    return (out / "model.safetensors").read_bytes()


@pytest.mark.parametrize("job", JOBS)
def test_a_finished_job_keeps_its_weights_and_gets_its_sources_files(again, job):
    out = Path(f"{job}-finished")
    released, before = json.loads((out / "lipray.json").read_text()), weights(out)
    summary, log = again(out)
    assert not any(word in log for word in ("grid", "weighing", "rounding", "tuning", "measuring", "edits"))
    assert weights(out) == before
    assert released.keys() <= summary.keys()
    assert all(summary[key] == released[key] for key in ("kept", "exponents", "evaluations"))
    assert summary["perplexity"] == pytest.approx(released["perplexity"])
    if job.endswith("gguf"):
        assert gguf.GGUFReader(out / "model.gguf").fields["tokenizer.ggml.eot_token_id"].contents() == 7
    else:
        assert json.loads((out / "config.json").read_text())["rope_theta"] == 500
        for name in ("tokenizer.json", "tokenizer_config.json", "generation_config.json"):
            assert (out / name).read_bytes() == Path("model", name).read_bytes()


@pytest.mark.parametrize("job", JOBS)
def test_a_killed_job_goes_on(again, job):
    """Those with --bits were killed in the search that was then the default, and the others in GPTQ."""
    out, finished = Path(f"{job}-killed"), json.loads(Path(f"{job}-finished/lipray.json").read_text())
    store = out / "lipray" / "sweep-mixed.db"
    trials = lipray.load(store).trials[:5] if job.endswith("bits") else []
    summary, log = again(out)
    assert not any(word in log for word in ("grid", "weighing", "unquantized"))
    assert summary["evaluations"] == finished["evaluations"]
    assert summary["perplexity"]["gptq"] == pytest.approx(finished["perplexity"]["gptq"], rel=0.05)
    if trials:
        assert lipray.load(store).trials[:5] == trials


def test_a_finished_job_takes_more_work_and_keeps_earlier_edits(again):
    out = Path("aea06c5-bits-finished")
    edits = {name: (out / name).read_text() + "\n" for name in ("README.md", "tokenizer_config.json")}
    for name, text in edits.items():
        (out / name).write_text(text)
    summary, _ = again(out, "--budget=18", "--tuning")
    assert summary["evaluations"] == 18
    assert summary["tuning"]["kl_before"] > 0
    assert {name: (out / name).read_text() for name in edits} == edits
