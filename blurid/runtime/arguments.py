"""What each argument means, for ``--help``, `help` and the manual alike.

A field of `Options` has its text where it is declared, and every other argument has it here.
Texts are written as the command line shows them. Nothing here imports torch or NumPy.
"""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

from blurid.runtime.options import Options

Function = TypeVar("Function", bound=Callable[..., Any])

SHARED = {
    "mask": "An image of which pixels are usable. With none, a product's own is dropped.",
    "variance": "An image of each pixel's noise variance, or none.  [default: the file's own]",
    "report": "Also write an HTML page on the image quality.",
    "dtype": "The result's type, such as float32. Integers are rounded and saturate.  "
    "[default: the image's]",
    "kernel_oversampling": "The kernel's taps to a pixel of the image.  "
    "[default: what its file says, or 1]",
    "overwrite": "Replace outputs that exist. An input is never replaced.",
    "device": "Where to run: auto, cpu, cuda or cuda:N.",
    "progress": "Show a progress bar on stderr.",
    "strict": "Raise the first warning as an exception.",
}
_KERNEL_FILE = "The kernel file to write: .tif, .fits or .npy."
_IMAGE_FILE = "The TIFF, FITS, .npy, PNG or JPEG file to write."
_OWN = {
    "estimate": {
        "output": _KERNEL_FILE,
        "variance": "An image of the blurred one's noise variance, or none.  "
        "[default: a FITS file's own, or else fitted]",
        "difference": "Also write the blurred image minus the model.",
        "checkpoint": "Save progress to this file, and resume from it.",
        "workers": "More threads that only read, ahead of the work.",
    },
    "measure": {
        "output": _KERNEL_FILE,
        "table": "Also write a CSV file with a row for each edge, star or line.",
        "curves": "Also write the MTF, the line spread and the edge response as CSV.",
    },
    "deblur": {
        "output": _IMAGE_FILE,
        "report": "Also write an HTML page on what changed, and on the kernel's check.",
        "kernel": "A kernel file, or a bare kernel as an image, FITS, MAT, NumPy, text or CSV. "
        "It is scaled to sum to 1.",
        "method": "edge-preserving, wiener or richardson-lucy.",
        "noise": "The noise's standard deviation in the image's units; more is smoother.  "
        "[default: estimated]",
        "iterations": "The number of steps.  "
        "[default: 2 to 5 for edge-preserving; from the noise for richardson-lucy]",
        "penalty": "The potential of edge-preserving.  [default: hyperbolic]",
        "keep_shift": "Leave the content where it is, even if the kernel is off centre.",
        "trust_kernel": "Take the kernel as it is: no check, and no guess at its origin or "
        "background.",
        "saturation": "Pixels at or above this stored value are only lower bounds.  "
        "[default: where they heap up]",
    },
    "simulate": {
        "output": _IMAGE_FILE,
        "kernel": "A preset such as motion or gaussian:1.5, or any kernel that deblur takes.",
        "noise": "The standard deviation of white Gaussian noise, in the image's units.",
        "seed": "With a pixel's band and position, this decides its noise.",
    },
}


def texts_of(command: str) -> dict[str, str]:
    return SHARED | _OWN.get(command, {})


def documented(options: type[Options]) -> Callable[[Function], Function]:
    """Complete a docstring's ``Args:`` with every argument that it leaves out."""
    declared = options.declarations()
    keywords = {each.flag: name for name, each in declared.items() if each.flag}

    def keyword(flag: re.Match[str]) -> str:
        return f"`{keywords.get(flag[1], flag[1].replace('-', '_'))}`"

    def complete(function: Function) -> Function:
        texts = texts_of(function.__name__) | {name: each.help for name, each in declared.items()}
        before, title, rest = (inspect.getdoc(function) or "").partition("Args:\n")
        own, gap, after = rest.partition("\n\n")
        entries = {each.split(":")[0].strip(): each for each in re.split(r"\n(?= {4}\w)", own)}
        lines = []
        for name in inspect.signature(function).parameters if title else ():  # Not under -OO.
            if name not in entries:
                text = re.sub(r" +\[default: (.*)\]", r" Default: \1.", texts[name])
                text = re.sub(r"--([a-z-]+)", keyword, text)
                entries[name] = textwrap.fill(f"    {name}: {text}", 92, subsequent_indent=" " * 8)
            lines.append(entries[name])
        function.__doc__ = before + title + "\n".join(lines) + gap + after
        return function

    return complete
