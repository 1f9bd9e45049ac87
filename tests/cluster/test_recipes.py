"""The shell lines of cluster.yaml, run with stand-ins for the programs that they call."""

import os
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]


def stand_in(path, body=""):
    """A program that logs its name and arguments."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\necho {path.name} "$@" >> "$CALLS"\n{body}\n')
    path.chmod(0o755)


def calls_of(script, folder, **environment):
    log = folder / "calls"
    log.write_text("")
    path = os.pathsep.join([str(folder / "bin"), str(Path(sys.executable).parent), os.environ["PATH"]])
    environment |= {"PATH": path, "HOME": str(folder), "CALLS": str(log), "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
    subprocess.run(["bash", "-ec", f"{script}\nwait"], cwd=folder, env=os.environ | environment, check=True)
    return log.read_text().splitlines()


def test_workers_install_the_versions_that_the_head_has(tmp_path):
    config = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    stand_in(tmp_path / "venv" / "bin" / "pip", '[ "$1" != freeze ] || echo ray==2.61.7')

    def installs(commands):
        script = "\n".join(config[commands]).replace("/mnt/lipray", str(tmp_path))
        return [call.split() for call in calls_of(script, tmp_path) if call.startswith("pip install")]

    assert not any("pip install" in command for command in config["setup_commands"])
    assert installs("head_setup_commands")
    (install,) = installs("worker_setup_commands")
    assert Path(install[install.index("--constraint") + 1]).read_text() == "ray==2.61.7\n"
