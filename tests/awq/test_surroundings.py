"""What the quantiser assumes of GPUs, disks, transformers, servers and its own docs."""

import os
import re
import runpy
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

import tiny_models
from lipray.files import write_atomically
from lipray_awq import cli, job, losses, stages, summary
from lipray_awq.devices import LIMITS
from lipray_awq.network import Checkpoint, Network
from lipray_awq.serving import serving_warnings
from lipray_awq.settings import Settings
from lipray_awq.workspace import open_workspace

ROOT = Path(__file__).parents[2]
TOKENS = tiny_models.tokens(8)


@pytest.mark.parametrize("device", ["cuda", "cpu"])
def test_a_piece_of_the_logits_is_small_whatever_the_vocabulary(trained, device):
    """Qwen's vocabulary, on tensors that have shapes and no memory."""
    network = Network(trained, seq_len=32)
    network.limits = LIMITS[device]
    network.head = torch.empty((151_936, 32), device="meta")
    pieces = list(network.logits(torch.empty((8192, 32), device="meta")))
    assert sum(map(len, pieces)) == 8192
    assert max(piece.nbytes for piece in pieces) < 300e6


def test_the_cross_entropy_and_the_divergence_are_the_same_in_tiles(trained):
    network = Network(trained, 32).hold_all()
    network.limits = replace(network.limits, batch_tokens=100, tile=5000)
    features = network.forward(TOKENS)
    got, wanted = (torch.cat(list(network.logits(each))).log_softmax(-1) for each in (features * 1.5, features))
    divergence = float((wanted.exp() * (wanted - got)).sum(-1).mean())
    assert network.divergence(features * 1.5, features, network.head) == pytest.approx(divergence, rel=1e-4)
    entropy = -wanted.gather(1, TOKENS[:, 1:].reshape(-1, 1)).view(len(TOKENS), -1).mean(1)
    torch.testing.assert_close(network.cross_entropy(features, TOKENS), entropy)


def test_the_searchs_loss_is_the_same_in_pieces(trained):
    network = Network(trained, 32).hold_all()
    disturbed = network.forward(TOKENS) * 1.5
    whole = losses.loss_function("mixed", network, TOKENS)(disturbed)
    network.limits = replace(network.limits, logits=100 * len(network.head))
    in_pieces = losses.loss_function("mixed", network, TOKENS)
    assert [len(piece) for piece in in_pieces._wanted] == [100, 100, 48]
    assert in_pieces(disturbed) == pytest.approx(whole, rel=1e-5)


@pytest.mark.parametrize("layout", ["shards", "bin", "old bin", "base model", "head alone", "other type"])
def test_the_weights_are_read_as_transformers_loads_them(layout, tmp_path):
    model = tiny_models.model("opt")
    model.config.save_pretrained(tmp_path)
    if layout.endswith("bin"):
        torch.save(model.state_dict(), tmp_path / "pytorch_model.bin", _use_new_zipfile_serialization=layout == "bin")
    elif layout == "head alone":
        tensors = {name: tensor for name, tensor in model.state_dict().items() if "embed_tokens" not in name}
        save_file(tensors, tmp_path / "model.safetensors", {"format": "pt"})
    else:
        saved = model.base_model if layout == "base model" else model
        saved.save_pretrained(tmp_path, max_shard_size="20kB" if layout == "shards" else "1GB")
    if layout == "other type":
        model.config.dtype = torch.bfloat16
        model.config.save_pretrained(tmp_path)
    checkpoint = Checkpoint(str(tmp_path))
    weights, wanted = checkpoint.open(), dict(tiny_models.load(checkpoint).named_parameters())
    assert list(weights.shapes) == list(wanted)
    for name, tensor in wanted.items():
        torch.testing.assert_close(weights.read(name), tensor, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((256, 256), {"autoawq": True}, None),
        ((192, 576), {"group_size": 64, "autoawq": True}, None),
        ((192, 256), {}, None),
        ((256, 256), {"bits": 3}, "only through its Humming kernels"),
        ((192, 576), {"group_size": 16}, "Marlin kernel takes 32, 64 or 128. Use --group-size 64."),
        ((256, 256), {"group_size": 256}, "Use --group-size 128."),
        ((48, 48), {"group_size": 16}, "None of those divides"),
        ((96, 256), {"group_size": 32, "autoawq": True}, "divisible by 64 and by the group size, and k_proj has 96"),
        ((192, 256), {"autoawq": True}, "k_proj has 192"),
        ((256, 256), {"group_size": 16, "autoawq": True}, "--group-size divisible by 32"),
    ],
)
def test_what_a_server_could_not_load_is_named(shape, options, message):
    warnings = serving_warnings({"k_proj": shape}, Settings("model", Path("out"), ("text",), **options))
    assert message in warnings[-1] if message else not warnings


@pytest.fixture
def synced(monkeypatch):
    """For each sync, the file's number and what it held by then: a size, or a folder's names."""
    seen = []

    def note(descriptor):
        status = os.fstat(descriptor)
        seen.append((status.st_ino, set(os.listdir(descriptor)) if os.path.isdir(descriptor) else status.st_size))

    monkeypatch.setattr(os, "fsync", note)
    return seen


def test_a_file_is_synced_whole_and_then_its_name(synced, tmp_path):
    write_atomically(tmp_path / "job.json", b"{}")
    assert synced == [((tmp_path / "job.json").stat().st_ino, 2), (tmp_path.stat().st_ino, {"job.json"})]


def test_a_checkpoint_is_on_the_disk_before_its_config_names_it_whole(trained, synced, tmp_path):
    blocks = tiny_models.rounded(trained, TOKENS, stages.Recipe("nearest"))
    tiny_models.write(trained, blocks, tiny_models.QUANTIZER, tmp_path)
    files = {path.name: (path.stat().st_ino, path.stat().st_size) for path in tmp_path.iterdir()}
    assert all(file in synced[:-2] for file in files.values())
    assert [names - {".saving"} for _, names in synced[-2:]] == [files.keys() - {"config.json"}, files.keys()]


def test_a_jobs_folder_is_known_without_its_lock_file(tmp_path):
    """Windows removes that file when the lock is released."""
    with open_workspace(tmp_path, {}) as workspace:
        workspace.put("stage", 1)
    (tmp_path / "lipray" / "lock").unlink(missing_ok=True)
    with open_workspace(tmp_path, {}) as workspace:
        assert workspace.get("stage") == 1


def test_no_module_of_the_quantiser_or_of_rays_handling_imports_a_posix_only_one():
    """torch and Ray choose their own imports by the system, so they load before those modules are hidden."""
    names = [f"lipray_awq.{path.stem}" for path in Path(job.__file__).parent.glob("[!_]*.py")]
    names += [f"lipray.runtime.{name}" for name in ("local_ray", "ray_internals", "connection", "capacity", "shipping")]
    files = [__import__(name, fromlist=[""]).__file__ for name in names]
    hidden = dict.fromkeys(("fcntl", "pwd", "grp", "resource", "termios"))
    with pytest.MonkeyPatch.context() as patch:
        for name in hidden:
            patch.setitem(sys.modules, name, None)
        for name in ("sched_getaffinity", "register_at_fork", "fork", "getuid", "killpg"):
            patch.delattr(os, name, raising=False)
        for file in files:
            assert runpy.run_path(file)["__doc__"]


def documented_commands():
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        text = page.read_text().replace("\\\n", " ")
        yield from re.findall(r"^(?:lipray quantize|ray submit \S+ scripts/quantize\.py --) (.*)", text, re.MULTILINE)


def test_the_commands_in_the_docs_are_accepted(monkeypatch, capsys):
    accepted = []
    monkeypatch.setattr(job, "quantize", accepted.append)
    monkeypatch.setattr(summary, "table", str)
    for command in documented_commands():
        assert cli.main(shlex.split(command, comments=True)) == 0, capsys.readouterr().err
    assert len(accepted) >= 3
