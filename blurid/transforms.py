"""``torchvision.transforms.v2`` transforms that blur and deblur with a known kernel.

They change images and videos, as tensors shaped (..., C, H, W) or as PIL images, and keep their
type. Masks, boxes, key points and labels pass through.
"""

import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from blurid import filtering, restoration
from blurid.filtering.kernels import Kernel, as_field, normalised
from blurid.restoration.api import Options
from blurid.runtime.errors import InputError

__all__ = ["Blur", "Deblur"]

_PIL_MODES = ("L", "LA", "RGB", "RGBA", "I", "I;16", "F")


class _ImageTransform(v2.Transform):  # type: ignore[misc]
    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return tv_tensors.wrap(self._filter(inpt.as_subclass(Tensor)), like=inpt)
        if isinstance(inpt, tv_tensors.TVTensor):
            return inpt
        if isinstance(inpt, Tensor):
            return self._filter(inpt)
        if inpt.mode not in _PIL_MODES:
            raise InputError(f"cannot filter a PIL image of mode {inpt.mode}; convert it to RGB")
        return v2.functional.to_pil_image(self._filter(v2.functional.pil_to_tensor(inpt)))

    def _filter(self, images: Tensor) -> Tensor:
        raise NotImplementedError


class Blur(_ImageTransform):
    """Blur as `blurid.Blur` does. Gradients flow through it; integers are rounded and saturate.

    Args:
        kernel: A fit, a kernel file, or an array shaped like that file.
    """

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self._operator = filtering.Blur(kernel)

    def _filter(self, images: Tensor) -> Tensor:
        if images.is_floating_point():
            return self._operator.forward(images)
        limits = torch.iinfo(images.dtype)
        blurred = self._operator.forward(images.double())
        return blurred.round().clamp(limits.min, limits.max).to(images.dtype)


class Deblur(_ImageTransform):
    """Restore each image as `blurid.deblur` does, on its own device. No gradient flows through it.

    Args:
        kernel: A fit, a kernel file, or an array shaped like that file.

    The other arguments are those of `blurid.deblur`.
    """

    def __init__(
        self,
        kernel: Kernel,
        *,
        method: str = "edge-preserving",
        noise: float | None = None,
        iterations: int | None = None,
        penalty: str | None = None,
        keep_shift: bool = False,
        trust_kernel: bool = False,
    ) -> None:
        super().__init__()
        self._field = normalised(as_field(kernel, tidy=not trust_kernel))
        self._options = asdict(
            Options(method, noise, iterations, penalty, keep_shift, trust_kernel)
        )

    def _filter(self, images: Tensor) -> Tensor:
        if images.ndim > 3:
            return torch.stack([self._filter(image) for image in images])
        # Zeros that padding or rotation left around an image are not searched for a collar.
        restored: Tensor = restoration.deblur(
            images,
            self._field,
            band_axis="first",
            nodata=math.nan,
            device=images.device,
            **self._options,
        )
        return restored
