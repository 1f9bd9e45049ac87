import math

import numpy as np
import pytest

from lipray_bench import Run, median_regrets, score_after, summarize
from lipray_bench.papers.bounds import duels_won


def run(solver="a", seed=1, value=None, **fields):
    return Run("p", solver, seed, 10, **{"optimum": 0.0, "evaluations": 10, "rounds": 10, "value": value, **fields})


@pytest.mark.parametrize(
    ("value", "targets"), [(None, 0), (101, 0), (100, 1), (1, 11), (1.1e-8, 50), (0, 51), (-1, 51)]
)
def test_the_score_counts_cocos_targets(value, targets):
    assert run(value=value).score == pytest.approx(targets / 51)


def test_ties_share_a_rank_and_a_crash_comes_last():
    runs = [run("a", 1, 1e-9), run("b", 1, 1e-12), run("c", 1, 5.0)]
    runs += [run("a", 2, 1.0, cpu_seconds=0.04), run("b", 2, error="boom", evaluations=0), run("c", 2, 1000.0)]
    summary = summarize(runs)
    assert [summary[name].rank for name in "abc"] == [1.25, 2.25, 2.5]
    assert (summary["b"].score, summary["b"].score_error, summary["b"].errors) == pytest.approx((0.5, 0.5, 1))
    assert summary["a"].cpu_ms == pytest.approx(2)
    assert median_regrets(runs)["p"]["c"] == 502.5


def test_without_an_optimum_there_is_a_rank_and_no_score():
    summary = summarize([run("a", value=-3.0, optimum=None), run("b", value=-2.0, optimum=None)])
    assert (summary["a"].rank, summary["b"].rank) == (1, 2)
    assert math.isnan(summary["a"].score)


def test_a_curve_follows_the_trace_and_ends_at_the_recommended_point():
    noisy = run(value=0.5, rounds=3, trace=[(2, 1, 100.0), (6, 2, 1.0)])
    assert noisy.regret_after([1, 2, 5, 6, 9, 10, 99]).tolist() == [math.inf, 100, 100, 1, 1, 0.5, 0.5]
    assert score_after([noisy], [0, 1, 2], rounds=True) == pytest.approx([0, 1 / 51, 11 / 51])


def test_a_valid_bound_beats_an_invalid_one_and_then_the_closer_wins():
    assert duels_won(np.array([[0.0], [5.0], [-0.1], [-2.0], [-2.0]])).tolist() == [4, 3, 2, 0, 0]
