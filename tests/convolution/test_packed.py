"""Half a table does all that the whole one does."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import design_matrix

from blurid import Moments
from blurid.convolution.gram import exact_moments
from blurid.convolution.outline import Outline, point_counts
from blurid.convolution.packed import Packed, Packing
from blurid.convolution.pixels import Pixels

cases = given(st.tuples(st.integers(1, 8), st.integers(1, 8)), st.integers(1, 3))


def equations(packing, *batch):
    z = np.random.default_rng(0).standard_normal((*batch, 30, packing.taps + 2)) + 0.5
    z[..., -1] = 1
    return z, Packed.of(Moments(torch.tensor(z.mT @ z)), packing)


@cases
def test_it_unpacks_to_the_table_and_multiplies_like_it(size, stride):
    z, packed = equations(Packing(size, stride), 2)
    x = z[..., :-2]
    rows = np.random.default_rng(1).standard_normal((3, x.shape[-1]))
    assert_allclose(packed.unpacked().table, z.mT @ z, atol=1e-12)
    assert_allclose(packed.pull(torch.tensor(rows).expand(2, -1, -1)), rows @ x.mT @ x, atol=1e-11)
    assert_allclose(packed.trace, np.square(x).sum((1, 2)))


def test_a_large_window_takes_little_more_than_half():
    assert np.prod(Packing((65, 65), 1).shape) < 0.51 * 65**4


@cases
def test_each_block_of_a_batch_may_have_weights_of_its_own(size, stride):
    random = np.random.default_rng(2)
    sides = [stride * (n - 1) + side for n, side in zip((9, 11), size, strict=True)]
    x, y = random.standard_normal((3, *sides)), random.standard_normal((3, 9, 11))
    weights = np.stack([random.choice([0, 0.25, 1], (9, 11)), np.ones((9, 11)), np.zeros((9, 11))])
    maps = torch.tensor(weights).float()
    outline = Outline.of_batch(maps, point_counts(maps).tolist())
    pixels = Pixels(torch.tensor(x)), Pixels(torch.tensor(y))
    tables = exact_moments(*pixels, outline, Packing(size, stride)).unpacked().table
    for table, sharp, blurred, w in zip(tables, x, y, weights, strict=True):
        z = np.c_[design_matrix(sharp, size, stride), blurred.ravel(), np.ones(99)]
        assert_allclose(table, z.T * w.ravel() @ z, atol=1e-11)
