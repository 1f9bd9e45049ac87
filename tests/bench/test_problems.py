import numpy as np
import pytest
from scipy.optimize import minimize

from lipray_bench import Task, expand, make_problem
from lipray_bench.problems import DESIGNS, FUNCTIONS, SUITES, TUNING_TASKS

BOX_SUITES = [name for name in SUITES if name.startswith("partition") or name.endswith(("paper", "multimodal"))]
PUBLISHED_OPTIMA = {
    "branin": 0.397887,
    "camel": -1.0316,
    "goldstein-price": 3,
    "shubert": -186.7309,
    "cross-in-tray": -2.06261,
    "holder-table": -19.2085,
    "hartmann-6": -3.32237,
    "styblinski-tang": -78.33233,
    "three-bar-truss": 263.8958,
    "spring": 0.012665,
    "pressure-vessel": 6059.714,
    "welded-beam": 1.724852,
    "speed-reducer": 2994.471,
}


@pytest.mark.parametrize("name", [*FUNCTIONS, *DESIGNS])
def test_the_optimum_is_the_published_one(name):
    assert make_problem(name).optimum == pytest.approx(PUBLISHED_OPTIMA.get(name, 0), rel=3e-5, abs=1e-14)


@pytest.mark.parametrize("text", expand([*FUNCTIONS, *BOX_SUITES, "rastrigin,shift,rotate"]))
def test_the_optimum_is_inside_the_box_and_nothing_beats_it(text):
    problem = make_problem(text, 3)
    low, high = problem.bounds.T
    assert ((low <= problem.argmin) & (problem.argmin <= high)).all()
    assert problem.function(problem.argmin) == pytest.approx(problem.optimum, abs=1e-10)
    polished = minimize(problem.function, problem.argmin, method="Nelder-Mead", options={"maxfev": 150})
    assert min(polished.fun, *map(problem.function, problem.random_points(300, 0))) >= problem.optimum - 1e-10


@pytest.mark.parametrize("text", [*(n for n in FUNCTIONS if n != "cross-in-tray"), "hartmann-6,shift,rotate,embed=9"])
def test_a_lipschitz_constant_holds_and_is_not_far_too_large(text):
    problem = make_problem(text)
    f, steps = problem.function, 1e-6 * np.eye(problem.dimension)

    def downhill(x):
        return -np.linalg.norm([(f(x + step) - f(x - step)) / 2e-6 for step in steps])

    starts = sorted(problem.random_points(300, 0), key=downhill)[:3]
    options = {"method": "Nelder-Mead", "bounds": problem.bounds, "options": {"maxfev": 80}}
    steepest = -min(minimize(downhill, start, **options).fun for start in starts)
    assert problem.lipschitz / 4 < steepest <= problem.lipschitz * (1 + 1e-6)


def test_a_constant_that_holds_only_in_the_box_is_dropped_by_a_shift():
    assert make_problem("sphere,shift").lipschitz is None
    assert make_problem("cone,shift").lipschitz == 1


@pytest.mark.parametrize("name", [*DESIGNS, "sizing", "sizing,d=5,limits=8,integers=2"])
def test_the_best_design_is_feasible_and_pinned_by_a_constraint(name):
    problem = make_problem(name)
    assert problem.exact(problem.argmin)[1].max() == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("name", [*TUNING_TASKS, "learners-cancer", "rover"])
def test_a_real_task_is_repeatable_and_depends_on_its_settings(name):
    problem = make_problem(name, 2)
    task = Task(problem, 10, 0)
    points = [np.full(problem.dimension, place) for place in (0.0, 0.4, 1.0)]
    values = [task(point) for point in points]
    assert np.isfinite(values).all()
    assert len(set(values)) == 3
    assert make_problem(name, 2).exact(task.decode(points[1]))[0] == values[1]


def test_a_straight_drive_costs_the_rover_only_its_length_and_collisions():
    drive = make_problem("rover").function
    line = np.repeat(np.linspace(0.05, 0.95, 30), 2)
    assert 0.05 * 1.27 < drive(line) < 20.05 * 1.28
    # Driven backwards, both ends miss by 0.9 on both axes.
    assert drive(line[::-1]) - drive(line) == pytest.approx(36, abs=0.2)


def test_an_embedded_function_varies_only_along_its_directions():
    problem = make_problem("branin,shift,embed=72")
    x, step = problem.random_points(2, 0)
    along = problem.directions.T @ (problem.directions @ step)
    assert problem.function(x + step - along) == pytest.approx(problem.function(x))
    assert problem.function(x + along) != pytest.approx(problem.function(x))


@pytest.mark.parametrize("text", ["sphere,shift", "ellipsoid,rotate", "sphere,embed=9", "bbob-3"])
def test_the_seed_picks_the_instance(text):
    x = make_problem(text).random_points(1, 0)[0]
    assert make_problem(text, 1).function(x) == make_problem(text, 1).function(x) != make_problem(text, 2).function(x)


def test_noise_and_rounding_change_what_is_seen():
    def seen(text, count=2000):
        objective = make_problem(text).objective()
        return np.array([objective(np.array([1.23456, 3.0])) for _ in range(count)])

    assert seen("sphere,d=2,noise=0.5").std() == pytest.approx(0.5, rel=0.1)
    assert seen("sphere,d=2,relative_noise=0.01").std() == pytest.approx(0.1152, rel=0.1)
    assert seen("sphere,d=2,range_noise=0.01").std() == pytest.approx(0.5, rel=0.1)
    assert seen("sphere,d=2,digits=4", 1) == [11.52]


def test_a_suite_hands_its_options_on():
    assert expand(["bbob,d=2", "bbob-24,d=2"]) == [f"bbob-{k},d=2" for k in range(1, 25)]
    assert {make_problem(text).dimension for text in expand(["partition-dense,d=3"])} == {3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rastrign", "Did you mean 'rastrigin'"),
        ("branin,d=3", "no option 'd'"),
        ("sphere,d=0", "d must be a whole number"),
        ("sphere,d=", "cannot read the option"),
        ("sphere,noise=-1", "noise must be a finite number of at least 0"),
        ("sphere,noise", "noise must be a finite number"),
        ("sphere,noise=1,relative_noise=1", "Give one of"),
        ("sphere,low=1,high=2", "must hold the optimum"),
        ("sphere,low=-1", "high must be"),
        ("sphere,d=4,embed=3", "at least 5"),
        ("holder-table,shift", "holds outside the box"),
        ("spring,rotate", "needs a box"),
        ("cone,fail=1", "below 1"),
        ("cone,idle=0", "idle must be a whole number"),
        ("cone,d=1,cut=1", "first two parameters"),
        ("cone,median_noise=0.1", "best and median"),
        ("slow-starter,switch", "does not apply"),
        ("bbob-mixint-1,d=7", "multiple of 5"),
        ("aryl-amination", "with --data"),
        ("no_such_module:f", "Cannot import"),
        ("math:pi", "it gives a float"),
        ("textwrap:dedent", "or a function that returns one"),
    ],
)
def test_a_bad_problem_is_refused_with_the_cause(text, message):
    with pytest.raises(ValueError, match=message):
        make_problem(text)
