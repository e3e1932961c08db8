"""Checkpoints: the plan and the state in one ``.npz`` file, which holds no pickle."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from blurid.estimation.plan.planning import Plan
from blurid.estimation.sums import Sums
from blurid.estimation.sweep.maps import Maps
from blurid.estimation.sweep.state import SweepState
from blurid.estimation.sweep.upgrade import upgraded
from blurid.rasters.loader import Images, blocks, lattice
from blurid.rasters.pair import Pair
from blurid.runtime.errors import InputError, reading
from blurid.runtime.outputs import atomic, drafts_of

FORMAT, VERSION = "blurid-checkpoint", 4

_INTERVAL = 3.0
_WHOLE_PIXELS = 4096 * 4096


class Checkpoint:
    """`identity` holds the inputs' fingerprints and the settings, which a saved run must share.

    `digests` gives the fingerprints as an older version of the format took them.
    """

    def __init__(
        self, path: Path, identity: dict[str, Any], digests: Callable[[int], dict[str, str | None]]
    ) -> None:
        self.path, self.identity, self._digests = path, identity, digests
        self._next = 0.0

    def load(self, device: torch.device) -> tuple[Plan, SweepState] | None:
        """The saved run, or None if there is no file yet."""
        for draft in drafts_of(self.path):  # A kill in the middle of a save leaves one.
            draft.unlink(missing_ok=True)
        if not self.path.exists():
            return None
        with reading(f"the checkpoint {self.path}"), self.path.open("rb") as file:
            if file.read(2) != b"PK":
                raise self._refusal("is not a blurid checkpoint")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                header = json.loads(arrays["header"].tobytes()) if "header" in arrays else {}
                self._check(header)
                stored = upgraded(header, arrays) if header["version"] < VERSION else arrays
                plan = Plan.of(header["plan"])
                lags, sides, plain, history, *half = (
                    torch.from_numpy(stored[name]).to(device)
                    for name in ("lags", "sides", "plain", "history", "half")
                    if name in stored
                )
                folds = Sums(lags, sides, plan.geometry.packing, *half)
                maps = Maps(plan.region, stored["maps"])
                snapshots = dict(zip(header["snapshots"], history, strict=True))
                return plan, SweepState(folds, plain, stored["done"], maps, snapshots)

    def save(self, plan: Plan, state: SweepState) -> None:
        start = time.monotonic()
        header = {"format": FORMAT, "version": VERSION, "identity": self.identity}
        header |= {"plan": asdict(plan), "snapshots": list(state.history)}
        tensors = dict(zip(("lags", "sides", "half"), state.folds.parts, strict=False))
        arrays: dict[str, Any] = {name: each.numpy(force=True) for name, each in tensors.items()}
        with atomic(self.path) as draft, draft.open("wb") as file:
            np.savez(
                file,
                header=np.frombuffer(json.dumps(header).encode(), np.uint8),
                plain=state.plain.numpy(force=True),
                history=np.array([h.numpy(force=True) for h in state.history.values()]),
                done=state.done,
                maps=state.maps.sums,
                **arrays,
            )
        # However large the moments, saving takes no more than a tenth of the time.
        now = time.monotonic()
        self._next = now + max(_INTERVAL, 10 * (now - start))

    @property
    def due(self) -> bool:
        return time.monotonic() >= self._next

    def _check(self, header: dict[str, Any]) -> None:
        if header.get("format") != FORMAT:
            raise self._refusal("is not a blurid checkpoint")
        if (version := header["version"]) not in range(1, VERSION + 1):
            raise self._refusal(f"has format {version}, and this blurid reads up to {VERSION}")
        saved = header["identity"]
        for name, value in saved["settings"].items():
            if value != (now := self.identity["settings"].get(name)):
                raise self._refusal(f"was made with other settings: {name} was {value}, not {now}")
        inputs = self.identity["inputs"] if version == VERSION else self._digests(version)
        for name, digest in saved["inputs"].items():
            if digest != inputs[name]:
                raise self._refusal(f"was made from other inputs: the {name} differs")

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"the checkpoint {self.path} {cause}; name another file to start afresh")


def fingerprints(pair: Pair, images: Images, version: int = VERSION) -> dict[str, str | None]:
    """A digest of each input: its geometry, and its pixels, or a lattice of them if it is large."""
    count = 3 if images.sparing and version > 2 else 12  # A dense lattice decodes every chunk.
    sources = {
        "sharp image": (pair.unwarped or images.sharp, images.sharp_bands),
        "blurred image": (images.blurred, images.blurred_bands),
        "mask": (images.mask, (0,)),
        "variance": (images.variance, range(images.variance.bands if images.variance else 0)),
    }
    digests: dict[str, str | None] = dict.fromkeys(sources)
    for name, (raster, bands) in sources.items():
        if raster is None:
            continue
        place = [pair.ratio, *(round(n, 3) + 0.0 for n in pair.origin)]
        facts = [raster.shape, raster.dtype.name, raster.scales, raster.offsets, place]
        digest = hashlib.sha256(json.dumps(facts).encode())
        whole = raster.shape[0] * raster.shape[1] <= _WHOLE_PIXELS
        for window in (
            blocks(raster.extent, (1024, 1024)) if whole else lattice(raster.extent, 256, count)
        ):
            values, valid = raster.read(window, bands)
            digest.update((values if valid is None else np.where(valid, values, 0)).tobytes())
            digest.update(b"" if valid is None or valid.all() else np.packbits(valid).tobytes())
        digests[name] = digest.hexdigest()
    return digests
