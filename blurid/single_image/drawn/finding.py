"""From a fit to a finding: a window that holds the kernel, and errors for what lies beyond it."""

from dataclasses import replace
from typing import Any

import numpy as np

from blurid.result.quality import Array
from blurid.runtime.diagnostics import Diagnostic
from blurid.single_image.drawn.basis import RATIO, offsets
from blurid.single_image.drawn.fit import Drawn
from blurid.single_image.findings import NO_PRIOR, Finding, framed

CRAMPED = Diagnostic(
    "window-too-small",
    "the blur is too wide for the kernel's window or for the clear room that there is, so it may "
    "be wider still, unless the light is uneven; try a larger --size, or another --window",
)

_UNSETTLED = Diagnostic(
    "not-converged",
    "no one kernel explains these pixels, so the fit did not settle and is not to be trusted; "
    "measure a smaller part with --window",
)

_NEGLIGIBLE = 0.002  # Of the light. The window is cut down until this much lies outside.
_MOST_OUTSIDE = 0.05
_DIFFRACTED = 0.1  # Over r, the light beyond r pixels of a lens that just resolves its pixels.
_RESOLVING = 0.6  # The σ of such a lens. The tails of a wider blur reach as much further.
_FIRST_ERROR = 0.1  # Of the width of a Gaussian first kernel.
_MAIN, _MIXED = 10, 8  # The deviations that are principal components, and draws from the rest.


def finding_of(
    drawn: Drawn, size: tuple[int, int] | None, shading: float = 0.0, **facts: Any
) -> Finding:
    """`size` is in pixels, `shading` is as a strip's, and `facts` are the other fields."""
    basis, weights = drawn.basis, drawn.weights
    side = 2 * RATIO * int(np.ceil(1.2 * basis.reach)) + 1
    centre, slopes = _centre(drawn)
    whole = basis.taps(weights, (side, side), centre)
    rings = np.maximum.outer(*[abs(np.arange(side) - side // 2)] * 2)
    outside = abs(np.bincount(rings.ravel(), whole.ravel())[::-1].cumsum()[::-1][1::RATIO])
    needed = max(np.flatnonzero(outside > _NEGLIGIBLE).max(initial=0) + 1, 5)
    sides = size or (2 * min(needed, int(np.ceil(basis.reach))),) * 2
    shape = RATIO * sides[0] + 1, RATIO * sides[1] + 1
    kernel = basis.taps(weights, shape, centre)
    cut, kernel = abs(1 - kernel.sum()), kernel / kernel.sum()

    # A tail is taken to hold as much beyond the reach as in the last octave that was seen.
    unseen = np.linalg.norm([outside[int(basis.reach / 2)], cut])
    # A reference's own place hides a shift, so no change is to hold one.
    duals = np.linalg.solve(slopes @ basis.overlaps @ slopes.T, slopes @ basis.overlaps)
    changes = drawn.changes - drawn.changes @ duals.T @ slopes
    moves = basis.taps(_few(changes, basis.overlaps), shape, centre)
    warnings = facts.pop("warnings", [])
    cramped = cut > _MOST_OUTSIDE or basis.reach < 3 * basis.core or unseen > 3 * _MOST_OUTSIDE

    usable = drawn.noise.weights > 0
    residuals, levels = drawn.drawing.residuals[usable], drawn.drawing.levels[usable]
    finding = Finding(
        kernel=kernel,
        deviations=moves,
        ratio=RATIO,
        noise=float(np.sqrt(np.median(drawn.noise.variances[usable]))),
        r_squared=float(1 - residuals.var() / (levels + residuals).var()),
        pixels=int(usable.sum()),
        converged=drawn.converged,
        prior=NO_PRIOR,
        warnings=[CRAMPED] * bool(cramped) + [_UNSETTLED] * (not drawn.converged) + warnings,
        **facts,
    )
    reach = basis.reach / max(basis.core / _RESOLVING, 1)
    return with_unseen(finding, reach, max(float(unseen), shading))


def with_unseen(finding: Finding, reach: float, hinted: float = 0.0) -> Finding:
    """With errors for the light that may lie further out than this `reach` showed."""
    share, kernel = float(np.hypot(hinted, _DIFFRACTED / reach)), finding.kernel
    deviations = np.r_[finding.deviations, [share * (1 / kernel.size - kernel)]]
    return replace(finding, deviations=deviations, unseen=share)


def with_width_error(finding: Finding, moves: Array, share: float) -> Finding:
    """With its width in doubt by this `share` too. The `moves` are those of its `gaussian`."""
    wider = share / _FIRST_ERROR * framed(moves[0], finding.kernel.shape)
    return replace(finding, deviations=np.r_[finding.deviations, [wider]])


def gaussian(covariance: Array) -> tuple[Array, Array]:
    """A first kernel, and the moves of its errors: in width, and in both elongations.

    A pixel's own square is part of the `covariance`.
    """
    side = 2 * int(RATIO * (4.5 * np.sqrt(covariance.diagonal().max()) + 1)) + 1
    down, across = np.meshgrid(*[np.fft.fftfreq(side, 1 / RATIO)] * 2, indexing="ij")
    values, axes = np.linalg.eigh(covariance)
    (a, b), (_, c) = axes * (values - 1 / 12).clip(0.02) @ axes.T
    lens = np.exp(-2 * np.pi**2 * (a * down**2 + 2 * b * down * across + c * across**2))
    forms = _FIRST_ERROR * np.array(
        [down**2 + across**2, 2 * (down**2 - across**2), 2 * down * across]
    )
    factors = [np.ones_like(lens), *(4 * np.pi**2 * values.mean() * form for form in forms)]
    taps = np.fft.ifft2(np.array(factors) * lens * np.sinc(down) * np.sinc(across)).real
    taps = np.fft.fftshift(taps, (1, 2))
    return taps[0], taps[1:]


def _centre(drawn: Drawn) -> tuple[Array, Array]:
    """The centroid of the kernel's core, and the weights of the core's two derivatives."""
    basis = drawn.basis
    side = 2 * int(RATIO * min(10 * basis.core, basis.reach)) + 1
    taps, places = basis.taps(drawn.weights, (side, side), np.zeros(2)), offsets(side)
    taper = np.cos(np.pi / 2 * (2 * abs(places) / places[-1] - 1).clip(0)) ** 2
    taps *= np.outer(taper, taper)
    centre = np.array([taps.sum(1) @ places, taps.sum(0) @ places]) / taps.sum()
    return centre, basis.nearest(np.array(np.gradient(taps)))


def _few(changes: Array, overlaps: Array) -> Array:
    """Fewer changes with about the same covariance, by the randomised range finder."""
    random = np.random.default_rng(0)
    range_ = random.standard_normal((len(changes), _MAIN))
    for _ in range(2):
        range_ = np.linalg.qr(changes @ (overlaps @ (changes.T @ range_)))[0]
    main = range_.T @ changes
    draws = random.choice([-1, 1], (_MIXED, len(changes))) / np.sqrt(_MIXED)
    return np.concatenate([main, draws @ changes - draws @ range_ @ main])
