"""The halves of a real pair, whose truth is unknown, set against each other."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from blurid.estimation.api import estimate
from blurid.result.fit import Fit

REAL_PAIRS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "Sentinel-2": ("sentinel2/B08.tif", "sentinel2/B8A.tif", {}),
    "Sentinel-2, Malmö": ("sentinel2_malmo/B08.tif", "sentinel2_malmo/B8A.tif", {}),
    "Landsat 8, cloudy": ("landsat8_cloudy/B8.tif", "landsat8_cloudy/B3.tif", {}),
    "Landsat 8, Elkton": ("landsat8_elkton/B8.tif", "landsat8_elkton/B3.tif", {}),
    "WorldView-2": ("spacenet/pan1.tif", "spacenet/ms1.tif", {"band": 2}),
    "Aerial, Sentinel-2": (
        "three_sensors/aerial_1.tif",
        "three_sensors/sentinel2.tif",
        {"band": 1},
    ),
    "DECam 04": ("decam/DEC-OBS04e.mini.fits", "decam/DEC-OBS04a.mini.fits", {}),
    "DECam 18": ("decam/DEC-OBS18a.mini.fits", "decam/DEC-OBS18b.mini.fits", {}),
    **{
        name: (f"photo_pairs/{name}H.PNG", f"photo_pairs/{name}L.PNG", {"band": 2})
        for name in ("NikonD5500_001", "NikonD5500_040", "iPhoneX_001", "iPhoneX_040")
    },
}
"""The sharp file, the blurred file and the options of each."""

_VARYING = {"blur-varies", "parts-disagree", "second-kernel"}


class Halves(NamedTuple):
    gap: float
    """Between their FWHMs, as a share, on the axis and for the cut with the highest `score`."""
    score: float
    """The same in standard errors."""
    codes: list[str]
    """Of the whole pair's diagnostics."""

    @property
    def honest(self) -> bool:
        return self.score <= 3 or not _VARYING.isdisjoint(self.codes)


def halves(sharp: Path, blurred: Path, **options: Any) -> Halves:
    """Top against bottom, and left against right, all in the window of the whole pair."""
    whole = estimate(sharp, blurred, **options)
    options["size"], shape, found = tuple(whole.layout.size), whole.layout.shape, []
    for places, side in zip(np.indices(shape), shape, strict=True):
        masks = places < side // 2, places >= side // 2
        found += _gaps(*(estimate(sharp, blurred, mask=mask, **options) for mask in masks))
    score, gap = max(found)
    return Halves(gap, score, [each.code for each in whole.diagnostics])


def _gaps(*fits: Fit) -> list[tuple[float, float]]:
    widths = np.array([fit.bands[0].fwhm for fit in fits])
    errors = np.linalg.norm([fit.bands[0].standard_errors.fwhm for fit in fits], axis=0)
    gaps = np.ptp(widths, axis=0)
    return list(zip((gaps / errors).tolist(), (gaps / widths.mean(0)).tolist(), strict=True))
