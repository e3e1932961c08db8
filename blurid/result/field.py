"""Kernels together with the geometry that says where, and on which grid, each applies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

_MERIDIAN = ("north", "south")


class Uncertainty(NamedTuple):
    """What a fit knows of the limits of one band's kernel."""

    mtf_errors: NDArray[np.float64]
    """The MTF's standard error, down and across, at even steps from 0 to Nyquist."""
    residuals: NDArray[np.float64] | None = None
    """The spectrum of a pair's residuals, in FFT order and the blurred image's true units."""
    flagged: bool = False
    """Whether a diagnostic says that the kernel may not be the image's blur."""
    guessed: float = 0.0
    """The relative error of a blind kernel, and 0 for one that was measured."""

    def transposed(self) -> "Uncertainty":
        residuals = None if self.residuals is None else self.residuals.T
        return self._replace(mtf_errors=self.mtf_errors[::-1], residuals=residuals)

    def mirrored(self) -> "Uncertainty":
        """Along either axis, since a spectrum is symmetric about its origin."""
        if self.residuals is None:
            return self
        return self._replace(residuals=np.roll(self.residuals[::-1], 1, 0))


@dataclass(frozen=True)
class KernelField:
    """One kernel per band and grid cell. A single kernel is a field of one cell.

    Along each axis, blurred pixel i is the convolution of the sharp image sampled at sharp pixel
    ``anchor + ratio * i``, and the centre of that blurred pixel lies `phase` sharp pixels further
    on. A kernel that moves nothing therefore has its centroid at ``size // 2 - phase``.
    """

    taps: Tensor
    """Float64, (grid rows, grid columns, bands, rows, columns), on the sharp image's grid."""
    ratio: int = 1
    phase: tuple[float, float] = (0.0, 0.0)
    extent: tuple[float, float, float, float] = (0.0, 0.0, 1.0, 1.0)
    """Top, left, bottom and right of the grid, as fractions of the blurred image's sides."""
    axes: tuple[str, str] | None = None
    """The compass directions of a step down and a step right, if they are known."""
    band_numbers: tuple[int, ...] = ()
    band_names: tuple[str, ...] = ()
    """The blurred image's bands that the kernels are for, as far as that is known."""
    gamma: float | str | None = None
    """The curve that was taken off the images before the kernels were found."""
    uncertainties: tuple[Uncertainty, ...] = ()
    """One for each band, if the kernels come from a fit."""
    pixel_sizes: tuple[tuple[float, float], ...] = ()
    """For each band, that of the blurred image of the fit: down and across, in metres."""
    oversampling: float | None = None
    """The taps to a pixel, if a bare kernel's file or the caller states them."""
    tap_angles: tuple[float, float] | None = None
    """From one tap to the next on the sky, down and across, in arcseconds."""

    def of_bands(self, order: Sequence[int]) -> "KernelField":
        """The kernels at these indexes, for the bands of an image in turn."""
        return replace(
            self,
            taps=self.taps[:, :, list(order)],
            band_numbers=(),
            band_names=(),
            uncertainties=self.uncertainties and tuple(self.uncertainties[n] for n in order),
            pixel_sizes=self.pixel_sizes and tuple(self.pixel_sizes[n] for n in order),
        )

    def facing(self, axes: tuple[str, str] | None) -> "KernelField":
        """The same blur on the ground, for an image with these axes."""
        if self.axes is None or axes is None or self.axes == axes:
            return self
        if (self.axes[0] in _MERIDIAN) != (axes[0] in _MERIDIAN):
            top, left, bottom, right = self.extent
            turned = replace(self, taps=self.taps.permute(1, 0, 2, 4, 3), axes=self.axes[::-1])
            turned = replace(turned, phase=self.phase[::-1], extent=(left, top, right, bottom))
            return replace(
                turned,
                uncertainties=tuple(each.transposed() for each in self.uncertainties),
                pixel_sizes=tuple(size[::-1] for size in self.pixel_sizes),
            ).facing(axes)
        taps, phase, extent = self.taps, list(self.phase), list(self.extent)
        known = self.uncertainties
        for axis in (0, 1):
            if self.axes[axis] != axes[axis]:
                # An even side gets one more tap, since only an odd one has its origin midway.
                more = [0, 0, 0, 0]
                more[3 - 2 * axis] = 1 - taps.shape[3 + axis] % 2
                taps, phase[axis] = (
                    torch.nn.functional.pad(taps, more).flip(axis, 3 + axis),
                    -phase[axis],
                )
                extent[axis], extent[axis + 2] = 1 - extent[axis + 2], 1 - extent[axis]
                known = tuple(each.mirrored() for each in known)
        (down, across), (top, left, bottom, right) = phase, extent
        flipped = replace(self, taps=taps, phase=(down, across), extent=(top, left, bottom, right))
        return replace(flipped, axes=axes, uncertainties=known)

    def blend(self, axis: int, positions: ArrayLike) -> Tensor:
        """Each cell's share, (cells, positions), at fractions of the image's side along `axis`.

        Shares are linear between the cells' centres, constant beyond them, and sum to one.
        """
        return torch.from_numpy(self._hats(axis, np.asarray(positions, dtype=float)))

    def shares(self, axis: int, pixels: ArrayLike, length: int) -> NDArray[np.float64]:
        """As `blend`, at the centres of these pixels of an image with `length` along `axis`."""
        return self._hats(axis, (np.asarray(pixels) + 0.5) / length)

    def at(self, row: float, column: float) -> Tensor:
        """The kernels, (bands, rows, columns), at a position given in fractions of the sides."""
        down, across = self.blend(0, [row])[:, 0], self.blend(1, [column])[:, 0]
        return torch.einsum("i,j,ijbrc->brc", down, across, self.taps)

    def _hats(self, axis: int, positions: NDArray[np.float64]) -> NDArray[np.float64]:
        cells = self.taps.shape[axis]
        start, stop = self.extent[axis], self.extent[axis + 2]
        centres = start + (stop - start) * (np.arange(cells) + 0.5) / cells
        return np.stack([np.interp(positions, centres, unit) for unit in np.eye(cells)])
