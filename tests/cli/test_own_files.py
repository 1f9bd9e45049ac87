"""A command touches only what is its own, runs nothing unseen, and passes on no secret."""

import errno
import fcntl
import io
import os
import shutil
import sqlite3
import stat
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import lipray
from lipray import StoreError
from lipray.cli import trust
from lipray.results.goals import Goal
from lipray.runtime.keeping import FolderKeeper
from lipray.study.follower import Follower
from lipray.study.study import read_ledger
from reports import data_of

RUN = "run --param x=0:1 --method random --seed 0 --store run.db"
KEY = "sk-made-up-123"


def tree(folder):
    return sorted(str(path) for path in Path(folder).rglob("*"))


@pytest.mark.parametrize("name", ["copy.db", "backup.sqlite"])
def test_keeping_the_best_of_a_copy_spares_the_originals_folders(cli, name):
    cli(f"{RUN} --budget 4 --result out -- sh -c 'echo {{x}} > out'")
    before = tree("run.trials")
    shutil.copy("run.db", name)
    cli(f"resume {name} --budget 12 --keep best")
    assert tree("run.trials") == before
    assert sum(trial.folder.exists() for trial in lipray.load(name).trials[4:]) <= 1


def test_a_trial_outside_the_bounds_does_not_cost_the_answer_its_folder(cli):
    cli(f"{RUN} --budget 1 --x0 x=0 --result out -- sh -c 'echo {{x}} > out'")
    cli("resume run.db --budget 4 --param x=0.5:1 --keep best")
    assert sorted(os.listdir("run.trials")) == ["0", str(lipray.load("run.db").best_trial.id)]


def test_nor_does_a_trial_from_before_an_edit(cli):
    Path("sim.sh").write_text("echo -$1 > out")
    cli(f"{RUN} --budget 2 --result out --keep best -- sh {{root}}/sim.sh {{x}}")
    Path("sim.sh").write_text("echo $1 > out")
    cli("resume run.db --budget 5")
    best = lipray.load("run.db").best_trial
    assert best.value > 0 and (best.folder / "out").exists()


def test_a_renamed_store_still_owns_its_folders(cli):
    cli(f"{RUN} --budget 4 --result out -- sh -c 'echo {{x}} > out'")
    os.rename("run.db", "renamed.db")
    cli("resume renamed.db --keep best")
    assert os.listdir("run.trials") == [str(lipray.load("renamed.db").best_trial.id)]


def test_a_copy_runs_its_unfinished_and_retried_trials_in_its_own_folder(cli):
    script = "test -e {root}/copy.db || case {trial.id} in 1) exit 1;; 2) cp {root}/run.db {root}/copy.db;; esac"
    cli(f"{RUN} --budget 3 --result out -- sh -c '{script}; echo {{x}} > out'")
    before = tree("run.trials")
    cli("resume copy.db --retry-failed")
    assert tree("run.trials") == before
    trials = lipray.load("copy.db").trials
    assert [trial.folder.parent.name for trial in trials] == ["run.trials", "copy.trials", "copy.trials"]
    assert all((trial.folder / "out").exists() for trial in trials)


@pytest.mark.parametrize("count", [1, 3])
def test_a_folder_stays_while_fewer_than_so_many_trials_beat_it(tmp_path, count):
    values = np.random.default_rng(0).integers(0, 5, (60, 2)).tolist()
    trials = [lipray.Trial(k, {}, "ok", values={"a": a, "b": b}, _folders=tmp_path) for k, (a, b) in enumerate(values)]
    for trial in trials:
        trial.folder.mkdir()
    keeper = FolderKeeper(count, [Goal("a", "minimize"), Goal("b", "maximize")], lambda: trials[:32])
    for trial in trials[30:]:
        keeper(trial)
    for k, (a, b) in enumerate(values):
        better = [j for j, (c, d) in enumerate(values) if c <= a and d >= b and ((c, d) != (a, b) or j < k)]
        assert trials[k].folder.exists() == (len(better) < count)


def test_the_folders_of_a_study_without_a_store_are_private(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = lipray.minimize(lambda x: len(os.listdir(lipray.current_trial().folder)), [(0, 1)], budget=1)
    assert stat.S_IMODE(result.trials[0].folder.parent.stat().st_mode) == 0o700


def test_a_report_replaces_only_a_report(cli):
    lipray.minimize(sum, [(0, 1)], budget=2, store="run.db")
    for name, content in {"keep.py": b"x = 1", "plate.xlsx": b"PK\3\4", "run.html": b"<!doctype html>Mine"}.items():
        Path(name).write_bytes(content)
        for more in ("", "--watch"):
            assert "would destroy it" in cli(f"report run.db -o {name} {more}", code=2).err
        assert Path(name).read_bytes() == content
    Path("run.html").write_bytes(b"")
    cli("report run.db")
    cli("report run.db")


def exports(cli):
    cli("report run.db")
    cli("show run.db -o run.csv")
    cli("show run.db -o run.xlsx")
    book = repr(list(openpyxl.load_workbook("run.xlsx").active.values))
    files = [Path(name).read_text("utf-8") for name in ("run.html", "run.csv")]
    return [*files, repr(data_of(files[0])), book, cli("show run.db --csv").out, cli("show run.db --json").out]


@pytest.mark.parametrize("argument", [f"--api-key={KEY}", f"--token {KEY}", f"https://me:{KEY}@server/"])
def test_no_export_holds_a_commands_arguments(cli, argument):
    Path("sim.sh").write_text('echo "unknown argument $2 $3" >&2; exit 3')
    cli(f"{RUN} --budget 1 -- sh sim.sh {{x}} {argument} last-word", code=1)
    for text in exports(cli):
        assert "unknown argument" in text and KEY not in text and "sim.sh" not in text


@pytest.mark.filterwarnings("ignore::lipray.LiprayWarning")
def test_nor_does_the_export_of_an_earlier_releases_store(cli):
    def as_released(x):
        raise RuntimeError(f"It failed.\nCommand: sim -k {KEY}\nThe end of its output:\nCommand: mesh")

    lipray.minimize(as_released, [(0, 1)], budget=10, store="run.db")
    assert KEY.encode() in Path("run.db").read_bytes()
    for text in exports(cli):
        assert "Command: mesh" in text and KEY not in text


@pytest.fixture
def received(cli, monkeypatch):
    """A store that another user made. It gives the number of times that its command has run since."""
    with monkeypatch.context() as patch:
        patch.setenv("LOGNAME", "another")
        cli(f"{RUN} --budget 1 -- sh -c 'echo >> ran; echo {{x}}'")
    return lambda: len(Path("ran").read_text()) - 1


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("line", ["resume run.db --budget 2", "rerun run.db best"])
def test_another_users_command_is_shown_and_needs_a_flag(cli, received, line):
    assert "sh -c 'echo >> ran; echo {x}'" in cli("show run.db").out
    said = cli(line, code=2).err
    assert "echo >> ran" in said and "'another'" in said and "--trust" in said and received() == 0
    assert "echo >> ran" in cli(f"{line} --trust").err and received() == 1


@pytest.mark.parametrize(("answer", "runs"), [("y\n", 1), ("\n", 0), ("", 0)])
def test_at_a_terminal_it_needs_a_yes(cli, received, monkeypatch, answer, runs):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", Terminal(answer))
        patch.setattr(sys, "stderr", Terminal())
        cli("resume run.db --budget 2 --no-progress", code=0 if runs else 2)
    assert received() == runs


def test_ones_own_store_resumes_anywhere(cli, received):
    cli("resume run.db --trust")
    Path("elsewhere").mkdir()
    shutil.copy("run.db", "elsewhere")
    assert "echo >> ran" in cli("resume elsewhere/run.db --budget 2").err and Path("elsewhere/ran").exists()


def test_a_store_that_names_no_user_goes_by_its_owner_and_its_address_is_shown(tmp_path, monkeypatch, capsys):
    launch = {"objective": "model:loss", "root": ".", "address": "head\x1b[2K:6379"}
    trust.require_consent(launch, tmp_path, is_trusted=False)
    assert r"head\x1b[2K:6379" in capsys.readouterr().err
    monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    with pytest.raises(ValueError, match="--trust"):
        trust.require_consent(launch, tmp_path, is_trusted=False)


@pytest.mark.parametrize(
    "url", [f"postgresql://me:{KEY}@/db", "mysql+pymysql:///db", "sqlite:///:memory:", "sqlite://"]
)
def test_a_url_that_names_no_file_is_refused(cli, url):
    with pytest.raises(StoreError, match="A store is a file"):
        lipray.minimize(sum, [(0, 1)], budget=1, store=url)
    for line in (f"run --param x=0:1 --budget 1 --store {url} -- echo {{x}}", f"init {url} --param x=0:1 --budget 1"):
        said = cli(line, code=2).err
        assert "A store is a file" in said and KEY not in said
    assert os.listdir() == []


def test_a_store_opens_where_its_uri_names_a_server(monkeypatch):
    monkeypatch.setattr(Path, "as_uri", lambda path: f"file:/{path}")  # the first folder stands for the server
    lipray.minimize(sum, [(0, 1)], budget=2, store="run.db")
    follower = Follower("run.db")
    follower.poll()
    assert lipray.load("run.db").nfev == follower.result().nfev == 2


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_a_disk_without_locks_is_named(monkeypatch, number):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    lipray.minimize(sum, [(0, 1)], budget=1, store="run.db")
    monkeypatch.setattr(fcntl, "lockf", refuse)
    with closing(sqlite3.connect("run.db")) as other, pytest.raises(StoreError, match="has no file locks"):
        other.execute("BEGIN EXCLUSIVE")  # SQLite then says "busy", as it does for ENOLCK
        lipray.load("run.db")


@pytest.mark.parametrize(
    ("stored", "typed", "value"), [("20:100", "80", 80.0), ("1:9:int", "4.0", 4), ("16,32,64", "32", 32)]
)
def test_a_lone_number_fixes_a_parameter_of_any_kind(cli, stored, typed, value):
    cli(f"{RUN} --param p={stored} --budget 1 -- echo", '{"value": {x}, "p": {p}}')
    cli(f"resume run.db --param p={typed} --budget 2")
    cli(f"{RUN} --param p={typed} --budget 3 -- echo", '{"value": {x}, "p": {p}}')
    assert [repr(trial.x["p"]) for trial in read_ledger("run.db").trials[1:]] == [repr(value)] * 2
