import math
import pickle
import sqlite3
from dataclasses import dataclass

import numpy as np
import pytest

import lipray
from lipray.methods import Proposal
from lipray.results.result import summary_of

SPACE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
GOALS = {"gain": "maximize", "cost": "minimize"}


def trade_off(x):
    """The front is b = 0.3, with any a."""
    waste = (x["b"] - 0.3) ** 2
    return {"gain": math.sqrt(x["a"]) - waste, "cost": x["a"] + waste, "note": "text"}


def told(rows, **options):
    study = lipray.Study(SPACE, goals=GOALS, budget=50, **options)
    for a, gain, cost in rows:
        study.add({"a": a, "b": 0.5}, {"gain": gain, "cost": cost})
    return study.result()


def test_the_front_is_the_feasible_trials_that_no_other_beats():
    rows = [(0.1, 1, 1), (0.2, 8, 3), (0.3, 7, 4), (0.4, 10, 9), (0.5, 8, 3), (0.6, 20, 12)]
    result = told(rows, constraints=["cost <= 10"])
    assert [trial.id for trial in result.front] == [3, 1, 4, 0]
    assert (result.best_trial.id, result.x) == (1, {"a": 0.2, "b": 0.5})
    assert (result.fun, result.gap, result.best_trial.value, result.success) == (None, None, None, True)
    assert result.best_trial.values == {"gain": 8, "cost": 3}
    assert (result.trials[5].status, result.trials[5].values["gain"]) == ("infeasible", 20)
    assert "The front has 4 trials" in result.message
    assert [trial["id"] for trial in pickle.loads(pickle.dumps(result)).to_dict()["front"]] == [3, 1, 4, 0]


def test_a_repeated_point_is_judged_by_its_means():
    rows = [(0.1, 5, 5), (0.2, 6, 4)]
    assert [trial.id for trial in told(rows).front] == [1]
    assert [trial.id for trial in told([*rows, (0.2, 2, 8)]).front] == [0]


def test_the_hypervolume_is_in_units_of_the_first_results():
    summary = summary_of(told([(0.1, 0, 0), (0.2, 10, 100), (0.3, 5, 50)]))
    assert summary.front.hypervolume == pytest.approx(0.11 + 0.11 - 0.01 + 0.25)


@pytest.mark.parametrize("method", ["auto", "cgp-adaptive", "cgp-tr", "sequool", "random"])
def test_a_method_finds_a_spread_of_trade_offs_and_resumes_exactly(method, tmp_path):
    options = {"goals": GOALS, "budget": 50, "method": method, "seed": 1}
    whole = lipray.optimize(trade_off, SPACE, **options)
    assert len(whole.front) >= 6 and np.ptp([trial.x["a"] for trial in whole.front]) > 0.3
    assert whole.trials[0].metrics == {"note": "text"}
    lipray.optimize(trade_off, SPACE, store=tmp_path / "s.db", callback=lambda trial: trial.id == 22, **options)
    resumed = lipray.optimize(trade_off, SPACE, store=tmp_path / "s.db", **options)
    assert [trial.values for trial in resumed.trials] == [trial.values for trial in whole.trials]
    assert lipray.load(tmp_path / "s.db").front == resumed.front


def test_a_method_that_knows_one_value_is_told_one():
    heard = []

    @dataclass(frozen=True)
    class Own:
        def start(self, problem, rng):
            assert problem.n_goals == 1

            class Search:
                def ask(self, pending, remaining):
                    return Proposal(rng.random(2), tag="mine")

                tell = staticmethod(heard.append)

            return Search()

    lipray.optimize(trade_off, SPACE, goals=GOALS, budget=30, method=Own(), seed=0)
    assert {outcome.tag for outcome in heard} == {None, "mine"}
    assert all(outcome.values is None and math.isfinite(outcome.value) for outcome in heard)


def test_one_named_goal_is_an_ordinary_study():
    plain = lipray.maximize(lambda x: trade_off(x)["gain"], SPACE, budget=25, seed=0)
    named = lipray.optimize(trade_off, SPACE, goals={"gain": "maximize"}, budget=25, seed=0)
    assert (named.x, named.fun, named.gap, named.front) == (plain.x, plain.fun, plain.gap, [named.best_trial])
    assert named.best_trial.values == {"gain": named.fun} and set(named.best_trial.metrics) == {"cost", "note"}


def test_a_result_that_lacks_a_goal_names_it_and_a_bad_one_keeps_the_rest():
    study = lipray.Study(SPACE, goals=GOALS, budget=5)
    first, second, third = study.ask_many(3)
    with pytest.raises(TypeError, match=r"lacks the goal 'cost'.*Did you mean 'costs'"):
        study.tell(first, {"gain": 1, "costs": 2})
    with pytest.raises(TypeError, match="dict with the goals"):
        study.tell(first, 1.0)
    assert study.tell(first, (1, 2)).values == {"gain": 1, "cost": 2}
    study.tell(first, {"cost": 2, "gain": 1})
    with pytest.raises(ValueError, match="already has the result"):
        study.tell(first, {"cost": 3, "gain": 1})
    failed = study.tell(second, {"gain": 4, "cost": math.nan})
    assert (failed.status, failed.metrics, failed.values) == ("failed", {"gain": 4}, {})
    assert study.tell(third, lipray.Pruned).status == "pruned"
    assert study.ask() is not None


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"target": 0}, "target=0.0 needs one value"),
        ({"tolerance": 0.1}, "tolerance=0.1 needs one value"),
        ({"best_possible": 1}, "best_possible"),
        ({"lipschitz": 1, "noise": 0}, "lipschitz"),
        ({"step_budget": 100}, "step_budget"),
        ({"prune": True}, "prune=True"),
        ({"noise": 0.1}, 'noise="auto"'),
        ({"residuals": True}, "takes no goals"),
        ({"constraints": ["value < 3"]}, "Name one of the goals"),
        ({"goals": None}, "goals is missing"),
        ({"goals": {}}, "dict of names and directions"),
        ({"goals": ["gain"]}, "dict of names and directions"),
        ({"goals": {"gain": "up"}}, "'gain' must be"),
        ({"goals": {"a": "minimize"}}, "both a parameter and a goal"),
    ],
)
def test_what_cannot_work_is_refused_before_any_evaluation(options, words):
    with pytest.raises(ValueError, match=words):
        lipray.optimize(pytest.fail, SPACE, **{"goals": GOALS, "budget": 5} | options)


def test_a_direction_must_agree_with_the_goals():
    with pytest.raises(ValueError, match="its goal 'gain' is to maximize"):
        lipray.minimize(pytest.fail, SPACE, goals=GOALS, budget=5)


def test_a_store_keeps_its_goals_and_can_be_the_prior_of_others(tmp_path):
    store = tmp_path / "s.db"
    one = lipray.optimize(trade_off, SPACE, goals={"gain": "maximize"}, budget=8, store=store)
    with lipray.Study.open(store, budget=9) as study:
        assert study.tell(study.ask(), {"gain": 7, "cost": 1}).value == 7
    with pytest.raises(lipray.StoreError, match=r"goals: .*stored"):
        lipray.optimize(trade_off, SPACE, goals=GOALS, budget=9, store=store)
    assert sqlite3.connect(store).execute("pragma user_version").fetchone() == (2,)
    for _ in range(2):
        both = lipray.optimize(trade_off, SPACE, goals=GOALS, budget=2, prior=one, store=tmp_path / "both.db")
    assert [trial.prior for trial in both.trials] == [True] * 8 + [False] * 2
    assert both.trials[0].values == {"gain": one.trials[0].value, "cost": one.trials[0].metrics["cost"]}
    with pytest.raises(ValueError, match="prior trial 0"):
        lipray.minimize(pytest.fail, SPACE, budget=2, prior=both)


def test_several_goals_with_workers_conditions_noise_failures_and_reports(shared_ray):
    space = SPACE | {"kind": lipray.Choice(["p", "q"]), "extra": lipray.Int(0, 3, when="kind == 'q'")}

    def untidy(x):
        trial = lipray.current_trial()
        for step in range(3):
            trial.report(x["a"], step=step)
        if trial.id % 7 == 3:
            raise RuntimeError("no luck")
        noise = np.random.default_rng(trial.seed).normal(0, 0.01, 2)
        return {"gain": x["a"] + noise[0], "cost": x["a"] ** 2 + x.get("extra", 0) + noise[1]}

    options = {"goals": GOALS, "budget": 30, "workers": 2, "noise": "auto", "constraints": ["gain >= 0.2"], "seed": 0}
    result = lipray.optimize(untidy, space, **options)
    assert result.nfev == 30 and {trial.status for trial in result.trials} == {"ok", "failed", "infeasible"}
    assert len(result.front) > 2 and all(trial.values["gain"] >= 0.2 for trial in result.front)
    assert len({repr(trial.x) for trial in result.trials}) < 30
