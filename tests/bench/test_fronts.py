"""Problems with several goals, and the hypervolume that a run misses."""

import csv
import json

import numpy as np
import pytest

from lipray.models.pareto import hypervolume
from lipray_bench import Problem, Run, Task, expand, make_problem, sweep
from lipray_bench.cli import main
from lipray_bench.fronts import MissedHypervolume, missed_hypervolumes, unit_hypervolume


def run_with(solver, *points, reference=(10, 300), problem="p"):
    trace = [[evaluation, *point] for evaluation, point in enumerate(points, 1)]
    return Run(problem, solver, 1, 9, reference=list(reference), front_trace=trace)


def test_a_run_misses_what_only_the_others_dominate():
    # Scaled, the points are (0, 0.5), (0.5, 0), and one beyond the reference point. Together they dominate 0.75.
    left = run_with("left", (0, 200), (12, 150))
    both = run_with("both", (5, 100), (0, 200))
    nothing = run_with("nothing")
    elsewhere = run_with("left", (-50, 0), problem="q")
    missed = MissedHypervolume([left, both, nothing, elsewhere])
    assert [missed(left), missed(both), missed(nothing), missed(elsewhere)] == pytest.approx([0.25, 0, 0.75, 0])
    assert missed(both, evaluations=1) == pytest.approx(0.25)
    assert missed_hypervolumes([left, both, nothing, elsewhere])["left"].mean == pytest.approx(0.125)


def test_a_goal_that_never_varies_leaves_the_other_to_decide():
    runs = [run_with("good", (0, 300)), run_with("poor", (4, 300))]
    assert list(map(MissedHypervolume(runs), runs)) == pytest.approx([0, 0.4])


@pytest.mark.parametrize(("goals", "error"), [(2, 1e-12), (3, 1e-3), (6, 2e-3)])
def test_the_judge_agrees_with_the_exact_hypervolume(goals, error):
    points = np.random.default_rng(0).dirichlet(np.ones(goals), 12)
    assert unit_hypervolume(points) == pytest.approx(hypervolume(points, np.ones(goals)), abs=error)


def test_only_feasible_points_that_did_not_fail_count_and_at_their_exact_values():
    problem = make_problem("constr,noise=5,fail=0.5")
    task = Task(problem, 40, 1)
    assert (task.evaluate_goals({"x1": 0.1, "x2": 0.0})[1] > 0).any()
    seen = [task.evaluate_goals({"x1": 1.0, "x2": 1 - k / 20})[0] for k in range(20)]
    expected = [[k + 2, 1.0, 2 - k / 20] for k, values in enumerate(seen) if not np.isnan(values).any()]
    assert 3 < len(expected) < 17
    assert np.array(task.front_trace) == pytest.approx(np.array(expected))


# As pymoo and COCO give them: the goals, and how many constraints are broken.
@pytest.mark.parametrize(
    ("text", "x", "goals", "broken"),
    [
        ("two-bar-truss", [0.0064, 0.0027, 1.1], [0.0305642, 40043.3], 0),
        ("bending-beam", [4.7, 5.6, 9.2, 1.8], [152.272, 0.00156617], 1),
        ("car-side-impact", [0.53, 0.79, 1.4, 0.63, 0.88, 0.79, 0.76], [25.7858, 4.19486, 12.555], 3),
        ("osy", [5.6, 2.6, 2.9, 0.15, 2.8, 4.0], [-346.032, 70.3925], 1),
        ("tnk", [2.0, 2.6], [2.0, 2.6], 1),
        ("dtlz2,goals=4,d=5", [0.87, 0.06, 0.67, 0.43, 0.6], [0.101517, 0.177979, 0.0193683, 0.993813], 0),
        ("zdt,number=3,d=3", [0.3, 0.57, 0.3], [0.3, 3.70071], 0),
        ("bbob-biobj-26,d=2,instance=9", [1, -2], [62447.7, 46883.4], 0),
    ],
)
def test_a_problem_has_its_published_values(text, x, goals, broken):
    problem = make_problem(text)
    point = dict(zip(problem.space, x, strict=True)) if isinstance(problem.space, dict) else np.array(x)
    values, margins = problem.exact_goals(point)
    assert values == pytest.approx(goals, rel=1e-5)
    assert (margins > 0).sum() == broken


def test_practice_shares_no_task_with_the_suites_that_are_reported():
    def tasks(*suites):
        return {text.partition(",goals")[0].partition(",d=")[0] for text in expand(suites)}

    reported = ["yahpo-fronts", "bbob-fronts", "design-fronts"]
    practice = [*(f"{suite}-practice" for suite in reported), "many-goals-practice", "untidy-fronts-practice"]
    assert [len(expand([suite])) for suite in reported] == [11, 22, 5]
    assert not tasks(*reported) & tasks(*practice)


def test_an_added_integer_costs_every_goal_and_nothing_at_its_best():
    plain = make_problem("zdt,d=2").exact_goals(np.array([0.25, 0]))[0]
    at = [make_problem("zdt,d=2,integer").exact_goals({"x0": 0.25, "x1": 0, "n": n})[0] for n in (6, 1)]
    assert at[0] == pytest.approx(plain) == [0.25, 0.5]
    assert (at[1] > plain).all()


@pytest.mark.parametrize(
    ("problem", "solver", "words"),
    [
        ("zdt", "cma-es", "it takes one value, and the problem has several goals"),
        ("zdt,shift", "auto", "shift does not apply to several goals"),
        ("bbob-biobj-1,instance=16", "auto", "instance must be one of 1, 2"),
        (f"{__name__}:ONE_GOAL", "auto", "goals names two or more outputs"),
    ],
)
def test_what_does_not_suit_several_goals_is_refused_before_any_run(problem, solver, words):
    with pytest.raises(ValueError, match=words):
        sweep(problem, solver, [1], 10)


ONE_GOAL = Problem(lambda x: {"cost": x[0]}, [(0, 1)], goals=("cost",))


def test_the_default_method_misses_less_than_random_search():
    runs = sweep("zdt,d=3,switch,fail=0.05", ["auto", "auto,batch=4", "random"], [1], 32)
    missed = missed_hypervolumes(runs)
    assert [run.error for run in runs] == [None] * 3
    assert max(missed["auto"].mean, missed["auto,batch=4"].mean) < missed["random"].mean


def test_a_sweep_of_both_kinds_gets_tables_and_plots_for_each_and_goes_on_from_its_cells(tmp_path, capsys):
    words = f"run -p branin -p zdt,d=2 -s optuna-tpe -s optuna-nsga2,population=4 --seeds 2 --budget 12 -o {tmp_path}"
    assert main([*words.split(), "--in-process"]) == 0
    tables = capsys.readouterr().out.split("\n\n")
    assert ["branin" in tables[0], "zdt" in tables[0], "zdt" in tables[2]] == [True, False, True]
    assert {path.name for path in tmp_path.glob("*.png")} == {"regret.png", "targets.png", "hypervolume.png"}
    with (tmp_path / "runs.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["solver"] == "optuna-tpe"]
    assert [bool(row["missed_hypervolume"]) for row in rows] == [False, True] * 2
    assert main([*words.split(), "--in-process", "--json"]) == 0
    mean = json.loads(capsys.readouterr().out)["missed_hypervolumes"]["optuna-tpe"]["mean"]
    assert mean == pytest.approx(np.mean([float(row["missed_hypervolume"]) for row in rows[1::2]]))
    assert 0 < mean < 1
