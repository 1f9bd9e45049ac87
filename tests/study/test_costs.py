"""Limits of cost and of time."""

import heapq
import itertools
import json
from datetime import timedelta

import numpy as np
import pytest

import lipray
from lipray import Float, Study
from lipray.cli import main
from lipray.errors import seconds
from lipray.report import write_report

SPACE = {"rate": Float(0, 1), "size": Float(0, 1)}


def price(x):
    return 100 ** x["size"]


def train(x):
    return {"value": (x["rate"] - 0.3) ** 2 + 0.1 * (x["size"] - 0.6) ** 2, "hours": price(x)}


def on_a_clock(study, limit, workers=1, *, now=0.0, until=np.inf):
    """Runs the study in simulated time, and gives the time at which its last trial ended."""
    running = []
    while True:
        for trial in study.ask_many(workers - len(running), time_left=limit - now) if now < until else ():
            heapq.heappush(running, (now + price(trial.x), trial.id, trial.x))
        if not running:
            return now
        now, trial_id, x = heapq.heappop(running)
        study.tell(trial_id, train(x), seconds=price(x))


def points(result):
    return [trial.x for trial in result.trials]


@pytest.mark.parametrize("method", ["auto", "random", "cgp-adaptive"])
def test_a_cost_budget_is_nearly_spent_and_hardly_passed(method):
    result = lipray.minimize(train, SPACE, cost="hours", cost_budget=400, seed=0, method=method)
    assert [trial.cost for trial in result.trials] == [price(x) for x in points(result)]
    assert 0.8 * 400 < sum(trial.cost for trial in result.trials) < 1.02 * 400
    assert (result.stop_reason, result.message.split(".")[0]) == ("budget", "The budget of 400 hours is spent")


def test_the_search_starts_cheap_and_pays_for_what_promises_more():
    early, late = [], []
    for seed in range(3):
        result = lipray.minimize(train, SPACE, cost="hours", cost_budget=600, seed=seed)
        early += [trial.cost for trial in result.trials[2:8]]
        late.append(price(result.x))
        assert result.fun < 1e-3
    assert np.median(early) < 7 < min(late)  # a random point costs 21 on average, and the best 16


def test_under_a_budget_of_trials_alone_costs_are_only_recorded():
    plain, costed = (lipray.minimize(train, SPACE, budget=15, seed=1, **more) for more in ({}, {"cost": "hours"}))
    assert points(plain) == points(costed)
    assert all(0 <= trial.cost == trial.seconds < 1 for trial in plain.trials)


def test_ordered_runs_never_look_at_seconds():
    plain, timed = (
        lipray.minimize(train, SPACE, budget=15, seed=1, ordered=True, **more)
        for more in ({}, {"time_limit": "1h", "cost_budget": "2h"})
    )
    assert points(plain) == points(timed)
    study = Study(SPACE, cost_budget=10, ordered=True)
    while trial := study.ask():
        study.tell(trial, 1.0, seconds=4)
    assert (study.result().nfev, study.result().stop_reason) == (3, "budget")


@pytest.mark.parametrize("workers", [1, 8])
def test_a_run_ends_near_its_deadline_and_repeats_exactly(workers):
    limit = 800 / workers
    studies = [Study(SPACE, time_limit=limit, seed=2) for _ in range(2)]
    ends = [on_a_clock(study, limit, workers) for study in studies]
    result = studies[0].result()
    assert 0.9 * limit < ends[0] < 1.1 * limit
    assert sum(trial.seconds for trial in result.trials) > 0.85 * workers * limit
    assert (result.stop_reason, points(result)) == ("time_limit", points(studies[1].result()))


def test_a_stored_run_under_a_cost_budget_goes_on_as_if_it_had_not_stopped(tmp_path):
    options = {"cost": "hours", "cost_budget": 300, "seed": 3}
    whole = lipray.minimize(train, SPACE, **options)
    lipray.minimize(train, SPACE, store=tmp_path / "s.db", callback=lambda trial: trial.id == 11, **options)
    assert points(lipray.minimize(train, SPACE, store=tmp_path / "s.db")) == points(whole)
    more = lipray.minimize(train, SPACE, store=tmp_path / "s.db", cost_budget=400)
    assert 300 < sum(trial.cost for trial in more.trials) < 410


def test_a_timed_phase_replays_from_the_logged_times_and_a_new_deadline_starts_another(tmp_path):
    from lipray.study.gate import Gate
    from lipray.study.searcher import Searcher
    from lipray.study.store import Store

    with Study(SPACE, time_limit=100, seed=0, store=tmp_path / "s.db") as study:
        on_a_clock(study, 100, 4)
    gate = Gate(Store(tmp_path / "s.db", write=True))
    searcher = Searcher(gate._journal, lipray.methods.Auto(), None)
    assert searcher._replay()
    gate.close()
    with Study(SPACE, time_limit=50, store=tmp_path / "s.db") as study:
        before = study.result().nfev
        assert on_a_clock(study, 50, 4) < 55
        assert study.result().nfev > before


def test_trials_without_the_metric_pay_as_the_others_did():
    study = Study(SPACE, cost="hours", cost_budget=1000)
    whole, pruned, failed, lapse = study.ask_many(4)
    for trial, reports in ((whole, 10), (pruned, 2)):
        for _ in range(reports):
            study.report(trial, 1.0)
    assert study.tell(whole, {"value": 1.0, "hours": 5}).cost == 5
    assert (study.tell(pruned, lipray.Pruned).cost, study.fail(failed).cost) == (1, 5)
    study.cancel(lapse)
    assert study.result().trials[3].cost is None


@pytest.mark.parametrize(
    ("metrics", "cause"),
    [({"hour": 1}, "'hours', which the result lacks. Did you mean 'hour'"), ({}, "'hours', which the result lacks")]
    + [({"hours": bad}, "The cost 'hours' must be a finite number") for bad in (-1, np.nan, "2h", None)],
)
def test_a_bad_cost_is_named_at_the_first_result_and_its_value_is_kept(metrics, cause, tmp_path):
    for trials in (1, 2):
        with pytest.warns(lipray.LiprayWarning, match=cause):
            result = lipray.minimize(
                lambda x: {"value": 1.0, **metrics}, SPACE, cost="hours", cost_budget=9, store=tmp_path / "s.db"
            )
        assert (result.nfev, result.fun, result.success) == (trials, 1.0, False)
    study = Study(SPACE, cost="hours", budget=3)
    with pytest.raises(ValueError, match=cause):
        study.tell(study.ask(), {"value": 1.0, **metrics})


def test_a_misspelt_cost_is_mended_on_the_stored_trials(tmp_path):
    with pytest.warns(lipray.LiprayWarning):
        lipray.minimize(train, SPACE, cost="hour", cost_budget=50, store=tmp_path / "s.db")
    result = lipray.minimize(train, SPACE, cost="hours", store=tmp_path / "s.db")
    assert result.trials[0].cost == price(result.trials[0].x)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cost": "size", "budget": 3}, "is a parameter"),
        ({"cost": "hours", "cost_budget": "2h"}, "unit of 'hours'"),
        ({"cost": 5, "budget": 3}, "name of a metric"),
        ({"cost_budget": 0}, "above 0"),
        ({"time_limit": "1:30"}, "such as 90m"),
        ({"time_limit": "0h"}, "above 0"),
    ],
)
def test_bad_limits_are_refused_before_any_evaluation(options, cause):
    with pytest.raises(ValueError, match=cause):
        lipray.minimize(pytest.fail, SPACE, **options)


def test_times_may_have_units():
    given = ("90m", "1.5h", "1h 30min", "5400", "5400s", timedelta(minutes=90), 5400)
    assert {seconds("time_limit", time) for time in given} == {5400}


def test_costs_work_with_goals_conditions_and_fits():
    space = SPACE | {"deep": lipray.Choice([False, True]), "layers": lipray.Int(1, 4, when="deep == True")}
    goals = {"value": "minimize", "hours": "minimize"}
    front = lipray.optimize(train, space, goals=goals, cost="hours", cost_budget=200, seed=0)
    fit = lipray.least_squares(
        lambda x: {"residuals": [x["rate"] - 0.3, x["size"] - 0.2, 0.0], "hours": price(x)},
        SPACE,
        cost="hours",
        cost_budget=200,
        seed=0,
    )
    assert (len(front.front) > 3, fit.fun < 1e-8) == (True, True)
    assert all(sum(trial.cost for trial in result.trials) < 210 for result in (front, fit))


def test_noise_is_still_measured_at_the_end_of_a_cost_budget():
    rng = np.random.default_rng(0)
    result = lipray.minimize(
        lambda x: {"value": train(x)["value"] + rng.normal(0, 0.02), "cost": 1},
        SPACE,
        cost="cost",
        cost_budget=60,
        noise=0.02,
        seed=0,
    )
    assert result.nfev in (59, 60)
    assert "after it was chosen" in result.message


def test_the_outputs_speak_in_the_unit_of_the_limit(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("lipray.runtime.progress._PLAIN_SECONDS", 0)
    store = tmp_path / "s.db"
    result = lipray.minimize(train, SPACE, cost="hours", cost_budget=500, seed=0, store=store, progress=True)
    assert "% of 500 hours" in capsys.readouterr().err
    main(["show", str(store)])
    shown = " ".join(capsys.readouterr().out.split())
    assert "hours, of 500 hours" in shown
    assert "hours (about" in shown
    write_report(result, tmp_path / "s.html")
    assert "of 500 hours" in (tmp_path / "s.html").read_text()
    assert json.loads(json.dumps(result.to_dict()))["trials"][0]["cost"] == result.trials[0].cost


def test_a_trial_that_would_not_end_in_time_is_not_started():
    study = Study(SPACE, time_limit=100, seed=0)
    for left in itertools.islice(itertools.count(100, -10), 5):
        study.tell(study.ask(time_left=left), float(left), seconds=10)
    assert study.ask(time_left=7) is None
    assert study.result().stop_reason == "time_limit"
    with pytest.raises(ValueError, match="needs a study with a time_limit"):
        Study(SPACE, budget=3).ask(time_left=5)
