"""Sentinel-2 and Landsat products, as they are downloaded."""

import numpy as np
import pytest
from rasters.deliveries import (
    CLOUD,
    COARSE,
    LANDSAT,
    SHARP,
    clouded_coarse,
    enlarged,
    landsat,
    packed,
    sentinel2,
)
from rasters.files import gdal_open, gdal_write, grid, read

import blurid
from blurid import InputError
from blurid.estimation.inputs import open_inputs
from blurid.estimation.settings import Settings
from blurid.rasters.image import open_image
from blurid.rasters.options import PixelOptions
from blurid.rasters.products import find_product

CLEAR = ~enlarged(CLOUD, 3)
RECORDED = ~np.isin(clouded_coarse(), (0, 65535))


@pytest.fixture(scope="module")
def safe(tmp_path_factory):
    return sentinel2(tmp_path_factory.mktemp("safe"), "L2A")


def usable(source, mask=None, **options):
    with open_image(source, PixelOptions.parse(options), mask) as image:
        values, valid = image.read(image.raster.extent)
        return values[0], np.ones(values.shape[1:], bool) if valid is None else valid[0]


@pytest.mark.parametrize("level", ["L2A", "L1C", "L1C before 2022"])
def test_sentinel_2_brings_its_nodata_saturation_and_clouds(tmp_path, level):
    safe = sentinel2(tmp_path, level)
    for source in (safe, packed(safe, "zip"), next(safe.glob("MTD*")), tmp_path):
        values, valid = usable(source, band="b8a")
        assert (values == clouded_coarse()).all()
        assert (valid == CLEAR & RECORDED).all()
    assert (usable(safe, band="B8")[1] == ~enlarged(CLOUD, 6)).all()


def test_landsat_brings_its_nodata_saturation_and_clouds(tmp_path):
    folder, expected = landsat(tmp_path), CLEAR & RECORDED
    expected[55, 5] = False
    archives = [packed(folder, kind) for kind in ("tar", "gztar")]
    before = set(tmp_path.iterdir())
    for source in (folder, *archives, folder / f"{LANDSAT}_MTL.txt"):
        values, valid = usable(source, band=3)
        assert (values == clouded_coarse()).all()
        assert (valid == expected).all()
    assert set(tmp_path.iterdir()) == before


def test_the_user_overrules_the_product(safe):
    assert (usable(safe, "none", band="B8A")[1] == RECORDED).all()
    assert (usable(safe, CLEAR[::-1], band="B8A")[1] == CLEAR[::-1] & RECORDED).all()
    assert usable(safe, "none", band="B8A", nodata=np.nan, saturation=np.inf)[1].all()


def test_a_band_comes_at_its_own_size_and_a_number_is_the_one_in_its_name(safe):
    assert (usable(safe, band="B04")[0] == SHARP[::-1]).all()
    assert (usable(safe, band=11)[0] == COARSE[::-1].astype("u2")).all()
    assert find_product(safe).by_size() == [("B04", "B08"), ("B8A", "B11")]


def test_a_kernel_from_a_zip_restores_its_own_band(safe, tmp_path):
    archive = packed(safe, "zip")
    fit = blurid.estimate(archive, archive, sharp_band="B08", band="B8A", size=4, lam=0)
    assert abs(fit.kernel.numpy() - np.pad(np.full((2, 2), 0.25), 1)).max() < 1e-3
    assert fit.layout.band_names == [["B08", "B8A"]]
    assert fit.layout.mask["left_out"] == pytest.approx(0.1)
    blurid.deblur(archive, fit, method="wiener", noise=5, output=tmp_path / "out.tif")
    with gdal_open(tmp_path / "out.tif") as out:
        assert (out.descriptions, out.nodata, out.res) == (("B8A",), 0, (20, 20))
        assert ((out.read(1) == 0) == (clouded_coarse() == 0)).all()


def sharp_bands(sharp, blurred, **options):
    with open_inputs(sharp, blurred, None, Settings.parse(options)) as (_, images):
        assert len(read(images.sharp)[0]) == len(images.sharp_bands)
        return images.sharp.band_names


def test_the_sharp_bands_by_default(safe, tmp_path):
    assert sharp_bands(safe, safe, sharp_band="mix", band="B8A") == ("B04", "B08")
    assert sharp_bands(folder := landsat(tmp_path), folder, band="B3") == ("B8",)
    assert sharp_bands(sentinel2(tmp_path, "L1C", "20160122"), safe, band="B11") == ("B11",)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "with --band: B04, B08 at 10 m; B8A, B11 at 20 m"),
        ({"band": "B8A"}, "with --sharp-band, or pass --sharp-band mix"),
        ({"band": "B8B", "sharp_band": "B08"}, "no band B8B; it has B04, B08 at 10 m"),
        ({"band": "B04,B8A", "sharp_band": "B08"}, "differ in pixel size"),
    ],
)
def test_a_wrong_choice_lists_the_bands(safe, options, cause):
    with pytest.raises(InputError, match=cause):
        blurid.estimate(safe, safe, **options)


def test_one_of_several_scenes_is_chosen_by_its_metadata(tmp_path):
    landsat(tmp_path, LANDSAT.replace("0112", "0128"))
    folder = landsat(tmp_path)
    with pytest.raises(InputError, match=r"several products.*MTL file"):
        find_product(folder)
    assert find_product(folder / f"{LANDSAT}_MTL.txt").finest == ("B8",)


def test_no_output_replaces_a_file_of_the_product(tmp_path):
    folder = landsat(tmp_path)
    with pytest.raises(InputError, match="also an input"):
        blurid.simulate(
            folder, "identity", band="B3", output=folder / f"{LANDSAT}_B3.TIF", overwrite=True
        )


@pytest.mark.parametrize(("pattern", "band", "count"), [("S2*", "B8A", 13), ("LC*", "B3", 11)])
def test_the_real_layouts(real_data, pattern, band, count):
    source = next((real_data / "products").glob(pattern))
    assert len(find_product(source).bands) == count
    masked, unmasked = (usable(source, mask, band=band)[1].sum() for mask in (None, "none"))
    assert 0 <= masked < unmasked


def band_files(folder, images, **options):
    folder.mkdir(exist_ok=True)
    for name, image in images.items():
        place = grid(10 * len(SHARP) // len(image))
        gdal_write(folder / name, image[None].astype("i2"), **place, **options)
    return folder


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("{}.tif", ("B08", "B8A")),
        ("farm_2020_{}_10m.tiff", ("pan", "nir08")),
        ("IMG_0007_{}.tif", ("left", "right")),
    ],
)
def test_a_folder_has_a_band_for_each_file(tmp_path, pattern, names):
    band_files(tmp_path, dict(zip(map(pattern.format, names), (SHARP, COARSE), strict=True)))
    (tmp_path / "preview.png").write_bytes(b"not read")
    assert find_product(tmp_path).contents() == "{} at 10 m; {} at 20 m".format(*names)
    assert (usable(tmp_path, band=names[1])[0] == COARSE.astype("i2")).all()
    assert sharp_bands(tmp_path, tmp_path, band=names[1]) == names[:1]


def test_a_band_that_was_exported_with_repeats_has_its_own_size(tmp_path):
    band_files(tmp_path, {"B08.tif": SHARP, "B8A.tif": enlarged(COARSE, 2)})
    assert find_product(tmp_path).contents() == "B08 at 10 m; B8A at 20 m"


def test_hls_brings_its_fill_and_its_clouds_and_one_of_several_is_named(tmp_path):
    image = np.where(RECORDED, COARSE - 3000, -9999)
    image[0, 0] = 0
    for day in ("001", "006"):
        start = f"HLS.L30.T18SVG.2020{day}T155651.v2.0"
        files = {"B04": image, "B05": COARSE, "Fmask": 64 + 2 * ~CLEAR, "SZA": COARSE}
        band_files(tmp_path, {f"{start}.{k}.tif": v for k, v in files.items()}, nodata=-9999)
    with pytest.raises(InputError, match="several products") as refusal:
        find_product(tmp_path)
    source = str(refusal.value).split("'")[1]
    assert list(find_product(source).bands) == ["B04", "B05"]
    assert (usable(source, band="red")[1] == CLEAR & RECORDED).all()


def test_a_safe_of_tiffs_with_the_names_of_2016(tmp_path):
    safe = sentinel2(tmp_path, "L1C before 2022")
    for file in safe.rglob("*.jp2"):
        with gdal_open(file) as band:
            values = np.where(band.read() == 65535, 32767, band.read())
            gdal_write(file.with_suffix(".tif"), values, crs=band.crs, transform=band.transform)
        file.unlink()
    name = "S2A_OPER_MSK_CLOUDS_MPS__20160717T125454_A005581_T35SLC_B00_MSIL1C.gml"
    clouds = (old := next(safe.rglob("*.gml"))).rename(old.with_name(name))
    assert (usable(safe, band="B8A")[1] == CLEAR & RECORDED).all()
    clouds.unlink()
    with pytest.warns(blurid.BluridWarning, match="no map of clouds"):
        usable(safe, band="B8A")
    assert (usable(safe, "none", band="B8A")[1] == RECORDED).all()


@pytest.mark.parametrize(
    ("scene", "band", "flags", "clear", "cloudy"),
    [
        ("LC08_L1TP_014034_20160112_20170405_01_T1", "B4", "BQA", 2720, (2800, 2976, 6816)),
        ("LC80140342016012LGN00", "B4", "BQA", 20480 + 16, (53248, 28672, 61440)),
        ("LC08_L1TP_014034_20160112_20170405_01_T1", "sr_band4", "pixel_qa", 322, (480, 328, 834)),
    ],
)
def test_older_landsats_bring_their_clouds(tmp_path, scene, band, flags, clear, cloudy):
    quality = np.where(CLEAR, clear, np.resize(cloudy, CLEAR.shape))
    for end, image in ((band, COARSE), (flags, quality)):
        gdal_write(tmp_path / f"{scene}_{end}.TIF", image[None].astype("u2"), **grid(30))
    assert (usable(tmp_path, band="red")[1] == CLEAR).all()


def test_two_landsats_pair_by_colour(tmp_path):
    eight, seven = landsat(tmp_path / "8"), landsat(tmp_path / "7", LANDSAT.replace("C08", "E07"))
    assert sharp_bands(eight, seven, band="B3") == ("B4",)
    with pytest.raises(InputError, match="no nir band to pair with B4"):
        sharp_bands(eight, seven, band="B4")
    with pytest.warns(blurid.BluridWarning, match="B4 is red in .* and nir in"):
        sharp_bands(eight, seven, band="B4", sharp_band="B4")


def test_a_mix_has_neither_heat_nor_the_blurred_band_in_it(tmp_path):
    scene = LANDSAT.replace("L1TP", "L2SP")
    ends = ("SR_B3", "SR_B4", "SR_B5", "ST_B10", "QA_PIXEL")
    band_files(tmp_path, {f"{scene}_{end}.TIF": 32 * (COARSE // 32) for end in ends})
    assert sharp_bands(tmp_path, tmp_path, band="SR_B5", sharp_band="mix") == ("B3", "B4")
