import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.signal import convolve2d, fftconvolve
from support import design_matrix

from blurid import ConvolutionBlock, InputError
from blurid.convolution.products import Products

sides = st.tuples(st.integers(1, 24), st.integers(1, 24))
sizes = st.tuples(st.integers(1, 8), st.integers(1, 8))
cases = given(sides, sizes, st.integers(1, 4), st.sampled_from([0, 0.01, 0.3]), st.integers(0, 99))


def make(shape, size, stride, holes, seed):
    """A block with holes, and the explicit rows and observations that it stands for."""
    rng = np.random.default_rng(seed)
    sharp = rng.standard_normal([stride * (n - 1) + k for n, k in zip(shape, size, strict=True)])
    blurred = rng.standard_normal(shape)
    sharp[rng.random(sharp.shape) < holes / np.prod(size)] = np.nan
    blurred[rng.random(shape) < holes] = np.inf
    z = np.c_[design_matrix(sharp, size, stride), blurred.ravel(), np.ones(blurred.size)]
    z[~np.isfinite(z).all(1)] = 0
    return ConvolutionBlock(sharp, blurred, size, stride=stride), z


@settings(max_examples=200)
@cases
@example((700, 530), (4, 7), 1, 0.01, 0)  # several FFT tiles and several batches of edges
@example((400, 420), (5, 6), 2, 0.01, 0)
@example((5, 5), (3, 3), 1, 1.0, 0)  # no equation at all
def test_moments_equal_the_explicit_product(shape, size, stride, holes, seed):
    block, z = make(shape, size, stride, holes, seed)
    np.testing.assert_allclose(block.moments().table, z.T @ z, rtol=0, atol=1e-13 * (len(z) + 99))


@cases
def test_products_equal_the_explicit_matrix_and_are_adjoint(shape, size, stride, holes, seed):
    block, z = make(shape, size, stride, holes, seed)
    rng = np.random.default_rng(seed)
    d, v = rng.standard_normal((3, np.prod(size))), rng.standard_normal((3, len(z)))
    forward, adjoint = block.forward(torch.tensor(d)), block.adjoint(torch.tensor(v))
    np.testing.assert_allclose(forward, d @ z[:, :-2].T, atol=1e-11)
    np.testing.assert_allclose(adjoint, v @ z[:, :-2], atol=1e-11)
    np.testing.assert_allclose(forward.numpy() @ v.T, d @ adjoint.numpy().T, atol=1e-9)
    np.testing.assert_array_equal(block.y, z[:, -2])


def test_forward_is_scipys_convolution():
    rng = np.random.default_rng(0)
    sharp, kernel = rng.random((20, 31)), rng.random((4, 7))
    expected = convolve2d(sharp, kernel, "valid")
    block = ConvolutionBlock(sharp, expected, kernel.shape)
    np.testing.assert_allclose(block.forward(torch.tensor(kernel).view(1, -1))[0], expected.ravel())


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-3), (torch.float64, 1e-10)])
@pytest.mark.parametrize(("size", "stride"), [((4, 7), 1), ((65, 40), 1), ((17, 12), 3)])
def test_products_over_many_tiles_are_scipys(size, stride, dtype, tolerance):
    rng = np.random.default_rng(0)
    sharp, kernel = rng.standard_normal((2, 900, 700)), rng.standard_normal(size)
    expected = fftconvolve(sharp, kernel[None], "valid")[:, ::stride, ::stride]
    products = Products(torch.tensor(sharp, dtype=dtype), size, stride)
    np.testing.assert_allclose(products.forward(torch.tensor(kernel)), expected, atol=tolerance)
    images = rng.standard_normal(expected.shape)
    pulled = products.adjoint(torch.tensor(images, dtype=dtype), pooled=True).numpy()
    assert np.vdot(pulled, kernel) == pytest.approx(np.vdot(images, expected), rel=tolerance)


def test_members_of_a_batch_keep_their_own_holes():
    rng = np.random.default_rng(0)
    sharp, blurred = rng.random((2, 12, 14)), rng.random((2, 10, 11))
    sharp[1, 5, 6] = np.nan
    together = ConvolutionBlock(sharp, blurred, (3, 4)).moments()
    assert together.count.tolist() == [110, 98]
    for member in range(2):
        alone = ConvolutionBlock(sharp[member], blurred[member], (3, 4)).moments()
        np.testing.assert_allclose(together.table[member], alone.table, atol=1e-12)


def test_a_wrong_halo_is_refused():
    with pytest.raises(InputError, match=r"needs a sharp block of shape \(12, 12\)"):
        ConvolutionBlock(np.ones((10, 10)), np.ones((10, 10)), (3, 3))
