"""What each band sees. One number is red on one Landsat and near infrared on another."""

import re

THERMAL = ("thermal", "thermal2")

_OLI = "coastal blue green red nir swir1 swir2 pan cirrus thermal thermal2"
_TM = "blue green red nir swir1 thermal swir2 pan thermal2"
_MSS = "green red rededge2 nir"
_MSI = "coastal blue green red rededge1 rededge2 rededge3 nir vapour cirrus swir1 swir2 nir08"

# By the start of a scene's name: its mission, and the colours of its bands from number 1.
_SENSORS = {
    r"L[COT]0?[89]": ("Landsat", _OLI),
    r"L[ET]0?[457]": ("Landsat", _TM),
    r"LM0?[123]": ("Landsat", f"- - - {_MSS}"),
    r"LM0?[45]": ("Landsat", _MSS),
    r"HLS\.L30": ("HLS", _OLI.replace("nir", "nir08")),
    r"HLS\.S30": ("HLS", _MSI),
    r"S2[A-D]_|T\d\d[A-Z]{3}_\d{8}": ("Sentinel-2", _MSI),
}


def sensor_of(scene: str) -> tuple[str, dict[int, str]]:
    """The mission of a scene of this name, and its colours by band number. Empty if unknown."""
    for start, (mission, colours) in _SENSORS.items():
        if re.match(start, scene.rpartition("/")[2], re.I):
            return mission, dict(enumerate(colours.split(), 1))
    return "", {}
