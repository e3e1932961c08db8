"""Welch's estimate of a spectrum, from overlapping patches of an image with holes."""

import torch
from torch import Tensor


def patches(image: Tensor, side: int) -> Tensor:
    """The squares that overlap by half, (..., rows, columns, side, side)."""
    return image.unfold(-2, side, side // 2).unfold(-2, side, side // 2)


def taper(side: int) -> Tensor:
    """Hann's window, with an energy of 1."""
    line = torch.hann_window(side + 2, periodic=False, dtype=torch.float32)[1:-1]
    return torch.outer(line, line) / line.square().sum()


def welch(image: Tensor, usable: Tensor, side: int) -> Tensor | None:
    """The power at each of side x side frequencies. It averages to the mean square of `image`.

    A hole leaks power between frequencies, so only the more complete half of the patches counts.
    """
    if min(image.shape[-2:]) < side:
        return None
    window = taper(side).to(image)
    cover = (patches(usable.to(image), side) * window.square()).sum((-2, -1))
    if not (some := cover > 0).any():
        return None
    chosen = cover >= cover[some].median()
    spectra = torch.fft.fft2(patches(image * usable, side)[chosen] * window)
    return torch.view_as_real(spectra).square().sum((0, -1)) / cover[chosen].sum()
