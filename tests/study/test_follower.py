import shutil
import sqlite3
import time
from contextlib import closing
from pathlib import Path

import pytest

import lipray
from lipray.errors import StoreError
from lipray.study import schema
from lipray.study.follower import Activity, Follower
from processes import Script

BOX = [(0, 1)]


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run #1?.db"


def polled(follower):
    follower.poll()
    return follower.activity


def test_it_follows_a_study_from_before_its_start_to_its_end(store):
    follower = Follower(store)
    assert polled(follower) is Activity.ABSENT
    store.touch()  # as SQLite leaves it for an instant
    assert polled(follower) is Activity.ABSENT
    with lipray.Study(BOX, budget=2, method="random", store=store) as study:
        study.tell(study.ask(), 1.0)
        assert polled(follower) is Activity.RUNNING
        assert follower.result().fun == 1.0
    assert [polled(follower) for _ in range(3)] == [Activity.IDLE] * 3
    with lipray.Study.open(store) as study:
        study.tell(study.ask(), 0.5)
    assert polled(follower) is Activity.ENDED
    assert (follower.result().fun, follower.result().stop_reason) == (0.5, "budget")


def test_it_reads_only_what_is_new_and_a_commit_in_mid_read_does_not_wait(store, monkeypatch):
    follower = Follower(store)
    with lipray.Study(BOX, budget=99, method="random", store=store) as study:
        for trial in study.ask_many(50):
            study.tell(trial, 1.0)
        follower.poll()
        last = study.ask()
        checked = []

        def while_reading(row, *details, **more):
            checked.append(row.kind)
            with closing(sqlite3.connect(store, timeout=0)) as writer:
                writer.execute("BEGIN EXCLUSIVE")  # it raises if a reader has a lock

        monkeypatch.setattr(schema, "_check", while_reading)
        study.tell(last, 0.0)
        follower.poll()
        assert checked == ["tell", "ask", "tell"]
        assert follower.result().fun == 0.0
        checked.clear()
        with pytest.raises(StoreError), monkeypatch.context() as patch:  # the check can fail: `load` does hold a lock
            patch.setattr(sqlite3, "SQLITE_BUSY", None)
            lipray.load(store)


def test_it_keeps_up_with_a_fast_writer_and_sees_only_what_that_stores(store, tmp_path):
    source = """
        import sys, lipray
        f = lambda x: {"value": x[0], "padding": "x" * int(3000 * x[0])}
        lipray.minimize(f, [(0, 1)], budget=300, method="random", store=sys.argv[1])
    """
    follower = Follower(store)
    with Script(tmp_path, source).start(store) as writer:
        while not follower.is_over and writer.poll() in (None, 0):
            follower.poll()
            time.sleep(0.005)
    assert follower.activity is Activity.ENDED
    seen, stored = follower.result().trials, lipray.load(store).trials
    assert [(t.x.tolist(), t.value, t.metrics) for t in seen] == [(t.x.tolist(), t.value, t.metrics) for t in stored]


def test_half_a_commit_is_passed_over_until_the_rest_has_come(store):
    follower = Follower(store)
    with lipray.Study(BOX, budget=9, method="random", store=store) as study:
        study.tell(study.ask(), 1.0)
        follower.poll()
        study.tell(study.ask(), 0.5)
        whole = store.read_bytes()
        store.write_bytes(whole.replace(b'"value":0.5', b'"value":0.1'))
        assert polled(follower) is Activity.RUNNING
        assert follower.result().fun == 1.0
        store.write_bytes(whole)
        follower.poll()
        assert follower.result().fun == 0.5


def test_another_study_at_the_same_path_is_read_from_its_start(store, tmp_path):
    lipray.minimize(lambda x: 1.0, BOX, budget=3, method="random", store=store)
    lipray.minimize(lambda x: 2.0, BOX, budget=9, method="random", store=tmp_path / "other.db")
    follower = Follower(store)
    follower.poll()
    shutil.copy(tmp_path / "other.db", store)
    follower.poll()
    assert [trial.value for trial in follower.result().trials] == [2.0] * 9
    store.unlink()
    assert polled(follower) is Activity.ABSENT


def test_a_run_whose_callback_raised_counts_as_crashed(store):
    with pytest.raises(ZeroDivisionError):
        lipray.minimize(sum, BOX, budget=9, method="random", store=store, callback=lambda trial: 1 / 0)
    follower = Follower(store)
    assert [polled(follower), polled(follower)] == [Activity.IDLE, Activity.KILLED]


def test_a_released_store_is_read_whole_and_left_as_it_is(store):
    with closing(sqlite3.connect(store)) as db:
        db.executescript((Path(__file__).parents[1] / "stores" / "format-1.sql").read_text())
    before = store.read_bytes()
    follower = Follower(store)
    follower.poll()
    assert [t.status for t in follower.result().trials] == [t.status for t in lipray.load(store).trials]
    assert store.read_bytes() == before
    assert list(store.parent.iterdir()) == [store]


def test_what_is_no_sound_store_is_refused_as_by_any_reader(store, tmp_path):
    lipray.minimize(lambda x: 0.5, BOX, budget=2, method="random", store=store)
    store.write_bytes(store.read_bytes().replace(b'"value":0.5', b'"value":0.1'))
    (tmp_path / "notes.txt").write_text("no database")
    for path, said in [(store, "damaged"), (tmp_path / "notes.txt", "not a lipray store"), (tmp_path, "is a folder")]:
        with pytest.raises(StoreError, match=said):
            Follower(path).poll()
