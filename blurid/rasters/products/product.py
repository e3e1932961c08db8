"""What all products share: bands by name, each with its pixel size, and masks."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from blurid.rasters.bands import Wanted, find_name
from blurid.rasters.locations import Bundle
from blurid.rasters.mask_kinds import MaskKind
from blurid.rasters.products.colours import THERMAL
from blurid.runtime.errors import InputError, listing

B8A = 13
"""The number of that band of Sentinel-2."""


class Band(NamedTuple):
    name: str
    number: int
    """The number in its name. A name with none of its own, such as B8A, counts after the rest."""
    metres: float
    """The size of a pixel, in the product's `unit`."""
    member: str
    colour: str = ""


class Quality(NamedTuple):
    """A file that says which pixels to leave out: of one band, or else of all."""

    member: str
    kind: MaskKind | None
    """None for polygons."""
    band: str | None = None


@dataclass(frozen=True)
class Product:
    bundle: Bundle
    mission: str
    """Empty if it is not known."""
    bands: dict[str, Band]
    quality: tuple[Quality, ...]
    unit: str = "m"
    """Empty if a pixel's size is only known as a share of its image's height."""
    counts: bool = True
    """Whether 0 marks missing pixels, and `saturation` saturated ones. Else each file says."""
    saturation: int | None = None
    """If it is below the type's largest value."""

    @property
    def name(self) -> str:
        return self.bundle.name

    @property
    def scene(self) -> set[str]:
        """What is the same for a product's archive and its folder, and differs for another's."""
        names = {band.member.rpartition("/")[2] for band in self.bands.values()}
        dated = self.counts and all(re.search(r"\d{7}", name) for name in names)
        return names if dated else {str(self.bundle.path.resolve() / name) for name in names}

    @property
    def references(self) -> tuple[str, ...]:
        """The finest bands, but for thermal ones, which were resampled from far larger pixels."""
        return tuple(n for n in self.finest if self.bands[n].colour not in THERMAL) or self.finest

    @property
    def finest(self) -> tuple[str, ...]:
        """The names of the bands with the smallest pixels."""
        return self.by_size()[0]

    def by_size(self, names: Iterable[str] | None = None) -> list[tuple[str, ...]]:
        """These names, or all, in groups of one pixel size. The finest come first."""
        bands = [self.bands[name] for name in names or self.bands]
        sizes = sorted({band.metres for band in bands})
        return [tuple(band.name for band in bands if band.metres == size) for size in sizes]

    def choose(self, wanted: Wanted) -> tuple[str, ...]:
        """The names of bands that are given by number, by name in any spelling, or by colour."""
        by_number = {band.number: name for name, band in self.bands.items()}
        names = list(self.bands)
        known = [*names, *(band.colour for band in self.bands.values())]
        chosen = []
        for band in wanted:
            if isinstance(band, int) and band in by_number:
                chosen.append(by_number[band])
            elif (index := find_name(re.sub("(?i)^S[RT]_", "", str(band)), known)) is not None:
                chosen.append(names[index % len(names)])
            else:
                raise InputError(f"{self.name} has no band {band}; it has {self.contents()}")
        return tuple(chosen)

    def contents(self, names: Iterable[str] | None = None) -> str:
        """These bands, or all, in words."""
        groups = self.by_size(names)
        return "; ".join(f"{', '.join(g)} {self._size(self.bands[g[0]])}" for g in groups)

    def _size(self, band: Band) -> str:
        return f"at {band.metres:g} {self.unit}" if self.unit else f"of {1 / band.metres:.0f} rows"


def only_one(bundle: Bundle, scenes: Sequence[str], remedy: str) -> None:
    """Refuse a bundle whose files belong to more than one of `scenes`."""
    if len(distinct := sorted(set(scenes))) > 1:
        raise InputError(f"{bundle.name} holds several products, {listing(distinct)}; {remedy}")
