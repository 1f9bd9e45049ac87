"""An edited objective never gets the old objective's answer, and an edit that changes nothing costs one evaluation."""

import warnings

import numpy as np
import pytest

import lipray
from lipray import LiprayWarning
from lipray.study.study import read_ledger

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")
BOWL = "(a - 0.2) ** 2"


@pytest.fixture
def run(tmp_path):
    """Runs the objective that returns this formula of `a`. Its calls are counted outside of what is watched."""

    def run(formula, budget=8, store="run.db", call=lipray.minimize, **options):
        names = {"np": np, "lipray": lipray, "count": (calls := []).append, "noise": np.random.default_rng(0).normal}
        exec(f"def objective(x):\n    count(a := x['a'])\n    return {formula}", names)
        options = {"method": "random", "seed": 0} | options
        result = call(names["objective"], {"a": (0, 1)}, budget=budget, store=tmp_path / store, **options)
        run.calls = calls
        return result

    return run


def statuses(result):
    return [trial.status for trial in result.trials if not trial.prior]


@pytest.mark.parametrize("rewrite", ["(a - 0.2) * (a - 0.2)", "a * a - 0.4 * a + 0.04"])
def test_an_edit_that_keeps_the_value_costs_one_evaluation_once_and_the_run_is_the_same(run, rewrite):
    first = run(BOWL, 12, callback=lambda trial: trial.id == 7)
    second = run(rewrite, 12)
    assert (run.calls[0], len(run.calls), statuses(second)) == (first.x["a"], 5, ["ok"] * 12)
    run(rewrite, 12)
    assert run.calls == []
    assert [t.x for t in second.trials] == [t.x for t in run(BOWL, 12, "whole.db").trials]


def test_other_values_set_the_old_trials_aside_where_they_stay_readable(run, tmp_path):
    first = run(BOWL, x0={"a": 0.5})
    with pytest.warns(LiprayWarning, match="change in the objective's code.*8 earlier trials.*trust_old_trials"):
        second = run("100 + (a - 0.9) ** 2", 14, x0={"a": 0.5})
    assert statuses(second) == ["outdated"] * 8 + ["ok"] * 6
    assert (second.nfev, second.success, run.calls[:3]) == (14, True, [first.x["a"], first.x["a"], 0.5])
    stored = lipray.load(tmp_path / "run.db")
    assert stored.fun == second.fun >= 100 and "8 trials are outdated" in stored.message
    assert [(t.x, t.value) for t in stored.trials[:8]] == [(t.x, t.value) for t in first.trials]
    assert lipray.Study({"a": (0, 1)}, budget=1, prior=stored).result().fun >= 100


def test_a_spent_budget_is_not_spent_again_and_a_second_edit_is_seen_too(run):
    run(BOWL)
    for offset in (100, 200):
        with pytest.warns(LiprayWarning, match="outdated"):
            result = run(f"{offset} + {BOWL}")
        assert (result.nfev, result.success, int(result.fun)) == (8, False, offset) and len(run.calls) <= 2


def test_the_user_can_say_that_old_trials_hold_before_or_after(run):
    first = run(BOWL)
    assert (run(f"1 + {BOWL}", trust_old_trials=True).fun, run.calls) == (first.fun, [])
    with pytest.warns(LiprayWarning, match="outdated"):
        run(f"2 + {BOWL}")
    assert statuses(run(f"2 + {BOWL}", trust_old_trials=True)) == ["ok"] * 8


def test_trusting_a_later_edit_does_not_bring_back_an_earlier_problem(run):
    run(BOWL)
    with pytest.warns(LiprayWarning, match="outdated"):
        run(f"5 + {BOWL}", 12)
    for _ in range(2):
        assert run(f"{BOWL} + 5", 12, trust_old_trials=True).fun > 5


def test_undoing_an_edit_brings_its_trials_back(run):
    first = run(f"9 + {BOWL}")
    with pytest.warns(LiprayWarning, match="outdated"):
        run(BOWL, 12)
        back = run(f"9 + {BOWL}", 12)
    assert statuses(back) == ["ok"] * 8 + ["outdated"] * 4 and 9 < back.fun <= first.fun


def test_a_typo_stops_the_run_and_sets_nothing_aside(run):
    run(BOWL)
    with pytest.warns(LiprayWarning, match="(?s)now fails where it worked.*NameError"):
        broken = run("(b - 0.2) ** 2", 12)
    assert (broken.success, len(run.calls), statuses(broken)) == (False, 3, ["ok"] * 8)
    assert (run(BOWL, 12).nfev, len(run.calls)) == (12, 4)


@pytest.mark.parametrize(
    ("old", "new", "options"),
    [
        (BOWL, f"{BOWL} if a > 0.4 else lipray.Infeasible", {}),
        (f"1e12 + {BOWL}", f"1e12 + 2 + {BOWL}", {}),
        (f"1e-20 * {BOWL}", f"2e-20 * {BOWL}", {}),
        ("{'value': a, 'size': 1}", "{'value': a, 'size': 3 - 2 * a}", {"constraints": "size <= 2"}),
        ("(a, 1 - a)", "(a, 2 - a)", {"call": lipray.optimize, "goals": {"u": "minimize", "v": "minimize"}}),
        ("[a - 0.2, 1]", "[a - 0.2, 1, 3]", {"call": lipray.least_squares}),
        (f"{BOWL} + noise(0, 0.01)", f"{BOWL} + noise(1, 0.01)", {}),
        (f"{BOWL} + noise(0, 0.01)", f"{BOWL} + noise(1, 0.01)", {"noise": 0.01}),
    ],
    ids=["infeasible", "offset", "tiny", "metric", "goal", "residuals", "noise", "known noise"],
)
def test_whatever_decides_the_answer_is_compared(run, old, new, options):
    run(old, **options)
    with pytest.warns(LiprayWarning, match="outdated"):
        result = run(new, 16, **options)
    assert statuses(result)[:8] == ["outdated"] * 8 and result.best_trial.id >= 8 and "failed" not in statuses(result)


def test_an_answer_that_now_fails_while_other_points_work_is_outdated(run):
    run(BOWL, x0=[{"a": 0.9}, {"a": 0.2}])
    with pytest.warns(LiprayWarning, match="trial 1 now fails"):
        assert run(f"{BOWL} if a != 0.2 else None").x == {"a": 0.9}


def test_unknown_noise_is_measured_before_the_luckiest_draw_is_judged(run):
    run("noise(0, 1)", 60)
    assert statuses(run("1.0 * noise(0, 1)", 60)) == ["ok"] * 60 and len(run.calls) == 5


def test_noise_that_follows_the_trials_seed_needs_no_repeat(run):
    noisy = "np.random.default_rng(lipray.current_trial().seed).normal()"
    run(noisy)
    assert statuses(run(f"0 + {noisy}")) == ["ok"] * 8 and len(run.calls) == 1


def test_running_trials_of_the_old_objective_are_given_back(run, tmp_path):
    run(BOWL)
    with lipray.Study.open(tmp_path / "run.db", budget=9) as study:
        study.ask()
    with pytest.warns(LiprayWarning, match="outdated"):
        assert statuses(run(f"1 + {BOWL}", 9))[8:] == ["cancelled", "ok"]


def test_other_data_is_an_edit_but_the_objectives_own_state_is_none(tmp_path):
    calls = []

    def objective(x, data):
        calls.append(x)
        return abs(x[0] - data[0])

    def run(centre, budget):
        return lipray.minimize(objective, [(0, 1)], budget=budget, args=(np.array([centre]),), store=tmp_path / "s.db")

    for budget in (3, 4, 5):
        run(0.2, budget)
    assert len(calls) == 5
    with pytest.warns(LiprayWarning, match=r"a change in args\[0\], and"):
        assert run(7.0, 8).fun >= 6


def test_ctrl_c_during_the_check_leaves_it_for_the_next_run(run, tmp_path):
    run(BOWL)
    with warnings.catch_warnings(action="ignore"):
        assert run("__import__('signal').raise_signal(2)").stop_reason == "interrupted"
    assert not read_ledger(tmp_path / "run.db").outdated
    with pytest.warns(LiprayWarning, match="outdated"):
        assert run(f"1 + {BOWL}").fun > 1


def test_a_store_without_digests_has_its_answer_checked_once(run, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("lipray.runtime.run.inputs_of", lambda *_: {})
        first = run(BOWL)
        run(BOWL, store="edited.db")
    assert (run(BOWL).fun, run.calls) == (first.fun, [first.x["a"]])
    assert (run(BOWL).fun, run.calls) == (first.fun, [])
    with pytest.warns(LiprayWarning, match="no record of the objective's code.*8 earlier trials"):
        assert run("100 + a", 10, "edited.db").fun >= 100
    assert statuses(run("100 + a", 10, "edited.db", trust_old_trials=True)) == ["ok"] * 10
