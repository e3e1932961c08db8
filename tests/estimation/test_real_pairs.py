"""Pairs that nobody prepared. They are checked against each other, and against outside figures."""

import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from estimation.pairs import estimate
from PIL import Image
from scipy import ndimage, optimize

import blurid


def test_the_mtf_of_sentinel_2_does_not_move_with_the_window(real_data):
    pair = [real_data / "sentinel2" / name for name in ("B08.tif", "B8A.tif")]
    small, large = (blurid.estimate(*pair, size=size).bands[0] for size in (12, 22))
    assert small.mtf_nyquist == pytest.approx(large.mtf_nyquist, abs=0.02)
    sharp, blurred = (tifffile.imread(path).astype(float) for path in pair)
    binned = sharp[:1946, 1:].reshape(973, 2, 966, 2).mean((1, 3)).ravel()
    gain = np.polyfit(binned, blurred[:, 1:].ravel(), 1)[0]
    assert abs(large.gain - gain) < 2 * large.standard_errors.gain < 0.06
    assert large.r_squared > np.corrcoef(binned, blurred[:, 1:].ravel())[0, 1] ** 2
    assert small.shift == pytest.approx([0, 0], abs=0.1)
    assert small.dropped < 0.02


def test_sentinel_2_is_near_the_mtf_that_cnes_gives(real_data):
    """CNES's sensorsio has an MTF at Nyquist of 0.22 for B08 and 0.33 for B8A."""
    pair = [real_data / "sentinel2_malmo" / name for name in ("B08.tif", "B8A.tif")]
    (found,) = blurid.estimate(*pair, size=14, reference_mtf=0.22).bands
    assert max(found.mtf_nyquist) == pytest.approx(0.33, abs=0.08)


def test_unlike_bands_agree_through_a_mix(real_data):
    def read(name):
        with rasterio.open(real_data / "sentinel2_malmo" / f"{name}.tif") as file:
            return file.read(1)

    sharp = np.stack([read(name) for name in ("B02", "B03", "B04", "B08")])
    blurred = np.stack([read(name) for name in ("B05", "B06", "B07", "B8A")])
    fit = blurid.estimate(sharp, blurred, sharp_band="mix", ratio=2, size=14)
    assert np.ptp([band.mtf_nyquist for band in fit.bands], axis=0).max() < 0.05


def test_two_aerial_frames_agree_on_sentinel_2(real_data):
    folder = real_data / "three_sensors"
    first, second = (
        estimate(folder / f"aerial_{n}.tif", folder / "sentinel2.tif", band=1, size=14)
        for n in (1, 2)
    )
    assert first.bands[0].mtf_nyquist == pytest.approx(second.bands[0].mtf_nyquist, abs=0.05)
    assert "swapped" not in [each.code for each in first.diagnostics + second.diagnostics]


@pytest.mark.parametrize("names", [("04e", "04a"), ("18b", "18a")])
def test_stars_through_the_kernel_have_the_width_of_the_other_exposure(real_data, names):
    paths = [real_data / "decam" / f"DEC-OBS{name}.mini.fits" for name in names]
    sharp, blurred = (np.nan_to_num(fits.getdata(path).astype(float)) for path in paths)
    matched = ndimage.convolve(sharp, estimate(*paths).kernel.numpy())
    smooth = ndimage.gaussian_filter(blurred, 1.5)[20:-20, 20:-20]
    peaks = np.argwhere(smooth == ndimage.maximum_filter(smooth, 21))
    stars = peaks[np.argsort(smooth[*peaks.T])[-4:]] + 20
    ratios = [star_width(matched, *star) / star_width(blurred, *star) for star in stars]
    assert np.median(ratios) == pytest.approx(1, abs=0.015)


def test_the_kernel_between_two_exposures_is_sffts_where_the_stars_show_it(real_data):
    *paths, published = (
        real_data / "decam" / f"DEC-OBS04{name}.fits"
        for name in ("e.mini", "a.mini", "e.MatchKernel")
    )
    ours, theirs = estimate(*paths).kernel.numpy(), fits.getdata(published)
    mtfs = [abs(np.fft.fft2(each / each.sum(), (64, 64))) for each in (ours, theirs)]
    seen = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2)) < 0.15
    assert abs(mtfs[0] - mtfs[1])[seen].max() < 0.05


def star_width(image, row, column):
    patch, (i, j) = image[row - 8 : row + 9, column - 8 : column + 9], np.mgrid[-8:9, -8:9]

    def misfit(x):
        bell = np.exp(-((i - x[1]) ** 2 + (j - x[2]) ** 2) / 2 / x[3] ** 2)
        return (x[0] * bell + x[4] - patch).ravel()

    return abs(optimize.least_squares(misfit, [np.ptp(patch), 0, 0, 2, patch.min()]).x[3])


@pytest.mark.parametrize("name", ["iPhoneX_001", "NikonD5500_001"])
def test_a_photographs_straight_lines_are_no_stripes_and_its_gain_holds(real_data, name):
    paths = (real_data / "photo_pairs" / f"{name}{view}.PNG" for view in "HL")
    sharp, blurred = (np.array(Image.open(path))[44:556, 164:676, 1] for path in paths)
    (found,) = estimate(sharp, blurred, size=19).bands
    assert found.corrections.stripes is None
    assert found.gain == pytest.approx(blurred.std() / sharp.std(), rel=0.1)


def test_two_like_exposures_say_that_they_cannot_tell(real_data):
    fit = estimate(*(real_data / "decam" / f"DEC-OBS04{letter}.mini.fits" for letter in "ba"))
    assert fit.diagnostics[0].code == "not-measurable"
    assert fit.bands[0].gain == pytest.approx(1, abs=0.02)


def test_a_cloudy_landsat_pair_fits_and_admits_its_doubt(real_data):
    fit = estimate(*(real_data / "landsat8_cloudy" / name for name in ("B8.tif", "B3.tif")))
    assert (fit.layout.ratio, fit.layout.warped) == (2, False)
    assert fit.bands[0].r_squared > 0.9
    assert "unlike-detail" in [each.code for each in fit.diagnostics]


def test_a_landsat_pair_off_its_grid_has_a_like_mtf_on_both_axes(real_data):
    fit = estimate(*(real_data / "landsat8_elkton" / name for name in ("B8.tif", "B3.tif")))
    (found,) = fit.bands
    assert (fit.layout.ratio, fit.layout.warped, found.r_squared > 0.9) == (2, True, True)
    assert np.ptp(found.mtf_nyquist) < min(2 * np.hypot(*found.standard_errors.mtf_nyquist), 0.08)
