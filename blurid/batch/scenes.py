"""From the arguments of a command to its scenes."""

import glob
import hashlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path

from blurid.batch import dates, lists
from blurid.rasters.formats.containers import images_among, is_zarr
from blurid.rasters.locations import locate
from blurid.rasters.mask_kinds import named_in
from blurid.rasters.products.colours import sensor_of
from blurid.rasters.products.folders import scenes_among
from blurid.runtime.errors import InputError

_ARCHIVES = (".zip", ".tar", ".tgz", ".tar.gz")
_WORKBOOKS = (".xlsx", ".xls", ".ods", ".numbers")
_PREVIEW = re.compile("preview|thumb|browse|quicklook", re.I)
_LONGEST_STEM = 100  # In bytes.
_OUTPUT = re.compile(r".*-[0-9a-f]{10}\.[\w.]+|results\.csv|trends\.csv|report\.html")
_SIGNATURE = re.compile(
    r"(?<=[?&])(x-amz-[^=&]*|x-goog-[^=&]*|sig|signature|s[a-z]|sk[a-z]+|expires|policy|token"
    r"|key-pair-id|awsaccesskeyid|googleaccessid)=[^&]*&?",
    re.I,
)


@dataclass(frozen=True)
class Scene:
    """What one run of a command reads. Its addresses may hold secrets, and its `name` does not."""

    image: str
    others: dict[str, str] = field(default_factory=dict)
    """Its own sharp image, mask, variance or kernel."""
    date: datetime | None = None
    sensor: str = ""

    @property
    def name(self) -> str:
        return locate(self.image).name

    @cached_property
    def key(self) -> str:
        """What its outputs are called: the image's name, and a digest of where it all is."""
        places = {name: lasting(address) for name, address in self.others.items()}
        whole = repr([lasting(self.image), sorted(places.items())]).encode()
        last = re.split(r"[/\\]", self.name.rstrip("/\\"))[-1]
        stem = re.sub(r"[^\w.-]+", "_", re.sub(r"(\.[A-Za-z]\w{1,3}){1,2}$", "", last))
        encoding = sys.getfilesystemencoding()  # A list may have letters that the locale lacks.
        stem = stem.encode(encoding, "ignore")[:_LONGEST_STEM].decode(encoding, "ignore")
        stem = stem.strip("._-") or "scene"
        return f"{stem}-{hashlib.sha256(whole).hexdigest()[:10]}"


def lasting(source: str) -> str:
    """An address that is the same from any folder, and after a URL is signed anew."""
    where = locate(source)
    if where.path is not None:
        return os.path.normpath(where.path) + (f"[{where.part}]" if where.part else "")
    return _SIGNATURE.sub("", where.address)


def find_scenes(arguments: Iterable[str], output: Path, bands: Sequence[str] = ()) -> list[Scene]:
    """Each once, in the order given. A folder that has a file for one of `bands` is one scene."""
    search = _Search(output.resolve(), tuple(band.casefold() for band in bands))
    scenes: dict[str, Scene] = {}
    for argument in arguments:
        if not (found := list(search.expand(argument))):
            raise InputError(f"{argument} holds or matches no scene")
        for scene in found:
            scenes.setdefault(scene.key, scene)
    return list(scenes.values())


@dataclass(frozen=True)
class _Search:
    output: Path
    bands: tuple[str, ...]

    def expand(self, argument: str) -> Iterator[Scene]:
        where = locate(argument)
        if where.path is None or where.part is not None:
            yield Scene(argument)
        elif where.path.is_dir():
            yield from (Scene(str(path)) for path in self._within(Path(argument), frozenset()))
        elif not where.path.exists() and re.search(r"[*?[]", argument):
            for match in sorted(glob.glob(argument, recursive=True)):  # noqa: PTH207
                if not self._is_output(Path(match)):
                    yield from self.expand(match)
        elif argument.lower().endswith(_WORKBOOKS):
            raise InputError(f"{argument} is a workbook; save the list as CSV")
        elif argument.lower().endswith(lists.SUFFIXES) and "_MTL" not in where.path.name.upper():
            yield from _listed(Path(argument))
        else:
            yield Scene(argument)

    def _within(self, folder: Path, above: frozenset[Path]) -> Iterator[Path]:
        if (real := folder.resolve()) in above:  # A link leads back up.
            return
        try:
            entries = sorted(e for e in folder.iterdir() if not e.name.startswith("."))
        except OSError:
            yield folder  # Its row will give the cause.
            return
        files = [entry.name for entry in entries if not (entry.is_dir() or self._is_output(entry))]
        if is_zarr(folder) or {"GRANULE", "IMG_DATA"} & {entry.name for entry in entries}:
            yield folder
            return
        yield from self._among(folder, files)
        for entry in filter(Path.is_dir, entries):
            yield from self._within(entry, above | {real})

    def _among(self, folder: Path, files: list[str]) -> list[Path]:
        """The products that these files make, and each image that belongs to none."""
        groups, images = scenes_among(files), images_among(files)
        stems = {Path(name).stem for name in images}
        others = [n for n in files if Path(n).stem not in stems and not _PREVIEW.search(n)]
        images = [name for name in images + images_among(others) if not named_in(name)]
        starts = [start for start in groups if len(groups[start]) > 1 or sensor_of(start)[0]]
        named = any(Path(name).stem.casefold().endswith(self.bands) for name in images)
        if "" in starts or (named and not groups):
            return [folder]
        archives = [name for name in files if name.lower().endswith(_ARCHIVES)]
        rest = [name for name in images + archives if not name.startswith(tuple(starts))]
        if len(starts) == len(groups) == 1 and not rest:
            return [folder]
        return sorted(folder / name for name in [start[:-1] for start in starts] + rest)

    def _is_output(self, path: Path) -> bool:
        return bool(_OUTPUT.fullmatch(path.name)) and path.parent.resolve() == self.output


def _listed(path: Path) -> Iterator[Scene]:
    rows = lists.read_list(path)
    when = dates.parse_column({n: r.pop("date") for n, r in rows.items() if "date" in r}, str(path))
    for line, row in rows.items():
        sensor = " ".join(row.pop("sensor", "").split())
        sources = {column: _beside(path, cell) for column, cell in row.items()}
        yield Scene(sources.pop(lists.IMAGE), sources, when.get(line), sensor)


def _beside(path: Path, cell: str) -> str:
    """A name counts from the list's folder, unless it is only found from the working one."""
    if locate(cell).remote or cell.lower() == "none":
        return cell
    spellings = dict.fromkeys((cell, cell.replace("\\", "/")))
    choices = [*(str(path.parent / each) for each in spellings), *spellings]
    places = ((choice, locate(choice).path) for choice in choices)
    return next((choice for choice, at in places if at is None or os.path.lexists(at)), choices[0])
