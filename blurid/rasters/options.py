"""The options that say how to read an image. Nothing here imports torch or NumPy."""

from dataclasses import dataclass

from blurid.runtime import parsers
from blurid.runtime.options import Options, option

INPUTS = "Inputs"

_MASK_KINDS = (
    *("usable", "exclude", "probability", "scl", "classi", "qualit", "fmask"),
    *("qa-pixel", "qa-radsat", "bqa", "bqa-2013", "pixel-qa"),
)


@dataclass(frozen=True)
class ImageOptions(Options):
    """What every command that reads an image takes. See docs/files.md."""

    band: tuple[int | str, ...] | None = option(
        parsers.bands,
        INPUTS,
        "The bands to take, by name or by number from 1.",
        "BAND[,BAND...]",
        repeats=True,
    )
    band_axis: str | None = option(
        parsers.choice("first", "last"),
        INPUTS,
        "Whether an array has its bands first or last, if its shape does not tell.",
        "first|last",
    )
    nodata: float | None = option(
        parsers.number,
        INPUTS,
        "A value that marks missing pixels, besides a file's own tag.",
        float,
    )
    gamma: float | str | None = option(
        parsers.gamma,
        INPUTS,
        "A photograph's curve, srgb or an exponent, to work in linear light.",
        "srgb|EXPONENT",
    )


@dataclass(frozen=True)
class PixelOptions(ImageOptions):
    """What every command that measures an image takes besides."""

    saturation: float | None = option(
        parsers.level, INPUTS, "Leave out pixels at or above this value.", float
    )
    mask_kind: str | None = option(
        parsers.choice(*_MASK_KINDS),
        INPUTS,
        f"What the mask's values mean: {', '.join(_MASK_KINDS)}.  [default: by its name]",
        "KIND",
    )


@dataclass(frozen=True)
class PairOptions(PixelOptions):
    """What a pair takes besides."""

    sharp_band: tuple[int | str, ...] | str | None = option(
        parsers.bands_or_mix,
        INPUTS,
        "The sharp image's bands, if they differ, or mix for their best linear mix.",
        "BAND[,BAND...]|mix",
        repeats=True,
    )
    ratio: int | None = option(
        parsers.whole(1),
        INPUTS,
        "Sharp pixels to a blurred one; the corners coincide.  [default: by the georeferencing]",
        int,
    )

    @property
    def mixed(self) -> bool:
        """Whether each blurred band's reference is a mix of all the sharp bands."""
        return self.sharp_band == parsers.MIX
