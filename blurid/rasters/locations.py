"""Where a source's name points: to a file, into an archive, or to something only GDAL can open."""

import os
import re
import tarfile
import zipfile
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, Literal

from blurid.runtime.errors import InputError, redacted

_WITH_PART = re.compile(r"(.+)\[([^\[\]]+)\]")
_WHOLE_ARCHIVE = re.compile(r"(?:/vsi(?:zip|tar)/|(?:zip|tar)(?:\+file)?://)(.+)|file://(.+)")
_MEMBER = re.compile(
    r"(?:(?:zip|tar)://|/vsi(?:zip|tar)/)?(.+\.(zip|tar|tgz|tar\.gz))(?:!/?|/)(.+)", re.I
)
_VIRTUAL = re.compile(r"/vsi|[A-Za-z][\w+]+:")  # Two letters, since one is a Windows drive.
_NETWORK = re.compile(r"(?:https?|ftp|s3|gs|az|oss)://|/vsi(?:curl|s3|gs|az|adls|oss|swift)", re.I)
_COLLAPSED = re.compile(r"\b(https?|ftp|s3|gs|az):/(?!/)")  # What `pathlib` makes of a URL.


@dataclass(frozen=True)
class Location:
    address: str
    """What GDAL opens. It may hold credentials."""
    name: str
    """What messages and records call it."""
    path: Path | None = None
    """The file or the folder, if it is one of this machine."""
    part: str | None = None
    """What stood in brackets after the file's name."""
    inside: tuple[Path, str] | None = None
    """The archive of this machine that holds it, and its name there."""
    alpha_as_band: bool = False
    """Whether to read a band that is tagged as alpha like any other."""
    behind: tuple[str, ...] = field(default=(), repr=False)
    """The URLs that it reads, if it is a VRT."""
    settings: dict[str, Any] = field(default_factory=dict, compare=False, repr=False)
    """GDAL's, for whichever thread reads it."""

    @property
    def remote(self) -> bool:
        return bool(self.behind or (self.path is None and _NETWORK.search(self.address)))


def locate(source: str | os.PathLike[str]) -> Location:
    """A file of exactly this name wins over any other reading of it."""
    text = os.fspath(source)
    if not _exists(text):
        if (found := _WITH_PART.fullmatch(text)) and _exists(found[1]):
            return _local(found[1], text, found[2].strip())
        if (found := _WHOLE_ARCHIVE.fullmatch(text)) and _exists(found[1] or found[2]):
            return _local(found[1] or found[2], text)
        if (found := _MEMBER.fullmatch(text)) and _exists(found[1]):
            kind = "zip" if found[2].lower() == "zip" else "tar"
            archive = Path(found[1]).absolute()
            return Location(
                f"/vsi{kind}/{{{archive}}}/{found[3]}", text, inside=(archive, found[3])
            )
        if _VIRTUAL.match(text):
            address = _COLLAPSED.sub(r"\1://", text)
            return Location(address, redacted(address))
    return _local(text, text)


def _exists(text: str) -> bool:
    return os.path.exists(text)  # noqa: PTH110  `Path.exists` raises on a URL that is too long.


def _local(text: str, name: str, part: str | None = None) -> Location:
    path = Path(text).absolute()
    return Location(str(path), name, path, part)


@dataclass(frozen=True)
class Bundle:
    """Files that came together, in a folder or in an archive."""

    path: Path
    name: str
    kind: Literal["folder", "zip", "tar"]
    members: tuple[str, ...]

    @staticmethod
    def archive(path: Path, name: str) -> "Bundle | None":
        """The zip or the tar file at `path`, or None for any other file."""
        with path.open("rb") as file:
            start = file.read(262)
        if start.startswith(b"PK"):
            with zipfile.ZipFile(path) as zipped:
                return Bundle(path, name, "zip", _files(zipped.namelist()))
        if start.endswith(b"ustar") or (start.startswith(b"\x1f\x8b") and tarfile.is_tarfile(path)):
            with tarfile.open(path) as tarred:
                return Bundle(path, name, "tar", _files([m.name for m in tarred if m.isfile()]))
        return None

    def locate(self, member: str) -> Location:
        name = f"{self.name}/{member}"
        if self.kind == "folder":
            return _local(str(self.path / member), name)
        # In braces, GDAL does not need the archive to have the usual suffix.
        return Location(f"/vsi{self.kind}/{{{self.path}}}/{member}", name)

    def read(self, member: str, most: int) -> bytes:
        """A whole member, which is refused if it has more than `most` bytes."""
        if self.kind == "folder":
            self._check_size(member, (self.path / member).stat().st_size, most)
            return (self.path / member).read_bytes()
        if self.kind == "zip":
            with zipfile.ZipFile(self.path) as zipped:
                entry = next(e for e in zipped.infolist() if _plain(e.filename) == member)
                self._check_size(member, entry.file_size, most)
                return zipped.read(entry)
        with tarfile.open(self.path) as tarred:
            found = next(m for m in tarred if _plain(m.name) == member)
            self._check_size(member, found.size, most)
            file = tarred.extractfile(found)
            assert file is not None
            return file.read()

    def _check_size(self, member: str, size: int, most: int) -> None:
        if size > most:
            raise InputError(
                f"{member} in {self.name} can only be read whole, and its {size >> 20:,} MB are "
                f"above the limit of {most >> 20} MB; unpack it"
            )


def _plain(member: str) -> str:
    return str(PurePosixPath(member.replace("\\", "/")))


def _files(names: list[str]) -> tuple[str, ...]:
    """Without folders, and without the hidden twin that macOS adds for each file."""
    files = (_plain(name) for name in names if not name.endswith("/"))
    return tuple(name for name in files if not PurePosixPath(name).name.startswith("."))
