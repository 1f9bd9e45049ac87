"""`fixed` and `same`: batches for plates and ovens."""

import csv

import pytest

import lipray
from lipray import Choice, Float, Int, Study
from lipray.cli import main

SPACE = {"heat": Float(20, 100), "time": Float(0.1, 10, log=True), "solvent": Choice(["a", "b", "c"])}


def loss(x):
    return ((x["heat"] - 70) / 40) ** 2 + ((x["time"] - x["heat"] / 20) / 5) ** 2 + 0.3 * (x["solvent"] != "b")


def run(study, n, **held):
    trials = study.ask_many(n, **held)
    for trial in trials:
        study.tell(trial, loss(trial.x))
    return [trial.x for trial in trials]


def test_fixed_values_are_exact_and_the_rest_is_optimised_for_them():
    study = Study(SPACE, budget=40, seed=0)
    batches = [run(study, 5, fixed={"heat": 33.3}) for _ in range(5)]
    assert all(len({tuple(x.values()) for x in batch}) == 5 for batch in batches)
    assert {x["heat"] for batch in batches for x in batch} == {33.3}
    best = study.result().x
    assert (best["solvent"], best["time"]) == ("b", pytest.approx(33.3 / 20, abs=0.3))
    assert len({x["heat"] for x in run(study, 5)}) > 1


def test_same_gives_each_batch_one_value_and_finds_a_good_one():
    study = Study(SPACE, budget=48, seed=1)
    heats = [{x["heat"] for x in run(study, 6, same=["heat"])} for _ in range(8)]
    assert {len(batch) for batch in heats} == {1}
    assert len(set.union(*heats)) > 3
    assert study.result().fun < 0.03


def test_a_stored_study_replays_its_batches(tmp_path):
    batches = [{"same": "solvent"}, {"fixed": {"heat": 60}, "same": ["time"]}, {}, {"fixed": {"solvent": "c"}}]
    whole = Study(SPACE, budget=30, seed=2)
    Study(SPACE, budget=30, seed=2, store=tmp_path / "s.db").close()
    for held in batches:
        with Study.open(tmp_path / "s.db") as study:
            assert run(study, 4, **held) == run(whole, 4, **held)


@pytest.mark.parametrize("name", ["a", "b", "c"])
def test_any_part_of_a_mixture_can_be_held(name):
    space = {part: Float(0, 100) for part in "abc"} | {"d": Float(0, 1)}
    study = Study(space, budget=30, seed=0, constraints=["a + b + c == 100", "a <= 2 * b + 40"])
    for _ in range(3):
        trials = study.ask_many(4, fixed={name: 30})
        assert len(trials) == 4
        for trial in trials:
            x = trial.x
            assert (x[name], x["a"] + x["b"] + x["c"]) == (30, pytest.approx(100))
            assert study.tell(trial, (x["a"] - 20) ** 2 + x["b"] + x["d"]).status == "ok"


@pytest.mark.parametrize("method", ["auto", "random"])
def test_a_slice_that_is_used_up_gives_a_short_batch_and_the_study_goes_on(method):
    space = {"n": Int(1, 3), "kind": Choice(["p", "q"]), "extra": Choice([1, 2], when="kind == 'q'")}
    study = Study(space, budget=30, method=method)
    for held, count in (
        ({"kind": "p"}, 3),
        ({"kind": "p"}, 0),
        ({"kind": "q", "n": 1, "extra": 2}, 1),
        ({"extra": 1}, 3),
    ):
        trials = study.ask_many(5, fixed=held)
        assert len(trials) == count
        assert all(held.items() <= trial.x.items() for trial in trials)
        for trial in trials:
            study.tell(trial, trial.x["n"])
    assert (study.result().stop_reason, len(study.ask_many(9))) == (None, 2)


def test_a_start_waits_for_a_batch_that_it_fits():
    start = {"heat": 50, "time": 1, "solvent": "a"}
    study = Study(SPACE, budget=20, x0=start)
    assert start not in run(study, 2, fixed={"heat": 60})
    assert run(study, 2, fixed={"heat": 50})[0] == start


def test_batches_work_with_goals_and_features():
    ligand = Choice(list("uvwxyz"), features=[[k] for k in range(6)])
    study = Study({"ligand": ligand, "heat": Float(0, 1)}, goals={"y": "maximize", "z": "minimize"}, budget=40)
    for name in ("ligand", "heat", "ligand", "heat"):
        trials = study.ask_many(4, same=name)
        assert (len(trials), len({trial.x[name] for trial in trials})) == (4, 1)
        for trial in trials:
            study.tell(trial, {"y": ord(trial.x["ligand"]) * trial.x["heat"], "z": trial.x["heat"]})


@pytest.mark.parametrize(
    ("held", "cause"),
    [
        ({"fixed": {"heat": 120}}, "fixed: parameter 'heat'"),
        ({"fixed": {"heat": 95}}, "no point with heat=95.0 obeys 'heat \\+ time <= 90'"),
        ({"fixed": {"solvent": "d"}}, "'solvent' has no choice 'd'"),
        ({"fixed": {"haet": 50}}, "Did you mean 'heat'"),
        ({"fixed": ["heat"]}, "must be a dict"),
        ({"same": ["solvents"]}, "same: there is no parameter 'solvents'"),
    ],
)
def test_bad_batches_are_refused_by_name_and_ask_nothing(held, cause):
    study = Study(SPACE, budget=9, constraints="heat + time <= 90")
    with pytest.raises(ValueError, match=cause):
        study.ask_many(3, **held)
    assert not study.pending


def test_a_method_that_cannot_hold_a_parameter_says_so():
    with pytest.raises(ValueError, match="need the method"):
        Study([(0, 1)], budget=9, method="sequool").ask_many(2, fixed={"x[0]": 0.5})


def test_the_shell_fixes_and_shares_values(tmp_path):
    store, sheet = str(tmp_path / "s.db"), tmp_path / "next.csv"
    Study(SPACE, budget=20, store=store).close()
    main(["ask", store, "-n", "3", "--replicates", "2", "--fix", "heat=60", "--same", "solvent", "-o", str(sheet)])
    rows = list(csv.DictReader(sheet.read_text(encoding="utf-8-sig").splitlines()))
    assert [len({row[name] for row in rows}) for name in ("id", "time", "solvent", "heat")] == [6, 3, 1, 1]
    assert {trial.x["heat"] for trial in lipray.load(store).trials} == {60}
