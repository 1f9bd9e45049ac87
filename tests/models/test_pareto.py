import itertools

import numpy as np
import pytest

from lipray.models.pareto import hypervolume, non_dominated


@pytest.mark.parametrize("goals", [1, 2, 3, 6])
def test_the_front_is_what_no_other_row_beats(goals):
    values = np.random.default_rng(goals).integers(0, 4, (80, goals)).astype(float)
    expected = [not any((other <= row).all() and (other < row).any() for other in values) for row in values]
    assert non_dominated(values).tolist() == expected


@pytest.mark.parametrize("goals", [1, 2, 3, 4, 5])
def test_hypervolume_counts_the_cells_that_are_beaten(goals):
    values = np.random.default_rng(goals).integers(0, 6, (25, goals)).astype(float)
    cells = sum((values <= cell).all(1).any() for cell in itertools.product(range(5), repeat=goals))
    reference = np.full(goals, 5.0)
    assert hypervolume(values, reference) == pytest.approx(cells)
    assert hypervolume(values, reference, most_work=1) == pytest.approx(cells, rel=0.01)


def test_no_rows_have_no_front_and_no_volume():
    assert non_dominated(np.empty((0, 2))).shape == (0,)
    assert hypervolume(np.array([[2.0, 0.0]]), np.ones(2)) == 0
