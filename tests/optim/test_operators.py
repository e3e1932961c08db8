import math

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from blurid import Differences, Penalty, Term
from blurid.optim.operators import Stencil, as_operator

RNG = np.random.default_rng(0)
MATRIX = RNG.standard_normal((10, 12)) * (RNG.random((10, 12)) < 0.3)
MATRIX[4:6] = 0


def difference_matrix(shape, order, padded):
    """By `np.diff` of each impulse: (positions, partials, unknowns)."""
    responses = []
    for impulse in np.eye(math.prod(shape)):
        image = np.pad(impulse.reshape(shape), order, constant_values=0 if padded else np.nan)
        positions = tuple(slice(0 if padded else order, side + order) for side in shape)
        partials = [
            math.sqrt(math.comb(order, down))
            * np.diff(np.diff(image, down, axis=0), order - down, axis=-1)[positions].ravel()
            for down in range(order + 1 if len(shape) == 2 else 1)
        ]
        responses.append(np.nan_to_num(partials))
    return np.transpose(responses)


def check_against(operator, matrix):
    """Every product of `operator` against `matrix`, shaped (groups, rows a group, unknowns)."""
    groups, group, unknowns = matrix.shape
    rng, flat = np.random.default_rng(1), matrix.reshape(-1, unknowns)
    h, z = rng.standard_normal((2, 3, unknowns)), rng.standard_normal((2, 3, groups, group))
    forward, back = operator.apply(torch.from_numpy(h)), operator.adjoint(torch.from_numpy(z))
    assert operator.rows(unknowns) == len(flat)
    assert_allclose(forward, (h @ flat.T).reshape(z.shape), atol=1e-12)
    assert_allclose(back, z.reshape(2, 3, -1) @ flat, atol=1e-12)
    assert np.vdot(forward.numpy(), z) == pytest.approx(np.vdot(h, back.numpy()), abs=1e-10)

    weights = rng.standard_normal((2, groups, group, group))
    total = torch.ones(2, unknowns, unknowns, dtype=torch.float64)
    operator.add_sandwich(total, torch.from_numpy(weights))
    assert_allclose(total, [1 + flat.T @ block_diag(*w) @ flat for w in weights], atol=1e-11)


@pytest.mark.parametrize("shape", [(7,), (1,), (4, 5), (1, 6), (5, 1), (2, 2)], ids=str)
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("padded", [True, False])
def test_differences_equal_their_explicit_matrix(shape, order, padded):
    check_against(Differences(shape, order, padded=padded), difference_matrix(shape, order, padded))


@pytest.mark.parametrize("order", [1, 2, 3])
def test_differences_do_not_depend_on_direction(order):
    rows, columns = np.mgrid[:6, :6]
    for angle in 0.0, 0.4, 2.0:
        ramp = (np.cos(angle) * rows + np.sin(angle) * columns) ** order
        first_group = Differences((6, 6), order, padded=False).apply(torch.tensor(ramp.ravel()))[0]
        assert float(first_group.norm()) == pytest.approx(math.factorial(order))


@pytest.mark.parametrize("group", [1, 3, 12])
def test_the_identity_equals_its_explicit_matrix(group):
    check_against(as_operator(None, group), np.eye(12).reshape(-1, group, 12))


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("group", [1, 2, 5])
@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        torch.tensor,
        scipy.sparse.csr_matrix,
        scipy.sparse.csc_array,
        scipy.sparse.lil_array,
        lambda matrix: torch.tensor(matrix).to_sparse().requires_grad_(),
        lambda matrix: torch.tensor(matrix).to_sparse_csr(),
    ],
)
def test_a_users_matrix_may_take_any_form(form, group):
    check_against(as_operator(form(MATRIX), group), MATRIX.reshape(-1, group, 12))


def test_repeated_sparse_entries_add_up_and_none_is_zero():
    repeated = scipy.sparse.coo_array(([1, 2, 5], ([1, 1, 0], [2, 2, 0])), (2, 3))
    check_against(as_operator(repeated, 1), np.array([[[5, 0, 0]], [[0, 0, 3]]]))
    check_against(as_operator(scipy.sparse.csr_array((2, 3)), 2), np.zeros((1, 2, 3)))


def test_a_penalty_moves_to_a_device_that_is_given_by_name():
    h = torch.arange(12.0, dtype=torch.float64)
    penalty = Penalty(Term("huber", lam=[1.0, 2.0], operator=Differences((3, 4))))
    assert penalty.to("cpu").value(h).tolist() == penalty.value(h).tolist()


def test_stacked_stencils_give_the_groups_of_each_in_turn():
    h, parts = (
        torch.arange(12.0, dtype=torch.float64) ** 2,
        [Differences((3, 4), n) for n in (1, 3)],
    )
    lengths = Stencil.stacked(parts).apply(h).norm(dim=-1).view(2, -1)
    for part, found in zip(parts, lengths, strict=True):
        expected = part.apply(h).norm(dim=-1)
        torch.testing.assert_close(found[: len(expected)], expected)
        assert not found[len(expected) :].any()
