"""Early stopping in the study: reports, the budget of steps, and what the method hears."""

import math
import random
import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import pytest

import lipray
from lipray import Choice, Float, Int, LiprayWarning, Pruned, Study
from lipray.bounds.evidence import Evidence
from lipray.methods import Random
from lipray.results.comparability import Comparability
from lipray.results.result import Result, summary_of
from lipray.study.gate import Gate
from lipray.study.store import Store
from lipray.study.study import read_ledger

SPACE = {"a": (0, 1), "b": (0, 1)}
EPOCHS = 24


def final(x):
    return (x["a"] - 0.3) ** 2 + (x["b"] - 0.6) ** 2


def curve(x, epochs=EPOCHS):
    return [final(x) + math.exp(-epoch / 3) - math.exp(-(epochs - 1) / 3) for epoch in range(epochs)]


def train(x):
    for epoch, value in enumerate(curve(x)):
        lipray.current_trial().report(value, step=epoch)
    return value


def drive(study, curve=curve, workers=1, seed=0, most_reports=math.inf):
    """Running trials report in a random order. It gives the number of reports made."""
    rng, reports = random.Random(seed), 0
    running = {trial.id: (trial, enumerate(curve(trial.x))) for trial in study.pending}
    while reports < most_reports:
        if len(running) < workers:
            running |= {t.id: (t, enumerate(curve(t.x))) for t in study.ask_many(workers - len(running))}
        if not running:
            break
        trial, steps = running[rng.choice(list(running))]
        step, value = next(steps, (None, None))
        try:
            if step is None:
                study.tell(running.pop(trial.id)[0], curve(trial.x)[-1])
            else:
                reports += 1
                study.report(trial, value, step=step)
        except Pruned:
            del running[trial.id]
    return reports


def with_status(result, status):
    return [trial for trial in result.trials if trial.status == status]


def test_an_objective_that_reports_is_pruned_by_default(tmp_path):
    result = lipray.minimize(train, SPACE, budget=30, method="random", seed=0, store=tmp_path / "s.db")
    pruned = with_status(result, "pruned")
    assert len(pruned) > 10 and result.nfev == 30 and result.success
    assert all(t.value is None and t.curve == list(enumerate(curve(t.x)))[: len(t.curve)] for t in pruned)
    assert result.fun == pytest.approx(min(final(trial.x) for trial in result.trials))
    assert lipray.load(tmp_path / "s.db").trials == result.trials


def test_without_pruning_the_reports_are_only_recorded():
    result = lipray.minimize(train, SPACE, step_budget=10 * EPOCHS + 5, prune=False, method="random")
    assert [(trial.status, len(trial.curve)) for trial in result.trials] == [("ok", EPOCHS)] * 10


def test_trials_that_must_not_be_cut_short_wait_until_a_whole_ones_length_is_known():
    study = Study(SPACE, step_budget=4 * EPOCHS, prune=False, method="random")
    drive(study, workers=3)
    assert [trial.status for trial in study.result().trials] == ["ok"] * 4
    study = Study(SPACE, step_budget=9 * EPOCHS, x0=[{"a": 1, "b": b} for b in (0, 0.5, 1)], method="random")
    drive(study, workers=3)
    assert [trial.status for trial in study.result().trials[:3]] == ["ok"] * 3


@pytest.mark.parametrize("workers", [1, 3, 16])
@pytest.mark.parametrize("trainings", [2.5, 10])
def test_the_budget_of_steps_is_a_hard_limit_and_the_best_trials_finish_within_it(workers, trainings):
    study = Study(SPACE, step_budget=int(trainings * EPOCHS), method="random", seed=workers)
    reports = drive(study, workers=workers)
    result = study.result()
    assert (trainings - 1) * EPOCHS < reports == sum(len(t.curve) for t in result.trials) <= trainings * EPOCHS
    assert result.stop_reason == "budget" and f"{int(trainings * EPOCHS)} steps" in result.message
    assert len(result.best_trial.curve) == EPOCHS and result.nfev > trainings
    assert trainings < 10 or result.fun < min(final(trial.x) for trial in result.trials) + 0.05


def test_only_the_first_trial_to_finish_may_run_past_the_budget():
    result = lipray.minimize(train, SPACE, step_budget=5)
    assert [(trial.status, len(trial.curve)) for trial in result.trials] == [("ok", EPOCHS)]


@pytest.mark.filterwarnings("ignore:Trials differ in their number of reports")
def test_trials_of_different_lengths_stay_within_the_budget_and_long_ones_can_finish():
    study = Study(SPACE, step_budget=600, method="random", seed=0, x0={"a": 0, "b": 0})
    drive(study, lambda x: curve(x, 8 + int(30 * x["b"])), workers=2)
    result = study.result()
    assert sum(len(trial.curve) for trial in result.trials) <= 600 and len(result.best_trial.curve) > 16


def test_steps_for_every_trial_to_finish_leave_only_the_cutoffs():
    result = lipray.minimize(train, SPACE, budget=12, step_budget=12 * EPOCHS, method="random", seed=0)
    assert result.trials[0].status == "ok" and len({repr(trial.x) for trial in result.trials}) == 12


def test_a_raised_budget_of_steps_goes_on(tmp_path):
    options = {"method": "random", "store": tmp_path / "s.db"}
    first = lipray.minimize(train, SPACE, step_budget=100, **options)
    assert lipray.minimize(train, SPACE, **options).trials == first.trials
    assert 150 < sum(len(t.curve) for t in lipray.minimize(train, SPACE, step_budget=200, **options).trials) <= 200


def test_a_coarse_mesh_decides_which_points_get_the_fine_one():
    study = Study(SPACE, step_budget=60, method="random", seed=0)
    drive(study, lambda x: [0.9 * final(x) - 1, final(x)])
    result = study.result()
    assert len(with_status(result, "pruned")) > 10 and len(with_status(result, "ok")) > 2
    assert result.fun < min(final(trial.x) for trial in result.trials) + 0.02


def slow_starter(x):
    """A rate of 0.01 ends best, and trails one of 0.1 for the first third."""
    floor = 0.1 + 0.13 * (math.log10(x["rate"]) + 2) ** 2
    return [floor + math.exp(-20 * x["rate"] * epoch) for epoch in range(1, 31)]


@pytest.mark.parametrize("rate", [Float(1e-4, 1, log=True), Choice([1e-4, 1e-3, 0.01, 0.1, 1])], ids=["range", "few"])
def test_a_rate_that_starts_slowly_and_ends_best_is_found(rate):
    found = []
    for seed in range(3):
        study = Study({"rate": rate}, step_budget=450, seed=seed)
        drive(study, slow_starter)
        found.append(study.result().x["rate"])
    assert sorted(abs(math.log10(rate) + 2) for rate in found)[1] < 0.3


def test_an_ordered_run_resumes_exactly_whatever_order_the_reports_come_in(tmp_path):
    def run(store, seed, kills=()):
        for most in [*kills, math.inf]:
            gate = Gate.begin(store and Store(store, write=True, create=True), SPACE, "minimize", options, lag=6)
            with Study.__new__(Study) as study:
                study._adopt(gate)
                drive(study, workers=3, seed=seed, most_reports=most)
                trials = study.result().trials
        return [(trial.x, trial.status, trial.curve) for trial in trials]

    options = {"step_budget": 8 * EPOCHS, "seed": 0, "ordered": True}
    whole = run(None, seed=1)
    assert run(tmp_path / "s.db", seed=2, kills=[7, 40, 55]) == whole and len(whole) > 15
    assert read_ledger(tmp_path / "s.db").phases == 1


@dataclass(frozen=True)
class Listening:
    heard: list = field(default_factory=list)

    def start(self, problem, rng):
        search = Random().start(problem, rng)
        search.tell = self.heard.append
        return search


def test_a_method_that_knows_nothing_of_curves_hears_where_they_would_have_ended():
    def accuracy(x):
        for value in curve(x):
            lipray.current_trial().report(-value)
        return -value

    method = Listening()
    lipray.maximize(accuracy, SPACE, budget=30, method=method, seed=0)
    pruned = [outcome for outcome in method.heard if outcome.pruned]
    assert len(pruned) > 10
    for outcome in pruned:
        assert outcome.value == pytest.approx(final(dict(zip("ab", outcome.point, strict=True))), abs=0.01)


def test_good_curves_of_infeasible_trials_do_not_prune_the_feasible_ones():
    def large_is_best(x):
        return {"value": train(x), "size": 1 - x["a"]}

    result = lipray.minimize(large_is_best, SPACE, step_budget=25 * EPOCHS, constraints=["size <= 0.3"], seed=0)
    assert result.x["a"] >= 0.7 and result.fun < 0.2 and with_status(result, "pruned")


def test_a_report_that_is_nan_is_worse_than_any_number():
    study = Study(SPACE, budget=9, method="random")
    for trial in study.ask_many(4):
        for value in [math.nan, *curve(trial.x)[1:]]:  # with no cutoff yet, it is only recorded
            study.report(trial, value)
        study.tell(trial, value)
    diverged = study.ask()
    with pytest.raises(Pruned):
        for _ in range(EPOCHS):
            study.report(diverged, math.inf)
    last = study.result().trials[-1]
    assert last.status == "pruned" and len(last.curve) < EPOCHS / 2 and last.to_dict()["curve"][0] == [0, None]
    with pytest.raises(Pruned):
        study.report(diverged, 0.0)


def test_a_step_that_goes_back_is_ignored_but_a_new_attempt_rewinds(tmp_path):
    with Study(SPACE, budget=2, store=tmp_path / "s.db") as study:
        trial = study.ask()
        with pytest.warns(LiprayWarning, match="step 1 came after one at step 2"):
            for step in (0, 2, 1, 2, 3):
                study.report(trial, 1.0, step=step)
        assert study.pending[0].curve == [(0, 1), (2, 1), (3, 1)]
        with pytest.raises(TypeError, match="step must be a finite number"):
            study.report(trial, 1.0, step="4")
    with Study.open(tmp_path / "s.db") as study:
        study.report(trial, 0.5, step=2)
        assert study.tell(trial, 0.5).curve == [(0, 1), (2, 0.5)]
        with pytest.raises(ValueError, match="only a pending one can report"):
            study.report(trial, 0.1)


def test_an_objective_may_prune_itself_and_that_is_no_failure():
    def impatient(x):
        raise Pruned

    result = lipray.minimize(impatient, SPACE, budget=20)
    assert (result.stop_reason, result.nfev, result.x) == ("budget", 20, None)
    assert "a pruned one is never the answer" in result.message


def test_a_loop_that_swallows_pruned_and_finishes_keeps_its_value():
    study = Study(SPACE, step_budget=10 * EPOCHS, method="random")
    drive(study, most_reports=EPOCHS)
    study.tell(first := study.pending[0], curve(first.x)[-1])
    trial = study.ask()
    for value in curve(trial.x):
        with suppress(Pruned):
            study.report(trial, value)
    assert study.result().trials[1].status == "pruned"
    assert study.tell(trial, value).status == "ok"


def scored_by_accuracy(x):
    """It reports a loss, and returns a percentage."""
    return 100 * math.exp(-train(x))


@pytest.mark.parametrize("limit", [{"budget": 30}, {"step_budget": 15 * EPOCHS}])
def test_a_loss_may_be_reported_while_an_accuracy_is_maximised(limit):
    method = Listening()
    result = lipray.maximize(scored_by_accuracy, SPACE, method=method, seed=0, **limit)
    assert [trial.status for trial in result.trials[:3]] == ["ok"] * 3 and len(with_status(result, "pruned")) > 10
    assert final(result.x) < min(final(trial.x) for trial in result.trials) + 0.02
    for outcome in (outcome for outcome in method.heard if outcome.pruned):
        assert -outcome.value == pytest.approx(
            100 * math.exp(-final(dict(zip("ab", outcome.point, strict=True)))), abs=8
        )
    with pytest.warns(LiprayWarning, match="extrapolated from pruned trials"):
        assert result.predict({"a": 0.9, "b": 0.1}).mean == pytest.approx(100 * math.exp(-0.61), abs=8)


def test_the_negative_of_the_reports_is_known_from_one_trial():
    result = lipray.maximize(lambda x: -train(x), SPACE, step_budget=10 * EPOCHS, seed=0)
    assert [trial.status for trial in result.trials[:2]] == ["ok", "pruned"] and result.fun > -0.01


@pytest.mark.parametrize(("value", "sign"), [(lambda loss: -loss, 1), (lambda loss: 100 * math.exp(-loss), None)])
def test_the_gap_hears_a_pruned_trials_report_only_if_that_is_the_value(value, sign, monkeypatch):
    result = lipray.maximize(lambda x: value(train(x)), SPACE, budget=20, method="random", seed=0)
    heard = []
    monkeypatch.setattr(Evidence, "add_valueless", lambda _, point, report=None: heard.append(report))
    assert Result(summary_of(result).settings, result.trials, {}, None).x
    pruned = with_status(result, "pruned")
    assert pruned and heard == [sign and sign * trial.curve[-1][1] for trial in pruned]


def test_an_error_rate_at_chance_is_not_taken_for_the_accuracy():
    known = Comparability()
    known.add([(0, 0.5), (1, 0.5)], -0.5)
    assert known.sign is None
    for error in (0.3, 0.1):
        known.add([(0, 0.5), (1, error)], error - 1)
    assert known.sign == 1


def test_reports_that_say_nothing_of_the_value_prune_nothing_and_are_pointed_out():
    def reports_the_epoch(x):
        for epoch in range(EPOCHS):
            lipray.current_trial().report(epoch)
        return final(x)

    with pytest.warns(LiprayWarning, match="Report the quantity that you minimize"):
        result = lipray.minimize(reports_the_epoch, SPACE, step_budget=12 * EPOCHS, method="random")
    assert [trial.status for trial in result.trials] == ["ok"] * 12


@pytest.mark.filterwarnings("ignore:Trials differ in their number of reports")
@pytest.mark.parametrize("workers", [1, 8])
@pytest.mark.parametrize("reports_per_epoch", [1, 2])
def test_long_trainings_that_anneal_late_are_not_barred(reports_per_epoch, workers):
    def annealed(x):
        count = reports_per_epoch * x["epochs"]
        return [final(x) / 5 + 4 / (4 + k / reports_per_epoch) + 0.4 * (1 - k / count) for k in range(1, count + 1)]

    study = Study(SPACE | {"epochs": Int(3, 40)}, step_budget=1000 * reports_per_epoch, seed=0)
    assert drive(study, annealed, workers) <= 1000 * reports_per_epoch
    assert study.result().x["epochs"] >= 36


def test_steps_that_depend_on_the_batch_size_prune_as_epochs_do():
    def statuses(steps_per_epoch):
        def objective(x):
            for epoch, value in enumerate(curve(x), 1):
                lipray.current_trial().report(value, step=epoch * steps_per_epoch(x))
            return value

        space = SPACE | {"batch": Choice([16, 64, 512])}
        result = lipray.minimize(objective, space, budget=30, method="random", seed=0)
        return [(trial.status, len(trial.curve)) for trial in result.trials]

    assert statuses(lambda x: 5120 // x["batch"]) == statuses(lambda x: 1) != [("ok", EPOCHS)] * 30


def test_one_trial_that_ends_early_does_not_end_the_pruning():
    known = Comparability()
    for length in (20, 2, 20, 20):
        known.add(list(enumerate(range(length, 0, -1))), 1.0)
    assert known.holds and known.length == 20


def test_a_budget_of_steps_ends_a_run_that_never_reports():
    with pytest.warns(LiprayWarning, match="each trial counts as one step"):
        assert lipray.minimize(final, SPACE, step_budget=130, method="random").nfev == 130


def test_a_time_limit_needs_no_budget(monkeypatch):
    monkeypatch.setattr("lipray.study.phase._LEAST_OPEN_PLAN", 10)
    with warnings.catch_warnings(action="error"):
        result = lipray.minimize(final, SPACE, time_limit=3600, callback=lambda trial: trial.id == 49, seed=0)
    assert result.nfev == 50 and result.fun < 1e-4 and "after 50 trials" in result.message


def test_folds_are_raced_from_the_first_even_where_their_scores_tie():
    def running_means(x):
        scores = [round(final(x) + bias, 1) for bias in (0.04, -0.03, 0.0, 0.02, -0.01)]
        return [sum(scores[:count]) / count for count in range(1, 6)]

    study = Study(SPACE, budget=50, seed=0)
    assert drive(study, running_means) <= 140 and study.result().fun == 0
    assert any(len(trial.curve) == 1 for trial in study.result().trials)
