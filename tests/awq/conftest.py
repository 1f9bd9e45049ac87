import json

import pytest
import torch

import tiny_models
from lipray_awq.cli import main


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    """Threads only slow such small matrices down."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    return tiny_models.save(tiny_models.trained(), tmp_path_factory.mktemp("trained"))


@pytest.fixture(scope="session")
def text_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "text.txt"
    path.write_text(tiny_models.TEXT, encoding="utf-8")
    return path


@pytest.fixture
def arguments(trained, text_file, tmp_path):
    """A small job's command line, with these options changed. None leaves one out."""

    def build(model=trained.name, **changes):
        options = {"calibration": text_file, "out": tmp_path / "out", "bits": 3, "group_size": 16, "seq_len": 32}
        options |= {
            "calibration_tokens": 1024,
            "search_tokens": 512,
            "eval_tokens": 1024,
            "dtype": "float32",
            "budget": 8,
        }
        flags = {f"--{name.replace('_', '-')}": value for name, value in (options | changes).items()}
        flags = {flag: value for flag, value in flags.items() if value is not None}
        return [str(model), *(flag if value is True else f"{flag}={value}" for flag, value in flags.items())]

    return build


@pytest.fixture
def run(arguments, capsys):
    def run(*model, **changes):
        code = main(arguments(*model, json=True, **changes))
        output = capsys.readouterr()
        assert code == 0, output.err
        return json.loads(output.out) | {"log": output.err}

    return run


@pytest.fixture
def refusal(arguments, capsys, tmp_path):
    def refusal(*model, **changes):
        assert main(arguments(*model, **changes)) == 2
        assert not (tmp_path / "out").exists()
        output = capsys.readouterr()
        assert not output.out
        return output.err

    return refusal
