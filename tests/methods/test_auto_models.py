"""The default method's models and steps, against finite differences and brute force."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

from lipray import Choice
from lipray.acquisition.improvement import log_expected_improvement
from lipray.methods import Domain
from lipray.methods.local.ellipsoid import Ellipsoid
from lipray.methods.local.limits import fence
from lipray.models.gp import GaussianProcess
from lipray.models.gp_local import KernelSettings, LocalProcess
from lipray.models.kernel import MixedKernel
from lipray.models.prior_mean import PriorMean
from lipray.models.quadratic import ball_minimum, boxed_minimum
from lipray.models.warps import AsinhWarp, log_warps
from lipray.space.space import Space


def wavy(points):
    return np.sin(2 * points).sum(-1) + points[..., 0] * points[..., 1] ** 2


def test_the_local_derivatives_are_those_of_the_mean():
    rng = np.random.default_rng(0)
    points, z = rng.standard_normal((30, 3)), rng.standard_normal(3)
    model = LocalProcess(points, wavy(points), KernelSettings(growth=0.8))
    value, slope, curvature = model.taylor(z)
    assert value == pytest.approx(model.predict(z[None])[0][0])
    assert slope == pytest.approx(approx_fprime(z, lambda at: model.taylor(at)[0], 1e-6), abs=1e-4)
    assert curvature == pytest.approx(approx_fprime(z, lambda at: model.taylor(at)[1], 1e-6), abs=1e-4)


def test_a_pending_point_takes_the_variance_from_its_place():
    points = np.random.default_rng(0).standard_normal((20, 3))
    model, places = LocalProcess(points, wavy(points), KernelSettings()), np.array([[2.0, 2, 2], [-2, 2, -2]])
    before, after = model.predict(places)[1], model.predict(np.vstack([places[:1], places]), given=1)[1]
    assert after[0] < 0.01 * before[0]
    assert after[1] > 0.5 * before[1]


def test_the_local_model_learns_the_noise_and_the_shape():
    rng = np.random.default_rng(0)
    points, settings, region = rng.standard_normal((80, 2)), KernelSettings(), Ellipsoid(np.eye(2), np.full(2, 0.3))
    values = np.sin(2 * points @ [0.6, 0.8]) + 0.05 * rng.standard_normal(80)
    for _ in range(40):
        model = LocalProcess(region.places(points), values, settings)
        settings, gradient = model.learn()
        region = region.stretched(gradient, 0.02)
    assert model.noise == pytest.approx(0.05, rel=0.5)
    assert abs(region.rotation[:, 0] @ [0.6, 0.8]) < 0.05
    assert region.lengths[0] > 5 * region.lengths[1]


def test_the_global_model_learns_which_axes_matter():
    rng = np.random.default_rng(0)
    points = np.c_[rng.random((70, 2)), (rng.integers(4, size=(70, 2)) + 0.5) / 4]
    values = np.sin(6 * points[:, 0]) + (points[:, 2] == 0.375)
    four = Choice(list("abcd"))
    domain = Domain(Space({"a": (0, 1), "b": (0, 1), "c": four, "d": four}))
    model = GaussianProcess(MixedKernel(domain, main_effects=False))
    model.fit(points[:50], values[:50], steps=50)
    lengths = model.kernel.lengths
    assert lengths[1] > 5 * lengths[0]
    assert lengths[3] > 2 * lengths[2]
    assert model.predict(points[50:])[0] == pytest.approx(values[50:], abs=0.15)


def test_a_category_that_the_data_lack_is_predicted_as_if_it_had_a_column():
    domain = Domain(Space({"a": (0, 1), "c": Choice(list(range(100_000)))}))
    points = domain.sample(12, np.random.default_rng(0))
    kernel = MixedKernel(domain)
    seen = kernel.embed(points[:8])
    cross, own = kernel.covariances(kernel.embed(points[8:], like=seen), seen)
    whole = kernel.gram(kernel.embed(points))
    assert seen.places.shape == (8, 9)
    assert cross == pytest.approx(whole[8:, :8])
    assert own + kernel.nugget == pytest.approx(whole.diagonal()[8:])


def test_a_prior_mean_carries_a_shape_that_the_data_do_not_show():
    def shape(points):
        return np.sin(20 * points[:, 0])

    points = np.random.default_rng(0).random((50, 1))
    model = GaussianProcess(
        MixedKernel(Domain(Space([(0, 1)]))), PriorMean(lambda points: shape(points)[:, None], np.ones(1))
    )
    model.fit(points[:4], shape(points[:4]) + 3 + 0.01 * points[:4, 0], steps=10)
    assert model.believing(points[4:6]).predict(points)[0] == pytest.approx(shape(points) + 3, abs=0.2)


@pytest.mark.parametrize("is_exponential", [False, True])
def test_the_likeliest_warp_undoes_an_exponential(is_exponential):
    points = np.random.default_rng(0).random((30, 2))
    values = np.exp(3 * wavy(3 * points)) if is_exponential else wavy(points)
    warps = log_warps(values, (0.25, 1.0))
    model = GaussianProcess(MixedKernel(Domain(Space([(0, 1)] * 2))))
    model.fit(points, values, steps=10, warps=warps)
    assert model.warp == warps[0 if is_exponential else 1]


@pytest.mark.parametrize("warp", [*log_warps(np.array([-2.0, 0, 5]), (0.1, 1.0)), AsinhWarp(0.3)])
def test_a_warp_has_its_inverse_and_its_slopes(warp):
    values = np.linspace(-1.5, 4, 7)
    assert warp.inverse(warp(values)) == pytest.approx(values)
    assert np.exp(warp.log_slopes(values)) == pytest.approx((warp(values + 1e-7) - warp(values)) / 1e-7, rel=1e-4)


def test_expected_improvement_is_right_and_still_ranks_the_far_tail():
    z = np.linspace(-5, 9, 29)
    plain = 2 * (z * stats.norm.cdf(z) + stats.norm.pdf(z))
    assert np.exp(log_expected_improvement(2 * z, np.full(29, 2.0))) == pytest.approx(plain, rel=1e-6)
    assert (np.diff(log_expected_improvement(np.array([-1e4, -1e3, -100.0]), np.ones(3))) > 0).all()


@pytest.mark.parametrize("seed", range(20))
def test_quadratic_steps(seed):
    rng = np.random.default_rng(seed)
    slope, root, frame = rng.standard_normal(3), rng.standard_normal((3, 3)), rng.standard_normal((3, 3))
    curvature, tries = root + root.T, rng.standard_normal((3000, 3))
    tries *= rng.random((3000, 1)) ** (1 / 3) / np.linalg.norm(tries, axis=1, keepdims=True)

    def model(z):
        return z @ slope + ((z @ curvature) * z).sum(-1) / 2

    assert model(ball_minimum(slope, curvature)) <= 0.99 * model(tries).min()
    step = boxed_minimum(slope, curvature, frame, np.full(3, -0.4), np.full(3, 0.6))
    assert np.linalg.norm(step) <= 1 + 1e-9
    assert abs(frame @ step - 0.1).max() <= 0.5 + 1e-9


def test_a_fence_parts_failures_at_an_edge_but_not_an_accident():
    places = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    failed = places @ [0.6, 0.8] > 0.5
    normal, end = fence(places[~failed], places[failed])
    assert [*normal, end] == pytest.approx([0.6, 0.8, 0.5], abs=0.05)
    assert fence(places, np.array([[0.1, 0.1]])) is None
