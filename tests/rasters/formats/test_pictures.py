"""Photographs: colours last, PIL images, EXIF rotation and gamma."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from rasters.deliveries import KERNEL, SHARP
from rasters.files import check, gdal_write, holes, pixels, read
from support import convolve, error

import blurid
from blurid import BluridWarning, InputError
from blurid.rasters.image import open_image
from blurid.rasters.opening import open_raster
from blurid.rasters.options import PixelOptions

RGB = np.moveaxis(pixels("u1", 3), 0, -1)


@pytest.mark.parametrize(
    ("shape", "bands"),
    [
        ((70, 90, 1), 1),
        ((70, 90, 3), 3),
        ((70, 90, 13), 13),
        ((13, 70, 90), 13),
        ((99, 20, 20), 99),
    ],
)
def test_the_bands_lie_along_the_short_end(shape, bands):
    assert open_raster(np.ones(shape)).bands == bands


def test_an_ambiguous_shape_takes_a_word():
    cube = pixels("f8", 20, (20, 30))
    with pytest.raises(InputError, match="--band-axis"):
        blurid.blur(cube, KERNEL)
    blurred = blurid.blur(cube, KERNEL, band_axis="last")
    assert error(blurred[..., 7], convolve(cube[..., 7], KERNEL)) < 1e-12


def test_colours_last_come_back_last(tmp_path):
    image = RGB.astype(float)
    expected = np.dstack([convolve(image[..., n], KERNEL) for n in range(3)])
    np.save(tmp_path / "a.npy", image)
    results = [
        blurid.blur(image, KERNEL),
        blurid.blur(np.ma.array(image, mask=False), KERNEL),
        blurid.blur(torch.tensor(image), KERNEL),
        blurid.blur(torch.tensor(image, requires_grad=True), KERNEL).detach(),
        np.load(blurid.simulate(tmp_path / "a.npy", KERNEL, output=tmp_path / "b.npy")),
    ]
    assert max(error(result, expected) for result in results) < 1e-12
    assert results[0].flags.c_contiguous


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "P", "F"])
def test_a_pil_image_comes_back_as_one(mode):
    picture = Image.fromarray(RGB).convert(mode)
    result = blurid.simulate(picture, "identity")
    assert result.mode == ("RGB" if mode == "P" else mode)
    assert (np.asarray(result) == np.asarray(picture.convert(result.mode))).all()


def test_transparency_is_validity():
    check(Image.fromarray(np.dstack([RGB, holes() * np.uint8(9)])), pixels("u1", 3), holes())


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_jpeg_is_the_picture_that_a_viewer_shows(tmp_path, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(RGB[..., 0]).save(path := tmp_path / "a.jpg", exif=exif)
    shown = np.asarray(ImageOps.exif_transpose(Image.open(path)), int)
    for source in (path, Image.open(path)):
        assert abs(read(open_raster(source))[0][0] - shown).max() <= 1


def encoded(light, gamma):
    if gamma == "sRGB":
        return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
    return light ** (1 / gamma)


LIGHT = ((SHARP - 2000) / 6000) ** 4


@pytest.mark.parametrize(("gamma", "white"), [("sRGB", 1), ("sRGB", 255), (2.2, 65535)])
def test_blur_is_linear_in_the_light(gamma, white):
    sharp, blurred = (white * encoded(each, gamma) for each in (LIGHT, convolve(LIGHT, KERNEL)))
    assert error(blurid.simulate(sharp, KERNEL, gamma=gamma), blurred) < 1e-6
    fit = blurid.estimate(sharp, blurred, size=5, lam=0, gamma=gamma)
    assert error(fit.kernel, KERNEL) < 1e-6
    with pytest.warns(BluridWarning, match="was found with --gamma"):
        blurid.simulate(sharp, fit)


def test_an_8_bit_photograph_is_restored_better_in_linear_light():
    sharp, blurred = (255 * encoded(each, "sRGB") for each in (LIGHT, convolve(LIGHT, KERNEL)))
    photograph = blurred.round().astype("u1")
    assert (blurid.simulate(photograph, "identity", gamma="srgb") == photograph).all()
    plain, linear = (
        blurid.deblur(photograph, KERNEL, method="Wiener", gamma=gamma, trust_kernel=True)
        for gamma in (None, "srgb")
    )
    assert linear.dtype == "u1"
    assert error(linear, sharp) < error(plain, sharp)


@pytest.mark.filterwarnings("ignore::blurid.BluridWarning")
@pytest.mark.parametrize(
    ("exponent", "gamma", "hinted"), [(2.2, None, True), (2.2, 1, False), (1, None, False)]
)
def test_a_tone_curve_gets_a_hint(exponent, gamma, hinted):
    light = (SHARP / SHARP.max()) ** 4
    pair = [image.clip(0) ** (1 / exponent) for image in (light, convolve(light, KERNEL, 1e-4))]
    fit = blurid.estimate(*pair, size=7, gamma=gamma)
    assert any("--gamma srgb" in warning for warning in fit.warnings) == hinted


@pytest.mark.parametrize(
    ("name", "options", "lossy"),
    [
        ("a.jpg", {}, True),
        ("a.png", {}, False),
        ("a.webp", {}, True),
        ("a.webp", {"lossless": True}, False),
        ("a.tif", {"compression": "jpeg"}, True),
        ("a.tif", {"compression": "tiff_lzw"}, False),
    ],
)
def test_lossy_compression_is_known(tmp_path, name, options, lossy):
    Image.fromarray(RGB).save(tmp_path / name, **options)
    assert open_raster(tmp_path / name).lossy == lossy


@pytest.mark.parametrize("lossless", [False, True])
def test_webp_in_a_tiff_is_either(tmp_path, lossless):
    path = gdal_write(tmp_path / "a.tif", pixels("u1", 3), compress="webp", webp_lossless=lossless)
    assert open_raster(path).lossy != lossless


@pytest.mark.filterwarnings("ignore::blurid.BluridWarning")
def test_measuring_a_jpeg_gives_a_warning(tmp_path):
    rows, columns = np.indices(SHARP.shape)
    edge = 128 + 60 * np.tanh(columns - 0.1 * rows - 66)
    Image.fromarray(edge.astype("u1")).save(path := tmp_path / "a.jpg", quality=95)
    with Image.open(path) as picture:
        fits = blurid.estimate(SHARP, picture, size=5, lam=0), blurid.measure(path)
    assert all("has lossy compression" in fit.warnings[0] for fit in fits)


def png_chunk(kind, content):
    chunks = PngImagePlugin.PngInfo()
    chunks.add(kind, content)
    return {"pnginfo": chunks}


def exif_srgb():
    tags = Image.Exif()
    tags[0x8769] = {0xA001: 1}
    return {"exif": tags}


PROFILE = {"icc_profile": ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()}


@pytest.mark.parametrize(
    ("name", "tags", "curve"),
    [
        ("a.png", png_chunk(b"sRGB", b"\0"), "srgb"),
        ("a.png", png_chunk(b"gAMA", (45455).to_bytes(4)), 2.2),
        ("a.png", png_chunk(b"gAMA", (100_000).to_bytes(4)), None),
        ("a.png", {}, None),
        ("a.png", PROFILE, "srgb"),
        ("a.jpg", PROFILE, "srgb"),
        ("a.tif", PROFILE, "srgb"),
        ("a.jpg", exif_srgb(), "srgb"),
    ],
)
def test_a_colour_tag_gives_a_notice_that_names_the_option(tmp_path, name, tags, curve):
    Image.fromarray(RGB).save(path := tmp_path / name, **tags)
    with Image.open(path) as picture:
        assert open_raster(path).curve == open_raster(picture).curve == curve
    with open_image(path, PixelOptions(gamma=1)):
        pass
    if curve:
        with (
            pytest.warns(BluridWarning, match=f"--gamma {curve},"),
            open_image(path, PixelOptions()),
        ):
            pass
