"""Kernels as people have them: in any format, about any origin, on a background, at any scale."""

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from astropy.io import fits
from filtering.cases import codes
from numpy.testing import assert_allclose
from PIL import Image
from scipy import ndimage
from scipy.io import savemat
from scipy.special import j1
from support import convolve, error, gaussian, scene

import blurid
from blurid import InputError
from blurid.filtering.kernels import as_field
from blurid.filtering.scaling import stretched

KERNEL = gaussian((9, 9))
SMALL = np.array([[0, 0.125, 0.0625], [0.25, 0.5, 0], [0, 0, 0.0625]])
STAMP = 3000 * np.pad(KERNEL / KERNEL.max(), 11)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(kernel):
    return as_field(kernel, tidy=True).taps.numpy().squeeze()


def applied(kernel, image=None, **options):
    """The kernel that `simulate` applies, as 9 x 9 taps about the origin, and what it said."""
    with codes() as said:
        impulse = np.pad([[1.0]], 20) if image is None else image
        return blurid.simulate(impulse, kernel, nodata=np.nan, **options)[16:25, 16:25], said


def test_every_format_gives_the_same_kernel():
    counts = np.rint(KERNEL / KERNEL.max() * 65535).astype("u2")
    Image.fromarray(counts).save("grey.png")
    imagecodecs.imwrite("colour.png", np.dstack([counts] * 3))
    savemat("one.mat", {"anything": KERNEL, "sigma": 1.4})
    savemat("many.mat", {"x": np.ones((30, 30)), "PSF": KERNEL})
    np.savez("k.npz", first=KERNEL.T, second=KERNEL)
    np.savetxt("k.txt", KERNEL, header="made by hand")
    units = [fits.PrimaryHDU(np.ones((30, 30))), fits.ImageHDU(KERNEL, name="PSF")]
    fits.HDUList(units).writeto("k.fits.gz")
    names = "grey.png colour.png one.mat many.mat many.mat[PSF] k.npz[second] k.txt k.fits.gz"
    for name in [*names.split(), "k.fits.gz[psf]", "k.fits.gz[1]"]:
        taps, said = applied(name)
        assert error(taps, KERNEL) < 1e-4 and said == [], name
    assert error(blurid.blur(np.pad([[1.0]], 8), "grey.png")[4:-4, 4:-4], KERNEL) < 1e-4


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "0,0.125,0.0625\n0.25,0.5,0\n0,0,0.0625",
        "0, 0.125, 0.0625\r\n0.25, 0.5, 0\r\n0, 0, 0.0625\r\n\r\n",
        "0;0,125;0,0625;\n0,25;0,5;0;\n0;0;0,0625;\n;;;\n",
        "0 0,125 0,0625\n0,25 0,5 0\n0 0 0,0625\n",
        "0\t1,25E-01\t6,25E-02\n,25\t,5\t0\n0\t0\t+0,0625\n",
        '"0","0,125","0,0625"\n"0,25","0,5","0"\n"0","0","0,0625"\n',
        "sep=;\nMy PSF;;\n\n;a;b;c\nx;0;0.125;0.0625\ny;0.25;0.5;0\nz;0;0;0.0625\n",
        ",0,1,2\n0,0,0.125,0.0625\n1,0.25,0.5,0\n2,0,0,0.0625\n",
        "% 3 x 3\n   0  .125  .0625\n .25   .5  0  # the peak\n 0 0 6.25d-2\n",
        "k = [0 0.125 0.0625; 0.25 0.5 0; 0 0 0.0625];",
        "[[0, 0.125, 0.0625],\n [0.25, 0.5, 0],\n [0, 0, 0.0625]]",
    ],
)
def test_text_as_people_save_it(text, encoding, tmp_path):
    (tmp_path / "k.csv").write_bytes(text.encode(encoding))
    with codes():
        assert np.array_equal(read("k.csv"), SMALL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,1\n2,4\n1,2,1", "line 2 .* has 2 numbers"),
        ("1,2,1\n2,,2\n1,2,1", "line 2 .* an empty cell"),
        ("1,2,1\n2,#N/A,2\n1,2,1", "line 2 .* not a number"),
        ("1;2;1\n2;1,234;2\n1;2;1", "decimals or thousands"),
        ("1 2 1\n2 nan 2\n1 2 1", "NaN"),
        ("just words", "not a kernel file"),
    ],
)
def test_text_that_is_unclear_is_refused(text, cause, tmp_path):
    (tmp_path / "k.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        read("k.txt")


def test_files_that_are_unclear_are_refused():
    savemat("k.mat", {"a": KERNEL, "b": KERNEL})
    fits.writeto("k.fits", KERNEL)
    tifffile.imwrite("z.tif", np.ones((5, 9, 9), "f4"), imagej=True, metadata={"axes": "ZYX"})
    causes = {"k.mat": r"several arrays, a, b.*k\.mat\[a\]", "k.mat[c]": "no variable c"}
    for name, cause in (causes | {"k.fits[PSF]": "no image .PSF", "z.tif": "z-stack"}).items():
        with pytest.raises(InputError, match=cause):
            read(name)


@pytest.mark.parametrize("margins", [(0, 0), (6, 5), (296, 295)])
def test_an_origin_in_the_corner_is_moved_to_the_middle(margins):
    taps, said = applied(np.fft.ifftshift(np.pad(KERNEL, margins)))
    assert error(taps, KERNEL) < 1e-5 and said == ["kernel-in-corner"]


@pytest.mark.parametrize("level", [100, -20, 0])
def test_a_bead_is_taken_off_its_background(level):
    noise = np.random.default_rng(0).normal(0, 10, STAMP.shape)
    taps, said = applied(np.roll(STAMP, (3, -2), (0, 1)) + level + noise)
    assert error(taps, KERNEL) < 0.02 and said == ["kernel-background"]


@pytest.mark.parametrize(
    "kernel",
    [
        np.ones((9, 9)),
        np.random.default_rng(0).random((9, 9)),
        gaussian((9, 9), (4, 3)),
        (1 + np.square(np.mgrid[-15:16, -15:16]).sum(0) / 4) ** -1.5,
        np.hypot(*np.mgrid[-4:5, -4:5]) < 4.5,
    ],
    ids=["box", "random", "truncated", "wings", "disk"],
)
def test_a_kernel_that_reaches_its_rim_has_no_background(kernel):
    assert np.array_equal(read(kernel), kernel)


@pytest.mark.parametrize(
    ("kernel", "cause"),
    [
        (np.pad(KERNEL, (0, 30)), "top left corner"),
        (STAMP + np.roll(STAMP, (8, 8), (0, 1)) + 100, "several spots"),
        (4000 - STAMP, "dark on a bright background"),
        (np.random.default_rng(0).poisson(STAMP + 100).clip(max=1200), "clipped top"),
    ],
)
def test_arrays_that_are_unclear_are_refused_unless_trusted(kernel, cause):
    image = scene((20, 20))
    with pytest.raises(InputError, match=cause):
        blurid.deblur(image, kernel)
    with codes():
        assert np.isfinite(blurid.deblur(image, kernel, method="wiener", trust_kernel=True)).all()


def test_stretching_scales_the_moments():
    def moments(taps):
        offsets = np.indices(taps.shape).reshape(2, -1).T - np.floor_divide(taps.shape, 2)
        return taps.ravel() @ offsets, np.cov(offsets.T, aweights=abs(taps.ravel()), bias=True)

    kernel, factors = gaussian((25, 24), (2.5, 2)), np.array([0.6, 1.3])
    (mean, spread), (new_mean, new_spread) = map(moments, (kernel, stretched(kernel, (0.6, 1.3))))
    assert_allclose(new_mean, factors * mean, atol=1e-3)
    pixel = np.eye(2) / 12  # Sheppard's correction.
    assert_allclose(new_spread - pixel, (spread - pixel) * np.outer(factors, factors), atol=0.01)


@pytest.mark.parametrize(("factor", "centre"), [(3, (1, -1)), (4, (-0.5, -0.5))])
def test_an_oversampled_kernel_is_summed_over_each_pixel(factor, centre):
    fine = gaussian((9 * factor,) * 2, (1.4 * factor, factor), centre)
    binned = fine.reshape(9, factor, 9, factor).sum((1, 3))
    fits.writeto("k.fits", fine, fits.Header({"OVERSAMP": factor}))
    taps, said = applied("k.fits")
    assert error(taps, binned) < 1e-6 and said == ["kernel-resampled"]
    taps, said = applied(fine, kernel_oversampling=factor)
    assert error(taps, binned) < 1e-6 and said == []
    assert error(applied("k.fits", kernel_oversampling=1)[0], applied(fine)[0]) < 1e-9


def test_pixel_scales_on_the_sky_set_the_oversampling():
    fine, step = gaussian((27, 27), (4, 3)), 0.3 / 3600
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -step, "CDELT2": step}
    fits.writeto("image.fits", np.pad([[1.0]], 20), fits.Header(sky))
    fits.writeto("k.fits", fine, fits.Header({"PIXELSCL": 0.1}))
    fits.writeto("odd.fits", fine, fits.Header({"PIXELSCL": 0.1, "OVERSAMP": 2}))
    assert error(applied("k.fits", "image.fits")[0], fine.reshape(9, 3, 9, 3).sum((1, 3))) < 1e-6
    with pytest.raises(InputError, match="OVERSAMP = 2, but 3 taps"):
        applied("odd.fits", "image.fits")


def test_a_fit_blurs_coarser_pixels_as_it_blurs_their_parts():
    def written(name, image, metres):
        place = {"crs": "EPSG:32618", "transform": rasterio.Affine(metres, 0, 5e5, 0, -metres, 4e6)}
        with rasterio.open(name, "w", "GTiff", *image.shape, 1, dtype="float64", **place) as file:
            file.write(image, 1)
        return name

    sharp = ndimage.gaussian_filter(scene((128, 128)), 1)
    blurred = convolve(sharp, gaussian((13, 13), (2, 1.5), (1, -0.6)), 1e-5)
    with codes():
        fit = blurid.estimate(written("s.tif", sharp, 10), written("b.tif", blurred, 10), size=13)
    sharp, blurred = (each.reshape(64, 2, 64, 2).mean((1, 3)) for each in (sharp, blurred))
    with codes() as said:
        found = blurid.blur(written("coarse.tif", sharp, 20), fit)
    assert "kernel-resampled" in said
    assert np.std((found - blurred)[6:-6, 6:-6]) < 0.05 * np.std(sharp - blurred)


@pytest.mark.parametrize("size", [0.75, 0.9, 1.1, 1.3, 1.45])
def test_the_rings_of_an_airy_pattern_are_no_background(size):
    radii = np.hypot(*np.mgrid[-12:13, -12:13]) / size + 1e-6
    airy = np.square(j1(radii) / radii)
    with codes() as said:
        taps = as_field(airy, tidy=True).taps
    assert np.array_equal(taps.squeeze(), airy) and said == []
