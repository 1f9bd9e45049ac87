import math
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pytest

import lipray
from lipray.cli import main
from lipray.methods import Findings, Proposal, TrustRegion
from lipray.report import records, write_report
from lipray.report.importance import estimate_importance
from lipray.report.places import excluded_cells
from lipray.report.progress import gap_history
from lipray.report.run import Run
from lipray.results.result import summary_of
from reports import BOX, columns_of, cone, page_of, studied, words

pytestmark = pytest.mark.filterwarnings("error", "ignore::lipray.LiprayWarning")


def with_trials(result, trials):
    return lipray.Result(summary_of(result).settings, trials, {}, None)


@pytest.mark.parametrize(("direction", "sign", "side"), [("minimize", 1, "lower"), ("maximize", -1, "higher")])
def test_a_certificate_stays_true_as_printed_and_at_every_step(direction, sign, side, tmp_path):
    result = studied(lambda x: sign * (3 + cone(x)), direction=direction, lipschitz=1.5, noise=0)
    page = page_of(result, tmp_path)
    assert f"The best value found is {result.fun:.6g}." in words(page)
    gap, bound = map(
        float, re.search(rf"at most (\S+): it is no {side} than (\S+)\. This is proved", words(page)).groups()
    )
    assert result.gap.value <= gap <= 1.01 * result.gap.value
    assert 0 <= sign * (result.gap.bound - bound) < 0.01
    assert "certified gap" in words(page, "progress")
    assert "ruled out (certified)" in words(page, "map")
    history = gap_history(Run(result))
    assert history[-1] == (30, result.gap)
    assert all(sign * gap.bound <= 3 for _, gap in history)
    assert history[0].gap.value > 2 * result.gap.value


@pytest.mark.parametrize("constants", [{}, {"lipschitz": 1.5}, {"lipschitz": 0.95, "noise": 0}])
def test_an_estimate_is_never_called_proved(constants, tmp_path):
    result = studied(lambda x: 10 + cone(x), budget=200, **constants)
    page = page_of(result, tmp_path)
    assert "an estimate from the results, not a proof" in words(page)
    assert ("contradict lipschitz=0.95" in words(page)) == ("noise" in constants)
    assert "No place is ruled out" in words(page, "map")
    assert not re.search("certified|is proved if|better by <b>at most|cannot lie", page)
    assert {gap.kind for _, gap in gap_history(Run(result)) if gap} == {"estimated"}


def test_the_map_shades_what_the_result_rules_out():
    space = {"a": lipray.Float(0.1, 100, log=True), "n": lipray.Int(0, 5)}
    result = studied(
        lambda x: math.hypot(math.log10(x["a"]), x["n"] - 2),
        space,
        8,
        lipschitz=1.2,
        noise=0,
        constraints=["a * n <= 200"],
    )
    (across, up), ruled_out, forbidden = excluded_cells(Run(result))
    seen = set()
    for row, column in np.ndindex(6, 20):
        x = {"a": math.sqrt(across[20 * column] * across[20 * column + 1]), "n": row}
        assert up[row] <= row <= up[row + 1]
        seen.add(cell := (ruled_out[row, 20 * column], forbidden[row, 20 * column]))
        assert cell == ((False, True) if x["a"] * row > 200 else (result.ruled_out(x), False))
    assert len(seen) == 3


def test_under_noise_the_answer_is_a_mean(tmp_path):
    with lipray.Study([(0, 1)], budget=5, noise=1.0, method="random") as study:
        for x, value in [(0.5, 1.0), (0.5, 2.0), (0.5, 1.5), (0.5, 1.5), (0.9, 0.9)]:
            study.add([x], value)
        page = page_of(study.result(), tmp_path)
    assert "The best point so far has a mean value of 1.5." in words(page)
    assert "known beforehand, the mean of 4 values" in words(page)
    assert summary_of(study.result()).noise_note in words(page)
    assert "0 4 1.5 ± 0.41 x[0] = 0.5" in words(page, "repeats")
    assert "partly luck" in words(page, "trials")


@pytest.mark.parametrize("method", ["auto", "random", "sequool"])
def test_importance_finds_strong_weak_and_idle_parameters(method):
    result = studied(lambda x: 3 * (x[1] - 0.3) ** 2 + (x[4] + 0.2) ** 2, [(-1, 1)] * 6, 60, method)
    shares = estimate_importance(Run(result)).shares
    assert list(shares)[:2] == ["x[1]", "x[4]"]
    assert shares["x[1]"] > 0.6
    assert shares["x[1]"] + shares["x[4]"] > 0.95


def test_importance_sees_an_interaction_a_choice_and_one_parameter_among_many():
    space = {"idle": (0, 1), "a": (-1, 1), "b": (-1, 1), "kind": lipray.Choice(["p", "q", "r"])}
    shares = estimate_importance(Run(studied(lambda x: 3 * x["a"] * x["b"] + 2 * (x["kind"] == "q"), space, 80))).shares
    assert shares["idle"] < 0.02 < 0.15 < min(shares["a"], shares["b"], shares["kind"])
    assert estimate_importance(Run(studied(lambda x: x[77] ** 2, [(-1, 1)] * 100, 220))).shares["x[77]"] > 0.9


def test_pure_noise_gets_no_importance(tmp_path):
    rng = np.random.default_rng(0)
    assert "It cannot be told" in words(page_of(studied(lambda x: rng.normal(), budget=60), tmp_path), "what-matters")


def test_regions_and_directions_are_in_the_users_terms(tmp_path):
    class Learner:
        def start(self, problem, rng):
            self.rng = rng
            return self

        def ask(self, pending, remaining):
            return Proposal(self.rng.random(2))

        def tell(self, outcome):
            pass

        def findings(self):
            low = TrustRegion(np.array([0.2, 0.5]), 0.1, -1.0, None, "parked")
            high = TrustRegion(np.array([0.6, 0.7]), 0.25, -4.0, 0.5, "active")
            return Findings(regions=(low, high), directions=np.array([[0.6, -0.8]]))

    page = page_of(studied(cone, budget=4, method=Learner(), direction="maximize"), tmp_path)
    assert "2 active 4 0.5 estimated ±25% x[0] = 1, x[1] = 2 1 parked 1 not known" in words(page, "trust-regions")
    assert "(weight 100%) x[1] -0.80 x[0] +0.60" in words(page, "directions")
    assert "parked or eliminated region" in words(page, "map")


def test_failures_are_grouped_by_cause(tmp_path):
    def objective(x):
        if x["n"] < 3:
            raise MemoryError(f"needs {x['n']}.5 GB\nof memory")
        return {"value": None if x["n"] == 3 else 1.0, "m1": x["n"], "m2": x["n"]}

    start = {"n": 9}
    result = lipray.minimize(
        objective, {"n": lipray.Int(0, 9)}, budget=10, x0=start, constraints=["m1 <= 7", "m2 >= 5"]
    )
    failures = words(page_of(result, tmp_path), "failures")
    assert "4 trials failed. 3 trials were infeasible" in failures
    assert re.findall(r"(\d) (?:failed|infeasible) (\w+:|The value|It breaks 'm.)", failures) == [
        ("3", "MemoryError:"),
        ("1", "The value"),
        ("2", "It breaks 'm1"),
        ("1", "It breaks 'm2"),
    ]


def run_at(times):
    """A result with a trial for each worker, start and end."""
    result = studied(cone, budget=len(times))
    trials = [
        replace(trial, worker=worker, started=1e9 + start, finished=1e9 + end)
        for trial, (worker, start, end) in zip(result.trials, times, strict=True)
    ]
    return with_trials(result, trials)


def test_the_timeline_leaves_out_a_pause_and_measures_how_busy_workers_were(tmp_path):
    times = [("w10", 0, 10), ("w2", 0, 5), ("w2", 15, 20), ("w10", 86_420, 86_430)]
    page = page_of(run_at(times), tmp_path)
    assert "30 seconds on 2 workers" in words(page)
    for expected in ("busy for 60%", "1 pause with nothing running, 24 hours", "w2 w10"):
        assert expected in words(page, "timeline")


def test_the_workers_of_a_resumed_run_count_once(tmp_path):
    times = [("w1", 0, 10), ("w2", 1, 9), ("w3", 15, 20), ("w4", 16, 20)]
    page = page_of(run_at(times), tmp_path)
    assert "on 2 workers" in words(page)
    assert "the 2 workers were busy for 100%" in words(page, "timeline")


def test_a_gap_and_a_bound_read_the_same_everywhere(tmp_path, capsys):
    result = studied(lambda x: 900 * cone(x), budget=12, lipschitz=2e4, noise=0, store=tmp_path / "run.db")
    page = page_of(result, tmp_path)
    gap, bound = re.search(r"at most (\S+): it is no lower than (\S+)\. ", words(page)).groups()
    assert f"Gap certified {gap} to a bound of {bound} " in words(page)
    assert f"(certified bound: {bound}, off the scale)" in words(page, "progress")
    assert f"After 12 trials: {gap} (certified)" in words(page, "progress")
    assert f"at most {gap} " in result.message
    for command in ("show", "bound"):
        main([command, str(tmp_path / "run.db")])
        assert f" {gap} (certified)" in capsys.readouterr().out


def test_a_study_that_is_still_going(tmp_path, capsys):
    store = tmp_path / "lab.db"
    with lipray.Study(BOX, budget=9, store=store, method="random") as study:

        def report():
            assert main(["report", str(store)]) == 0
            assert capsys.readouterr().out == f"{tmp_path / 'lab.html'}\n"
            return words((tmp_path / "lab.html").read_text("utf-8"))

        assert "There is no answer yet." in report()
        first, second, *_ = study.ask_many(4)
        assert "0 of 9 4 pending" in report()
        study.tell(first, 2.5)
        study.cancel(second)
        assert re.match("The best value so far is 2.5. There is no forecast: .+ may be is not known: ", report())
        assert "1 of 9 2 pending, 1 ok, 1 cancelled" in report()


@pytest.mark.parametrize(
    ("value", "said"),
    [(None, "No trial has a usable value"), (lipray.Infeasible(), "No trial was feasible"), (1.0, "nearest miss")],
)
def test_a_study_with_no_good_trial(value, said, tmp_path):
    page = page_of(studied(lambda x: value, budget=3, constraints=["value <= 0"]), tmp_path)
    assert words(page).startswith("The study found no answer.")
    assert said in words(page)


def test_known_points_count_first_and_those_outside_are_named(tmp_path):
    result = studied(cone, budget=3, prior=[([1, 2], 0.0), ([9, 9], -5.0)])
    page = page_of(result, tmp_path)
    assert Run(result).steps.tolist() == [0, 1, 2, 3]
    assert "The best value found is 0." in words(page)
    assert "No trial has improved on what was known" in words(page, "progress")
    assert "1 result outside the present bounds" in words(page, "progress")


def test_an_answer_at_the_edge_is_pointed_out_where_it_matters(tmp_path):
    page = page_of(studied(lambda x: x["a"], {"a": (0, 1), "idle": (0, 1)}, x0={"a": 0, "idle": 1}), tmp_path)
    assert "The answer is at an end of the range of a. " in words(page)


@pytest.mark.parametrize(
    ("objective", "space"),
    [
        (lambda x: 0.0, BOX),
        (lambda x: 1e-20 * cone(x), BOX),
        (lambda x: 1e15 + 10 * cone(x), BOX),
        (lambda x: 1.7e308 * math.sin(x[0]), BOX),
        (lambda x: 10 ** (60 * x[0]), BOX),
        (lambda x: x[0] / 1e300, [(-1e307, 1e307), lipray.Float(1e-300, 1e300, log=True)]),
        (lambda x: x["c"], {"c": lipray.Choice(range(500)), "n": lipray.Int(1, 2, log=True), "fixed": (1, 1)}),
        (lambda x: 1.0, [(3, 3)]),
    ],
    ids=["constant", "tiny", "offset", "largest", "many decades", "vast box", "many choices", "all fixed"],
)
def test_extreme_values_and_spaces_give_a_page_and_no_warning(objective, space, tmp_path):
    result = studied(objective, space, 20)
    with np.errstate(all="raise"), matplotlib.rc_context({"text.usetex": True}):
        page = page_of(result, tmp_path)
    shown = float(re.search(r"found is (\S+)\.", words(page))[1])
    values = [trial.value / 2 for trial in result.trials]
    assert abs(shown - result.fun) <= 1e-3 * (max(values) - min(values))
    assert not re.search(r"\b(nan|inf)\b", re.sub(r'"data:[^"]*"', "", page.partition("<script")[0]))


def test_a_thousand_parameters(tmp_path):
    page = page_of(studied(np.sum, [(0, 1)] * 1000, 20), tmp_path)
    assert "988 more parameters" in words(page)
    assert "Of 1,000 parameters, these are the first 12" in words(page, "parameters")
    assert len(page) < 1e6


def test_a_vast_study_keeps_every_trial_and_the_exact_figures_of_the_best(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "_MOST_CELLS", 1000)
    monkeypatch.setattr(records, "_EXACT_CELLS", 300)
    result = studied(np.sum, [(0, 1)] * 30, 50)
    page = page_of(result, tmp_path)
    assert "it leaves out 6 parameters" in words(page, "trials")
    values = columns_of(page)["value"]
    best, *_, worst = sorted(result.trials, key=lambda trial: trial.value)
    assert len(values) == 50
    assert values[best.id] == best.value and values[worst.id] == float(f"{worst.value:.6g}") != worst.value


def test_a_bad_destination_is_refused_and_a_store_is_never_overwritten(tmp_path, capsys):
    store = tmp_path / "run.db"
    studied(cone, budget=1, store=store)
    for output, said in [
        (store, "would destroy"),
        (tmp_path, "is a folder"),
        (tmp_path / "no" / "r.html", "not exist"),
    ]:
        assert main(["report", str(store), "-o", str(output)]) == 2
        assert said in capsys.readouterr().err
    assert main(["report", str(tmp_path / "absent.db")]) == 2
    assert not list(tmp_path.glob("*.html"))
    assert lipray.load(store).nfev == 1
    with pytest.raises(TypeError, match=r"lipray\.load"):
        write_report(store, tmp_path / "r.html")
