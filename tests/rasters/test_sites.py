"""With a tolerance, a costly pair is sampled and swept where few chunks need decoding."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasters.files import Counting
from support import convolve, error, gaussian, scene

import blurid
from blurid.estimation.sweep.checkpoint import fingerprints
from blurid.rasters.base import Window
from blurid.rasters.cache import Cached
from blurid.rasters.loader import Footprint, Images, TileDataset, blocks, lattice
from blurid.rasters.opening import open_raster
from blurid.rasters.pair import pair_up
from blurid.rasters.sites import Chunks, Sites

FOOTPRINT = Footprint((14, 14), 2, (-6, -6))


def costly(array, tile):
    source = Counting(open_raster(array))
    source.costly = True
    return Cached(source, (tile, tile))


def granule(*, sparing):
    sharp, blurred = (np.broadcast_to(np.uint16(1), (side, side)) for side in (10980, 5490))
    return Images(costly(sharp, 1024), costly(blurred, 640), (0,), (0,), sparing=sparing)


@given(
    sides=st.tuples(st.integers(50, 9000), st.integers(50, 9000)),
    chunk=st.tuples(st.floats(-500, 500), st.floats(0.5, 9000)),
    side=st.integers(4, 400),
    count=st.integers(1, 7),
)
def test_samples_lie_apart_and_inside_the_region(sides, chunk, side, count):
    region = Window(7, 11, *sides)
    if windows := Sites(region, [Chunks(*chunk)] * 2).lattice(side, count):
        assert len(windows) == count**2
        assert all(window.overlap(region) == window for window in windows)
        assert all(0 in one.overlap(other)[2:] for one, other in combinations(windows, 2))


def test_all_samples_of_a_granule_share_nine_tiles():
    images = granule(sparing=True)
    for side, count in ((384, 3), (64, 5), (80, 4)):
        for window in images.sample(FOOTPRINT, side, count):
            images.read(window, FOOTPRINT)
    tiles = {(tile.top // 1024, tile.left // 1024) for tile in images.sharp.source.reads}
    assert tiles == {(row, column) for row in (1, 5, 8) for column in (1, 5, 8)}


def test_a_whole_sweep_keeps_the_even_lattice():
    images = granule(sparing=False)
    assert images.sample(FOOTPRINT, 64, 5) == lattice(images.region(FOOTPRINT), 64, 5)


@pytest.mark.parametrize("sparing", [False, True])
def test_a_sweep_decodes_each_tile_of_a_granule_once(sparing):
    images = granule(sparing=sparing)
    tiles = TileDataset(images, FOOTPRINT, blocks(images.region(FOOTPRINT), (640, 640)))
    order = tiles.shuffled(0)
    assert sorted(order) == list(range(len(tiles)))
    for number in order:
        tiles[number]
    assert [r.source.reads.total() for r in (images.sharp, images.blurred)] == [121, 81]


def test_an_early_stop_decodes_a_small_part():
    kernel, ground = gaussian((5, 5), (0.6, 0.45)), scene((480, 480), slope=0.5).astype("f4")
    both = ground, convolve(np.tile(ground, (3, 3)), kernel, 0.01)[480:960, 480:960].astype("f4")
    sharp, blurred = (costly(np.tile(image, (10, 10)), 512) for image in both)
    fit = blurid.estimate(sharp, blurred, size=5, tolerance=0.02, block_size=170)
    assert error(fit.kernel, kernel) < 0.02
    assert 9 <= sharp.source.reads.total() <= 45  # Of 100, nearly all of which a lattice touches.


def test_an_early_stop_with_a_checkpoint_takes_its_fingerprints_from_a_few_tiles():
    images = granule(sparing=True)
    pair = pair_up(images.sharp, images.blurred, ratio=2)
    assert fingerprints(pair, images) != fingerprints(pair, granule(sparing=True), version=1)
    assert images.sharp.source.reads.total() <= 16  # Of 121.
