import math
import subprocess
import sys

import numpy as np
import pytest

import lipray

BOX = [(0, 1)] * 2


def run(objective, **options):
    return lipray.minimize(objective, BOX, **{"budget": 40, "method": "random", "seed": 0} | options)


def test_importing_loads_neither_ray_nor_torch():
    code = (
        "import sys, lipray; [getattr(lipray, name) for name in lipray.__all__];"
        "lipray.minimize(sum, [(0, 1)], budget=8).gap; assert not {'ray', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("value", [np.float32(2), np.array([2.0]), np.array(2), 2, {"value": np.int64(2)}])
def test_any_one_number_is_a_value(value):
    fun = run(lambda x: value, budget=1).fun
    assert type(fun) is float and fun == 2


def test_a_tensor_is_a_value_and_a_metric():
    import torch

    trial = run(lambda x: {"value": torch.ones(1, requires_grad=True) * 2, "m": torch.ones(2)}, budget=1).trials[0]
    assert (trial.value, trial.metrics) == (2.0, {"m": [1.0, 1.0]})


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (math.nan, "nan"),
        (-math.inf, "inf"),
        (None, "None"),
        ("2", "str"),
        (np.ones(3), "ndarray of shape (3,)"),
        (1j, "complex"),
        ({"loss": 1}, '"value"'),
    ],
)
def test_anything_else_fails_the_trial_with_its_cause(value, cause):
    result = run(lambda x: value if lipray.current_trial().id == 1 else 1.0, budget=3)
    assert [trial.status for trial in result.trials] == ["ok", "failed", "ok"]
    assert cause in result.trials[1].error


def test_odd_metrics_never_cost_the_value(tmp_path):
    loop = []
    loop.append(loop)
    metrics = {"np": np.float32(0.5), "nan": math.nan, "set": {1}, "loop": loop, 3: "\ud800", "big": 10**5000}
    run(lambda x: {"value": 1, **metrics}, budget=1, store=tmp_path / "s.db")
    trial = lipray.load(tmp_path / "s.db").trials[0]
    assert trial.value == 1
    assert [trial.metrics[name] for name in ("np", "nan", "set", "3")] == [0.5, None, "{1}", "\ud800"]


@pytest.mark.parametrize(("error", "spent"), [(NameError, 3), (ValueError, 10), (SystemExit, 10)])
def test_a_broken_objective_stops_early_with_its_traceback(error, spent):
    def broken(x):
        raise error("my typo")

    with pytest.warns(lipray.LiprayWarning, match=r"(?s)in broken.*my typo"):
        result = run(broken, budget=500)
    assert (result.nfev, result.stop_reason, result.success, result.x) == (spent, "failures", False, None)


def test_infeasible_points_and_a_large_failing_region_do_not_stop_a_run():
    def infeasible(x):
        raise lipray.Infeasible

    assert run(infeasible).nfev == 40
    assert run(lambda x: 1.0 if x[0] < 0.25 else None, budget=400).stop_reason == "budget"


def test_a_broken_worker_is_replaced_and_its_trials_are_run_again():
    class WearsOut:
        def __init__(self):
            self.calls = 0

        def __call__(self, x):
            self.calls += 1
            return 1.0 if self.calls <= 30 else None

    assert [trial.status for trial in run(WearsOut, budget=95).trials] == ["ok"] * 95
    assert [trial.status for trial in run(WearsOut, budget=35).trials] == ["ok"] * 35
    statuses = [trial.status for trial in run(WearsOut, budget=60, retries=0).trials]
    assert statuses == ["ok"] * 30 + ["failed"] * 5 + ["ok"] * 25


def test_a_point_that_breaks_workers_is_the_only_one_to_stay_failed():
    class Fragile:
        broken = False

        def __call__(self, x):
            self.broken |= lipray.current_trial().id == 20
            return None if self.broken else 1.0

    assert [trial.id for trial in run(Fragile).trials if trial.status != "ok"] == [20]


@pytest.mark.parametrize("fails", [lambda k: 20 <= k < 26, lambda k: k % 8 > 2], ids=["once", "again and again"])
def test_points_that_fail_by_themselves_cost_one_recheck(fails):
    calls = []

    class Model:
        def __call__(self, x):
            calls.append(lipray.current_trial().id)
            return None if fails(calls[-1]) else 1.0

    result = run(Model, budget=60)
    assert len(calls) == 61
    assert [trial.status == "failed" for trial in result.trials] == [fails(k) for k in range(60)]


def test_an_outage_leaves_the_budget_unspent_and_its_trials_can_be_retried(tmp_path):
    def licensed(x):
        if down and lipray.current_trial().id >= 20:
            raise ConnectionError("no licence")
        return x[0]

    down, options = True, {"budget": 100, "store": tmp_path / "s.db"}
    with pytest.warns(lipray.LiprayWarning, match=r"(?s)fresh workers.*no licence"):
        stopped = run(licensed, **options)
    assert (stopped.stop_reason, stopped.nfev) == ("failures", 35)
    down = False
    assert [trial.status for trial in run(licensed, retry_failed=True, **options).trials] == ["ok"] * 100


def test_the_stops(late):
    reached = lipray.maximize(lambda x: x[0], BOX, budget=99, method="random", target=0.9, seed=0)
    assert reached.stop_reason == "target"
    assert [trial.value >= 0.9 for trial in reached.trials] == [False] * (reached.nfev - 1) + [True]
    called = run(sum, callback=lambda trial: trial.id == 4)
    assert (called.stop_reason, called.nfev, called.success) == ("callback", 5, True)
    timed = run(lambda x: late.touch() or 1, budget=10_000, time_limit=3600)
    assert (timed.stop_reason, [trial.status for trial in timed.trials]) == ("time_limit", ["ok"])


def cone(x):
    return math.hypot(x[0] - 0.3, x[1] - 0.6)


def test_a_certificate_holds_in_both_directions_and_from_a_store(tmp_path):
    options = {"budget": 500, "method": "cgp", "lipschitz": 2, "noise": 0, "tolerance": 0.01, "seed": 0}
    result = lipray.maximize(lambda x: 5 - cone(x), BOX, store=tmp_path / "s.db", **options)
    for view in (result, lipray.load(tmp_path / "s.db")):
        assert (view.stop_reason, view.gap.kind) == ("tolerance", "certified")
        assert view.fun <= 5 <= view.gap.bound <= view.fun + 0.01
        assert view.ruled_out([0.9, 0.1]) and not view.ruled_out([0.3, 0.6])
    assert lipray.maximize(lambda x: 5 - cone(x), BOX, store=tmp_path / "s.db", **options).nfev == result.nfev


def test_stops_on_an_estimate_or_a_volume_say_what_they_rest_on():
    estimated = run(cone, method="auto", budget=300, tolerance=0.05)
    assert (estimated.stop_reason, estimated.gap.kind) == ("tolerance", "estimated")
    assert "estimated gap" in estimated.message
    assert (estimated.volume, estimated.regions, estimated.subspace) == (None, None, None)
    small = run(cone, budget=2000, lipschitz=1, noise=0, min_volume=0.05)
    assert (small.stop_reason, small.volume.kind) == ("volume", "certified")
    assert small.volume.value <= 0.05


def test_constants_that_prove_nothing_are_called_out():
    with pytest.warns(lipray.LiprayWarning, match=r"contradict lipschitz=0.1.*trial \d+ \(x.*trial \d+ \(x"):
        assert run(cone, method="auto", budget=60, lipschitz=0.1, noise=0).gap.kind == "estimated"
    with pytest.warns(lipray.LiprayWarning, match="nothing is proved"):
        assert run(cone, lipschitz=2).gap.kind == "estimated"
    with pytest.raises(ValueError, match="Choice 'c'"):
        lipray.Study({"c": lipray.Choice([1, 2])}, budget=5, lipschitz=1, noise=0)


@pytest.mark.parametrize(
    "options",
    [
        {"budget": 0},
        {"budget": None},
        {"budget": 2.5},
        {"noise": -1},
        {"confidence": 95},
        {"workers": 0},
        {"workers": "many"},
        {"timeout": -1},
        {"gpus_per_worker": 1.5},
        {"method": "sequol"},
        {"seed": -1},
        {"ordered": "yes"},
        {"prior": "old.db"},
        {"args": (1, 2)},
    ],
    ids=str,
)
def test_a_bad_option_is_refused_by_name_before_any_evaluation(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        run(lambda x: pytest.fail("evaluated"), **options)


def test_a_misspelt_option_names_the_nearest():
    with pytest.raises(TypeError, match="Did you mean 'workers'"):
        run(sum, n_workers=2)


def test_progress_goes_to_standard_error(capsys):
    run(lambda x: cone(x) if (lipray.current_trial().id + 1) % 10 else None, progress=True, lipschitz=1, noise=0)
    output, errors = capsys.readouterr()
    assert output == ""
    assert all(part in errors.splitlines()[-1] for part in ("40/40", "best 0.", "(certified)", "4 failed"))


def test_the_progress_line_has_the_digits_that_the_values_need(capsys):
    result = lipray.minimize(lambda x: 1e7 + x[0], [(100, 500)], budget=4, method="random", seed=0, progress=True)
    assert f"best {int(result.fun)}" in capsys.readouterr().err
