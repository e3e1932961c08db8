"""Bounding the say of each bin, so that most of the area decides, and not its brightest part.

Least squares gives a bin a say in proportion to its contrast. Clouds with parallax, hot pixels and
stripes that both images show have much contrast, and a kernel of their own.
"""

from dataclasses import dataclass

from blurid.convolution.outline import Mask
from blurid.estimation.corrections.residuals import Bins, Residuals
from blurid.runtime.arrays import Either, anywhere, library, typical

_FACTOR = 3.0  # White noise puts a bin this far above its mean once in 10¹⁴.
_WRONG = 0.25  # Of a bin's texture. A bin that misses by more follows another kernel.
_ROUNDING = 1e-7  # In units of the image's variance.
_MOST_STEPS = 11  # Single precision holds the differences of these weights exactly.


@dataclass(frozen=True)
class Ceiling:
    """The mean squared residual above which a bin's weight falls."""

    residual: Either
    """A number, or on a GPU one for each tile."""
    slope: float = 0.0
    """What busy bins may add to it for their texture, before the weight falls faster."""
    wrong: float = _WRONG

    @staticmethod
    def learn(residuals: Residuals, trusted: Mask) -> "Ceiling":
        """A few times the residual that is usual in the `trusted` bins where the kernel shows."""
        residual, texture = residuals.residual, residuals.texture
        telling = residuals.telling * trusted
        usual = max(typical(residual, telling), _ROUNDING)
        busy = telling * (texture >= typical(texture, telling))
        slope = typical((residual - usual).clip(min=0) / (texture + _ROUNDING), busy, 0.6)
        return Ceiling(_FACTOR * usual, _FACTOR**2 * slope)

    def relaxed(self, residuals: Residuals) -> "Ceiling":
        """For a part of the scene that may have a blur of its own: its own majority decides."""
        busy = residuals.counts * (residuals.texture > self.residual / _FACTOR)
        usual = anywhere(busy > 0) * typical(residuals.residual, busy, 0.75)
        return Ceiling((_FACTOR * usual).clip(min=self.residual), 1.0, 1.0)

    def weights(self, residuals: Residuals) -> Bins:
        """Such that no bin adds much more than the ceiling to the misfit, and a wrong one none."""
        wrong = residuals.residual > 2 * self.residual + self.wrong * residuals.texture
        limits = self.residual, self.residual + self.slope * residuals.texture
        bounded, strayed = (limit / residuals.residual.clip(min=limit) for limit in limits)
        return stepped(bounded * strayed) * ~wrong


def stepped(weights: Bins) -> Bins:
    """The nearest powers of four. Moments cost time only where neighbours' weights differ."""
    xp = library(weights)
    steps = xp.round(xp.log2(weights.clip(min=1e-30)) / 2)
    return xp.asarray(xp.exp2(2 * steps) * (steps >= -_MOST_STEPS), dtype=xp.float32)
