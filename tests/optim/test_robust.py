import numpy as np
import pytest

from blurid.optim.robust import fit_variance, hampel


def test_hampels_weights_keep_then_cap_then_drop():
    assert hampel(np.array([0, 3, 4.5, 6, 9, 12, 99]), 3) == pytest.approx(
        [1, 1, 2 / 3, 1 / 2, 1 / 6, 0, 0]
    )


def test_a_poisson_gaussian_variance_is_found_among_outliers():
    rng = np.random.default_rng(0)
    levels = rng.uniform(0, 100, 4000)
    squares = (4 + 0.5 * levels) * rng.chisquare(64, 4000) / 64
    squares[::20] *= 1000
    terms = np.c_[np.ones(4000), levels, rng.random(4000)]
    assert fit_variance(squares, terms, np.ones(4000)) == pytest.approx([4, 0.5, 0], 0.04, 0.3)
