import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.signal import convolve2d, lfilter

from blurid.convolution.filters import Filter, causal, neighbourhoods, predictor

RNG = np.random.default_rng(0)
FILTER = Filter(RNG.standard_normal((2, 4)).tolist(), (0, 1))


@pytest.mark.parametrize("stride", [1, 3])
def test_a_filter_is_scipys_convolution_with_zeros_in_its_margins(stride):
    image, dilated = RNG.standard_normal((20, 25)), FILTER.dilated(stride)
    expected = convolve2d(image, dilated.taps, "valid")
    margins = (stride, 0), (2 * stride, stride)
    assert_allclose(dilated.apply(torch.tensor(image)), np.pad(expected, margins), atol=1e-12)
    assert_allclose(np.array(dilated.taps)[::stride, ::stride], FILTER.taps)


def test_its_adjoint_is_one():
    one, other = torch.tensor(RNG.standard_normal((2, 20, 25)))
    assert (FILTER.apply(one) * other).sum() == pytest.approx((one * FILTER.adjoint(other)).sum())


def test_the_prediction_error_filter_undoes_an_autoregression():
    white = RNG.standard_normal((200, 200))
    image = torch.tensor(lfilter([1], [1, -0.4], lfilter([1], [1, -0.8], white, 0), 1))
    covariance, _ = neighbourhoods(image, torch.ones_like(image), 1)
    found = causal(predictor(covariance), 1)
    assert_allclose(found.taps, [[0, 1, -0.4], [0, -0.8, 0.32]], atol=0.02)
