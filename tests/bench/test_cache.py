"""A stored cell is run again when code or data that it used has changed."""

import importlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import lipray
import lipray_bench
from lipray_bench import stored_runs, sweep

RELEASED = Path(__file__).parent / "released-cells.json"
MODULES = {
    "my_problems.py": """
from pathlib import Path
from lipray_bench import Problem

def bowl():
    '''A bowl.'''
    from my_parts.shape import height
    return Problem(height, [(-1, 1)] * 2, optimum=0.0)

def table():
    lift = float(Path("lift.txt").read_text())
    return Problem(lambda x: x[0] + lift, [(0, 1)], files=["lift.txt"])
""",
    "my_parts/__init__.py": "",
    "my_parts/shape.py": "from . import units\n\ndef height(x):\n    return units.SCALE * float(x @ x)\n",
    "my_parts/units.py": "SCALE = 1\n",
    "notes.txt": "1",
    "my_solvers.py": "def corner(task):\n    task(task.bounds[:, 0])\n",
    "lift.txt": "1",
}


@pytest.fixture(autouse=True)
def own_modules(tmp_path, monkeypatch):
    (tmp_path / "my_parts").mkdir()
    for name, text in MODULES.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    yield
    unload()


def unload():
    for name in [name for name in sys.modules if name.startswith("my_")]:
        del sys.modules[name]
    importlib.invalidate_caches()


def edit(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new))


def computed(problem="my_problems:bowl", solvers=("soo", "my_solvers:corner"), **options):
    new = {}

    def note(run, done, total):
        assert run.error is None
        new[run.solver] = run.value

    sweep(problem, solvers, [1], 9, folder="kept", progress=note, **options)
    return new


@pytest.mark.parametrize(
    ("path", "old", "new", "again"),
    [
        ("my_parts/units.py", "1", "2", {"soo": 0, "my_solvers:corner": 4}),
        ("my_parts/__init__.py", "", "pass", {"soo": 0, "my_solvers:corner": 2}),
        ("my_solvers.py", "[:, 0]", "[:, 0] / 2", {"soo": 0, "my_solvers:corner": 0.5}),
        ("notes.txt", "1", "2", {}),
    ],
)
def test_an_edit_to_the_users_code_renews_the_cells_that_ran_it(path, old, new, again):
    assert computed() == {"soo": 0, "my_solvers:corner": 2}
    edit(path, old, new)
    unload()
    assert computed() == again


def test_code_that_was_edited_but_not_loaded_again_does_not_pass_for_the_new_code():
    computed()
    edit("my_parts/units.py", "1", "2")
    assert computed()["my_solvers:corner"] == 2
    unload()
    assert computed()["my_solvers:corner"] == 4


def test_a_change_to_a_problems_data_renews_its_cells():
    assert computed("my_problems:table", "my_solvers:corner") == {"my_solvers:corner": 1}
    assert computed("my_problems:table", "my_solvers:corner") == {}
    edit("lift.txt", "1", "25")
    assert computed("my_problems:table", "my_solvers:corner") == {"my_solvers:corner": 25}


def test_a_worker_gets_the_users_modules_without_a_shared_disk_and_again_after_an_edit(
    shared_ray, tmp_path, monkeypatch
):
    folder = os.open(tmp_path, os.O_RDONLY)
    monkeypatch.setattr(sys, "path", [f"/proc/self/fd/{folder}", *sys.path[1:]])  # only this process can follow it
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    try:
        assert computed(workers=1) == {"soo": 0, "my_solvers:corner": 2}
        edit(tmp_path / "my_parts/units.py", "1", "3")
        unload()
        assert computed(workers=1) == {"soo": 0, "my_solvers:corner": 6}
    finally:
        os.close(folder)


def test_a_copy_of_lipray_finds_the_cells_and_each_edit_to_it_renews_only_those_that_ran_it(tmp_path):
    problems = ["sphere,d=2", "cone,shift"]
    solvers = ["soo", "direct", "random", "sequool"]
    sweep(problems, solvers, [1], 9, folder="kept")
    copy = tmp_path / "copy"
    for package in (lipray, lipray_bench):
        shutil.copytree(Path(package.__file__).parent, copy / package.__name__)

    def computed_by_the_copy():
        script = f"""
import lipray_bench
assert lipray_bench.__file__.startswith({str(copy)!r})
lipray_bench.sweep({problems}, {solvers}, [1], 9, folder="kept", progress=lambda r, *_: print(r.problem, r.solver))
"""
        output = subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"PYTHONPATH": str(copy)})
        return {tuple(line.split()) for line in output.decode().splitlines()}

    def append(path):
        with open(copy / path, "a") as file:
            file.write("\nEDITED = True\n")

    append("lipray/report/page.py")
    edit(copy / "lipray_bench/solvers/optimistic.py", "CUTS_IN_FLOAT64 = 33", "CUTS_IN_FLOAT64 = 32")
    assert computed_by_the_copy() == {(problem, "soo") for problem in problems}

    append("lipray/space/parameters.py")
    edit(copy / "lipray_bench/problems/wrappers.py", "uniform(0.1, 0.9", "uniform(0.2, 0.8")
    methods = {("sphere,d=2", "random"), ("sphere,d=2", "sequool")}
    assert computed_by_the_copy() == {("cone,shift", solver) for solver in solvers} | methods


def test_another_version_of_a_peer_renews_its_cells_alone(monkeypatch):
    pytest.importorskip("cma")
    assert len(computed("sphere,d=2", ["cma-es", "soo"])) == 2
    release = lipray_bench.versions._release
    monkeypatch.setattr("lipray_bench.versions._release", lambda name: "99" if name == "cma" else release(name))
    assert list(computed("sphere,d=2", ["cma-es", "soo"])) == ["cma-es"]


@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_released_folder_opens_whole_and_no_old_method_passes_for_todays(release):
    """The file holds what each release wrote for one peer and one of its own methods."""
    cells = json.loads(RELEASED.read_text())[release]
    Path("kept/cells").mkdir(parents=True)
    for name, cell in cells.items():
        Path("kept/cells", name).write_text(json.dumps(cell))
    stored = {cell["solver"]: cell for cell in cells.values()}
    runs = {run.solver: run for run in stored_runs("kept")}
    assert all(json.loads(json.dumps(vars(runs[solver]))).items() >= cell.items() for solver, cell in stored.items())
    with pytest.warns(lipray.LiprayWarning, match="1 cells of peers"):
        assert computed("cone,shift", list(stored)).keys() == stored.keys() - {"soo"}
        assert sweep("cone,shift", "soo", [1], 9, folder="kept") == [runs["soo"]]
    assert len(stored_runs("kept")) == 3
