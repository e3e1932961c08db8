"""Measure the blur in very large images, and undo it.

The names in ``__all__``, and `blurid.transforms`, are the public interface. They load on first
use, so that importing the package, or asking the command for help, does not wait for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from blurid.adaptive import AdaptiveFilter
    from blurid.convolution.products import ConvolutionBlock
    from blurid.estimation.api import estimate, refit
    from blurid.filtering import Blur, blur
    from blurid.optim.moments import Moments
    from blurid.optim.operators import Differences
    from blurid.optim.penalty import Penalty, Term
    from blurid.optim.potentials import Potential
    from blurid.optim.s3mg import S3MG
    from blurid.restoration import deblur
    from blurid.result.fit import Fit, load
    from blurid.runtime.errors import BluridWarning, InputError
    from blurid.simulation import simulate
    from blurid.single_image.api import measure

__version__ = "1.2.0"

__all__ = [
    "S3MG",
    "AdaptiveFilter",
    "Blur",
    "BluridWarning",
    "ConvolutionBlock",
    "Differences",
    "Fit",
    "InputError",
    "Moments",
    "Penalty",
    "Potential",
    "Term",
    "blur",
    "deblur",
    "estimate",
    "load",
    "measure",
    "refit",
    "simulate",
]

_HOMES = {
    "adaptive": ["AdaptiveFilter"],
    "estimation.api": ["estimate", "refit"],
    "convolution.products": ["ConvolutionBlock"],
    "runtime.errors": ["BluridWarning", "InputError"],
    "result.fit": ["Fit", "load"],
    "filtering": ["Blur", "blur"],
    "optim.moments": ["Moments"],
    "optim.operators": ["Differences"],
    "optim.penalty": ["Penalty", "Term"],
    "optim.potentials": ["Potential"],
    "optim.s3mg": ["S3MG"],
    "restoration": ["deblur"],
    "simulation": ["simulate"],
    "single_image.api": ["measure"],
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"blurid.{home}"), name)
    if name == "transforms":
        return import_module("blurid.transforms")
    raise AttributeError(f"module 'blurid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
