import numpy as np
import pytest
from support import ROOT

import blurid
from blurid.result.assembly import assemble

LAYOUT = blurid.load(ROOT / "tests" / "formats" / "kernel-v1.tif").layout
FACTS = {"band": 1, "sharp_band": 1, "offset": 0.0, "noise": 0.0, "r_squared": 1.0, "pixels": 1}
FACTS |= {"converged": True, "prior": {}}


def test_the_errors_are_the_scatter_of_kernels_drawn_from_the_moves():
    rng = np.random.default_rng(0)
    taps, moves = np.outer([1, 5, 2], [1, 8, 1.0]), rng.normal(0, 0.1, (5, 3, 3))
    kernel, found = assemble(taps, moves, LAYOUT, moved=[0.5, 0], **FACTS)
    drawn = taps + np.tensordot(rng.normal(size=(20_000, 5)), moves, 1)
    nyquist = drawn.sum(2) @ [-1, 1, -1] / drawn.sum((1, 2))
    assert kernel == pytest.approx(taps / 80)
    assert (found.gain, found.mtf_nyquist[0]) == pytest.approx((80, 0.25))
    assert found.shift == pytest.approx([0.625, 0])
    assert found.standard_errors.mtf_nyquist[0] == pytest.approx(nyquist.std(), rel=0.03)
    assert found.standard_errors.gain == pytest.approx(drawn.sum((1, 2)).std(), rel=0.03)


def test_an_mtf_of_zero_still_has_an_error():
    move = np.outer([-1, 2, -1], [0, 1, 0]) / 400
    _, found = assemble(np.outer([1, 2, 1], [0, 1, 0]) / 4, [move], LAYOUT, **FACTS)
    assert found.standard_errors.mtf_nyquist[0] == pytest.approx(0.01)
