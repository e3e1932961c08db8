"""From an image to a finding for each band: tiles, a kernel, its witnesses, and the verdict."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.signal import correlate
from torch import Tensor

from blurid.result.quality import Array
from blurid.runtime.devices import upload
from blurid.runtime.errors import InputError
from blurid.runtime.threads import map_ahead
from blurid.single_image.blind import judgement
from blurid.single_image.blind.canvas import Canvas
from blurid.single_image.blind.refinement import FAINT, SPARSITY
from blurid.single_image.blind.scene import Scene
from blurid.single_image.blind.search import best_of, polished, search
from blurid.single_image.blind.tiles import LEAST_SIDE, Tile, choose
from blurid.single_image.findings import Finding
from blurid.single_image.image import Image
from blurid.single_image.settings import Settings

_LONGEST = 81
_SETTLED = 0.1


def find_kernels(image: Image, settings: Settings, device: torch.device) -> list[Finding]:
    """One finding for each band of `image`."""
    rows, columns = image.region[2:]
    if min(rows, columns) < LEAST_SIDE:
        raise InputError(
            f"the blind method needs at least {LEAST_SIDE} x {LEAST_SIDE} pixels, "
            f"got {rows} x {columns}"
        )
    most = min(_LONGEST, rows // 2), min(_LONGEST, columns // 2)
    if settings.size and (settings.size[0] > most[0] or settings.size[1] > most[1]):
        raise InputError(
            f"the blind method finds kernels of up to {most[0]} x {most[1]} in {rows} x {columns} "
            f"pixels, got size {settings.size[0]} x {settings.size[1]}"
        )
    return [_find(replace(image, bands=(band,)), settings, device) for band in image.bands]


def _find(image: Image, settings: Settings, device: torch.device) -> Finding:
    fitted, held_out = choose(image, settings.seed)
    if not fitted:
        raise InputError(
            f"band {image.bands[0] + 1} of {image.raster.name} has no detail to measure: it is "
            "flat along an axis, or nearly all masked or nodata"
        )
    tiles = _stacked(fitted, device)
    others = [_stacked([tile], device) for tile in held_out] or _halves(tiles)
    limit = _limit(tiles.shape[1:], settings.size)
    with closing(map_ahead(partial(search, limit=limit), [tiles, *others])) as solved:
        found, *checks = solved
    found, losers = best_of(tiles, found, [check.kernel for check in checks], limit)
    found = polished(tiles, found)
    kurtosis = Scene(Canvas(tiles, found.kernel.shape)).kurtosis(found.kernel)
    kernel, cut = _framed(found.kernel.cpu().numpy(), settings.size)
    witnesses = [loser.cpu().numpy() for loser in losers]
    noises = found.noise.cpu().numpy() * np.array([tile.unit for tile in fitted])
    noise = np.sqrt(np.mean(noises**2))
    variance = np.mean([float(np.nanvar(tile.pixels)) * tile.unit**2 for tile in fitted])
    r_squared = max(0.0, float(1 - noise**2 / variance))
    return Finding(
        kernel=kernel,
        deviations=judgement.deviations(kernel, witnesses),
        method="blind",
        noise=float(noise),
        r_squared=r_squared,
        pixels=int(tiles.isfinite().sum()),
        converged=float(found.last_move) < _SETTLED,
        prior={"penalty": "log", "order": 0, "lam": SPARSITY, "delta": FAINT, "nonnegative": True},
        warnings=judgement.warnings(
            kernel,
            witnesses,
            r_squared=r_squared,
            kurtosis=kurtosis,
            cut=cut,
            overlaid=any(tile.overlaid for tile in fitted),
            burnt=float(np.mean([tile.burnt for tile in fitted])),
        ),
        tiles=[tile.window for tile in fitted],
    )


def _stacked(tiles: Sequence[Tile], device: torch.device) -> Tensor:
    return upload(np.stack([tile.pixels for tile in tiles]), device)


def _halves(tiles: Tensor) -> list[Tensor]:
    """Two sets of tiles that share no pixel, each with half of the detail, near enough."""
    axis = 1 if tiles.shape[1] > tiles.shape[2] else 2
    detail = tiles.diff(dim=3 - axis).abs().nansum((0, 3 - axis)).cumsum(0)
    middle = int(torch.searchsorted(detail, detail[-1] / 2))
    halves = [
        half[half.diff().abs().gt(0).sum((1, 2)) >= LEAST_SIDE**2 // 4]
        for half in tiles.tensor_split([middle], axis)
    ]
    return [half for half in halves if len(half) and half.shape[axis] >= LEAST_SIDE // 3]


def _limit(shape: Sequence[int], size: tuple[int, int] | None) -> tuple[int, int]:
    """How far a kernel may reach from its centroid, which need not be its window's middle."""
    if size:
        return 3 * size[0] // 4 + 2, 3 * size[1] // 4 + 2
    return min(_LONGEST // 2, shape[0] // 5), min(_LONGEST // 2, shape[1] // 5)


def _framed(kernel: Array, size: tuple[int, int] | None) -> tuple[Array, float]:
    """`kernel` in its final window, and the share of it that is left out.

    The window is centred on the centroid, unless one of the given `size` holds more elsewhere.
    """
    places = np.indices(kernel.shape)
    centre = (places * kernel).sum((1, 2)).round().astype(int)
    if size is None:
        reach = abs(places[:, kernel > 0] - centre[:, None]).max(1) + 1
        size = min(2 * int(reach[0]) + 1, _LONGEST), min(2 * int(reach[1]) + 1, _LONGEST)
    wide = np.pad(kernel, [(side, side) for side in size])
    held = correlate(wide, np.ones(size), "valid")
    centred = centre + size - np.floor_divide(size, 2)
    distance = np.hypot(*(np.indices(held.shape) - centred[:, None, None]))
    top, left = np.unravel_index((held - 0.002 * distance).argmax(), held.shape)
    window = wide[top : top + size[0], left : left + size[1]]
    return window / window.sum(), float(1 - window.sum())
