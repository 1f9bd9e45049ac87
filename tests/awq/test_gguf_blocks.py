import gguf
import pytest
import torch

from lipray_awq.gguf.blocks import NARROW_TYPES, WIDE_TYPES
from lipray_awq.gguf.fitting import BlockGrid
from lipray_awq.gguf.packing import pack
from lipray_awq.gptq import Compensation

each_type = pytest.mark.parametrize("kind", dict.fromkeys(WIDE_TYPES + NARROW_TYPES), ids=lambda kind: kind.name)
# The mean squared error of ggml's own quantiser on `weights()`, given equal importances.
GGML_ERRORS = {
    "Q2_K": 0.0734,
    "Q3_K": 0.0211,
    "IQ4_XS": 0.00574,
    "Q4_K": 0.00507,
    "Q5_K": 0.00127,
    "Q6_K": 0.000304,
    "Q8_0": 2.92e-05,
    "IQ4_NL": 0.00564,
    "Q5_0": 0.00166,
    "Q5_1": 0.00116,
}


def weights(rows=16):
    return torch.randn(rows, 512, generator=torch.Generator().manual_seed(0))


def nearest(kind, matrix, hessian=None):
    return BlockGrid(kind).fit(matrix, torch.eye(512) if hessian is None else hessian).matrix(matrix)


def decoded(matrix):
    return torch.tensor(gguf.dequantize(pack(matrix.stored(torch.float32)), matrix.type.ggml))


@each_type
def test_the_gguf_package_decodes_the_values_that_were_rounded(kind):
    matrix = nearest(kind, weights() * torch.linspace(0.01, 1, 512))
    torch.testing.assert_close(decoded(matrix), matrix.dense(), rtol=1e-6, atol=1e-7)


@each_type
def test_rounding_is_as_close_as_that_of_llama_quantize(kind):
    assert (decoded(nearest(kind, weights())) - weights()).square().mean() < 1.02 * GGML_ERRORS[kind.name]


@each_type
def test_rows_of_zeros_constants_and_one_sign_are_kept(kind):
    matrix = weights(5)
    matrix[0] = 0
    matrix[1] = 0.5
    matrix[2] = -matrix[2].abs() - 1
    matrix[3, :48] = 0
    matrix[4] *= 1e-12
    got = decoded(Compensation(torch.eye(512), 1).round(matrix, BlockGrid(kind)))
    assert not got[0].any()
    assert ((got - matrix).norm(dim=1) <= 0.35 * matrix.norm(dim=1) + 1e-9).all()


@each_type
def test_splitting_and_rescaling_reach_the_bytes(kind):
    matrix = nearest(kind, weights())
    _, lower = matrix.split([6, 10])
    factors = 2.0 ** torch.randint(0, 3, (10, 1), generator=torch.Generator().manual_seed(0))
    wanted = matrix.dense()[6:] * factors
    torch.testing.assert_close(decoded(lower.rescaled(factors)), wanted)


@each_type
def test_gptq_loses_less_of_the_output_than_rounding_to_nearest(kind):
    generator = torch.Generator().manual_seed(1)
    inputs = torch.randn(512, 64, generator=generator)
    hessian = inputs @ inputs.T / 64 + 0.1 * torch.eye(512)

    def error(matrix):
        miss = decoded(matrix) - weights()
        return (miss @ hessian * miss).sum()

    compensated = Compensation(hessian.clone(), 0.1).round(weights(), BlockGrid(kind))
    assert error(compensated) < 0.6 * error(nearest(kind, weights(), hessian))


@each_type
def test_the_steps_favour_the_inputs_that_are_large(kind):
    sizes = torch.ones(512)
    sizes[::16] = 1000

    def error(matrix):
        return (decoded(matrix) - weights())[:, ::16].square().sum()

    assert error(nearest(kind, weights(), sizes.diag())) < error(nearest(kind, weights()))
