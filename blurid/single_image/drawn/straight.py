"""A finding from the strips of a target's edges, or of lines."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from blurid.result.assembly import standard_error
from blurid.result.features import Feature, Profile
from blurid.result.measurement import Edges
from blurid.result.quality import FREQUENCIES, Array
from blurid.result.shape import angle_of, spread_across, transfer_across
from blurid.result.wording import AXES
from blurid.runtime.diagnostics import Diagnostic
from blurid.single_image.drawn.basis import RATIO, Basis
from blurid.single_image.drawn.finding import finding_of
from blurid.single_image.drawn.fit import Drawn, fit
from blurid.single_image.drawn.prior import FIRM_BELIEF
from blurid.single_image.drawn.strips import Strip
from blurid.single_image.drawn.tracing import Segment
from blurid.single_image.findings import Finding, framed
from blurid.single_image.settings import Settings

MOST_STRIPS = 16
LEAST_SLANT = np.radians(1.5)
"""From the rows and the columns. Seams, blocks and drawn boxes follow those."""

_LEAST_COSINE = np.cos(np.radians(35))  # Between an axis and the normal of an edge showing it.
_PARALLEL = np.cos(np.radians(25))
_WITHIN = 2.0  # Standard errors.
_CROSSOVER = (0.15, 0.35)  # In cycles per pixel. Halos lie below it, and the core above.
_MOST_SCATTER = 0.1


def is_slanted(segment: Segment) -> bool:
    return bool(abs(segment.normal).min() > np.sin(LEAST_SLANT))


def assumed_axes(normals: Array) -> list[bool]:
    """For each axis, whether none of the references with these normals shows it."""
    return [bool(each) for each in ~(abs(normals) > _LEAST_COSINE).any(0)]


def assumptions(assumed: Sequence[bool], kind: str) -> Iterator[Diagnostic]:
    for axis in np.flatnonzero(assumed):
        yield Diagnostic(
            "axis-assumed",
            f"no {kind} shows the {AXES[axis]} blur, so it is assumed from the other directions; "
            f"include {'an' if kind == 'edge' else 'a'} {kind} that is nearly {AXES[1 - axis]}",
        )


def measure_strips(
    strips: Sequence[Strip],
    core: float,
    first: tuple[Array, Array],
    settings: Settings,
    warnings: Sequence[Diagnostic] = (),
    others: Iterable[Strip] = (),
) -> Finding:
    """`core` is the σ of the `first` kernel, which comes with the moves of its errors.

    The `others` are read only for a table.
    """

    def fitted(strips: Sequence[Strip]) -> Drawn:
        reach = float(np.median([strip.reach for strip in strips]))
        if settings.size:
            reach = min(reach, max(*settings.size, 4) / 2)
        _share_directions(strips)
        reach = max(reach, 2.5 * core)
        if strips[0].width is None:
            return fit(strips, Basis.of(core, reach, ringing=True), *first)
        # A line has little light, so the ground beside it can pass for a strong or lopsided halo.
        return fit(strips, Basis.of(core, reach, lattices=2), *first, belief=FIRM_BELIEF)

    def features() -> Iterator[Feature]:
        """Each is fitted again by itself."""
        for strip in chain(strips, others):
            own = finding if strips == [strip] else finding_of(fitted([replace(strip)]), None)
            segment, spread = strip.segment, spread_across(own.kernel, strip.segment.normal)
            (row, column), angle, used = segment.centre, angle_of(segment.way), strip in strips
            yield Feature(kind, row, column, angle, used, spread, segment.length, strip.width)

    drawn = fitted(strips)
    kind = "edge" if strips[0].width is None else "line"
    scatter = float(np.std([strip.stretch for strip in strips]))
    edges = Edges(
        count=len(strips),
        found=len(strips),
        scatter=scatter,
        assumed=assumed_axes(np.array([strip.segment.normal for strip in strips])),
        map=[[*strip.segment.ends.ravel().round(1).tolist(), 1.0] for strip in strips],
        target=kind == "edge",
        widths=[float(strip.width) for strip in strips if strip.width] or None,
    )
    if scatter > _MOST_SCATTER:
        message = (
            f"the blur differs by {scatter:.0%} between the {kind}s; see each in --table, or "
            "measure parts of the image with --window or --grid"
        )
        warnings = [*warnings, Diagnostic("blur-varies", message)]
    finding = finding_of(
        drawn,
        settings.size,
        float(np.linalg.norm([strip.shading for strip in strips]) / len(strips)),
        method=f"{kind}s",
        warnings=[*warnings, *assumptions(edges.assumed, kind)],
        edges=edges,
        features=features,
        profiles=partial(_profiles, strips, drawn, kind),
    )
    if kind == "edge":
        finding = replace(finding, kernel=_plainer(finding, first[0], strips))
    contrast = np.median([abs(strip.contrasts.mean()) for strip in strips])
    return replace(finding, snr=float(contrast / finding.noise))


def _plainer(finding: Finding, first: Array, strips: Sequence[Strip]) -> Array:
    """The kernel with the core of the `first`, unless the strips contradict that.

    Its few terms take in less noise than the hundreds that found nothing to add. It saw no halo,
    so it is scaled to the light that the core really has.
    """
    own, plain = finding.kernel, framed(first, finding.kernel.shape)
    moves = finding.deviations[:-1]  # The last is of unseen light, which would scale both alike.
    tried = np.r_[[plain, own], own + moves, own - moves]
    cycles = FREQUENCIES[np.greater(FREQUENCIES, _CROSSOVER[0])]
    normals = np.unique(np.array([strip.facing for strip in strips]), axis=0)
    mtfs: Array = np.hstack([abs(transfer_across(tried, n, cycles / RATIO)) for n in normals])
    gain = mtfs[0] @ mtfs[1] / (mtfs[0] @ mtfs[0])
    if (abs(gain * mtfs[0] - mtfs[1]) > _WITHIN * standard_error(mtfs[1:])).any():
        return own
    down, across = (np.fft.fftfreq(side, 1 / RATIO) for side in own.shape)
    share = np.sin(np.interp(np.hypot(down[:, None], across), _CROSSOVER, [0, np.pi / 2])) ** 2
    return np.asarray(own + np.fft.ifft2(np.fft.fft2(gain * plain - own) * share).real)


def _share_directions(strips: Sequence[Strip]) -> None:
    """Give those that are nearly parallel their mean direction.

    No two real edges are quite alike, and only a wild kernel could blame that on a degree or two.
    """
    left = list(strips)
    while left:
        cosines = np.array([strip.segment.normal for strip in left]) @ left[0].segment.normal
        signs = np.sign(cosines) * (abs(cosines) > _PARALLEL)
        mean = signs @ [strip.segment.normal for strip in left]
        for strip, sign in zip(left, signs, strict=True):
            strip.facing = sign * mean / np.linalg.norm(mean)
        left = [strip for strip, sign in zip(left, signs, strict=True) if not sign]


def _profiles(strips: Sequence[Strip], drawn: Drawn, kind: str) -> Iterator[Profile]:
    """Of the longest for each axis."""
    ends = np.cumsum([len(strip.values) for strip in strips])[:-1]
    levels, shown = np.split(drawn.drawing.levels, ends), set()
    for index in np.argsort([-strip.segment.length for strip in strips]):
        strip = strips[index]
        if (axis := abs(strip.segment.normal).argmax()) not in shown:
            shown.add(axis)
            row, column = strip.segment.centre
            values, fitted = ([strip.values, levels[index]] - strip.grounds) / strip.contrasts
            title = f"the {kind} at row {row:.0f}, column {column:.0f}"
            yield Profile(title, strip.across, values, fitted)
