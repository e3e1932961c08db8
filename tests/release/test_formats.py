"""Every file in tests/formats was written by a release, and is never written again."""

import shutil

import numpy as np
import pytest
import tifffile
from estimation.pairs import estimate
from support import ROOT, error

import blurid

FORMATS = ROOT / "tests" / "formats"


def assert_holds(record, stored, tolerance=0.0):
    """`record` has all that `stored` has. Later versions may add keys."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"version"}:
            assert_holds(record[key], stored[key], tolerance)
    elif isinstance(stored, list):
        for pair in zip(record, stored, strict=True):
            assert_holds(*pair, tolerance)
    elif isinstance(stored, float):
        assert record == pytest.approx(stored, rel=tolerance, abs=tolerance / 100)
    else:
        assert record == stored


def stored_record(path):
    with tifffile.TiffFile(path) as tiff:
        return tiff.shaped_metadata[0]["blurid"]


@pytest.mark.parametrize("path", sorted(FORMATS.glob("kernel-*.tif")), ids=lambda path: path.stem)
def test_a_kernel_file_opens_whole_and_survives_saving(path, tmp_path):
    blurid.load(path).save(tmp_path / "again.tif")
    for fit in map(blurid.load, (path, tmp_path / "again.tif")):
        assert np.array_equal(fit.kernel, tifffile.imread(path))
        assert_holds(fit.to_dict(), stored_record(path))


def test_bands_and_cells_keep_their_places():
    fit = blurid.load(FORMATS / "kernel-v1-bands-grid.tif")
    assert fit.kernel.shape == (2, 3, 2, 5, 5)
    assert error(fit.kernel_at(0, 0), fit.kernel[0, 0]) == 0
    assert [band.cells[1][2].gain for band in fit.bands] == pytest.approx([1, 3], rel=0.02)


def test_a_kernel_at_ratio_2_keeps_its_geometry():
    field = blurid.load(FORMATS / "kernel-v1-ratio-2.tif").field
    assert (field.taps.shape, field.ratio, field.phase) == ((1, 1, 1, 6, 6), 2, (0.5, 0.5))


def resumed(pair, checkpoint, folder, block_size):
    """The fit from a checkpoint that has 8 of 16 blocks, which must read only the rest."""
    state, seen = shutil.copy(FORMATS / checkpoint, folder), []
    options = {"size": 5, "block_size": block_size, "checkpoint": state, "callback": seen.append}
    fit = estimate(*np.load(FORMATS / pair), **options)
    assert [progress.blocks for progress in seen] == list(range(9, 17))
    return fit


def assert_within_a_quarter_error(fit, finished):
    """The blocks that are left are weighed by today's model, so the kernel cannot be the same."""
    stated = stored_record(finished)["bands"][0]["standard_errors"]["kernel"]
    assert error(fit.kernel, tifffile.imread(finished)) < stated / 4


@pytest.mark.parametrize(
    ("checkpoint", "kernel"),
    [("v1-half-way", "v1-resumed"), ("v3-release-half-way", "v2-release")],
)
def test_a_checkpoint_stopped_half_way_resumes_to_its_releases_kernel(checkpoint, kernel, tmp_path):
    fit = resumed("cloudy-pair.npy", f"checkpoint-{checkpoint}.npz", tmp_path, 30)
    assert_within_a_quarter_error(fit, finished := FORMATS / f"kernel-{kernel}.tif")
    dropped = stored_record(finished)["bands"][0]["dropped"]
    assert 0 < dropped <= fit.bands[0].dropped < 1.5 * dropped  # A cloud's rim now goes with it.


def test_a_finished_checkpoint_gives_its_releases_kernel_under_that_prior(tmp_path):
    state = shutil.copy(FORMATS / "checkpoint-v3-release-finished.npz", tmp_path)
    fit = estimate(*np.load(FORMATS / "cloudy-pair.npy"), size=5, block_size=30, checkpoint=state)
    released = blurid.load(FORMATS / "kernel-v2-release.tif")
    assert error(blurid.refit(fit, **released.bands[0].prior).kernel, released.kernel) < 1e-7
    assert fit.bands[0].dropped == released.bands[0].dropped > 0


def test_a_checkpoint_of_version_4_resumes_to_its_kernel(tmp_path):
    fit = resumed("faulty-pair.npy", "checkpoint-v4-half-way.npz", tmp_path, 48)
    released = blurid.load(FORMATS / "kernel-v3-resumed.tif")
    assert error(blurid.refit(fit, **released.bands[0].prior).kernel, released.kernel) < 1e-5
    assert fit.diagnostics == released.diagnostics


def test_the_warnings_of_an_older_kernel_file_get_their_codes():
    fit = blurid.load(FORMATS / "kernel-v2-release-misfit.tif")
    assert [(each.code, each.message) for each in fit.diagnostics] == [("misfit", *fit.warnings)]


def test_a_corrected_kernel_keeps_its_corrections():
    made = blurid.load(FORMATS / "kernel-v2-resumed.tif").bands[0].corrections
    assert all((made.whitening, made.sharp_noise, made.lighting, made.plateaus))
    assert made.displacement.rotation == pytest.approx(-0.9, abs=0.3)


@pytest.mark.parametrize("version", [2, 3])
def test_a_checkpoint_with_corrections_resumes_to_its_kernel(version, tmp_path):
    fit = resumed("faulty-pair.npy", f"checkpoint-v{version}-half-way.npz", tmp_path, 48)
    finished = FORMATS / "kernel-v2-resumed.tif"
    assert_within_a_quarter_error(fit, finished)
    assert_holds(
        fit.to_dict()["bands"][0]["corrections"],
        stored_record(finished)["bands"][0]["corrections"],
        1e-5,
    )
