import pickle

import numpy as np
import pytest

import lipray
from lipray.bounds.gap import Forecast
from lipray.results import wording
from lipray.results.result import summary_of

BOX = [(-2, 3)] * 2


def bowl(x):
    return float(((x - 0.7) ** 2).sum())


def hills(x):
    return 10 + bowl(x) + float(np.sin(3 * x).sum())


@pytest.fixture(scope="module")
def result():
    return lipray.minimize(hills, BOX, budget=40, method="random", seed=0)


@pytest.mark.parametrize("method", ["auto", "random"])
def test_going_on_bears_the_forecast_out(method):
    within = []
    shares = []
    for seed in range(12):
        with lipray.Study(BOX, budget=40, method=method, seed=seed) as study:
            while (trial := study.ask()) is not None:
                study.tell(trial, hills(trial.x + seed / 10))
                if trial.id == 19:
                    half = study.result()
            within.append(half.fun - study.result().fun <= half.forecast(20).at_most)
        shares.append(half.forecast(20).at_most / (np.median([trial.value for trial in half.trials[:10]]) - half.fun))
    # At nine in ten, fewer than 9 of 12 has a chance of 3%.
    assert sum(within) >= 9
    assert np.median(shares) < 0.5


def test_more_evaluations_never_promise_less_nor_more_than_the_gap(result):
    forecasts = [result.forecast(n) for n in (1, 10, 100, 10**4, 10**12)]
    assert {forecast.kind for forecast in forecasts} == {"estimated"}
    for figures in ([f.likely for f in forecasts], [f.at_most for f in forecasts]):
        assert figures == sorted(figures) and 0 <= figures[0] < figures[-1] <= result.gap.value
    assert all(forecast.likely <= forecast.at_most for forecast in forecasts)


def test_a_converged_run_is_promised_next_to_nothing():
    forecast = lipray.minimize(bowl, BOX, budget=100, seed=0).forecast(100)
    assert forecast.likely < 1e-8 and forecast.at_most < 1e-4


def test_the_gain_follows_the_scale_and_has_no_sign(result):
    mirrored = lipray.maximize(lambda x: 5 - 1000 * hills(x), BOX, budget=40, method="random", seed=0)
    assert mirrored.forecast(40).at_most == pytest.approx(1000 * result.forecast(40).at_most)


def test_a_pickle_gives_the_same_forecast(result):
    assert pickle.loads(pickle.dumps(result)).forecast(40) == result.forecast(40)


def test_no_gain_reaches_past_the_best_possible_value_or_a_certificate(result):
    limit = result.fun - result.forecast(400).at_most / 10
    limited = lipray.minimize(hills, BOX, budget=40, method="random", seed=0, best_possible=limit)
    assert limited.forecast(400).at_most == limited.gap.value == limited.fun - limit
    assert "which would be the best possible value" in limited.message
    proved = lipray.minimize(
        lambda x: abs(x[0] - 0.3), [(0, 1)], budget=12, method="cgp", lipschitz=1.1, noise=0, seed=0
    )
    assert proved.gap.kind == "certified" and proved.forecast(10**6).at_most <= proved.gap.value


@pytest.mark.parametrize("n", [0, -3, 2.5, "10", None, True, float("nan"), float("inf"), 10**400])
def test_a_bad_number_of_evaluations_is_refused(result, n):
    with pytest.raises(ValueError, match="number of further evaluations, must be a whole number of at least 1"):
        result.forecast(n)


@pytest.mark.parametrize(("f", "budget", "reason"), [(hills, 9, "too few results"), (lambda x: 1.0, 30, "same value")])
def test_where_there_is_no_forecast_the_sentence_says_why(f, budget, reason):
    result = lipray.minimize(f, BOX, budget=budget, method="random", seed=0)
    assert result.forecast(10) is None and reason in wording.forecast_sentence(summary_of(result))


def test_a_space_that_is_exhausted_has_nothing_to_gain():
    result = lipray.minimize(lambda x: x["n"], {"n": lipray.Int(1, 5)}, budget=9, seed=0)
    assert result.forecast(3) == Forecast(3, 0.0, 0.0) and wording.forecast_sentence(summary_of(result)) is None


def test_many_parameters_have_a_forecast_but_no_gap():
    result = lipray.minimize(bowl, [(-2, 3)] * 160, budget=170, method="random", seed=0)
    assert result.gap is None and 0 < result.forecast(170).at_most < result.fun


def test_failures_use_up_further_evaluations():
    def forecast(failures):
        with lipray.Study(BOX, budget=200, method="random", seed=0) as study:
            for k, trial in enumerate(study.ask_many(30 + failures)):
                study.tell(trial, hills(trial.x) if k < 30 else float("nan"))
            return study.result().forecast(30 + failures)

    assert forecast(0).at_most == pytest.approx(forecast(30).at_most)


def test_the_words_hold_the_figures(result):
    forecast = result.forecast(40)
    assert wording.forecast_sentence(summary_of(result)).endswith(f"at most {forecast.at_most:.2g} (estimated).")
    assert wording.forecast_text(Forecast(5, 341.0, 0.00123e6)) == "5 more: likely gain 340, at most 1200"
    assert wording.forecast_text(Forecast(5, 0.0, 0.5)) == "5 more: likely no gain, at most 0.5"
