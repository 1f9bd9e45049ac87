"""What early stopping makes of workers, of costs, and of curves whose trend misleads."""

import math
from contextlib import suppress

import numpy as np
import pytest

import lipray
from lipray import Study
from lipray.results.curve import CurveRecorder, StopRule
from lipray.study.curves import Curves

SPACE = {"a": (0, 1), "b": (0, 1)}
EPOCHS = 32


def final(x):
    return (x["a"] - 0.3) ** 2 + (x["b"] - 0.8) ** 2


def losses(x):
    return [final(x) + math.exp(-epoch / 3) for epoch in range(EPOCHS)]


def busy_share(study, workers, curve=losses):
    """At each tick, every worker that has a trial makes one report."""
    running, ticks, reports = {}, 0, 0
    while True:
        with suppress(lipray.Waiting):
            while len(running) < workers and (trial := study.ask()):
                running[trial.id] = trial, curve(trial.x)
        if not running:
            return reports / (ticks * workers)
        ticks += 1
        reports += len(running)
        for trial, left in list(running.values()):
            try:
                study.report(trial, value := left.pop(0))
            except lipray.Pruned:
                del running[trial.id]
                continue
            if not left:
                study.tell(running.pop(trial.id)[0], value)


@pytest.mark.parametrize(("workers", "trainings", "least"), [(2, 10, 0.9), (4, 10, 0.8), (8, 10, 0.5), (8, 30, 0.8)])
def test_workers_stay_busy_within_a_budget_of_steps(workers, trainings, least):
    study = Study(SPACE, step_budget=trainings * EPOCHS, method="random", seed=0)
    assert busy_share(study, workers) >= least
    result = study.result()
    assert (trainings - 1.1) * EPOCHS < sum(len(trial.curve) for trial in result.trials) <= trainings * EPOCHS
    assert final(result.x) < min(final(trial.x) for trial in result.trials) + 0.01


@pytest.mark.parametrize("sign", [1, -1], ids=["loss", "accuracy"])
def test_the_search_learns_from_short_trials_while_the_first_still_runs(sign):
    direction = "minimize" if sign > 0 else "maximize"
    study = Study(SPACE, step_budget=10 * EPOCHS, direction=direction, seed=0)
    first = study.ask()
    with pytest.raises(lipray.Waiting):
        while trial := study.ask():
            with pytest.raises(lipray.Pruned):
                for loss in losses(trial.x):
                    study.report(trial, sign * loss)
    short = study.result().trials[1:]
    assert sum(len(trial.curve) for trial in short) <= 4 * EPOCHS
    assert np.median([final(trial.x) for trial in short[-5:]]) < final(first.x) / 5


def curves_of(*finished):
    curves = Curves()
    for trial, reports in enumerate(finished):
        curves.add(trial, np.array([trial]), list(enumerate(reports)), reports[-1])
    return curves


def reports_made(cutoffs, reports):
    recorder = CurveRecorder(StopRule(1.0, cutoffs))
    return sum(recorder.record(report) is not None for report in reports)


def test_a_poor_curve_that_falls_steeply_is_not_carried_past_a_good_one():
    good = losses({"a": 0.3, "b": 0.8})
    curves = curves_of(good)
    steep = [9.0, 7.0, 4.5, 2.0, *[2.0] * (EPOCHS - 4)]
    assert curves.expected_value(list(enumerate(steep[:4]))) > good[-1]
    assert reports_made(curves.cutoffs(), steep) == 4 and reports_made(curves.cutoffs(), good) == EPOCHS


def test_a_head_start_is_not_taken_to_last_in_full():
    curves = curves_of([0.1 + 2 / (1 + epoch) for epoch in range(EPOCHS)])
    assert 0 < curves.expected_value(list(enumerate([0.3, 0.2, 0.2, 0.2]))) < 0.1 + 2 / EPOCHS


def test_the_dearer_a_trial_the_better_it_must_look():
    family = [[loss + k / 10 for loss in losses({"a": 0.3, "b": 0.8})] for k in range(10)]
    curves = curves_of(*family)
    spent = [[reports_made(curves.cutoffs(price), each) for each in family] for price in (0.1, 1, 10)]
    assert sum(spent[0]) > sum(spent[1]) > sum(spent[2]) and spent[2][0] == EPOCHS


def test_under_a_deadline_dear_trials_are_stopped_sooner_than_cheap_ones():
    study = Study(SPACE, time_limit=10**6, method="random", seed=0)
    for _ in range(60):
        trial = study.ask(time_left=10**6)
        seconds = 100 ** trial.x["b"]  # it has no bearing on the value
        with suppress(lipray.Pruned):
            for epoch, loss in enumerate(losses(trial.x | {"b": 0.8}), 1):
                study.report(trial, loss, seconds=epoch * seconds)
            study.tell(trial, loss, seconds=EPOCHS * seconds)
    later = study.result().trials[10:]
    cheap, dear = (np.mean([len(t.curve) for t in later if (t.x["b"] > 0.5) == side]) for side in (False, True))
    assert cheap > 1.8 * dear
