"""Keeping decoded chunks, so that the windows that share one decode it once."""

import math
import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from blurid.rasters.base import Patch, Raster, View, Window, mosaic
from blurid.rasters.resources import PerProcess
from blurid.runtime.errors import InputError

LARGEST_CHUNK_BYTES = 512 << 20
_DEFAULT_BYTES = 48 << 20
_COSTLY_BYTES = 256 << 20  # Holds a 10 m band of a Sentinel-2 granule.
_FEWEST_PIXELS = 256 * 256  # Smaller chunks are kept in groups, or Python's overhead would show.
_FEWEST_ROWS = 16


@dataclass
class _Slot:
    place: Window
    bands: tuple[int, ...]
    patch: Patch | None = None
    decoding: threading.Lock = field(default_factory=threading.Lock)

    def piece(self, window: Window, bands: Sequence[int]) -> tuple[Window, Patch]:
        """At least what this slot holds of `window`, in `bands`, and where that lies."""
        assert self.patch is not None
        if self.bands == tuple(bands):
            return self.place, self.patch
        shared = window.overlap(self.place)
        index = (list(bands), *shared.slices(self.place))
        values, valid = self.patch
        return shared, Patch(values[index], None if valid is None else valid[index])


class _Shelf:
    """Slots by place and bands, the least recently used first."""

    def __init__(self) -> None:
        self.slots: OrderedDict[tuple[Window, tuple[int, ...]], _Slot] = OrderedDict()
        self.lock = threading.Lock()


class Cached(View):
    """A raster whose source is only ever asked for whole chunks. It keeps more of costly ones."""

    def __init__(self, source: Raster, chunk: tuple[int, int]) -> None:
        super().__init__(source)
        rows, columns = min(chunk[0], self.shape[0]), min(chunk[1], self.shape[1])
        if columns < self.shape[1]:
            columns *= math.ceil(math.sqrt(_FEWEST_PIXELS) / columns)
        rows *= math.ceil(max(_FEWEST_ROWS, _FEWEST_PIXELS / columns) / rows)
        self._cell = self.chunk = min(rows, self.shape[0]), min(columns, self.shape[1])
        self._reserved = 0
        self._shelf = PerProcess(_Shelf)

    def reserve(self, rows: int, columns: int) -> None:
        self._reserved = math.prod(
            min(math.ceil((length - 1) / step) + 1, math.ceil(whole / step))
            for length, step, whole in zip((rows, columns), self._cell, self.shape, strict=True)
        )

    def close(self) -> None:
        self._shelf.drop()
        super().close()

    def _read(self, window: Window, bands: Sequence[int]) -> Patch:
        slots = self._fill(self._claim(window, tuple(bands)))
        pieces = (slot.piece(window, bands) for slot in slots)
        return mosaic(window, pieces, len(bands), self.dtype)

    def _claim(self, window: Window, bands: tuple[int, ...]) -> list[_Slot]:
        """The slots under `window`, all marked as used before any other is evicted."""
        places = [cell.overlap(self.extent) for cell in window.cells(self._cell)]
        slot_bytes = math.prod(self._cell) * len(bands) * self.dtype.itemsize
        budget = _COSTLY_BYTES if self.costly else _DEFAULT_BYTES
        capacity = max(self._reserved, len(places), budget // slot_bytes, 4 * self.costly)
        shelf = self._shelf.get()
        every = tuple(range(self.bands))
        with shelf.lock:
            # A chunk that is held with all its bands serves any of them.
            keys = [(at, every if (at, every) in shelf.slots else bands) for at in places]
            claimed = [shelf.slots.setdefault(key, _Slot(*key)) for key in keys]
            for key in keys:
                shelf.slots.move_to_end(key)
            while len(shelf.slots) > capacity:
                shelf.slots.popitem(last=False)
        return claimed

    def _fill(self, slots: list[_Slot]) -> Iterator[_Slot]:
        """Each slot, decoded. Those that another thread is decoding come last: both keep busy."""
        queue = [(slot, False) for slot in slots]
        for slot, wait in queue:
            if not slot.decoding.acquire(blocking=wait):
                queue.append((slot, True))
                continue
            try:
                if slot.patch is None:
                    slot.patch = self.source.read(slot.place, slot.bands)
            finally:
                slot.decoding.release()
            yield slot


def check_chunk(name: str, size: int) -> None:
    """Refuse a file that can only be decoded `size` bytes at a time, if that is too many."""
    if size > LARGEST_CHUNK_BYTES:
        raise InputError(
            f"{name} is compressed in pieces of {size >> 20:,} MB, above the limit of "
            f"{LARGEST_CHUNK_BYTES >> 20} MB; retile it: gdal_translate -co TILED=YES "
            f'-co COMPRESS=DEFLATE -co BIGTIFF=IF_SAFER "{name}" tiled.tif'
        )
