import dask.array
import numpy as np
import pytest
import rasterio
import tifffile
import torch
import xarray
import zarr
from estimation.pairs import BLURRED, KERNEL, SHARP, estimate, least_squares
from rasterio.transform import from_origin
from rasterio.warp import Resampling, calculate_default_transform, reproject
from support import convolve, error, gaussian, scene

import blurid
from blurid import BluridWarning, InputError

EXACT = {"size": 9, "lam": 0}
PLAIN = least_squares(SHARP, BLURRED, (9, 9))[0]
COUNTS = [(30000 + 10000 * image).astype("u2") for image in (SHARP, BLURRED)]


def write(path, image, transform, crs="EPSG:32618", **options):
    shape = {"height": image.shape[0], "width": image.shape[1], "count": 1, "dtype": image.dtype}
    with rasterio.open(
        path, "w", "GTiff", **shape, crs=crs, transform=transform, **options
    ) as file:
        file.write(image, 1)
    return path


@pytest.mark.parametrize(
    "wrap",
    [
        torch.from_numpy,
        np.asfortranarray,
        lambda image: image.astype(">f8"),
        lambda image: image[::-1].copy()[::-1],
        lambda image: np.broadcast_to(image, image.shape),
        lambda image: dask.array.from_array(image, 128),
        lambda image: zarr.array(image, chunks=(128, 128)),
        lambda image: xarray.DataArray(image, dims=("y", "x")),
    ],
)
def test_any_kind_of_array_gives_the_same_kernel_and_is_left_alone(wrap):
    sharp, blurred = wrap(SHARP.copy()), wrap(BLURRED.copy())
    assert error(blurid.estimate(sharp, blurred, **EXACT, screen=True).kernel, PLAIN) < 1e-8
    assert (np.asarray(sharp[:]) == SHARP).all()
    assert (np.asarray(blurred[:]) == BLURRED).all()


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "u4", "i8", "f2", "f4"])
def test_every_pixel_type_gives_its_own_least_squares(dtype):
    sharp, blurred = (100 * SHARP + 1).astype(dtype), (100 * BLURRED).astype(dtype)
    fit = blurid.estimate(sharp, blurred, **EXACT, screen=True)
    assert error(fit.kernel, least_squares(sharp, blurred.astype(float), (9, 9))[0]) < 1e-7


@pytest.mark.parametrize(
    "layout", [{"tile": (32, 48), "compression": "zstd"}, {"rowsperstrip": 1, "bigtiff": True}]
)
def test_files_give_what_arrays_give(tmp_path, layout):
    paths = tmp_path / "nét 1.TIF", tmp_path / "flou.jp2"
    for path, image in zip(paths, COUNTS, strict=True):
        tifffile.imwrite(path, image, **layout)
    assert error(estimate(*paths, size=9).kernel, estimate(*COUNTS, size=9).kernel) < 1e-12


@pytest.mark.parametrize("offset", [True, False])
def test_scale_and_offset_tags_give_true_values(tmp_path, offset):
    path = write(tmp_path / "blurred.tif", COUNTS[1], from_origin(0, 0, 10, 10))
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [1e-4], [-3.5]
    (found,) = blurid.estimate(SHARP, path, **EXACT, offset=offset).bands
    assert (found.gain, found.offset, found.noise) == pytest.approx((2, 0, 0.004), abs=2e-3)


@pytest.mark.parametrize("how", ["nodata", "saturation", "mask"])
def test_pixels_that_are_left_out_give_no_equation(how):
    bad = np.zeros(BLURRED.shape, bool)
    bad[50:80, 20:140] = bad[::31, ::17] = True
    options = {"nodata": {"nodata": 9}, "saturation": {"saturation": 8}, "mask": {"mask": ~bad}}
    fit = blurid.estimate(SHARP, np.where(bad, 9, BLURRED), **EXACT, **options[how])
    kernel, _, _, count = least_squares(SHARP, np.where(bad, np.nan, BLURRED), (9, 9))
    assert error(fit.kernel, kernel) < 1e-8
    assert fit.bands[0].pixels == count


def test_an_untagged_collar_is_left_out_with_a_warning():
    collar = np.add.outer(np.arange(200), np.arange(230)) < 120
    with pytest.warns(BluridWarning, match="--nodata"):
        fit = blurid.estimate(*(np.where(collar, 0, image) for image in COUNTS), size=9)
    assert "collar" in fit.warnings[0]
    assert error(fit.kernel, KERNEL) < 0.01


def test_a_small_valid_patch_is_found_in_an_empty_scene():
    sharp, blurred = np.full((2, 2500, 2500), np.nan, "f4")
    sharp[370:470, 2380:2480], blurred[370:470, 2380:2480] = SHARP[:100, :100], BLURRED[:100, :100]
    assert error(blurid.estimate(sharp, blurred, size=9).kernel, KERNEL) < 0.03


@pytest.mark.parametrize("place", [np.s_[:90], np.s_[-1, -1]])
def test_an_unmarked_nodata_value_is_named(place):
    sharp = scene((700, 700)).astype("f4")
    blurred = convolve(sharp, KERNEL)
    sharp[place] = -3.4e38
    with pytest.raises(InputError, match=r"the sharp image .* --nodata=-3.4e\+38"):
        blurid.estimate(sharp, blurred, size=9)
    assert error(blurid.estimate(sharp, blurred, size=9, nodata=-3.4e38).kernel, KERNEL) < 1e-4


class TestBands:
    kernels = np.stack([gaussian((9, 9), (s, 1.0)) for s in (0.7, 1.0, 1.3)])
    sharp = np.stack([scene((120, 130), seed) for seed in range(3)])
    blurred = np.stack(list(map(convolve, sharp, kernels)))

    def test_each_gets_its_own_kernel(self):
        fit = blurid.estimate(self.sharp, self.blurred, size=9)
        assert error(fit.kernel, self.kernels) < 1e-5
        assert [found.band for found in fit.bands] == [1, 2, 3]

    def test_they_can_be_picked_for_each_image(self):
        fit = blurid.estimate(
            self.sharp[::-1], self.blurred, **EXACT, band=[3, 1], sharp_band="1,3"
        )
        assert error(fit.kernel, self.kernels[[2, 0]]) < 1e-6
        assert (
            error(estimate(self.sharp, self.blurred, **EXACT, band=2).kernel, self.kernels[1])
            < 1e-6
        )

    def test_one_sharp_band_serves_all(self):
        blurred = np.stack([convolve(self.sharp[0], kernel) for kernel in self.kernels])
        assert error(blurid.estimate(self.sharp[0], blurred, **EXACT).kernel, self.kernels) < 1e-6

    def test_an_empty_one_is_named(self):
        blurred = self.blurred * np.reshape([1, np.nan, 1], (3, 1, 1))
        with pytest.raises(InputError, match="band 2 of the blurred image has no valid pixels"):
            blurid.estimate(self.sharp, blurred)

    def test_unequal_counts_are_refused(self):
        with pytest.raises(InputError, match="--sharp-band"):
            blurid.estimate(self.sharp[:2], self.blurred)


class TestGeoreferenced:
    def test_the_overlap_is_used(self, tmp_path):
        sharp = write(tmp_path / "a.tif", SHARP[30:, :200], from_origin(5e5, 4e6 - 300, 10, 10))
        blurred = write(tmp_path / "b.tif", BLURRED[:, 45:], from_origin(5e5 + 450, 4e6, 10, 10))
        fit = blurid.estimate(sharp, blurred, size=9)
        (found,) = fit.bands
        assert error(fit.kernel, KERNEL) < 0.01
        assert found.shift_metres == pytest.approx([4, -3], abs=0.2)
        assert found.fwhm_metres == pytest.approx(10 * np.array(found.fwhm))

    @pytest.mark.parametrize(("ratio", "size"), [(2, 8), (2, 7), (3, 9), (4, None)])
    def test_a_coarser_image_of_the_same_ground_has_no_shift(self, tmp_path, ratio, size):
        sharp = scene((360, 360))
        coarse = sharp.reshape(-1, ratio, 360 // ratio, ratio).mean((1, 3))[3:, 5:]
        corner = 5e5 + 50 * ratio, 4e6 - 30 * ratio
        fit = blurid.estimate(
            write(tmp_path / "a.tif", sharp, from_origin(5e5, 4e6, 10, 10)),
            write(tmp_path / "b.tif", coarse, from_origin(*corner, 10 * ratio, 10 * ratio)),
            size=size,
        )
        assert fit.bands[0].shift == pytest.approx([0, 0], abs=1e-4)
        assert np.sort(fit.kernel.ravel())[-(ratio**2) :] == pytest.approx(ratio**-2, abs=1e-4)
        box = 1 / (ratio * np.sin(np.pi / (2 * ratio)))
        assert fit.bands[0].mtf_nyquist == pytest.approx([box, box], abs=1e-4)

    def test_another_crs_is_warped_and_says_so(self, tmp_path):
        ground, transform = (
            convolve(SHARP, gaussian((9, 9), (1, 1), (0, 0))),
            from_origin(7e5, 4e6, 10, 10),
        )
        bounds = 7e5, 4e6 - 2000, 7e5 + 2300, 4e6
        other, columns, rows = calculate_default_transform(32618, 32619, 230, 200, *bounds)
        turned = np.full((rows, columns), np.nan)
        grids = {"src_transform": transform, "src_crs": 32618, "dst_transform": other}
        reproject(
            ground, turned, **grids, dst_crs=32619, resampling=Resampling.lanczos, dst_nodata=np.nan
        )
        sharp = write(tmp_path / "a.tif", turned, other, "EPSG:32619")
        blurred = write(tmp_path / "b.tif", convolve(ground, KERNEL, 0.001), transform)
        with pytest.warns(BluridWarning, match="another CRS.*warped"):
            fit = blurid.estimate(sharp, blurred, size=9, screen=False)
        assert fit.layout.warped
        assert fit.bands[0].shift == pytest.approx([0.4, -0.3], abs=0.1)
        assert error(fit.kernel, KERNEL) < 0.1


@pytest.mark.parametrize(
    ("images", "options", "cause"),
    [
        ((SHARP * 0 + 3, BLURRED), {}, "the sharp image is constant"),
        ((SHARP, BLURRED * 0 + 3), {"align": False}, "the blurred image is constant"),
        ((SHARP, BLURRED * np.nan), {}, "the blurred image has no valid pixels"),
        ((SHARP, BLURRED), {"mask": SHARP < 0}, "no valid pixels inside the mask"),
        ((SHARP, BLURRED[:150]), {}, "sizes .* differ"),
        ((SHARP[:20], BLURRED[:20]), {"size": 21}, "21 x 21 kernel does not fit"),
        ((SHARP[:25, :25], BLURRED[:25, :25]), {"size": 21}, "25 equations, too few"),
        ((np.where(np.arange(230) % 5, SHARP, np.nan), BLURRED), {"size": 9}, "wholly valid"),
        *(
            ((SHARP, BLURRED), options, cause)
            for options, cause in [
                ({"size": 0}, "size must be"),
                ({"size": "3x4x5"}, "size must be"),
                ({"size": 259}, "limit is 66049"),
                ({"grid": 40}, "limit is 32"),
                ({"size": 65, "grid": 32, "lam": 0}, "GiB"),
                ({"lam": -1}, "lambda must be"),
                ({"delta": float("nan")}, "delta must be"),
                ({"penalty": "hubber"}, "did you mean 'huber'"),
                ({"band": 2}, "no band 2"),
                ({"reference_mtf": 2}, "at most 1"),
                ({"workers": -1}, "workers must be"),
                ({"device": "cuda:99"}, "not available"),
                ({"distributed": True}, "torchrun"),
            ]
        ),
    ],
)
def test_bad_input_names_its_cause(images, options, cause):
    with pytest.raises(InputError, match=cause):
        blurid.estimate(*images, **options)
