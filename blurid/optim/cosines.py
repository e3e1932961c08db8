"""The discrete cosine transform, in which convolutions on a window are nearly diagonal."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from blurid.runtime.devices import upload


@lru_cache(maxsize=16)
def basis(side: int, device: torch.device) -> Tensor:
    """The orthonormal DCT-II, one cosine to a row. As a matrix it also runs on a GPU."""
    waves = np.cos(np.outer(np.arange(side), np.arange(side) + 0.5) * np.pi / side)
    with torch.inference_mode(False):
        return upload(waves / np.linalg.norm(waves, axis=1, keepdims=True), device)


def analysed(rows: Tensor, size: tuple[int, ...]) -> Tensor:
    """The amounts of each cosine in `rows` (..., N), shaped (..., *size)."""
    down, across = (basis(side, rows.device).to(rows.dtype) for side in size)
    return torch.matmul(down, rows.unflatten(-1, size) @ across.T)


def synthesised(amounts: Tensor) -> Tensor:
    down, across = (basis(side, amounts.device).to(amounts.dtype) for side in amounts.shape[-2:])
    return (down.T @ (amounts @ across)).flatten(-2)


def scaled(rows: Tensor, factors: Tensor) -> Tensor:
    """`rows` (..., M, N), with each cosine times its one of `factors` (..., rows, columns)."""
    return synthesised(analysed(rows, factors.shape[-2:]) * factors.unsqueeze(-3).to(rows))


@lru_cache(maxsize=16)
def roughness(size: tuple[int, ...], device: torch.device) -> Tensor:
    """The sum of each cosine's squared first differences. Its powers are those of higher orders."""
    steps = (np.square(2 * np.sin(np.pi * (np.arange(n) + 0.25) / (2 * n))) for n in size)
    with torch.inference_mode(False):
        return upload(np.add.outer(*steps), device)
