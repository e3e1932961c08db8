"""How far to trust a kernel, from witnesses: kernels found afresh, each from other pixels."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import correlate1d, fourier_shift, gaussian_filter, label

from blurid.result.quality import Array
from blurid.runtime.diagnostics import Diagnostic
from blurid.single_image.blind.taps import SHARP_PEAK
from blurid.single_image.findings import padded

_LEAST_AGREEMENT = 0.85
_LEAST_EXPLAINED = 0.5
_LEAST_KURTOSIS = 4.2
_MOST_CUT, _MOST_DETACHED = 0.05, 0.15
_MOST_BURNT = 0.12  # Real shakes come out well with 4% of the pixels clipped, and badly with 15%.
_SOFTNESS_DOUBT = 0.2  # In pixels² of variance, on each axis.
_WIDTH_DOUBT = 0.06
_FINENESS = 4


def aligned(witness: Array, kernel: Array) -> tuple[Array, Array]:
    """Both in one window, with `witness` moved to where it matches best, to a quarter of a tap."""
    size = np.add(witness.shape, kernel.shape) | 1
    witness, kernel = padded(witness, size.tolist()), padded(kernel, size.tolist())
    theirs = np.fft.fft2(witness)
    product = np.fft.fftshift(np.fft.fft2(kernel) * theirs.conj())
    margins = [((extra + 1) // 2, extra // 2) for extra in (_FINENESS - 1) * size]
    matches = np.fft.ifft2(np.fft.ifftshift(np.pad(product, margins))).real
    shift = np.divide(np.unravel_index(matches.argmax(), matches.shape), _FINENESS)
    return np.fft.ifft2(fourier_shift(theirs, shift)).real, kernel


def agreement(witness: Array, kernel: Array) -> float:
    """The peak of their normalised correlation."""
    moved, fixed = aligned(witness, kernel)
    return float((moved * fixed).sum() / np.linalg.norm(moved) / np.linalg.norm(fixed))


def deviations(kernel: Array, witnesses: Sequence[Array]) -> Array:
    """Changes of `kernel` whose squares sum to its expected squared error.

    The witnesses show what depends on the pixels. They cannot show what they share: that a scene
    may be softer or crisper of its own than the model has it, which is added for each axis.
    """
    moves = []
    for witness in witnesses:
        difference = np.subtract(*aligned(witness, kernel))
        top, left = np.subtract(difference.shape, kernel.shape) // 2
        seen = difference[top : top + kernel.shape[0], left : left + kernel.shape[1]]
        moves.append(seen)
    # One part may have few edges, and stray for that. The kernel had those of the other too.
    precisions = np.array([1 / max((move**2).sum(), 1e-30) for move in moves])
    moves = [
        move * (own / precisions.sum()) ** 0.5 for move, own in zip(moves, precisions, strict=True)
    ]
    if not witnesses:
        moves.append(kernel * np.where(kernel >= np.median(kernel[kernel > 0]), -0.5, 0.5))
    for axis, side in enumerate(kernel.shape):
        offsets = np.expand_dims(np.arange(side) - side // 2, 1 - axis)
        softer = correlate1d(kernel, [0.5, -1, 0.5], axis, mode="constant")
        wider = correlate1d(kernel * offsets, [0.5, 0, -0.5], axis, mode="constant")
        moves += [_SOFTNESS_DOUBT * softer, _WIDTH_DOUBT * wider]
    return np.stack(moves)


def _detached(kernel: Array) -> float:
    """The share of the light outside the largest piece. A gap of a few taps parts no pieces."""
    smooth = gaussian_filter(kernel, 0.7, mode="constant")
    pieces = label(smooth > 0.02 * smooth.max(), np.ones((3, 3)))[0]
    masses = np.bincount(pieces.ravel(), kernel.ravel())[1:]
    return float(1 - masses.max() / masses.sum())


def warnings(
    kernel: Array,
    witnesses: Sequence[Array],
    *,
    r_squared: float,
    kurtosis: float,
    cut: float,
    overlaid: bool = False,
    burnt: float = 0.0,
) -> list[Diagnostic]:
    """`kurtosis` is of the deblurred gradients, and `cut` what the kernel's window leaves out.

    `overlaid` and `burnt` are as a tile has them.
    """
    found = []
    scores = [agreement(witness, kernel) for witness in witnesses]
    if r_squared < _LEAST_EXPLAINED:
        found.append(
            Diagnostic(
                "little-texture",
                f"noise is {1 - r_squared:.0%} of the image's variance, so the kernel is not to be "
                "trusted; choose a part with more contrast by --window",
            )
        )
    elif len(scores) < 2:
        found.append(
            Diagnostic(
                "unchecked",
                "too little of the image has detail to check the kernel on, so it is not to be "
                "trusted; give a larger image or window",
            )
        )
    elif kurtosis < _LEAST_KURTOSIS and kernel.max() < SHARP_PEAK:
        found.append(
            Diagnostic(
                "no-edges",
                "the scene is texture with no edges, under which many kernels look alike, so the "
                "kernel is not to be trusted; choose a part with edges by --window",
            )
        )
    elif np.mean(scores) < _LEAST_AGREEMENT:
        found.append(
            Diagnostic(
                "blur-varies",
                "the kernel is not to be trusted: those found from other parts of the image "
                f"correlate with it by only {' and '.join(f'{score:.2f}' for score in scores)}; "
                "the scene may have too few edges, or the blur may vary across it, so try "
                "--window or --grid",
            )
        )
    elif max(witness.max() for witness in witnesses) > max(SHARP_PEAK, 2.5 * kernel.max()):
        # A point correlates well with a point that has a long faint trail.
        found.append(
            Diagnostic(
                "blur-varies",
                "the kernel is not to be trusted: part of the image is sharp, so the blur may "
                "vary, or long straight edges may have been taken for it; try --window or --grid",
            )
        )
    elif (apart := _detached(kernel)) > _MOST_DETACHED:
        found.append(
            Diagnostic(
                "trail-broken",
                f"{apart:.0%} of the kernel lies apart from the rest, though a camera moves along "
                "one path; unless the picture is a double exposure, a faint part of the trail was "
                "lost and the rest is too bright, so measure a larger --window if there is one",
            )
        )
    if overlaid and kernel.max() < SHARP_PEAK:
        message = (
            "some marks are far sharper than the rest, as a date stamp or a frame is, and were "
            "left out; if they are part of the scene, the blur varies, so choose a part by --window"
        )
        found.append(Diagnostic("overlay", message))
    if burnt > _MOST_BURNT and kernel.max() < SHARP_PEAK:
        message = (
            f"{burnt:.0%} of what was measured is clipped highlights, which hide the strongest "
            "edges, so the kernel may be poor; choose a part with fewer by --window"
        )
        found.append(Diagnostic("edges-clipped", message))
    if cut > _MOST_CUT:
        message = f"{cut:.0%} of the blur lies outside the kernel; give a larger --size"
        found.append(Diagnostic("window-too-small", message))
    return found
