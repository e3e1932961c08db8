"""Running the method that was asked for, or choosing one by what the image holds."""

import logging
from importlib import import_module

import torch

from blurid.result.quality import figures
from blurid.runtime.errors import InputError
from blurid.single_image import edges, lines, stars
from blurid.single_image.findings import Finding, NothingFound
from blurid.single_image.image import Image
from blurid.single_image.lines.finding import WidthNeeded
from blurid.single_image.settings import Settings
from blurid.single_image.stars.finding import is_sky, width_of_points

_log = logging.getLogger(__name__)

_CRISP = 2.0  # The FWHM in pixels up to which edges leave no room for sharper stars.
_SHARPER = 0.9  # Natural edges are right to about a tenth.
_REMARKS = {"axis-assumed"}  # These cast no doubt on what was measured.
_NO_EDGES = {"few-edges", "edges-aligned", "edges-clipped"}  # These may mean that there are none.
_OF_ANY_SKY = {"undersampled", "blur-varies"}  # These do not mean that the points are no stars.


def find_kernels(image: Image, settings: Settings, device: torch.device) -> list[Finding]:
    """A finding for each band, all by one method."""
    if settings.method != "auto":
        method = import_module(f"blurid.single_image.{settings.method}")
        return list(method.find_kernels(image, settings, device))
    if settings.width:
        return lines.find_kernels(image, settings, device)

    missing: list[NothingFound] = []

    def attempt(method: str) -> list[Finding]:
        _log.info("looking for %s", method)
        try:
            module = {"edges": edges, "stars": stars, "lines": lines}[method]
            return list(module.find_kernels(image, settings, device))
        except NothingFound as error:
            missing.append(error)
            return []

    by_edges = attempt("edges")
    if _shows_target(by_edges):
        return by_edges
    has_edges = bool(by_edges) and not _doubts(by_edges) & _NO_EDGES
    sharper = has_edges and _has_sharper_points(image, by_edges, settings.seed)
    if by_edges and not _doubts(by_edges) and not sharper:
        return by_edges
    sky = is_sky(image, settings.seed)
    by_stars = attempt("stars") if sky or sharper or not has_edges else []
    # Roofs and whitecaps are points too, so with no empty sky the stars must be beyond doubt.
    if by_stars and _doubts(by_stars) <= (_OF_ANY_SKY if sky and _doubts(by_edges) else set()):
        return by_stars
    if has_edges:
        return by_edges
    try:
        by_lines = attempt("lines")
    except WidthNeeded:
        if not by_edges:
            raise
        by_lines = []
    if by_lines and not _doubts(by_lines):
        return by_lines
    if found := by_edges or by_lines or (by_stars if sky else []):
        return found
    sought = [error.looked_for for error in missing] + ["points that are clearly stars"] * bool(
        by_stars
    )
    starry = sky or (by_stars and "few-stars" not in _doubts(by_stars))
    raise InputError(
        f"{image.part} has nothing to measure among its usable pixels: no "
        f"{'; no '.join(sought)}. Measure a scene with fields, roofs, a target, stars or a bridge"
        + (", or give --method stars if the points are known to be stars" if by_stars else "")
        + ("" if starry else ", or try --method blind for shake or defocus")
    )


def _doubts(findings: list[Finding]) -> set[str]:
    """The codes of the band that has fewest."""
    codes = [
        {each.code for each in found.warnings} - _REMARKS for found in findings if found.pixels
    ]
    return min(codes, key=len, default={"few-edges"})


def _has_sharper_points(image: Image, by_edges: list[Finding], seed: int) -> bool:
    """Nothing is sharper than the blur, so such points show that the edges are soft by nature."""
    first = by_edges[0]
    width = float(figures(first.kernel, first.ratio)["fwhm"].prod() ** 0.5)
    return width > _CRISP and width_of_points(image, seed) < _SHARPER * width


def _shows_target(findings: list[Finding]) -> bool:
    return any(
        found.edges and found.edges.target and not _doubts([found]) & _NO_EDGES
        for found in findings
    )
