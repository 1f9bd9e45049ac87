"""What holds the answer back, and what was never tried."""

import itertools

import numpy as np

import lipray
from lipray.cli.show import described
from lipray.report import answer
from lipray.report.run import Run

SPACE = {name: lipray.Float(0, 1) for name in "abc"}


def told(objective, points, space=SPACE, **options):
    study = lipray.Study(space, budget=10, seed=0, **options)
    for point in points:
        x = dict(zip(space, point, strict=True))
        study.add(x, objective(x))
    return study.result()


def everywhere(result):
    return described(result, as_json=False), answer.section(Run(result))[0]


def test_a_parameter_at_an_end_is_named_unless_it_is_idle():
    points = [*np.random.default_rng(0).random((40, 3)), (1.0, 0.5, 0.0)]
    result = told(lambda x: 3 * (x["b"] - 0.5) ** 2 - x["a"], points)
    assert result.at_bound == ("a",)
    assert result.to_dict()["at_bound"] == ["a"]
    shown, page = everywhere(result)
    assert "may be too narrow:\n  a\n" in shown
    assert "at an end of the range of <b>a</b>." in page


def test_a_fit_has_one_list_of_bounds():
    result = lipray.least_squares(lambda x: [x[0] - 2, x[1] - 0.5, x[1] - 0.6], [(0, 1), (0, 1)], budget=40, seed=0)
    assert result.at_bound == result.fit.at_bound == ("x[0]",)


def test_the_limits_that_bind_are_named():
    limits = ["a + b <= 1", "a - b <= 0.9", "0 <= heat <= 5", "mass <= 100"]
    points = [*np.random.default_rng(0).random((20, 3)) / 2, (0.5, 0.5, 0.4999)]
    result = told(
        lambda x: {"value": -sum(x.values()), "heat": 10 * x["c"], "mass": x["a"]}, points, constraints=limits
    )
    assert result.active_constraints == ("a + b <= 1", "0 <= heat <= 5")
    assert result.to_dict()["active_constraints"] == ["a + b <= 1", "0 <= heat <= 5"]
    shown, page = everywhere(result)
    assert "Constraints that bind:\n  a + b <= 1\n  0 <= heat <= 5" in shown
    assert "<b>a + b &lt;= 1</b>" in page


def test_a_limit_binds_if_it_alone_bars_a_better_level():
    limits = ["mass <= 10", "mass >= -5"]
    levels = [(n,) for n in range(1, 7)]
    result = told(lambda x: {"value": -x["n"], "mass": 3 * x["n"]}, levels, {"n": lipray.Int(1, 6)}, constraints=limits)
    assert (result.x, result.active_constraints) == ({"n": 3}, ("mass <= 10",))


def test_an_untried_choice_is_named_and_leaves_no_gap():
    space = {"a": lipray.Float(0, 1), "solvent": lipray.Choice(["water", "ether", "acetone"])}
    points = list(itertools.product(np.linspace(0, 1, 15), ["water", "ether"]))
    result = told(lambda x: (x["a"] - 0.5) ** 2, points, space)
    assert result.gap is None
    assert result.message.count("solvent='acetone' was never tried") == 1
    assert "acetone&#39; was never tried" in everywhere(result)[1]
    barred = told(lambda x: (x["a"] - 0.5) ** 2, points, space, constraints=["solvent != 'acetone'"])
    assert "never tried" not in barred.message
