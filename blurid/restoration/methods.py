"""The three ways to restore one periodic tile of one band, in the units of its `BandModel`.

None takes a sum over its tile or tests for convergence, so tiles agree where they overlap, and a
GPU never waits for the host.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from blurid.filtering.kernels import filtered
from blurid.optim.potentials import Potential
from blurid.restoration.spectrum import Spectra

Restorer = Callable[[Tensor], Tensor]

_MOST_CHOSEN_ITERATIONS = 200
_TYPICAL_WEIGHT = 1.2  # Of the penalty at a typical gradient, relative to the Wiener filter's.
_COUPLING = 0.85  # ADMM's ρ, in the same units.
_RELAXATION = 1.9  # Below 2.
# The penalty's weight on flat ground, and the steps. One that is not convex would flatten texture
# under as much weight, and settles more slowly.
_IF_CONVEX, _OTHERWISE = (10.0, 2), (4.0, 5)


class Method(Protocol):
    def prepare(self, spectra: Spectra) -> Restorer:
        """The function that restores tiles of this shape. It may change its argument."""

    def response(self, spectra: Spectra) -> Tensor:
        """A linear filter that reaches as far as the method does."""


@dataclass(frozen=True)
class Restrained:
    """Another method, but the power that the kernel does not explain stays as it is."""

    method: Method

    def prepare(self, spectra: Spectra) -> Restorer:
        restore = self.method.prepare(spectra)
        if (kept := spectra.kept) is None:
            return restore
        return lambda blurred: filtered(blurred, kept).add_(restore(blurred))

    def response(self, spectra: Spectra) -> Tensor:
        response = self.method.response(spectra)
        return response if spectra.kept is None else response + spectra.kept


class Wiener:
    """The linear filter of least error for the scene's spectrum."""

    def prepare(self, spectra: Spectra) -> Restorer:
        response = spectra.wiener()
        return lambda blurred: filtered(blurred, response)

    def response(self, spectra: Spectra) -> Tensor:
        return spectra.wiener()


@dataclass(frozen=True)
class RichardsonLucy:
    """x ← x · Hᵀ(y / H x) from a flat start, on the heights above `black`."""

    iterations: int
    black: float

    @staticmethod
    def best_iterations(spectra: Spectra) -> int:
        """The count of least expected error, taking the iteration as linear about a flat scene."""
        passed, damping = spectra.passed.clamp(1e-12, 1).flatten(), spectra.damping.flatten()
        counts = torch.logspace(0, 1, 32, _MOST_CHOSEN_ITERATIONS).round().unique()
        lost = (1 - passed[1:]) ** counts[:, None]
        errors = lost.square() / damping[1:] + (1 - lost).square() / passed[1:]
        return int(counts[errors.sum(1).argmin()])

    def prepare(self, spectra: Spectra) -> Restorer:
        forward, backward = spectra.transfer, spectra.transfer.conj_physical()
        faint = 1e-2 * spectra.noise

        share = None if spectra.kept is None else spectra.supported

        def restore(blurred: Tensor) -> Tensor:
            blurred = blurred if share is None else filtered(blurred, share)
            light = blurred.sub_(self.black).clamp_(min=0).add_(faint)
            estimate = filtered(light, backward).clamp_(min=0)
            for _ in range(self.iterations - 1):
                ratio = light / filtered(estimate, forward).clamp_(min=faint)
                estimate.mul_(filtered(ratio, backward).clamp_(min=0))
            return estimate.add_(self.black - faint)

        return restore

    def response(self, spectra: Spectra) -> Tensor:
        passed = spectra.passed.double().clamp(1e-12, 1)
        gain = (1 - (1 - passed) ** self.iterations) / passed
        return spectra.transfer.conj_physical() * gain.float() * spectra.supported


@dataclass(frozen=True)
class EdgePreserving:
    """Minimises ‖H x − y‖² / 2σ² + λ Σ ψ(‖V_s x‖) by over-relaxed ADMM, split on the gradients.

    V_s x holds the gradients around pixel s, after the filter that whitens the scene's own. With a
    quadratic ψ this is the Wiener filter; any other smooths flat areas more, and edges less. Each
    step replaces ψ by its half-quadratic majorant at the last image, and takes one pair of FFTs.
    """

    iterations: int
    potential: Potential | None
    """None for the hyperbolic one."""
    delta: float
    """The potential's scale, relative to the typical gradient."""
    flat: float
    """The penalty's weight where the scene is flat, relative to the Wiener filter's."""

    @staticmethod
    def of(penalty: str | Potential | None, iterations: int | None) -> "EdgePreserving":
        """With the δ at which a gradient of 1 has the typical weight."""
        potential = Potential.named(penalty or "hyperbolic")
        scales = torch.logspace(-3, 3, 1201, dtype=torch.float64)
        convex = (scales * potential.weight(scales, 1.0)).diff().min() > -1e-9
        flat, steps = _IF_CONVEX if convex else _OTHERWISE
        kept = potential.weight(scales**0, scales) / potential.weight(0 * scales, scales)
        delta = float(scales[(kept - _TYPICAL_WEIGHT / flat).abs().argmin()])
        usual = potential.name == "hyperbolic" and potential is not penalty
        return EdgePreserving(iterations or steps, None if usual else potential, delta, flat)

    def prepare(self, spectra: Spectra) -> Restorer:
        shape = spectra.shape
        # The RMS gradient that the model expects of the whitened Wiener estimate becomes 1.
        whiten = (spectra.whitening / _mean(1 - spectra.unexplained, shape)).sqrt_()
        linear = whiten * spectra.wiener(_COUPLING)
        coupling = _COUPLING * spectra.noise_power * spectra.whitening
        feedback = coupling / (spectra.explained + coupling * spectra.laplacian)
        feedback[0, 0] = 0
        # A product of two complex arrays is quicker than one that has to convert a real one.
        feedback, unwhiten = feedback.to(linear.dtype), whiten.reciprocal().to(linear.dtype)

        def restore(blurred: Tensor) -> Tensor:
            spectrum = last = data = torch.fft.rfft2(blurred).mul_(linear)
            # Each sum is a split gradient, which is sum / shrink, plus its scaled multiplier.
            sums: list[Tensor] = []
            shrink = blurred
            for _ in range(self.iterations):
                image = torch.fft.irfft2(spectrum, shape)
                slopes = [_paired(image, axis, 1, -1) for axis in (0, 1)]
                if sums:
                    for total, slope in zip(sums, slopes, strict=True):
                        total.addcdiv_(total, shrink, value=-_RELAXATION)
                        total.add_(slope, alpha=_RELAXATION)
                else:  # Where the linear filter would stay, if ν were ρ everywhere.
                    sums = [2 * slope for slope in slopes]
                shrink = self._shrinkage(*slopes)
                down, across = (
                    _paired(total.addcdiv(total, shrink, value=-2), axis, -1, -1)
                    for axis, total in enumerate(sums)
                )
                pull = torch.fft.rfft2(down.add_(across))
                last, spectrum = spectrum, torch.addcmul(data, pull, feedback, value=-1, out=pull)
            # Each step about halves the way to the minimum, so the rest add up to one more of it.
            torch.view_as_real(last).lerp_(torch.view_as_real(spectrum), 2)
            restored: Tensor = torch.fft.irfft2(last.mul_(unwhiten), shape)
            return restored

        return restore

    def response(self, spectra: Spectra) -> Tensor:
        return spectra.wiener()

    def _shrinkage(self, down: Tensor, across: Tensor) -> Tensor:
        """1 + ν / ρ around each pixel, from its gradients, which are overwritten."""
        energy = _pooled(down.mul_(down).addcmul_(across, across))
        if self.potential is None:  # In place, this takes a third of the passes.
            weights, steepest = energy.add_(16 * self.delta**2).rsqrt_(), 1 / (4 * self.delta)
        else:
            weights = self.potential.weight(energy.sqrt_().div_(4), self.delta)
            steepest = float(self.potential.weight(torch.zeros(()), self.delta))
        factor = self.flat / (16 * _COUPLING * steepest)
        return torch.add(weights.new_ones(()), _pooled(weights), alpha=factor, out=weights)


def _paired(image: Tensor, axis: int, step: int, sign: int) -> Tensor:
    """Each pixel's neighbour at `step` = ±1 along a periodic axis, plus `sign` times itself."""
    result, length = torch.empty_like(image), image.shape[axis]
    for start, count in ((int(step < 0), length - 1), ((length - 1) * (step > 0), 1)):
        own, out = (each.narrow(axis, start, count) for each in (image, result))
        torch.add(image.narrow(axis, (start + step) % length, count), own, alpha=sign, out=out)
    return result


def _pooled(image: Tensor) -> Tensor:
    """The sum of each 3 x 3 neighbourhood, with weights 1, 2, 1 along each axis."""
    for axis in (0, 1):
        image = _paired(_paired(image, axis, 1, 1), axis, -1, 1)
    return image


def _mean(half: Tensor, shape: tuple[int, int]) -> Tensor:
    """The mean over a whole spectrum, given the half that a real transform keeps."""
    return (half.sum() + half[:, 1 : (shape[1] + 1) // 2].sum()) / math.prod(shape)
