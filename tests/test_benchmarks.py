"""Every benchmark runs at a tiny size, and every published figure has its script."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
# The other files are modules that the scripts share. test_docs.py checks page.py.
SCRIPTS = [path for path in sorted(FOLDER.glob("*.py")) if '"__main__"' in path.read_text() and path.stem != "page"]
# These fork, start Ray or set torch's threads. The rest run here, and so share their imports.
IN_THEIR_OWN_PROCESS = {"early_stopping", "engine", "kills", "record_curves"}


@pytest.fixture(scope="module", autouse=True)
def importable():
    """For these tests alone, since the scripts have common names."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FOLDER)
        yield
    for path in FOLDER.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_script_runs_at_a_tiny_size(script, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    if script.stem in IN_THEIR_OWN_PROCESS:
        subprocess.run([sys.executable, script, "--tiny"], check=True)
    else:
        monkeypatch.setattr(sys, "argv", [str(script), "--tiny"])
        runpy.run_path(str(script), run_name="__main__")
    if "publish(" in script.read_text():
        assert "\n| --- |" in capfd.readouterr().out


def test_every_result_file_names_a_script():
    commands = [json.loads(path.read_bytes())["command"] for path in FOLDER.glob("results/*.json")]
    known = [f"benchmarks/{script.name}" for script in SCRIPTS]
    assert commands
    assert [command for command in commands if command.split()[1] not in known] == []


def test_every_other_file_is_imported():
    """Or a script with no guard on `__name__` would go untested."""
    sources = "".join(path.read_text() for path in FOLDER.glob("*.py"))
    others = {path.stem for path in FOLDER.glob("*.py") if path not in SCRIPTS} - {"page"}
    assert [name for name in others if f"from {name} import" not in sources] == []
