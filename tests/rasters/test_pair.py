"""Placing two images, and a mask, on each other."""

import numpy as np
import pytest
from affine import Affine
from rasterio import warp
from rasters.files import UTM, check, gdal_write, grid, holes, read

from blurid.rasters.base import Window
from blurid.rasters.masks import decode
from blurid.rasters.opening import open_raster
from blurid.rasters.pair import pair_up, place_mask
from blurid.runtime.errors import BluridWarning, InputError


def open_mask(source, pair):
    return place_mask(decode(source, None), pair)


def ground(x, y):
    """Smooth waves over UTM coordinates, so that the value anywhere is known."""
    return 5 + np.sin((x - 500_000) / 47) + np.cos((y - 4_000_000) / 31)


def ground_under(shape, crs, transform, ratio=1):
    rows, columns = (np.indices(shape).reshape(2, -1) + 0.5) / ratio
    a, b, c, d, e, f = transform[:6]
    x, y = warp.transform(crs, UTM, a * columns + b * rows + c, d * columns + e * rows + f)
    return ground(np.array(x), np.array(y)).reshape(1, *shape)


@pytest.fixture
def placed(tmp_path):
    def placed(name, shape, place, values=None):
        values = ground_under(shape, **place) if values is None else values
        return open_raster(gdal_write(tmp_path / f"{name}.tif", values, **place), nodata=np.nan)

    return placed


def plain(*shape):
    return open_raster(np.ones(shape))


@pytest.mark.parametrize(
    ("sharp", "blurred", "ratio"),
    [((40, 60), (40, 60), None), ((40, 60), (20, 30), 2), ((41, 59), (14, 19), 3)],
)
def test_without_georeferencing_corners_coincide(sharp, blurred, ratio):
    pair = pair_up(plain(*sharp), plain(*blurred), ratio=ratio)
    assert (pair.ratio, pair.origin, pair.pixel_size) == (ratio or 1, (0, 0), None)


@pytest.mark.parametrize(
    ("blurred", "ratio", "remedy"),
    [
        ((40, 59), None, r"\(40 x 60\).*\(40 x 59\).*crop them"),
        ((20, 30), None, "pass --ratio 2"),
        ((20, 30), 4, "do not match at --ratio 4.*pass --ratio 2"),
        ((120, 180), None, "look swapped.*--ratio 3"),
        ((40, 60), 0, "whole number"),
        ((40, 60), 1.5, "whole number"),
    ],
)
def test_sizes_that_do_not_match_are_refused(blurred, ratio, remedy):
    with pytest.raises(InputError, match=remedy):
        pair_up(plain(40, 60), plain(*blurred), ratio=ratio)


@pytest.mark.parametrize(
    ("place", "ratio", "origin"),
    [
        (grid(10), 1, (0, 0)),
        (grid(10, east=70, south=-30), 1, (-3, 7)),
        (grid(20, east=-10), 2, (0, -1)),
        (grid(30, east=5, south=12.5), 3, (1.25, 0.5)),
    ],
)
def test_georeferencing_gives_ratio_and_origin(placed, place, ratio, origin):
    sharp, blurred = placed("a", (60, 80), grid(10)), placed("b", (25, 30), place)
    pair = pair_up(sharp, blurred)
    assert (pair.sharp, pair.blurred, pair.warped) == (sharp, blurred, False)
    assert (pair.ratio, pair.origin, pair.pixel_size) == (ratio, origin, (10 * ratio,) * 2)


def test_a_given_ratio_overrides_the_georeferencing(placed):
    far = placed("b", (20, 30), grid(20, east=9000))
    pair = pair_up(placed("a", (40, 60), grid(10)), far, ratio=2)
    assert (pair.ratio, pair.origin) == (2, (0, 0))


def test_one_georeferenced_image_gives_the_pixel_size(placed):
    assert pair_up(placed("a", (40, 60), grid(10)), plain(20, 30), ratio=2).pixel_size == (20, 20)


@pytest.mark.parametrize(
    ("crs", "transform", "metres"),
    [
        ("EPSG:4326", Affine(1e-4, 0, 10, 0, -1e-4, 60), (11.14, 5.58)),
        ("EPSG:3857", Affine(10, 0, 0, 0, -10, 8_399_738), (5.0, 5.01)),
        ("EPSG:2263", Affine(10, 0, 1e6, 0, -10, 2e5), (3.048, 3.048)),
    ],
)
def test_pixel_size_is_in_metres_on_the_ground(placed, crs, transform, metres):
    image = placed("a", None, {"crs": crs, "transform": transform}, np.ones((1, 20, 20)))
    assert pair_up(image, image).pixel_size == pytest.approx(metres, abs=0.01)


@pytest.mark.parametrize(
    "place",
    [
        grid(10, east=600),
        grid(10, south=-400),
        grid(10) | {"crs": "EPSG:32633"},
        {"crs": "EPSG:4326", "transform": Affine(1e-4, 0, 105, 0, -1e-4, -36)},
    ],
)
def test_images_that_do_not_overlap_are_refused(placed, place):
    with pytest.raises(InputError, match=r"a\.tif and .*b\.tif do not overlap"):
        pair_up(placed("a", (40, 60), grid(10)), placed("b", None, place, np.ones((1, 40, 60))))


def test_a_coarser_sharp_image_looks_swapped(placed):
    with pytest.raises(InputError, match=r"2 times as large.*look swapped"):
        pair_up(placed("a", (20, 30), grid(20)), placed("b", (40, 60), grid(10)))


def next_zone():
    (x,), (y,) = warp.transform(UTM, "EPSG:32617", [500_100], [3_999_900])
    return {"crs": "EPSG:32617", "transform": Affine(20, 0, x, 0, -20, y)}


@pytest.mark.parametrize(
    ("place", "ratio", "cause"),
    [
        (grid(23, east=100, south=-50), 2, "not a whole number"),
        (grid(9), 1, "not a whole number"),
        (next_zone(), 2, "another CRS"),
        ({"crs": UTM, "transform": Affine(19, -7, 500_300, -7, -19, 4_000_000)}, 2, "turned"),
    ],
)
def test_otherwise_the_sharp_image_is_warped_onto_the_blurred(placed, place, ratio, cause):
    sharp, blurred = placed("a", (120, 130), grid(10)), placed("b", (40, 45), place)
    with pytest.warns(BluridWarning, match=f"{cause}.*warped"):
        pair = pair_up(sharp, blurred)
    assert (pair.blurred, pair.ratio, pair.warped) == (blurred, ratio, True)
    under = Window(*map(int, pair.origin), 40 * ratio, 45 * ratio)
    values, valid = read(pair.sharp, under)
    truth = ground_under(under[2:], **place, ratio=ratio)
    assert valid.mean() > 0.75
    assert abs(values - truth)[valid].max() < 0.02  # A tenth of a pixel would make 0.05.


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1), (-1, -1)])
def test_a_flip_or_a_quarter_turn_is_undone_exactly(placed, signs, transposed):
    east, north = (20 * sign for sign in signs)
    a, b, d, e = (0, east, north, 0) if transposed else (east, 0, 0, north)
    place = {"crs": UTM, "transform": Affine(a, b, 500_630, d, e, 3_999_400)}
    pair = pair_up(placed("a", (120, 130), grid(10)), placed("b", (20, 25), place))
    values, valid = read(pair.sharp, Window(*map(int, pair.origin), 40, 50))
    assert (pair.ratio, pair.warped, valid.all()) == (2, False, True)
    assert abs(values - ground_under((40, 50), **place, ratio=2)).max() < 1e-6
    usable = read(open_mask(ground_under((120, 130), **grid(10)) > 5, pair))[1]
    assert (usable[0] == pooled(values[0] > 5)).all()


def test_warping_has_no_seams_and_draws_on_no_hole(placed):
    values = ground_under((620, 60), **grid(10))
    values[0, 300:303, 30] = np.nan
    with pytest.warns(BluridWarning):
        pair = pair_up(placed("a", None, grid(10), values), placed("b", (270, 25), grid(23)))
    got, valid = read(pair.sharp)
    assert len(got[0]) > pair.sharp.source.cell[0]
    assert abs(got - ground_under(pair.sharp.shape, **grid(11.5)))[valid].max() < 0.02
    assert not valid[0, 259:265, 24:29].any()
    assert valid[0, 4:255, 4:-5].all()
    assert valid[0, 269:-5, 4:-5].all()


def check_mask(mask, usable):
    check(mask, usable[None].astype("u1"), usable)


def pooled(usable):
    return usable.reshape(len(usable) // 2, 2, -1, 2).all(axis=(1, 3))


@pytest.mark.parametrize(
    "encode",
    [
        lambda usable: usable,
        lambda usable: usable * np.uint8(255),
        lambda usable: np.where(usable, -0.5, np.nan),
        lambda usable: np.array([usable, np.ones_like(usable)]),
    ],
)
def test_in_a_mask_non_zero_is_usable(encode):
    usable = holes((40, 60))
    usable[:12] = False
    check_mask(open_mask(encode(usable), pair_up(plain(40, 60), plain(40, 60))), usable)


def test_a_mask_of_the_sharp_image_is_pooled():
    pair = pair_up(plain(40, 60), plain(20, 30), ratio=2)
    check_mask(open_mask(holes((40, 60)), pair), pooled(holes((40, 60))))


def test_a_mask_of_the_sharp_image_follows_its_origin(placed):
    pair = pair_up(placed("a", (40, 60), grid(10)), placed("b", (20, 30), grid(20, 30, -20)))
    moved = np.pad(holes((40, 60)), [(2, 0), (0, 3)])[:40, 3:]
    check_mask(open_mask(holes((40, 60)), pair), pooled(moved))


def test_a_mask_of_a_warped_image_is_warped_too(placed):
    with pytest.warns(BluridWarning):
        pair = pair_up(placed("a", (50, 75), grid(10)), placed("b", (20, 30), grid(25)))
    finest = holes((50, 75)).repeat(2, 0).repeat(2, 1)
    check_mask(open_mask(holes((50, 75)), pair), finest.reshape(20, 5, 30, 5).all(axis=(1, 3)))


@pytest.mark.parametrize(
    ("place", "expected"),
    [
        (grid(20), lambda usable: usable),
        (grid(20, east=1e-7), lambda usable: usable),
        (grid(20, east=40), lambda usable: np.pad(usable, [(0, 0), (2, 0)])[:, :30]),
        (grid(60), lambda usable: usable.repeat(3, 0).repeat(3, 1)[:20, :30]),
        (grid(10), lambda usable: np.pad(pooled(usable), [(0, 10), (0, 15)])),
    ],
)
def test_a_georeferenced_mask_lies_where_it_says(tmp_path, placed, place, expected):
    pair = pair_up(placed("a", (40, 60), grid(10)), placed("b", (20, 30), grid(20)))
    path = gdal_write(tmp_path / "mask.tif", holes((1, 20, 30)).astype("u1"), **place)
    check_mask(open_mask(path, pair), expected(holes((20, 30))))


def test_a_mask_that_fits_nowhere_is_refused(placed):
    pair = pair_up(placed("a", (40, 60), grid(10)), placed("b", (20, 30), grid(20)))
    with pytest.raises(InputError, match=r"the mask \(9 x 9\) must have the size of"):
        open_mask(np.ones((9, 9)), pair)
    with pytest.raises(InputError, match=r"mask\.tif and .*b\.tif do not overlap"):
        open_mask(placed("mask", (20, 30), grid(20, east=5000)), pair)
