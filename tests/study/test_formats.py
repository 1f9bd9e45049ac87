"""The store's formats: what is migrated, and what is refused as newer or as damaged."""

import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import lipray
from lipray import StoreError, Study
from lipray.study.schema import checksum

STORES = Path(__file__).parents[1] / "stores"


def sql(store, script, *values):
    with closing(sqlite3.connect(store, isolation_level=None)) as db:
        db.create_function("checksum", 4, checksum)
        return db.execute(script, values).fetchall()


def restored(path, name):
    with closing(sqlite3.connect(path)) as db:
        db.executescript((STORES / name).read_text())
    return path


@pytest.fixture
def old(tmp_path):
    return restored(tmp_path / "old.db", "format-1.sql")


@pytest.fixture
def new(tmp_path):
    store = tmp_path / "new.db"
    lipray.minimize(lambda x: {"value": x[0], "note": "é"}, [(0, 1)], budget=30, method="random", seed=0, store=store)
    return store


def test_a_format_1_store_is_read_as_it_is_and_migrated_whole_by_the_first_write(old):
    content, rows = old.read_bytes(), sql(old, "SELECT * FROM log")
    lipray.load(old)
    assert old.read_bytes() == content
    with Study.open(old) as study:
        study.tell(study.pending[0], {"value": 0, "size": 1})
        expected = study.result().trials
    assert sql(old, "PRAGMA user_version") == [(2,)]
    assert sql(old, "SELECT seq, kind, trial, body FROM log")[: len(rows)] == rows
    assert lipray.load(old).trials == expected


@pytest.mark.parametrize(
    ("kind", "change", "named"),
    [
        ("settings", "body = json_set(body, '$.colour', 5)", "the setting 'colour'"),
        ("settings", "body = json_set(body, '$.space.parameters[0].unit', 'm')", "a parameter with 'unit'"),
        ("settings", "body = json_set(body, '$.space.parameters[0].type', 'angle')", "the type 'angle'"),
        ("tell", "body = json_set(body, '$.status', 'paused')", "the status 'paused'"),
        ("tell", "body = json_set(body, '$.weight', 1)", "the field 'weight'"),
        ("tell", "kind = 'pause'", "the event 'pause'"),
        ("stop", "body = json_set(body, '$.reason', 'bored')", "the stop reason 'bored'"),
    ],
)
def test_what_a_later_release_wrote_is_neither_dropped_nor_called_damage(new, kind, change, named):
    sql(new, f"UPDATE log SET {change} WHERE kind = ?", kind)
    sql(new, "UPDATE log SET checksum = checksum(seq, kind, trial, body)")
    before = new.read_bytes()
    for opener in (lipray.load, Study.open):
        with pytest.raises(StoreError, match=f"{named}.*Upgrade lipray"):
            opener(new)
    assert new.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("UPDATE log SET body = replace(body, '0.', '1.') WHERE kind = 'tell' AND trial = 3", "'tell' of trial 3"),
        ("DELETE FROM log WHERE seq = 9", "event 9 is missing"),
        ("DELETE FROM log WHERE seq > 9", "ends at event 9"),
    ],
)
def test_damage_is_named(new, change, named):
    sql(new, change)
    with pytest.raises(StoreError, match=f"damaged.*{named}"):
        lipray.load(new)


def test_no_flipped_bit_changes_a_trial_unnoticed(new):
    whole, content = lipray.load(new).trials, new.read_bytes()
    rng = random.Random(0)
    page_headers = [page + k for page in range(0, len(content), 4096) for k in range(12)]
    refused = 0
    for place in page_headers + rng.sample(range(len(content)), 300):
        damaged = bytearray(content)
        damaged[place] ^= 1 << rng.randrange(8)
        new.write_bytes(damaged)
        try:
            assert lipray.load(new).trials == whole
        except StoreError:
            refused += 1
    assert refused > 100


def test_a_commit_is_synced_with_its_journals_removal(new):
    from lipray.study.store import Store

    with closing(Store(new, write=True)) as store:
        assert store._connection.execute("SELECT * FROM pragma_synchronous, pragma_fullfsync").fetchone() == (3, 1)


def test_a_store_of_format_2_opens_whole_and_goes_on(tmp_path):
    result = lipray.load(store := restored(tmp_path / "s.db", "format-2.sql"))
    first, known, pruned, pending = result.trials
    assert (result.x, result.fun, result.fit.residuals.tolist()) == ({"kind": "a", "rate": 0.25, "n": 2}, 5, [1, 2])
    assert (first.metrics, first.to_dict()["curve"]) == ({"size": 3}, [[0, 9], [1, None], [2, 5]])
    assert (known.x, known.value, pruned.status, pending.curve) == ({"kind": "b", "n": 2}, 25, "pruned", [(0, 7)])
    with Study.open(store) as study:
        study.tell(pending, [0, 1])
        assert study.ask().id == 4 and study.result().fun == 1


def test_a_store_with_goals_a_mixture_and_replicates_opens_whole_and_goes_on(tmp_path):
    result = lipray.load(store := restored(tmp_path / "s.db", "format-2-goals.sql"))
    assert [trial.values.get("Yield (%)") for trial in result.trials] == [70, 72, 50, None]
    assert ([trial.id for trial in result.front], result.trials[0].metrics) == ([0, 2], {"note": "dry"})
    with Study.open(store) as study:
        study.tell(3, {"Yield (%)": 96, "cost": 1})
        assert sum(study.ask().x.values()) == 100 and [trial.id for trial in study.result().front] == [2]
