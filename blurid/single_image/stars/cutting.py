"""Cutting a stamp about each star, without its neighbours and the tracks that cross it."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from blurid.rasters.base import Patch, Window
from blurid.rasters.plateaus import Plateaus
from blurid.result.quality import Array
from blurid.single_image.drawn.fit import inverse
from blurid.single_image.drawn.stamps import Stamps
from blurid.single_image.image import Image
from blurid.single_image.stars.sources import finite_quantiles

_ROUNDS = 4
_LEAST_EXCESS = 4  # Of a neighbour, in the smoothed noise.
_OWN_VARIATION = 0.5  # The share by which a star's own wings may differ from the others'.


def cut_stamps(
    image: Image, places: Array, radius: int, sigma: float, *, on_nebula: bool = False
) -> tuple[Stamps, NDArray[np.bool_]]:
    """The stamps of the stars whose cores are clear, and which those are. `sigma` is a star's."""
    middles = np.rint(places).astype(int)

    def cut(read: Callable[[Window], Array], radius: int) -> Array:
        corners, side = (middles - radius).tolist(), 2 * radius + 1
        return np.array([read(Window(top, left, side, side))[0] for top, left in corners])

    values, variances = cut(image.pixels, radius), cut(image.variances, radius)
    seen = np.isfinite(values) & np.isfinite(variances)
    if (clip := Plateaus.of([Patch(values, seen)]).clip) is not None:
        seen &= values < clip
    if on_nebula:
        nebula, roughness = _nebula(cut(image.pixels, 2 * radius), radius)
        values, variances = values - nebula, variances * roughness[:, None, None] ** 2
        seen &= np.isfinite(variances)
    distances = np.hypot(*(np.indices(values.shape[1:]) - radius))
    skies = finite_quantiles(np.where(seen, values, np.nan)[:, distances > 0.6 * radius], 0.5)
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


def _nebula(wide: Array, radius: int) -> tuple[Array, Array]:
    """A quadric under each stamp, fitted robustly to the pixels about it, and the RMS it leaves.

    A plane would not do: the stars that show best lie in the nebula's hollows.
    """
    down, across = np.indices(wide.shape[1:]) / radius - 2
    terms = np.stack([down**0, down, across, down**2, down * across, across**2], -1)
    ring = abs(np.hypot(down, across) - 1.45) < 0.55
    values, design = wide[:, ring], terms[ring]
    left = values - (levels := finite_quantiles(values, 0.5)[:, None])
    for _ in range(_ROUNDS):
        spreads = np.nan_to_num(finite_quantiles(abs(left), 0.68), nan=np.inf) + 1e-100
        weights = np.nan_to_num(1 / (1 + (left / (2 * spreads[:, None])) ** 2))  # Cauchy's.
        weighted = design.T * weights[:, None]
        amounts = inverse(weighted @ design) @ weighted @ np.nan_to_num(values - levels)[..., None]
        left = values - levels - amounts[..., 0] @ design.T
    return np.inner(amounts[..., 0], terms[radius:-radius, radius:-radius]), spreads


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
