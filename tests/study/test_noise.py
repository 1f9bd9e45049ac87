"""An answer that is free of luck."""

import json
import statistics

import numpy as np
import pytest

import lipray
from lipray.cli.show import described

SD = 0.1
PLANE = {"a": lipray.Float(0, 1), "b": lipray.Float(0, 1)}
STEPPED = {name: lipray.Float(0, 1, step=0.05) for name in "ab"}
CONDITIONAL = {"kind": lipray.Choice(["p", "q"]), "a": lipray.Float(0, 1), "b": lipray.Float(0, 1, when="kind == 'q'")}
SMALL = {name: lipray.Float(0, 1, step=0.5) for name in "ab"}


def truth(x):
    return (x["a"] - 0.3) ** 2 + (x.get("b", 0.9) - 0.6) ** 2


def noisy(trial):
    return truth(trial.x) + SD * np.random.default_rng(trial.seed).normal()


def finish(study, objective=noisy, batch=1):
    while trials := study.ask_many(batch):
        for trial in trials:
            study.tell(trial, objective(trial))
    return study.result()


def last_repeats(result, count):
    assert all(trial.x == result.x for trial in result.trials[-count:])
    return [trial.value for trial in result.trials[-count:]]


@pytest.mark.parametrize("space", [PLANE, STEPPED, CONDITIONAL, SMALL])
@pytest.mark.parametrize("batch", [1, 6])
def test_noise_is_found_and_the_value_rests_on_later_repeats(space, batch):
    result = finish(lipray.Study(space, budget=36, seed=1), batch=batch)
    count = 4 if batch == 1 else 6
    assert result.nfev == 36
    assert result.fun == pytest.approx(statistics.mean(last_repeats(result, count)))
    assert 0.2 < result.standard_error / (SD / count**0.5) < 2.5
    assert f"mean of {count} trials after it was chosen" in result.message


def test_an_exact_objective_pays_for_one_test_at_most():
    small = finish(lipray.Study(SMALL, budget=36, seed=1), lambda trial: truth(trial.x))
    assert (small.nfev, small.stop_reason, small.standard_error) == (10, "exhausted", None)
    assert finish(lipray.Study(SMALL, budget=36, seed=1, noise=0), lambda trial: truth(trial.x)).nfev == 9
    rough = finish(lipray.Study(PLANE, budget=36, seed=1), lambda t: truth(t.x) + SD * np.sin(1e6 * sum(t.x.values())))
    assert len({tuple(f"{value:.6g}" for value in trial.x.values()) for trial in rough.trials}) == 35
    assert rough.standard_error is None


def test_a_study_that_is_reopened_for_each_batch_gives_the_same_answer(tmp_path):
    store = tmp_path / "run.db"
    whole = finish(lipray.Study(STEPPED, budget=24, seed=2), batch=4)
    lipray.Study(STEPPED, budget=24, seed=2, store=store).close()
    for _ in range(6):
        with lipray.Study.open(store) as study:
            trials = study.ask_many(4)
        with lipray.Study.open(store) as study:
            for trial in trials:
                study.tell(trial, noisy(trial))
    loaded = lipray.load(store)
    assert (loaded.x, loaded.fun, loaded.standard_error) == (whole.x, whole.fun, whole.standard_error)
    assert "after it was chosen" in loaded.message
    assert f"± {loaded.standard_error:.2g} standard error" in described(loaded, as_json=False)
    assert json.loads(described(loaded, as_json=True))["standard_error"] == loaded.standard_error
    with lipray.Study.open(store, budget=36) as study:
        assert study.result().fun == loaded.fun
        longer = finish(study, batch=4)
    assert longer.fun == pytest.approx(statistics.mean(last_repeats(longer, 6)))


@pytest.mark.parametrize("noise", [None, SD, "auto"])
def test_a_target_is_not_reached_by_luck(noise):
    result = finish(lipray.Study(PLANE, budget=40, seed=3, target=-SD, noise=noise))
    assert min(trial.value for trial in result.trials) <= -SD
    assert result.stop_reason == "budget"


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("stop", [{"target": 2 * SD}, {"patience": 8, "noise": SD}])
def test_a_stop_is_confirmed_by_repeats(stop, batch):
    result = finish(lipray.Study(PLANE, budget=200, seed=3, **stop), batch=batch)
    assert result.stop_reason == ("target" if "target" in stop else "converged")
    assert result.fun == pytest.approx(statistics.mean(last_repeats(result, 5)))


def test_a_reader_does_not_take_one_draw_for_the_target(tmp_path):
    with lipray.Study(PLANE, budget=20, seed=1, target=0, store=tmp_path / "run.db") as study:
        first = study.ask()
        study.tell(first, -1.0)
        assert lipray.load(tmp_path / "run.db").stop_reason is None
        second = study.ask()
        assert second.x == first.x
        study.tell(second, -1.0)
        assert study.ask() is None
        assert study.result().stop_reason == "target"


def test_a_late_result_that_is_clearly_better_replaces_the_winner():
    study = lipray.Study(PLANE, budget=18, seed=1, noise=SD)
    slow = study.ask()
    assert finish(study).x != slow.x
    study.tell(slow, -20 * SD)
    assert study.result().x == slow.x


@pytest.mark.parametrize("limit", [{"budget": 36}, {"step_budget": 240}])
def test_repeats_are_never_pruned(limit):
    study = lipray.Study(PLANE, seed=1, noise=SD, **limit)
    while trial := study.ask():
        value = noisy(trial)
        try:
            for step in range(8):
                study.report(trial, value + 1 - step / 7)
            study.tell(trial, value)
        except lipray.Pruned:
            pass
    result = study.result()
    assert any(trial.status == "pruned" for trial in result.trials)
    assert all(trial.status == "ok" for trial in result.trials[-3:])
    assert "after it was chosen" in result.message


def test_repeats_that_break_a_noisy_limit_count_and_are_named():
    def limited(trial):
        return {"value": noisy(trial), "load": 2.0 if trial.id == 35 else 1 - trial.x["a"]}

    result = finish(lipray.Study(PLANE, budget=36, seed=1, noise=SD, constraints=["load <= 0.9"]), limited)
    assert result.fun == pytest.approx(statistics.mean(last_repeats(result, 4)))
    assert "1 failed or broke a constraint" in result.message


def test_a_certificate_holds_for_the_winner():
    result = finish(lipray.Study(PLANE, budget=36, seed=1, noise=SD, lipschitz=2.0))
    assert result.fun == pytest.approx(statistics.mean(last_repeats(result, 4)))
    assert result.gap.kind == "certified"
    assert truth(result.x) <= result.gap.value


def test_a_noisy_fit_is_repeated_too():
    rng = np.random.default_rng(0)
    times = np.linspace(0, 1, 12)
    result = lipray.least_squares(
        lambda x: x["a"] * times + x["b"] - 0.3 * times - 0.6 + 0.01 * rng.normal(size=12), PLANE, budget=60, seed=1
    )
    assert "after it was chosen" in result.message
    assert result.standard_error > 0
    assert result.x == pytest.approx({"a": 0.3, "b": 0.6}, abs=0.03)


def test_a_front_has_no_finals_and_says_so():
    study = lipray.Study(PLANE, budget=24, seed=1, noise="auto", goals={"near": "minimize", "size": "maximize"})
    result = finish(study, lambda trial: {"near": noisy(trial), "size": trial.x["a"]})
    assert result.standard_error is None
    assert "partly luck" in result.message
