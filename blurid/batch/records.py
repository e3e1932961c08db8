"""What is kept of each scene, and where, so that a run can go on after a kill."""

import hashlib
import json
import secrets
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from blurid import __version__
from blurid.batch.scenes import Scene, lasting
from blurid.rasters.locations import locate
from blurid.runtime.errors import InputError
from blurid.runtime.outputs import atomic, check_output, drafts_of, make_folder

RESULTS, TRENDS, REPORT = "results.csv", "trends.csv", "report.html"
CHECKPOINT = ".checkpoint.npz"
SOURCES = ("kernel", "mask", "variance", "reference_mtf")
"""The options that may name a file."""

_HEX = "[0-9a-f]"
_RUNNING = ("device", "workers", "checkpoint")  # These options change no result.


@dataclass(frozen=True, kw_only=True)
class Record:
    """The outcome of one scene. It holds no secret."""

    date: str = ""
    sensor: str = ""
    error: str = ""
    bands: list[dict[str, Any]] = field(default_factory=list)
    """For each, its cells of the table."""
    warnings: list[str] = field(default_factory=list)
    outputs: dict[str, str] = field(default_factory=dict)
    """The names of its files, by the options that wrote them."""
    stamp: str = ""
    """Of the run and the inputs that it came from."""


class Folder:
    """The output folder. A scene is done once its record exists, and that is written last."""

    def __init__(self, path: Path) -> None:
        self.path, self._state = path, path / ".blurid"

    def begin(self, command: str, options: dict[str, Any], *, overwrite: bool) -> str:
        """The name of this run. It is that of the last, unless all is to be done again."""
        settings = {k: v for k, v in options.items() if k not in _RUNNING and v is not None}
        settings |= {k: lasting(settings[k]) for k in SOURCES if _is_file(settings.get(k))}
        digest = _digest([command, sorted(settings.items())])
        last = self._read("run")
        make_folder(self.path)
        for name in (RESULTS, TRENDS, REPORT):
            check_output(self.path / name, overwrite=overwrite or bool(last))
        same = last.get("settings") == digest
        if last and not (same or overwrite):
            raise InputError(
                f"{self.path} holds the results of another command or of other options; choose "
                "another folder, or pass --overwrite"
            )
        resumed = same and not (overwrite and last["finished"])
        run = str(last["name"]) if resumed else secrets.token_hex(8)
        make_folder(self._state / "scenes")
        for folder in (self.path, self._state, self._state / "scenes"):
            _remove_drafts(folder)
        for stale in () if resumed or not last else self.path.glob(f"*-{_HEX * 10}{CHECKPOINT}"):
            stale.unlink()
        self._write("run", {"name": run, "settings": digest, "finished": False})
        return run

    def finish(self) -> None:
        self._write("run", self._read("run") | {"finished": True})

    def is_done(self, scene: Scene, stamp: str) -> bool:
        """A scene that failed is tried again, and so is one that has lost an output."""
        record = self.load(scene)
        whole = all((self.path / name).is_file() for name in record.outputs.values())
        return record.stamp == stamp and whole and not record.error

    def load(self, scene: Scene) -> Record:
        with suppress(TypeError):  # Another release wrote it.
            if stored := self._read(f"scenes/{scene.key}"):
                return Record(**stored)
        return Record(error=f"its record is missing; every rank must see the same {self.path}")

    def save(self, scene: Scene, record: Record) -> None:
        self._write(f"scenes/{scene.key}", asdict(record))

    def _read(self, name: str) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((self._state / f"{name}.json").read_bytes()))
        return {}

    def _write(self, name: str, content: dict[str, Any]) -> None:
        with atomic(self._state / f"{name}.json") as draft:
            draft.write_text(json.dumps(content))


def stamp_of(scene: Scene, options: dict[str, Any], run: str) -> str:
    """It changes with the size or the time of any local input, and with the release."""
    sources = [scene.image, *scene.others.values(), *(options.get(name) for name in SOURCES)]
    paths = (locate(source).path for source in sources if isinstance(source, str))
    return _digest([run, __version__, [list(_versions(path)) for path in paths if path]])


def _versions(path: Path) -> Iterable[tuple[int, int]]:
    with suppress(OSError):
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        for status in (file.stat() for file in files if file.is_file()):
            yield status.st_size, status.st_mtime_ns


def _is_file(value: object) -> bool:
    return isinstance(value, str) and ((path := locate(value).path) is None or path.exists())


def _digest(content: object) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


def _remove_drafts(folder: Path) -> None:
    """Those of a run that was killed. Another command's may be in the folder too."""
    ours = f".*-{_HEX * 8}*.{_HEX * 8}.part*"
    others = (drafts_of(folder / name) for name in (RESULTS, TRENDS, REPORT, "run.json"))
    for draft in {*folder.glob(ours), *(draft for each in others for draft in each)}:
        draft.unlink(missing_ok=True)
