"""The curvature of the misfit, Σ w x xᵀ: as a table for a small window, and else by its products.

Noise in the sharp image adds its covariance K to it, and taking that off could leave it indefinite.
So x is replaced by its expected true value T x, with T = (R − K) R⁻¹. That is regression
calibration: it has the minimiser of R − K, and stays positive definite for any K.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from blurid.convolution.toeplitz import Toeplitz
from blurid.estimation.limits import DENSE_TAPS
from blurid.estimation.sums import Sums
from blurid.optim import cosines, moments
from blurid.optim.linalg import cholesky, cholesky_solve
from blurid.optim.moments import Implicit, Quadratic
from blurid.result.quality import Array
from blurid.runtime.caching import cached
from blurid.runtime.devices import upload

_STEEP = 20.0  # The spectrum's median over its fifth percentile. Sensors stay under this.
_LEAST_SIGNAL = 0.03  # The share of a direction's variance that is never put down to noise.


class Curvature(ABC):
    spectrum: Tensor
    """Its diagonal among the cosines, shaped like the kernel."""
    noise_doubt: Toeplitz | None = None
    """The standard error of K."""
    corrected: bool = False

    @cached
    def steep(self) -> bool:
        """Whether the image is so soft that its strong frequencies leak into its weak cosines."""
        spectrum = self.spectrum.flatten()
        return bool(spectrum.median() > _STEEP * spectrum.kthvalue(len(spectrum) // 20 + 1).values)

    def power(self, exponent: float) -> Callable[[Tensor], Tensor]:
        """The product of rows with about this power of T R Tᵀ."""
        return partial(cosines.scaled, factors=self.spectrum**exponent)

    @abstractmethod
    def pull(self, rows: Tensor) -> Tensor:
        """`rows` (..., M, N) times T R Tᵀ."""

    @abstractmethod
    def observed(self, rows: Tensor) -> Tensor:
        """`rows` times R."""

    @abstractmethod
    def denoised(self, rows: Tensor, *, transposed: bool = False) -> Tensor:
        """T, or its transpose, times each of `rows`."""

    @abstractmethod
    def coloured(self, rows: Tensor) -> Tensor:
        """White `rows`, given the covariance T R Tᵀ."""

    @abstractmethod
    def with_cross(self, cross: Tensor, count: Tensor) -> Quadratic | Implicit:
        """What the solver takes, given Σ w x y of the sharp image as it is."""


def curvature_of(total: Sums, centred: bool, factor: float, noise: Array | None) -> Curvature:
    """Of x times `factor`. `noise` has K and its standard error by their lags, for one equation."""
    lags = None if noise is None else upload(noise, total.sides.device)
    known, least = None, 1.0
    if noise is not None and lags is not None and noise[0].any():
        known = Toeplitz(lags[0] * total.count)
        least = min(_LEAST_SIGNAL + float(noise[1].max() / noise[0].max()), 1.0)
    kind = _Table if total.half is not None or total.packing.taps <= DENSE_TAPS else _Lags
    found = kind(total, centred, factor, known, least)
    found.noise_doubt, found.corrected = None if lags is None else Toeplitz(lags[1]), bool(known)
    return found


class _Table(Curvature):
    def __init__(
        self, total: Sums, centred: bool, factor: float, noise: Toeplitz | None, least: float
    ) -> None:
        self.size, gram, self._denoiser = total.packing.size, total.gram(), None
        if centred:
            gram.addcmul_(total.sides[1, :-2, None], total.means[:-1], value=-1)
        self.gram = self._observed = gram.mul_(factor**2)
        if noise:
            self._denoiser = _denoiser(gram, noise.matrix(), least)
            self.gram = self._denoiser @ gram @ self._denoiser.T

    @cached
    def spectrum(self) -> Tensor:
        down, across = (cosines.basis(side, self.gram.device) for side in self.size)
        table = self.gram.view(*self.size, *self.size).transpose(1, 2).flatten(2).flatten(0, 1)
        firsts, seconds = ((each[:, :, None] * each[:, None]).flatten(1) for each in (down, across))
        return (firsts @ table @ seconds.T).clamp_(min=1e-30)

    def power(self, exponent: float) -> Callable[[Tensor], Tensor]:
        if not self.steep:
            return super().power(exponent)
        values, axes = torch.linalg.eigh(self.gram)
        factors = values.clamp(min=1e-12 * values[-1] + 1e-100) ** exponent
        return lambda rows: (rows @ axes * factors) @ axes.T

    def pull(self, rows: Tensor) -> Tensor:
        return rows @ self.gram

    def observed(self, rows: Tensor) -> Tensor:
        return rows @ self._observed

    def denoised(self, rows: Tensor, *, transposed: bool = False) -> Tensor:
        if self._denoiser is None:
            return rows
        return rows @ (self._denoiser if transposed else self._denoiser.T)

    def coloured(self, rows: Tensor) -> Tensor:
        lifted = self.gram.clone()
        lifted.diagonal().add_(1e-13 * lifted.trace() + 1e-280)
        return rows @ cholesky(lifted)[0].T

    def with_cross(self, cross: Tensor, count: Tensor) -> Quadratic:
        return moments.Sums(self.gram, self.denoised(cross), count)


def _denoiser(gram: Tensor, noise: Tensor, least: float) -> Tensor:
    """T, with no direction left less than the `least` share of signal."""
    identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    gram = (gram + 1e-3 * noise).addcmul_(identity, gram.trace() + 1e-280, value=1e-12)
    _, too_noisy = cholesky((1 - least) * gram - noise)
    factor, _ = cholesky(gram)
    if not too_noisy:  # Every direction keeps enough, so the costly eigenvectors are not needed.
        return identity - cholesky_solve(factor, noise)
    whiten = partial(torch.linalg.solve_triangular, factor, upper=False)
    shares, axes = torch.linalg.eigh(whiten(whiten(noise).T))
    return (factor @ axes * (1 - shares).clamp(least, 1)) @ whiten(axes.T, left=False)  # type: ignore[no-any-return]


class _Lags(Curvature):
    """In a large window, R and K are both nearly diagonal among the cosines, and so is T."""

    def __init__(
        self, total: Sums, centred: bool, factor: float, noise: Toeplitz | None, least: float
    ) -> None:
        lags = total.lags - centred * total.sides[1, 0] * total.means[0]
        self.toeplitz, self.signal = Toeplitz(lags * factor**2), None
        self.spectrum = self.toeplitz.cosine_diagonal().clamp_(min=1e-30)
        if noise:
            self.signal = (1 - noise.cosine_diagonal() / self.spectrum).clamp_(least, 1)
            self.spectrum *= self.signal.square()

    def pull(self, rows: Tensor) -> Tensor:
        return _pulled(self.toeplitz, self.signal, rows)

    def observed(self, rows: Tensor) -> Tensor:
        return self.toeplitz.pull(rows)

    def denoised(self, rows: Tensor, *, transposed: bool = False) -> Tensor:
        return rows if self.signal is None else cosines.scaled(rows, self.signal)

    def coloured(self, rows: Tensor) -> Tensor:
        return cosines.scaled(rows, self.spectrum.sqrt())

    def with_cross(self, cross: Tensor, count: Tensor) -> Implicit:
        return Implicit(self.pull, self.denoised(cross[None])[0], count, self.spectrum)


def _pulled(toeplitz: Toeplitz, signal: Tensor | None, rows: Tensor) -> Tensor:
    if signal is None:
        return toeplitz.pull(rows)
    return cosines.scaled(toeplitz.pull(cosines.scaled(rows, signal)), signal)


def batched(members: Sequence[tuple[Curvature, Quadratic | Implicit]]) -> Quadratic | Implicit:
    """The data of several problems of one size, for one run of the solver."""
    curvatures, every = zip(*members, strict=True)
    if len(every) == 1:
        return every[0]  # type: ignore[no-any-return]
    cross, count = (torch.stack([getattr(d, name) for d in every]) for name in ("cross", "count"))
    if isinstance(curvatures[0], _Table):
        return moments.Sums(torch.stack([each.gram for each in curvatures]), cross, count)
    spectra, signal = torch.stack([each.spectrum for each in curvatures]), None
    if any(each.corrected for each in curvatures):
        signal = torch.stack(
            [c.signal if c.corrected else torch.ones_like(c.spectrum) for c in curvatures]
        )
    toeplitz = Toeplitz(torch.stack([each.toeplitz.lags for each in curvatures]))
    return Implicit(partial(_pulled, toeplitz, signal), cross, count, spectra, every)
