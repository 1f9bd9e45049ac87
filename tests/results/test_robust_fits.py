"""Fits to `data`, robust losses, and outliers."""

import json
import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit, least_squares

import lipray
from fitting import BEST, COVARIANCE, ERRORS, MEASURED, SPACE, TIMES, TRUTH, fitted, wave
from lipray.cli import main
from lipray.models.losses import Loss
from lipray.results.fit_wording import fit_remarks
from reports import page_of, words

pytestmark = pytest.mark.filterwarnings("error:The method .* raised", "error::RuntimeWarning")

ROBUST = ("soft_l1", "huber", "cauchy")
SIGMA = 0.02
SPOILT = MEASURED + 10 * SIGMA * np.isin(np.arange(40), [4, 23])
LINE = {"slope": (-10, 10), "level": (-10, 10)}


def model(x):
    return wave(TIMES, **x)


def line(t, slope, level):
    return slope * t + level


def never(x):
    raise AssertionError("Nothing may be evaluated.")


def values(result):
    return np.array(list(result.x.values()))


@pytest.mark.parametrize("form", [model, wave, lambda x, t: wave(t, **x), lambda x: {"fitted": model(x), "peak": 1}])
def test_each_form_of_model_gives_curve_fits_answer_and_covariance(form):
    result = fitted(form, data=MEASURED, on=TIMES)
    assert result.x == pytest.approx(BEST, rel=1e-5) and result.fit.covariance == pytest.approx(COVARIANCE, rel=2e-3)
    assert result.fit.outliers == () and "outlier" not in result.message


def test_a_box_and_several_predictors_as_curve_fit_takes_them():
    places = np.array([TIMES, np.cos(TIMES)])

    def plane(places, a, b):
        return a * places[0] + b * places[1]

    result = fitted(plane, [(-5, 5)] * 2, data=list(MEASURED), on=tuple(places))
    assert result.x == pytest.approx(curve_fit(plane, places, MEASURED)[0], rel=1e-5)


@pytest.mark.parametrize("loss", ROBUST)
def test_a_robust_loss_has_scipys_minimum_and_errors_that_outliers_hardly_widen(loss):
    result = fitted(wave, data=SPOILT, on=TIMES, sigma=SIGMA, loss=loss)
    start = list(TRUTH.values())
    peer = least_squares(lambda p: (wave(TIMES, *p) - SPOILT) / SIGMA, start, loss=loss, ftol=1e-13)
    assert values(result) == pytest.approx(peer.x, rel=1e-4) and result.fun == pytest.approx(2 * peer.cost)
    assert result.fit.residuals == pytest.approx((model(result.x) - SPOILT) / SIGMA)
    assert result.fit.outliers == (4, 23) and "little weight" in result.message and result.fit.at_minimum
    assert all(1 < result.fit.errors[name] / error < 1.6 for name, error in ERRORS.items())
    assert "χ²" not in " ".join(fit_remarks(result.fit))


@pytest.mark.parametrize("loss", ROBUST)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_without_sigma_the_answer_is_robust_in_any_unit(loss, unit):
    typo = np.where(np.arange(40) == 9, 100 * MEASURED, SPOILT)
    result = fitted(lambda x: unit * model(x), data=unit * typo, loss=loss, x0=TRUTH)
    assert all(abs(result.x[name] - BEST[name]) < 2 * error for name, error in ERRORS.items())
    assert all(0.8 < result.fit.errors[name] / error < 1.8 for name, error in ERRORS.items())
    assert result.fit.outliers == (4, 9, 23)


@pytest.mark.parametrize("name", ROBUST)
def test_the_estimated_scale_is_sigma_for_normal_residuals_and_the_value_their_sum_of_squares(name):
    residuals = np.random.default_rng(0).normal(0, 3, 50_000)
    assert Loss(name).scale(residuals) == pytest.approx(3, rel=0.02)
    assert np.square(Loss(name).softened(residuals)).sum() == pytest.approx(residuals @ residuals, rel=0.02)
    assert np.isfinite(Loss(name).softened(np.r_[np.zeros(9), 1.0])).all()


@pytest.mark.parametrize("loss", ROBUST)
def test_errors_follow_the_scatter_where_sigma_is_far_too_small(loss):
    fit = fitted(model, data=MEASURED, sigma=SIGMA / 10, loss=loss, x0=TRUTH).fit
    assert all(1 < fit.errors[name] / error < 6 for name, error in ERRORS.items())
    assert fit.outliers == () and "sigma is too small" in " ".join(fit_remarks(fit))


def test_each_curve_is_judged_by_its_own_scatter():
    noisy = model(TRUTH) + np.random.default_rng(1).normal(0, 20 * SIGMA, 40)
    assert fitted(lambda x: [model(x)] * 2, data=[SPOILT, noisy], on=TIMES).fit.outliers == ((0, 4), (0, 23))


def test_intervals_hold_the_truth_and_outliers_are_found_in_many_fits():
    held, found, accused = [], 0, 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        bad = set(rng.choice(40, 2, replace=False).tolist())
        data = line(TIMES, 2, 1) + rng.normal(0, 0.1, 40) + np.isin(range(40), list(bad)) * rng.choice([-1, 1], 40)
        robust, plain = (fitted(line, LINE, data=data, on=TIMES, sigma=0.1, loss=loss) for loss in ("soft_l1", None))
        held += [*(abs(values(robust) - [2, 1]) < 1.96 * np.array(list(robust.fit.errors.values())))]
        found += len(bad & set(plain.fit.outliers))
        accused += len(set(plain.fit.outliers) - bad)
        assert "2 of the 40 points are outliers" in plain.message or len(plain.fit.outliers) != 2
    assert 0.9 <= np.mean(held) <= 0.99 and found >= 54 and accused <= 1


@pytest.mark.parametrize("sigma", [None, SIGMA, SIGMA / 3])
def test_plain_least_squares_names_the_outliers_that_it_bent_toward(sigma):
    result = fitted(wave, data=SPOILT, on=pd.Series(TIMES, name="time"), sigma=sigma)
    assert result.fit.outliers == (4, 23) and json.loads(json.dumps(result.to_dict()))["fit"]["outliers"] == [4, 23]
    assert all(part in result.message for part in ("2 of the 40 points are outliers", "data[4] at time 0.4", "soft_l1"))


def test_exact_data_have_no_outliers_but_a_typo():
    exact = model(TRUTH)
    assert fitted(model, data=exact).fit.outliers == ()
    assert fitted(line, LINE, data=line(TIMES, 2, 1) + (TIMES == 0), on=TIMES).fit.outliers == (0,)
    assert fitted(lambda x: model(x) - SPOILT).fit.outliers == (4, 23)


@pytest.mark.parametrize(
    "gaps",
    [
        lambda gap: np.where(gap, np.nan, SPOILT),
        lambda gap: np.ma.masked_array(SPOILT, gap),
        lambda gap: [None if missing else value for missing, value in zip(gap, SPOILT, strict=True)],
        lambda gap: pd.Series(SPOILT, range(100, 140), dtype="Float64").mask(gap),
        lambda gap: np.where(gap, np.nan, SPOILT)[:, None],
    ],
)
def test_missing_measurements_are_left_out_and_keep_their_indices(gaps):
    gap = np.isin(np.arange(40), [0, 7])
    result = fitted(wave, data=gaps(gap), on=TIMES, sigma=np.where(gap, 0, SIGMA), x0=TRUTH)
    assert values(result) == pytest.approx(curve_fit(wave, TIMES[~gap], SPOILT[~gap], [*TRUTH.values()])[0], rel=1e-4)
    assert result.fit.outliers == (4, 23) and len(result.fit.residuals) == 38


def test_a_table_is_paired_by_its_columns_and_drawn_with_its_outliers(tmp_path):
    noisy = 2 * model(TRUTH) + np.random.default_rng(1).normal(0, 10 * SIGMA, 40)
    table = pd.DataFrame({"<b>near</b>": SPOILT, "far": noisy})

    def both(x):
        return pd.DataFrame({"far": 2 * model(x), "<b>near</b>": model(x)})

    fitted(both, data=table, on=pd.Series(TIMES, name="time"), sigma=[SIGMA, 10 * SIGMA], store=tmp_path / "a.db")
    result = lipray.load(tmp_path / "a.db")
    assert result.fit.outliers == pickle.loads(pickle.dumps(result)).fit.outliers == ((4, 0), (23, 0))
    page = page_of(result, tmp_path)
    assert all(part in words(page, "fit") for part in ("far", "measured fitted outlier", "<b>near</b> at time 2.35897"))
    assert "<b>near" not in page and "<dt>data" not in page
    drawn = result.plot("fit").axes[0]
    assert drawn.lines[-1].get_ydata() == pytest.approx(model(result.x))
    assert np.array(drawn.collections[-1].get_offsets()) == pytest.approx(np.c_[TIMES, SPOILT][[4, 23]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"on": TIMES[1:]}, "on has 39 numbers, and data has 40"),
        ({"sigma": np.ones(41)}, "sigma has 41 numbers, and data has 40"),
        ({"sigma": np.eye(40)}, "covariance matrix"),
        *(({"sigma": sigma}, "sigma must be above 0") for sigma in (0, -1, np.nan)),
        ({"sigma": TIMES}, r"is 0 for data\[0\]"),
        ({"sigma": "1%"}, r"0.01 \* abs"),
        ({"data": [1, np.inf]}, r"data\[1\] is infinite"),
        ({"data": [np.nan] * 3}, "all are missing"),
        ({"data": []}, "from 1 to"),
        *(({"data": data}, "must hold real numbers") for data in ("data.csv", [[1, 2], [3]], [1j], {"a": [1]})),
        ({"on": np.where(TIMES, TIMES, np.nan)}, r"on is NaN where data\[0\]"),
        ({"on": pd.date_range("2020", periods=40)}, "dates"),
        ({"data": pd.Series(MEASURED), "on": pd.Series(TIMES)[::-1]}, "different orders"),
        ({"data": None, "on": TIMES}, "on describes measured data"),
        ({"data": None, "sigma": 0}, "above 0"),
        ({"loss": "softl1"}, "soft_l1"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(options, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        fitted(never, **{"data": MEASURED} | options, store=tmp_path / "a.db")
    assert not (tmp_path / "a.db").exists()


def test_a_loss_needs_a_fit():
    with pytest.raises(ValueError, match="loss is an option of fits"):
        lipray.minimize(never, SPACE, budget=5, loss="huber")


@pytest.mark.parametrize("returned", [1.0, np.ones(39), np.ones((20, 2))])
def test_a_model_of_the_wrong_shape_stops_the_run(returned):
    with pytest.warns(UserWarning, match="The model returned .*, and the data have 2 × 20 numbers"):
        assert fitted(lambda x: returned, data=MEASURED.reshape(2, 20)).nfev <= 5


def test_a_store_resumes_exactly_and_refuses_another_fit(tmp_path):
    store = tmp_path / "a.db"
    options = {"data": SPOILT, "on": TIMES, "sigma": SIGMA, "loss": "huber", "x0": TRUTH}
    fitted(wave, **options, store=store, callback=lambda trial: trial.id == 9)
    before = store.read_bytes()
    for change in ({"data": MEASURED}, {"on": 2 * TIMES}, {"sigma": 1}, {"loss": "linear"}):
        with pytest.raises(lipray.StoreError, match=f"untouched:(?s:.*){min(change)}"):
            fitted(wave, **options | change, store=store)
    assert store.read_bytes() == before
    resumed = fitted(wave, on=TIMES, x0=TRUTH, store=store)
    assert [trial.x for trial in resumed.trials] == [trial.x for trial in fitted(wave, **options).trials]


def test_a_prior_is_valued_again_under_another_loss_and_refused_for_other_data():
    options = {"data": SPOILT, "on": TIMES, "sigma": SIGMA}
    plain = fitted(wave, **options)
    robust = fitted(wave, **options, loss="soft_l1", prior=plain)
    assert robust.trials[0].value == pytest.approx(2 * (np.hypot(1, plain.trials[0].residuals) - 1).sum())
    afresh = fitted(wave, **options, loss="soft_l1")
    assert robust.x == pytest.approx(afresh.x, rel=1e-4) and robust.nfev < afresh.nfev
    with pytest.raises(ValueError, match="prior has other values in data"):
        fitted(wave, **options | {"data": MEASURED}, prior=plain)


def test_a_study_is_told_the_models_values(tmp_path):
    options = {"data": SPOILT, "sigma": SIGMA, "loss": "soft_l1", "budget": 200, "starts": 1, "seed": 0}
    lipray.Study(SPACE, **options, store=tmp_path / "a.db").close()
    with lipray.Study.open(tmp_path / "a.db") as study:
        with pytest.raises(TypeError, match="data have 40"):
            study.tell(first := study.ask(), np.ones(3))
        study.tell(first, model(first.x))
        while trial := study.ask():
            study.tell(trial, model(trial.x))
        assert study.result().x == lipray.least_squares(model, SPACE, **options).x


def test_workers_fit_a_function_of_curve_fit():
    result = fitted(wave, data=SPOILT, on=TIMES, sigma=SIGMA, loss="soft_l1", x0=TRUTH, workers=1)
    assert result.fit.outliers == (4, 23) and result.x == pytest.approx(TRUTH, rel=0.03)


def test_the_shell_takes_a_loss_and_names_an_outlier(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = 2 * np.arange(12) + 0.1 * np.cos(np.arange(12) ** 2) + 3 * (np.arange(12) == 9)
    pd.DataFrame({"time": range(12), "level": data}).to_csv("measured.csv", index=False)
    script = "import sys; print('time,level\\n0,0\\n11,%r' % (11 * float(sys.argv[1])), file=open('out.csv', 'w'))"
    flags = "run --param gain=0:5 --result out.csv --data measured.csv --on time --sigma 0.1 --budget 30 --starts 1"
    command = ["--store", "a.db", "--", sys.executable, "-S", "-c", script, "{gain}"]
    assert main([*flags.split(), "--loss", "huber", "--case", "a:weight=2", *command]) != 0
    assert "weight" in capsys.readouterr().err
    assert main([*flags.split(), "--loss", "huber", *command]) == 0
    assert "is an outlier, far from a fit of the others: level at time 9." in capsys.readouterr().out
    peer = least_squares(lambda gain: (gain * np.arange(12) - data) / 0.1, 2, loss="huber")
    assert lipray.load("a.db").x["gain"] == pytest.approx(peer.x[0], rel=1e-5)
    assert main(["rerun", "a.db", "best", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(2 * peer.cost)
    assert main(["resume", "a.db", "--loss", "cauchy"]) != 0
    assert "'huber' stored, 'cauchy' now" in capsys.readouterr().err
