"""From arguments and lists to scenes, with their dates and sensors."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from rasters.deliveries import LANDSAT, landsat, packed, sentinel2
from rasters.files import fits_write

from blurid import InputError
from blurid.batch import dates
from blurid.batch.provenance import provenance
from blurid.batch.scenes import Scene, find_scenes


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def touch(*names):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).touch()


def found(*arguments, **options):
    return [scene.image for scene in find_scenes(arguments, Path("out"), **options)]


def test_a_folder_gives_its_images_and_its_products():
    hls = [f"HLS.S30.T18SVG.2020{day}T155651.v2.0" for day in ("001", "006")]
    touch(*(f"a/hls/{start}.{band}.tif" for start in hls for band in ("B04", "B08", "Fmask")))
    touch("a/1.tif", "a/1.jpg", "a/1_SCL.tif", "a/.hidden.tif", "a/notes.txt", "a/p.zip")
    touch("a/2.png", "a/1_thumb.png")
    touch("a/bands/B04.tif", "a/bands/B08.tif", "a/s.SAFE/GRANULE/g/IMG_DATA/x_B04.jp2")
    touch(f"a/landsat/{LANDSAT}_B4.TIF", f"a/landsat/{LANDSAT}_SZA.TIF", "a/z.zarr/.zarray")
    Path("a/loop").symlink_to(Path("a").absolute())
    expected = [
        "1.tif",
        "2.png",
        "p.zip",
        "bands",
        *(f"hls/{s}" for s in hls),
        "landsat",
        "s.SAFE",
        "z.zarr",
    ]
    assert found("a", "a/1.tif", "./a/*.zip") == [f"a/{name}" for name in expected]


def test_a_folder_with_a_file_for_the_wanted_band_is_one_scene():
    touch("a/left.tif", "a/right.tif")
    assert found("a") == ["a/left.tif", "a/right.tif"]
    assert found("a", bands=["Right"]) == ["a"]


def test_a_run_does_not_take_its_own_outputs_for_scenes():
    touch("out/a.tif", f"out/{Scene('out/a.tif').key}.tif", "out/results.csv")
    assert found("out") == found("out/*") == ["out/a.tif"]
    with pytest.raises(InputError, match="matches no scene"):
        found("*.jp2")


def test_scenes_are_told_apart_by_all_but_a_signature():
    url = "https://example.org/a.tif"
    keys = [Scene(name).key for name in ("a/a.tif", "b/a.tif", f"{url}?id=1", f"{url}?id=2")]
    assert len(set(keys)) == 4 and all(key.startswith("a-") for key in keys)
    assert Scene(f"{url}?se=1&sig=a").key == Scene(f"{url}?se=2&sig=b").key
    assert Scene("a.tif", {"sharp": "b.tif"}).key != Scene("a.tif", {"sharp": "c.tif"}).key


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("sharp,blurred,date\né.tif,b.tif,2024-01-31\n", "utf-8"),
        ("sep=;\r\n Date ;Blurred;SHARP;;\r\n;;;;\r\n31.01.2024;b.tif;é.tif;;\r\n", "cp1252"),
        ('Pairs\n\nnote\tsharp\tblurred\tdate\n"x\ny"\té.tif\t"b.tif"\t1/31/24\n', "utf-16"),
        ("# Pairs\rsharp, blurred, date\ré.tif, b.tif, 45322", "utf-8-sig"),
    ],
)
def test_a_list_as_spreadsheets_save_it(text, encoding):
    touch("in/b.tif", "é.tif")
    Path("in/l.csv").write_bytes(text.encode(encoding))
    expected = Scene("in/b.tif", {"sharp": "é.tif"}, datetime(2024, 1, 31))
    assert find_scenes(["in/l.csv"], Path("out")) == [expected]


def test_a_list_with_no_header_has_a_scene_to_a_line():
    Path("l.txt").write_text("a.tif\n\nhttps://example.org/b.tif?x=1,2\n")
    assert found("l.txt") == ["a.tif", "https://example.org/b.tif?x=1,2"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a.tif,b.tif", "no header"),
        ("sharp,blurred\na.tif,", "line 2, has no blurred"),
        ("sharp,blurred\na,1.tif,b.tif", "line 2, has more cells"),
        ("image,date\na.tif,01/02/2024", "line 2: '01/02/2024' may have its day or its month"),
        ("image,date\na.tif,2024-01-01\nb.tif,soon", "line 3: 'soon' is no date"),
        ("image,mask,Mask\na,b,c", "two columns called mask"),
    ],
)
def test_a_list_that_is_unclear_is_refused(text, cause):
    Path("l.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        found("l.csv")


def test_one_date_settles_the_order_of_day_and_month():
    column = dates.parse_column({1: "01/02/2024", 2: "13/02/2024 1:30 PM", 3: "3 Mar 2024"}, "")
    expected = [datetime(2024, 2, 1), datetime(2024, 2, 13, 13, 30), datetime(2024, 3, 3)]
    assert list(column.values()) == expected
    assert dates.parse("2024-01-01T00:30:00+01:00") == datetime(2023, 12, 31, 23, 30)


@pytest.mark.parametrize(
    ("name", "date", "sensor"),
    [
        (
            "S2B_MSIL1C_20201031T004711_N0209_20201101T022859.zip",
            "2020-10-31 00:47:11",
            "Sentinel-2B",
        ),
        (
            "S2A_OPER_PDMC_20160906T104813_R002_V20160905T005712_",
            "2016-09-05 00:57:12",
            "Sentinel-2A",
        ),
        ("HLS.L30.T18SVG.2020060T155651.v2.0", "2020-02-29 15:56:51", "HLS L30"),
        ("LC80200392015216LGN00_B4.tif", "2015-08-04", "Landsat 8"),
        ("2019-12-31/site_2021-03-04.tif", "2021-03-04", ""),
        ("2021/03/04/a.tif", "2021-03-04", ""),
        ("frame_20211399_120210304.tif", None, ""),
    ],
)
def test_a_name_gives_a_date_and_a_sensor(name, date, sensor):
    assert provenance(name) == (date and datetime.fromisoformat(date), sensor)


def test_so_do_products_and_headers(tmp_path):
    assert provenance(packed(landsat(tmp_path), "tar")) == (datetime(2016, 1, 12), "Landsat 8")
    assert provenance(packed(sentinel2(tmp_path, "L1C"), "zip"))[1] == "Sentinel-2A"
    cards = {"DATE-OBS": "'2014-02-03T04:05:06.7'", "INSTRUME": "'DECam'"}
    fits_write(Path("20200101.fits"), np.ones((4, 4), "f4"), **cards)
    assert provenance("20200101.fits") == (datetime(2014, 2, 3, 4, 5, 6, 700_000), "DECam")
    tags = Image.Exif()
    tags[272], tags[0x8769] = "D5500", {0x9003: "2018:07:06 05:04:03"}
    Image.new("L", (8, 8)).save("a.jpg", exif=tags)
    assert provenance("a.jpg") == (datetime(2018, 7, 6, 5, 4, 3), "D5500")


def test_an_output_has_a_name_that_the_locale_can_write(monkeypatch):
    assert Scene("Malmö.tif").key.startswith("Malmö-")
    monkeypatch.setattr("sys.getfilesystemencoding", lambda: "ascii")
    assert Scene("Malmö.tif").key.startswith("Malm-")


def test_a_sensor_is_one_whatever_spaces_its_name_has():
    Path("a.csv").write_text("image,sensor\na.tif,Cam\u00a0A\nb.tif,Cam  A\n", "utf-8")
    assert [scene.sensor for scene in find_scenes(["a.csv"], Path("out"))] == ["Cam A"] * 2
