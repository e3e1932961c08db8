"""Collecting filtered tiles into a file, or into the kind of thing that the image came as."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor
from tqdm import tqdm

from blurid.filtering.alpha import with_alpha
from blurid.filtering.finishing import Finishing, Tiles, Work
from blurid.rasters.base import Patch, Raster, Window
from blurid.rasters.formats.arrays import is_instance
from blurid.rasters.formats.labelled import labelled_like
from blurid.rasters.formats.pictures import picture_like
from blurid.rasters.opening import Source, files_of
from blurid.rasters.options import ImageOptions
from blurid.rasters.writing import check_contents, check_image_suffix, converted, write_contents
from blurid.rasters.writing.tags import tags_of
from blurid.rasters.writing.values import Contents
from blurid.runtime.devices import free_memory, keep_freed_memory, memory_advice
from blurid.runtime.diagnostics import Diagnostic, noting
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import PathLike, check_output
from blurid.runtime.threads import map_ahead

_WITH_ALPHA = (".tif", ".tiff", ".png")


def noting_if(wanted: bool) -> AbstractContextManager[list[Diagnostic]]:
    """`noting`, only if `wanted`: it changes the warnings of every thread in the process."""
    return noting() if wanted else nullcontext([])


@dataclass(frozen=True)
class Destination:
    """Where the result goes. Without a path, it takes the form in which the image came."""

    image: Source
    path: PathLike | None = None
    dtype: DTypeLike | None = None
    lazy: bool = False

    @property
    def stated(self) -> np.dtype[Any]:
        """`dtype`, whose name may be in any letter case, as GDAL's Float32 and UInt16 are."""
        named = isinstance(self.dtype, str) and len(self.dtype) > 3
        return np.dtype(str(self.dtype).lower() if named else self.dtype)

    def check(self, *, overwrite: bool, kernel: object) -> None:
        """Refuse, before any work, a result that could not be delivered."""
        try:
            dtype = self.stated
        except (TypeError, ValueError, SyntaxError):
            dtype = np.dtype(object)
        if dtype.kind not in "uif" or dtype.itemsize > 8:
            raise InputError(f"dtype must be a NumPy integer or float type, got {self.dtype!r}")
        if self.lazy and self.path is not None:
            raise InputError("a lazy result is not written; leave out either lazy or the output")
        if self.lazy and find_spec("dask") is None:
            raise InputError("lazy=True needs Dask; install dask[array]")
        if self.path is not None:
            check_output(self.path, overwrite=overwrite, inputs=files_of(self.image, kernel))
            check_image_suffix(self.path)

    def prepare(
        self, work: Work, source: Raster, *, progress: str | None = None
    ) -> Callable[[], Any]:
        """What runs `work` over all of `source`, its image. `progress` labels a bar on stderr.

        Every refusal and every warning of a loss comes from this call, before any tile is made.
        """
        finishing = Finishing(
            work,
            source,
            None if self.dtype is None else self.stated,
            bare=self.path is None and not is_instance(self.image, "xarray", "DataArray"),
            masked=isinstance(getattr(self.image, "_meta", self.image), np.ma.MaskedArray),
        )
        raster = finishing.raster
        if self.lazy:
            from blurid.filtering.lazy import lazily

            return lambda: self._as_given(lazily(finishing), raster)
        deliver = self._gatherer(finishing) if self.path is None else self._writer(finishing)

        def run() -> Any:
            keep_freed_memory()
            windows = finishing.windows(raster.extent)
            raster.reserve(*(length + 2 * work.margin for length in windows[0][2:]))
            with (
                memory_advice("freeing some of it"),
                closing(map_ahead(finishing, windows)) as tiles,
                tqdm(
                    tiles, progress, len(windows), False, disable=not progress, unit="tile"
                ) as bar,
            ):
                return deliver(bar)

        return run

    def _gatherer(self, finishing: Finishing) -> Callable[[Tiles], Any]:
        raster = finishing.raster
        size = raster.bands * math.prod(raster.shape) * finishing.dtype.itemsize
        if size > free_memory(torch.device("cpu")):
            raise InputError(
                f"the result takes {size / 2**30:.1f} GiB, more than is free; "
                "give an output file to stream it to"
            )
        return lambda tiles: self._as_given(finishing.gathered(tiles, raster.extent), raster)

    def _as_given(self, result: NDArray[Any], raster: Raster) -> Any:
        if is_instance(self.image, "xarray", "DataArray"):
            return labelled_like(self.image, result, raster)
        if is_instance(self.image, "PIL.Image", "Image") and not self.lazy:
            picture, tags = picture_like(self.image, result), tags_of(self.image, raster)
            kept = {"exif": tags.exif_bytes(), "xmp": tags.xmp}
            picture.info |= {key: held for key, held in kept.items() if held}
            return picture
        if raster.bands == 1 and len(getattr(self.image, "shape", ())) < 3:
            result = result[0]
        elif raster.bands_last:
            result = np.moveaxis(result, 0, -1)
        if not isinstance(self.image, Tensor) or self.lazy:
            return result
        tensor = torch.from_numpy(result).to(self.image.device)
        keep_type = self.dtype is None and self.image.is_floating_point()  # It may be bfloat16.
        return tensor.to(self.image.dtype) if keep_type else tensor

    def _writer(self, finishing: Finishing) -> Callable[[Tiles], Path]:
        path, raster = Path(self.path or ""), finishing.raster
        tags = tags_of(self.image, raster)
        contents = Contents.of(raster, finishing.dtype, finishing.nodata, tags)
        full, alpha = with_alpha(self.image, raster, ImageOptions()), raster.annotations.alpha
        if full and alpha is not None:
            full.close()
            numbers = list(map(raster.number, range(raster.bands)))
            if numbers == list(range(1, full.bands + 1)):
                contents, full = replace(contents, alpha=alpha), None
            elif numbers == list(range(1, full.bands)) and path.suffix.lower() in _WITH_ALPHA:
                contents = contents.with_alpha(full, alpha, tags)
            else:
                full = None
        check_contents(path, contents)

        def write(tiles: Tiles) -> Path:
            with ExitStack() as stack:
                if full and alpha is not None:
                    tiles = _with_band(tiles, stack.enter_context(full), alpha)
                write_contents(path, tiles, contents, finishing.work.side)
            return path

        return write


def _with_band(tiles: Tiles, raster: Raster, band: int) -> Iterator[tuple[Window, Patch]]:
    """The tiles with one more band, as `raster` has it."""
    for window, (values, valid) in tiles:
        added = converted(raster.read(window, [band]).values[0], values.dtype)
        usable = None if valid is None else np.insert(valid, band, True, 0)
        yield window, Patch(np.insert(values, band, added, 0), usable)
