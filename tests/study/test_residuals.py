"""Residuals on their way from the objective to the store."""

import inspect
import subprocess
import sys

import numpy as np
import pytest

import lipray
from lipray import Study

TIMES = np.linspace(0, 4, 20)
SPACE = {"height": (0.1, 5), "rate": lipray.Float(0.01, 10, log=True)}


def decay(x):
    return x["height"] * np.exp(-x["rate"] * TIMES) - 2 * np.exp(-0.7 * TIMES) + 0.01 * np.cos(9 * TIMES)


def test_a_fit_stops_when_it_has_converged_and_its_store_gives_the_same_errors(tmp_path):
    result = lipray.least_squares(decay, SPACE, budget=200, starts=1, seed=0, store=tmp_path / "s.db")
    assert result.stop_reason == "converged" and result.success and result.nfev < 100
    assert result.fun == pytest.approx(np.sum(decay(result.x) ** 2))
    unconverged = lipray.least_squares(decay, SPACE, budget=40, method="random", seed=0)
    assert unconverged.gap is None or unconverged.gap.bound >= 0
    loaded = lipray.load(tmp_path / "s.db")
    assert (loaded.stop_reason, loaded.fit.errors) == ("converged", result.fit.errors)
    assert (loaded.best_trial.residuals == decay(result.x)).all()
    assert lipray.least_squares(decay, SPACE, starts=1, store=tmp_path / "s.db").nfev == result.nfev


def test_a_killed_fit_resumes_exactly(tmp_path):
    options = {"budget": 30, "seed": 0}
    lipray.least_squares(decay, SPACE, store=tmp_path / "s.db", callback=lambda trial: trial.id == 11, **options)
    resumed = lipray.least_squares(decay, SPACE, store=tmp_path / "s.db", **options)
    assert [t.x for t in resumed.trials] == [t.x for t in lipray.least_squares(decay, SPACE, **options).trials]


def test_bad_residuals_fail_their_trial_with_the_cause():
    study = Study(SPACE, budget=9, residuals=True, method="random")
    reused = np.array([[3.0], [4.0]])
    first = study.tell(study.ask(), {"residuals": reused, "note": 1})
    reused[:] = 0
    assert (first.value, first.metrics, study.result().best_trial.residuals.tolist()) == (25, {"note": 1}, [3, 4])
    for residuals, cause in [([1, 2, 3], "3 residuals, and earlier trials gave 2"), ([1, np.nan], "Residual 1 was nan"),
                             ([1e200, 1], "too large"), (np.ma.array([1, 2], mask=[0, 1]), "earlier trials gave 2"),
                             (np.ma.masked_all(2), "Every residual was masked")]:  # fmt: skip
        told = study.tell(study.ask(), residuals)
        assert told.status == "failed" and cause in told.error
    trial = study.ask()
    for wrong in ([1j, 2], ["1", "2"], [], {"value": 1}, [[1], [2, 3]]):
        with pytest.raises(TypeError, match="esiduals"):
            study.tell(trial, wrong)


def test_masked_measurements_are_left_out():
    gaps = np.ma.masked_invalid(np.where(np.arange(20) % 5, 0, np.nan))
    masked = lipray.least_squares(lambda x: decay(x) + gaps, SPACE, budget=60, starts=1, seed=0)
    plain = lipray.least_squares(lambda x: decay(x)[~gaps.mask], SPACE, budget=60, starts=1, seed=0)
    assert (masked.x, masked.fit.errors, masked.fit.degrees_of_freedom) == (plain.x, plain.fit.errors, 14)


def test_the_sigma_of_a_table_of_data_reaches_the_errors(tmp_path):
    (tmp_path / "data.csv").write_text("t,y\n1,2.001\n2,3.999\n3,6\n")
    script = "printf 't,y\\n1,%s\\n2,%s\\n3,%s\\n' $(awk \"BEGIN {print $1, 2 * $1, 3 * $1}\") > out.csv"
    (tmp_path / "line.sh").write_text(script)
    flags = "run --param slope=0:5 --budget 4 --result out.csv --data data.csv --on t --sigma 0.5 --store s.db --"
    command = [sys.executable, "-m", "lipray", *flags.split(), "sh", "{root}/line.sh", "{slope}"]
    shown = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True).stdout
    assert lipray.load(tmp_path / "s.db").fit.errors["slope"] == pytest.approx(0.5 / 14**0.5, rel=0.01)
    assert "sigma may be too large" in " ".join(shown.split())


def test_a_known_sum_of_squares_is_not_taken_for_one_residual():
    x = {"height": 2, "rate": 0.7}
    result = lipray.least_squares(decay, SPACE, budget=12, prior=[(x | {"rate": 1}, 3.0), (x, decay(x))])
    assert [trial.value for trial in result.trials[:2]] == [3, pytest.approx(np.sum(decay(x) ** 2))]
    assert all(trial.status == "ok" for trial in result.trials)


def test_a_stored_fit_stays_a_fit(tmp_path):
    Study(SPACE, budget=3, residuals=True, prior=[({"height": 1, "rate": 1}, [1, 2])], store=tmp_path / "s.db").close()
    with Study(SPACE, store=tmp_path / "s.db") as study:
        assert study.tell(study.ask(), [3, 4]).value == 25


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"residuals": True, "direction": "maximize"}, "cannot maximise"),
        ({"starts": 1}, "local searches of a fit"),
        ({"residuals": True, "starts": 1, "method": "random"}, "'random' makes none"),
        ({"residuals": True, "starts": 0}, "starts must be"),
    ],
)
def test_what_cannot_be_a_fit_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        Study(SPACE, budget=5, **options)


def test_the_options_show_in_signatures_and_help():
    assert {"starts", "workers", "store"} <= inspect.signature(lipray.least_squares).parameters.keys()
    assert inspect.signature(Study).parameters["confidence"].default == 0.95
    assert "step_budget: The most reports" in lipray.minimize.__doc__
