"""Plain SequOOL: its schedule, its tree, and its use of many workers."""

import numpy as np
import pytest

import lipray
from lipray.methods import Domain, Problem, SequOOL
from lipray.methods.sequool.partition import Partition
from lipray.methods.sequool.schedule import Schedule, fit_schedule
from lipray.methods.sequool.search import BatchSearch
from lipray.methods.sequool.tree import InTurn, Tree
from lipray.space.space import Space
from lipray_bench import sweep
from rounds import cube, run_rounds

pytestmark = pytest.mark.filterwarnings("error", "ignore::ResourceWarning")


def bowl(dim, seed=0):
    centre = np.random.default_rng(seed).uniform(0.1, 0.9, dim)
    return lambda x: float(((x - centre) ** 2).sum())


def distinct(run):
    return len({point.tobytes() for point in run.points})


class OneDescent:
    """A single schedule on the cube, with any rule."""

    def __init__(self, allowance, rule=InTurn):
        self.allowance, self.rule = allowance, rule

    def start(self, problem, rng):
        rule = self.rule(Partition(problem.domain, np.full(problem.domain.dim, 0.5)))
        return BatchSearch(problem, lambda search: Tree(search, rule).descend(self.allowance))


@pytest.mark.parametrize(("budget", "spent"), [(200, 199), (2000, 1995)])
def test_the_bisected_schedule_spends_nearly_all_of_the_budget(budget, spent):
    assert len(run_rounds(OneDescent(budget), bowl(20), cube(20), budget).points) == spent


def test_the_textbook_schedule_would_leave_half_unspent():
    openings = 1000
    h_max = int(openings / sum(1 / k for k in range(1, openings + 1)))
    assert 0.4 < Schedule(h_max, h_max).cost() / (2 * openings) < 0.55


def test_depths_that_float64_cannot_reach_are_not_paid_for():
    assert fit_schedule(1999, cuts=66).cost() > 1980
    assert fit_schedule(1999, cuts=10_000).cost() - Schedule(249, 65).cost() > 400


@pytest.mark.parametrize("width", [1, 5, 16])
@pytest.mark.parametrize(("dim", "budget"), [(1, 300), (2, 1), (2, 2), (2, 2000), (9, 333)])
def test_the_whole_budget_goes_to_distinct_points(dim, budget, width):
    assert distinct(run_rounds(SequOOL(), bowl(dim), cube(dim), budget, width=width)) == budget


class SecondAxisEveryThirdDepth(InTurn):
    def axis(self, centre, made):
        return int(made.sum() % 3 == 0)


@pytest.mark.parametrize(("rule", "regret"), [(InTurn, 5.16e-10), (SecondAxisEveryThirdDepth, 6.51e-12)])
def test_example_2_11_of_the_paper(rule, regret):
    def f(unit):
        x = 2 * unit - 1
        return abs(x[0] - 0.2) + (x[1] - 0.2) ** 2

    budget = 1 + int(Schedule(34, 34).cost())
    assert run_rounds(OneDescent(budget, rule), f, cube(2), budget).best == pytest.approx(regret, rel=0.005, abs=0)


def test_sixteen_workers_need_a_tenth_of_the_rounds_for_a_like_regret():
    one, many = (run_rounds(SequOOL(), bowl(72), cube(72), 2000, width=width) for width in (1, 16))
    assert many.rounds <= one.rounds / 10
    assert many.best <= 1.5 * one.best


def test_workers_that_ask_as_soon_as_they_finish_lose_no_depth():
    one, many = sweep("sphere,d=72,shift", ["sequool", "sequool,pending=16"], [1], 2000)
    assert many.rounds <= one.rounds / 10
    assert many.regret <= 1.5 * one.regret


def test_the_tree_starts_at_the_best_starting_point():
    f, starts = bowl(40), np.random.default_rng(0).uniform(0.1, 0.9, 40) + np.array([[0.09], [0.001]])
    run = run_rounds(SequOOL(), f, cube(40), 200, x0=starts)
    assert (run.points[2] != starts[1]).sum() == 1
    assert distinct(run) == 200


@pytest.mark.parametrize("start", [[0, 0], [1, 0], [0.97, 0.02], [1, 1]])
def test_a_tree_from_any_start_covers_the_whole_box(start):
    assert run_rounds(SequOOL(), bowl(2), cube(2), 300, x0=[start]).best < 1e-12


@pytest.mark.parametrize("x0", [None, [1.1, -3.0, 0.3, 2.0, 2.0, 0.0]])
def test_a_new_phase_grows_the_earlier_tree(x0):
    def run(budget, **options):
        with lipray.Study([(-4.7, 5.1)] * 6, budget=budget, method="sequool", seed=0, **options) as study:
            while (trial := study.ask()) is not None:
                study.tell(trial, ((trial.x - np.linspace(-2.3, 3.1, 6)) ** 2).sum())
            return study.result()

    short = run(200, x0=x0)
    assert run(200, prior=short).fun <= 10 * run(400, x0=x0).fun < 0.01 * short.fun


def test_it_ends_when_every_point_of_a_grid_is_known():
    domain = Domain(Space({"n": lipray.Int(1, 7), "kind": lipray.Choice(["a", "b", "c", "d"]), "on": lipray.Int(0, 1)}))
    run = run_rounds(SequOOL(), bowl(3), domain, 100, width=4)
    assert len(run.points) == distinct(run) == 56


def test_failures_rank_last():
    def f(x):
        return None if x[0] > 0.3 else float(((x - 0.25) ** 2).sum())

    run = run_rounds(SequOOL(), f, cube(3), 300)
    assert run.best < 1e-12
    assert run.values.count(None) < 60


def test_margins_lead_the_tree_to_a_small_feasible_region():
    def margins(x):
        return [np.linalg.norm(x - 0.8) - 0.01]

    run = run_rounds(SequOOL(), np.sum, cube(3), 400, margins=margins)
    best = min(value for point, value in zip(run.points, run.values, strict=True) if margins(point)[0] <= 0)
    assert best == pytest.approx(2.4 - 0.01 * 3**0.5, abs=2e-3)


def test_it_searches_inside_a_constraint_that_bars_the_centre():
    target = np.linspace(0.01, 0.15, 10)
    constraint = " + ".join(f"x[{k}]" for k in range(10)) + " <= 1"
    with lipray.Study([(0, 1)] * 10, budget=500, method="sequool", constraints=[constraint], seed=0) as study:
        while (trial := study.ask()) is not None:
            study.tell(trial, ((trial.x - target) ** 2).sum())
        assert study.result().fun < 1e-5


@pytest.mark.parametrize(("dim", "budget", "words"), [(2001, 10, "2,000 parameters"), (2, 10**6 + 1, "1,000,000")])
def test_limits_are_refused(dim, budget, words):
    with pytest.raises(ValueError, match=words):
        SequOOL().start(Problem(cube(dim), budget), np.random.default_rng(0))
