import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.fft import dctn
from scipy.signal import correlate

from blurid.convolution.toeplitz import Toeplitz, lags_of, nearest, periodogram


def explicit(lags, size):
    places = np.indices(size).reshape(2, -1)
    return lags[*(places[:, :, None] - places[:, None] + np.subtract(size, 1)[:, None, None])]


@pytest.mark.parametrize("size", [(1, 1), (3, 6), (7, 4)])
def test_products_the_matrix_and_its_cosines_are_the_explicit_ones(size):
    rng = np.random.default_rng(0)
    image, rows = rng.standard_normal((12, 15)), rng.standard_normal((3, np.prod(size)))
    lags = nearest(correlate(image, image), size)
    matrix, toeplitz = explicit(lags, size), Toeplitz(torch.tensor(lags))
    assert_allclose(toeplitz.matrix(), matrix, atol=1e-10)
    assert_allclose(toeplitz.pull(torch.tensor(rows)), rows @ matrix, atol=1e-10)
    cosines = dctn(np.eye(len(matrix)).reshape(-1, *size), axes=(1, 2), norm="ortho")
    cosines = cosines.reshape(len(matrix), -1)
    assert_allclose(toeplitz.cosine_diagonal().ravel(), np.diag(cosines.T @ matrix @ cosines))


def test_the_periodogram_gives_the_autocorrelation_of_the_weighted_image():
    rng = np.random.default_rng(0)
    white, factors = rng.standard_normal((301, 402)), np.linspace(0, 2, 400) * np.ones((300, 1))
    image = white[1:, 2:] + 0.7 * white[:-1, :-2]  # It is correlated along one diagonal.
    expected = nearest(correlate(image * factors, image * factors), (4, 5))
    found = lags_of(periodogram(torch.tensor(image), torch.tensor(factors), (4, 5)), (4, 5))
    assert_allclose(found, expected, atol=0.004 * expected.max())
    assert np.linalg.eigvalsh(explicit(found.numpy(), (4, 5))).min() > 0
