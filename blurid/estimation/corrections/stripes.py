"""Offsets that run down the sharp image's columns, or along its rows, and were never blurred.

Their spectrum lies on one axis, where the MTF is read, and a kernel can follow them there at
little cost elsewhere. So a plain fit does not betray them, and a filter must remove them exactly.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blurid.estimation.equations import BIN, Equations
from blurid.result.quality import Array

_APART = (3, 4, 5, 6)  # In bins. Little of a scene lines up with the pixels over such distances.
_LEAST_SHARE = 0.01
_SIGNIFICANT = 4.0
_UNBLURRED = 0.3  # Of the power that the blur should take. Enlarging a photograph leaves less.
_LACKING = 0.1


class Stripes(NamedTuple):
    vertical: bool = False
    horizontal: bool = False

    @staticmethod
    def suspected(equations: Equations) -> "Stripes":
        """In the sharp image. Straight roads and walls look the same."""
        powers, needed = _powers(equations.sharp, equations.mask)
        return Stripes(*(powers > needed).tolist())

    def confirmed(self, equations: Equations, residuals: Tensor) -> "Stripes":
        """Those that the blurred image has unblurred, or lacks, by a kernel fitted without them."""
        images = residuals, equations.sharp, equations.y, equations.y - residuals
        (left, needed), (sharp, _), (seen, _), (predicted, _) = (
            _powers(image, equations.mask) for image in images
        )
        foreign = (seen - predicted > _UNBLURRED * (sharp - predicted)) | (
            seen < _LACKING * predicted
        )
        return Stripes(*(np.array(self) & (left > needed) & foreign).tolist())

    def patterns(self, shape: tuple[int, int]) -> Array:
        """Each single stripe under a filter of this shape, (stripes, taps)."""
        rows, columns = np.indices(shape).reshape(2, -1)
        lines = [np.eye(shape[1])[columns]] * self.vertical
        lines += [np.eye(shape[0])[rows]] * self.horizontal
        return np.hstack([np.zeros((len(rows), 0)), *lines]).T


def _powers(images: Tensor, known: Tensor) -> Array:
    """Those of vertical and of horizontal stripes, and below them the least that would count."""
    return np.array([_power(images, known), _power(images.mT, known.mT)]).T


def _power(images: Tensor, known: Tensor) -> tuple[float, float]:
    rows = images.shape[1] // BIN * BIN
    bends = (images.diff(2) * (known[..., 2:] & known[..., 1:-1] & known[..., :-2]))[:, :rows]
    runs = bends.unflatten(1, (rows // BIN, BIN)).sum(2).double()
    products = torch.cat([runs[:, lag:] * runs[:, :-lag] for lag in _APART], 1) / len(_APART)
    needed = max(_LEAST_SHARE * runs.square().sum(), _SIGNIFICANT * products.norm())
    return float(products.sum()), float(needed)
