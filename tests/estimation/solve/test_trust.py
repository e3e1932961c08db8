from functools import partial

import numpy as np
import pytest
from estimation.pairs import BLURRED, GROUND, KERNEL, PRIOR, SHARP, estimate
from scipy.ndimage import gaussian_filter
from support import convolve, error, gaussian, scene

import blurid
from blurid.estimation.solve import kernels
from blurid.result.quality import figures


@pytest.mark.parametrize(
    ("colour", "options", "low", "high"),
    [(0, {"lam": 0}, 0.89, 0.98), (1.5, {"lam": 0}, 0.87, 0.98), (0, PRIOR, 0.89, 0.99)],
    ids=["white noise", "correlated noise", "with a prior"],
)
def test_two_standard_errors_cover_the_truth(colour, options, low, high):
    kernel, sharp = gaussian((7, 7), (1.1, 0.8)), GROUND[:160, :160]
    truth = figures(kernel) | {"taps": kernel}
    truth["shift"] = truth["centroid"]
    covered = {"taps": [], "figures": []}
    for seed in range(40):
        noise = gaussian_filter(np.random.default_rng(seed).standard_normal(sharp.shape), colour)
        blurred = convolve(sharp, kernel) + 0.005 * noise / noise.std()
        fit = estimate(sharp, blurred, size=7, align=False, screen=False, **options)
        found = vars(fit.bands[0]) | {"taps": fit.kernel.numpy()}
        for name in ("taps", "mtf_nyquist", "fwhm", "rer", "shift"):
            within = abs(found[name] - truth[name]) <= 2 * np.array(
                getattr(found["standard_errors"], name)
            )
            covered["taps" if name == "taps" else "figures"].extend(within.ravel())
    for hits in covered.values():
        assert low <= np.mean(hits) <= high


def test_a_tap_held_at_zero_has_an_error_bar_that_covers_the_truth():
    fit = estimate(SHARP, convolve(SHARP, KERNEL, 0.01), size=9, lam=0, nonnegative=True)
    held, spreads = fit.kernel.numpy() == 0, np.array(fit.bands[0].standard_errors.taps)
    assert held.sum() > 10
    assert np.mean(KERNEL[held] <= 2 * spreads[held]) > 0.85
    assert spreads[held].max() < 2 * spreads[~held].max()


def test_one_star_that_outshines_the_rest_does_not_hide_its_noise():
    scores = []
    for seed in range(6):
        rng, sky = np.random.default_rng(seed), np.zeros((200, 200))
        sky[tuple(rng.integers(200, size=(2, 40)))], sky[70, 120] = 1e4, 2e6
        sky = gaussian_filter(sky, 1.0) + 200
        fit = estimate(sky, rng.poisson(convolve(sky, KERNEL)), size=9)
        scores.append(error(fit.kernel, KERNEL) / fit.bands[0].standard_errors.kernel)
    assert max(scores) < 3


def test_one_block_still_gives_standard_errors():
    one, many = (estimate(SHARP, BLURRED, size=9, lam=0, block_size=side) for side in (1000, 50))
    errors = [fit.bands[0].standard_errors.kernel for fit in (one, many)]
    assert errors[0] == pytest.approx(errors[1], rel=0.2)


FLAT = gaussian_filter(SHARP, 8)


@pytest.mark.parametrize(
    ("sharp", "blurred", "remark"),
    [
        (BLURRED, SHARP, "look swapped"),
        (SHARP, scene(SHARP.shape, 9), "does not fit"),
        (SHARP, convolve(SHARP, gaussian((25, 25), (4, 3)), 0.002), "reaches the edge.*--size"),
        (FLAT, convolve(FLAT, KERNEL, 0.002), "too little texture"),
    ],
    ids=["swapped", "unrelated", "wide", "flat"],
)
def test_a_doubtful_kernel_gets_the_one_right_warning(sharp, blurred, remark):
    with pytest.warns(blurid.BluridWarning, match=remark) as caught:
        fit = blurid.estimate(sharp, blurred, size=9)
    assert fit.warnings[0] == str(caught[0].message)
    assert len([text for text in fit.warnings if "texture" not in text]) == (
        "texture" not in remark
    )


def test_a_good_pair_gets_none():
    assert blurid.estimate(SHARP, BLURRED, size=9).warnings == []


def test_stopping_short_of_convergence_is_not_silent(monkeypatch):
    monkeypatch.setattr(kernels, "converge", partial(kernels.converge, most_rounds=1))
    monkeypatch.setattr(kernels, "_MOST_ANCHORS", 1)
    with pytest.warns(blurid.BluridWarning, match="did not converge"):
        assert not blurid.estimate(SHARP, BLURRED, size=9, **PRIOR).bands[0].converged
