"""The few operations that NumPy and torch spell differently.

Masks and maps of bins are NumPy arrays on the host, where that is quicker, and tensors on a GPU.
Code that keeps to operators and to these functions serves both. The last two axes are rows and
columns. Only a GPU has axes before them, which count the blocks of a batch.
"""

import math
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

if TYPE_CHECKING:  # Reading an image does not need torch.
    from torch import Tensor

Either: TypeAlias = Any
"""An array on the host, or a tensor on a GPU."""


def _is_tensor(value: Either) -> bool:
    return hasattr(value, "is_cuda")


def library(array: Either) -> Any:
    """``torch`` or ``numpy``, for the functions that both have."""
    return import_module("torch") if _is_tensor(array) else np


def either(tensor: "Tensor") -> Either:
    return tensor.numpy() if tensor.is_cpu else tensor


def surely(condition: Either) -> bool:
    """Whether all of `condition` is known to hold. A GPU is not asked, and takes no short cut."""
    return not _is_tensor(condition) and bool(np.all(condition))


def is_narrow(values: "Tensor") -> bool:
    """Whether float32 holds every value of this type exactly."""
    return values.itemsize <= (4 if values.is_floating_point() else 2)


def finite(values: Either) -> Either:
    return values.abs() < math.inf if _is_tensor(values) else np.isfinite(values)


def padded(
    array: Either, rows: tuple[int, int], columns: tuple[int, int], value: Any = 0
) -> Either:
    """With so many rows and columns of `value` before and after."""
    if _is_tensor(array):
        return library(array).nn.functional.pad(array, (*columns, *rows), value=value)
    result = np.full(np.add(array.shape, (sum(rows), sum(columns))), value, array.dtype)
    result[rows[0] : rows[0] + array.shape[0], columns[0] : columns[0] + array.shape[1]] = array
    return result


def magnified(array: Either, factor: int) -> Either:
    """With each value repeated over a square."""
    if _is_tensor(array):
        lines = array[..., None].expand(*array.shape, factor).flatten(-2)
        return lines.unsqueeze(-2).expand(*lines.shape[:-1], factor, -1).flatten(-3, -2)
    return array.repeat(factor, 1).repeat(factor, 0)


def typical(values: Any, weights: Any, share: float = 0.5) -> float:
    """The weighted median of an array, or another quantile."""
    return float(np.quantile(values, share, weights=weights + 1e-30, method="inverted_cdf"))
