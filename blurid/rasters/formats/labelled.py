"""What an xarray `DataArray` says of its pixels, as rioxarray, stackstac and odc label them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blurid.rasters.base import Georeference, Raster
from blurid.rasters.formats.arrays import ArrayRaster, Axes, band_axis_of
from blurid.runtime.diagnostics import warn
from blurid.runtime.errors import InputError

_BANDS = ("band", "bands", "channel", "channels", "c")
_ROWS = ("y", "lat", "latitude", "northing")
_COLUMNS = ("x", "lon", "longitude", "easting")
_NODATA = ("_FillValue", "nodata", "missing_value", "fill_value", "nodatavals")
_UNEVEN = 0.1  # In pixels. Coordinates in single precision are that rough.


def open_labelled(array: Any, name: str, band_axis: str | None) -> Raster:
    """A `DataArray`, read as its file would be. Axes of length 1, such as time, are passed over."""
    axes = _axes_of(array, name, band_axis)
    raster = ArrayRaster(array.variable, name, axes)
    rows, columns = array.dims[axes.rows], array.dims[axes.columns]
    stored = array.encoding.get("preferred_chunks") or {}
    if raster.chunk is None and {rows, columns} <= stored.keys():
        raster.chunk = int(stored[rows]), int(stored[columns])
    marks = (np.ravel(array.attrs.get(key, ())).tolist() for key in _NODATA)
    raster.nodata = next((m[0] for m in marks if m and isinstance(m[0], int | float)), None)
    raster.scales = _per_band(array, "scales", "scale_factor", 1.0, raster.bands)
    raster.offsets = _per_band(array, "offsets", "add_offset", 0.0, raster.bands)
    raster.band_names = _band_names(array, axes, raster.bands)
    raster.georeference = _georeference(array, rows, columns, name)
    return raster


def labelled_like(array: Any, values: NDArray[Any], raster: Raster) -> Any:
    """`values`, the filtered bands of `raster`, with the labels of the `array` that it reads."""
    axes = _axes_of(array, raster.name, "last" if raster.bands_last else "first")
    if axes.bands is not None and raster.band_numbers:
        kept, count = [number - 1 for number in raster.band_numbers], array.shape[axes.bands]
        array = array.isel({array.dims[axes.bands]: kept})
        listed = {key: array.attrs.get(key) for key in ("long_name", "scales", "offsets")}
        array = array.assign_attrs(
            {
                key: tuple(each[band] for band in kept)
                for key, each in listed.items()
                if isinstance(each, tuple | list) and len(each) == count
            }
        )
    spread = values.reshape(
        [n for axis, n in enumerate(array.shape) if axis not in axes[1:]] + [*raster.shape]
    )
    result = array.copy(data=np.moveaxis(spread, (-2, -1), axes[1:]))
    if result.dtype != array.dtype:  # The encoding would turn it back on the way to a file.
        result.encoding = {k: v for k, v in result.encoding.items() if k == "grid_mapping"}
    return result


def _axes_of(array: Any, name: str, band_axis: str | None) -> Axes:
    """By their names if those are known, and otherwise as for any array."""
    words = [str(dim).lower() for dim in array.dims]
    bands, rows, columns = (
        next((axis for axis, word in enumerate(words) if word in known), None)
        for known in (_BANDS, _ROWS, _COLUMNS)
    )
    if rows is None or columns is None:
        if bands is None or array.ndim != 3:
            return band_axis_of(array.shape, name, band_axis)
        rows, columns = (axis for axis in range(3) if axis != bands)
    others = [axis for axis in range(array.ndim) if axis not in (rows, columns)]
    long = [axis for axis in others if array.shape[axis] != 1]
    if len(long) > 1:
        extra = next(array.dims[axis] for axis in long if axis != bands)
        raise InputError(
            f"{name} has the axes {', '.join(map(str, array.dims))}, and only one besides y and x "
            f"may be longer than 1; choose with .isel({extra}=0)"
        )
    return Axes(long[0] if long else bands, rows, columns)


def _per_band(array: Any, several: str, one: str, default: float, bands: int) -> tuple[float, ...]:
    values = np.ravel(array.attrs.get(several, array.attrs.get(one, default))).astype(float)
    return tuple(np.broadcast_to(values if len(values) in (1, bands) else default, bands).tolist())


def _band_names(array: Any, axes: Axes, bands: int) -> tuple[str, ...]:
    dim = "band" if axes.bands is None else array.dims[axes.bands]
    coordinate = array.coords[dim].values if dim in array.coords else ()
    for labels in (coordinate, array.name, array.attrs.get("long_name", ())):
        names = np.ravel(labels).tolist()
        if len(names) == bands and all(isinstance(name, str) for name in names):
            return tuple(names)
    return ()


def _georeference(array: Any, rows: Any, columns: Any, name: str) -> Georeference | None:
    crs = _crs(array)
    if {"xc", "yc"} <= set(array.coords) and min(array.sizes[rows], array.sizes[columns]) > 1:
        terms = []  # Rioxarray gives a rotated grid a pair of coordinates for every pixel.
        for ground in (array.coords[key].transpose(rows, columns).values for key in ("xc", "yc")):
            across, down = ground[0, 1] - ground[0, 0], ground[1, 0] - ground[0, 0]
            terms += [across, down, ground[0, 0] - (across + down) / 2]
        a, b, c, d, e, f = map(float, terms)
        return Georeference((a, b, c, d, e, f), crs)
    lines = [array.coords[dim].values for dim in (columns, rows) if dim in array.coords]
    if len(lines) < 2 or any(line.dtype.kind not in "iuf" or len(line) < 2 for line in lines):
        return None
    lines = [line.astype(float) for line in lines]
    steps = [float(line[-1] - line[0]) / (len(line) - 1) for line in lines]
    if crs is None and steps == [1, 1]:  # These only count the pixels.
        return None
    for line, step in zip(lines, steps, strict=True):
        if not abs(line - np.linspace(line[0], line[-1], len(line))).max() < _UNEVEN * abs(step):
            warn(
                "uneven-coordinates",
                f"the coordinates of {name} are not evenly spaced, so they are not used; "
                "resample it to an even grid",
            )
            return None
    x, y = (
        _centre(array, axis, float(lines[axis][0]), steps[axis]) - steps[axis] / 2
        for axis in (0, 1)
    )
    return Georeference((steps[0], 0.0, x, 0.0, steps[1], y), crs)


def _centre(array: Any, axis: int, coordinate: float, step: float) -> float:
    """The middle of a pixel. Stackstac labels it by its corner, as its transform then shows."""
    transform = array.attrs.get("transform")
    if transform is None or isinstance(transform, str):
        return coordinate
    size, corner = float(transform[4 * axis]), float(transform[2 + 3 * axis])
    if not np.isclose(abs(size), abs(step), atol=0):
        return coordinate
    pixels = (coordinate - corner) / size
    return coordinate + size / 2 if abs(pixels - round(pixels)) < _UNEVEN else coordinate


def _crs(array: Any) -> str | None:
    mapping = array.encoding.get("grid_mapping") or array.attrs.get("grid_mapping")
    held = [
        array.coords[key].attrs for key in (mapping, "spatial_ref", "crs") if key in array.coords
    ]
    found = [attrs.get(key) for attrs in held for key in ("crs_wkt", "spatial_ref")]
    found.append(array.attrs.get("crs"))
    codes = (array.coords[key].values for key in ("epsg", "proj:epsg") if key in array.coords)
    found += [f"EPSG:{code}" for code in codes if code.ndim == 0]
    for text in filter(None, found):
        import rasterio

        try:
            with rasterio.Env():
                return str(rasterio.crs.CRS.from_user_input(text).to_wkt())
        except ValueError:
            continue
    return None
