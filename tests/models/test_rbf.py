import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from lipray.models.rbf import Rbf


@pytest.fixture
def data():
    points = np.random.default_rng(0).random((40, 3))
    return points, np.sin(5 * points).sum(axis=1)


def test_it_is_scipys_cubic_interpolant(data):
    elsewhere = np.random.default_rng(1).random((20, 3))
    assert Rbf(*data)(elsewhere) == pytest.approx(RBFInterpolator(*data, kernel="cubic")(elsewhere), abs=1e-6)


@pytest.mark.parametrize("folds", [None, np.array_split(np.arange(40)[::-1], 3)])
def test_held_out_errors_equal_those_of_separate_fits(data, folds):
    points, values = data
    errors = Rbf(points, values).held_out_errors(folds)
    for rows in folds or np.arange(40)[:, None]:
        rest = RBFInterpolator(np.delete(points, rows, axis=0), np.delete(values, rows), kernel="cubic")
        assert errors[rows] == pytest.approx(rest(points[rows]) - values[rows], abs=1e-6)


def test_columns_of_values_are_fitted_apart(data):
    points, values = data
    both = Rbf(points, np.column_stack([values, values**2]))
    assert both.held_out_errors()[:, 1] == pytest.approx(Rbf(points, values**2).held_out_errors())


def test_points_on_a_line_are_interpolated():
    along = np.linspace(0, 1, 12)
    points = np.column_stack([along, along, 1 - along])
    model = Rbf(points, along**2)
    assert model(points) == pytest.approx(along**2, abs=1e-8)
    assert np.abs(model.held_out_errors()).max() < 0.02
