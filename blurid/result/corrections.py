"""What was done to a pair before its kernel was fitted, as the record holds it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from dataclasses import field as member
from itertools import count
from typing import Any


@dataclass(frozen=True, kw_only=True)
class DisplacementField:
    """In sharp pixels, about its mean."""

    rms: list[float]
    largest: float
    rotation: float
    """In degrees, anticlockwise from the sharp image to the blurred."""
    scale: float
    shear: float
    map: list[list[list[float]]] = member(repr=False)
    """(2, rows, columns), at the centres of equal areas of the fit's region."""


@dataclass(frozen=True, kw_only=True)
class Corrections:
    """Each is None where the data did not call for it. docs/formats.md has each field."""

    whitening: float | None = None
    stripes: list[str] | None = None
    sharp_noise: float | None = None
    sharp_noise_error: float | None = None
    sharp_noise_colour: float | None = None
    displacement: DisplacementField | None = None
    lighting: float | None = None
    mix: list[float] | None = None
    plateaus: dict[str, float] | None = None
    spikes: dict[str, float] | None = None
    unlike: float = 0.0
    unresolved_shift: list[float] = member(default_factory=lambda: [0.0, 0.0])
    measurable: list[float] = member(default_factory=lambda: [0.5, 0.5])

    @staticmethod
    def of(record: dict[str, Any]) -> "Corrections":
        field = record["displacement"] and DisplacementField(**record["displacement"])
        return replace(Corrections(**record), displacement=field)

    def rows(self, mixed_bands: Sequence[int] | None = None) -> list[tuple[str, str]]:
        """Each correction that acted, by name and with its size."""
        rows = []
        if self.mix:
            bands = zip(mixed_bands or count(1), self.mix, strict=False)
            terms = (f"{weight:+.2f} x band {n}" for n, weight in bands)
            rows.append(("Mix", " ".join(terms).removeprefix("+")))
        if self.plateaus:
            places = (
                f"{value:g} ({name.replace('_', ' ')})" for name, value in self.plateaus.items()
            )
            rows.append(("Plateaus", f"left out pixels at {', '.join(places)}"))
        if self.spikes:
            heights = (f"{value:.3g} ({name})" for name, value in self.spikes.items())
            rows.append(("Spikes", f"taken out above {', '.join(heights)}"))
        if field := self.displacement:
            size = f"{max(field.rms):.2f} sharp px RMS, {field.largest:.2f} at most"
            turn = f"rotation {field.rotation:z.3f}°, scale {field.scale:+z.3%}"
            rows.append(("Displacement", f"{size}; {turn}"))
        if self.lighting:
            rows.append(("Lighting", f"the gain varies by {self.lighting:.1%} RMS, evened out"))
        if self.whitening:
            share = f"{min(self.whitening, 0.999):.1%}"
            rows.append(("Whitening", f"takes {share} off the residuals' variance"))
        if self.stripes:
            rows.append(("Stripes", f"{' and '.join(self.stripes)}, filtered out"))
        if self.sharp_noise:
            colour = (
                f", correlated by {self.sharp_noise_colour:g}" if self.sharp_noise_colour else ""
            )
            size = f"{self.sharp_noise:.3g} ± {self.sharp_noise_error:.2g}"
            rows.append(("Sharp noise", f"{size}{colour}, corrected for"))
        if min(self.measurable) < 0.5:
            limits = " and ".join(f"{limit:g}" for limit in dict.fromkeys(self.measurable))
            rows.append(("MTF", f"not measurable above {limits} cycles per px"))
        return rows
