import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest

import lipray
from lipray import Study
from lipray.methods import Findings, Proposal

SPACE = {"a": (0, 1), "b": (0, 1)}


def new_study(**options):
    return Study(SPACE, **{"budget": 10, "method": "random", "seed": 0} | options)


def test_ask_gives_none_only_when_the_study_is_over():
    study = new_study(budget=2)
    first, second = study.ask_many(5)
    with pytest.raises(lipray.Waiting, match="0, 1"):
        study.ask()
    study.cancel(first)
    third = study.ask()
    study.tell(second.id, 1.0)
    study.fail(third, RuntimeError("spilt"))
    assert study.ask() is None
    result = study.result()
    assert [trial.status for trial in result.trials] == ["cancelled", "ok", "failed"]
    assert (result.nfev, result.stop_reason, result.trials[2].error) == (2, "budget", "RuntimeError: spilt")


def test_auto_gives_a_whole_batch_of_distinct_points():
    trials = new_study(method="auto", budget=100).ask_many(64)
    assert len({tuple(trial.x.values()) for trial in trials}) == len({trial.seed for trial in trials}) == 64


def test_a_second_value_needs_replace_and_an_equal_one_is_ignored():
    study = new_study()
    trial = study.ask()
    study.tell(trial, 812.0)
    study.tell(trial, 812.0)
    with pytest.raises(ValueError, match=r"812\.0, not 81\.2.*replace"):
        study.tell(trial, 81.2)
    study.tell(trial, 81.2, replace=True)
    assert (study.result().fun, study.result().nfev) == (81.2, 1)


def test_the_point_as_really_run_is_recorded_and_a_changed_copy_is_not():
    study = new_study()
    moved, meddled = study.ask_many(2)
    before = dict(meddled.x)
    meddled.x["a"] = 7
    study.tell(meddled, 2.0)
    with pytest.raises(ValueError, match="'a' must lie"):
        study.tell(moved, 1.0, x={"a": 7, "b": 0.5})
    study.tell(moved, 1.0, x={"a": 0.5, "b": 0.5})
    assert [trial.x for trial in study.result().trials] == [{"a": 0.5, "b": 0.5}, before]


def test_a_bad_tell_leaves_the_trial_pending():
    study = new_study()
    trial = study.ask()
    with pytest.raises(TypeError, match="str"):
        study.tell(trial, "1.0")
    with pytest.raises(ValueError, match="no trial 5"):
        study.tell(5, 1.0)
    with pytest.raises(ValueError, match="another study"):
        study.tell(new_study(seed=1).ask(), 1.0)
    assert study.pending == [trial]


def test_a_batch_is_stored_whole_or_not_at_all(tmp_path):
    with new_study(store=tmp_path / "s.db") as study:
        first, second = study.ask_many(2)
        with pytest.raises(TypeError), study.batch():
            study.tell(first, 1.0)
            study.tell(second, "oops")
        assert len(study.pending) == 2
        assert lipray.load(tmp_path / "s.db").nfev == 0
        with study.batch():
            study.tell(first, 1.0)
            study.tell(second, 2.0)
        assert lipray.load(tmp_path / "s.db").nfev == 2
        assert study.ask().x == new_study().ask_many(3)[2].x


def test_threads_can_share_a_study(tmp_path):
    def work(_):
        trial = study.ask()
        return study.tell(trial, trial.x["a"]).id

    with new_study(budget=40, store=tmp_path / "s.db") as study, ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(work, range(40))) == list(range(40))


def test_a_prior_keeps_its_sign_costs_nothing_and_is_not_added_twice(tmp_path):
    low = lipray.minimize(lambda x: x["a"], SPACE, budget=8, method="random", seed=1)
    for _ in range(2):
        high = lipray.maximize(lambda x: min(x["a"], 0.87), SPACE, budget=3, prior=low, store=tmp_path / "s.db")
    assert (high.nfev, len(high.trials)) == (3, 11)
    assert high.fun == max(trial.value for trial in low.trials)


def test_a_prior_outside_the_bounds_is_kept_but_is_not_the_answer():
    with pytest.warns(lipray.LiprayWarning, match="outside the bounds"):
        result = lipray.minimize(lambda x: 1, SPACE, budget=2, prior=[({"a": 5, "b": 0}, -9)])
    assert (result.fun, len(result.trials)) == (1, 3)


def test_a_result_is_plain_data_a_table_and_safe_html():
    space = {"<script>": (0, 1), "status": (0, 1)}
    result = lipray.minimize(
        lambda x: {"value": x["status"], "m": np.arange(2)}, space, budget=12, constraints="value<2"
    )
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["x"] == result.x
    assert pickle.loads(pickle.dumps(result)).to_dict() == result.to_dict()
    frame = result.to_dataframe()
    assert list(frame["param.status"]) == list(frame["value"]) and set(frame["status"]) == {"ok"}
    assert "<script>" not in result._repr_html_() and "&lt;script&gt;" in result._repr_html_()


@dataclass(frozen=True)
class Scripted:
    """Proposes these points, then nothing; it raises in place of a None."""

    points: tuple
    favourite: tuple | None = None

    def start(self, problem, rng):
        return ScriptedSearch(list(self.points), self.favourite)


@dataclass
class ScriptedSearch:
    left: list
    favourite: tuple | None

    def ask(self, pending, remaining):
        return Proposal(np.array(self.left.pop(0)) + 0.0) if self.left else None

    def tell(self, outcome):
        pass

    def findings(self):
        return Findings(recommended=self.favourite and np.array(self.favourite), notes=("A note.",))


def test_a_method_of_ones_own_is_guarded_and_heard(tmp_path):
    method = Scripted(((0.5, 0.5), (0.5, 0.5), (2.0, 0.25)), favourite=(1.0, 0.25))
    with pytest.warns(lipray.LiprayWarning, match="A note") as caught:
        result = lipray.minimize(lambda x: x["a"], SPACE, budget=20, method=method, store=tmp_path / "s.db")
    assert len(caught) == 1
    assert [trial.x for trial in result.trials[:2]] == [{"a": 0.5, "b": 0.5}, {"a": 1.0, "b": 0.25}]
    assert len({tuple(trial.x.values()) for trial in result.trials}) == 20
    assert result.x == lipray.load(tmp_path / "s.db").x == {"a": 1.0, "b": 0.25}
    with pytest.raises(ValueError, match="Pass it again"):
        Study.open(tmp_path / "s.db", budget=30)


def test_a_method_that_raises_loses_no_trial():
    study = new_study(method=Scripted(((0.5, 0.5), None)))
    running = study.ask()
    with pytest.warns(lipray.LiprayWarning, match="raised an error"):
        others = study.ask_many(9)
    for trial in [running, *others]:
        study.tell(trial, trial.x["a"])
    assert [trial.status for trial in study.result().trials] == ["ok"] * 10
