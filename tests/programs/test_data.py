"""A program's result, compared with measured data."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from lipray import LiprayWarning
from lipray.results.fitted import CURVES, fitted_curves

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning", "ignore:.*is in per cent")

DATA = "time,level,error\n1.5,2,0.5\n0,4,2\n"
RESULT = "time,speed,level\n0,9,1\n1,9,2\n2,9,8\n"


@pytest.fixture
def fit(root, shell):
    def make(measured=None, written=RESULT, **options):
        (root / "data.csv").write_text(measured or "time,level\n1.5,2\n0,4\n")
        (root / "made").write_text(written)
        return shell("cp {root}/made out", **{"result": "out", "data": ["data.csv"], "on": "time"} | options)

    return make


@pytest.mark.parametrize(
    ("sigma", "residuals"),
    [
        ([], [3, -3]),
        (["0.5"], [6, -6]),
        (["10%"], [15, -7.5]),
        (["10 % + 0.1"], [10, -6]),
        (["error"], [6, -1.5]),
        (["3", "Level=0.5"], [6, -6]),
        (["10%:log"], [math.log(4 / 2) / 0.1, math.log(1 / 4) / 0.1]),
    ],
)
def test_residuals_are_interpolated_and_in_units_of_sigma(fit, call, sigma, residuals):
    program = fit(DATA, sigma=sigma, compare=[] if sigma == ["error"] else ["level"])
    found = call(program)
    assert found.residuals == pytest.approx(residuals)
    assert found.metrics == {"chi2.level": pytest.approx(found.value)}
    (curve,) = fitted_curves({CURVES: program.curves()}, found)
    assert (curve.name, curve.on, list(curve.x), list(curve.measured)) == ("level", "time", [1.5, 0], [2, 4])
    assert curve.fitted == pytest.approx([4 if curve.log else 5, 1])


@pytest.mark.parametrize(
    ("data", "result", "options"),
    [
        ("Bench 3\nTime (s);Level [m];note\n1,5;2;ok\n1,7;;lost\n0;4;ok\n", RESULT, {}),
        (None, " time level time speed\n 2 8 2 9\n 1 2 1 9\n 0 1 0 9\n", {}),
        (None, "time,level\n0,1\n1,2\n1,2\n1.4999999,5\n", {}),
        (None, "time,level\n1.5,5\n3,nan\n0,1\n", {}),
        (None, "t,v(out)\n0,1\n1,2\n2,8\n", {"on": "time=t", "compare": ["level=v(out)"]}),
        (None, "time,speed\n0,9\n2,9\n\ntime,level,x\n0,1,0\n1.5,5,0\nEnd of Xyce(TM) Simulation\n", {}),
        ("Time (s),level\n1.5,2\n0,4\n", "time (s) level (m)\n0 1\n1.5 5\n", {}),
        (None, "level\n5\n1\n", {"on": None, "compare": ["level"]}),
    ],
)
def test_other_forms_of_the_tables_give_the_same_residuals(fit, call, data, result, options):
    assert call(fit(data, result, **options)).residuals == pytest.approx([3, -3])


@pytest.mark.parametrize("data", ["time,level,error\n1.5,2,10%\n0,4,25%\n", "time,level,error (%)\n1.5,2,10\n0,4,25\n"])
def test_a_column_of_uncertainties_in_per_cent_is_relative(fit, call, data):
    assert call(fit(data, sigma=["error"])).residuals == pytest.approx([15, -3])


def test_a_loop_is_compared_row_by_row(fit, call):
    program = fit("time,level\n0,0\n1,0\n0,0\n", "time,level\n0,1\n1,2\n0,3\n")
    assert list(call(program).residuals) == [1, 2, 3]


@pytest.mark.parametrize(
    ("result", "options", "cause"),
    [
        ("time,level\n0,1\n1.4,2\n", {}, "goes from 0 to 1.4, which does not cover the data's 0 to 1.5"),
        ("time,level\n0.01,1\n1,1\n2,2\n", {}, "does not cover"),
        ("time,level\n0,1\n1,NaN\n2,8\n", {}, "at time = 1.5, is no finite number"),
        ("time,level\n0,1\n1,2\n2,*****\n3,1\n", {}, "line 4, column 'level': '*****' is not a number"),
        ("time,level\n0,1\n1,2\n2\n", {}, "line 4, column 'level': the row has 1 cell"),
        ("time,level\n0,1\n2,2\n1,8\n", {}, "goes back and forth"),
        ("time,height\n0,1\n2,2\n", {}, "has none of the columns of data.csv"),
        ("t,level\n0,1\n2,2\n", {}, "no column 'time'"),
        ("0 1\n2 2\n", {}, "has no header"),
        ("time,level\n", {}, "no rows"),
        ("time,level\n0,-1\n2,-2\n", {"sigma": ["1%:log"]}, "needs the sign of the data"),
        ("level\n1\n2\n3\n", {"on": None, "compare": ["level"]}, "has 3 rows and data.csv has 2"),
    ],
)
def test_a_bad_result_fails_its_trial_with_the_cause(fit, call, result, options, cause):
    found = call(fit(None, result, **options))
    assert found.status == "failed" and cause in found.error and "Traceback" not in found.error


@pytest.mark.parametrize(
    ("data", "result", "options", "cause"),
    [
        ("time,Re(Z),-Im(Z)\n0,1,2\n", "time,Re(Z),Im(Z)\n0,1,-2\n", {}, "no column '-Im(Z)', only 'Im(Z)'"),
        ("time (min),y\n0,1\n", "time (s),y\n0,1\n", {}, "only 'time (s)', and lipray converts no units"),
        ("t (min),y\n0,1\n", "time (s),y\n0,1\n", {"on": "t=time"}, "converts no units"),
        ("time,y (m)\n0,1\n", "time,y (mm)\n0,1\n", {"compare": ["y"]}, "converts no units"),
        ("time,y (m)\n0,1\n", "time,y\ns,mm\n0,1\n", {}, "converts no units"),
    ],
)
def test_a_column_with_another_sign_or_unit_is_not_compared(fit, call, data, result, options, cause):
    found = call(fit(data, result, **options))
    assert found.status == "failed" and cause in found.error


def test_columns_may_be_paired_by_their_full_names(fit, call):
    program = fit("time,y (um)\n0,1\n", "time,y (µm)\n0,3\n", compare=["y (um)=y (µm)"])
    assert list(call(program).residuals) == [2]


def test_a_measured_column_is_not_left_out_for_the_units_in_its_cells(fit, call):
    assert "'speed' of data.csv holds text" in call(fit("time,level,speed\n0,4,3 m/s\n")).error
    assert list(call(fit("time,level,speed\n0,4,fast\n")).residuals) == [-3]


def test_a_column_that_the_result_lacks_is_warned_of_and_one_that_it_loses_fails(root, fit, call):
    program = fit("time,level,flow\n0,4,1\n")
    with pytest.warns(LiprayWarning, match="'flow' of data.csv is not fitted"):
        found = call(program)
    assert [curve.name for curve in fitted_curves({CURVES: program.curves()}, found)] == ["level"]
    (root / "made").write_text("time,flow\n0,1\n")
    assert "no column 'level'" in call(program).error
    assert "no column 'flow'" in call(fit("time,level,flow\n0,4,1\n", compare=["level", "flow"])).error


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA, {"on": "tmie"}, "no column 'tmie'. Did you mean 'time'?"),
        (DATA, {"on": None}, "--on time"),
        (DATA, {"result": None}, "--result out.csv"),
        (DATA, {"data": []}, "on describes measured data"),
        (DATA, {"data": ["gone.csv"]}, "Cannot read"),
        (DATA, {"compare": ["levle"]}, "compare: .* Did you mean 'level'"),
        (DATA, {"sigma": ["levle=1"]}, "sigma: .* Did you mean 'level'"),
        (DATA, {"sigma": ["eror"]}, "no number and no column.*Did you mean 'error'"),
        (DATA, {"sigma": ["0"]}, "above 0"),
        (DATA, {"sigma": ["-1%"]}, "above 0"),
        (DATA, {"sigma": ["1", "2"]}, "given twice"),
        (DATA, {"sign": -1}, "Drop maximize"),
        (DATA, {"take": "best"}, "a fit has residuals"),
        (DATA + "2,0,1\n", {"sigma": ["1%"]}, r"line 4, column 'level'.*1%\+0.001"),
        (DATA + "2,0,1\n", {"sigma": ["1:log"]}, "line 4.*no logarithm"),
        (DATA + "2,1,\n", {"sigma": ["error"]}, "line 4, column 'error'"),
        (DATA + ",1,1\n", {}, "line 4, column 'time'"),
        (DATA + "2,3 m,1\n", {}, "line 4, column 'level': '3 m' is not a number"),
        ("time,y (V),error (mV)\n0,1,2\n", {"sigma": ["error"]}, "are in different units"),
        ("time,note\n1,a\n", {}, "no column of numbers"),
        ("time,level\n", {}, "no rows"),
    ],
)
def test_bad_data_are_refused_before_any_trial(fit, data, options, message):
    with pytest.raises(ValueError, match=message):
        fit(data, **options)


def test_the_residuals_of_weighted_cases_are_joined(root, shell, call):
    (root / "cold.csv").write_text("time,level\n0,1\n1,2\n")
    (root / "hot.csv").write_text("time,level\n1,3\n")
    cases = {"cold": {"t": 5, "data": ["cold.csv"], "weight": 4}, "hot": {"t": 7, "data": ["hot.csv"], "sigma": ["2"]}}
    program = shell("printf 'time,level\\n0,{case.t}\\n1,{case.t}\\n' > out", result="out", on="time", cases=cases)
    found = call(program)
    assert list(found.residuals) == [8, 6, 2]
    assert found.metrics == {"cold.chi2.level": 25, "hot.chi2.level": 4}
    curves = fitted_curves({CURVES: program.curves()}, found)
    assert {curve.name: list(curve.fitted) for curve in curves} == {"cold.level": [5, 5], "hot.level": [7]}
    assert fitted_curves({CURVES: program.curves()}, SimpleNamespace(metrics=found.metrics, residuals=[1])) == []


def test_several_tables_are_paired_with_as_many_results(root, shell, call):
    for name in ("up", "down"):
        (root / f"{name}.csv").write_text("time,level\n0,1\n")
    script = "printf 'time,level\\n0,3\\n' > a; printf 'time,level\\n0,6\\n' > b"
    found = call(shell(script, result=["a", "b"], data=["up.csv", "down.csv"], on="time"))
    assert found.metrics == {"chi2.up.level": 4, "chi2.down.level": 25}


def test_a_hundred_thousand_measurements(fit, call):
    time = np.arange(100_000)
    program = fit("time,level\n" + "".join(f"{t},1\n" for t in time), "time,level\n0,1\n100000,100001\n")
    assert call(program).residuals == pytest.approx(time)
