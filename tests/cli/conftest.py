import json
import shlex
import sys
from typing import NamedTuple

import pytest

from lipray.cli import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    """Each test works in a folder of its own, and forgets the objectives that it imported from there."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path[:])
    yield
    for name, module in list(sys.modules.items()):
        if str(getattr(module, "__dict__", {}).get("__file__")).startswith(str(tmp_path)):
            del sys.modules[name]


@pytest.fixture
def cli(capfd):
    """Runs a command line in this process, and checks its exit code."""

    def run(line, *more, code=0):
        capfd.readouterr()
        outcome = Outcome(main([*shlex.split(line), *more]), *capfd.readouterr())
        assert outcome.code == code, outcome
        return outcome

    return run
