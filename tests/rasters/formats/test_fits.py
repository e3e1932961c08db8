"""FITS as observatories deliver it, written and read back by astropy."""

import bz2

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from rasters.deliveries import BLURRED, KERNEL, SHARP
from rasters.files import check, holes, pixels, read
from support import error

import blurid
from blurid import BluridWarning, InputError
from blurid.rasters.formats import containers
from blurid.rasters.image import open_image
from blurid.rasters.opening import open_raster
from blurid.rasters.options import PixelOptions
from blurid.rasters.pair import pair_up

EXACT = {"size": 5, "lam": 0}


def write(path, *units):
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)
    return path


def sky(row=0, column=0, signs=(-1, 1)):
    """The header of an image that has this pixel at a fixed place in the sky."""
    system = WCS(naxis=2)
    system.wcs.ctype, system.wcs.crval = ["RA---TAN", "DEC--TAN"], [316.8, -66]
    system.wcs.crpix, system.wcs.cdelt = [column + 1, row + 1], np.multiply(signs, 7e-5)
    return system.to_header()


@pytest.mark.parametrize(("dtype", "bands"), [("u2", 1), ("i4", 1), ("i2", 2), ("f4", 1)])
def test_a_packed_science_image_is_read_and_not_its_errors(tmp_path, dtype, bands):
    values = pixels(dtype, bands)
    lossless = {"compression_type": "GZIP_2", "quantize_level": 0} if dtype == "f4" else {}
    science = fits.CompImageHDU(values.squeeze(), name="SCI", **lossless)
    errors = fits.ImageHDU(pixels("f4", seed=1)[0], name="ERR")
    path = write(tmp_path / "a.fits.fz", errors, science)
    for name in (path, f"{path}[2]", f"{path}[sci]", f"{path}[SCI,1]"):
        check(name, values)
    check(f"{path}[ERR]", pixels("f4", seed=1))
    with pytest.raises(InputError, match=r"names no image.*\[1\] ERR, \[2\] SCI"):
        open_raster(f"{path}[DQ]")
    path.write_bytes(path.read_bytes()[:-4000])
    with pytest.raises(InputError, match="truncated"):
        read(open_raster(path))


def test_of_several_detectors_the_first_is_read_with_a_warning(tmp_path):
    path = write(tmp_path / "a.fits", *(fits.ImageHDU(pixels(seed=n)[0]) for n in (0, 1)))
    with pytest.warns(BluridWarning, match=r"several images.*a\.fits\[1\]"):
        check(path, pixels())


def test_a_gzipped_file_is_held_whole_up_to_a_limit(tmp_path, monkeypatch):
    check(path := write(tmp_path / "a.fits.gz", fits.ImageHDU(pixels()[0])), pixels())
    monkeypatch.setattr(containers, "LARGEST_CHUNK_BYTES", 5000)
    with pytest.raises(InputError, match="run gunzip"):
        open_raster(path)


def test_saturate_applies_in_true_units_unless_the_user_gives_a_level(tmp_path):
    path = write(tmp_path / "a.fits", fits.ImageHDU(pixels()[0], fits.Header({"SATURATE": 5e4})))
    for given, level in ((None, 5e4), (6e4, 6e4)):
        with open_image(path, PixelOptions(saturation=given)) as image:
            assert (read(image.raster)[1] == (pixels() < level)).all()


def test_two_exposures_are_paired_by_their_wcs(tmp_path):
    sharp = write(tmp_path / "s.fits", fits.ImageHDU(SHARP[::-1, ::-1], sky(119, 143, (1, -1))))
    blurred = write(tmp_path / "b.fits", fits.ImageHDU(BLURRED[20:, 33:], sky(-20, -33)))
    fit = blurid.estimate(sharp, blurred, **EXACT, align=False)
    assert error(fit.kernel, KERNEL) < 1e-6
    far = write(tmp_path / "far.fits", fits.ImageHDU(BLURRED, sky(900, 0)))
    with pytest.raises(InputError, match="do not overlap on the sky"):
        blurid.estimate(sharp, far)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "f2", "f8"])
def test_an_image_is_written_with_its_header_and_its_holes(tmp_path, dtype):
    values = (1 + pixels("u1", 2) // 3).astype("f4")
    unit = fits.ImageHDU(np.where(holes(), values, np.nan), sky(3, 4))
    source, out = write(tmp_path / "a.fits", unit), tmp_path / "out.fits"
    blurid.simulate(source, "identity", output=out, dtype=dtype)
    with fits.open(out, uint=False) as units:
        units.verify("exception")
        assert WCS(units[0].header, naxis=2).wcs.crpix.tolist() == [5, 4]
        np.testing.assert_array_equal(units[0].data, unit.data)
    with pytest.warns(BluridWarning, match="cannot hold the image's WCS"):
        blurid.simulate(source, "identity", output=tmp_path / "out.tif")


def test_kernels_go_both_ways(tmp_path):
    fit = blurid.estimate(SHARP, BLURRED, **EXACT, output=tmp_path / "k.fits")
    assert (fits.getdata(tmp_path / "k.fits") == fit.kernel.numpy()).all()
    assert blurid.load(tmp_path / "k.fits").to_dict() == fit.to_dict()
    fits.writeto(tmp_path / "bare.fits", KERNEL)
    assert error(blurid.blur(SHARP, tmp_path / "bare.fits"), BLURRED) < 1e-12


def test_no_output_replaces_the_file_behind_an_extension(tmp_path):
    path = write(tmp_path / "a.fits", fits.ImageHDU(SHARP))
    with pytest.raises(InputError, match="also an input"):
        blurid.simulate(f"{path}[1]", "identity", output=path, overwrite=True)


def test_bzip2(tmp_path):
    packed = bz2.compress(write(tmp_path / "a.fits", fits.ImageHDU(SHARP)).read_bytes())
    (path := tmp_path / "a.fits.bz2").write_bytes(packed)
    check(path, SHARP[None])
    path.write_bytes(packed[:-100])
    with pytest.raises(InputError, match="damaged or truncated"):
        open_raster(path)


@pytest.mark.parametrize(
    ("codec", "scale"), [("HCOMPRESS_1", 4), ("HCOMPRESS_1", 0), ("RICE_1", 0)]
)
def test_only_hcompress_with_a_scale_is_lossy(tmp_path, codec, scale):
    unit = fits.CompImageHDU(SHARP.astype("i2"), compression_type=codec, hcomp_scale=scale)
    assert open_raster(write(tmp_path / "a.fz", unit)).lossy == bool(scale)


def on_sky(path, image, kinds=("RA---TAN", "DEC--TAN"), frame="ICRS", move=0, table=None):
    system = WCS(naxis=2)
    system.wcs.ctype, system.wcs.cdelt, system.wcs.crpix = kinds, [1e-4, 1e-4], [50 - move, 50]
    system.wcs.radesys = frame
    if table:
        shift = DistortionLookupTable(np.full((4, 4), 7, "f4"), (1, 1), (1, 1), (50, 50))
        zero = DistortionLookupTable(np.zeros((4, 4), "f4"), (1, 1), (1, 1), (50, 50))
        setattr(system, f"{table}1", shift), setattr(system, f"{table}2", zero)
    units = system.to_fits(relax=True)
    units[0].data = image
    units.writeto(path)
    return path


@pytest.mark.parametrize(
    "how",
    [
        {"table": "cpdis"},
        {"table": "det2im"},
        {"move": 7, "kinds": ("HPLN-TAN", "HPLT-TAN"), "frame": ""},
        {"move": 7, "frame": "GAPPT"},
    ],
)
def test_every_kind_of_wcs_places_a_pair(tmp_path, how):
    same = {key: how[key] for key in ("kinds", "frame") if key in how}
    sharp = on_sky(tmp_path / "s.fits", SHARP, **same)
    blurred = on_sky(tmp_path / "b.fits", BLURRED[:, 7:], **how)
    assert pair_up(open_raster(sharp), open_raster(blurred)).origin == pytest.approx((0, 7))


def test_systems_that_cannot_be_compared_are_named(tmp_path):
    sun = on_sky(tmp_path / "s.fits", SHARP, ("HPLN-TAN", "HPLT-TAN"), "")
    with pytest.warns(BluridWarning, match="cannot be compared"):
        pair = pair_up(open_raster(sun), open_raster(on_sky(tmp_path / "b.fits", BLURRED)))
    assert pair.origin == (0, 0)


@pytest.mark.parametrize("table", ["cpdis", "det2im"])
def test_an_output_keeps_the_tables_of_its_wcs(tmp_path, table):
    source = on_sky(tmp_path / "a.fits", SHARP, table=table)
    blurid.simulate(source, "identity", output=tmp_path / "b.fits")
    with fits.open(source) as before, fits.open(tmp_path / "b.fits") as after:
        places = [WCS(u[0].header, u).all_pix2world([[3, 4]], 0) for u in (before, after)]
    assert (places[0] == places[1]).all()
