"""No result is lost, mixed up or changed by what happens around a store."""

import os
import shutil
import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import lipray
from lipray import Choice, Infeasible, LiprayWarning, Study
from lipray.methods import Proposal
from lipray.study.study import read_ledger

BOX = [(0, 1)]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def labelled(x):
    (lipray.current_trial().folder / "label").write_text(os.environ["LABEL"])
    return x[0]


def run_labelled(store, label, monkeypatch, budget=2):
    monkeypatch.setenv("LABEL", label)
    lipray.minimize(labelled, BOX, budget=budget, method="random", store=store)


def labels(store):
    return [(trial.folder / "label").read_text() for trial in lipray.load(store).trials]


def test_stores_with_alike_names_have_their_own_folders(monkeypatch):
    names = ["rate0.1", "rate0.2", "run", "run.db", "run.sqlite"]
    for name in names:
        run_labelled(name, name, monkeypatch)
    assert [labels(name) for name in names] == [[name] * 2 for name in names]
    assert lipray.load("run.db").trials[0].folder.parent.name == "run.trials"


def test_a_copied_or_renamed_store_keeps_its_old_folders_and_shares_no_new_ones(monkeypatch):
    run_labelled("run.db", "first", monkeypatch)
    shutil.copy("run.db", "copy.db")
    run_labelled("copy.db", "copy", monkeypatch, budget=3)
    run_labelled("run.db", "second", monkeypatch, budget=3)
    os.rename("run.db", "aside.db")
    run_labelled("run.db", "fresh", monkeypatch)
    assert labels("copy.db") == ["first", "first", "copy"]
    assert labels("aside.db") == ["first", "first", "second"]
    assert labels("run.db") == ["fresh", "fresh"]


def test_the_files_of_a_deleted_store_are_moved_aside(monkeypatch, tmp_path):
    run_labelled("run.db", "first", monkeypatch, budget=3)
    os.remove("run.db")
    run_labelled("run.db", "second", monkeypatch)
    assert sorted(os.listdir("run.trials")) == ["0", "1"]
    assert (tmp_path / "run.trials.old1" / "2" / "label").read_text() == "first"


@pytest.mark.parametrize("mishap", ["deleted", "replaced", "its folder deleted"])
def test_a_store_that_goes_in_mid_run_is_written_again(mishap, tmp_path):
    store = tmp_path / "out" / "run.db"

    def objective(x):
        if lipray.current_trial().id == 5:
            shutil.rmtree("out") if mishap == "its folder deleted" else store.unlink()
            if mishap == "replaced":
                store.write_text("another file")
        return x[0]

    with pytest.warns(LiprayWarning, match="was deleted, moved or replaced"):
        result = lipray.minimize(objective, BOX, budget=9, method="random", store=store)
    kept = store.with_name("run-rescued1.db") if mishap == "replaced" else store
    assert [trial.value for trial in lipray.load(kept).trials] == [trial.value for trial in result.trials]
    assert result.nfev == 9 and (mishap != "replaced" or store.read_text() == "another file")


def test_a_url_names_the_file_unless_a_store_is_already_in_that_folder():
    lipray.minimize(sum, BOX, budget=2, store="sqlite:///study.db")
    assert os.listdir() == ["study.db"] and lipray.load("sqlite:///study.db").nfev == 2
    lipray.minimize(sum, BOX, budget=3, store="./sqlite:/study.db")
    assert lipray.load("sqlite:///study.db").nfev == 3


@pytest.mark.parametrize("ordered", [False, True])
def test_a_cancel_is_a_step_that_replays(ordered):
    def go(rounds, store):
        with Study(BOX * 2, budget=40, seed=0, ordered=ordered, store=store) as study:
            for _ in range(rounds):
                first, second, third = study.ask_many(3)
                study.tell(third, sum(third.x**2))
                study.cancel(second)
                study.tell(first, sum(first.x**2))
            return [trial.x.tolist() for trial in study.result().trials]

    go(4, "s.db")
    assert go(4, "s.db") == go(8, None)
    assert read_ledger("s.db").phases == 1


def test_a_cancelled_point_of_a_small_space_is_asked_again():
    study = Study({"k": Choice(["a", "b", "c"])}, budget=3)
    study.cancel(study.ask_many(3)[1])
    study.tell(study.ask(), 0)
    assert sorted(trial.x["k"] for trial in study.result().trials if trial.status != "cancelled") == ["a", "b", "c"]


@dataclass(frozen=True)
class Counting:
    broken = False

    def start(self, problem, rng):
        return Counter(problem.known)


@dataclass
class Counter:
    asked: int

    def ask(self, pending, remaining):
        self.asked += 1
        return Proposal(np.array([self.asked / (0 if Counting.broken else 64)]))

    def tell(self, outcome):
        pass


def test_a_mended_method_takes_over_from_its_stand_in(monkeypatch):
    options = {"method": Counting(), "budget": 10, "store": "s.db"}
    monkeypatch.setattr(Counting, "broken", True)
    with pytest.warns(LiprayWarning, match="raised an error"):
        lipray.minimize(sum, BOX, callback=lambda trial: trial.id == 4, **options)
    monkeypatch.setattr(Counting, "broken", False)
    assert [trial.x[0] * 64 for trial in lipray.minimize(sum, BOX, **options).trials[5:]] == [6, 7, 8, 9, 10]


@pytest.mark.parametrize("change", [{"space": [(0, 0.5)]}, {"constraints": ["x[0] <= 0.5"]}])
def test_a_stored_start_that_is_no_longer_allowed_is_left_out(change):
    lipray.minimize(sum, BOX, budget=3, x0=[0.9], store="s.db")
    shutil.copy("s.db", "t.db")
    with Study.open("s.db", budget=4, **change) as study:
        assert study.ask().x[0] <= 0.5
    again = lipray.minimize(sum, **{"space": BOX} | change, budget=4, x0=[0.9], store="t.db")
    assert again.trials[-1].x[0] <= 0.5
    with pytest.raises(ValueError, match="x0"):
        Study.open("s.db", x0=[0.8])


def test_neither_a_callback_nor_a_caller_can_change_the_record():
    def meddle(trial):
        trial.metrics["nested"]["list"].append(2)

    result = lipray.minimize(lambda x: {"value": 0, "nested": {"list": [1]}}, BOX, budget=2, callback=meddle)
    assert [trial.metrics for trial in result.trials] == [{"nested": {"list": [1]}}] * 2
    study = Study(BOX, budget=2)
    meddle(study.tell(study.ask(), {"value": 0, "nested": {"list": [1]}}))
    meddle(study.result().trials[0])
    assert study.result().trials[0].metrics == {"nested": {"list": [1]}}


def test_a_corrected_prior_is_named_and_a_replicate_is_not():
    Study(BOX, budget=2, prior=[([0.5], 95)], store="s.db").close()
    with warnings.catch_warnings(action="error"):
        Study(BOX, budget=2, prior=[([0.5], 95), ([0.5], 94)], store="s.db").close()
    with pytest.warns(LiprayWarning, match=r"prior\[1\] has changed, and replaces the result of trial 0"):
        Study(BOX, budget=2, prior=[([0.5], 94), ([0.5], 59)], store="s.db").close()
    with pytest.warns(LiprayWarning, match=r"prior\[0\] gives 7.0 .* gave 94.0 \(trial 1\).*--replace"):
        Study(BOX, budget=2, prior=[([0.5], 7)], store="s.db").close()


def test_a_known_point_that_breaks_a_constraint_is_named():
    with pytest.warns(LiprayWarning, match=r"prior\[1\] .* breaks 'x\[0\] <= 0.5'"):
        Study(BOX, budget=2, prior=[([0.5], 1), ([0.6], 0)], constraints=["x[0] <= 0.5"])


def test_a_known_point_may_be_infeasible():
    result = lipray.minimize(sum, BOX, budget=2, prior=[([0.1], Infeasible("too thin")), ([0.2], Infeasible)])
    assert [(t.status, t.error) for t in result.trials[:2]] == [
        ("infeasible", "too thin"),
        ("infeasible", "It is infeasible."),
    ]


def test_a_file_name_that_is_not_utf_8_fits_in_a_dataframe():
    name = b"caf\xe9".decode(errors="surrogateescape")
    table = lipray.minimize(lambda x: {"value": 1, "file": name, name: 2}, BOX, budget=1).to_dataframe()
    assert (table["file"][0], table["caf\\udce9"][0]) == ("caf\\udce9", 2)


def test_under_noise_the_message_says_why_this_point():
    known = [([0.2], value) for value in (1.0, 1.2, 0.8, 1.0)] + [([0.7], 0.9)]
    message = Study(BOX, budget=1, noise=0.2, prior=known, method="random").result().message
    assert "noisy" in message and "1 other trial scored better" in message
    assert "mean of 4 trials, with a standard error of 0.1" in message
    assert "noisy" not in lipray.minimize(sum, BOX, budget=20, seed=0).message
