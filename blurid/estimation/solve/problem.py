"""The least-squares problem of one kernel, and what its folds say of the noise in the answer."""

import math
from copy import copy

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.toeplitz import nearest
from blurid.estimation.limits import VAST_TAPS
from blurid.estimation.solve.curvature import Curvature, curvature_of
from blurid.estimation.sums import Sums
from blurid.optim.convergence import Solution, converge
from blurid.optim.moments import Implicit, Quadratic
from blurid.optim.penalty import Penalty
from blurid.result.quality import Array
from blurid.runtime.caching import cached
from blurid.runtime.devices import download, upload

_LEAST_FOLDS = 3
_LEAST_LEFT = 1e-4
_PROBES = 16
_LEAST_NOISE = 1e-14  # As a share of the variance: below this, a misfit is rounding error.


class Problem:
    """Sums in folds, standardised so that no answer depends on the images' units.

    The unknown h is the kernel times the gain between the standardised images. Without `offset`
    they are not centred; without `gain` both are scaled alike, so that h is the kernel itself.
    The images' `variances` are those that the sums show, unless they are given. `sharp_noise` is
    the covariance of the sharp image's noise by its lag, and its standard error.
    """

    def __init__(
        self,
        folds: Sums,
        *,
        gain: bool = True,
        offset: bool = True,
        variances: tuple[float, float] | None = None,
        sharp_noise: Array | None = None,
    ) -> None:
        self.folds, self.offset, self.size, total = folds, offset, folds.packing.size, folds.sum()
        self._gain, self._sharp_noise = gain, sharp_noise
        (cross, sums), counts, trace = download(total.sides, folds.count, total.trace)
        self.count = float(sums[-1])
        means = sums[:-1] / max(self.count, 1e-30)
        squares = (
            (trace - sums[:-2] @ means[:-1]) / len(means[:-1]),
            cross[-2] - sums[-2] * means[-1],
        )
        x_variance, y_variance = (max(float(n) / max(self.count, 1), _LEAST_NOISE) for n in squares)
        self.variances = x_variance, y_variance
        shares = counts * (1 / max(self.count, 1e-30))
        self._shares, self._concentration = upload(shares, total.sides.device), shares @ shares
        self.has_folds = bool(self._concentration <= 1 / _LEAST_FOLDS + 1e-9)

        x_factor, y_factor = (variance**-0.5 for variance in variances or self.variances)
        # A blurred image in negative keeps a positive kernel, and the sign goes to the gain.
        cross = cross[:-2] - sums[:-2] * means[-1]
        y_factor *= 1 if cross.max() + cross.min() >= 0 else -1
        self.factors = (x_factor, y_factor if gain else x_factor)
        scales = np.r_[np.full(len(cross), x_factor), self.factors[1]]
        self._scales = upload(scales, total.sides.device)
        noise = None if sharp_noise is None else sharp_noise * x_factor**2
        self.curvature: Curvature = curvature_of(total, offset, x_factor, noise)
        self._take_sides(total)

    def _take_sides(self, total: Sums) -> None:
        self.means = total.means * self.offset
        sums = (total.sides[0, :-1] - total.sides[1, :-1] * self.means[-1]) * self._scales
        self._cross, self._energy = (sums * self.factors[1]).split([len(sums) - 1, 1])
        self.data = self.curvature.with_cross(self._cross, total.count)

    def anchored(self, folds: Sums) -> "Problem":
        """The same problem with `folds` that differ only in their sums of y."""
        other = copy(self)
        for name in ("least_squares", "noise", "uncertainty", "first_forces", "chance"):
            vars(other).pop(name, None)
        other.folds = folds
        other._take_sides(folds.sum())
        return other

    def cropped(self, rows: slice, columns: slice) -> "Problem":
        """That of a part of the window, in the same units."""
        folds, (x_factor, y_factor) = self.folds.cropped(rows, columns), self.factors
        noise = (
            None if self._sharp_noise is None else nearest(self._sharp_noise, folds.packing.size)
        )
        return Problem(
            folds,
            gain=self._gain,
            offset=self.offset,
            variances=(x_factor**-2, y_factor**-2),
            sharp_noise=noise,
        )

    def extended(self, total: Sums) -> Quadratic | Implicit:
        """The data of a larger `total`, in this problem's units. No table is built for it."""
        means, count = total.means * self.offset, total.count
        sums, curvature = total.sides[1, :-2], self.curvature

        def pull(rows: Tensor) -> Tensor:
            rows = curvature.denoised(rows, transposed=True) * self.factors[0] ** 2
            return curvature.denoised(total.pull(rows) - (rows @ means[:-1, None]) * sums)

        cross = (total.sides[0, :-2] - sums * means[-1]) * math.prod(self.factors)
        return Implicit(pull, curvature.denoised(cross[None])[0], count)

    def line(self, h: Tensor) -> Tensor:
        """The kernel and then the intercept, in the units of the sums."""
        taps = h * (self.factors[0] / self.factors[1])
        return torch.cat([taps, (self.means[-1] - self.means[:-1] @ taps)[None]])

    def misfit(self, h: Tensor) -> Tensor:
        """The sum of the squared residuals, of the sharp image as it is."""
        return h.dot(self.curvature.observed(h[None])[0] - 2 * self._cross).add(self._energy[0])

    @cached
    def least_squares(self) -> Solution:
        start, ridge = torch.zeros_like(self._cross), 1e-12
        if self._unknowns < len(start):
            ridge += (
                float(self.curvature.spectrum.flatten().sort().values[-self._unknowns]) / self.count
            )
        return converge(self.data, Penalty(ridge=ridge), start, most_rounds=1)

    @property
    def _unknowns(self) -> int:
        """With hardly more equations than taps, only the best-seen combinations are fitted."""
        taps = len(self._cross)
        return taps if not 3 < self.count < 1.5 * taps else math.ceil(self.count / 4)

    @cached
    def noise(self) -> float:
        """The variance of the least-squares residuals, in standard units."""
        freedom, h = max(self.count - self._unknowns - 1, 1), self.least_squares.h
        explained = h @ (2 * self.data.cross - self.curvature.pull(h[None])[0])
        return max(float(self._energy[0] - explained) / freedom, _LEAST_NOISE)

    @cached
    def uncertainty(self) -> float:
        """The relative error that white noise of that variance leaves in least squares."""
        h, probes = self.least_squares.h, self._probes()
        trace = float((probes * self.inverse(probes)).sum(-1).mean())
        # Even with no noise, a direction that the image does not excite is unknown.
        floor = 4e-11 * float(h.square().mean())
        variance = max(self.noise / self.count, floor) * trace
        return math.sqrt(max(variance, 0)) / max(float(h.norm()), 1e-100)

    def inverse(self, rows: Tensor) -> Tensor:
        """`rows` times about R⁻¹: exactly where there is a factor, and else among the cosines."""
        return self.least_squares.hessian.precondition(rows)

    @cached
    def first_forces(self) -> Tensor:
        """The `forces` at least squares."""
        return self.forces(self.least_squares.h)

    @cached
    def chance(self) -> float:
        """What fitting one more unknown takes off the mean squared residual, by chance alone."""
        forces = self.first_forces
        return max(float((forces * self.inverse(forces)).sum(-2).mean()), 1e-30)

    @property
    def slack(self) -> float:
        """A gain in F that is not worth a solve of a vast window: a thousandth of chance's."""
        taps = len(self._cross)
        return self.chance * taps / 1000 if taps > VAST_TAPS else 0.0

    def products(self, rows: Tensor) -> Tensor:
        """Each fold's Σ (z · row) z, (folds, M, N + 1), for z = (x, y) in standard units.

        `rows` are (M, ·) or (folds, M, ·). If they are N long, y has no weight.
        """
        weights = pad(rows, (0, len(self.means) - rows.shape[-1])) * self._scales
        sums = self.folds.times(torch.cat([weights, -(weights @ self.means)[..., None]], -1))
        return sums[..., :-1].addcmul(sums[..., -1:], self.means, value=-1).mul_(self._scales)

    def forces(self, h: Tensor) -> Tensor:
        """Samples (..., M, N) of the noise in the gradient at `h`; Σ f fᵀ is its covariance.

        They are the folds' own gradients, less their shares of the whole: the cluster-robust
        sandwich estimator. With too few blocks, white noise is simulated instead.
        """
        if not self.has_folds:
            white = self.curvature.coloured(self._probes())
            white *= math.sqrt(self.noise / _PROBES) / max(self.count, 1e-30)
            return white.expand(*h.shape[:-1], -1, -1)
        residuals = pad(h.view(-1, h.shape[-1]), (0, 1), value=-1)
        gradients = self.products(residuals)[..., :-1].transpose(0, 1)
        deviations = gradients.addcmul(self._shares[:, None], gradients.sum(1, True), value=-1)
        deviations = self.curvature.denoised(deviations)
        deviations /= self.count * math.sqrt(1 - self._concentration)
        return deviations.reshape(*h.shape[:-1], *deviations.shape[1:])

    def doubts(self, h: Tensor, forces: Tensor) -> Tensor:
        """The `forces` at `h`, and one more for the doubt in the sharp image's noise."""
        if (doubt := self.curvature.noise_doubt) is None:
            return forces
        return torch.cat([forces, self.curvature.denoised(doubt.pull(h.unsqueeze(-2)))], -2)

    def deviations(self, solution: Solution) -> Tensor:
        """Changes of h, (M, N), whose squares sum to its expected squared error.

        All but one come from the `doubts`. The last is how far the prior has pulled h.
        """
        pull = (self.curvature.pull(solution.h[None]) - self.data.cross) / self.count
        forces = torch.cat([self.doubts(solution.h, self.forces(solution.h)), pull])
        if self.has_folds:
            forces[: len(self._shares)] *= self._hidden[:, None]
        return solution.response(forces)

    @cached
    def _hidden(self) -> Tensor:
        """By what factor each fold understates its noise, for its leverage.

        The fit follows a fold that holds nearly all the detail, as one with a bright star does.
        """
        detail = detail_of(self.folds)
        left = (1 - detail / detail.sum()).clamp(min=_LEAST_LEFT)
        return (0.5 / left).clamp(min=1)

    def _probes(self) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        probes = torch.randn(_PROBES, len(self._cross), generator=generator, dtype=torch.float64)
        return upload(probes, self.means.device)


def detail_of(sums: Sums) -> Tensor:
    """The sum of squared differences between the sharp pixels under the first two taps."""
    step = sums.sides.new_zeros(1, sums.sides.shape[-1])
    step[0, 0], step[0, 1] = 1, -1
    return (sums.times(step) @ step[0])[..., 0].clamp(min=1e-300)
