"""Making a kernel of an array that was meant for an FFT, or that a camera took of a bead."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from blurid.result.field import Uncertainty
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError

Array = NDArray[np.float64]

_LEAST_SIDE = 7  # A smaller array has no room for a background, nor an empty middle.
_LONG_SIDE = 65  # Beyond this, empty margins cost time.
_NEGLIGIBLE = 1e-6  # Of a kernel's sum.
_CLEAR = 5.0  # Standard errors, which noise reaches once in three million times.
_SLIGHT = 0.02  # A background that holds less of the sum does no harm.
_FLAT = 0.25  # The most that a background falls outwards, as a share. A kernel's wings fall more.
_FEW_COUNTS = 4  # Below this, photon noise is over half of the level.
_MAD = 1.4826  # The standard deviation of normal noise over its median absolute deviation.
_AS_IT_IS = "pass --trust-kernel to deblur with it as it is"


def tidied(taps: Array, name: str) -> tuple[Array, tuple[Uncertainty, ...]]:
    """A field of kernels with origins in the middle and no background, and the noise of a bead."""
    if min(taps.shape[-2:]) < _LEAST_SIDE:
        return taps, ()
    taps, levels = _from_corner(taps, name).copy(), []
    errors = np.zeros(taps.shape[:3])
    for index in np.ndindex(taps.shape[:3]):
        if (bead := _bead(taps[index], name)) is not None:
            taps[index], level, errors[index] = bead
            levels.append(level)
    if levels:
        warn(
            "kernel-background",
            f"{name} is a spot on a background of {np.mean(levels):.4g}, so that is taken off, and "
            f"the spot is cut out, centred and scaled to sum to 1; {_AS_IT_IS}",
        )
    known = (Uncertainty(np.array([[0, *[error] * 25]] * 2)) for error in errors.max((0, 1)))
    if not levels and min(taps.shape[-2:]) > _LONG_SIDE and _is_picture(taps):
        raise InputError(
            f"{name} is {taps.shape[-2]} x {taps.shape[-1]} and does not fall off towards its "
            f"edges, so it looks like an image; give the kernel, or {_AS_IT_IS}"
        )
    small = not levels and max(taps.shape[-2:]) <= _LONG_SIDE
    return taps if small else trimmed(taps), tuple(known) if levels else ()


def _is_picture(taps: Array) -> bool:
    """Whether the rim is about as bright as the rest, and is not that of a box blur."""
    rim = np.concatenate([taps[..., [0, -1], :], taps[..., [0, -1]].mT], -1)
    return bool(np.ptp(taps) and np.median(rim) > taps.mean() / 3 > 0)


def trimmed(taps: Array) -> Array:
    """Kernels without the empty margins that they all have, about the same origin."""
    sizes = abs(taps).reshape(-1, *taps.shape[-2:]).sum(0)
    cuts = []
    for line in (sizes.sum(1), sizes.sum(0)):
        origin = len(line) // 2
        beyond = np.bincount(abs(np.arange(len(line)) - origin), line)[::-1].cumsum()
        reach = max(int((beyond > _NEGLIGIBLE * line.sum()).sum()) - 1, 0)
        cuts.append(slice(origin - reach, origin + reach + 1))
    return taps[..., cuts[0], cuts[1]]


def _from_corner(taps: Array, name: str) -> Array:
    """Kernels whose light is gathered around their first tap are rolled to the middle."""
    light = np.square(taps - np.median(taps)).sum((0, 1, 2))
    if not light.any():
        return taps
    lines = [line / light.sum() for line in (light.sum(1), light.sum(0))]
    quarters = [len(line) // 4 for line in lines]
    near = [(line[: n + 1].sum(), line[-n:].sum()) for line, n in zip(lines, quarters, strict=True)]
    if min(map(sum, near)) < 0.9:
        return taps
    if max(min(ends) for ends in near) < 1e-6:  # Nothing wraps around.
        if min(line[0] for line in lines) == 0 or light[0, 0] == light.sum():
            return taps
        raise InputError(
            f"{name} lies in the top left corner of its array, so its origin could be there or in "
            f"the middle; centre it, or {_AS_IT_IS}"
        )
    if light[0].any() and light[:, 0].any() and abs(taps[..., 0, 0]).any():
        warn(
            "kernel-in-corner",
            f"{name} has its origin in the corner, as an FFT wants it, so it is moved to the "
            f"middle; {_AS_IT_IS}",
        )
        return np.fft.fftshift(taps, (-2, -1))
    return taps


def _bead(stamp: Array, name: str) -> tuple[Array, float, float] | None:
    """The spot on a flat background, that level, and the MTF's error. None for a plain kernel."""
    down, across = (np.minimum(np.arange(n), np.arange(n)[::-1]) / (n / 2) for n in stamp.shape)
    depth = np.minimum(down[:, None], across)
    outer, inner = stamp[depth < 0.15], stamp[(depth >= 0.15) & (depth < 0.35)]
    level = float(np.median(outer))
    noise = _MAD * float(np.median(abs(outer - level)))
    error, spot = 1.25 * noise / np.sqrt(len(inner)), stamp - level
    raised = abs(level) > _CLEAR * error and abs(level) * stamp.size > _SLIGHT * abs(spot.sum())
    raised &= abs(np.median(inner) - level) < _FLAT * abs(level)
    # Diffraction rings can be as flat, but they swing down to 0 and no further, as no noise does.
    few_counts = level <= _FEW_COUNTS and not (stamp % 1).any()
    raised &= abs(level) > 2 * noise or outer.min() < 0 or few_counts
    # A star whose sky was taken off still has the sky's noise, and its sum is in counts.
    noisy = np.mean(outer < 0) > 0.25 and abs(stamp.sum()) > 2
    if not (raised or noisy) or abs(spot).max() <= 2 * _CLEAR * noise:
        return None
    if -spot.min() > 2 * spot.max():
        if (spot < spot.min() / 2)[depth < 0.35].any() or level < 0:
            return None
        raise InputError(f"{name} is dark on a bright background; invert it, or {_AS_IT_IS}")
    if np.mean(spot > spot.max() / 2) > 0.25:
        return None
    if noise and np.count_nonzero(stamp == stamp.max()) > 3:
        raise InputError(f"{name} is a spot with a clipped top; use a fainter one, or {_AS_IT_IS}")
    support = _support(spot, noise, name)
    if noise:
        level = float(stamp[~support].mean()) if np.count_nonzero(~support) > 20 else level
    spot = np.where(support, stamp - level, 0)
    centre = np.rint(ndimage.center_of_mass(spot)) - np.floor_divide(spot.shape, 2)
    centred = ndimage.shift(spot, -centre, order=0) / spot.sum()
    return centred, level, noise * np.sqrt(support.sum()) / spot.sum()


def _support(spot: Array, noise: float, name: str) -> NDArray[np.bool_]:
    """Where the brightest object stands out of the noise, with a margin."""
    smooth = ndimage.gaussian_filter(spot, 1.0)
    floor = max(3 * noise / (2 * np.sqrt(np.pi)), _NEGLIGIBLE * smooth.max())

    def around_peak(level: float) -> NDArray[np.bool_]:
        labels, _ = ndimage.label(smooth > level)
        return np.asarray(labels == labels.flat[smooth.argmax()])

    others = smooth[~around_peak(max(floor, smooth.max() / 10))]
    if others.max(initial=0) > max(smooth.max() / 4, 2 * floor):
        raise InputError(f"{name} shows several spots on a background; crop it to one")
    return np.asarray(ndimage.binary_dilation(around_peak(floor)))
