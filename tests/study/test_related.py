"""Related studies: what is refused, what the store keeps, and that they only ever guide."""

import json
import pickle
import shutil
import sqlite3

import numpy as np
import pytest

import lipray
from lipray import Choice, Float, Int, LiprayWarning
from lipray.results.related import MOST_ROWS
from lipray.study.study import read_ledger

SPACE = {"a": Float(0, 1), "b": Float(0, 1)}


def bowl(x, centre=0.8):
    return (x["a"] - centre) ** 2 + (x["b"] - 0.2) ** 2


def earlier(function=bowl, space=SPACE, budget=20, **options):
    return lipray.minimize(function, space, budget=budget, method="random", seed=1, **options)


def points(result):
    return [trial.x for trial in result.trials]


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_for(count, study):
    with study:
        for _ in range(count):
            trial = study.ask()
            study.tell(trial, bowl(trial.x, 0.7))
        return study.result()


@pytest.mark.parametrize("again", [{"related": ["old/run.db"]}, {}], ids=["named again", "left out"])
def test_a_study_resumes_exactly_after_the_related_files_are_deleted(tmp_path, again):
    (tmp_path / "old").mkdir()
    earlier(store="old/run.db")
    options = {"budget": 10, "seed": 3}
    whole = run_for(10, lipray.Study(SPACE, related=["old/run.db"], **options))
    run_for(4, lipray.Study(SPACE, related=["old/run.db"], store="new.db", **options))
    shutil.rmtree("old")
    resumed = run_for(6, lipray.Study(SPACE, store="new.db", **options, **again))
    assert points(resumed) == points(whole) != points(run_for(10, lipray.Study(SPACE, **options)))
    assert read_ledger("new.db").phases == 1
    assert lipray.load("new.db").related == whole.related == pickle.loads(pickle.dumps(resumed)).related
    assert whole.related["run.db"] > 0.9
    assert str(tmp_path).encode() not in (tmp_path / "new.db").read_bytes()


def test_a_related_value_is_never_the_answer_nor_evidence():
    far_better = earlier(lambda x: bowl(x) - 1000)
    before = lipray.Study(SPACE, budget=5, related=far_better).result()
    assert (before.x, before.fun, before.trials, before.gap) == (None, None, [], None)

    options = {"budget": 12, "lipschitz": 3, "noise": 0, "seed": 1}
    result = lipray.minimize(bowl, SPACE, related=far_better, target=-1, **options)
    assert (result.nfev, len(result.trials), result.stop_reason) == (12, 12, "budget")
    assert result.fun == bowl(result.x) == min(bowl(x) for x in points(result))
    without = lipray.minimize(bowl, SPACE, x0=points(result), **options)
    assert result.gap == without.gap


def test_the_store_keeps_a_bounded_part_with_the_best_rows():
    space = SPACE | {"name": Choice([f"compound {k}" for k in range(5000)], features=np.arange(5000.0)[:, None])}
    long = earlier(space=space, budget=600)
    lipray.Study(SPACE, budget=5, related=long, store="new.db").close()
    [kept] = read_ledger("new.db").settings.related
    assert len(kept["points"]) == MOST_ROWS
    assert kept["values"]["value"][:20] == sorted(trial.value for trial in long.trials)[:20]
    assert kept["values"]["value"][-1] == max(trial.value for trial in long.trials)
    assert len(json.dumps(kept)) < 25_000


def test_stores_of_one_name_are_told_apart_and_a_study_is_not_related_to_itself(tmp_path):
    for folder in ("march", "april"):
        (tmp_path / folder).mkdir()
        earlier(store=f"{folder}/run.db")
    related = ["march/run.db", tmp_path / "april/run.db", "sqlite:///march/run.db", earlier(), "new.db"]
    with pytest.warns(LiprayWarning, match="new.db, which is this study's own store"):
        result = lipray.minimize(bowl, SPACE, budget=2, related=related, store="new.db")
    assert list(result.related) == list(result.to_dict()["related"]) == ["march/run.db", "april/run.db", "related[3]"]
    with lipray.Study.open("new.db", related=[]) as study:
        assert study.result().related == {}


def two_goals(x):
    return {"cost": x["a"], "loss": bowl(x)}


@pytest.mark.parametrize(
    ("make", "options", "words"),
    [
        (lambda: earlier(sum, [(0, 1)], store="old.db"), {}, r"old.db shares no parameter.*'x\[0\]'"),
        (lambda: earlier(space={"a": (2, 3), "b": (5, 5)}, store="old.db"), {}, "old.db shares no param.*do not meet"),
        (lambda: earlier(len, {"a": Choice(["p", "q"])}, store="old.db"), {}, "old.db shares no parameter"),
        (lambda: earlier(goals={"loss": "min"}, store="old.db"), {"goals": {"pH": "min"}}, "old.db shares no goal"),
        (lambda: earlier(two_goals, goals={"cost": "min", "loss": "min"}, store="old.db"), {}, "shares no goal"),
        (lambda: lipray.Study(SPACE, budget=5, store="old.db").close(), {}, "old.db has no result"),
        (lambda: None, {}, "old.db"),
        (lambda: sqlite3.connect("old.db").execute("CREATE TABLE t (a)").connection.close(), {}, "old.db"),
        (lambda: earlier(store="old.db"), {"method": "cgp"}, "related needs the method 'auto', and 'cgp'"),
        (lambda: None, {"related": ["old.db"] * 33}, "33 studies, and the most is 32"),
        (lambda: None, {"related": [({"a": 0, "b": 0}, 1.0)]}, r"related\[0\] must be a Result or the path"),
    ],
)
def test_a_study_that_cannot_help_is_refused_by_name_before_anything_is_spent(tmp_path, make, options, words):
    make()
    with pytest.raises(ValueError, match=words):
        lipray.minimize(pytest.fail, SPACE, budget=5, store="new.db", **{"related": ["old.db"]} | options)
    assert not (tmp_path / "new.db").exists()


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"direction": "maximize"}, {}),
        ({}, {"direction": "maximize"}),
        ({"direction": "maximize"}, {"goals": {"loss": "min"}}),
        ({"goals": {"gain": "max"}}, {"goals": {"metric": "min"}}),
    ],
)
def test_better_there_is_better_here(theirs, ours):
    sign = -1 if theirs else 1
    name = next(iter(theirs.get("goals", ["value"])))
    known = [(x, {name: sign * bowl(x), "metric": bowl(x)}) for x in points(earlier())]
    related = lipray.Study(SPACE, budget=1, prior=known, **theirs).result()
    assert bowl(lipray.Study(SPACE, budget=9, related=related, seed=1, **ours).ask().x) < 0.03


def test_spaces_may_differ_in_bounds_kinds_choices_and_parameters():
    def loss(x):
        return np.log10(x["rate"] / 0.01) ** 2 + (x["depth"] - 7) ** 2 / 9 + (x["kind"] != "c") + x.get("gone", 0)

    theirs = {
        "gone": Float(0, 1),
        "kind": Choice(["a", "b", "c"]),
        "depth": Choice([1, 4, 7, 10], ordered=True),
        "rate": Float(1e-5, 1, log=True),
    }
    ours = {"rate": Float(1e-3, 10, log=True), "depth": Int(3, 20), "kind": Choice(["d", "b", "c"]), "new": (0, 1)}
    result = lipray.minimize(loss, ours, budget=10, related=earlier(loss, theirs, 80), seed=1)
    assert result.trials[0].value < 0.5
    assert result.related["related[0]"] > 0.9


def test_trials_that_an_edit_set_aside_guide_the_next_ones():
    lipray.minimize(lambda x: bowl(x), SPACE, budget=15, store="run.db", seed=1)
    with pytest.warns(LiprayWarning, match="15 earlier trials as outdated"):
        result = lipray.minimize(lambda x: 5 + 3 * bowl(x, 0.75), SPACE, budget=23, store="run.db")
    assert result.related["outdated trials 0 to 14"] > 0.8
    assert 5 <= result.fun < 5.005


def test_x0_takes_results_and_stores(tmp_path):
    old = earlier(store="old.db")
    best = [trial.x for trial in sorted(old.trials, key=lambda trial: trial.value)]
    corner = {"a": 0.0, "b": 0.0}
    for x0, first in [(old, best[:1]), (tmp_path / "old.db", best[:1]), ([corner, "old.db:3"], [corner, *best[:3]])]:
        assert points(lipray.minimize(bowl, SPACE, budget=len(first), x0=x0, method="random")) == first
    box = earlier(sum, [(0, 1)] * 2)
    assert (lipray.minimize(sum, [(0, 1)] * 2, budget=1, x0=box).x == box.x).all()
    with pytest.raises(ValueError, match="The best point of the given result lacks 'a'"):
        lipray.minimize(bowl, SPACE, budget=1, x0=box)
