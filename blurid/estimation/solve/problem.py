"""The least-squares problem of one kernel, and what its folds say of the noise in the answer."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from blurid.convolution.packed import Packed
from blurid.optim.convergence import Solution, converge
from blurid.optim.linalg import cholesky, cholesky_solve
from blurid.optim.moments import Moments
from blurid.optim.penalty import Penalty
from blurid.result.quality import Array
from blurid.runtime.caching import cached
from blurid.runtime.devices import batch_bytes, download, upload

_LEAST_FOLDS = 3
_LEAST_LEFT = 1e-4
_PROBES = 16
_LEAST_ROWS = 256  # In one triangular solve.
_LEAST_SIGNAL = 0.03  # The share of a direction's variance that is never put down to noise.
_LEAST_NOISE = 1e-14  # As a share of the variance: below this, a misfit is rounding error.


class Problem:
    """Moments in folds, standardised so that no answer depends on the images' units.

    The unknown h is the kernel times the gain between the standardised images. Without `offset`
    they are not centred; without `gain` both are scaled alike, so that h is the kernel itself.
    Whitened images keep the scale that they had before, so that λ and δ keep their meaning: they
    are not to be standardised again.

    `sharp_noise` is the covariance K of the sharp image's noise by its lag, and its standard
    error. The sharp pixels x are then replaced by their expected true values, T x with
    T = (R − K) R⁻¹. That has the minimiser of R − K, and stays positive definite for any K.
    """

    def __init__(
        self,
        folds: Packed,
        *,
        gain: bool = True,
        offset: bool = True,
        standardise: bool = True,
        sharp_noise: Array | None = None,
    ) -> None:
        self.folds, total = folds, folds.sum().unpacked()
        diagonal, (cross, sums), counts = download(
            total.table.diagonal(), total.table[-2:], folds.count
        )
        self.count = float(sums[-1])
        means = sums[:-1] / max(self.count, 1e-30)
        squares = (diagonal[:-1] - sums[:-1] * means) / max(self.count, 1)
        self.variances = (
            max(float(squares[:-1].mean()), _LEAST_NOISE),
            max(float(squares[-1]), _LEAST_NOISE),
        )
        shares = counts * (1 / max(self.count, 1e-30))
        self._shares, self._concentration = upload(shares, total.table.device), shares @ shares
        self.has_folds = bool(self._concentration <= 1 / _LEAST_FOLDS + 1e-9)

        x_factor, y_factor = (v**-0.5 if standardise else 1.0 for v in self.variances)
        # A blurred image in negative keeps a positive kernel, and the sign goes to the gain.
        cross = cross[:-2] - sums[:-2] * means[-1]
        y_factor *= 1 if cross.max() + cross.min() >= 0 else -1
        self.factors = (x_factor, y_factor if gain else x_factor)
        scales = np.r_[np.full(len(cross), x_factor), self.factors[1]]
        self.means, self._scales = upload(np.stack([means * offset, scales]), total.table.device)
        self.observed = self.data = self._standardised(total.table, offset=offset)

        self.denoiser = self.noise_doubt = None
        if sharp_noise is not None:
            lags = upload(sharp_noise * x_factor**2, total.table.device)
            self.noise_doubt = _between_taps(lags[1])
            if sharp_noise[0].any() and self.count > 0:
                gram = self.observed.gram / self.count
                self.denoiser = _denoiser(gram, _between_taps(lags[0]), self.noise_doubt)
                whole = torch.block_diag(self.denoiser, gram.new_ones(2).diag())
                self.data = Moments(whole @ self.observed.table @ whole.T)

    def _standardised(self, table: Tensor, *, offset: bool) -> Moments:
        """In place, since the table of a large window takes much memory."""
        if offset:
            table[:-1, :-1].addcmul_(table[:-1, -1:], self.means, value=-1)
            table[-1, :-1] = table[:-1, -1] = 0
        table[:-1].mul_(self._scales[:, None])
        table[:, :-1].mul_(self._scales)
        return Moments(table)

    @cached
    def least_squares(self) -> Solution:
        start, ridge = torch.zeros_like(self.data.cross), 1e-12
        if self._unknowns < len(start):
            ridge += float(torch.linalg.eigvalsh(self.data.gram)[-self._unknowns]) / self.count
        return converge(self.data, Penalty(ridge=ridge), start, most_rounds=1)

    @property
    def _unknowns(self) -> int:
        """With hardly more equations than taps, only the best-seen combinations are fitted."""
        taps = len(self.data.cross)
        return taps if not 3 < self.count < 1.5 * taps else math.ceil(self.count / 4)

    @cached
    def noise(self) -> float:
        """The variance of the least-squares residuals, in standard units."""
        freedom = max(self.count - self._unknowns - 1, 1)
        return max(float(self.data.misfit(self.least_squares.h)) / freedom, _LEAST_NOISE)

    @cached
    def uncertainty(self) -> float:
        """The relative error that white noise of that variance leaves in least squares."""
        h = self.least_squares.h
        probes = self._probes()
        trace = float((probes * self.least_squares.response(probes)).sum(-1).mean())
        # Even with no noise, a direction that the image does not excite is unknown.
        floor = 4e-11 * float(h.square().mean())
        variance = max(self.noise / self.count, floor) * trace
        return math.sqrt(max(variance, 0)) / max(float(h.norm()), 1e-100)

    @cached
    def first_forces(self) -> Tensor:
        """The `forces` at least squares."""
        return self.forces(self.least_squares.h)

    @cached
    def chance(self) -> float:
        """What fitting one more unknown takes off the mean squared residual, by chance alone."""
        forces = self.first_forces
        return max(float((forces * self.least_squares.response(forces)).sum(-2).mean()), 1e-30)

    def products(self, rows: Tensor) -> Tensor:
        """Each fold's Σ (z · row) z, (folds, M, N + 1), for z = (x, y) in standard units.

        `rows` are (M, ·) or (folds, M, ·). If they are N long, y has no weight.
        """
        weights = pad(rows, (0, len(self.means) - rows.shape[-1])) * self._scales
        sums = self.folds.times(torch.cat([weights, -(weights @ self.means)[..., None]], -1))
        return sums[..., :-1].addcmul(sums[..., -1:], self.means, value=-1).mul_(self._scales)

    def forces(self, h: Tensor) -> Tensor:
        """Samples (..., M, N) of the noise in the gradient at `h`; Σ f fᵀ is its covariance.

        They are the folds' own gradients, less their shares of the whole. That assumes nothing of
        the residuals within a block. With too few blocks, white noise is simulated instead.
        """
        if not self.has_folds:
            white = self._probes() @ self.least_squares.hessian.factor.T
            white *= math.sqrt(self.noise / self.count / _PROBES)
            return white.expand(*h.shape[:-1], -1, -1)
        residuals = pad(h.view(-1, h.shape[-1]), (0, 1), value=-1)
        gradients = self.products(residuals)[..., :-1].transpose(0, 1)
        deviations = gradients.addcmul(self._shares[:, None], gradients.sum(1, True), value=-1)
        if self.denoiser is not None:
            deviations = deviations @ self.denoiser.T
        deviations /= self.count * math.sqrt(1 - self._concentration)
        return deviations.reshape(*h.shape[:-1], *deviations.shape[1:])

    def doubts(self, h: Tensor, forces: Tensor) -> Tensor:
        """The `forces` at `h`, and one more for the doubt in the sharp image's noise."""
        if self.noise_doubt is None:
            return forces
        doubt = h @ self.noise_doubt
        doubt = doubt if self.denoiser is None else doubt @ self.denoiser.T
        return torch.cat([forces, doubt[..., None, :]], -2)

    def deviations(self, solution: Solution, forces: Tensor) -> Tensor:
        """Changes of h, (M, N), whose squares sum to its expected squared error.

        All but one come from the `doubts`. The last is how far the prior has pulled h.
        """
        pull = (self.data.gram @ solution.h - self.data.cross) / self.count
        forces = torch.cat([self.doubts(solution.h, forces), pull[None]])
        if self.has_folds:
            forces[: len(self._shares)] *= self._hidden[:, None]
        return solution.response(forces)

    @cached
    def _hidden(self) -> Tensor:
        """By what factor each fold understates its noise, for its share of the detail.

        The fit follows a fold that holds nearly all of it, as one with the brightest star does.
        """
        detail = detail_of(self.folds)
        left = (1 - detail / detail.sum()).clamp(min=_LEAST_LEFT)
        return (0.5 / left).clamp(min=1)

    def held_spreads(self, solution: Solution, forces: Tensor) -> Tensor:
        """The standard error that each unknown held at zero would have, were it alone set free."""
        spreads, hessian = torch.zeros_like(solution.h), solution.hessian
        if hessian.free is None or not len(held := hessian.free.logical_not().nonzero()[:, 0]):
            return spreads
        gram, reach = self.data.gram, hessian.whitened(forces)
        for some in held.split(max(batch_bytes(gram.device) // (8 * len(gram)), _LEAST_ROWS)):
            rows = hessian.whitened(gram[some]).div_(self.count)
            stiffness = gram[some, some] / self.count - rows.square().sum(-1)
            net = forces[:, some] - reach @ rows.T
            spreads[some] = net.norm(dim=0) / stiffness.clamp(min=1e-12)
        return spreads

    def _probes(self) -> Tensor:
        generator = torch.Generator().manual_seed(0)
        shape = (_PROBES, len(self.data.cross))
        return upload(
            torch.randn(shape, generator=generator, dtype=torch.float64), self.means.device
        )


def detail_of(moments: Packed) -> Tensor:
    """The sum of squared differences between the sharp pixels under the first two taps."""
    step = moments.sides.new_zeros(1, moments.sides.shape[-1])
    step[0, 0], step[0, 1] = 1, -1
    return (moments.times(step) @ step[0])[..., 0].clamp(min=1e-300)


def _between_taps(lags: Tensor) -> Tensor:
    """The (N, N) matrix of a covariance that depends on the lag alone."""
    rows, columns = ((side + 1) // 2 for side in lags.shape)
    windows = lags.unfold(0, rows, 1).unfold(1, columns, 1)
    return windows.flip(2, 3).reshape(rows * columns, -1)


def _denoiser(gram: Tensor, noise: Tensor, doubt: Tensor) -> Tensor:
    """T = (R − K) R⁻¹, with no direction left less signal than the `doubt` in K could hide."""
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    least = min(_LEAST_SIGNAL + float(doubt[0, 0] / noise[0, 0]), 1.0)
    gram = (gram + 1e-3 * noise).addcmul_(identity, gram.trace(), value=1e-12)
    _, too_noisy = cholesky((1 - least) * gram - noise)
    factor, _ = cholesky(gram)
    if not too_noisy:  # Every direction keeps enough, so the costly eigenvectors are not needed.
        return identity - cholesky_solve(factor, noise)
    whiten = partial(torch.linalg.solve_triangular, factor, upper=False)
    shares, axes = torch.linalg.eigh(whiten(whiten(noise).T))
    return (factor @ axes * (1 - shares).clamp(least, 1)) @ whiten(axes.T, left=False)  # type: ignore[no-any-return]
