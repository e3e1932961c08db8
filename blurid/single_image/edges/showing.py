"""The edges of a natural scene, for the table and the report."""

from collections.abc import Iterator

import numpy as np

from blurid.result.features import Feature, Profile
from blurid.result.quality import Array
from blurid.result.shape import angle_of, spread_across
from blurid.single_image.drawn.tracing import Segment
from blurid.single_image.edges.pooling import Pooled
from blurid.single_image.edges.steps import ANGLE


def segments(pooled: Pooled) -> list[Segment]:
    """Each edge, as far as its patches reach."""
    steps, numbers, found = pooled.steps, pooled.evidence.edges, []
    places, normals = steps.places, steps.normals
    for number in range(numbers.max() + 1):
        points, normal = places[numbers == number], normals[numbers == number].sum(0)
        normal /= np.linalg.norm(normal)
        first, last = points[np.argsort(points @ (normal[::-1] * [-1, 1]))[[0, -1]]]
        length = float(np.linalg.norm(last - first)) + 2 * steps.patches.radius
        # Distortion bends a long edge away from its chord.
        offsets = points - (first + last) / 2
        bulge = offsets[np.linalg.norm(offsets, axis=1).argmin()] @ normal
        found.append(Segment((first + last) / 2 + bulge * normal, normal, length))
    return found


def features(pooled: Pooled, kernel: Array) -> Iterator[Feature]:
    """Each has the kernel's shape, at its own width."""
    zooms, used = np.exp(pooled.evidence.stretches(pooled.shape.weights)), pooled.used
    for segment, zoom, is_used in zip(segments(pooled), zooms, used, strict=True):
        spread, (row, column) = spread_across(kernel, segment.normal, zoom), segment.centre
        yield Feature("edge", row, column, angle_of(segment.way), is_used, spread, segment.length)


def profiles(pooled: Pooled) -> Iterator[Profile]:
    """Of the edges that were used, those nearest to each axis together."""
    steps = pooled.steps[pooled.used[pooled.evidence.edges]].with_stretch(0.0)
    steps = steps.refined(pooled.shape, None, 2, stretching=False)
    residuals, jacobian, distances, contrasts = steps.linearised(pooled.shape)
    distances = distances * pooled.shape.seen_from(steps.unknowns[:, ANGLE])[0][:, None]
    fitted = jacobian[:, 1] + 0.5
    for axis, name in enumerate(("horizontal", "vertical")):
        if (own := abs(steps.normals).argmax(1) == axis).any():
            shown = (
                each[own].ravel() for each in (distances, fitted + residuals / contrasts, fitted)
            )
            yield Profile(f"the edges that are nearer to {name}", *shown)
