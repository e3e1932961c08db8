"""Which patches hold a clean step, and which of them lie on the same edge."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from blurid.result.quality import Array
from blurid.single_image.drawn.straight import LEAST_SLANT
from blurid.single_image.edges.patches import Patches, best_of_each_direction
from blurid.single_image.edges.shape import Shape
from blurid.single_image.edges.steps import ANGLE, BEND, CONTRAST, FADE, OFFSET, STRETCH, Steps

LEAST_CLARITY = 8.0
"""A step's contrast over the RMS of what it leaves unexplained."""

_ANGLE_NOISE = 0.1
_FEW_PATCHES, _MOST_PATCHES = 150, 500


def clean_steps(patches: Patches, shape: Shape) -> Steps:
    """The clear steps among the patches. Of many, the clearest that lie a radius apart.

    A few are all kept: choosing between neighbours on one target would be choosing its noise.
    """
    steps = Steps.guessed(patches).refined(shape, None, 3)
    steps = steps[clarities(steps, shape) > 0.7 * LEAST_CLARITY].refined(shape, None, 3)
    clarity = clarities(steps, shape)
    order = np.argsort(-clarity)
    steps = steps[order[(sound(steps, shape) & (clarity > LEAST_CLARITY))[order]]]
    if len(steps) <= _FEW_PATCHES:
        return steps
    taken = np.zeros(len(steps), bool)
    near = KDTree(steps.places).query_ball_point(steps.places, steps.patches.radius)
    for index, others in enumerate(near):
        taken[index] = not taken[others].any()
    steps = steps[taken]
    # The patches' scores, unlike their clarity, have been through a large image's draw.
    return steps[best_of_each_direction(steps.patches.angles, steps.patches.scores, _MOST_PATCHES)]


def clarities(steps: Steps, shape: Shape) -> Array:
    misfits = np.sqrt((steps.linearised(shape).residuals ** 2).mean(1))
    return np.asarray(steps.unknowns[:, CONTRAST] / misfits.clip(1e-6))


def sound(steps: Steps, shape: Shape) -> NDArray[np.bool_]:
    """Whether each step is nearly straight and even, with both of its levels inside the patch."""
    unknowns = steps.unknowns
    sigmas = shape.seen_from(unknowns[:, ANGLE])[0] * np.exp(unknowns[:, STRETCH])
    return np.asarray(
        (abs(unknowns[:, OFFSET]) < 0.25)
        & (abs(unknowns[:, BEND]) < 0.12)
        & (abs(unknowns[:, FADE]) < 0.3 * unknowns[:, CONTRAST])
        & (sigmas > 0.15)
        & (sigmas < 0.6 * steps.patches.radius)
    )


def slanted(steps: Steps) -> NDArray[np.bool_]:
    """Whether each crosses the pixel grid."""
    return np.asarray(abs(np.sin(2 * steps.unknowns[:, ANGLE])) > 2 * LEAST_SLANT)


def link(steps: Steps) -> tuple[NDArray[np.int_], Array]:
    """The number of each patch's edge, and the share of its pixels that is its own."""
    radius, places, normals = steps.patches.radius, steps.places, steps.normals
    one, other = KDTree(places).query_pairs(4 * radius, output_type="ndarray").T
    way = places[other] - places[one]
    overlaps = (1 - np.linalg.norm(way, axis=1) / (2 * radius)).clip(0)
    shared = np.bincount(np.r_[one, other], np.r_[overlaps, overlaps], len(steps))
    joined = (
        ((normals[one] * normals[other]).sum(1) > np.cos(0.15))
        & (abs((way * (normals[one] + normals[other])).sum(1)) < 0.6 * radius)
        & (abs(np.log(steps.heights[one] / steps.heights[other])) < 0.3)
    )
    graph = coo_array((np.ones(joined.sum()), (one[joined], other[joined])), (len(steps),) * 2)
    return connected_components(graph, directed=False)[1], 1 / (1 + shared)


def directions(steps: Steps, edges: NDArray[np.int_]) -> Array:
    """The angle of each step: that of its edge, unless the edge has clearly turned there.

    Noise in the angles along one edge would seem to show how the kernel varies with direction.
    """
    down, across = (np.bincount(edges, part)[edges] for part in steps.normals.T)
    turns = np.angle(steps.normals @ [1, 1j] * (down - 1j * across))
    return np.asarray(steps.unknowns[:, ANGLE] - turns.clip(-_ANGLE_NOISE, _ANGLE_NOISE))


def clipped(values: Array) -> NDArray[np.bool_]:
    """Whether one side is level at an extreme of all patches, while the other side is not level.

    That is saturation, or a fill that no tag declares. Either makes an edge look sharp. A level at
    the full scale of 8 to 16 bits is saturation whatever the other side is.
    """
    if not len(values):
        return np.zeros(0, bool)
    low, high = values.min(1, keepdims=True), values.max(1, keepdims=True)
    near = 1e-4 * (high - low)
    dark, bright = (values <= low + near).mean(1), (values >= high - near).mean(1)
    floor = (low[:, 0] == low.min()) & (dark > 0.05) & (dark > 3 * bright)
    full = high.max() + 1 in 2 ** np.arange(8, 17)
    ceiling = (high[:, 0] == high.max()) & (bright > 0.05) & (full | (bright > 3 * dark))
    return np.asarray(floor | ceiling)
