"""What large kernels do in place of an eigendecomposition, against the eigendecomposition."""

import numpy as np
import pytest
import torch
from estimation.pairs import GROUND, KERNEL
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from scipy.ndimage import zoom
from support import convolve, design_matrix

from blurid import Differences, Moments, Penalty, Term
from blurid.convolution.packed import Packed, Packing
from blurid.estimation.solve.problem import Problem
from blurid.estimation.solve.risk import Risk, square_root
from blurid.optim.convergence import converge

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


@pytest.mark.parametrize("noise", [0.001, 0.03])
def test_the_cosines_pick_the_quadratic_prior_that_exact_solves_would_or_its_neighbour(noise):
    sharp = GROUND[:200, :220]
    x = design_matrix(sharp, SIZE).reshape(8, -1, SIZE[0] * SIZE[1])
    y = convolve(sharp, KERNEL, noise)[8:-8, 9:-9].reshape(8, -1)
    problem = Problem(Packed.of(Moments.of(x.mT, y), Packing(SIZE, 1)))
    risk, weights = Risk(problem, SIZE), [16.0**power for power in range(-9, 1)]

    def score(weight):
        term = Term("huber", lam=weight / 2, delta=1e9, operator=Differences(SIZE, 3))
        return risk(converge(problem.data, Penalty(term), risk.h))

    (picked,), best = risk.promising(weights, 3), np.argmin(list(map(score, weights)))
    assert 0 < best < len(weights) - 1
    assert abs(picked - best) <= 1
