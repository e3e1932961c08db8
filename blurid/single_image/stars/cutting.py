"""Cutting a stamp about each star, without its neighbours and the tracks that cross it."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from blurid.rasters.base import Patch, Window
from blurid.rasters.plateaus import Plateaus
from blurid.result.quality import Array
from blurid.runtime.errors import quiet
from blurid.single_image.drawn.stamps import Stamps
from blurid.single_image.image import Image

_LEAST_EXCESS = 4  # Of a neighbour, in the smoothed noise.
_OWN_VARIATION = 0.5  # The share by which a star's own wings may differ from the others'.


def cut_stamps(
    image: Image, places: Array, radius: int, sigma: float
) -> tuple[Stamps, NDArray[np.bool_]]:
    """The stamps of the stars whose cores are clear, and which those are. `sigma` is a star's."""
    middles, side = np.rint(places).astype(int), 2 * radius + 1
    windows = [
        Window(row - radius, column - radius, side, side) for row, column in middles.tolist()
    ]
    values = np.array([image.pixels(window)[0] for window in windows])
    variances = np.array([image.variances(window)[0] for window in windows])
    seen = np.isfinite(values) & np.isfinite(variances)
    if (clip := Plateaus.of([Patch(values, seen)]).clip) is not None:
        seen &= values < clip
    distances = np.hypot(*(np.indices((side, side)) - radius))
    with quiet(RuntimeWarning):  # A mask may leave a stamp no sky.
        skies = np.nanmedian(np.where(seen, values, np.nan)[:, distances > 0.6 * radius], 1)
    above = np.where(seen, values - np.nan_to_num(skies)[:, None, None], 0.0)
    core = distances <= 2 * sigma + 0.5
    fluxes = above[:, core].sum(1).clip(1e-300)

    foreign = _foreign(above, seen, fluxes, sigma)
    whole = seen[:, distances <= sigma + 0.5].all(1) & np.isfinite(skies)
    clear = whole & ~foreign[:, core].any(1)
    if not clear.any():  # Then they are alike in it, and it is no neighbour.
        clear, foreign = whole, foreign & ~core
    variances = np.where(seen & ~foreign, variances, np.inf)
    parts = above, variances, places - middles, fluxes, np.zeros(len(places))
    return Stamps(*(each[clear] for each in parts)), clear


def _foreign(
    above: Array, seen: NDArray[np.bool_], fluxes: Array, sigma: float
) -> NDArray[np.bool_]:
    """Where a stamp has clearly more light than the others, or than its own far side if alone."""
    smooth = ndimage.gaussian_filter(above, max(sigma / 2, 0.7), axes=(1, 2))
    if len(above) < 3:
        expected = smooth[:, ::-1, ::-1]
    else:
        brightest = np.argsort(-fluxes)[: max(len(above) // 3, 3)]
        expected = np.multiply.outer(
            fluxes, np.median(smooth[brightest].T / fluxes[brightest], -1).T
        )
    # The stars lie up to a pixel apart in their stamps.
    allowed = (1 + _OWN_VARIATION) * ndimage.maximum_filter(expected, 3, axes=(1, 2)).clip(0)
    noise = -np.quantile((smooth - expected)[seen], 0.16) if seen.any() else 0.0
    excess = smooth > allowed + _LEAST_EXCESS * max(noise, 0) + 1e-4 * smooth.max(
        (1, 2), keepdims=True
    )
    return np.asarray(ndimage.maximum_filter(excess, 2 * round(sigma) + 1, axes=(1, 2)))
