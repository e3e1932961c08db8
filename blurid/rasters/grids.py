"""How georeferenced grids lie on the ground and on each other."""

import math
from typing import Any

import numpy as np
import rasterio
from numpy.typing import ArrayLike, NDArray
from rasterio import warp
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS

from blurid.rasters.base import Georeference, Window

_GEOCENTRIC = "EPSG:4978"
_DEGREES = "EPSG:4326"
_MESH = 32  # In pixels. Between knots so near, a projection is as good as straight.
_LATTICE = np.linspace(0, 1, 17)


def same_crs(first: Georeference, second: Georeference) -> bool:
    """Whether coordinates mean the same in both. A grid with no CRS is taken to share any."""
    if first.crs is None or second.crs is None or first.crs == second.crs:
        return True
    with rasterio.Env():
        return bool(CRS.from_user_input(first.crs) == CRS.from_user_input(second.crs))


def parallel(first: Georeference, second: Georeference) -> bool:
    """Whether the rows of one lie along the rows of the other, and likewise the columns."""
    one, other = (np.reshape(grid.transform, (2, 3))[:, :2] for grid in (first, second))
    steps = abs(np.linalg.solve(other, one))
    return same_crs(first, second) and max(steps[0, 1], steps[1, 0]) <= 1e-12 * steps.max()


def locate(points: ArrayLike, source: Georeference, target: Georeference) -> NDArray[np.float64]:
    """The (row, column) in `target` of each (row, column) in `source`. NaN if there is none."""
    ground = _to_ground(points, source)
    if not same_crs(source, target):
        ground = _project(ground, source.crs, target.crs)
    matrix = np.reshape(target.transform, (2, 3))
    return np.linalg.solve(matrix[:, :2], (ground - matrix[:, 2]).T).T[:, ::-1]


def centres(window: Window, source: Georeference, target: Georeference) -> list[NDArray[Any]]:
    """The row and the column in `target` of the middle of each pixel, interpolated from a mesh."""
    knots, weights = [], []
    for first, count in zip(window[:2], window[2:], strict=True):
        places = (first + 0.5 + np.arange(count)) / _MESH
        knots.append(np.arange(math.floor(places[0]), math.ceil(places[-1]) + 1))
        weights.append(np.maximum(1 - abs(places[:, None] - knots[-1]), 0))
    mesh = _MESH * np.stack(np.meshgrid(*knots, indexing="ij"), -1)
    found = locate(mesh.reshape(-1, 2), source, target).reshape(mesh.shape)
    return [weights[0] @ found[..., axis] @ weights[1].T for axis in (0, 1)]


def tangent(
    window: Window, grid: Georeference, old: Georeference, new: Georeference
) -> Georeference:
    """Where `grid` lies near the middle of `window`, once the pixels of `old` are put on `new`."""
    points = _cross(window)
    ground = _to_ground(locate(points, grid, old), new)
    terms = np.linalg.solve(np.column_stack([points[:, ::-1], np.ones(3)]), ground)
    a, b, c, d, e, f = terms.T.ravel().tolist()
    return Georeference((a, b, c, d, e, f), new.crs)


def utm_planes(window: Window, grid: Georeference) -> list[Georeference]:
    """Grids of 1 m, north up, in the zone of the middle of `window` and in the two beside it."""
    longitude, latitude = _project(_to_ground(_cross(window), grid), grid.crs, _DEGREES)[0]
    if not math.isfinite(longitude + latitude):
        return []
    zones = ((math.floor(longitude / 6) + 30 + n) % 60 + 1 for n in (0, -1, 1))
    with rasterio.Env():
        systems = [CRS.from_epsg((32600 if latitude >= 0 else 32700) + zone) for zone in zones]
    return [Georeference((1.0, 0.0, 0.0, 0.0, -1.0, 0.0), crs.to_wkt()) for crs in systems]


def footprint(window: Window, source: Georeference, target: Georeference) -> Window:
    """The smallest window of `target` that holds `window` of `source`. Empty if there is none."""
    lattice = np.stack(np.meshgrid(_LATTICE, _LATTICE), axis=-1).reshape(-1, 2)
    points = locate(window[:2] + lattice * window[2:], source, target)
    points = points[np.isfinite(points).all(axis=1)].round(6)
    if not len(points):
        return Window(0, 0, 0, 0)
    first, last = np.floor(points.min(axis=0)), np.ceil(points.max(axis=0))
    return Window(*map(int, first), *map(int, last - first))


def pixel_steps(window: Window, source: Georeference, target: Georeference) -> NDArray[np.float64]:
    """How far a step down, and one right, at the middle of `window` moves in `target`."""
    here, *there = locate(_cross(window), source, target)
    return np.array([point - here for point in there])


def regrid(grid: Georeference, corner: tuple[float, float], scale: float) -> Georeference:
    """The grid that starts at (row, column) `corner` of `grid`, with pixels `scale` as large."""
    a, b, _, d, e, _ = (scale * term for term in grid.transform)
    x, y = _to_ground([corner], grid)[0].tolist()
    return Georeference((a, b, x, d, e, y), grid.crs)


def pixel_size(window: Window, grid: Georeference) -> tuple[float, float] | None:
    """The vertical and horizontal size in metres of the pixel at the middle of `window`."""
    if grid.crs is None:
        return None
    points = _to_ground(_cross(window), grid)
    with rasterio.Env():
        crs = CRS.from_user_input(grid.crs)
    on_earth = _project(np.pad(points, [(0, 0), (0, 1)]), crs, _GEOCENTRIC)
    size = np.linalg.norm(on_earth[1:] - on_earth[0], axis=1)
    if crs.is_projected:
        # The map's own metres are the familiar figure, unless it stretches, as Mercator does.
        nominal = np.linalg.norm(points[1:] - points[0], axis=1) * crs.linear_units_factor[1]
        if not (abs(size / nominal - 1) > 0.01).any():
            size = nominal
    return (float(size[0]), float(size[1])) if np.isfinite(size).all() else None


def _cross(window: Window) -> NDArray[np.float64]:
    """The middle of `window`, the point below it, and the point to its right."""
    row, column = window.top + window.rows // 2, window.left + window.columns // 2
    return np.array([(row, column), (row + 1, column), (row, column + 1)], float)


def _to_ground(points: ArrayLike, grid: Georeference) -> NDArray[np.float64]:
    matrix = np.reshape(np.array(grid.transform, float), (2, 3))
    ground: NDArray[np.float64] = np.asarray(points)[:, ::-1] @ matrix[:, :2].T + matrix[:, 2]
    return ground


def _project(points: NDArray[np.float64], source: Any, target: Any) -> NDArray[np.float64]:
    try:
        with rasterio.Env():
            moved = np.array(warp.transform(source, target, *points.T)).T
    except CPLE_BaseError:
        if len(points) == 1:
            return np.full_like(points, math.nan)
        # One point outside the projection's domain fails them all.
        return np.vstack([_project(point[None], source, target) for point in points])
    return np.where(np.isfinite(moved), moved, math.nan)
