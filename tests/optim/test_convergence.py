import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from optim import transcription
from optim.problems import PENALTIES, SHAPE, UNKNOWNS, guess, penalties, stream
from scipy.optimize import minimize, nnls

from blurid import Differences, Moments, Penalty, Term
from blurid.optim.convergence import converge

BLOCKS = stream([40])
DATA = Moments.of(*BLOCKS[0])
ROWS, Y = transcription.weighted_equations(BLOCKS)
ZERO = torch.zeros(UNKNOWNS, dtype=torch.float64)


def scipy_minimiser(plain, nonnegative):
    def value_and_gradient(h):
        a, c = plain.majorant(ROWS.T @ ROWS, ROWS.T @ Y, h)
        return transcription.objective(BLOCKS, plain, h), a @ h - c

    bounds = [(0 if nonnegative else None, None)] * UNKNOWNS
    options = {"ftol": 0, "gtol": 1e-11, "maxcor": 30}
    return minimize(value_and_gradient, ZERO, jac=True, bounds=bounds, options=options).x


@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_minimiser_is_scipys(kind, nonnegative):
    penalty, plain = penalties(kind)
    solution = converge(DATA, penalty, ZERO, nonnegative=nonnegative, tolerance=1e-9)
    expected = scipy_minimiser(plain, nonnegative)
    assert solution.converged
    assert_allclose(solution.h, expected, rtol=0, atol=1e-6)
    free = solution.hessian.free
    assert (free is not None) == nonnegative
    assert free is None or free.tolist() == (expected != 0).tolist()


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_nearly_sharp_potential_converges_in_few_rounds(nonnegative):
    term = Term("hyperbolic", lam=3e-4, delta=1e-3, operator=Differences(SHAPE))
    matrix = transcription.gradient_matrix(SHAPE)
    plain_term = transcription.PlainTerm("hyperbolic", 3e-4, 1e-3, matrix, 2)
    plain = transcription.PlainPenalty([plain_term], np.zeros((UNKNOWNS, UNKNOWNS)))
    solution = converge(DATA, Penalty(term), ZERO, nonnegative=nonnegative, most_rounds=25)
    assert solution.converged
    assert_allclose(solution.h, scipy_minimiser(plain, nonnegative), rtol=0, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_ill_conditioned_nonnegative_least_squares_equals_nnls(seed):
    rng = np.random.default_rng(seed)
    smear = np.exp(-(np.subtract.outer(np.arange(30), np.arange(30)) ** 2) / 5)
    x = smear @ rng.standard_normal((30, 200))
    y = rng.standard_normal(30).clip(0) @ x + 0.3 * rng.standard_normal(200)
    start = torch.from_numpy(rng.standard_normal(30))
    solution = converge(Moments.of(x, y), Penalty(), start, nonnegative=True)
    assert solution.converged
    assert_allclose(solution.h, nnls(x.T, y)[0], rtol=0, atol=1e-6)


def test_each_member_of_a_batch_has_its_own_constraint():
    starts, constraints = ZERO.expand(2, -1), torch.tensor([False, True])
    solution = converge(DATA, Penalty(), starts, nonnegative=constraints)
    assert_allclose(solution.h, [np.linalg.lstsq(ROWS, Y)[0], nnls(ROWS, Y)[0]], atol=1e-9)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_response_is_the_minimisers_derivative(nonnegative):
    term, force = Term("fair", lam=0.2, delta=0.3), torch.from_numpy(guess())
    ahead, solution, behind = (
        converge(
            DATA, Penalty(term, linear=push * force), ZERO, nonnegative=nonnegative, tolerance=1e-10
        )
        for push in (1e-5, 0, -1e-5)
    )
    assert_allclose(solution.response(force[None])[0], (ahead.h - behind.h) / 2e-5, atol=1e-4)


def test_running_out_of_rounds_is_reported():
    solution = converge(DATA, penalties("everything")[0], ZERO, nonnegative=True, most_rounds=2)
    assert not solution.converged
    assert (solution.h >= 0).all()


def test_a_member_of_a_batch_ends_as_it_would_alone():
    def solved(lams):
        term = Term("hyperbolic", lam=lams, delta=1e-3, operator=Differences(SHAPE))
        starts = ZERO.expand(len(lams), -1)
        return converge(DATA, Penalty(term), starts, nonnegative=True, tolerance=1e-2).h

    lams = torch.tensor([1e-7, 1e-5, 3e-4], dtype=torch.float64)
    assert_allclose(solved(lams), torch.cat([solved(lam) for lam in lams[:, None]]), atol=1e-10)
