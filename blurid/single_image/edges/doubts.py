"""The reasons not to trust a kernel from edges, each with its remedy."""

from collections.abc import Iterator

import numpy as np

from blurid.result.measurement import Edges
from blurid.runtime.diagnostics import Diagnostic
from blurid.single_image.drawn.straight import assumptions
from blurid.single_image.edges.pooling import Pooled
from blurid.single_image.settings import Settings

ENOUGH_EDGES = 8

ALIGNED = Diagnostic(
    "edges-aligned",
    "the edges run along rows and columns, where they may be seams or blocks and cannot show "
    "detail finer than a pixel; measure edges that are slanted by a few degrees",
)
CLIPPED = Diagnostic(
    "edges-clipped",
    "the edges are clipped or border a flat fill, which makes them look sharper than they are; "
    "measure an exposure that does not saturate, or give the fill as --nodata",
)

_MOST_SCATTER, _MOST_SCATTER_OF_A_MINORITY = 0.16, 0.025


def doubts(
    pooled: Pooled, edges: Edges, ground_shown: float, settings: Settings
) -> Iterator[Diagnostic]:
    """About the edges themselves."""
    if edges.count < ENOUGH_EDGES:
        yield Diagnostic(
            "few-edges",
            f"there are too few sharp edges ({edges.count}) to tell the sensor's blur from "
            "softness on the ground, so the blur may be less; measure a larger or busier scene, or "
            "a calibration target with --window",
        )
    elif _are_soft(pooled, ground_shown):
        yield Diagnostic(
            "soft-edges",
            "the edges are soft or differ too much in width, so the blur may be less than this; "
            "measure a scene with fields, roofs or a target"
            + ("" if settings.grid else ", or try --grid if the blur varies"),
        )
    yield from assumptions(edges.assumed, "edge")


def _are_soft(pooled: Pooled, ground_shown: float) -> bool:
    """True steps pile up at one width, with none beyond. The sharpest of soft edges do not."""
    population, evidence = pooled.population, pooled.evidence
    spreads = np.sqrt(evidence.variances + population.possible_scatter**2)
    sharper = population.centre - evidence.stretches(pooled.shape.weights) > 3.5 * spreads + 0.1
    most = _MOST_SCATTER * (1 + ground_shown) / 2
    if population.members.mean() < 0.5:
        most = _MOST_SCATTER_OF_A_MINORITY
    return bool(population.scatter > most or sharper.sum() > 2 + 0.03 * len(sharper))
