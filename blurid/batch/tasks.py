"""What a worker does with one scene."""

import logging
import traceback
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

from blurid.batch.provenance import provenance
from blurid.batch.records import CHECKPOINT, Record
from blurid.batch.scenes import Scene
from blurid.rasters.options import ImageOptions
from blurid.runtime.diagnostics import noting
from blurid.runtime.errors import InputError, redacted
from blurid.runtime.outputs import FITS_SUFFIXES

MODULES = {
    "estimate": "blurid.estimation.api",
    "measure": "blurid.single_image.api",
    "deblur": "blurid.restoration",
}
EXTRAS = {
    "report": ".html",
    "difference": ".difference.{}",
    "table": ".table.csv",
    "curves": ".curves.csv",
    "checkpoint": CHECKPOINT,
}
"""The options that name a file of one scene, and how it ends. In a batch they are switches."""

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Task:
    """A command with its options, as keywords of the function of that name."""

    command: str
    options: dict[str, Any]
    folder: Path
    suffix: str | None = None
    """Of each scene's output. By default FITS stays FITS, and all else is a TIFF."""

    def check(self) -> bool:
        """Refuse options that would fail every scene. Returns whether it runs on a GPU."""
        from blurid.runtime.devices import choose_device

        options = self.options
        with noting():  # Each scene will have these.
            declared = getattr(import_module(MODULES[self.command]), "Settings", ImageOptions)
            declared.parse({name: options.get(name) for name in declared.declarations()})
            if self.command == "deblur":
                _check_deblurring(options)
            return choose_device(options.get("device", "auto")).type == "cuda"

    def run(self, scene: Scene) -> Record:
        """Whatever goes wrong is this scene's alone."""
        _log.info("%s %s", self.command, scene.name)
        record = Record()
        try:
            date, sensor = provenance(scene.image)
            record = Record(date=date.isoformat() if date else "", sensor=sensor)
            return self._work(scene, record)
        except Exception as error:
            secret = [scene.image, *scene.others.values()]
            _log.info("%s", _without(secret, traceback.format_exc()))
            expected = isinstance(error, InputError | OSError | MemoryError) and str(error)
            cause = " ".join((expected or f"{type(error).__name__}: {error}").split())
            return replace(record, error=_without(secret, cause))

    def _work(self, scene: Scene, record: Record) -> Record:
        from blurid.batch import figures  # It imports torch.

        is_fits = any(end in Path(scene.name).name.lower() for end in FITS_SUFFIXES)
        suffix = self.suffix or ("fits" if is_fits and self.command == "deblur" else "tif")
        ends = {"output": f".{suffix}"} | {k: e for k, e in EXTRAS.items() if self.options.get(k)}
        outputs = {name: scene.key + end.format(suffix) for name, end in ends.items()}
        options = {name: value for name, value in self.options.items() if name not in EXTRAS}
        options |= {name: self.folder / file for name, file in outputs.items()}
        options |= {name: source for name, source in scene.others.items() if name in options}
        sources = [scene.image]
        if self.command == "estimate":
            sources.insert(0, scene.others.get("sharp", scene.image))
        function = getattr(import_module(MODULES[self.command]), self.command)
        with noting() as notes:
            result = function(*sources, overwrite=True, **options)
        if outputs.pop("checkpoint", None):
            options["checkpoint"].unlink(missing_ok=True)
        if self.command == "deblur":
            bands = figures.of_restored(scene.image, result, options, notes)
        else:
            bands = figures.of_fit(result, notes)
        warnings = [redacted(note.message) for note in notes]
        return replace(record, bands=bands, warnings=warnings, outputs=outputs)


def _check_deblurring(options: dict[str, Any]) -> None:
    from blurid.filtering.kernels import as_field
    from blurid.restoration.api import Options

    Options(**{k: options[k] for k in ("method", "noise", "iterations", "penalty") if k in options})
    if options.get("kernel"):
        as_field(options["kernel"])


def _without(addresses: list[str], text: str) -> str:
    for address in addresses:
        text = redacted(text, address if "://" in address else "")
    return text
