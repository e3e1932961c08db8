"""Filling holes smoothly, by the pull-push method of Gortler et al. (1996)."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate


def filled(values: Tensor, valid: Tensor) -> Tensor:
    """Floating-point `values` (..., rows, columns), with what is not `valid` taken from around."""
    planes = torch.stack([values.where(valid, 0), (~valid).to(values).expand_as(values)], -3)
    return _spread(planes.view(-1, *planes.shape[-3:])).view(values.shape)


def _spread(planes: Tensor) -> Tensor:
    """The first plane, with the share that the second says is missing taken from a coarser copy."""
    sums, missing = planes[:, :1], planes[:, 1:]
    if min(sums.shape[2:]) <= 2:
        known = (1 - missing).sum((2, 3), keepdim=True).clamp(min=1e-30)
        return sums.addcmul(missing, sums.sum((2, 3), keepdim=True) / known)
    coarse = _spread(avg_pool2d(planes, 2, ceil_mode=True))
    return sums.addcmul(missing, interpolate(coarse, sums.shape[2:], mode="bilinear"))
