import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import lipray
import tiny_models
from lipray.runtime.local_ray import private_ray
from lipray_awq import export, job
from lipray_awq.cli import main
from lipray_awq.objective import Axes, ScaleLoss
from lipray_awq.pipeline import Pipeline
from lipray_awq.search import search
from lipray_awq.settings import METHODS, Settings
from lipray_awq.summary import Losses, scores

SCRIPT = Path(__file__).parents[2] / "scripts" / "quantize.py"

# Runs the script that it is given, and holds its search in the sixth evaluation until standard input closes.
HELD = """
import runpy, sys
import lipray
from lipray_awq.objective import ScaleLoss

def held(self, x, evaluate=ScaleLoss.__call__):
    if lipray.current_trial().id == 5:
        print("held", file=sys.stderr, flush=True)
        sys.stdin.read()
    return evaluate(self, x)

ScaleLoss.__call__ = held
runpy.run_path(sys.argv.pop(1), run_name="__main__")
"""


@pytest.fixture
def evaluated(monkeypatch):
    """The ids of the trials that the search evaluates in this process."""
    ids, evaluate = [], ScaleLoss.__call__

    def counted(self, x):
        ids.append(lipray.current_trial().id)
        return evaluate(self, x)

    monkeypatch.setattr(ScaleLoss, "__call__", counted)
    return ids


@pytest.fixture
def rank_stages(monkeypatch):
    """Sets the stages' order on the check text, best first. The held-out text ranks them the other way round.

    Which stage wins on a tiny model is down to the CPU's rounding.
    """
    order, searched = [], 0.123

    def ranked(self, title, *_):
        place = ["unquantized", *order].index(title.partition(",")[0])
        check, held_out = self._texts.sets[1:]
        return {"losses": [1.0 + place] * len(check) + [9.0 - place] * len(held_out)}

    monkeypatch.setattr(Pipeline, "measure", ranked)
    monkeypatch.setattr(job, "search", lambda _, axes, *__: (axes.exponents([searched] * len(axes.names)), 1))
    return order.extend


def test_the_whole_job_beats_awq_and_says_what_it_did(arguments, tmp_path, capsys):
    sizes = {"budget": 30, "calibration_tokens": 4096, "eval_tokens": 4096}
    assert main(arguments(calibration=tiny_models.TRAINED_SAMPLE, **sizes)) == 0
    output, out = capsys.readouterr(), tmp_path / "out"
    summary = json.loads((out / "lipray.json").read_text())
    perplexity = summary["perplexity"]
    assert perplexity["unquantized"] < perplexity["lipray"] < perplexity["awq"] < perplexity["rtn"]
    assert perplexity["lipray"] == perplexity[summary["kept"]]
    assert summary["won_back"]["lipray"]["interval"][0] > 0.1
    assert (summary["dimensions"], summary["evaluations"], len(summary["exponents"]["lipray"])) == (9, 30, 9)
    assert f"{perplexity['search']:.2f}" in next(line for line in output.out.splitlines() if "search alone" in line)
    assert "21 layers are quantised to 3 bits" in output.out
    assert summary["saved"]["bytes"] == (out / "model.safetensors").stat().st_size
    assert output.out.partition("\n\n")[0] in (out / "README.md").read_text()
    assert output.err.index("Humming") < output.err.index("Tokens:")
    assert "Tokens: 4,096 calibration, 512 search, 2,048 check, 4,096 held-out" in output.err
    for stage in ("AWQ's grid", "search", "gptq, rounding", "gptq, measuring"):
        assert any(line.startswith(f"{stage}: ") and line.endswith(" left") for line in output.err.splitlines())


def test_an_opt_of_24_layers_runs_on_two_gpu_actors_with_72_dimensions(run, refusal, tmp_path, monkeypatch):
    """The GPUs are only declared, which is enough to send every stage to a worker."""

    class Together(ScaleLoss):
        """After the start, which goes alone, waits for both workers. One could finish while the other loads."""

        def __call__(self, x):
            if lipray.current_trial().id > 0:
                (tmp_path / f"{os.getpid()}.up").touch()
                while len(list(tmp_path.glob("*.up"))) < 2:
                    time.sleep(0.05)
            return super().__call__(x)

    monkeypatch.setattr("lipray_awq.search.ScaleLoss", Together)
    checkpoint = tiny_models.save(tiny_models.model("opt", num_hidden_layers=24), tmp_path / "opt")
    sizes = {"calibration_tokens": 64, "eval_tokens": 64, "budget": 24, "rounding": "nearest"}
    with private_ray(num_cpus=2, num_gpus=2):
        assert "do not fit" in refusal(checkpoint.name, workers=2, gpus_per_worker=2, **sizes)
        summary = run(checkpoint.name, workers=2, gpus_per_worker=1, **sizes)
    trials = lipray.load(tmp_path / "out" / "lipray" / "sweep-mixed.db").trials
    assert (summary["dimensions"], len(trials[0].x), summary["saved"]["layers"]) == (72, 72, 24 * 6)
    assert [trial.status for trial in trials] == ["ok"] * 24
    assert len({trial.worker for trial in trials}) == 2
    assert trials[0].x.tolist() == [a for name, a in summary["exponents"]["awq"].items() if not name.endswith(".out")]
    assert set(summary["perplexity"]) == {"unquantized", "rtn", "awq", "search", "lipray"}


def test_every_method_runs_the_search_from_awqs_answer(run, tmp_path):
    for method in METHODS:
        budget = 62 if method == "sequool-subspace" else 8
        summary = run(method=method, budget=budget, rounding="nearest", search_tokens=32, eval_tokens=64)
        trials = lipray.load(tmp_path / "out" / "lipray" / f"{method}-mixed.db").trials
        assert summary["evaluations"] == budget
        assert trials[0].x.tolist() == list(summary["exponents"]["awq"].values())
        assert all(0 <= exponent <= 1 for exponent in summary["exponents"]["search"].values())


def test_a_killed_job_goes_on_to_the_same_model(run, arguments, refusal, evaluated, tmp_path):
    killed, options = tmp_path / "killed", {"budget": 20, "calibration_tokens": 512}
    command = [sys.executable, "-c", HELD, SCRIPT, *arguments(out=killed, **options)]
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=os.environ | {"OMP_NUM_THREADS": "1"}, **pipes) as first:
        try:
            assert "held\n" in first.stderr
            assert "Another job is writing" in refusal(out=killed, **options)
        finally:
            first.kill()
    resumed = run(out=killed, **options)
    assert "AWQ's grid" not in resumed["log"]
    assert evaluated == list(range(5, 20))
    whole = run(**options)
    assert resumed | {"log": ""} == whole | {"log": ""}
    assert (killed / "model.safetensors").read_bytes() == (tmp_path / "out" / "model.safetensors").read_bytes()


@pytest.mark.filterwarnings("error::lipray.LiprayWarning")
def test_a_finished_job_repeats_nothing_and_takes_a_larger_budget(run, evaluated, trained, tmp_path):
    first, again = run(), run()
    assert "rounding" not in again["log"]
    assert again["perplexity"] == first["perplexity"]
    moved = shutil.copytree(trained.name, tmp_path / "moved")
    assert run(moved, rounding="nearest", budget=12)["evaluations"] == 12
    assert evaluated == list(range(12))


def test_both_formats_are_saved_again_when_new_options_change_the_best_stage(run, rank_stages, tmp_path):
    rank_stages(["gptq", "awq", "search", "rtn"])
    files = [tmp_path / "out" / folder / "model.safetensors" for folder in ("", "autoawq")]
    assert run(bits=4, autoawq=True, no_tuning=True)["kept"] == "gptq"
    weights = [path.read_bytes() for path in files]
    assert "rounding" not in run(bits=4, autoawq=True, no_tuning=True)["log"]
    assert run(bits=4, rounding="nearest")["kept"] == "awq"
    assert all(path.read_bytes() != old for path, old in zip(files, weights, strict=True))


def test_evaluations_that_ran_out_of_memory_are_tried_again_by_the_same_command(
    run, arguments, tmp_path, capsys, monkeypatch, recwarn
):
    evaluate, failing = ScaleLoss.__call__, set(range(8))

    def short_of_memory(self, x):
        if lipray.current_trial().id in failing:
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return evaluate(self, x)

    monkeypatch.setattr(ScaleLoss, "__call__", short_of_memory)
    assert main(arguments(rounding="nearest")) == 1
    errors = capsys.readouterr().err + "".join(str(warning.message) for warning in recwarn)
    assert all(words in errors for words in ("CUDA out of memory", "same command tries them again", "fewer --workers"))
    assert "retry" not in errors
    failing = {2}
    assert "1 evaluation failed" in run(rounding="nearest")["log"]
    failing = set()
    assert "failed" not in run(rounding="nearest")["log"]
    trials = lipray.load(tmp_path / "out" / "lipray" / "sweep-mixed.db").trials
    assert [trial.status for trial in trials] == ["ok"] * 8


def test_workers_without_a_gpu_share_stay_off_the_gpus_that_they_see(trained, tmp_path, monkeypatch):
    """A torch without CUDA would fail at the first tensor that went to this GPU."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    minimize, devices = lipray.minimize, []

    def in_this_process(objective, box, *, args, workers, **options):
        devices.append(objective(*args).network.device.type)
        return minimize(objective, box, args=args, **options)

    monkeypatch.setattr(lipray, "minimize", in_this_process)
    tokens = tiny_models.tokens(2)
    profiles, _ = tiny_models.calibrate(trained.on_cpu(), tokens)
    axes = Axes(trained.open().family, profiles)
    settings = Settings("model", tmp_path, (), budget=1, workers=8)
    search(settings, axes, (trained, tiny_models.QUANTIZER, profiles, tokens), tmp_path)
    assert devices == ["cpu"]


def test_the_time_limit_ends_the_search_and_the_job_still_saves(run, tmp_path):
    assert run(budget=100_000, time_limit=0.2, rounding="nearest")["evaluations"] < 100_000
    assert (tmp_path / "out" / "config.json").exists()


@pytest.mark.parametrize(
    "order",
    [
        ["awq", "gptq", "search", "rtn"],
        ["rtn", "awq", "search", "gptq"],
        ["search", "search+gptq", "gptq", "awq", "rtn"],
        ["search+gptq", "gptq", "search", "awq", "rtn"],
    ],
    ids=lambda order: order[0],
)
def test_a_stage_that_loses_on_the_check_text_is_not_kept(run, rank_stages, order):
    """GPTQ runs on the searched scales only where they beat AWQ's."""
    rank_stages(order)
    summary = run(calibration_tokens=128, no_tuning=True)
    check, exponents = summary["check_perplexity"], summary["exponents"]
    assert sorted(check.keys() - {"unquantized", "lipray"}, key=check.get) == order
    assert summary["kept"] == order[0]
    assert summary["perplexity"]["lipray"] == summary["perplexity"][order[0]]
    assert exponents["lipray"] == {"awq": exponents["awq"], "rtn": None}.get(order[0], exponents["search"])


def test_a_channel_whose_scale_would_overflow_float16_is_named_and_left_neutral(run, tmp_path):
    model = tiny_models.model("opt").half()
    layers = model.model.decoder.layers
    layers[0].fc1.bias.data[3] = -10  # dead, and harmless
    layers[1].fc1.bias.data[3] = -20_000  # dead, so its scale is tiny, and the bias over that scale is infinite
    summary = run(
        tiny_models.save(model, tmp_path / "opt").name, dtype="float16", calibration_tokens=128, eval_tokens=64
    )
    assert summary["neutral"] == ["1.down"]
    assert "neutral scales for model.decoder.layers.1.fc2" in summary["log"]
    saved = load_file(tmp_path / "out" / "model.safetensors")
    assert all(tensor.isfinite().all() for tensor in saved.values())
    assert torch.equal(saved["model.decoder.layers.1.fc1.bias"], layers[1].fc1.bias.data)


def test_saving_is_tried_before_the_search(arguments, tmp_path, capsys, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(export, "write_tensors", full_disk)
    assert main(arguments()) == 1
    assert "No space left" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*.db"))
    monkeypatch.undo()
    assert main(arguments(rounding="nearest")) == 0


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"group_size": 24}, "does not divide the 32 inputs of self_attn.q_proj. Use 32 or 16."),
        ({"calibration_tokens": 1_000_000}, "Too little text"),
        ({"eval": os.devnull}, "Too little text"),
        ({"calibration": "missing.txt"}, "There is no file missing.txt"),
        ({"seq_len": 128}, "takes at most 64"),
        ({"bits": 9}, "--bits must be one of 2, 3, 4, 5, 6, 7, 8, not 9"),
        ({"autoawq": True}, "--bits must be 4 with --autoawq"),
        ({"method": "cgp"}, "cgp-adaptive"),
        ({"method": "sequool-subspace", "budget": 5}, "budget"),
        ({"damping": "nan"}, "--damping must be at least 0.001"),
        ({"budget": -1}, "--budget must be at least 0"),
        ({"gpus_per_worker": 1}, "need --workers"),
        ({"bugdet": 1}, "--budget"),
    ],
)
def test_bad_options_are_refused_before_any_work(refusal, changes, message):
    assert message in refusal(**changes)


def test_models_that_cannot_be_quantised_are_refused(refusal, tmp_path):
    for name, config, message in [
        ("other", {"model_type": "bert"}, "'bert' is not supported"),
        ("done", {"quantization_config": {"quant_method": "awq"}}, "quantised already"),
        ("partial", {"num_hidden_layers": 3}, "no weights for model.layers.2"),
        ("remote", {"model_type": "novel", "auto_map": {"AutoConfig": "novel.Config"}}, "--trust-remote-code"),
    ]:
        folder = Path(tiny_models.save(tiny_models.model("llama"), tmp_path / name).name)
        (folder / "config.json").write_text(json.dumps(json.loads((folder / "config.json").read_text()) | config))
        (folder / "novel.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
        assert message in refusal(folder)
    assert not (tmp_path / "ran").exists()
    assert "no folder with a config.json" in refusal(tmp_path / "nowhere")


def test_a_folder_that_holds_something_else_is_left_alone(run, refusal, trained, tmp_path):
    assert "holds something else" in refusal(out=trained.name)
    taken = tmp_path / "taken"
    run(out=taken, budget=0, rounding="nearest")
    before = {path: path.read_bytes() for path in taken.rglob("*") if path.is_file()}
    assert "--bits: 3 there, 4 now" in refusal(out=taken, bits=4)
    other = tiny_models.save(tiny_models.model("llama", num_hidden_layers=3), tmp_path / "other")
    assert "the model's fingerprint" in refusal(other.name, out=taken)
    assert before == {path: path.read_bytes() for path in taken.rglob("*") if path.is_file()}


def test_the_share_won_back():
    def losses(*perplexities):
        logs = torch.tensor(perplexities, dtype=torch.float64).log().tolist()
        return Losses(logs, [logs])

    found = {"unquantized": losses(10, 10), "awq": losses(20, 20), "search": losses(16, 9)}
    won = scores(found, ["text"])["won_back"]["search"]
    assert [won["share"], *won["interval"]] == pytest.approx([0.8, 0.4, 1.1])
    assert scores(found | {"awq": losses(9, 20)}, ["text"])["won_back"] == {"search": None}
