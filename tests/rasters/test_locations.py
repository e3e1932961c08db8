"""Images in archives, in containers and behind URLs."""

import gzip
import json
import tarfile
import traceback
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import xarray
import zarr
from cli.in_process import invoke
from rasters.deliveries import BLURRED, SHARP, serving
from rasters.files import check, fits_write, gdal_write, grid, holes, pixels, read

from blurid.cli.estimate import estimate
from blurid.rasters.base import Window
from blurid.rasters.formats import gdal_calls
from blurid.rasters.opening import files_of, open_raster
from blurid.runtime.errors import BluridWarning, InputError

VALUES = pixels()
COORDINATES = {"y": 4e6 - 5 - 10 * np.arange(70), "x": 5e5 + 5 + 10 * np.arange(90)}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(gdal_calls, "_PAUSES", (0, 0, 0))
    gdal_write("a.tif", VALUES, **grid())


def zipped(name, *members):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for member in members:
            archive.writestr(member, Path("a" + Path(member).suffix).read_bytes())
    return name


@pytest.mark.parametrize(
    "path",
    [
        "p.zip",
        "/vsizip/p.zip",
        "/vsizip/p.zip/in/a.tif",
        "zip://p.zip!in/a.tif",
        "p.zip/in/a.tif",
        "p.tar",
        "/vsitar/p.tar/a.tif",
        "a.tif.gz",
    ],
)
def test_the_one_image_of_an_archive(path):
    Path("a.txt").write_text("Read me")
    zipped("p.zip", "in/a.tif", "a.txt", "__MACOSX/in/._a.tif")
    with tarfile.open("p.tar", "w") as archive:
        archive.add("a.tif")
    Path("a.tif.gz").write_bytes(gzip.compress(Path("a.tif").read_bytes()))
    assert check(path, VALUES).georeference.transform == tuple(grid()["transform"])[:6]
    assert any(file.is_file() for file in files_of(path))


def test_formats_that_gdal_lacks_are_read_from_an_archive_too():
    np.save("a.npy", VALUES)
    check(zipped("n.npz", "a.npy"), VALUES)
    fits_write(Path("a.fits"), VALUES[0].astype("f4"))
    check(zipped("f.zip", "a.fits"), VALUES.astype("f4"))
    with pytest.raises(InputError, match=r"as in '/vsizip/both.zip/a.fits'"):
        open_raster(zipped("both.zip", "a.fits", "a.npy"))
    check("/vsizip/both.zip/a.fits", VALUES.astype("f4"))
    check("both.zip/a.npy", VALUES)


def write_container(name, variables):
    data = xarray.Dataset({key: (("y", "x"), VALUES[0].astype("f4")) for key in variables})
    data = data.assign_coords(COORDINATES)
    data.x.attrs, data.y.attrs = ({"standard_name": f"projection_{n}_coordinate"} for n in "xy")
    if name.endswith(".nc"):
        data.to_netcdf(name, engine="scipy")
    elif name.endswith(".zarr"):
        data.to_zarr(name, zarr_format=int(name[0]), consolidated=False)
    elif name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file.update({key: data[key].values for key in variables})
    else:
        gdal_write("a.tif", VALUES.astype("f4"))
        zipped(name, *(f"{key}.tif" for key in variables))


@pytest.mark.parametrize("name", ["a.nc", "a.h5", "2.zarr", "3.zarr", "a.zip"])
@pytest.mark.parametrize("variables", [["red"], ["red", "nir"]])
def test_a_container_gives_its_image_or_says_how_to_choose(name, variables):
    write_container(name, variables)
    if len(variables) > 1:
        with pytest.raises(InputError, match=r"holds 2 images(?=.*red)(?=.*nir)") as refusal:
            open_raster(name)
        name = str(refusal.value).split("'")[1]
    raster = check(name, VALUES.astype("f4"))
    if ".nc" in name or ".zarr" in name:
        assert raster.georeference.transform == tuple(grid()["transform"])[:6]


def test_a_bare_zarr_array():
    zarr.create_array("a.zarr", data=VALUES, chunks=(1, 32, 32))
    check("a.zarr", VALUES)


@pytest.mark.parametrize(
    ("path", "cause"),
    [
        ("/vsizip/p.zip/b.tif", "No such file"),
        ("NETCDF:b.nc:red", "No such file"),
        ("cut.zip", "damaged or truncated"),
        ("text.zip", "no image in it"),
        ("a.tif[2]", "only a FITS file"),
    ],
)
def test_what_is_not_there_is_named(path, cause, capfd):
    Path("a.txt").touch()
    zipped("text.zip", "a.txt")
    Path("cut.zip").write_bytes(Path(zipped("p.zip", "a.tif")).read_bytes()[:-30])
    with pytest.raises(InputError, match=cause) as refusal:
        open_raster(path)
    assert path in str(refusal.value)
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path) as server:
        yield server


def test_a_url_is_read_by_window_and_tried_again(server):
    values = pixels(shape=(1024, 1024))
    gdal_write("big.tif", values, "COG", blocksize=256, overviews="none", nodata=0)
    server.failures = 2
    with open_raster(f"http://{server.host}/big.tif") as raster:
        server.failures = 2
        assert (read(raster, Window(600, 600, 50, 50))[0] == values[:, 600:650, 600:650]).all()
        assert server.sent < values.nbytes / 4
        server.failures = 1000
        with pytest.raises(InputError, match=r"big\.tif in 4 tries"):
            read(raster)


def test_secrets_reach_no_output(server):
    for name, image in (("s.tif", SHARP), ("b.tif", BLURRED), ("m.tif", SHARP // 3000)):
        gdal_write(name, image[None])
    url = f"http://me:hush@{server.host}/{{}}.tif?sig=hush".format
    options = ["--mask", url("m"), "--size", 5, "--lambda", 0, "--json", "-o", "k.tif"]
    status, stdout, stderr = invoke(estimate, url("s"), url("b"), *options)
    assert status == 0
    assert json.loads(stdout)["origin"]["images"][0][0] == f"http://{server.host}/s.tif"
    assert b"hush" not in Path("k.tif").read_bytes() + (stdout + stderr).encode()


@pytest.mark.parametrize("name", ["gone.tif", "a.txt", "cut.tif"])
@pytest.mark.parametrize("prefix", ["", "/vsicurl/"])
def test_secrets_reach_no_error(server, name, prefix, capfd):
    Path("a.txt").write_text("Sign in first")
    Path("cut.tif").write_bytes(Path("a.tif").read_bytes()[:5000])
    url = f"{prefix}http://me:hush@{server.host}/{name}?sig=hush"
    with pytest.raises(InputError, match=f"{server.host}/{name}") as refusal:
        read(open_raster(url))
    assert "hush" not in "".join([*traceback.format_exception(refusal.value), *capfd.readouterr()])


@pytest.mark.parametrize("failures", [1, 2, 3])
@pytest.mark.parametrize("method", ["HEAD", "GET"])
@pytest.mark.parametrize("in_vrt", [False, True])
def test_the_first_requests_are_tried_again_too(server, method, failures, in_vrt):
    url = f"http://{server.host}/a.tif"
    server.failing, server.failures = [method], failures
    check(vrt_of(url) if in_vrt else url, VALUES)
    assert not server.failures


def vrt_of(address, name="local.vrt"):
    Path(name).write_text(
        '<VRTDataset rasterXSize="90" rasterYSize="70"><VRTRasterBand dataType="UInt16" band="1">'
        f"<SimpleSource><SourceFilename>{'/vsicurl/' * ('://' in address)}{address}"
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )
    return name


@pytest.mark.parametrize("name", ["gone.tif", "a.tif"])
def test_the_secrets_under_nested_vrts_reach_no_error(server, name, capfd):
    server.failures = 1000
    path = vrt_of(vrt_of(f"http://{server.host}/{name}?a=hush&amp;sig=hush"), "outer.vrt")
    with pytest.raises(InputError, match=r"outer\.vrt") as refusal:
        read(open_raster(path))
    assert "hush" not in "".join([*traceback.format_exception(refusal.value), *capfd.readouterr()])


@pytest.mark.parametrize("query", ["", "?sig=hush"])
def test_a_url_has_the_mask_beside_it(server, query):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False):
        gdal_write("m.tif", VALUES, mask=holes(), **grid())
    assert Path("m.tif.msk").exists()
    check(f"http://{server.host}/m.tif{query}", VALUES, holes())


def test_a_url_has_its_header_and_its_auxiliary_file(server):
    gdal_write("e.img", VALUES, "ENVI", **grid())
    assert check(f"http://{server.host}/e.img", VALUES).georeference.transform[0] == 10
    Path("a.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1"><NoDataValue>{VALUES[0, 30, 40]}</NoDataValue>'
        "</PAMRasterBand></PAMDataset>"
    )
    check(f"http://{server.host}/a.tif", VALUES, VALUES[0, 30, 40] != VALUES)
    with pytest.warns(BluridWarning, match=r"a\.tif\.aux\.xml cannot be read through a signed"):
        check(f"http://{server.host}/a.tif?sig=hush", VALUES)


def test_the_callers_environment_holds_in_the_threads_that_read(server):
    server.password = "Bearer hush"

    def work():  # Only in the main thread does rasterio set options for the whole process.
        with rasterio.Env(GDAL_HTTP_HEADERS="Authorization: Bearer hush"):
            raster = open_raster(f"http://{server.host}/big.tif", nodata=0)
            with ThreadPoolExecutor(1) as reader:
                return reader.submit(read, raster).result()[0]

    gdal_write("big.tif", values := pixels(shape=(300, 300)))
    with ThreadPoolExecutor(1) as caller:
        assert (caller.submit(work).result() == values).all()
