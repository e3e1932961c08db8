"""Equations with a weight for each, and the sums that they give by the products with X."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.filters import Filter, causal, neighbourhoods, predictor
from blurid.convolution.packed import Packed, Packing
from blurid.convolution.products import Products
from blurid.convolution.toeplitz import lags_of, periodogram
from blurid.estimation.equations import BIN, Equations, pool
from blurid.estimation.sums import Sums
from blurid.optim.moments import Moments
from blurid.rasters.base import Window
from blurid.runtime.caching import cached
from blurid.runtime.devices import batch_bytes, upload

FLATTENING = Filter([[1.0, -0.45], [-0.45, 0.0]])
"""It leaves the spectrum of most scenes roughly flat."""

_STEEP = 0.25  # The share of what that leaves, below which a longer filter is worth its time.


@dataclass(frozen=True)
class Weighted:
    """The misfit Σ w (f ∗ (y − h ∗ x) − b)², for the filter f of `whitening`."""

    equations: Equations
    weights: Tensor
    """Of each blurred pixel. They are zero where f lacks a neighbour."""
    whitening: Filter | None = None
    flattening: Filter = FLATTENING
    """A taper leaks strong frequencies into weak ones. So the spectrum is taken behind this filter,
    which is then divided out: prewhitening and recolouring."""

    def filtered(self, images: Tensor) -> Tensor:
        return self.whitening.apply(images) if self.whitening else images

    def against(self, residuals: Tensor, *, pooled: bool = False) -> Tensor:
        """Σ w r x, Σ w r² and Σ w r for `filtered` residuals, (tiles, N + 2) unless `pooled`."""
        weighted = residuals * self.weights
        spread = self.whitening.adjoint(weighted) if self.whitening else weighted
        gradient = self.equations.products.adjoint(spread, pooled=pooled).flatten(-2)
        scalars = torch.stack([total(weighted * residuals), total(weighted)], -1)
        return torch.cat([gradient, scalars.sum(0) if pooled else scalars], -1)

    def at(self, lines: Tensor) -> Tensor:
        """`against` the residuals of each tile's kernel and intercept, (tiles, N + 1)."""
        plain = self.equations.residuals(lines[:, :-1].unflatten(1, self.equations.size))
        return self.against(self.filtered(plain).sub_(_each(lines[:, -1], plain)))

    def variances(self) -> tuple[float, float]:
        """Those of the unfiltered images. The sharp one's is the mean over the taps."""
        equations, weights = self.equations, self.weights
        count = total(weights).sum().clamp(min=1e-30)
        squares = Products(equations.x.square(), equations.size, equations.stride)
        means, powers = (
            each.adjoint(weights, pooled=True) / count for each in (equations.products, squares)
        )
        y, yy = (
            total(weights * each).sum() / count for each in (equations.y, equations.y.square())
        )
        sharp, blurred = (
            torch.stack([(powers - means**2).mean(), yy - y**2]).clamp(min=1e-14).tolist()
        )
        return sharp, blurred

    def to(self, device: torch.device) -> "Weighted":
        """A copy with no more than `at` needs."""
        x, y, weights = (
            each.to(device) for each in (self.equations.x, self.equations.y, self.weights)
        )
        return Weighted(
            Equations(x, y, self.equations.size, self.equations.stride), weights, self.whitening
        )

    def tables(self) -> Sums:
        """The exact sums of each tile, at the cost of N² for each pixel."""
        equations, stride = self.equations, self.equations.stride
        x = self.whitening.dilated(stride).apply(equations.x) if self.whitening else equations.x
        windows = x.unfold(1, equations.size[0], stride).unfold(2, equations.size[1], stride)
        packing, y = Packing(equations.size, stride), self.filtered(equations.y)
        table = x.new_zeros(len(x), packing.taps + 2, packing.taps + 2)
        rows = max(batch_bytes(x.device) // (8 * windows[:, 0].numel()), 1)
        for some, seen, weights in zip(
            *(each.split(rows, 1) for each in (windows, y, self.weights)), strict=True
        ):
            z = pad(some.flatten(-2).flip(-1), (0, 2), value=1.0)
            z[..., -2] = seen
            z = z.mul_(weights.sqrt()[..., None]).flatten(1, 2)
            table.baddbmm_(z.mT, z)
        return Sums.of(Packed.of(Moments(table), packing))

    @cached
    def curvature(self) -> Sums:
        """The part of the sums that y does not enter."""
        equations, bins = self.equations, pool(self.weights)
        count, size, stride = total(bins), equations.size, equations.stride
        mean = total(bins * equations.level) / count.clamp(min=1e-30)
        # Only the bins and half a bin around them have a say.
        top, left = ((side - stride) // 2 - BIN * stride // 2 for side in size)
        taper = _taper(bins, stride)
        flat = self.flattening.apply(equations.x, _each(-mean * self.flattening.gain, bins))
        inside = Window(top, left, *taper.shape[1:]).overlap(Window(*self.flattening.filled(flat)))
        taper = taper[:, *inside.slices(Window(top, left, 0, 0))]
        if equations.valid is not None:
            taper.mul_(self.flattening.reaches(equations.valid)[:, *inside.slices()])
        power = periodogram(flat[:, *inside.slices()], taper, size)
        grid = power.shape[1], 2 * power.shape[2] - 2
        colour = self.whitening.power(*grid, stride) if self.whitening else 1.0
        power *= upload(colour / self.flattening.power(*grid), power.device)
        # The mean is kept apart, so that taking out any other one leaves no negative variance.
        mean *= self.whitening.gain if self.whitening else 1.0
        scale = count / total(
            torch.linalg.vector_norm(taper, dim=-1, keepdim=True).square_()
        ).clamp(min=1e-30)
        lags = lags_of(power, size).mul_(scale[:, None, None]) + (count * mean**2)[:, None, None]
        sides = lags.new_zeros(len(lags), 2, size[0] * size[1] + 2)
        sides[:, 1, :-2], sides[:, 1, -1] = (count * mean)[:, None], count
        return Sums(lags, sides, Packing(size, stride))


def _taper(bins: Tensor, stride: int) -> Tensor:
    """The root of the mean weight, interpolated from the `bins`' middles to the sharp pixels."""
    ramp = (torch.arange(BIN * stride, dtype=bins.dtype, device=bins.device) + 0.5) / (BIN * stride)
    roots = pad(bins.sqrt() / BIN, (1, 1, 1, 1)).unsqueeze(-1)
    lines = torch.lerp(roots[:, :, :-1], roots[:, :, 1:], ramp).flatten(2)
    return torch.lerp(lines[:, :-1, None], lines[:, 1:, None], ramp[:, None]).flatten(1, 2)


def flattening_for(equations: Equations) -> Filter:
    """The usual filter, or for a resampled or a soft image its own prediction error."""
    known = torch.ones_like(equations.x) if equations.valid is None else equations.valid.float()
    if not (found := neighbourhoods(equations.x, known, 2)):
        return FLATTENING
    covariance = found[0] + 1e-12 * np.eye(len(found[0]))
    usual = np.zeros(len(covariance))
    usual[[-1, -2, -6]] = np.ravel(FLATTENING.taps)[:3]
    # Damping moves its zeros off the unit circle, so that it can be divided out.
    down, across = np.divmod(np.arange(len(usual)), 5)
    own = predictor(covariance) * 0.98 ** (3 * (2 - down) + 2 - across)
    steep = own @ covariance @ own < _STEEP * (usual @ covariance @ usual)
    return causal(own, 2) if steep else FLATTENING


def total(images: Tensor) -> Tensor:
    """Of each image, in double precision."""
    return images.sum(-1).sum(-1, dtype=torch.float64)


def _each(values: Tensor, like: Tensor) -> Tensor:
    return values.to(like)[:, None, None]
