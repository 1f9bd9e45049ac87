import numpy as np
import pytest

import lipray
from lipray_awq.sweep import BlockSweep

pytestmark = pytest.mark.filterwarnings("error::lipray.LiprayWarning")

CENTRE = np.array([0.1, 0.5, 0.6, 0.0, 0.35, 0.3, 0.45])


def run(budget, backwards=False, store=None, f=lambda x: float(((x - CENTRE) ** 2).sum())):
    options = {"budget": budget, "seed": 0, "x0": [0.3] * 7, "method": BlockSweep(), "store": store}
    with lipray.Study([(0.0, 1.0)] * 7, **options) as study:
        while trials := study.ask_many(8):
            for trial in trials[::-1] if backwards else trials:
                study.tell(trial, f(trial.x))
        return study.result()


@pytest.mark.parametrize("budget", [1, 2, 3, 9, 40, 400])
def test_any_budget_is_spent_on_new_points(budget):
    assert len({tuple(trial.x.round(9)) for trial in run(budget).trials}) == budget


def test_it_finds_the_minimum_of_a_sum():
    assert run(90).x == pytest.approx(CENTRE, abs=0.026)


def test_neighbouring_trials_differ_in_few_axes():
    points = np.array([trial.x for trial in run(60).trials])
    assert (np.diff(points, axis=0) != 0).sum(1).max() <= 4


def test_the_order_of_results_does_not_matter():
    assert np.array_equal([t.x for t in run(50).trials], [t.x for t in run(50, backwards=True).trials])


def test_a_larger_budget_goes_on_along_the_same_path(tmp_path):
    run(20, store=tmp_path / "s.db")
    assert run(63, store=tmp_path / "s.db").fun <= run(58).fun


def test_failed_points_are_not_moved_to():
    result = run(60, f=lambda x: np.nan if x[1] > 0.41 else float(((x - CENTRE) ** 2).sum()))
    assert result.nfev == 60
    assert result.x[1] == pytest.approx(0.4)
