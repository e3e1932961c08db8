"""An output keeps all that its format can hold of the input, and says what it cannot."""

import imagecodecs
import numpy as np
import pytest
import rasterio
import tifffile
from filtering.cases import TRANSFORM, codes, write_geotiff
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms, ImageOps
from rasterio.enums import ColorInterp
from support import convolve, gaussian, scene

from blurid import InputError, deblur, simulate
from blurid.rasters.writing import geotiff

KERNEL = gaussian((7, 7))
PLANES = np.array([1 + 250 * convolve(scene((40, 56), n), KERNEL, 0.005) for n in range(12)], "u1")
RGB = np.moveaxis(PLANES[:3], 0, -1)
ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" dc:title="Harbour"/></x:xmpmeta>'


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def copied(source, output, **options):
    """Through every step of the output, with the pixels left as they are."""
    with codes() as said:
        simulate(source, "identity", output=output, gamma=1, **options)
    return said


@pytest.mark.parametrize("output", ["out.tif", "big.tif", "out.jpg", "out.png"])
@pytest.mark.parametrize("source", ["in.jpg", "in.png", "in.tif"])
def test_a_photograph_keeps_its_tags_and_looks_the_same(source, output, monkeypatch):
    exif = Image.Exif()
    exif.update(
        {271: "Maker", 274: 6, 0x8769: {33434: 0.004}, 0x8825: {1: "N", 2: (48.0, 51.0, 30.5)}}
    )
    Image.fromarray(RGB).save("in.jpg", exif=exif, xmp=XMP, icc_profile=ICC, dpi=(300, 300))
    if source != "in.jpg":
        copied("in.jpg", source)
    if output == "big.tif":
        monkeypatch.setattr(geotiff, "_CLASSIC_TIFF_BYTES", 0)
    assert "metadata-lost" not in copied(source, output)
    with Image.open(output) as result, Image.open("in.jpg") as original:
        tags = result.getexif()
        assert (tags[271], tags.get(274, 1), tags.get_ifd(0x8769)[33434]) == ("Maker", 1, 0.004)
        assert tags.get_ifd(0x8825) == {1: "N", 2: (48, 51, 30.5)}
        assert result.info["icc_profile"] == ICC
        assert result.info["xmp"] == XMP.replace(b'"6"', b'"1"')
        assert_allclose(np.array(result.info["dpi"], float), 300, atol=0.01)
        assert np.std(np.asarray(result, float) - ImageOps.exif_transpose(original)) < 3


def test_a_png_keeps_sixteen_bits_and_its_transparency(tmp_path):
    alpha = np.broadcast_to(np.linspace(0, 65535, 56).round(), (40, 56))
    pixels = np.dstack([RGB * np.uint16(250), alpha]).astype("u2", order="C")
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(pixels))
    result = imagecodecs.png_decode(deblur("in.png", KERNEL, output="out.png").read_bytes())
    assert_array_equal(result[..., 3], alpha)
    assert_array_equal(np.moveaxis(result[..., :3], -1, 0), deblur("in.png", KERNEL))


@pytest.mark.parametrize("kernels", [1, 3])
def test_infrared_that_is_tagged_as_alpha_is_kept(kernels):
    bands = PLANES[:4].copy()
    bands[3, :3, :3] = 0  # Water.
    with rasterio.open("in.tif", "w", "GTiff", 56, 40, 4, "EPSG:32618", TRANSFORM, "uint8") as file:
        file.colorinterp = colours = [ColorInterp[n] for n in ("red", "green", "blue", "alpha")]
        file.write(bands)
        file.update_tags(FLOWN="2020-06-01")
        file.update_tags(4, WAVELENGTH="850", STATISTICS_MEAN="3")
    with rasterio.open(deblur("in.tif", [KERNEL] * kernels, output="out.tif")) as file:
        assert list(file.colorinterp) == colours
        assert (file.tags()["FLOWN"], file.tags(4)) == ("2020-06-01", {"WAVELENGTH": "850"})
        if kernels == 1:
            assert_array_equal(file.read(), deblur(bands, KERNEL, nodata=np.nan))
        else:
            assert_array_equal(file.read(4), bands[3])


@pytest.mark.parametrize("dtype", [None, "float32"])
@pytest.mark.parametrize(
    ("axes", "shape"), [("TZCYX", (2, 3, 2, 40, 56)), ("TYXS", (4, 40, 56, 3))]
)
@pytest.mark.parametrize("kind", ["imagej", "ome", "shaped"])
def test_a_stack_keeps_its_axes_and_its_pixel_size(kind, axes, shape, dtype):
    stack = (
        np.moveaxis(PLANES.reshape(4, 3, 40, 56), 1, -1) if "S" in axes else PLANES.reshape(shape)
    )
    said = (
        {"axes": axes, "PhysicalSizeX": 0.25} if kind == "ome" else {"axes": axes, "spacing": 0.7}
    )
    colour = "rgb" if "S" in axes else "minisblack"
    tifffile.imwrite(
        "in.tif", stack, resolution=(4, 5), metadata=said, photometric=colour, **{kind: True}
    )
    assert copied("in.tif", "out.tif", dtype=dtype) == []
    with tifffile.TiffFile("out.tif") as file:
        assert (file.series[0].axes, file.pages.first.resolution) == (axes, (4, 5))
        assert_array_equal(file.asarray(), stack)
        assert file.series[0].dtype == (dtype or "u1")
        assert ('PhysicalSizeX="0.25"' if kind == "ome" else "0.7") in file.pages.first.description


def test_what_a_picture_cannot_hold_is_refused_or_said(tmp_path):
    write_geotiff(tmp_path / "map.tif", PLANES[:1])
    assert copied("map.tif", "map.png") == ["metadata-lost"]
    for image, name, cause in [
        (PLANES[0] / 255, "out.png", "holds uint8 or uint16, and the result is float64"),
        (PLANES[0].astype("u2"), "out.jpg", "holds uint8, and"),
        (PLANES[:5], "out.png", "has 5 bands"),
    ]:
        with pytest.raises(InputError, match=cause):
            simulate(image, "identity", output=name)
    assert {file.name for file in tmp_path.iterdir()} == {"map.tif", "map.png"}
