"""What large kernels do in place of an eigendecomposition, against the eigendecomposition."""

import numpy as np
import pytest
import torch
from estimation.pairs import GROUND, KERNEL
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from scipy.ndimage import zoom
from support import convolve, design_matrix

from blurid import Moments
from blurid.convolution.packed import Packed, Packing
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.risk import square_root

SIZE = (17, 19)


def problem_of(sharp, **options):
    x = design_matrix(sharp, SIZE)
    y = convolve(sharp, KERNEL, 0.01)[8:-8, 9:-9].ravel()
    return Problem(
        Packed.of(Moments.of(x.T[None], y[None]), Packing(SIZE, 1)), standardise=False, **options
    )


@pytest.mark.parametrize(
    ("sharp", "factor"), [(GROUND[:120, :130], 1.3), (zoom(GROUND[:60, :65], 2), 1.001)]
)
def test_the_root_of_r_weighs_nine_directions_in_ten_nearly_as_the_true_one(sharp, factor):
    problem = problem_of(sharp)
    root = square_root(problem, SIZE)
    values, vectors = np.linalg.eigh(problem.data.gram.numpy() / problem.count)
    ratios = (root(torch.tensor(vectors.T)).numpy() * vectors.T).sum(1) / np.sqrt(values)
    assert np.quantile(abs(np.log(ratios)), 0.9) < np.log(factor)


@pytest.mark.parametrize("share", [0.5, 3.0], ids=["little noise", "more than the signal"])
def test_the_denoiser_leaves_each_direction_its_signal_or_the_least_share(share):
    plain = problem_of(GROUND[:120, :130])
    gram = plain.data.gram.numpy() / plain.count
    noise = share * np.linalg.eigvalsh(gram)[0] * np.eye(len(gram))
    lags = np.pad([[[noise[0, 0]]], [[noise[0, 0] / 5]]], [(0, 0), (16, 16), (18, 18)])
    problem = problem_of(GROUND[:120, :130], sharp_noise=lags)
    kept = np.sort(np.linalg.eigvals(problem.denoiser.numpy()).real)
    signal = 1 - eigh(noise, gram, eigvals_only=True)[::-1]
    assert_allclose(kept, signal.clip(min=0.23), atol=2e-3)
