"""Bringing a checkpoint of versions 1 to 3 up to the present one.

Its exact tables stay, as one term of the curvature, and so do its window, its units and all that it
does to the images. Its limits for a bin's residual become those of the model that weighs the rest.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from blurid.convolution.packed import Packed, Packing
from blurid.estimation.corrections.model import Model, Noise
from blurid.estimation.corrections.whitening import Whitening
from blurid.estimation.sums import Sums
from blurid.optim.moments import Moments

_KEPT = ("units", "stripes", "reference", "noise", "remainder")


def upgraded(header: dict[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    """The arrays of version 4. The plan in `header` is changed in place."""
    plan = header["plan"]
    packing = Packing(tuple(plan["geometry"]["size"]), plan["geometry"]["ratio"])
    guides, folds = plan.pop("guides"), Sums.of(_packed(arrays, "folds", packing))
    models = [_model(guide) for guide in guides]
    plan["bands"] = [
        {name: guide[name] for name in _KEPT if name in guide} | {"model": asdict(model)}
        for guide, model in zip(guides, models, strict=True)
    ]
    plan.setdefault("plateaus", [[None, None]] * 2)
    plan |= {"exact": not any(model.limit or model.whitening for model in models), "single": False}
    plain = torch.zeros(*folds.batch[:2], 3, 3, dtype=torch.float64)
    for band, model in enumerate(models):
        if model.whitening:
            tables = Sums.of(_packed(arrays, "plain", packing))[:, band].through(model.kernel)
            # Those were of a share of the pixels.
            shares = tables[:, 2, 2] / folds.count[:, band].sum(1).clamp(min=1e-30)
            plain[:, band] = tables / shares.clamp(min=1e-30)[:, None, None]
    tensors = dict(zip(("lags", "sides", "half"), folds.parts, strict=True), plain=plain)
    found = {name: each.numpy() for name, each in tensors.items()}
    return found | {name: arrays[name] for name in ("history", "done", "maps")}


def _packed(arrays: Mapping[str, Any], name: str, packing: Packing) -> Packed:
    """Versions 1 and 2 hold whole tables."""
    values = torch.from_numpy(arrays[name])
    if f"{name}_sides" not in arrays:
        return Packed.of(Moments(values), packing)
    return Packed(values, torch.from_numpy(arrays[f"{name}_sides"]), packing)


def _model(guide: dict[str, Any]) -> Model:
    whitening, limit = None, None
    if stored := guide.get("whitening"):
        origin = divmod(int(np.argmax(stored["taps"])), len(stored["taps"][0]))
        whitening = Whitening(stored["taps"], origin, stored["removed"])
    if ceiling := guide.get("ceiling"):
        limit = Noise(ceiling["residual"], per_texture=ceiling["slope"])
    elif math.isfinite(guide["screen"]["floor"]):
        limit = Noise(guide["screen"]["floor"], per_texture=guide["screen"]["slope"])
    return Model(h=guide["h"], intercept=guide["intercept"], whitening=whitening, limit=limit)
