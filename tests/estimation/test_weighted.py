"""The sums of weighted equations, against the explicit design matrix."""

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from scipy.signal import convolve2d
from support import design_matrix, error, scene

from blurid.convolution.filters import Filter
from blurid.estimation.equations import Equations
from blurid.estimation.weighted import Weighted

SIZE = (5, 4)
WHITENING = Filter([[1.0, -0.5], [-0.3, 0.1]])
cases = pytest.mark.parametrize(
    ("stride", "whitening"), [(1, None), (1, WHITENING), (2, None), (3, WHITENING)]
)


def make(stride, whitening, shape=(96, 120)):
    """The weighted equations, their rows (x, y, 1) and their weights."""
    rng = np.random.default_rng(0)
    x = scene([stride * (n - 1) + side for n, side in zip(shape, SIZE, strict=True)])
    x, y = x / x.std() - 1, rng.standard_normal(shape)
    weights = np.pad(np.exp(20 * gaussian_filter(rng.standard_normal(shape), 12))[1:, 1:], (1, 0))
    columns = np.c_[design_matrix(x, SIZE, stride), y.ravel()].T.reshape(-1, *shape)
    if whitening:
        columns = [np.pad(convolve2d(each, whitening.taps, "valid"), (1, 0)) for each in columns]
    z = np.c_[np.reshape(columns, (-1, y.size)).T, np.ones(y.size)]
    x, y, maps = (torch.tensor(each)[None] for each in (x, y, weights))
    return Weighted(Equations(x, y, SIZE, stride), maps, whitening), z, weights.ravel()


@cases
def test_exact_tables(stride, whitening):
    weighted, z, weights = make(stride, whitening)
    assert_allclose(weighted.tables()[0].table().table, z.T * weights @ z, atol=1e-7)


@cases
def test_the_stand_in_is_close_and_is_exact_at_its_anchor(stride, whitening):
    weighted, z, weights = make(stride, whitening)
    table, line = z.T * weights @ z, torch.tensor(np.random.default_rng(1).standard_normal(21))
    sums = weighted.curvature.anchored(line, weighted.at(line[None]))[0]
    found, row = sums.table().table.numpy(), np.r_[-line[:-1], 1, -line[-1]]
    assert error(found[:-2, :-2], table[:-2, :-2]) < 0.05
    others = np.r_[:20, 21]
    assert_allclose((found @ row)[others], (table @ row)[others], rtol=1e-9)
    assert row @ found @ row == pytest.approx(row @ table @ row)


def test_sums_change_units_and_crop_as_their_table_does():
    weighted, *_ = make(1, None)
    line = torch.ones(21, dtype=torch.float64)
    sums = weighted.curvature.anchored(line, weighted.at(line[None]))[0]
    table, change = sums.table().table.numpy(), np.diag([2.0] * 20 + [-3, 1])
    change[:-1, -1] = [0.5] * 20 + [7]
    moved = sums.transformed((2, -3), (0.5, 7)).table().table
    assert_allclose(moved, change @ table @ change.T, rtol=1e-9)
    kept = np.r_[np.arange(20).reshape(SIZE)[1:4, 2:].ravel(), 20, 21]
    assert_allclose(sums.cropped(slice(1, 4), slice(2, 4)).table().table, table[kept][:, kept])
