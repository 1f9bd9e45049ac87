import pytest
import torch

from lipray_awq.gptq import Compensation
from lipray_awq.rounding import Quantizer
from lipray_awq.scaling import Profile


@pytest.fixture
def layer():
    """Weights, and correlated inputs of uneven sizes."""
    draw = torch.Generator().manual_seed(0)
    weights, mixing, inputs = (torch.randn(shape, generator=draw) for shape in ((24, 160), (160, 160), (900, 160)))
    return weights, inputs @ mixing * torch.rand(160, generator=draw)


def test_nearest_follows_the_formula():
    rounded = Quantizer(3, 4).nearest(torch.tensor([[-1.0, 0.2, 0.3, 2.5, 1.0, 2.0, 3.0, 8.0], [0.0] * 8]))
    assert rounded.step[0].tolist() == [0.5, 1.0]
    assert rounded.zero.tolist() == [[2, 0], [0, 0]]
    assert rounded.dense().tolist() == [[-1.0, 0.0, 0.5, 2.5, 1.0, 2.0, 3.0, 7.0], [0.0] * 8]


def test_duo_scales_follow_the_formula():
    profile = Profile(torch.tensor([4.0, 1.0, 16.0]), torch.tensor([0.25, 1.0, 1.0]), torch.zeros(0))
    assert profile.scales(0.5).tolist() == pytest.approx([2, 0.5, 2], rel=1e-3)


@pytest.mark.parametrize("bits", [3, 4])
def test_clipping_picks_what_trying_each_limit_on_every_token_would(layer, bits):
    (weights, inputs), quantizer = layer, Quantizer(bits, 32)
    limits = quantizer.clip_limits(weights, quantizer.diagonal_blocks(inputs.T @ inputs), unclipped=4)
    largest = weights.view(24, 5, 32).abs().amax(-1, keepdim=True)

    def error(limit):
        miss = (quantizer.nearest(weights, limit).dense() - weights).view(24, 5, 32)
        return torch.einsum("rgc,tgc->rgt", miss, inputs.view(-1, 5, 32)).square().sum(-1)

    least = torch.stack([error(largest * (1 - k / 20)) for k in range(10)]).amin(0)
    torch.testing.assert_close(error(limits)[4:], least[4:], rtol=1e-4, atol=0)
    assert torch.equal(limits[:4], largest[:4])
    assert (limits[4:] < largest[4:]).any()


@pytest.mark.parametrize("bits", [2, 3, 4, 8])
def test_fitted_ranges_beat_clipping_both_ends_alike(layer, bits):
    (weights, inputs), quantizer = layer, Quantizer(bits, 32)
    hessian = torch.block_diag(*quantizer.diagonal_blocks(inputs.T @ inputs))
    clipped = quantizer.nearest(weights, quantizer.clip_limits(weights, quantizer.diagonal_blocks(hessian)))
    fitted = quantizer.fit(weights, hessian).matrix(weights)
    errors = [(miss @ hessian * miss).sum() for miss in (fitted.dense() - weights, clipped.dense() - weights)]
    assert errors[0] < 0.98 * errors[1]


def test_gptq_matches_solving_for_the_remaining_columns_at_each_step(layer):
    (weights, inputs), quantizer = layer, Quantizer(3, 32)
    hessian = inputs.T @ inputs / len(inputs)
    rounded = Compensation(hessian.clone(), damping=0.1).round(weights, quantizer)
    damped = (hessian + 0.1 * hessian.diagonal().mean() * torch.eye(160)).double()
    order, current = hessian.diagonal().argsort(descending=True).tolist(), weights.double()
    for done, column in enumerate(order, 1):
        step, zero = rounded.step[:, column // 32], rounded.zero[:, column // 32]
        snapped = (((current[:, column] / step).round() + zero).clamp(0, 7) - zero) * step
        rest = order[done:]
        current[:, rest] += torch.outer(
            current[:, column] - snapped, torch.linalg.solve(damped[rest][:, rest], damped[rest, column])
        )
        current[:, column] = snapped
    assert torch.isclose(rounded.dense().double(), current, atol=1e-4).all(1).sum() >= 23


def test_gptq_makes_up_for_an_error_in_its_input(layer):
    (weights, exact), quantizer = layer, Quantizer(4, 32)
    actual = 0.7 * exact
    hessian, drift = actual.T @ actual, weights @ (exact - actual).T @ actual

    def error(drift):
        gptq = Compensation(hessian.clone(), 0.01)
        return (actual @ gptq.round(gptq.aim(weights, drift), quantizer).dense().T - exact @ weights.T).norm()

    assert error(drift) < 0.3 * error(0 * drift)


def test_gptq_stays_near_the_weights_when_no_input_is_ever_active(layer):
    weights, quantizer = layer[0], Quantizer(4, 32)
    rounded = Compensation(torch.zeros(160, 160), 0.3).round(weights, quantizer)
    assert (rounded.dense() - weights).norm() <= (quantizer.nearest(weights).dense() - weights).norm()
