"""One band of a batch of tiles, seen as equations for the kernel."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.filling import filled
from blurid.convolution.filters import Filter
from blurid.convolution.outline import Size, whole_footprints
from blurid.convolution.products import Products
from blurid.rasters.base import Window
from blurid.rasters.loader import Footprint, Images, Plane, Tile
from blurid.runtime.arrays import is_narrow, magnified
from blurid.runtime.caching import cached
from blurid.runtime.devices import HOST, upload
from blurid.runtime.errors import InputError

BIN = 8
"""The side of the squares of blurred pixels over which residuals and texture are averaged."""

_LAPLACIAN = Filter([[0, -0.25, 0], [-0.25, 1, -0.25], [0, -0.25, 0]], (1, 1))

FARTHEST = 1e9
"""A pixel this many times larger than the others is an unmarked nodata value."""


class Units(NamedTuple):
    """Pixels enter the sums as (value − centre) / spread, which keeps them near 0 and 1."""

    centre: float
    spread: float


@dataclass(frozen=True)
class Equations:
    """Each usable blurred pixel gives one. All is (tiles, rows, columns), and 0 where not valid."""

    x: Tensor
    """The sharp pixels in their `Units`, with the halo."""
    y: Tensor
    size: Size
    stride: int
    valid: Tensor | None = None
    """Which of `x` are, unless all are."""
    usable: Tensor | None = None
    """The valid blurred pixels whose whole footprint is valid too, unless all are."""
    variance: Tensor | None = None
    """That of each blurred pixel's noise, if it is known."""

    @staticmethod
    def of(
        tiles: Sequence[Tile],
        band: int,
        footprint: Footprint,
        units: tuple[Units, Units],
        dtype: torch.dtype = torch.float32,
        device: torch.device = HOST,
    ) -> "Equations":
        """Smaller tiles are filled out with pixels that are not valid."""
        window = Window(0, 0, *(max(tile.window[axis] for tile in tiles) for axis in (2, 3)))
        sharp, blurred = zip(*(tile.band(band) for tile in tiles), strict=True)
        x, valid = _stacked(sharp, footprint.halo(window), units[0], dtype, device)
        y, usable = _stacked(blurred, window, units[1], dtype, device)
        found = Equations(x, y, footprint.size, footprint.stride, valid, usable)
        if maps := [(tile.variance.values[band], None) for tile in tiles if tile.variance]:
            variance, _ = _stacked(maps, window, Units(0, units[1].spread ** 2), dtype, device)
            found = replace(
                found, variance=variance if usable is None else variance.where(usable, 1)
            )
        return found if valid is None else found.only(whole_footprints(valid, *footprint[:2]))

    def check(
        self, tiles: Sequence[Tile], images: Images, band: int, units: tuple[Units, Units]
    ) -> None:
        """Refuse pixels so far from the rest that the sums would keep nothing else."""
        if not self.extreme <= FARTHEST:
            refuse_far_values(tiles, images, band, units)

    @property
    def extreme(self) -> Tensor:
        """The largest magnitude in either image."""
        return torch.stack([*self.x.aminmax(), *self.y.aminmax()]).abs().max()

    def only(self, kept: Tensor) -> "Equations":
        usable = kept if self.usable is None else self.usable & kept
        return replace(self, y=self.y * usable, usable=usable)

    def without_sharp(self, squares: Tensor, side: int) -> "Equations":
        """With the sharp pixels filled in smoothly under some `squares` of blurred ones."""
        (top, left), (rows, columns) = ((n - self.stride) // 2 for n in self.size), self.x.shape[1:]
        gone = magnified(squares, side * self.stride)
        known = ~pad(gone, (left, columns - left - gone.shape[2], top, rows - top - gone.shape[1]))
        return replace(self, x=filled(self.x, known if self.valid is None else known & self.valid))

    @cached
    def products(self) -> Products:
        return Products(self.x, self.size, self.stride)

    @cached
    def mask(self) -> Tensor:
        """`usable`, also where all are."""
        return torch.ones_like(self.y, dtype=torch.bool) if self.usable is None else self.usable

    def masked(self, images: Tensor) -> Tensor:
        """`images`, set to zero in place where there is no equation."""
        return images if self.usable is None else images.mul_(self.usable)

    def predicted(self, h: Tensor) -> Tensor:
        """The sharp pixels through `h`, which is one kernel, or one for each tile."""
        return self.masked(self.products.forward(h))

    def residuals(self, h: Tensor, intercept: Tensor | float = 0.0) -> Tensor:
        return self.masked(torch.sub(self.y, self.products.forward(h)).sub_(intercept))

    @cached
    def counts(self) -> Tensor:
        """The equations in each bin."""
        if self.usable is not None:
            return pool(self.usable.to(self.y))
        sides = (np.minimum(n - np.arange(0, n, BIN), BIN) for n in self.y.shape[1:])
        return upload(np.outer(*sides), self.y.device).to(self.y).expand(len(self.y), -1, -1)

    def mean(self, images: Tensor) -> Tensor:
        """In each bin, of `images` that are zero where there is no equation."""
        return pool(images) / self.counts.clamp(min=1)

    def covariance(self, first: Tensor, second: Tensor) -> Tensor:
        means = self.mean(first)
        return self.mean(first * second) - means * (means if second is first else self.mean(second))

    def spread(self, images: Tensor) -> Tensor:
        """The variance in each bin."""
        return self.covariance(images, images).clamp_(min=0)

    def telling(self, residuals: Tensor) -> Tensor:
        """Near 1 in the bins that a kernel explains, and near 0 where it is noise or wrong."""
        predicted = self.spread(self.y - residuals)
        explained = predicted / (predicted + self.spread(residuals) + 1e-30)
        return explained.square_() * self.counts / BIN**2

    @cached
    def sharp(self) -> Tensor:
        """The sharp pixel in the middle of each window."""
        (top, left), step = ((side - 1) // 2 for side in self.size), self.stride
        middles = self.x[:, top::step, left::step][:, : self.y.shape[1], : self.y.shape[2]]
        return middles if self.usable is None else middles * self.usable

    @cached
    def level(self) -> Tensor:
        """The mean of the sharp image in each bin."""
        return self.mean(self.sharp)

    @cached
    def texture(self) -> Tensor:
        """The variance of the sharp image in each bin."""
        return (self.mean(self.sharp.square()) - self.level.square()).clamp_(min=0)

    @cached
    def detail(self) -> Tensor:
        """The mean square of the sharp image's Laplacian in each bin."""
        squares, (rows, columns) = _LAPLACIAN.apply(self.x).square_(), self.y.shape[1:]
        if self.valid is not None:
            squares *= _LAPLACIAN.reaches(self.valid)
        (top, left), step = (max(side - self.stride, 0) // 2 for side in self.size), self.stride
        sums = pool(squares[:, top : top + step * rows, left : left + step * columns], step * BIN)
        missing = (0, self.counts.shape[2] - sums.shape[2], 0, self.counts.shape[1] - sums.shape[1])
        return pad(sums, missing) / (step * BIN) ** 2


def refuse_far_values(
    tiles: Sequence[Tile], images: Images, band: int, units: tuple[Units, Units]
) -> None:
    for tile in tiles:
        for name, plane, own in zip(images.names(band), tile.band(band), units, strict=True):
            values, valid = upload(plane[0], HOST).numpy(), plane[1]
            if (pixels := np.ravel(values if valid is None else values[upload(valid, HOST)])).size:
                value = pixels[abs(pixels.astype(float)).argmax()]
                if abs(float(value)) > FARTHEST * max(map(abs, own)):
                    raise InputError(
                        f"{name} has pixels of {value!s}, far from all others; "
                        f"if they mark missing data, pass --nodata={value!s}"
                    )


def pool(pixels: Tensor, side: int = BIN) -> Tensor:
    """The sum over each square of this `side`."""
    rows, columns = pixels.shape[-2:]
    if rows % side:
        pixels = pad(pixels, (0, 0, 0, -rows % side))
    lines = pad(pixels.unflatten(-2, (-1, side)).sum(-2), (0, -columns % side))
    return torch.matmul(lines.unflatten(-1, (-1, side)), lines.new_ones(side))


def pixels_of(bins: Tensor, like: Tensor) -> Tensor:
    """A map of bins as a map of pixels."""
    return magnified(bins, BIN)[..., : like.shape[-2], : like.shape[-1]]  # type: ignore[no-any-return]


def _stacked(
    planes: Sequence[Plane], window: Window, units: Units, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor | None]:
    shape = len(planes), *window[2:]
    stored = [upload(values, device) for values, _ in planes]
    # A wide type is centred before it is narrowed, or a large mean would eat the signal.
    working = dtype if is_narrow(stored[0]) else torch.float64
    pixels, valid = torch.empty(shape, dtype=working, device=device), None
    if any(mask is not None or values.shape != shape[1:] for values, mask in planes):
        valid = torch.zeros(shape, dtype=torch.bool, device=device)
    for n, (values, (_, mask)) in enumerate(zip(stored, planes, strict=True)):
        place = n, slice(values.shape[0]), slice(values.shape[1])
        pixels[place] = values
        if valid is not None:
            valid[place] = True if mask is None else upload(mask, device)
    if valid is not None:
        pixels.masked_fill_(~valid, units.centre)
    return pixels.sub_(units.centre).mul_(1 / units.spread).to(dtype), valid
