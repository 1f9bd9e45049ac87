"""Stores that earlier releases wrote open whole, and go on. `tests/stores/studies.py` made them."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import lipray
from lipray.cli import main
from stores import studies

STORES = {
    f"{path.stem} {kind}": store
    for path in sorted(Path(studies.__file__).parent.glob("*.json"))
    for kind, store in json.loads(path.read_text()).items()
}


def as_then(result, then):
    return [{name: now[name] for name in old} for now, old in zip(result.to_dict()["trials"], then, strict=False)]


@pytest.mark.filterwarnings("error::lipray.LiprayWarning")
@pytest.mark.parametrize("name", STORES)
def test_it_opens_whole_and_goes_on(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    then, kind = STORES[name], name.split()[1]
    with closing(sqlite3.connect("run.db")) as db:
        db.executescript(then["sql"])
    opened = lipray.load("run.db")
    assert as_then(opened, then["trials"]) == then["trials"]
    assert [opened.to_dict()[key] for key in ("x", "fun", "nfev")] == [then[key] for key in ("x", "fun", "nfev")]

    if kind == "program":
        for file, text in studies.PROGRAM_FILES.items():
            Path(file).write_text(text)
        assert main(["resume", "run.db", "--budget", "5"]) == 0
    elif kind == "by_hand":
        assert main(["tell", "run.db", "1", "4"]) == main(["ask", "run.db"]) == 0
    else:
        getattr(studies, kind)(budget=6, store="run.db")
    later = lipray.load("run.db")
    finished = [trial for trial in then["trials"] if trial["status"] != "pending"]
    assert as_then(later, finished) == finished
    assert later.success and later.nfev > opened.nfev
    assert all(later.trials[trial["id"]].status != "pending" for trial in then["trials"])
