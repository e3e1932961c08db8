"""The likelihood of a kernel, with the sharp scene integrated out.

The scene is its edges x₀ plus Gaussian texture with a spectrum S, so that at each frequency

    Y ~ N(K x₀, V),    V = |K|² S + σ².

The mean gives the kernel's phase, and the variance its modulus. Expectation propagation finds x₀.
"""

import math

import torch
from torch import Tensor

from blurid.single_image.blind.canvas import (
    Canvas,
    gradient,
    gradient_adjoint,
    picture,
    power,
    spectrum,
    squared,
    total,
)

SOFTNESS = 0.35
"""The variance, in pixels², of the blur that a sharp image is taken to have of its own."""
_LEAST_NOISE = 0.07  # Of the root mean square gradient. It stands for what the model misses.
_QUIET = 0.1  # Of the mean squared gradient: all that are smaller count alike as flat.
_DAMPING = 0.9
_MOST_EXCESS = 12.0  # An exponential variable passes 13 times its mean twice in a million.
_HARMONICS = 4
_BINS, _BINS_PER_E, _BIN_OF_ONE = 256, 16, 48


class Scene:
    """What is believed of the sharp tiles: gradients of `edges`, give or take `spread`."""

    def __init__(self, canvas: Canvas, softness: float = SOFTNESS) -> None:
        self.canvas, self.pixels = canvas, canvas.pixels
        noise = canvas.noise()
        self.noise = noise**2 + _LEAST_NOISE**2
        self.edges = canvas.pixels.new_zeros(2, *canvas.pixels.shape)
        self.spread = torch.full_like(noise, 4.0)
        self.variances = torch.logspace(-1.5, 2.5, 9, device=noise.device)
        """A gradient is Gaussian with one of these variances, at odds that are learnt."""
        self.odds = noise.new_ones(len(noise), 1, len(self.variances))

        self.soft = (1 - softness * (1 - canvas.down.cos())) * (
            1 - softness * (1 - canvas.across.cos())
        )
        self.integral = torch.where(canvas.laplacian > 0, 1 / canvas.laplacian, 1e6)
        self.waves = _directions(canvas)
        self.grain = noise.new_zeros(len(noise), len(self.waves))
        """How log S varies with direction, as amounts of `waves`."""
        self.share = canvas.seen.mean((1, 2), keepdim=True)

    def explain(self, kernel: Tensor, steps: int) -> None:
        """Take the residual under `kernel`, with conjugate gradients on the unseen pixels."""
        self.transfer = self.canvas.transfer(kernel) * self.soft
        self.passed = power(self.transfer)
        self.precision = 1 / (self.passed * self.integral * self.spread + self.noise)
        self.sharp = spectrum(gradient_adjoint(self.edges)) * self.integral
        self.residual = spectrum(self.pixels) - self.transfer * self.sharp

        unseen = 1 - self.canvas.seen
        direction = downhill = -picture(self.residual * self.precision) * unseen
        for _ in range(steps):
            change, steepness = spectrum(direction), total(downhill**2) + 1e-20
            bend = picture(change * self.precision) * unseen
            length = steepness / (total(direction * bend) + 1e-12)
            self.pixels = self.pixels + length * direction
            self.residual += length * change
            downhill = downhill - length * bend
            direction = downhill + total(downhill**2) / steepness * direction

    def find_edges(self) -> None:
        """One round of expectation propagation between the tiles and the prior of the gradients."""
        gain = self.integral * self.spread * self.precision
        # Half of a field of gradients is its curl, which is known to be zero.
        known = (1 + self.canvas.mean(self.passed * gain)) / 2
        slopes = self.edges + gradient(picture(self.residual * self.transfer.conj() * gain)) / known
        doubt = self.spread * (1 - known).clamp(min=1e-4) / known

        shrinkage, response = self._denoise(squared(slopes), doubt)
        # Taking off the mean response leaves what the prior adds, and none of the tiles' own echo.
        self.edges.lerp_(slopes * ((shrinkage - response) / (1 - response)), _DAMPING)
        self.spread = (
            self.spread ** (1 - _DAMPING) * (doubt * response / (1 - response)) ** _DAMPING
        )

    def _denoise(self, energy: Tensor, doubt: Tensor) -> tuple[Tensor, Tensor]:
        """The factor that takes each gradient to its posterior mean, and that map's mean slope.

        Both depend on the gradient's `energy` alone, so they are worked out for bins of it.
        """
        bins = ((energy / doubt + 0.05).log() * _BINS_PER_E + _BIN_OF_ONE + 0.5).flatten(1)
        bins = bins.clamp(0, _BINS - 1).long()
        counts = energy.new_zeros(len(bins), _BINS).scatter_add_(
            1, bins, self.canvas.seen.flatten(1)
        )
        shares = (counts / counts.sum(1, keepdim=True))[..., None]
        steps = torch.arange(_BINS, device=energy.device)[:, None] - _BIN_OF_ONE
        energies = ((steps / _BINS_PER_E).exp() - 0.05) * doubt

        wide = self.variances + doubt
        # The two differences at a pixel share one degree of freedom, hence the square root.
        evidence = self.variances.log() / 2 - wide.log() - energies / (2 * wide)
        self.odds = shares.mT @ (evidence + self.odds.log()).softmax(-1) + 1e-4
        chances, factors = (evidence + self.odds.log()).softmax(-1), self.variances / wide
        factor = (chances * factors).sum(-1, keepdim=True)
        rise = (chances * (factor - factors) / (2 * wide)).sum(-1, keepdim=True)
        response = total(shares * (factor + rise * energies)).clamp(0.02, 0.95)
        return factor[..., 0].gather(1, bins).view_as(energy), response

    def score(self) -> tuple[Tensor, Tensor]:
        """The slope of −log likelihood by the kernel's transfer function, and its information."""
        misfit = power(self.residual)
        for _ in range(2):
            self._fit_spectrum(misfit)
        texture = self._texture()
        precision = 1 / (self.passed * texture + self.noise)
        lean = texture * precision
        slope = self.transfer * (lean * (self.share - misfit * precision))
        slope -= self.residual * self.sharp.conj() * precision
        curvature = power(self.sharp) * precision + 2 * self.share * self.passed * lean**2
        slope, curvature = slope.sum(0) * self.soft, curvature.sum(0) * self.soft**2
        slope[0, 0], curvature[0, 0] = 0, curvature[0, 1]  # The mean says nothing of the kernel.
        return slope, curvature

    def surprise(self, kernel: Tensor) -> Tensor:
        """−log likelihood before any edges are found, to compare kernels that are far apart.

        That of texture alone judges a kernel's modulus. The log energy of the deblurred gradients
        judges its phase: it is low when few of them are large, and echoes of edges raise it.
        """
        energy = squared(self._deblurred(kernel))
        canvas, misfit = self.canvas, power(self.residual)
        usual = total(energy * canvas.seen) / total(canvas.seen).clamp(min=1) + 1e-20
        clutter = ((energy / usual + _QUIET).log() * canvas.seen).sum()
        for _ in range(10):
            self._fit_spectrum(misfit)
        variance = self.passed * self._texture() + self.noise
        terms = (misfit / variance + self.share * variance.log()).double()
        terms[:, 0, 0] = 0
        return (canvas.mean(terms).sum() * math.prod(canvas.shape) + clutter) / 2

    def kurtosis(self, kernel: Tensor) -> float:
        """Of the deblurred gradients before any edges are found. It is 3 if there are none."""
        seen = self.canvas.seen
        energy = self._deblurred(kernel).square() * seen
        return float((total(energy**2) * total(seen) / total(energy) ** 2).mean())

    def _deblurred(self, kernel: Tensor) -> Tensor:
        """The gradients that a Wiener filter gives, but for a factor."""
        self.explain(kernel, 6)
        gain = self.transfer.conj() * self.integral * self.precision
        return gradient(picture(self.residual * gain))

    def _texture(self) -> Tensor:
        return (
            torch.einsum("tw,wij->tij", self.grain, self.waves).exp() * self.integral * self.spread
        )

    def _fit_spectrum(self, misfit: Tensor) -> None:
        """A step of Fisher scoring on the grain and the noise."""
        signal = self.passed * self._texture()
        precision = 1 / (signal + self.noise)
        parts = [self.waves * (signal * precision)[:, None], (self.noise * precision)[:, None]]
        basis = torch.cat(parts, 1).flatten(2)
        # A few frequencies far above their variance would throw the step the wrong way.
        excess = (misfit * precision / self.share - 1).clamp(max=_MOST_EXCESS).flatten(1)[..., None]
        information = basis @ basis.mT + torch.eye(basis.shape[1], device=basis.device)
        move = torch.linalg.solve(information, basis @ excess)
        move /= move.abs().amax(1, keepdim=True).clamp(min=1)
        self.grain += move[:, :-1, 0]
        self.noise = (self.noise * move[:, -1:].exp()).clamp(min=_LEAST_NOISE**2)


def _directions(canvas: Canvas) -> Tensor:
    """Functions of frequency from which log S is made: broad lobes, and a ridge along each axis.

    Horizons and walls make the ridges, which would otherwise be taken for blur along them.
    """
    angle = 2 * torch.atan2(canvas.down, canvas.across)
    lobes = [wave(n * angle) for n in range(1, _HARMONICS + 1) for wave in (torch.cos, torch.sin)]
    width = 4 * math.pi**2 / math.prod(canvas.shape)
    ridges = [
        ((canvas.laplacian + width) / (2 - 2 * frequency.cos() + width)).log() / 4
        for frequency in (canvas.down, canvas.across)
    ]
    return torch.stack([torch.ones_like(angle), *lobes, *ridges])
