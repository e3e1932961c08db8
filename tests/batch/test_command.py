"""``blurid batch``. Most of it runs in this process, with ``--jobs 0``."""

import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import tifffile
from cli.in_process import invoke
from rasters.deliveries import BLURRED, KERNEL, SHARP, sentinel2, serving
from support import error, run_python

import blurid
from blurid.batch.tasks import EXTRAS
from blurid.cli import cli
from blurid.cli.shared import FILE
from experiments.benchmark.archives import make_archive
from experiments.edges.scenes import sensor, slanted_edge

QUICK = ["--size", 5, "--lambda", 0]


@pytest.fixture(autouse=True)
def pair(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    for name, image in (("s.tif", SHARP), ("b.tif", BLURRED)):
        tifffile.imwrite(name, image)


def batch(command, *arguments, jobs=0):
    return invoke(cli, "batch", command, *arguments, "-o", "out", "-j", jobs, "-q")


def listed(*rows):
    Path("l.csv").write_text("\n".join(["sharp,blurred,date", *rows]))
    return "l.csv"


def table(name="out/results.csv"):
    with Path(name).open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def times():
    return {file.name: file.stat().st_mtime_ns for file in Path("out").glob("*.tif")}


def test_a_bad_scene_gets_a_row_and_names_stay_text():
    Path("copy").mkdir()
    for name in ("copy/b.tif", "=<b>1.tif"):
        Path(name).write_bytes(Path("b.tif").read_bytes())
    rows = ["s.tif,b.tif,2020-01-01", "s.tif,gone.tif", "s.tif,copy/b.tif", "s.tif,=<b>1.tif"]
    status, _, stderr = batch("estimate", listed(*rows), *QUICK)
    assert status == 1 and "error: cannot read gone.tif" in stderr
    first, failed, copy, formula = table()
    assert (failed["status"], failed["output"]) == ("failed", "") and "No such" in failed["error"]
    assert formula["scene"] == "'=<b>1.tif" and len(times()) == 3
    fit = blurid.load(f"out/{copy['output']}")
    assert error(fit.kernel, KERNEL) < 1e-3 and first["date"] == "2020-01-01"
    found = fit.bands[0]
    for column, value in {
        "fwhm_horizontal": found.fwhm[1],
        "rer_vertical_error": found.standard_errors.rer[0],
    }.items():
        assert float(copy[column]) == pytest.approx(value, rel=1e-5)
    assert copy["diagnostics"].split() == [each.code for each in fit.diagnostics]
    page = Path("out/report.html").read_text("utf-8")
    assert "<b>" not in page and "=&lt;b&gt;1.tif" in page and copy["output"] in page


def test_only_what_is_missing_or_changed_is_done_again():
    tifffile.imwrite("c.tif", BLURRED)
    arguments = ["estimate", listed("s.tif,b.tif", "s.tif,c.tif", "s.tif,d.tif"), *QUICK]
    assert batch(*arguments).status == 1
    before = times()
    for name in ("c.tif", "d.tif"):
        tifffile.imwrite(name, BLURRED + 1)
    status, stdout, _ = batch(*arguments)
    assert (status, stdout.splitlines()[0]) == (0, "3 scenes, 1 done earlier")
    assert [times()[name] == before[name] for name in sorted(before)] == [True, False]
    Path("out", min(before)).unlink()
    assert "2 done earlier" in batch(*arguments).stdout
    status, _, stderr = batch(*arguments, "--seed", 1)
    assert status == 2 and "other options" in stderr
    (stale := Path("out", min(before)).with_suffix(".checkpoint.npz")).write_text("of another run")
    status, stdout, _ = batch(*arguments, "--overwrite", "--checkpoint")
    assert (status, stdout.splitlines()[0], stale.exists()) == (0, "3 scenes", False)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["estimate", "b.tif"], "columns sharp and blurred"),
        (["deblur", "b.tif"], "pass --kernel"),
        (["deblur", "b.tif", "--kernel", "gone.tif"], "cannot read gone.tif"),
        (["measure", "b.tif", "--size", "many"], "size must be"),
    ],
)
def test_what_would_fail_every_scene_is_refused_once(arguments, cause):
    status, _, stderr = batch(*arguments)
    assert status == 2 and cause in stderr and stderr.count("\n") == 1
    assert not Path("out").exists()


def test_a_table_that_is_not_ours_is_kept():
    Path("out").mkdir()
    Path("out/results.csv").write_text("mine")
    assert batch("estimate", listed("s.tif,b.tif")).status == 2
    assert Path("out/results.csv").read_text() == "mine"


def test_each_product_is_its_own_pair_with_the_options_of_a_config(tmp_path):
    for date in ("20160112", "20170112"):
        sentinel2(tmp_path / "in", "L2A", date)
    Path("c.toml").write_text('size = 4\nlambda = 0\ndifference = "d.tif"\nsharp-band = "B08"')
    status, stdout, _ = batch("estimate", "in", "--band", "B8A,B11", "--config", "c.toml", "--json")
    rows = json.loads(stdout)["rows"]
    assert status == 0 and len(list(Path("out").glob("*.difference.tif"))) == 2
    assert [(row["date"], row["sensor"], row["band"]) for row in rows] == [
        (date, "Sentinel-2A", band)
        for date in ("2016-01-12", "2017-01-12")
        for band in ("B8A", "B11")
    ]
    assert rows[0]["fwhm_metres_vertical"] == pytest.approx(20 * rows[0]["fwhm_vertical"])
    again = batch("estimate", "in", "--band", "B8A,B11", "--config", "c.toml", "--strict")
    assert again.status == 3 and "2 done earlier" in again.stdout


def test_every_file_of_a_plain_command_has_a_name_in_a_batch():
    options = (p for name in ("estimate", "measure", "deblur") for p in cli.commands[name].params)
    assert {p.name for p in options if p.type is FILE} <= {"output", "config", *EXTRAS}


def test_measure_and_deblur_give_what_the_plain_commands_do():
    np.save("k.npy", KERNEL)
    assert batch("deblur", "b.tif", "--kernel", "k.npy", "--method", "wiener").status == 0
    (row,) = table()
    restored = blurid.deblur("b.tif", KERNEL, method="wiener")
    assert tifffile.imread(f"out/{row['output']}") == pytest.approx(restored, rel=1e-5)
    assert float(row["sharpening"]) > 1.2
    np.save("edge.npy", edge := slanted_edge(sensor((0.6, 0.6)), 100, seed=0))
    assert batch("measure", "edge.npy", "--overwrite").status == 0
    width = blurid.measure(edge).bands[0].fwhm[1]
    assert float(table()[0]["fwhm_horizontal"]) == pytest.approx(width, rel=1e-4)


def test_no_query_reaches_any_file_or_stream(tmp_path):
    with serving(tmp_path) as server:
        url = f"http://me:hush@{server.host}/{{}}.tif?sig=hush".format
        rows = [f"{url('s')},{url(name)}" for name in ("b", "gone")]
        outcome = batch("estimate", listed(*rows), *QUICK, "-v")
    assert [row["status"] for row in table()] == ["ok", "failed"]
    written = b"".join(
        f.name.encode() + f.read_bytes() for f in Path("out").rglob("*.*[a-z]") if f.is_file()
    )
    assert b"hush" not in written + str(outcome).encode()


@pytest.fixture
def server(tmp_path):
    with serving(tmp_path) as server:
        yield server


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.02)
    pytest.fail("it never happened")


def test_kills_lose_nothing_and_ranks_give_the_same_table(tmp_path, server):
    """Two scenes hang on a server. At one the worker is killed, and at the other the whole run."""
    text = (listing := make_archive(tmp_path, 10, 96)).read_text()
    for name in ("sharp1.tif", "sharp4.tif"):
        text = text.replace(name, f"http://{server.host}/{listing.parent.name}/{name}")
    listing.write_text(text)
    arguments = ["batch", "estimate", listing, "--size", 11, "--lambda", 0, "--overwrite", "-q"]
    arguments += ["--device", "cpu"]
    command = [sys.executable, "-m", "blurid", *map(str, arguments), "-o", "out", "-j", "1"]
    server.awake.clear()
    with psutil.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: "sharp1.tif.msk" in server.asked)
        (worker,) = (each for child in process.children() for each in child.children())
        worker.kill()
        wait_for(lambda: "sharp4.tif.msk" in server.asked)
        process.kill()
        server.awake.set()
        # The stream ends when the last of its processes has.
        assert (
            "error: " + str(listing.parent / "blurred1.tif: its process") in process.stderr.read()
        )
    before = times()
    Path("out/.blurred9-0123456789.tif.01234567.part.tif").touch()

    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    ranks = run_python(*launcher, "--nproc-per-node=2", "-m", "blurid", *arguments, "-o", "out")
    assert ranks.returncode == 0, ranks.stderr
    assert ranks.stdout.count("10 scenes, 3 done earlier") == 1
    assert len(before.items() & times().items()) == 3 and len(times()) == 10
    assert invoke(cli, *arguments, "-o", "alone", "-j", 0).status == 0
    for shared, alone in zip(table(), table("alone/results.csv"), strict=True):
        assert shared["output"] == alone["output"]
        assert float(shared["fwhm_vertical"]) == pytest.approx(float(alone["fwhm_vertical"]), 1e-4)
    trend = table("out/trends.csv")[0]
    assert abs(float(trend["per_year"]) - 5) < 3 * float(trend["per_year_error"]) < 2
