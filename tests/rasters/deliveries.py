"""One small scene, and the products and servers in which such scenes are delivered."""

import re
import shutil
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
from rasters.files import gdal_write, grid
from support import convolve, gaussian, scene

KERNEL = gaussian((5, 5), (0.6, 0.45), (0.2, -0.2))
SHARP = (2000 + 6000 * scene((120, 144), slope=0.5)).round()
BLURRED = convolve(SHARP, KERNEL)
COARSE = SHARP.reshape(60, 2, 72, 2).mean((1, 3))
CLOUD = np.zeros((20, 24), bool)
CLOUD[2:8, 4:12] = True
"""On a grid six times as coarse as the sharp image's. It covers a tenth."""

LANDSAT = "LC08_L1TP_014034_20160112_20200907_02_T1"
_GML = """<eop:Mask xmlns:eop="http://www.opengis.net/eop/2.0" xmlns:gml="http://www.opengis.net/gml/3.2">
<gml:Polygon><gml:exterior><gml:LinearRing><gml:posList srsDimension="2">
500240 3999880 500720 3999880 500720 3999520 500240 3999520 500240 3999880
</gml:posList></gml:LinearRing></gml:exterior></gml:Polygon></eop:Mask>"""


def enlarged(image, times):
    return image.repeat(times, -2).repeat(times, -1)


def clouded_coarse():
    """The coarse band, with nonsense under the cloud, 3 missing pixels and 2 saturated ones."""
    image = np.where(enlarged(CLOUD, 3), COARSE[::-1], COARSE).round()
    image[40, 10:13], image[50, 30:32] = 0, 65535
    return image


def _write(path, image, metres, dtype="u2"):
    path.parent.mkdir(parents=True, exist_ok=True)
    values = image.astype(dtype).reshape(-1, *image.shape[-2:])
    if path.suffix == ".jp2":
        gdal_write(path, values, "JP2OpenJPEG", reversible="yes", quality=100, **grid(metres))
    else:
        gdal_write(path, values, **grid(metres))


def sentinel2(folder, level, date="20160112"):
    """A SAFE folder of level L2A, L1C, or "L1C before 2022", whose clouds are polygons."""
    safe = folder / f"S2A_MSI{level[:3]}_{date}.SAFE"
    granule = safe / "GRANULE" / f"{level[:3]}_T18SVG"
    bands = {"B04": (SHARP[::-1], 10), "B08": (SHARP, 10), "B11": (COARSE[::-1], 20)}
    for name, (image, metres) in (bands | {"B8A": (clouded_coarse(), 20)}).items():
        end = f"R{metres}m/T_{date}_{name}_{metres}m" if level == "L2A" else f"T_{date}_{name}"
        _write(granule / "IMG_DATA" / f"{end}.jp2", image, metres)
    if level == "L2A":
        images = granule / "IMG_DATA"
        _write(images / f"R20m/T_{date}_B04_20m.jp2", COARSE, 20)
        _write(images / f"R20m/T_{date}_SCL_20m.jp2", np.where(enlarged(CLOUD, 3), 9, 4), 20, "u1")
    elif level == "L1C":
        flags = np.stack([CLOUD & False, CLOUD, ~CLOUD])  # Cirrus, and snow everywhere else.
        _write(granule / "QI_DATA/MSK_CLASSI_B00.jp2", flags, 60, "u1")
    else:
        (granule / "QI_DATA").mkdir()
        (granule / "QI_DATA/MSK_CLOUDS_B00.gml").write_text(_GML)
    (safe / f"MTD_MSI{level[:3]}.xml").write_text("<product/>")
    return safe


def landsat(folder, name=LANDSAT):
    """A Collection 2 folder, in which QA_RADSAT flags one more pixel of B3 and two of B4."""
    saturated = np.zeros(COARSE.shape)
    saturated[55, 5], saturated[55, 7:9] = 1 << 2, 1 << 3
    for band, image, metres in [
        ("B8", SHARP, 15),
        ("B3", clouded_coarse(), 30),
        ("B4", COARSE, 30),
        ("QA_PIXEL", np.where(enlarged(CLOUD, 3), 22280, 21824), 30),
        ("QA_RADSAT", saturated, 30),
    ]:
        _write(folder / "landsat" / f"{name}_{band}.TIF", image, metres)
    (folder / "landsat" / f"{name}_MTL.txt").write_text("GROUP = LANDSAT_METADATA_FILE\n")
    return folder / "landsat"


def packed(folder, kind):
    """`folder` as a zip that holds it, or as a tar of its files, the way each provider does."""
    root = (folder.parent, folder.name) if kind == "zip" else (folder, ".")
    return shutil.make_archive(str(folder.parent / "download"), kind, *root)


class _Ranges(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self._answer(body=False)

    def do_GET(self):
        self._answer(body=True)

    def _answer(self, body):
        server, path = self.server, self.server.folder / self.path.partition("?")[0][1:]
        server.asked.add(path.name)
        server.awake.wait()
        if not path.is_file():
            return self.send_error(404)
        if server.password and self.headers.get("Authorization") != server.password:
            return self.send_error(401)
        if server.failures and self.command in server.failing:
            server.failures -= 1
            return self.send_error(503)
        content, asked = path.read_bytes(), re.findall(r"\d+", self.headers.get("Range", ""))
        part = content[int(asked[0]) : int(asked[1]) + 1] if asked else content
        self.send_response(206 if asked else 200)
        if asked:
            last = int(asked[0]) + len(part) - 1
            self.send_header("Content-Range", f"bytes {asked[0]}-{last}/{len(content)}")
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        if body:
            server.sent += len(part)
            self.wfile.write(part)

    def log_message(self, *arguments):
        pass


@contextmanager
def serving(folder):
    """A loopback server with range requests. It counts bytes `sent`, and has so many `failures`."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Ranges) as server:
        server.folder, server.sent, server.failures = folder, 0, 0
        server.failing, server.password = ("HEAD", "GET"), None
        server.asked, server.awake = set(), threading.Event()
        server.awake.set()
        server.host = f"127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.awake.set()
            server.shutdown()
