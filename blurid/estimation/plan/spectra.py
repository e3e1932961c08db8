"""What the spectra of calm and of busy areas say of the sharp image's noise, and of unlike content.

With P the spectrum of the prediction, Y that of the blurred image, and σ² G the part of |P|² that
comes from the sharp image's noise, every area has Re P*Y = α (|P|² − σ² G), for one α at each
frequency. Noise takes more off calm areas than off busy ones, so the two together give σ². Noise
that the blur has seen, and that both images therefore share, gives none.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from blurid.convolution.outline import Mask
from blurid.convolution.spectra import patches, taper
from blurid.estimation.corrections.sharp_noise import SharpNoise, correlation
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.equations import BIN, pool
from blurid.estimation.plan.reweighting import Learnt
from blurid.result.quality import Array
from blurid.runtime.caching import cached

_SIDE = 2 * BIN
_FINE = 128  # The side of the transform on which a kernel's spectrum is worked out.
_CALM, _BUSY = (0.0, 0.08, 0.25, 0.5), 0.7  # Quantiles of texture that bound the groups of patches.
_LEAST_PATCHES, _LEAST_CHUNKS = 100, 9
_UNCUT = 0.99  # Of the energy of the taper.
_COLOURS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
_UNEVEN_GAIN, _UNEVEN_RESPONSE = 0.2, 0.005  # How calm and busy areas may differ in any case.
_UNEVEN_NOISE = 0.02  # The share by which the noise may differ between them.
_SIGNIFICANT = 4.0
_CLEAR = 3.0  # Margins. What a rough kernel misses of a clean pair can fill two.


class _Estimate(NamedTuple):
    variance: float
    doubt: float
    evidence: float
    colour: float


class _Shape(NamedTuple):
    """Far more precise than the contrast, but any coloured residual looks somewhat like it."""

    variance: float
    margin: float
    fits: bool


class Spectra:
    """Of overlapping patches of the detail in one band's sample."""

    def __init__(self, learnt: Learnt, *, warped: bool) -> None:
        equations, self.h, self.warped = learnt.equations, learnt.fit.h, warped
        self.detail, self.stride = Whitening.for_detail(learnt.stripes), equations.stride
        self.enough = min(equations.y.shape[1:]) > _SIDE
        if not self.enough:
            return
        self.taper, usable = taper(_SIDE), self.detail.reaches(equations.mask)
        errors = learnt.weighing.residuals.plain
        p, e = (self.detail.apply(each) * usable for each in (equations.y - errors, errors))
        cover = (patches(usable.float(), _SIDE) * self.taper.square()).sum((3, 4)).numpy()
        _, rows, columns = cover.shape
        weights = sliding_window_view(learnt.weighing.robust.numpy(), (2, 2), (1, 2)).min((3, 4))
        texture = _texture(equations.spread(p).numpy(), pool(usable.float()).numpy())
        weights, texture = weights[:, :rows, :columns], texture[:, :rows, :columns]
        chosen = (cover > 0.4) & (weights > 0)
        self.enough = int(chosen.sum()) >= _LEAST_PATCHES
        if not self.enough:
            return
        p, e = (
            torch.fft.rfft2(patches(each, _SIDE)[torch.from_numpy(chosen)] * self.taper).flatten(1)
            for each in (p, e)
        )
        self.cover, self.uncut = (cover * weights)[chosen], cover[chosen] > _UNCUT
        self.pp, self.pe, self.ee = (
            (a.real * b.real + a.imag * b.imag).numpy() * weights[chosen, None]
            for a, b in ((p, p), (p, e), (e, e))
        )
        # Patches err together where the blur varies, so whole tiles give the scatter.
        tile, top, _ = np.nonzero(chosen)
        self.chunks = (tile * rows + top) // max(min(rows, len(cover) * rows // _LEAST_CHUNKS), 1)
        ranks = texture[chosen].argsort().argsort() / len(top)
        self.calm = [(low <= ranks) & (ranks < high) for low, high in pairwise(_CALM)]
        self.busy = ranks >= _BUSY

    @cached
    def unlike(self) -> float:
        """The share of the busy areas' detail that is neither explained by the kernel nor noise."""
        if not self.enough:
            return 0.0
        calm = self._mean(self.ee, self.calm[0] | self.calm[1]).sum()
        ee, pp = (self._mean(values, self.busy).sum() for values in (self.ee, self.pp))
        excess = max(ee - 1.2 * calm, 0.0)
        return float(excess / max(pp + excess, 1e-30))

    def noise(self, given: float | None) -> SharpNoise:
        """The sharp image's noise, if it shows beyond doubt or its variance is `given`."""
        if not self.enough:
            return SharpNoise(given or 0.0, 2 * _UNEVEN_NOISE * (given or 0.0))
        white, shape = self._by_contrast(0.0), self._by_shape(self.calm[1] | self.calm[2])
        # Noise is everywhere. A blur that varies is fitted well somewhere.
        most = min(
            each.variance + each.margin for each in (shape, self._by_shape(self._best_fitted))
        )
        beyond_doubt = min(white.variance, most) > _SIGNIFICANT * white.doubt
        shown = shape.variance if shape.variance > shape.margin else 0.0
        agreed = abs(shown - white.variance) < _SIGNIFICANT * self._doubt(white) + shown / 4
        clear = shape.fits and agreed and _CLEAR * shape.margin < shown < 2 * most
        best = white
        if beyond_doubt and not clear:
            coloured = max(map(self._by_contrast, _COLOURS), key=lambda each: each.evidence)
            best = coloured if coloured.evidence > 1.01 * white.evidence + 50 else white
        if given is not None:
            return SharpNoise(given, 2 * _UNEVEN_NOISE * given, best.colour)
        if clear:
            doubt = shape.margin / 2 + 2 * _UNEVEN_NOISE * shown
            return SharpNoise(shown, min(self._doubt(white), doubt))
        if beyond_doubt:
            # However the few busy patches of a star field lean, the calm ones hold all the noise.
            whole = (
                self._mean(self.pp, self.calm[1] | self.calm[2]).sum()
                / self._through_kernel(best.colour).sum()
            )
            return SharpNoise(min(best.variance, float(whole)), self._doubt(best), best.colour)
        return SharpNoise(0.0, min(max(white.variance, 0) + white.doubt, shown, max(most, 0.0)))

    def _doubt(self, estimate: _Estimate) -> float:
        return float(np.hypot(estimate.doubt, (_UNEVEN_NOISE + self.unlike) * estimate.variance))

    @property
    def _best_fitted(self) -> Mask:
        """The fairly calm patches in that quarter of the sample which has the least residual."""
        group = self.calm[1] | self.calm[2]
        ee, cover = (
            np.bincount(self.chunks, each * group) for each in (self.ee.sum(1), self.cover)
        )
        left = (ee / (cover + 1e-30))[self.chunks]
        return np.asarray(group & (left <= np.quantile(left[group], 0.25)))

    def _by_contrast(self, colour: float) -> _Estimate:
        unit = self._through_kernel(colour)
        pp, pe, ee = (self._mean(values, self.busy) for values in (self.pp, self.pe, self.ee))
        uneven = _UNEVEN_RESPONSE + self.unlike
        sums, bias = np.zeros((2, len(self.cover))), 0.0
        for group in self.calm:
            calm_pp, calm_pe, calm_ee = (self._mean(v, group) for v in (self.pp, self.pe, self.ee))
            shared, count = (calm_pp + calm_pe) * pp, self.cover[group].sum()
            variance = pp * calm_pp * (pp * calm_ee + calm_pp * ee) / count + (uneven * shared) ** 2
            # No residual may enter these weights, or its chance part would pass for evidence.
            say = unit * (pp - calm_pp) / (variance + 1e-300)
            # A gain that differs moves all frequencies together, so that direction counts less.
            along = shared / (variance + 1e-300)
            say = (say - along * (say @ shared) / (_UNEVEN_GAIN**-2 + along @ shared)) / count
            sums[0, group] = self.pp[group] @ (say * pe) - self.pe[group] @ (say * pp)
            sums[1, group] = self.cover[group] * (say * unit @ (pp + pe))
            sums[1, group] -= (self.pp[group] + self.pe[group]) @ (say * unit)
            bias += count * np.hypot(
                _UNEVEN_GAIN * say @ shared, 2 * uneven * np.linalg.norm(say * shared)
            )
        pull, information = sums.sum(1)
        if not information > 0:
            return _Estimate(0.0, np.inf, 0.0, colour)
        estimate = float(pull / information)
        scatter = np.linalg.norm(np.bincount(self.chunks, sums[0] - estimate * sums[1]))
        doubt = float(np.hypot(1.3 * scatter, bias) / information)
        return _Estimate(estimate, doubt, float(pull * estimate), colour)

    def _by_shape(self, group: Mask) -> _Shape:
        """Such noise reaches the residuals through the kernel, so it is not white there.

        A patch that a hole or a tile's edge cuts leaks power to low frequencies, which looks alike.
        """
        if 4 * np.count_nonzero(group & self.uncut) >= np.count_nonzero(group):
            group = group & self.uncut
        unit, white = self._through_kernel(0.0), self._seen(np.ones((_FINE, _FINE)))
        pp, ee = (self._mean(values, group) for values in (self.pp, self.ee))
        terms, chance = np.stack([unit, white], 1) / (ee[:, None] + 1e-30), group.sum() ** -0.5
        inverse = np.linalg.pinv(terms)
        misfit = float(np.std(terms @ inverse.sum(1)))
        most = np.quantile((pp / (unit + 1e-30))[unit > 0.01 * unit.max()], 0.1)
        variance, margin = min(inverse[0].sum(), most), 4 * chance * np.linalg.norm(inverse[0])
        return _Shape(float(variance), float(margin), bool(misfit < 1.5 * chance + _UNEVEN_NOISE))

    def _mean(self, values: Array, group: Mask) -> Array:
        return np.asarray(values[group].sum(0, dtype=float) / self.cover[group].sum())

    def _through_kernel(self, colour: float) -> Array:
        """G: the mean spectrum of a patch of the prediction, for sharp noise of variance 1."""
        lags = correlation(colour, warped=self.warped, whitening=None, stride=1)
        line = abs(np.fft.fft(lags[len(lags) // 2], _FINE * self.stride)) / lags.max() ** 0.5
        power = self._kernel_power * line[:, None] * line
        return self._seen(power.reshape(self.stride, _FINE, self.stride, _FINE).mean((0, 2)))

    @cached
    def _kernel_power(self) -> Array:
        return np.asarray(abs(np.fft.fft2(self.h.numpy(), (_FINE * self.stride,) * 2)) ** 2)

    def _seen(self, power: Array) -> Array:
        """A spectrum on the fine grid as the patches show it: high-passed, and smeared."""
        detail, window = (
            abs(np.fft.rfft2(taps, power.shape)) ** 2
            for taps in (self.detail.taps, self.taper.numpy())
        )
        lags = np.fft.irfft2(power[:, : _FINE // 2 + 1] * detail) * np.fft.irfft2(window)
        step = _FINE // _SIDE
        return np.asarray(np.fft.rfft2(lags).real[::step, ::step].ravel().clip(min=0))


def _texture(variances: Array, counts: Array) -> Array:
    """Of each patch, judged by the ring around it: its own noise must not decide its group."""
    sums = np.stack([variances * counts, counts]).astype(float)
    inner = sliding_window_view(sums, (2, 2), (2, 3)).sum((4, 5))
    padded = np.pad(sums, ((0, 0), (0, 0), (1, 1), (1, 1)))
    ring = sliding_window_view(padded, (4, 4), (2, 3)).sum((4, 5)) - inner
    around, own = (total / np.maximum(count, 1) for total, count in (ring, inner))
    return np.asarray(np.maximum(around, own / 2))
