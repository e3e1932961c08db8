"""A quick fit on a sample: S3MG's steps on the products with X, under a quadratic prior."""

import math

import torch
from torch import Tensor

from blurid.convolution.toeplitz import Toeplitz
from blurid.estimation.weighted import Weighted
from blurid.optim import cosines
from blurid.optim.linalg import pseudo_solve
from blurid.runtime.caching import cached

_MOST_STEPS = 30
_SETTLED = 2e-3  # The share of the misfit that is left to gain.
_EXACT = 1e-10  # A misfit under this share of the variance is none.
_BOLDNESS = 2.5  # The prior's weight, over that under which the kernel would be typical.


class SampleFit:
    """The kernel between the images in their `Units`, with a free offset."""

    def __init__(self, weighted: Weighted, start: Tensor | None = None) -> None:
        self.weighted, size = weighted, weighted.equations.size
        self.h = torch.zeros(size, dtype=torch.float64) if start is None else start
        self.sums = weighted.curvature.sum()
        self._roughness = cosines.roughness(size, self.h.device)
        self.count = max(float(self.sums.count), 1e-30)
        self._effective = self.count**2 / max(float(weighted.weights.square().sum()), 1e-30)
        self._stand_in = Toeplitz(self.sums.lags / self.count - self.sums.means[0] ** 2)
        self._spectrum = self._stand_in.cosine_diagonal().clamp_(min=1e-14)
        self.gain, self.misfit = 0.0, 0.0
        """The share of its misfit that `start` had in excess, and the mean squared residual."""
        if self._effective > 1:
            self._descend(
                weighted.equations.y if start is None else weighted.equations.residuals(start)
            )

    def _descend(self, plain: Tensor) -> None:
        weighted, residuals, first = self.weighted, self._centred(plain), None
        moves: list[tuple[Tensor, Tensor]] = []
        for _ in range(_MOST_STEPS):
            sums = weighted.against(residuals, pooled=True) / self.count
            self.misfit = max(float(sums[-2]), _EXACT)
            first, stiffness = first or self.misfit, self._stiffness()
            downhill = sums[:-2] - cosines.scaled(self.h.view(1, -1), stiffness)[0]
            self._inverse = 1 / (self._spectrum + stiffness)
            direction = cosines.scaled(downhill[None], self._inverse)[0]
            if direction @ downhill < _SETTLED * self.misfit:
                self.h = self.h + direction.view_as(self.h)
                break
            moves = [
                (direction, self._centred(weighted.equations.predicted(direction.view_as(self.h)))),
                *moves,
            ]
            rows = torch.stack([d for d, _ in moves])
            images = torch.stack([e for _, e in moves]).flatten(1)
            curvature = ((images * weighted.weights.flatten()) @ images.T).double() / self.count
            curvature += cosines.scaled(rows, stiffness) @ rows.T
            lengths = curvature.diagonal().sqrt().clamp_(min=1e-150)
            amounts = (
                pseudo_solve(
                    curvature / lengths / lengths[:, None], (rows @ downhill / lengths)[None]
                )[0]
                / lengths
            )
            moves = [(amounts @ rows, (amounts.to(images) @ images).view_as(residuals))]
            self.h, residuals = self.h + moves[0][0].view_as(self.h), residuals - moves[0][1]
        self._residuals, self.gain = residuals, (first or 0.0) / self.misfit - 1

    def _centred(self, images: Tensor) -> Tensor:
        filtered = self.weighted.filtered(images)
        return filtered - float((filtered * self.weighted.weights).sum()) / self.count

    def _stiffness(self) -> Tensor:
        """Of each cosine, for a prior on first differences."""
        amounts = cosines.analysed(self.h.flatten(), self.h.shape)
        typical = float((amounts.square() * self._roughness).mean()) or 1 / self.h.numel() ** 2
        weight = _BOLDNESS * self.misfit / self._effective / typical
        return min(weight, float(self._spectrum.max())) * self._roughness

    @cached
    def tap_error(self) -> float:
        """The standard error of a typical tap: of white noise, or by the tiles' scatter if more."""
        if not self.misfit:
            return math.inf
        white = float((self._spectrum * self._inverse**2).mean()) * self.misfit / self._effective
        gradients = self.weighted.against(self._residuals)[:, :-2] / self.count
        moves = cosines.scaled(gradients - gradients.mean(0), self._inverse)
        return math.sqrt(max(white, float(moves.square().mean(1).sum())))

    def stand_in_error(self) -> float:
        """By what share the stationary stand-in misses the product with a move like the noise's."""
        if not self.misfit:
            return 0.0
        noise = torch.randn(
            1, self.h.numel(), generator=torch.Generator().manual_seed(0), dtype=torch.float64
        )
        move = cosines.scaled(noise, self._spectrum.sqrt() * self._inverse)
        images = self._centred(self.weighted.equations.predicted(move.view_as(self.h)))
        rough = self._stand_in.pull(move)
        miss = self.weighted.against(images, pooled=True)[None, :-2] / self.count - rough
        sizes = [(cosines.scaled(each, self._inverse) * each).sum() for each in (miss, rough)]
        return math.sqrt(sizes[0] / sizes[1].clamp(min=1e-300))

    @property
    def faintest(self) -> float:
        """The least of the residuals' variance and of the sharp image's power at any frequency."""
        return min(self.misfit, float(self._spectrum.min()))
