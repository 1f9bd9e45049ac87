import os
import sqlite3
import threading

import pytest

import lipray
from lipray import StoreError, Study
from lipray.study.study import read_ledger
from processes import Script

SPACE = {"a": (0, 1), "b": (0, 1)}


def cost(x, shift=0.0):
    return (x["a"] - shift) ** 2 + x["b"]


def other(x, shift=0.0):
    return 0.0


def run(store, objective=cost, space=SPACE, **options):
    return lipray.minimize(objective, space, **{"budget": 12, "method": "random", "store": store} | options)


def xs(result):
    return [trial.x for trial in result.trials]


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run #1?.db"


def test_a_moved_store_goes_on_with_its_seed_and_its_folders(tmp_path):
    def writing(x):
        (lipray.current_trial().folder / "x.txt").write_text(repr(x))
        return cost(x)

    run(tmp_path / "old" / "s.db", writing, method="auto", callback=lambda trial: trial.id == 6)
    (tmp_path / "old").rename(tmp_path / "new")
    resumed = run(tmp_path / "new" / "s.db", writing, method="auto")
    assert xs(resumed) == xs(run(None, method="auto", seed=read_ledger(tmp_path / "new" / "s.db").settings.seed))
    assert all((trial.folder / "x.txt").read_text() == repr(trial.x) for trial in resumed.trials)
    assert sorted(path.name for path in (tmp_path / "new").iterdir()) == ["s.db", "s.trials"]


def test_a_spent_store_says_so_and_is_unchanged(store):
    first, before = run(store), store.read_bytes()
    again = run(store, callback=pytest.fail)
    assert "budget of 12 trials is spent" in again.message
    assert again.to_dict() == first.to_dict() == lipray.load(store).to_dict()
    assert store.read_bytes() == before


def test_trials_that_were_running_are_tried_again_in_a_fresh_folder(store):
    def interrupted(x):
        folder = lipray.current_trial().folder
        assert not list(folder.iterdir())
        (folder / "half").touch()
        if lipray.current_trial().id == 3 and not calls.count(x):
            calls.append(x)
            raise KeyboardInterrupt
        return cost(x)

    calls = []
    first = run(store, interrupted)
    assert (first.stop_reason, first.success, first.nfev, first.trials[3].status) == (
        "interrupted",
        False,
        3,
        "pending",
    )
    second = run(store, interrupted)
    assert [trial.status for trial in second.trials] == ["ok"] * 12
    assert second.trials[3].x == calls[0]


@pytest.mark.parametrize(
    ("change", "shown"),
    [
        ({"space": {"a": (0, 1), "c": (0, 1)}}, r"parameters: \['b \(Float\)'\] stored, \['c \(Float\)'\] now"),
        ({"objective": other}, "'cost' stored, 'other' now"),
        ({"args": (0.6,)}, r"args: \[0.5\] stored, \[0.6\] now"),
    ],
)
def test_another_study_is_refused_and_the_file_untouched(store, change, shown):
    run(store, args=(0.5,))
    before = store.read_bytes()
    with pytest.raises(StoreError, match=f"(?s){shown}.*a new store"):
        run(store, **{"args": (0.5,), "budget": 20} | change)
    with pytest.raises(StoreError, match="direction"):
        lipray.maximize(cost, SPACE, store=store, args=(0.5,))
    assert store.read_bytes() == before


def test_an_objective_that_never_worked_may_be_changed(store):
    with pytest.warns(lipray.LiprayWarning, match="all failed"):
        run(store, args=("a typo",))
    assert [trial.status for trial in run(store, args=(0.5,), retry_failed=True).trials] == ["ok"] * 12


def test_a_corrected_value_takes_back_the_stop_that_it_met(store):
    with Study(SPACE, budget=5, target=0, noise=0, store=store) as study:
        trial = study.tell(study.ask(), -1.0)
        assert study.ask() is None
        study.tell(trial, 1.0, replace=True)
        assert study.result().stop_reason is None
        assert study.ask().id == 1


def test_refused_options_leave_no_file(store):
    with pytest.raises(ValueError, match="cgp-adaptive"):
        run(store, method="cgp")
    assert list(store.parent.iterdir()) == []


def test_other_bounds_keep_every_trial(store):
    first = run(store, seed=0)
    narrowed = run(store, space={"b": (0, 1), "a": (0.9, 2)}, budget=20)
    assert xs(narrowed)[:12] == xs(first)
    assert all(0.9 <= x["a"] <= 2 for x in [narrowed.x, *xs(narrowed)[12:]])


@pytest.mark.parametrize(
    "change",
    [
        ("lipray.study.searcher.__version__", "99"),
        ("lipray.study.searcher.LONGEST_REPLAY", 5),
        ("lipray.models.sobol.SobolPoints.next", lambda self: self._rng.random(2)),
    ],
    ids=["release", "long", "mismatch"],
)
def test_a_replay_that_cannot_be_done_starts_a_new_phase(store, monkeypatch, change):
    first = run(store, callback=lambda trial: trial.id == 5)
    monkeypatch.setattr(*change)
    second = run(store)
    assert xs(second)[:6] == xs(first)
    assert (second.nfev, read_ledger(store).phases) == (12, 2)


def test_a_second_writer_is_refused_or_waits_while_readers_read(store):
    study = Study(SPACE, budget=5, store=store)
    study.tell(study.ask(), 1.0)
    with pytest.raises(StoreError, match="in use"):
        Study.open(store)
    assert (lipray.load(store).fun, lipray.load(store).stop_reason) == (1.0, None)
    threading.Timer(0.2, study.close).start()
    with Study.open(store, wait=60) as second:
        assert second.result().nfev == 1


def test_a_killed_writer_leaves_no_lock_though_its_child_lives(tmp_path):
    script = Script(
        tmp_path,
        """
        import os, time, lipray
        study = lipray.Study({"a": (0, 1)}, budget=5, store="s.db", method="random")
        study.tell(study.ask(), 1.0)
        if os.fork() == 0:
            print(os.getpid(), flush=True)
            time.sleep(60)
        os.kill(os.getpid(), 9)
        """,
    )
    process = script.start()
    child = int(process.stdout.readline())
    process.wait()
    try:
        with Study.open(tmp_path / "s.db") as study:
            assert study.result().fun == 1.0
    finally:
        os.kill(child, 9)


def test_the_writer_waits_for_a_viewer(store, monkeypatch):
    monkeypatch.setattr("lipray.study.store._PATIENCE", 0.1)
    with Study(SPACE, budget=5, store=store) as study:
        trial = study.ask()
        viewer = sqlite3.connect(store, isolation_level=None, check_same_thread=False)
        viewer.execute("BEGIN")
        viewer.execute("SELECT * FROM log").fetchall()
        said = []
        monkeypatch.setattr("lipray.study.store.warn", lambda message: (said.append(message), viewer.close()))
        study.tell(trial, 2.0)
    assert "waits" in said[0]
    assert lipray.load(store).fun == 2.0


def test_a_full_disk_keeps_what_was_committed_and_shows_the_rest(tmp_path):
    script = Script(
        tmp_path,
        """
        import resource, lipray
        told = []
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))
        try:
            lipray.minimize(sum, [(0, 1)], budget=5000, method="random", store="s.db", callback=told.append)
        except lipray.StoreError as error:
            print(len(told), error, *error.__notes__)
        """,
    )
    output, _ = script.run()
    assert "disk may be full" in output and "Not stored: 0." in output
    assert lipray.load(tmp_path / "s.db").nfev == int(output.split()[0]) > 20


@pytest.mark.parametrize("content", [b"x", b"id,value\n" * 500, "database"])
def test_a_file_that_is_no_store_is_refused_untouched(store, content):
    if content == "database":
        with sqlite3.connect(store) as db:
            db.execute("CREATE TABLE log (a)")
        db.close()
    else:
        store.write_bytes(content)
    before = store.read_bytes()
    for opener in (run, lipray.load, Study.open):
        with pytest.raises(StoreError, match="not a lipray store"):
            opener(store)
    assert store.read_bytes() == before


def test_a_missing_or_newer_store_is_refused(store):
    with pytest.raises(StoreError, match="no store"):
        lipray.load(store)
    run(store)
    db = sqlite3.connect(store)
    db.execute("PRAGMA user_version = 3")
    db.close()
    with pytest.raises(StoreError, match="Upgrade"):
        lipray.load(store)
